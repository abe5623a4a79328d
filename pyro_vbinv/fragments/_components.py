"""Finite mixtures of normals, whose product with a Gaussian cavity has a closed form.

`discretise` turns a continuous scale mixture into such a mixture, `Components` gives expectation
propagation its tilted moments, and `TiltedMarginal` is the product as a marginal to report. See
guides/propagation.md.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from ..distributions import LOG_2PI, Bounds, Table, hermite
from ..operators import FLOAT
from ._beliefs import Moments
from ._marginals import Marginal
from ._tilting import Tilted

_SCAN_LIMIT = 70.0  # A mixing density is scanned over log variances up to this in magnitude.
_SCAN_STEP = 0.5  # The step of that scan, which is also the widest step of the final grid.
_CUTOFF = 700.0  # The grid ends where the density lies so many nats below its peak.
_MOST_STEPS = 1000  # The grid has at most about so many steps.

# A component is merged with its neighbours if its variance is below both of these shares.
_NARROW_BESIDE_CAVITY = 1e-4
_NARROW_BESIDE_MODE = 1e-2
_WIDE = 1e6  # One is dropped if it is this many times wider, in variance, than cavity and mode.

_HERMITE_NODES = 9  # The nodes for each component in the rule of a `TiltedMarginal`.
_QUANTILE_TOLERANCE = 1e-12  # A quantile is found to this share of the range that it may lie in,
_QUANTILE_STEPS = 100  # in at most so many steps.


@dataclass
class LastResult:
    """A cache of one entry. Shallow copies of the fragment that holds it go on sharing it."""

    key: Any = None
    value: Any = None


@dataclass(frozen=True, eq=False)
class Components:
    """A mixture in which component k is Normal(scale · centres[k], scale² · variances[k]).

    The components run along the first axis. The second axis has one entry for each row, or a single
    entry for all rows.
    """

    variances: Tensor
    log_weights: Tensor
    centres: Tensor
    scale: Tensor

    @classmethod
    def centred(cls, variances: Tensor, log_weights: Tensor) -> Components:
        """Return the mixture with all its centres at zero and a scale of one."""
        return cls(variances, log_weights, variances.new_zeros(1, 1), variances.new_ones(()))

    def given(self, cavity: Moments) -> tuple[Tensor, Tensor, Tensor]:
        """Return each component's log mass under the cavity, with two of its ingredients.

        Those are the cavity's mean less the component's, and the sum of their variances.
        """
        total = cavity.variance + self.variances * self.scale.square()
        gap = cavity.mean - self.centres * self.scale
        return self.log_weights - (total.log() + gap.square() / total + LOG_2PI) / 2, gap, total

    def product(self, cavity: Moments) -> tuple[Tensor, Tensor, Tensor]:
        """Return the weights, means and variances of the mixture's product with the cavity."""
        logs, gap, total = self.given(cavity)
        kept = self.variances * self.scale.square() / total  # The share of the cavity's variance.
        return logs.softmax(0), self.centres * self.scale + kept * gap, kept * cavity.variance

    def tilted(self, cavity: Moments) -> Tilted:
        """Return the tilted moments, whose statistic is the mean of z² / variances[k]."""
        logs, gap, total = self.given(cavity)
        log_mass = logs.logsumexp(0)
        shares = logs.softmax(0)
        pull = gap / total  # This is minus the slope that each component would give alone.
        slope = -(shares * pull).sum(0)
        slope_variance = (shares * (pull + slope).square()).sum(0)
        kept = self.variances * self.scale.square() / total
        square = (self.centres * self.scale + kept * gap).square() + kept * cavity.variance
        return Tilted(
            log_mass=log_mass,
            slope=slope,
            bend=(shares / total).sum(0) - slope_variance,
            shrinkage=(shares * kept).sum(0) + cavity.variance * slope_variance,
            statistic=(shares * square / self.variances).sum(0),
        )

    def around(self, cavity: Moments) -> Components:
        """Keep only the components that the cavity tells apart. Their variances must be increasing.

        Far narrower components all act as one spike and are merged. Far wider ones are dropped.
        """
        variances = self.variances.detach()
        square = self.scale.detach().square()
        modal = variances[self.log_weights.argmax(0)]
        low = min(
            _NARROW_BESIDE_CAVITY * float((cavity.variance / square).min()),
            _NARROW_BESIDE_MODE * float(modal.min()),
        )
        high = _WIDE * max(float((cavity.square / square).max()), float(modal.max()))
        first = max(int((variances.amax(1) < low).sum()) - 1, 0)
        kept = slice(first, int((variances.amin(1) < high).sum()) + 1)
        merged = self.log_weights[: first + 1].logsumexp(0, keepdim=True)
        return replace(
            self,
            variances=self.variances[kept],
            log_weights=torch.cat([merged, self.log_weights[kept][1:]]),
            centres=self.centres[kept] if len(self.centres) > 1 else self.centres,
        )


def discretise(log_density: Callable[[Tensor], Tensor], unit: float = 1.0) -> Table:
    """Tabulate a mixing density on an even grid, where the trapezoid rule converges geometrically.

    Args:
        log_density: The log density of the mixing coordinate, up to a constant.
        unit: The change in that coordinate which changes the log variance by one.
    """

    def at(t: Tensor) -> Tensor:
        logs = log_density(unit * t[:, None]).nan_to_num(-1e300, -1e300, -1e300)
        is_shared = logs.equal(logs[:, :1].expand_as(logs))
        return logs[:, :1] if is_shared else logs

    scan = torch.arange(-_SCAN_LIMIT, _SCAN_LIMIT + _SCAN_STEP / 2, _SCAN_STEP, dtype=FLOAT)
    t, step = _grid(scan, at(scan).detach())
    logs = at(t)
    # Each end node takes the mass beyond it, as if the tail fell on geometrically.
    falls = (logs[[1, -2]] - logs[[0, -1]]).detach().clamp(min=1e-3)
    cells = torch.full_like(logs, unit * step)
    cells[[0, -1]] /= -(-falls).expm1()
    return Table(unit * t[:, None], logs - (logs + cells.log()).logsumexp(0), cells)


def _grid(scan: Tensor, logs: Tensor) -> tuple[Tensor, float]:
    """Return nodes that cover a scanned log density and resolve its peak, and their step."""
    top, peak = logs.max(0, keepdim=True)
    near = (peak.clamp(1, len(scan) - 2) + torch.arange(-1, 2)[:, None]).expand(3, -1)
    curvature = float(-logs.gather(0, near).diff(n=2, dim=0).min()) / _SCAN_STEP**2
    inside = (logs > top - _CUTOFF).any(1).nonzero()[:, 0]
    # Under a light tail, a row far from zero fixes its variance closely, which needs half the step.
    has_light_tail = inside[-1] < len(scan) - 1
    curvature = max(curvature, 16.0 if has_light_tail else 4.0)
    low = float(scan[inside[0]]) - _SCAN_STEP
    high = float(scan[inside[-1]]) + _SCAN_STEP
    # The step is the peak's standard deviation, rounded down to a power of two.
    step = max(2.0 ** -math.ceil(math.log2(curvature) / 2), (high - low) / _MOST_STEPS)
    return torch.arange(low, high + step / 2, step, dtype=FLOAT), step


@dataclass(eq=False)
class TiltedMarginal(Marginal):
    """The marginal that expectation propagation gives unknowns under a mixture prior.

    Each element is `loc` plus a variable that follows the product of its cavity and its prior. That
    product typically has a peak and a tail, which the Gaussian q cannot show.
    """

    cavity: Moments
    prior: Components
    loc: Tensor
    family = "mixture of normals"
    bounds = Bounds()

    def parts(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the components' weights, means and standard deviations, too large to cache."""
        weights, means, variances = self.prior.product(self.cavity)
        return weights, means + self.loc, variances.sqrt().clamp(min=1e-150)

    def of(self, elements: slice) -> TiltedMarginal:
        """Return the marginal of a slice of the elements."""

        def select(array: Tensor) -> Tensor:
            return array[..., elements] if array.shape[-1:] == self.loc.shape else array

        cavity = Moments(*map(select, self.cavity))
        prior = Components(*map(select, vars(self.prior).values()))
        return TiltedMarginal(cavity, prior, select(self.loc))

    @cached_property
    def _two_moments(self) -> Moments:
        tilted = self.prior.tilted(self.cavity)
        mean, variance = self.cavity
        return Moments(self.loc + mean + variance * tilted.slope, variance * tilted.shrinkage)

    def mean(self) -> Tensor:
        return self._two_moments.mean

    def variance(self) -> Tensor:
        return self._two_moments.variance

    def rule(self) -> tuple[Tensor, Tensor]:
        weights, means, stds = self.parts()
        nodes, shares = hermite(_HERMITE_NODES)
        values = means + stds * nodes[:, None, None]
        return values.flatten(0, 1), (weights * shares[:, None, None]).flatten(0, 1)

    def entropy(self) -> Tensor:
        return -self.expect(self.log_prob).sum()

    def log_prob(self, value: Tensor) -> Tensor:
        weights, means, stds = self.parts()
        scores = (value[:, None] - means) / stds
        return ((weights / stds).log() - (scores.square() + LOG_2PI) / 2).logsumexp(1)

    def quantile(self, p: Tensor) -> Tensor:
        return mixture_quantiles(*self.parts(), p)


def mixture_quantiles(weights: Tensor, means: Tensor, stds: Tensor, p: Tensor) -> Tensor:
    """Find the quantiles `p` of mixtures of normals by Newton's method, guarded by bisection.

    The weights, means and standard deviations have the shape (components, elements).
    """
    quantiles: list[Tensor] = []
    for level in p:
        # The mixture's quantile lies between those of the components that have any weight.
        target = ndtri(level)
        ends = means + stds * target
        matters = weights > 1e-12 * level.minimum(1 - level)
        low = ends.where(matters, torch.inf).amin(0)
        high = ends.where(matters, -torch.inf).amax(0)
        tolerance = _QUANTILE_TOLERANCE * (high - low)
        x = (quantiles[-1] if quantiles else (weights * ends).sum(0)).clamp(low, high)
        x = torch.where(x.isfinite(), x, (low + high) / 2)
        step = high - low
        for _ in range(_QUANTILE_STEPS):
            scores = (x - means) / stds
            score = ndtri((weights * ndtr(scores)).sum(0).clamp(max=1))
            heights = scores.square_().mul_(-0.5).clamp_(min=-700).exp_().mul_(weights).div_(stds)
            low = torch.where(score < target, x, low)
            high = torch.where(score < target, high, x)
            newton = x + (target - score) * (-score.square() / 2).exp() / heights.sum(0)
            # A step that does not halve the last one may be part of a cycle.
            is_good = (newton >= low) & (newton <= high) & ((newton - x).abs() <= step / 2)
            following = torch.where(is_good, newton, (low + high) / 2)
            is_open = step > tolerance
            step = torch.where(is_open, (following - x).abs(), 0.0)
            x = torch.where(is_open, following, x)
            if not (step > tolerance).any():
                break
        quantiles.append(x)
    return torch.stack(quantiles)
