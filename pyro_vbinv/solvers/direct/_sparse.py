"""The sparse solver: a multifrontal Cholesky factor, with exact variances by selected inversion."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ...operators import FLOAT, fixed_noise
from .._contract import Cost, Covariance, Plan, Rows, SingularError, Solver, System
from .._memory import require
from ._assembly import BYTES_PER_PAIR, FLOPS_PER_PAIR, Assembly, pair_count, sparse_entries
from ._frontal import Factor
from ._increments import ChangedPlan, without_running_sums
from ._ordering import CHAIN_BLOCK, Graph
from ._symbolic import Tree
from ._woodbury import SplitPlan, Wide, split_rows

_ORDERINGS = ("auto", "banded", "dissection")
# Dissection pays once the band is long. These lengths, in bandwidths, say what "auto" analyses.
_SHORTEST_DISSECTED = 7
_LONGEST_BANDED = 16
_LONGEST_BANDED_ON_GRID = 11
_OVERHEAD_FLOPS = 2e7  # The fixed cost of a sweep is worth this many operations.
_IMPULSE_POSITION = 0.53  # The central unknown lies this far along each axis.
_ROUNDING = 1e-14  # A response below this share of the largest counts as zero.
_NARROW_ROW = 64  # A row with up to this many entries always goes into the factor.
_MOST_WIDE_ROWS = 256  # No more rows than this enter by Woodbury's identity.
_CHUNK_ROWS = 2048  # Quadratic forms are taken for this many rows at a time.


@dataclass(frozen=True)
class Sparse(Solver):
    """An exact solver for local operators, such as small blurs and differences between neighbours.

    It takes a sparse Cholesky factor of the precision, and finds exact variances by selected
    inversion. Its cost grows as m^1.5 on an image of m pixels.

    A few dense columns are eliminated last, and a few dense rows enter by Woodbury's identity. A
    random walk that is written with `cumsum` is factorised in terms of its positions, in which the
    precision is sparse, and not of its steps.

    Example:
        ```python
        prior = vb.distributions.MarkovField(vb.operators.Differences(50), dist.Normal(0.0, 0.1))

        def model(y):
            x = pyro.sample("x", prior)
            pyro.sample("y", dist.Normal(x, 0.1).to_event(1), obs=y)

        guide = vb.AutoConjugate(model, solver=vb.solvers.Sparse(ordering="banded"))
        posterior = vb.CAVI(model, guide).run(torch.linspace(0, 6, 50).sin())
        ```

    Args:
        ordering: The order in which the unknowns are eliminated. It is `"dissection"` for nested
            dissection, `"banded"` for a band matrix, or `"auto"` for whichever is cheaper.
    """

    name = "sparse"
    merges_rows = True
    ordering: str = "auto"

    def __post_init__(self) -> None:
        if self.ordering not in _ORDERINGS:
            raise ValueError(f"ordering must be one of {_ORDERINGS}; got {self.ordering!r}.")

    def cost(self, system: System) -> Cost:
        """Return a low estimate, from Q's response to one impulse. The plan knows the true cost."""
        if (change := without_running_sums(system)) is not None:
            return self.cost(change.system)
        size = system.size
        grid = system.grid
        touched = central_impulse(grid)[0] > 0
        pairs = 0.0
        wide = 0
        for rows in system.rows:
            count = rows.operator.shape[0]
            if count <= wide_limit(size):
                wide += count
            else:
                touched |= self._footprint(rows, grid)
                pairs += pair_count(rows)
        degree = float(touched.sum())
        if sum(length > 1 for length in grid) > 1:
            separator = _first_separator(touched.reshape(grid))
        else:
            separator = 0.0
            degree = min(degree, _typical_degree(system))
        flops = 40 * separator**3 + size * degree**2 / 2 + FLOPS_PER_PAIR * pairs
        flops += _OVERHEAD_FLOPS + size * wide * (4 * wide + 200)
        memory = 60 * size * degree + 100 * separator**2 + BYTES_PER_PAIR * pairs + 32 * size * wide
        return Cost(flops, memory)

    def _footprint(self, rows: Rows, grid: tuple[int, ...]) -> Tensor:
        """Return a mask of the unknowns that the rows link to a central one."""
        if grid not in rows._footprints:
            image = rows.operator.matvec(central_impulse(grid))
            # Random weights keep the rows' contributions from cancelling.
            response = rows.operator.rmatvec(image * fixed_noise(image.shape[1]))[0].abs()
            rows._footprints[grid] = response > _ROUNDING * response.max()
        return rows._footprints[grid]

    def plan(self, system: System) -> Plan:
        if (change := without_running_sums(system)) is not None:
            return ChangedPlan(system, change, self.plan(change.system))
        narrow, wide = separate_rows(system)
        if not wide:
            return SparsePlan(system, self.ordering)
        return SplitPlan(system, SparsePlan(narrow, self.ordering), wide)


def central_impulse(grid: tuple[int, ...]) -> Tensor:
    """Return a batch of one unit vector, for an unknown near the centre of the grid."""
    impulse = torch.zeros(1, math.prod(grid), dtype=FLOAT)
    impulse[0, np.ravel_multi_index([int(_IMPULSE_POSITION * n) for n in grid], grid)] = 1
    return impulse


def separate_rows(system: System) -> tuple[System, dict[int, Wide]]:
    """Return the system that the sparse factor takes, and the few dense rows that it does not."""
    return split_rows(system, max(_NARROW_ROW, system.size // 8), wide_limit(system.size))


def wide_limit(size: int) -> int:
    """Return the most rows that may enter by Woodbury's identity, for `size` unknowns."""
    return min(_MOST_WIDE_ROWS, size // 8)


def stencil_reaches(touched: Tensor) -> list[int]:
    """Return how far a stencil extends from its centre along each axis, given its mask."""
    reaches = []
    for axis, length in enumerate(touched.shape):
        projection = touched.movedim(axis, 0).reshape(length, -1).any(1)
        reaches.append(int(projection.sum()) // 2)
    return reaches


def _first_separator(touched: Tensor) -> float:
    """Estimate the unknowns in a dissection's first separator, given the mask of Q's stencil.

    That separator is a slab across the longest axis, as thick as the stencil's reach.
    """
    size = touched.numel()
    longest = max(touched.shape)
    pairs = zip(touched.shape, stencil_reaches(touched))
    thickness = min(reach for length, reach in pairs if length == longest)
    return min(size / longest * thickness, size / 4)


def _typical_degree(system: System) -> float:
    """Estimate Q's mean number of entries per column, in case the impulse hit a dense column."""
    operators = [rows.operator for rows in system.rows]
    return sum(op.estimate_nonzeros() ** 2 / max(op.shape[0], 1) for op in operators) / system.size


class SparsePlan(Plan):
    """The symbolic analysis of a sparse Q, which all its factorisations share.

    Attributes:
        assembly: Forms Q's entries from the weights.
        cost: The cost of a sweep with the chosen elimination tree, overheads included.
        flops: The arithmetic alone.
        batches: The tree's fronts, children before parents.
    """

    stateless = True

    def __init__(self, system: System, ordering: str, assembly: Assembly | None = None) -> None:
        super().__init__(system)
        self.assembly = assembly or Assembly(system.rows, system.size)
        pattern = self.assembly.pattern
        graph = Graph(pattern, system.grid)
        length = system.size / max(graph.bandwidth, CHAIN_BLOCK)
        longest_banded = _LONGEST_BANDED_ON_GRID if graph.axes else _LONGEST_BANDED
        orders = []
        if ordering == "banded" or (ordering == "auto" and length < longest_banded):
            orders.append(graph.banded)
        if ordering == "dissection" or (ordering == "auto" and length > _SHORTEST_DISSECTED):
            orders.append(graph.dissected)
        tree = min((Tree(order(), pattern) for order in orders), key=Tree.cost)
        self.cost = tree.cost()
        self.flops = tree.flops()
        require(self.cost.memory, "sparse")
        self.batches = tree.batches()

    def renewed(self, system: System) -> Plan | None:
        """Return a plan with the same tree, or None if Q's pattern has grown."""
        assembly = self.assembly.renewed(system.rows)
        if assembly is None:
            return None
        plan = copy.copy(self)
        plan.system = system
        plan.assembly = assembly
        return plan

    def factor(self, weights: Sequence[Tensor]) -> Covariance:
        entries = self.assembly.entries(weights)
        factor = Factor(self.batches, entries, self.system.size)
        pivots = factor.pivots.square() / entries[self.assembly.diagonal]
        if not pivots.min() > self.system.pivot_floor:
            raise SingularError(int(pivots.argmin()))
        return self.covariance(weights, factor)

    def covariance(self, weights: Sequence[Tensor], factor: Factor) -> Covariance:
        """Wrap a factor in this plan's kind of covariance."""
        return SparseCovariance(self, weights, factor)


def _sparse_forms(matrix: sp.csr_matrix, middle: sp.csr_matrix) -> Tensor:
    """Return diag(matrix · middle · matrixᵀ), computed for a chunk of rows at a time."""
    chunks = (matrix[at : at + _CHUNK_ROWS] for at in range(0, matrix.shape[0], _CHUNK_ROWS))
    return torch.from_numpy(np.concatenate([(a @ middle).multiply(a).sum(1).A1 for a in chunks]))


class SparseCovariance(Covariance):
    """A covariance held as the sparse Cholesky factor L of its precision. Its root is L⁻ᵀ."""

    def __init__(self, plan: SparsePlan, weights: Sequence[Tensor], factor: Factor) -> None:
        super().__init__(plan.system, weights)
        self.assembly = plan.assembly
        self.factor = factor
        self._stored_numbers = plan.cost.memory / 8

    @cached_property
    def selected(self) -> Tensor:
        """The covariance's entries on Q's pattern, which are all that the variances need."""
        return self.factor.selected_inverse()

    def solve(self, b: Tensor) -> Tensor:
        return self.factor.backward(self.factor.forward(b))

    def root(self, noise: Tensor, adjoint: bool = False) -> Tensor:
        return self.factor.forward(noise) if adjoint else self.factor.backward(noise)

    def log_det(self) -> Tensor:
        return 2 * self.factor.pivots.log().sum()

    def variance(self) -> Tensor:
        return self.selected[self.assembly.diagonal]

    def data_variances(self, which: int) -> Tensor:
        """Read pooled rows' variances from the selected inverse, and solve only where it fails."""
        if self.system.rows[which].pool is None:
            return super().data_variances(which)
        matrix = sparse_entries(self.system.rows[which])
        pattern = self.assembly.pattern
        multiplicity = 2.0 - (self.assembly.row == self.assembly.column).numpy()
        lower, counts = (
            sp.csr_matrix((entries, pattern.indices, pattern.indptr), pattern.shape)
            for entries in (self.selected.numpy() * multiplicity, multiplicity)
        )
        variances = _sparse_forms(matrix, lower)
        # A row with k entries needs k² entries of Σ. Where AᵀA cancels, Q's pattern lacks some.
        lengths = np.diff(matrix.indptr).astype(float)
        available = _sparse_forms(matrix.astype(bool).astype(float), counts)
        incomplete = available < torch.from_numpy(lengths**2)
        incomplete &= self.weights[which] != 0
        if incomplete.any():
            variances[incomplete] = self._quadratic_forms(matrix[incomplete.numpy()])
        return variances

    def row_variances(self, scaling: Tensor | None = None) -> list[Tensor]:
        selected = self.selected
        if scaling is not None:
            selected = selected * scaling[self.assembly.row] * scaling[self.assembly.column]
        return self.assembly.row_variances(selected)
