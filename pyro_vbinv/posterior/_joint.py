"""The fitted q of one Gaussian block, and the copula that gives its entries other marginals."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from ..distributions import (
    LOG_2PI,
    Bounds,
    Table,
    Transport,
    TruncatedCopula,
    TruncatedNormal,
    WalledNormal,
    mapped,
    marginal_normal,
)
from ..engine import stacked
from ..fragments import Moments, Tabulated
from ..operators import FLOAT, LinearOperator, Matrix, fixed_noise, seeded, squared
from ..solvers import Covariance, Solver, in_progress
from ..tracing import Linear

CHUNK_ENTRIES = 2**22  # Large computations go in chunks whose arrays hold about this many numbers.
LEVEL_MARGIN = 1e-15  # Levels of quantiles stay this far from 0 and 1, to keep the results finite.
_EXACT_ENTRIES = 4e7  # Up to this product of rows and unknowns, each row gets a solve of its own.
_DRAWS = 400  # Beyond it, the rows' variances are estimated from this many draws.
_DRAWS_AT_ONCE = 20
_SAME = 1e-9  # One row is a multiple of another if their images differ by this share at most.
_NEGLIGIBLE_GAP = 1e-4  # A squared gap between two means is ignored below this share of a variance.


@dataclass(eq=False)
class Joint:
    """The q of one Gaussian block, which needs neither the model nor the fit that made it.

    Attributes:
        parts: The slice of the block's flat vector that each site occupies.
        mean: The mean of q, after any truncation.
        location: The mean of the Gaussian before truncation.
        truncated: The entries' marginals if the block has bounds, and otherwise None.
        solver: The solver that factorises the precision, or None for whichever is cheapest.
        factory: A function that returns the covariance, so that a loaded block is factorised only
            when that is needed. It is None for a point estimate.
    """

    parts: Mapping[str, slice]
    mean: Tensor
    location: Tensor
    truncated: TruncatedNormal | None
    solver: Solver | None
    factory: Callable[[], Covariance] | None

    @cached_property
    def covariance(self) -> Covariance:
        assert self.factory is not None
        return self.factory()

    @property
    def solve_failed(self) -> bool:
        """Whether an iterative solve with the covariance has failed. Asking factorises nothing."""
        return "covariance" in vars(self) and self.covariance.failed

    @cached_property
    def variance_and_error(self) -> tuple[Tensor, Tensor]:
        """The entries' variances before truncation, and the Monte Carlo errors of these."""
        if self.factory is None:
            return torch.zeros_like(self.mean), torch.zeros_like(self.mean)
        return self.covariance.variance().clamp(min=0), self.covariance.variance_error()

    @property
    def variance(self) -> Tensor:
        """The entries' variances before truncation."""
        return self.variance_and_error[0]

    @cached_property
    def transport(self) -> Transport | None:
        """The map from the Gaussian's draws to draws within the bounds, or None if none is needed.

        Only expectation propagation needs one. Its marginals are truncated cavities, and not the
        Gaussian's own marginals cut off at the bounds.
        """
        if self.truncated is None or self.truncated.loc.equal(self.location):
            return None
        return Transport(self.location, self.covariance, self.truncated, self.solver)

    def marginals(self, part: slice | Tensor = slice(None)) -> Any:
        """Return the marginals of some entries, as a flat batch of independent distributions."""
        if self.truncated is not None:
            return mapped(self.truncated, lambda flat: flat[part])
        return dist.Normal(self.location[part], self.variance[part].sqrt(), validate_args=False)

    def distribution(self, part: slice | Tensor, like: Tensor) -> Any:
        """Return the joint distribution of some entries, in the shape and dtype of `like`."""

        def shaped(flat: Tensor) -> Tensor:
            return flat[part].reshape(like.shape).to(like, copy=True)

        if self.factory is None:
            return dist.Delta(shaped(self.mean), event_dim=like.dim())
        if self.transport is not None:
            return WalledNormal(self.transport, part, like)
        normal = marginal_normal(shaped(self.location), self.covariance, part)
        if self.truncated is None:
            return normal
        return TruncatedCopula(normal, mapped(self.truncated, shaped))

    def whole(self) -> Any:
        """Return the joint distribution of the block's whole flat vector."""
        return self.distribution(slice(0, len(self.mean)), self.mean)

    def row_moments(self, rows: Linear) -> Moments:
        """Return the moments of this block's terms in `rows`, with all correlations counted."""
        operator = stacked(rows, self.parts, len(self.mean))
        mean = operator.matvec(self.mean[None])[0]
        if self.factory is None:
            return Moments(mean, torch.zeros_like(mean))
        if operator.estimate_nonzeros() <= len(rows):
            matrix = operator.to_scipy()
            # If no row reads more than one entry, the correlations do not matter.
            if matrix.getnnz(axis=1).max(initial=0) <= 1:
                variance = Matrix(squared(matrix)).matvec(self.marginals().variance[None])[0]
                return Moments(mean, variance)

        is_affordable = len(rows) <= max(_DRAWS, _EXACT_ENTRIES / len(self.mean))
        known = self._known_variances(operator) if len(rows) > _DRAWS else None
        if known is not None:
            variance = known
        elif self._has_gaussian_moments and is_affordable:
            variance = self._variances_by_solves(operator, mean)
        else:
            variance = self._variances_by_draws(operator, mean)
        variance = variance.clamp(min=0)
        if self.transport is not None:
            # The marginals' means match the Gaussian's only to a share of their own standard
            # deviations, which may be far more than a row's. Such a row takes the Gaussian's mean.
            gap = operator.matvec((self.location - self.mean)[None])[0]
            mean = torch.where(gap.square() > _NEGLIGIBLE_GAP * variance, mean + gap, mean)
        return Moments(mean, variance)

    @property
    def _has_gaussian_moments(self) -> bool:
        """Whether q has the Gaussian's two moments, as it does under expectation propagation."""
        return self.truncated is None or self.transport is not None

    def _known_variances(self, operator: LinearOperator) -> Tensor | None:
        """Return the variances of rows that are multiples of the data's, if those are exact.

        A deterministic site is often the very predictor of the data, and then needs no solves.
        """
        if not self._has_gaussian_moments or self.variance_and_error[1].any():
            return None
        probes = fixed_noise(3, len(self.mean))
        wanted = operator.matvec(probes)
        covariance = self.covariance
        for which, (rows, weight) in enumerate(zip(covariance.system.rows, covariance.weights)):
            if rows.data and rows.operator.shape == operator.shape and weight.all():
                images = rows.operator.matvec(probes)
                ratios = (wanted * images).sum(0) / images.square().sum(0)
                if ((wanted - ratios * images).norm(dim=0) <= _SAME * wanted.norm(dim=0)).all():
                    return ratios.square() * covariance.data_variances(which)
        return None

    def _variances_by_solves(self, operator: LinearOperator, row_means: Tensor) -> Tensor:
        """Return aᵀΣa for each row a of the operator."""
        count = len(row_means)
        variance = torch.zeros_like(row_means)
        step = max(1, CHUNK_ENTRIES // max(count, len(self.mean)))
        for chunk in in_progress(torch.arange(count).split(step)):
            units = torch.zeros(len(chunk), count, dtype=FLOAT)
            units[range(len(chunk)), chunk] = 1
            variance[chunk] = self.covariance.variance_along(operator.rmatvec(units))
        return variance

    def _variances_by_draws(self, operator: LinearOperator, row_means: Tensor) -> Tensor:
        """Estimate the variance of each row of the operator from repeatable draws."""
        variance = torch.zeros_like(row_means)
        with seeded():
            for _ in in_progress(range(_DRAWS // _DRAWS_AT_ONCE)):
                if self._has_gaussian_moments:
                    deviations = self.covariance.sample(_DRAWS_AT_ONCE)
                else:
                    deviations = self.whole().sample((_DRAWS_AT_ONCE,)) - self.mean
                variance += operator.matvec(deviations).square().sum(0)
        variance /= _DRAWS
        return variance


@dataclass(frozen=True, eq=False)
class Copula:
    """A Gaussian copula: the increasing map from a block's entries to a site's skewed marginals.

    It serves positive unknowns u under a wide prior, for which the Gaussian has the right moments
    but the wrong shape. Each entry goes to the same quantile of its tabulated marginal, so draws
    keep the Gaussian's rank correlations. The map has the methods of the bijector `Bounds`.

    Attributes:
        loc: The Gaussian's mean of each u.
        scale: The Gaussian's standard deviation of each u.
        table: The marginals of log u.
        logged: Whether the site is log u, rather than u itself.
    """

    loc: Tensor
    scale: Tensor
    table: Table
    logged: bool

    @cached_property
    def marginal(self) -> Tabulated:
        """The marginals of the site itself."""
        return Tabulated(self.table, Bounds() if self.logged else Bounds(0 * self.loc))

    def unknown(self, value: Tensor) -> Tensor:
        """Return the u that belongs to a value of the site."""
        return value.exp() if self.logged else value

    def constrain(self, t: Tensor) -> Tensor:
        """Map a draw of the Gaussian to a value of the site."""
        levels = ndtr((t - self.loc) / self.scale).clamp(LEVEL_MARGIN, 1 - LEVEL_MARGIN)
        return _by_rows(self.marginal.quantile, levels)

    def unconstrain(self, value: Tensor) -> Tensor:
        """Map a value of the site back to a draw of the Gaussian."""
        levels = _by_rows(self.table.cdf, self.marginal.bounds.unconstrain(value))
        return self.loc + self.scale * ndtri(levels.clamp(LEVEL_MARGIN, 1 - LEVEL_MARGIN))

    def log_slope(self, t: Tensor) -> Tensor:
        """Return the log derivative of `constrain`, which is the log ratio of the two densities."""
        normal = -(((t - self.loc) / self.scale).square() + LOG_2PI) / 2 - self.scale.log()
        return normal - _by_rows(self.marginal.log_prob, self.constrain(t))


def _by_rows(function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """Apply a function of (count, elements) arrays to values with any leading dimensions."""
    return function(values.reshape(-1, values.shape[-1])).reshape(values.shape)
