"""The contract between the engine and every solver.

The precision is Q = Σ Aᵀ diag(w) A over a few sets of rows. A `Solver` analyses the rows once
and returns a `Plan`; the plan turns each sweep's weights into a `Covariance`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import scipy.sparse as sp
import torch
from torch import Tensor

from ..operators import FLOAT, LinearOperator, Product, to_dense, weighted_gram
from ._cg import Action, conjugate_gradients
from ._group import Group

# A squared pivot this small, relative to its diagonal entry, is rounding error.
PIVOT_FLOOR = 2e-15
_CHUNK_ENTRIES = 2**22  # Rows are made dense in chunks of about this many entries.
_NEWTON_TOLERANCE = 1e-8  # The relative residual of a Newton step that is solved by CG.


class SingularError(ArithmeticError):
    """The error that a solver raises when the precision is not positive definite.

    A fit reports it as a `vb.UnidentifiedError` that names the site and the element.

    Example:
        ```python
        first = vb.solvers.Rows(vb.operators.Matrix(np.array([[1.0, 0.0]])))
        plan = vb.solvers.Dense().plan(vb.solvers.System([first], grid=(2,)))
        try:
            plan.factor([torch.ones(1, dtype=torch.float64)])
        except vb.solvers.SingularError as error:
            print(error.index)  # No row constrains unknown 1.
        ```

    Args:
        index: The position, in the flattened vector, of an unknown that is involved in the
            singularity. It is kept as the attribute `index`.
    """

    def __init__(self, index: int = 0) -> None:
        super().__init__(f"The precision is singular at unknown {index}.")
        self.index = index


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows A through which one factor of the model depends on the Gaussian unknowns.

    With a vector w of one weight for each row, they add Aᵀ diag(w) A to the precision of a
    `System`.

    Example:
        ```python
        blur = vb.operators.GaussianBlur(8, 1.0)
        data = vb.solvers.Rows(blur, pool=torch.ones(8, dtype=torch.float64), data=True)
        prior = vb.solvers.Rows(vb.operators.Differences(8))
        system = vb.solvers.System([data, prior], grid=(8,))
        ```

    Attributes:
        operator: The matrix A, as a linear operator.
        pool: A float64 vector of which the weights are always a multiple, as they are under one
            unknown noise level, or None. Rows that have one are called pooled. Aᵀ diag(pool) A is
            then formed only once, and the rows' variances may be reported as their `pool`-weighted
            mean.
        data: Whether the rows are observations. In a distributed fit each process holds its own.
    """

    operator: LinearOperator
    pool: Tensor | None = None
    data: bool = False

    @cached_property
    def pool_total(self) -> float:
        """The sum of `pool`, or one if that is zero, so that it is safe to divide by."""
        assert self.pool is not None
        return float(self.pool.sum()) or 1.0

    @cached_property
    def gram(self) -> LinearOperator | None:
        """The operator AᵀA if all rows always have the same weight, and otherwise None."""
        if self.pool is None or not len(self.pool) or not (self.pool == self.pool[0]).all():
            return None
        return self.operator.gram_operator()

    @cached_property
    def _footprints(self) -> dict[tuple[int, ...], Tensor]:
        """The solvers' cache, by grid, of the unknowns that the rows link to a central one."""
        return {}

    def _weighted_gram(self, weight: Tensor) -> Action:
        """Return the function x -> Aᵀ diag(weight) A x."""
        gram = self.gram
        # A Gram operator that only applies A and then Aᵀ saves nothing, whereas A itself may
        # offer a faster weighted product.
        if (
            gram is None
            or isinstance(getattr(gram, "inner", None), Product)
            or isinstance(gram, Product)
        ):
            return weighted_gram(self.operator, weight)
        return lambda x: gram.matvec(x) * weight[0]

    def pooled(self, variances: Tensor) -> Tensor:
        """Return the weighted mean of the variances if the rows are pooled, else the variances."""
        return variances if self.pool is None else variances @ self.pool / self.pool_total


@dataclass(frozen=True, eq=False)
class System:
    """All the sets of rows that act on one Gaussian vector, which is the problem a solver gets.

    The precision is Q = Σ Aᵀ diag(w) A, summed over the sets of rows A. The weights w change in
    each sweep, so they are passed separately, as one float64 vector for each set.

    Example:
        ```python
        operators = [vb.operators.Identity((4,)), vb.operators.Differences(4)]
        system = vb.solvers.System([vb.solvers.Rows(A) for A in operators], grid=(4,))
        weights = [torch.ones(A.shape[0], dtype=torch.float64) for A in operators]
        Q = system.times(weights, torch.eye(4, dtype=torch.float64))
        variances = vb.solvers.Dense().plan(system).factor(weights).variance()
        ```

    Attributes:
        rows: The sets of rows over which the sum runs.
        grid: The shape in which the vector's entries are laid out.
        group: The processes over which the data are spread.
        pivot_floor: Q counts as singular where a squared pivot is below this multiple of its
            diagonal entry.
        curved: Whether some rows are the Jacobian of a nonlinear map, so that their entries
            change in each sweep.
    """

    rows: Sequence[Rows]
    grid: tuple[int, ...]
    group: Group = field(default_factory=Group)
    pivot_floor: float = PIVOT_FLOOR
    curved: bool = False

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return math.prod(self.grid)

    def total(self, terms: Sequence[Tensor]) -> Tensor:
        """Return the sum of `terms`, which has one for each set of rows, over all processes."""
        if self.group.size > 1:
            terms = [term * self.group.share(rows.data) for rows, term in zip(self.rows, terms)]
        return self.group.sum(sum(terms[1:], terms[0]))

    def times(self, weights: Sequence[Tensor], x: Tensor) -> Tensor:
        """Return Q x for a batch of vectors."""
        return self.precision(weights)(x)

    def precision(self, weights: Sequence[Tensor]) -> Action:
        """Return the function x -> Q x, prepared for many calls with the same weights."""
        terms = [rows._weighted_gram(weight) for rows, weight in zip(self.rows, weights)]
        return lambda x: self.total([term(x) for term in terms])

    def diagonal(self, weights: Sequence[Tensor]) -> Tensor:
        """Return the diagonal of Q, which is an estimate for matrix-free operators."""
        return self.total(
            [r.operator.weighted_gram_diagonal(w) for r, w in zip(self.rows, weights)]
        )


class Covariance(ABC):
    """The base class for the covariance Σ = Q⁻¹ of a `System` under one set of weights.

    `Plan.factor` returns one in each sweep. A subclass implements `solve`, `log_det`, `variance`,
    `row_variances` and `root`, and the other methods have defaults that are built on those. A batch
    of vectors is a float64 tensor of shape (batch, size).

    Example:
        ```python
        class Spectral(vb.solvers.Covariance):
            def __init__(self, system, weights):
                super().__init__(system, weights)
                Q = system.times(weights, torch.eye(system.size, dtype=torch.float64))
                self.values, vectors = torch.linalg.eigh(Q)
                if not self.values[0] > 1e-13 * self.values[-1]:
                    raise vb.solvers.SingularError(int(vectors[:, 0].abs().argmax()))
                self.S = vectors * self.values.rsqrt()  # S Sᵀ = Σ
            def solve(self, b):
                return b @ self.S @ self.S.T
            def log_det(self):
                return self.values.log().sum()
            def variance(self):
                return self.S.square().sum(1)
            def row_variances(self, scaling=None):
                columns = self.S.T if scaling is None else self.S.T * scaling
                return [rows.operator.matvec(columns).square().sum(0) for rows in self.system.rows]
            def root(self, noise, adjoint=False):
                return noise @ (self.S if adjoint else self.S.T)

        system = vb.solvers.System([vb.solvers.Rows(vb.operators.Identity((2,)))], grid=(2,))
        covariance = Spectral(system, [torch.tensor([1.0, 4.0], dtype=torch.float64)])
        covariance.variance(), covariance.row_variances(), covariance.log_det()
        covariance.solve(covariance.sample(3))
        ```

    Args:
        system: The rows that make up the precision Q.
        weights: One float64 vector of weights for each set of rows.

    Attributes:
        size: The number of unknowns.
        weights: The weight vector of each set of rows.
        failed: Whether an iterative solve has not converged. A fit then reports `solve_failed`.
        ill_conditioned: Whether an iterative solve has needed hundreds of steps.
    """

    failed = False
    ill_conditioned = False
    _stored_numbers: float | None = None  # It holds at most so many, if its solver knows that.

    def __init__(self, system: System, weights: Sequence[Tensor]) -> None:
        self.system = system
        self.weights = list(weights)
        self.size = system.size

    @abstractmethod
    def solve(self, b: Tensor) -> Tensor:
        """Return the covariance times each vector."""

    @abstractmethod
    def log_det(self) -> Tensor:
        """Return the log-determinant of the precision."""

    @abstractmethod
    def variance(self) -> Tensor:
        """Return the diagonal of the covariance."""

    @abstractmethod
    def row_variances(self, scaling: Tensor | None = None) -> list[Tensor]:
        """Return diag(A D Σ D Aᵀ) for each set of rows, with D = diag(`scaling`) or the identity.

        A pooled set may give one number, the weighted mean of its variances.
        """

    @abstractmethod
    def root(self, noise: Tensor, adjoint: bool = False) -> Tensor:
        """Return S·noise, or Sᵀ·noise if `adjoint`, where S is a square root of Σ if one is known.

        The direct solvers give S Sᵀ = Σ. Conjugate gradients offer no square root, so for
        `Iterative` S is only the diagonal matrix of the estimated marginal standard deviations,
        and S Sᵀ lacks all correlations. Use `sample` for draws. Its default calls this method, so
        a covariance whose S is not a square root must override it.
        """

    def data_variances(self, which: int) -> Tensor:
        """Return the variance of each row of the set of data `which`, even if the set is pooled.

        The result need not be right for a row whose weight is zero.
        """
        if self.system.rows[which].pool is None:
            return self.row_variances()[which]
        return self._quadratic_forms(self.system.rows[which].operator.explicit_matrix())

    def _quadratic_forms(self, matrix: Any) -> Tensor:
        """Return diag(A Σ Aᵀ), by a solve for each row of the matrix A."""
        matrix = sp.csr_matrix(matrix) if sp.issparse(matrix) else matrix
        step = max(1, _CHUNK_ENTRIES // self.size)
        chunks = (to_dense(matrix[at : at + step]) for at in range(0, matrix.shape[0], step))
        return torch.cat([self.variance_along(a) for a in chunks])

    def variance_along(self, a: Tensor) -> Tensor:
        """Return aᵀ Σ a for each vector."""
        return torch.linalg.vecdot(self.solve(a), a)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Return `count` draws from N(0, Σ)."""
        return self.root(torch.randn(count, self.size, dtype=FLOAT, generator=generator))

    def precision_times(self, x: Tensor) -> Tensor:
        """Return the precision times each vector."""
        return self.system.times(self.weights, x)

    def newton_step(self, gradient: Tensor, curvatures: Sequence[Tensor] | None = None) -> Tensor:
        """Return the move of the mean that cancels `gradient`.

        `curvatures` are the rows' weights for this move, where they differ somewhat from Q's. The
        move is then found by CG, with this covariance as the preconditioner.
        """
        if curvatures is None:
            return self.solve(gradient[None])[0]
        times = self.system.precision(curvatures)
        return conjugate_gradients(times, self.solve, gradient[None], _NEWTON_TOLERANCE).x[0]

    def rough_solve(self, b: Tensor, tolerance: float = 5e-2) -> Tensor:
        """Return `solve(b)`, or a cheaper answer with a relative error of about `tolerance`."""
        return self.solve(b)

    def last_probes(self) -> Tensor | None:
        """Return the zero-mean draws from which `row_variances` were estimated, if they were."""
        return None

    def running_log_det(self) -> Tensor:
        """Return `log_det`, or a cheaper estimate of it. Call `row_variances` first."""
        return self.log_det()

    def reported_log_det(self) -> Tensor:
        """Return the log-determinant that enters the reported bound, by default `log_det`."""
        return self.log_det()

    def suits_float32(self, mean: Tensor) -> bool:
        """Say whether the rows' moments at `mean` may be held in float32, to save time."""
        return False

    def lengthened(self, which: int, weight: Tensor, level: bool) -> Tensor:
        """Extrapolate the next weights of one set of rows, if the plan `extrapolates`.

        Args:
            which: The index of the set.
            weight: The weights that a plain sweep would take next.
            level: Whether the part of the step that all rows share may be lengthened too.
        """
        return weight

    def recalibrate(self) -> bool:
        """Check the estimator of the variances, and return whether another one has replaced it."""
        return False

    def variance_error(self) -> Tensor:
        """Return the Monte Carlo standard error of `variance`."""
        return torch.zeros(self.size, dtype=FLOAT)

    def essentials(self) -> tuple[System, list[Tensor]]:
        """Return the smallest system and weights from which the same solver can rebuild this."""
        return self.system, self.weights


class Plan(ABC):
    """The base class for a solver's analysis of one `System`, which all sweeps of a fit reuse.

    `Solver.plan` makes it, and does the work that depends on the rows alone, such as ordering a
    sparse matrix. A subclass implements `factor`, which turns each sweep's weights into a
    `Covariance`.

    Example:
        ```python
        class CachingPlan(vb.solvers.Plan):  # It factorises only when the weights have changed.
            def __init__(self, system):
                super().__init__(system)
                self.dense = vb.solvers.Dense().plan(system)
                self.last = None

            def factor(self, weights):
                if self.last is None or not all(map(torch.equal, weights, self.last.weights)):
                    self.last = self.dense.factor([weight.clone() for weight in weights])
                return self.last

        system = vb.solvers.System([vb.solvers.Rows(vb.operators.Identity((2,)))], grid=(2,))
        plan = CachingPlan(system)
        weights = [torch.tensor([1.0, 4.0], dtype=torch.float64)]
        assert plan.factor(weights) is plan.factor(weights)
        ```

    Args:
        system: The rows to analyse.

    Attributes:
        system: The rows that the fit then uses. A plan may put approximations in their place.
        monotone: Whether the bound computed from its covariances is exact, so that coordinate
            ascent raises it monotonically.
        signed: Whether weights may be negative.
        tolerance: The smallest value that the default `tol` of a fit with this plan can take.
        stateless: Whether factorising leaves the plan unchanged, so that several fits can share it.
            Otherwise each start of a fit gets a new plan from the solver.
        iterative: Whether `Covariance.rough_solve` is far cheaper than `Covariance.solve`. `Gibbs`
            then draws by rough solves, and corrects them by a Metropolis step.
        extrapolates: Whether its covariances extrapolate the slowest steps themselves, by
            `Covariance.lengthened`. The engine then uses less momentum.
    """

    monotone = True
    signed = True
    tolerance = 1e-6
    stateless = False
    iterative = False
    extrapolates = False

    def __init__(self, system: System) -> None:
        self.system = system

    @abstractmethod
    def factor(self, weights: Sequence[Tensor]) -> Covariance:
        """Return the covariance for one weight vector per set of rows, or raise `SingularError`."""

    def renewed(self, system: System) -> Plan | None:
        """Return a plan that reuses this analysis for rows with other entries, or else None."""
        return None

    @property
    def coarse(self) -> bool:
        """Whether its covariances are still rough, so that converging closely would be wasted."""
        return False

    def refine(self) -> None:  # noqa: B027
        """Switch from rough covariances to the most accurate ones that the plan can give."""

    def resources(self) -> AbstractContextManager[Any]:
        """Return a context manager that sets up the threads and the allocator for a whole fit."""
        return nullcontext()


class Cost(NamedTuple):
    """A solver's estimate of the work and the memory that one `System` needs.

    `Solver.cost` returns it. A fit uses it to choose among the exact solvers, and to refuse a
    problem that is too large for memory before anything is allocated.

    Example:
        ```python
        system = vb.solvers.System([vb.solvers.Rows(vb.operators.Identity((1000,)))], grid=(1000,))
        cost = vb.solvers.Dense().cost(system)
        print(f"{cost.flops:.0e} operations in a sweep, {cost.memory / 1e6:.0f} MB")
        ```

    Attributes:
        flops: The number of floating-point operations in one sweep.
        memory: The peak memory in bytes.
    """

    flops: float
    memory: float


@dataclass(frozen=True)
class Solver(ABC):
    """The base class for a method of Gaussian linear algebra, together with its options.

    Pass an instance as `AutoConjugate(solver=...)`. To write a solver, subclass this class, set
    `name`, and implement `cost` and `plan`. A new way to factorise the precision also needs
    subclasses of `Plan` and `Covariance`. A posterior that was saved with your solver can be loaded
    without it, and is then factorised by the solver that `"auto"` picks.

    Example:
        ```python
        class LeastMemory(vb.solvers.Solver):  # It uses whichever exact solver needs less memory.
            name = "least_memory"

            def pick(self, system):
                solvers = [vb.solvers.Dense(), vb.solvers.Dual()]
                return min(solvers, key=lambda solver: solver.cost(system).memory)

            def cost(self, system):
                return self.pick(system).cost(system)

            def plan(self, system):
                return self.pick(system).plan(system)

        model = vb.models.SparseRegression(prior="normal", scale=1.0, noise=0.5)
        X = torch.randn(20, 3)
        posterior = vb.CAVI(model, vb.AutoConjugate(model, solver=LeastMemory())).run(X, X[:, 0])
        assert posterior.solver == "least_memory"
        ```

    Attributes:
        name: The solver's name in reports and error messages.
        approximate: Whether it changes the precision, so that `Gibbs` cannot use it.
        factorized: Whether it drops all correlations, which rules out leave-one-out predictions.
        shareable: Whether it can serve a distributed fit, because it adds up rows across processes
            with `System.total` or `System.times`.
        merges_rows: Whether many small sets of rows may be stacked before it sees them. That keeps
            a model that is written as a loop fast.
    """

    name: ClassVar[str]
    approximate: ClassVar[bool] = False
    factorized: ClassVar[bool] = False
    shareable: ClassVar[bool] = False
    merges_rows: ClassVar[bool] = False

    @abstractmethod
    def cost(self, system: System) -> Cost:
        """Estimate the cost of solving `system`, without allocating anything large."""

    @abstractmethod
    def plan(self, system: System) -> Plan:
        """Do the work that depends on the rows alone, and return it as a `Plan`."""
