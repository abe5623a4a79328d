"""What every solver takes and gives.

The precision is Q = Σ Aᵀ diag(w) A over a few sets of rows. A `Solver` analyses the rows once
and returns a `Plan`; the plan turns each sweep's weights into a `Covariance`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import scipy.sparse as sp
import torch
from torch import Tensor

from ..operators import FLOAT, LinearOperator, to_dense
from ._cg import conjugate_gradients
from ._group import Group

# A pivot this small beside its diagonal entry is rounding error.
PIVOT_FLOOR = 2e-15


class SingularError(ArithmeticError):
    """The precision is not positive definite; unknown `index` is involved."""

    def __init__(self, index: int = 0) -> None:
        super().__init__(f"The precision is singular at unknown {index}.")
        self.index = index


@dataclass(frozen=True, eq=False)
class Rows:
    """One factor's rows A.

    Where `pool` is given, the weights are always a multiple of it. AᵀA is then formed once,
    and the rows' variances may be reported as their `pool`-weighted mean.
    """

    operator: LinearOperator
    pool: Tensor | None = None
    data: bool = False  # the rows are observations, which processes do not share

    @cached_property
    def pool_total(self) -> float:
        assert self.pool is not None
        return float(self.pool.sum()) or 1.0

    @cached_property
    def gram(self) -> LinearOperator | None:
        """AᵀA, where all rows have the same weight."""
        uniform = self.pool is not None and len(self.pool) and (self.pool == self.pool[0]).all()
        return self.operator._gram() if uniform else None

    def pooled(self, variances: Tensor) -> Tensor:
        """The weighted mean of per-row variances if the rows are pooled; else the variances."""
        return variances if self.pool is None else variances @ self.pool / self.pool_total


@dataclass(frozen=True, eq=False)
class System:
    """All the rows that touch one Gaussian vector, whose entries lie on `grid`."""

    rows: Sequence[Rows]
    grid: tuple[int, ...]
    group: Group = field(default_factory=Group)
    pivot_floor: float = PIVOT_FLOOR

    @property
    def size(self) -> int:
        return math.prod(self.grid)

    def total(self, terms: Sequence[Tensor]) -> Tensor:
        """Add one term per set of rows, over all processes."""
        if self.group.size > 1:
            terms = [term * self.group.share(rows.data) for rows, term in zip(self.rows, terms)]
        return self.group.sum(sum(terms[1:], terms[0]))

    def times(self, weights: Sequence[Tensor], x: Tensor) -> Tensor:
        """Q x for a batch of vectors."""
        return self.total(
            [
                rows.operator.rmatvec(rows.operator.matvec(x) * weight)
                if rows.gram is None
                else rows.gram.matvec(x) * weight[0]
                for rows, weight in zip(self.rows, weights)
            ]
        )

    def diagonal(self, weights: Sequence[Tensor]) -> Tensor:
        """The diagonal of Q; an estimate for matrix-free operators."""
        return self.total([r.operator._gram_diagonal(w) for r, w in zip(self.rows, weights)])


class Covariance(ABC):
    """Q⁻¹ for one set of weights. Batches of vectors are (batch, size)."""

    def __init__(self, system: System, weights: Sequence[Tensor]) -> None:
        self.system, self.weights, self.size = system, list(weights), system.size

    @abstractmethod
    def solve(self, b: Tensor) -> Tensor:
        """The covariance times each vector."""

    @abstractmethod
    def log_det(self) -> Tensor:
        """The log-determinant of the precision."""

    @abstractmethod
    def variance(self) -> Tensor:
        """The diagonal of the covariance."""

    @abstractmethod
    def row_variances(self, scaling: Tensor | None = None) -> list[Tensor]:
        """diag(A D Σ D Aᵀ) for each set of rows, where D = diag(`scaling`) or the identity."""

    @abstractmethod
    def root(self, noise: Tensor, adjoint: bool = False) -> Tensor:
        """S·noise, or Sᵀ·noise, for a square root S Sᵀ of the covariance."""

    def data_variances(self, which: int) -> Tensor:
        """The variance of each row of one set of data, pooled or not, if its weight is not zero."""
        if self.system.rows[which].pool is None:
            return self.row_variances()[which]
        return self._quadratic_forms(self.system.rows[which].operator._matrix())

    def _quadratic_forms(self, matrix: Any) -> Tensor:
        """diag(A Σ Aᵀ), by a solve for each row."""
        matrix = sp.csr_matrix(matrix) if sp.issparse(matrix) else matrix
        step = max(1, 2**22 // self.size)
        chunks = (to_dense(matrix[at : at + step]) for at in range(0, matrix.shape[0], step))
        return torch.cat([torch.linalg.vecdot(self.solve(a), a) for a in chunks])

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Zero-mean draws."""
        return self.root(torch.randn(count, self.size, dtype=FLOAT, generator=generator))

    def precision_times(self, x: Tensor) -> Tensor:
        """The precision times each vector."""
        return self.system.times(self.weights, x)

    def newton_step(self, gradient: Tensor, curvatures: Sequence[Tensor] | None = None) -> Tensor:
        """The move of the mean that cancels `gradient`.

        `curvatures` are the rows' weights for this move, where they differ somewhat from Q's.
        """
        if curvatures is None:
            return self.solve(gradient[None])[0]
        times = partial(self.system.times, curvatures)
        return conjugate_gradients(times, self.solve, gradient[None], 1e-8).x[0]

    def running_log_det(self) -> Tensor:
        """`log_det`, or a cheaper estimate of it, once `row_variances` has been called."""
        return self.log_det()

    def variance_error(self) -> Tensor:
        """The Monte Carlo standard error of `variance`."""
        return torch.zeros(self.size, dtype=FLOAT)

    def essentials(self) -> tuple[System, list[Tensor]]:
        """The least that the same solver needs to rebuild this covariance."""
        return self.system, self.weights


class Plan(ABC):
    """A solver's analysis of one system."""

    monotone = True  # whether the bound computed from its covariances is exact
    signed = True  # whether weights may be negative
    tolerance = 1e-6  # the default for the fit

    def __init__(self, system: System) -> None:
        self.system = system

    @abstractmethod
    def factor(self, weights: Sequence[Tensor]) -> Covariance:
        """Return the covariance, or raise `SingularError`."""

    @property
    def coarse(self) -> bool:
        """Whether its covariances are still rough, so that converging closely would be wasted."""
        return False

    def refine(self) -> None:  # noqa: B027
        """Go over to its best accuracy."""


class Cost(NamedTuple):
    """Floating-point operations per sweep, and peak bytes."""

    flops: float
    memory: float


@dataclass(frozen=True)
class Solver(ABC):
    """A method of Gaussian linear algebra with its options, for `AutoConjugate(solver=...)`."""

    name: ClassVar[str]

    @abstractmethod
    def _cost(self, system: System) -> Cost:
        """An estimate that allocates nothing large."""

    @abstractmethod
    def _plan(self, system: System) -> Plan:
        """Do the work that depends on the rows alone."""


def check_count(name: str, value: int, least: int = 1) -> None:
    """Refuse an option that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
