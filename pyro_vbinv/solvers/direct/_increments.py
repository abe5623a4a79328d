"""A change of variables that makes rows with running sums sparse. See guides/spatial.md.

A random walk that is written as the `cumsum` of its steps x has dense rows. Its positions u have
sparse ones, and x = T u for a sparse T of differences, whose determinant is one. The sparse solver
factorises Tᵀ Q T, and the wrappers here translate back.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ...operators import (
    FLOAT,
    CumulativeSum,
    LinearOperator,
    Matrix,
    Product,
    Runs,
    Scaled,
    Sum,
    has_running_sums,
)
from .._contract import Covariance, Plan, Rows, System

_MOST_FILL = 32  # Running sums are sparse if they have at most so many entries in each row.
_MOST_CHANGES = 32  # The variables are changed at most so many times, once for each sum.


class Change(NamedTuple):
    """The matrix T, and the system in the variables u. Its last rows are T, with no weight."""

    steps: Matrix
    system: System


class _DenseSums(Exception):
    """Some running sums have too many entries in the present variables."""

    def __init__(self, runs: Runs) -> None:
        self.runs = runs


_CHANGES: WeakKeyDictionary[System, Change | None] = WeakKeyDictionary()


def without_running_sums(system: System) -> Change | None:
    """Return the system in variables that undo its running sums, or None if that is no help."""
    if system not in _CHANGES:
        has_sums = any(has_running_sums(rows.operator) for rows in system.rows)
        _CHANGES[system] = _find_change(system) if has_sums else None
    return _CHANGES[system]


def _find_change(system: System) -> Change | None:
    steps = sp.identity(system.size, format="csr")
    for _ in range(_MOST_CHANGES):
        try:
            matrices = [_times(rows.operator, steps) for rows in system.rows]
        except _DenseSums as dense:
            differences = _telescoping(dense.runs, system.size)
            if not differences.nnz:
                return None
            steps = steps - steps @ differences
            continue
        sets = [replace(rows, operator=Matrix(own)) for rows, own in zip(system.rows, matrices)]
        last = Rows(Matrix(steps))
        return Change(last.operator, replace(system, rows=[*sets, last], grid=(system.size,)))  # type: ignore[arg-type]
    return None


def _times(operator: LinearOperator, matrix: sp.csr_matrix) -> sp.csr_matrix:
    """Return the product of an operator and a sparse matrix, or raise `_DenseSums`."""
    if not has_running_sums(operator):
        return sp.csr_matrix(operator.explicit_matrix()) @ matrix
    if isinstance(operator, Sum):
        return sum(_times(term, matrix) for term in operator.terms)
    if isinstance(operator, Product):
        return _times(operator.outer, _times(operator.inner, matrix))
    if isinstance(operator, Scaled):
        factors = operator.factor.expand(operator.shape[0]).numpy()
        return sp.diags(factors) @ _times(operator.inner, matrix)
    assert isinstance(operator, CumulativeSum)
    runs = operator.runs(matrix)
    if runs.length.sum() > _MOST_FILL * operator.shape[0]:
        raise _DenseSums(runs)
    return runs.matrix()


def _telescoping(runs: Runs, size: int) -> sp.csr_matrix:
    """Return N such that the columns of M (I − N) sum to zero, where `runs` are the sums of M.

    From each column whose sum goes on to the end of one line, a multiple of the next such column
    is taken. Columns are next to each other if they keep in step with the rows, as those of one
    site do. N is strictly triangular.
    """
    is_open = runs.is_last & (runs.value != 0)
    is_open &= np.bincount(runs.column[is_open], minlength=size)[runs.column] == 1
    row, column, line, total = (
        own[is_open] for own in (runs.row, runs.column, runs.line, runs.value)
    )
    order = np.lexsort((column, column - row, line))
    row, column, line, total = (own[order] for own in (row, column, line, total))
    this = np.flatnonzero((np.diff(line) == 0) & (np.diff(column - row) == 0))
    entries = total[this] / total[this + 1], (column[this + 1], column[this])
    return sp.csr_matrix(entries, (size, size))


class ChangedPlan(Plan):
    """Presents `base`, a plan in the variables of `change`, as one for the original system."""

    def __init__(self, system: System, change: Change, base: Plan) -> None:
        super().__init__(system)
        self.steps = change.steps
        self._changed = change.system
        self.base = base
        self.stateless = base.stateless

    def renewed(self, system: System) -> Plan | None:
        """Return a plan in the same variables if they still serve, and else in new ones."""
        change = self._in_same_variables(system) or without_running_sums(system)
        base = None if change is None else self.base.renewed(change.system)
        return None if change is None or base is None else ChangedPlan(system, change, base)

    def _in_same_variables(self, system: System) -> Change | None:
        if len(system.rows) != len(self.system.rows):
            return None
        sets = list(self._changed.rows)
        try:
            for i, (rows, earlier) in enumerate(zip(system.rows, self.system.rows)):
                if rows is not earlier:
                    entries = _times(rows.operator, self.steps.entries)
                    sets[i] = replace(rows, operator=Matrix(entries))
        except _DenseSums:
            return None
        return Change(self.steps, replace(self._changed, rows=sets))

    def factor(self, weights: Sequence[Tensor]) -> Covariance:
        no_weight = torch.zeros(self.system.size, dtype=FLOAT)
        return ChangedCovariance(self, weights, self.base.factor([*weights, no_weight]))


class ChangedCovariance(Covariance):
    """The covariance T Σ Tᵀ, where Σ is `base`, that of the new variables."""

    def __init__(self, plan: ChangedPlan, weights: Sequence[Tensor], base: Covariance) -> None:
        super().__init__(plan.system, weights)
        self._steps = plan.steps
        self._base = base
        self._stored_numbers = base._stored_numbers

    def solve(self, b: Tensor) -> Tensor:
        return self._steps.matvec(self._base.solve(self._steps.rmatvec(b)))

    def root(self, noise: Tensor, adjoint: bool = False) -> Tensor:
        if adjoint:
            return self._base.root(self._steps.rmatvec(noise), adjoint=True)
        return self._steps.matvec(self._base.root(noise))

    def log_det(self) -> Tensor:
        return self._base.log_det()

    @cached_property
    def _variances(self) -> list[Tensor]:
        return self._base.row_variances()

    def variance(self) -> Tensor:
        return self._variances[-1]

    def row_variances(self, scaling: Tensor | None = None) -> list[Tensor]:
        if scaling is not None:
            raise ValueError(
                'The sparse solver cannot clip the marginals of a cumsum. Use truncation="ep", or '
                'solver="dense".'
            )
        return self._variances[:-1]

    def data_variances(self, which: int) -> Tensor:
        return self._base.data_variances(which)
