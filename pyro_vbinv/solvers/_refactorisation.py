"""Covariances that are factorised again from their rows and weights.

An integration has a covariance at each of up to thousands of nodes, whose factors would not all fit
in memory. `FactorCache` keeps a few and recomputes the others on demand. `Shifted` factorises a
precision again with something added to its diagonal.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..operators import FLOAT, Identity
from ._choice import plan_for
from ._contract import Covariance, Plan, Rows, Solver, System

_CACHED_NUMBERS = 2**25  # The factors in one cache hold about this many numbers in all.
_ASSUMED_BANDWIDTH = 2000  # A factor too large to be dense is taken to have this bandwidth.
_OVERHEAD = 10**4  # Even the smallest factorised covariance counts as this many numbers.


class FactorCache:
    """An LRU cache of the factorisations of covariances of one size.

    Args:
        size: The number of unknowns, from which the memory of a factor is estimated unless its
            solver knows that.
        plan: Returns the plan with which a system is to be factorised again.
    """

    def __init__(self, size: int, plan: Callable[[System], Plan]) -> None:
        self._usual_numbers = 4 * size * min(size, _ASSUMED_BANDWIDTH)
        self._plan = plan
        self._factorised: dict[Covariance, Covariance] = {}  # The least recently used is first.

    def factorised(self, cached: Covariance) -> Covariance:
        """Return the factorised form of `cached`, and compute it if the cache lacks it."""
        factorised = self._factorised.pop(cached, None)
        if factorised is None:
            factorised = self._plan(cached.system).factor(cached.weights)
        self._keep(cached, factorised)
        return factorised

    def _capacity(self, factorised: Covariance) -> int:
        numbers_each = (factorised._stored_numbers or self._usual_numbers) + _OVERHEAD
        return max(1, int(_CACHED_NUMBERS / numbers_each))

    def _keep(self, cached: Covariance, factorised: Covariance) -> None:
        self._factorised[cached] = factorised
        if len(self._factorised) > self._capacity(factorised):
            del self._factorised[next(iter(self._factorised))]

    def admit(self, covariance: Covariance) -> Covariance:
        """Return an equal covariance that itself holds only the rows, weights and variances."""
        spread = covariance.variance().clone(), covariance.variance_error()
        cached = CachedCovariance(covariance.system, covariance.weights, spread, self)
        if self._capacity(covariance) > 1:
            self._keep(cached, covariance)
        return cached


class CachedCovariance(Covariance):
    """A covariance that stores its variances, and borrows a factor from a cache for all else.

    Args:
        system: The rows.
        weights: The weight vector of each set of rows.
        spread: The variances and their Monte Carlo standard errors.
        home: The cache that factorises it on demand.
    """

    def __init__(
        self,
        system: System,
        weights: Sequence[Tensor],
        spread: tuple[Tensor, Tensor],
        home: FactorCache,
    ) -> None:
        super().__init__(system, weights)
        self._variance, self._variance_error = spread
        self._cache = home

    def solve(self, b: Tensor) -> Tensor:
        return self._cache.factorised(self).solve(b)

    def log_det(self) -> Tensor:
        return self._cache.factorised(self).log_det()

    def variance(self) -> Tensor:
        return self._variance

    def variance_error(self) -> Tensor:
        return self._variance_error

    def row_variances(self, scaling: Tensor | None = None) -> list[Tensor]:
        return self._cache.factorised(self).row_variances(scaling)

    def root(self, noise: Tensor, adjoint: bool = False) -> Tensor:
        return self._cache.factorised(self).root(noise, adjoint)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        return self._cache.factorised(self).sample(count, generator)

    def essentials(self) -> tuple[System, list[Tensor]]:
        """Return the rows, which other covariances may share, unless a factor is smaller."""
        if self.size**2 < 4 * sum(len(weight) for weight in self.weights):
            return self._cache.factorised(self).essentials()
        return super().essentials()


class Shifted:
    """Gives (Q + diag d)⁻¹ for any vector d, by the solver that gave the covariance Q⁻¹.

    Attributes:
        weights: Q's weights. The last set of rows is the identity, to whose weights d is added.
        plan: The solver's plan for those rows.
    """

    def __init__(self, covariance: Covariance, solver: Solver | None) -> None:
        system, self.weights = covariance.essentials()
        rows = list(system.rows)
        # If Q's last term is already diagonal, d is added to it. A negative d can then cancel
        # against it, which matters for the solvers that take no negative weight.
        if not isinstance(rows[-1].operator, Identity) or rows[-1].pool is not None:
            rows.append(Rows(Identity((system.size,))))
            self.weights = [*self.weights, torch.zeros(system.size, dtype=FLOAT)]
        self.plan = plan_for(replace(system, rows=rows, pivot_floor=0), solver)

    def __call__(self, diagonal: Tensor) -> Covariance:
        """Return the shifted covariance. Negative weights become zero if the plan takes none."""
        last = self.weights[-1] + diagonal
        if not self.plan.signed:
            last = last.clamp(min=0)
        return self.plan.factor([*self.weights[:-1], last])
