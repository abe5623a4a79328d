"""Approximations of the target that improve on the whitened fit, and that draws can refit.

One serves as the proposal of importance sampling, and gives Hamiltonian Monte Carlo (HMC) its
coordinates. A target of few dimensions gets a mixture, which can follow curved ridges and several
peaks. Any other gets independent normals whose locations and scales follow the global sites.
See guides/sampling.md.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..distributions import LOG_2PI
from ..operators import FLOAT

# It takes gradients by the points, and returns those by their standard coordinates. The gradient of
# the log Jacobian is included.
PullBack = Callable[[Tensor], Tensor]

_EM_STEPS = 4
_MOST_COMPONENTS = 24
_EVEN_SHARE = 0.1  # This share of a mixture's draws is spread evenly, so rare peaks are proposed.
_NEGLIGIBLE_WEIGHT = 1e-7  # A lighter component is dropped.
_SPLIT_DISTANCE = 0.7  # The halves of a component lie so many standard deviations from its mean.
_SCORE_LIMIT = 6.0  # A gradient counts as no more than this multiple of the typical one.
_LARGEST_SHIFT = 4.0  # One refit moves a location by at most so many standard deviations.
_PARENT_STIFFNESS = 2.5  # A parent is scaled by at most so many of its conditional stds.
_NOISE_MARGIN = 3.0  # A slope's variance is taken to be so many times that for independent draws.
_LOCATION_RIDGE = 1e-4  # It tells apart a location's terms where its scale hardly varies.
_REGRESSION_RIDGE = 0.02  # It keeps the slopes small along features that hardly vary.


def normal_noise(rows: int, columns: int, generator: torch.Generator) -> Tensor:
    """Return standard normal numbers. They are drawn in float32, which is several times quicker."""
    return torch.randn(rows, columns, dtype=torch.float32, generator=generator).to(FLOAT)


class Proposal(ABC):
    """A density over the target's white coordinates. Points are the rows of matrices.

    Attributes:
        allows_jumps: Whether it can be close enough for chains to accept independent draws of it.
    """

    allows_jumps: bool

    @abstractmethod
    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Return independent draws."""

    @abstractmethod
    def log_density(self, points: Tensor) -> Tensor:
        """Return the normalised log density."""

    @abstractmethod
    def standardised(self, points: Tensor) -> Tensor:
        """Return the coordinates in which the target is, locally, about a standard normal."""

    @abstractmethod
    def unstandardised(self, standard: Tensor) -> tuple[Tensor, PullBack]:
        """Invert `standardised`, and return the map of gradients at those points too."""

    @abstractmethod
    def log_jacobian(self, points: Tensor) -> Tensor:
        """Return the log Jacobian of `unstandardised`, up to a constant."""

    @abstractmethod
    def refitted(self, points: Tensor, gradients: Tensor) -> Proposal:
        """Return a better proposal, from chains' draws and the target's gradients at them."""


@dataclass(frozen=True, eq=False)
class StudentMixture(Proposal):
    """A mixture of multivariate Student-t densities, fitted by EM (Cappé et al., 2008).

    Attributes:
        weights: The share of the target's mass that each component stands for.
        means: Their centres, as (components, size).
        roots: Lower triangular square roots of their scale matrices.
    """

    weights: Tensor
    means: Tensor
    roots: Tensor
    allows_jumps = True

    @property
    def _size(self) -> int:
        return self.means.shape[1]

    @property
    def _freedom(self) -> int:
        """The degrees of freedom. Heavy tails waste more draws in more dimensions."""
        return 3 + self._size // 2

    @cached_property
    def _shares(self) -> Tensor:
        return (1 - _EVEN_SHARE) * self.weights + _EVEN_SHARE / len(self.weights)

    @cached_property
    def _inverse_roots(self) -> Tensor:
        identity = torch.eye(self._size, dtype=FLOAT)
        return torch.linalg.solve_triangular(self.roots, identity, upper=False)

    @cached_property
    def _metric(self) -> Tensor:
        """A square root of the components' average scale matrix."""
        return triangular_root((self.weights.sqrt()[:, None, None] * self.roots.mT).flatten(0, 1))

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        picks = torch.multinomial(self._shares, count, True, generator=generator)
        noise = normal_noise(count, self._size + self._freedom, generator)
        spread = noise[:, self._size :].square().mean(1, keepdim=True).rsqrt()
        by_component = (spread * noise[:, : self._size]) @ self.roots.mT + self.means[:, None]
        return by_component[picks, torch.arange(count)]

    def _residuals(self, points: Tensor) -> Tensor:
        """Return the points as each component standardises them: (components, points, size)."""
        return (points - self.means[:, None]) @ self._inverse_roots.mT

    def _log_components(self, squares: Tensor) -> Tensor:
        """Return each component's log density, from the squared lengths of the residuals."""
        power = (self._freedom + self._size) / 2
        constant = math.lgamma(power) - math.lgamma(self._freedom / 2)
        constant -= self._size / 2 * math.log(math.pi * self._freedom)
        log_volumes = self.roots.diagonal(0, 1, 2).log().sum(1, keepdim=True)
        return constant - log_volumes - power * (squares / self._freedom).log1p()

    def log_density(self, points: Tensor) -> Tensor:
        logs = self._log_components(self._residuals(points).square().sum(2))
        return (logs + self._shares.log()[:, None]).logsumexp(0)

    def standardised(self, points: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._metric.T, points, upper=True, left=False)

    def unstandardised(self, standard: Tensor) -> tuple[Tensor, PullBack]:
        return standard @ self._metric.T, self._metric.__rmatmul__

    def log_jacobian(self, points: Tensor) -> Tensor:
        return points.new_zeros(len(points))

    def refitted(self, points: Tensor, gradients: Tensor) -> StudentMixture:
        weights = points.new_full((len(points),), 1 / len(points))
        return self.fitted_to(points, weights, keeps_rare=True)

    def fitted_to(
        self, points: Tensor, weights: Tensor, keeps_rare: bool = False
    ) -> StudentMixture:
        """Fit weighted points, with more components if Akaike's criterion favours those.

        With `keeps_rare`, a component stays even if it gets no weight, as a few thousand unweighted
        draws cannot show that its mass is negligible.
        """
        count = float(1 / weights.square().sum())
        parameters = (self._size + 1) * (self._size + 2) / 2
        best, fit = self._maximised(points, weights)
        room = min(_MOST_COMPONENTS, int(count / (20 + 2 * parameters))) - len(best.weights)
        added = min(room, int((best.weights * count > 4 * self._size + 40).sum()))
        if added > 0:
            larger, better = best._split(points, weights, added)._maximised(points, weights)
            if (better - fit) * count > 2 * added * parameters:
                best = larger
        kept = best.weights > (-1.0 if keeps_rare else _NEGLIGIBLE_WEIGHT)
        shares = best.weights[kept].clamp(min=_NEGLIGIBLE_WEIGHT)
        return StudentMixture(shares / shares.sum(), best.means[kept], best.roots[kept])

    def _responsibilities(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each component's share in each point, the residuals, and the log likelihoods."""
        residuals = self._residuals(points)
        logs = self._log_components(residuals.square().sum(2))
        logs = logs + self.weights.clamp(min=_NEGLIGIBLE_WEIGHT).log()[:, None]
        return logs.softmax(0), residuals, logs.logsumexp(0)

    def _maximised(self, points: Tensor, weights: Tensor) -> tuple[StudentMixture, float]:
        """Make some steps of EM, and return the result with its mean log likelihood."""
        mixture = self
        for _ in range(_EM_STEPS):
            mixture = mixture._em_step(points, weights)
        return mixture, float(weights @ mixture._responsibilities(points)[2])

    def _em_step(self, points: Tensor, weights: Tensor) -> StudentMixture:
        """Update each component in its own coordinates. One that few points inform moves little."""
        responsibilities, residuals, _ = self._responsibilities(points)
        shares = responsibilities * weights
        masses = shares.sum(1, keepdim=True)
        shares = shares / masses.clamp(min=1e-300)
        # Only points that a component accounts for can inform it, however light the others are.
        counts = (1 / shares.square().sum(1).clamp(min=1e-300)).minimum(responsibilities.sum(1))
        trust = (counts / (counts + self._size + 2))[:, None, None]

        shares = shares / (self._freedom + residuals.square().sum(2))  # The t discounts outliers.
        shares = (shares / shares.sum(1, keepdim=True).clamp(min=1e-300))[..., None]
        shifts = trust * (shares * residuals).sum(1, keepdim=True)
        deviations = (trust * shares).sqrt() * (residuals - shifts)
        scales = deviations.mT @ deviations + (1 - trust) * torch.eye(self._size, dtype=FLOAT)
        means = self.means + (shifts @ self.roots.mT)[:, 0]
        return StudentMixture(masses[:, 0], means, self.roots @ torch.linalg.cholesky(scales))

    def _split(self, points: Tensor, weights: Tensor, count: int) -> StudentMixture:
        """Halve the `count` heaviest components, each along the direction of its skewness."""
        responsibilities, residuals, _ = self._responsibilities(points)
        chosen = self.weights.topk(count).indices
        residuals = residuals[chosen]
        pulls = (responsibilities[chosen] * weights)[..., None] * residuals.norm(
            dim=2, keepdim=True
        )
        directions = torch.nn.functional.normalize((pulls * residuals).sum(1), dim=1)[..., None]
        steps = _SPLIT_DISTANCE * directions
        shifts = (self.roots[chosen] @ steps)[..., 0]
        narrowing = torch.linalg.cholesky(torch.eye(self._size, dtype=FLOAT) - steps @ steps.mT)

        halved = self.weights.index_copy(0, chosen, self.weights[chosen] / 2)
        roots = self.roots.index_copy(0, chosen, self.roots[chosen] @ narrowing)
        means = self.means.index_add(0, chosen, shifts)
        return StudentMixture(
            torch.cat([halved, halved[chosen]]),
            torch.cat([means, self.means[chosen] - shifts]),
            torch.cat([roots, roots[chosen]]),
        )


def triangular_root(rows: Tensor) -> Tensor:
    """Return the Cholesky factor of rowsᵀ·rows, without squaring its condition number."""
    upper = torch.linalg.qr(rows, mode="r").R
    return upper.T * upper.diagonal().sign()


@dataclass(frozen=True, eq=False)
class ConditionalNormal(Proposal):
    """Independent normals, whose locations and log scales are functions of a few coordinates.

    Those `parents` are the global sites. Each function is a sum of one term for each parent, with
    a slope of its own on either side of zero. In its standard coordinates a funnel is a cylinder.

    Attributes:
        parents: The indices of those coordinates.
        locations: The coefficients of the locations, as (features, size). The first is a constant.
        log_scales: The same for the log scales. The parents themselves have only the constants.
        pulls: Each location also has this multiple of its variance. That is how fixed data pull on
            an effect under a prior of varying scale, and keeps it centred in a funnel's neck.
    """

    parents: Tensor
    locations: Tensor
    log_scales: Tensor
    pulls: Tensor
    allows_jumps = False

    @classmethod
    def standard(cls, size: int, parents: Tensor) -> ConditionalNormal:
        zeros = torch.zeros(1 + 2 * len(parents), size, dtype=FLOAT)
        return cls(parents, zeros, zeros, zeros[0])

    @cached_property
    def _parent_scales(self) -> Tensor:
        return self.log_scales[0, self.parents].exp()

    @cached_property
    def _parent_locations(self) -> Tensor:
        return self.locations[0, self.parents]

    @staticmethod
    def _features(parents: Tensor) -> Tensor:
        """Return a one, the parents, and their absolute values, rounded off near zero."""
        ones = parents.new_ones(len(parents), 1)
        return torch.cat([ones, parents, parents.hypot(ones)], 1)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        noise = normal_noise(count, self.locations.shape[1], generator)
        return self.unstandardised(noise)[0]

    def log_density(self, points: Tensor) -> Tensor:
        squares = self.standardised(points).square().sum(1)
        return -(squares + points.shape[1] * LOG_2PI) / 2 - self.log_jacobian(points)

    def standardised(self, points: Tensor) -> Tensor:
        features = self._features(points[:, self.parents])
        scales = (features @ self.log_scales).exp()
        return (points - features @ self.locations) / scales - self.pulls * scales

    def unstandardised(self, standard: Tensor) -> tuple[Tensor, PullBack]:
        count = len(self.parents)
        parents = self._parent_locations.addcmul(self._parent_scales, standard[:, self.parents])
        features = self._features(parents)
        scales = (features @ self.log_scales).exp_()
        shifted = standard.addcmul(self.pulls, scales)

        def pull_back(gradients: Tensor) -> Tensor:
            direct = gradients * scales
            by_log_scale = shifted.addcmul(self.pulls, scales).mul_(direct).add_(1)
            by_feature = gradients @ self.locations.T + by_log_scale @ self.log_scales.T
            bend = parents / features[:, 1 + count :]
            by_parent = by_feature[:, 1 : 1 + count].addcmul(bend, by_feature[:, 1 + count :])
            return direct.index_add_(1, self.parents, by_parent * self._parent_scales)

        return (features @ self.locations).addcmul_(scales, shifted), pull_back

    def log_jacobian(self, points: Tensor) -> Tensor:
        return self._features(points[:, self.parents]) @ self.log_scales.sum(1)

    def refitted(self, points: Tensor, gradients: Tensor) -> ConditionalNormal:
        """Match the gradients, and give each parent as much of its own spread as HMC can follow."""
        matched = self.matched_to(points, gradients)
        if not len(self.parents):
            return matched
        standard = matched.standardised(points)
        scores = matched.unstandardised(standard)[1](gradients)[:, self.parents]
        std, mean = torch.std_mean(standard[:, self.parents], 0)
        # A parent that must drag other coordinates along is given less mass of its own.
        couplings = (std * scores.std(0)).clamp(min=1)
        widening = (std * couplings).minimum(_PARENT_STIFFNESS / scores.std(0))
        widening = widening.nan_to_num(1.0).clamp(min=0.1)
        locations = matched.locations.clone()
        log_scales = matched.log_scales.clone()
        locations[0, self.parents] += mean * self._parent_scales
        log_scales[0, self.parents] += widening.log()
        return replace(matched, locations=locations, log_scales=log_scales)

    def matched_to(self, points: Tensor, gradients: Tensor) -> ConditionalNormal:
        """Refit all but the parents to the target's gradients, at its draws or at this proposal's.

        For a normal with mean m and variance v, the gradient at x is g = (m − x) / v. So the ratio
        of the spreads of x and g is v, and x + v g is m, wherever the points were drawn from.
        """
        return self._with_scales_for(points, gradients)._with_locations_for(points, gradients)

    def _standard_and_scores(self, points: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
        """Return the standard coordinates, and the gradients by those with outliers clipped."""
        standard = self.standardised(points)
        scores = self.unstandardised(standard)[1](gradients).nan_to_num(0.0, 0.0, 0.0)
        limit = _SCORE_LIMIT * scores.abs().median(0).values
        return standard, scores.clamp(-limit, limit)

    def _with_scales_for(self, points: Tensor, gradients: Tensor) -> ConditionalNormal:
        standard, scores = self._standard_and_scores(points, gradients)
        position_sizes = (standard - standard.mean(0)).abs()
        score_sizes = (scores - scores.mean(0)).abs()
        position_spread = position_sizes.mean(0).clamp(min=1e-3)
        score_spread = score_sizes.mean(0).clamp(min=1e-3)
        log_variances = (position_spread / score_spread).log()
        log_variances = (
            log_variances + position_sizes / position_spread - score_sizes / score_spread
        )
        changes = self._regression(self._features(points[:, self.parents]), log_variances / 2)
        pulls = self.pulls * (-2 * changes[0]).exp()  # This keeps the locations where they were.
        return replace(self, log_scales=self.log_scales + changes, pulls=pulls)

    def _with_locations_for(self, points: Tensor, gradients: Tensor) -> ConditionalNormal:
        """Refit each location by least squares in standard units, as far as the points allow."""
        standard, scores = self._standard_and_scores(points, gradients)
        offsets = (standard + scores).clamp(-_LARGEST_SHIFT, _LARGEST_SHIFT).T[..., None]
        features = self._features(points[:, self.parents])
        scales = (features @ self.log_scales).exp().T[..., None]
        design = torch.cat([features / scales, scales], 2)  # This is (size, points, features + 1).

        def solved(columns: Tensor) -> tuple[Tensor, Tensor]:
            gram = columns.mT @ columns
            gram.diagonal(0, 1, 2).mul_(1 + _LOCATION_RIDGE)
            coefficients = torch.linalg.solve(gram, columns.mT @ offsets)
            return coefficients[..., 0], (offsets - columns @ coefficients).square().sum(1)

        constant, plain_misfit = solved(design[..., :1])
        changes, misfit = solved(design)
        noise = _NOISE_MARGIN * misfit * design.shape[2] / len(points)
        trust = (1 - noise / (plain_misfit - misfit).clamp(min=1e-300)).clamp(min=0)
        changes = trust * changes
        changes[:, :1] += (1 - trust) * constant
        changes = changes.T.nan_to_num(0.0, 0.0, 0.0).index_fill(1, self.parents, 0.0)
        return replace(
            self, locations=self.locations + changes[:-1], pulls=self.pulls + changes[-1]
        )

    def _regression(self, features: Tensor, responses: Tensor) -> Tensor:
        """Return each coordinate's coefficients, with slopes shrunk towards those of the others.

        The noise in hundreds of slopes would add up to a coupling of its own. The shrinkage is that
        of James and Stein.
        """
        centre = features[:, 1:].mean(0)
        design = features[:, 1:] - centre
        gram = design.T @ design
        gram += _REGRESSION_RIDGE * len(design) * torch.eye(len(gram), dtype=FLOAT)
        inverse = torch.linalg.inv(gram)
        slopes = inverse @ (design.T @ responses)
        noise = _NOISE_MARGIN * inverse.diagonal()[:, None] * (responses - design @ slopes).var(0)
        common = slopes.mean(1, keepdim=True)
        signal = ((slopes - common).square() - noise).mean(1, keepdim=True).clamp(min=0)
        slopes = common + (slopes - common) * signal / (signal + noise).clamp(min=1e-300)
        coefficients = torch.cat([(responses.mean(0) - centre @ slopes)[None], slopes])
        return coefficients.index_fill(1, self.parents, 0.0)
