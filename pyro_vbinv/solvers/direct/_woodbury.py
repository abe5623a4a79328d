"""Woodbury's identity, for a precision Q = Q₀ + Uᵀ diag(w) U with a few dense rows U.

The rows of U are called wide, and the others narrow. The narrow rows make up Q₀, which is diagonal
or sparse and so is cheap to factorise.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ...operators import (
    FLOAT,
    Identity,
    LinearOperator,
    Matrix,
    Scaled,
    Separable,
    is_dense,
    small_dense,
    to_dense,
)
from .._contract import Covariance, Plan, Rows, SingularError, System

_LOG = logging.getLogger(__name__)
_SMALL_ENTRIES = 2**18  # Dense rows with up to so many entries are formed without sparse matrices.
_MAX_PINS = 64  # At most this many unknowns are pinned because Q₀ failed to factorise.
_BASE_PIVOT_FLOOR = 1e-11  # A smaller pivot in Q₀ would make Woodbury's identity cancel badly.
_VAGUE = 1e-6  # An unknown is pinned if its entry of Q₀ is below this share of the wide rows'.
_SINGULAR_EIGENVALUE = 1e-13  # An equilibrated Schur complement is singular below this.
_RANK_CUTOFF = 1e-14  # An eigenvalue below this share of the largest counts as zero.


@dataclass(frozen=True, eq=False)
class Wide:
    """The wide rows of one set.

    Attributes:
        index: Their indices in the set.
        right: The rows as a dense matrix, or its right factor if `left` is given.
        left: The left factor of rows that are given in the low-rank form `left @ right`.
    """

    index: Tensor
    right: Tensor
    left: Tensor | None = None

    def weighted(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Return rows and weights, as many as `right` has rows, that add to Q what these do."""
        if self.left is None:
            return self.right, weight[self.index]
        values, vectors = torch.linalg.eigh((self.left.T * weight[self.index]) @ self.left)
        return vectors.T @ self.right, values


def with_pins(system: System, sets: Sequence[Rows]) -> System:
    """Return the system of `sets` and of a last set, the identity, whose weights pin unknowns."""
    return replace(
        system, rows=[*sets, Rows(Identity((system.size,)))], pivot_floor=_BASE_PIVOT_FLOOR
    )


def zero_rows(rows: Rows) -> Rows:
    """Return a set of the same shape whose entries are all zero."""
    return replace(rows, operator=Matrix(sp.csr_matrix(rows.operator.shape)))


def split_rows(system: System, width: int, limit: float) -> tuple[System, dict[int, Wide]]:
    """Take out the rows with more than `width` entries, if there are at most `limit`.

    Returns:
        The system with zeros in their place and a last set for pins, and the wide rows by the index
        of their set. If there are too many, the system is returned as it is, with no wide rows.
    """
    narrow = list(system.rows)
    wide = {}
    for i, rows in enumerate(system.rows):
        if _longest_row(rows.operator) <= width:
            continue
        is_small = _is_small_and_dense(rows.operator)
        matrix: Any = (
            small_dense(rows.operator).numpy() if is_small else rows.operator.explicit_matrix()
        )
        counts = matrix.getnnz(axis=1) if sp.issparse(matrix) else np.count_nonzero(matrix, axis=1)
        index = np.flatnonzero(counts > width)
        limit -= len(index)
        if limit < 0:
            return system, {}
        if len(index) == len(counts) > 0:
            narrow[i] = zero_rows(rows)
            wide[i] = Wide(torch.from_numpy(index), to_dense(matrix))
        elif len(index):
            matrix = sp.csr_matrix(matrix)
            narrow[i] = replace(rows, operator=Matrix(sp.diags(1.0 * (counts <= width)) @ matrix))
            wide[i] = Wide(torch.from_numpy(index), to_dense(matrix[index]))
    return with_pins(system, narrow), wide


def _is_small_and_dense(operator: LinearOperator) -> bool:
    return math.prod(operator.shape) <= _SMALL_ENTRIES and is_dense(operator)


def _longest_row(operator: LinearOperator) -> float:
    """Bound the entries in any row without forming the matrix, or else return infinity."""
    if isinstance(operator, Scaled):
        return _longest_row(operator.inner)
    if isinstance(operator, Separable):
        return math.prod(int(factor.getnnz(axis=1).max()) for factor in operator.factors)
    return math.inf


class SplitPlan(Plan):
    """Solves the narrow rows by `base` and adds the wide ones by Woodbury's identity.

    Where Q₀ alone is singular or nearly so, as under a flat prior, unknowns are pinned: weight
    is added to Q₀'s diagonal and taken off again by an update row of negative weight.

    Attributes:
        base: The plan for Q₀, whose last set of rows takes the pins.
        wide: The wide rows, by the index of their set.
        pinned: The unknowns at which Q₀ has failed to factorise. They stay pinned from then on.
    """

    def __init__(self, system: System, base: Plan, wide: dict[int, Wide]) -> None:
        super().__init__(system)
        self.base = base
        self.wide = wide
        self.pinned: list[int] = []

    def renewed(self, system: System) -> Plan | None:
        """Return a plan with the same base, if only sets that are wide throughout have changed."""
        if len(system.rows) != len(self.system.rows):
            return None
        wide = dict(self.wide)
        for i, (rows, earlier) in enumerate(zip(system.rows, self.system.rows)):
            if rows is earlier:
                continue
            count = rows.operator.shape[0]
            is_all_wide = i in wide and wide[i].left is None and len(wide[i].index) == count
            if not (is_all_wide and _is_small_and_dense(rows.operator)):
                return None
            wide[i] = Wide(wide[i].index, small_dense(rows.operator))
        return SplitPlan(system, self.base, wide)

    def factor(self, weights: Sequence[Tensor]) -> Covariance:
        # The wide rows of all sets are stacked into U, which is `update`, with weights `weight`.
        parts = [wide.weighted(weights[i]) for i, wide in self.wide.items()]
        if len(parts) == 1:
            update, weight = parts[0]
        else:
            empty = torch.zeros(0, self.system.size, dtype=FLOAT)
            update = torch.cat([empty, *(rows for rows, _ in parts)])
            weight = torch.cat([empty[:, 0], *(weight for _, weight in parts)])
        base, pins = self._pinned_base(weights, update, weight)
        index = pins.nonzero()[:, 0]
        if len(index):  # Each pin is taken off again by a unit row of negative weight.
            units = update.new_zeros(len(index), self.system.size)
            units[range(len(index)), index] = 1
            update = torch.cat([update, units])
            weight = torch.cat([weight, -pins[index]])
        return SplitCovariance(self, weights, base, update, weight, index)

    def _pinned_base(
        self, weights: Sequence[Tensor], update: Tensor, weight: Tensor
    ) -> tuple[Covariance, Tensor]:
        """Factorise Q₀ with the pins that it needs, and return its covariance and their weights.

        `update` and `weight` are U and w. A pin is about as strong as they are at its unknown.
        """
        pins = torch.zeros(self.system.size, dtype=FLOAT)
        curvature = weight.abs() @ update.square()
        diagonal = self.base.system.diagonal([*weights, pins])
        vague = diagonal < _VAGUE * curvature
        if vague.sum() > len(update):  # The wide rows cannot determine so many unknowns.
            vague = diagonal <= 0
        if vague.sum() <= len(update):
            pins = curvature * vague
        while True:
            pins[self.pinned] = curvature[self.pinned] + diagonal[self.pinned]
            try:
                return self.base.factor([*weights, pins]), pins
            except SingularError as error:
                if error.index in self.pinned or len(self.pinned) == _MAX_PINS:
                    raise
                _LOG.debug("The narrow rows are singular at unknown %d; pinning it.", error.index)
                self.pinned.append(error.index)


def _signed_cholesky(capacitance: Tensor, positive: int, culprit: int) -> Tensor:
    """Return the lower triangular L in C = L diag(1, …, 1, −1, …, −1) Lᵀ, with so many ones.

    The rows of positive weight come first. Q is positive definite only if the Schur complement of
    the others is negative definite, and otherwise the unknown `culprit` is blamed.
    """
    head, failed = torch.linalg.cholesky_ex(capacitance[:positive, :positive])
    if failed:
        raise SingularError(culprit)
    if positive == len(capacitance):
        return head
    border = torch.linalg.solve_triangular(head, capacitance[:positive, positive:], upper=False)
    corner = capacitance[positive:, positive:]
    complement = border.T @ border - corner
    balance = (2 + corner.diagonal()).rsqrt()
    least = torch.linalg.eigvalsh(complement * balance * balance[:, None])[0]
    if not least > _SINGULAR_EIGENVALUE:
        raise SingularError(culprit)
    lower = torch.block_diag(head, torch.linalg.cholesky(complement))
    lower[positive:, :positive] = border.T
    return lower


class SplitCovariance(Covariance):
    """The covariance Σ = Σ₀ − Vᵀ C⁻¹ V, by Woodbury's identity.

    Here V = √|w| U Σ₀ and G = V Uᵀ √|w|, and C = sign(w) + G is the capacitance matrix.

    Attributes:
        base: Σ₀, the inverse of Q₀.
        update: U, with a last row for each pinned unknown.
        magnitude: √|w|.
        sign: The signs of w.
        images: V.
        gram: G.
        whiten: The matrix W in C⁻¹ = Wᵀ diag(inertia) W.
        inertia: The signs of C's eigenvalues.
        capacitance_log_det: log |det C|, which the wide rows add to the log-determinant.
    """

    def __init__(
        self,
        plan: SplitPlan,
        weights: Sequence[Tensor],
        base: Covariance,
        update: Tensor,
        weight: Tensor,
        pinned: Tensor,
    ) -> None:
        super().__init__(plan.system, weights)
        self.wide = plan.wide
        self.base = base
        self.update = update
        self.magnitude = weight.abs().clamp(min=1e-200).sqrt()
        self.sign = 1 - 2 * (weight < 0).to(FLOAT)
        self.images = base.solve(update).mul_(self.magnitude[:, None])
        self.gram = (self.images @ update.T).mul_(self.magnitude)
        capacitance = self.gram + torch.diag(self.sign)
        culprit = int(pinned[0]) if len(pinned) else 0
        order = self.sign.argsort(descending=True, stable=True)
        self.inertia = self.sign[order]
        ordered = capacitance if (weight >= 0).all() else capacitance[order][:, order]
        cholesky = _signed_cholesky(ordered, int((weight >= 0).sum()), culprit)
        permutation = torch.eye(len(weight), dtype=FLOAT)[order]
        self.whiten = torch.linalg.solve_triangular(cholesky, permutation, upper=False)
        self.capacitance_log_det = 2 * cholesky.diagonal().log().sum()

    @cached_property
    def directions(self) -> Tensor:
        """The matrix D in Σ = Σ₀ − Dᵀ diag(inertia) D."""
        return self.whiten @ self.images

    def solve(self, b: Tensor) -> Tensor:
        reduced = (b @ self.images.T @ self.whiten.T * self.inertia) @ self.whiten
        return self.base.solve(b) - reduced @ self.images

    def log_det(self) -> Tensor:
        return self.base.log_det() + self.capacitance_log_det

    def variance(self) -> Tensor:
        return self.base.variance() - self.inertia @ self.directions.square()

    @cached_property
    def _root_core(self) -> Tensor:
        """The matrix M √|w| in the square root S = (I − Vᵀ M √|w| U) S₀, where S₀ is that of Σ₀.

        With G = R Rᵀ, M = R⁻ᵀ (I − (I + Rᵀ sign(w) R)^−½) R⁻¹.
        """
        values, vectors = torch.linalg.eigh(self.gram)
        keep = values > _RANK_CUTOFF * values[-1:]
        values, vectors = values[keep], vectors[:, keep]
        root = vectors * values.sqrt()
        gains, axes = torch.linalg.eigh((root.T * self.sign) @ root)
        outer = (vectors * values.rsqrt()) @ axes
        return (outer * -torch.expm1(-0.5 * gains.log1p())) @ outer.T * self.magnitude

    def root(self, noise: Tensor, adjoint: bool = False) -> Tensor:
        if adjoint:
            return self.base.root(
                noise - noise @ self.images.T @ self._root_core @ self.update, True
            )
        x = self.base.root(noise)
        return x - x @ self.update.T @ self._root_core.T @ self.images

    def _update_variances(self) -> Tensor:
        """Return diag(U Σ Uᵀ), by whichever of two forms does not cancel for each row."""
        half = self.gram @ self.whiten.T
        # A row is weak if its weight times its variance under Σ₀ is below one, and else strong.
        prior = self.gram.diagonal()
        strong = (half * self.whiten.T) @ self.inertia * self.sign
        weak = prior - half.square() @ self.inertia
        return torch.where(prior < 1, weak, strong) / self.magnitude.square()

    def row_variances(self, scaling: Tensor | None = None) -> list[Tensor]:
        """Correct the narrow rows' variances under Σ₀, and fill in those of the wide rows."""
        variances = self.base.row_variances(scaling)[:-1]  # The base's last set is the pins.
        directions = self.directions if scaling is None else self.directions * scaling
        update_variances = self._update_variances()
        first = 0  # The next set's wide rows start at this row of U.
        for i, rows in enumerate(self.system.rows):
            wide = self.wide.get(i)
            count = rows.operator.shape[0]
            change = torch.zeros(count, dtype=FLOAT)
            # An operator need not take an empty batch.
            if len(directions) and (wide is None or len(wide.index) < count):
                change -= self.inertia @ self.base.system.rows[i].operator.matvec(directions) ** 2
            if wide is not None:
                if wide.left is None and scaling is None:
                    change[wide.index] = update_variances[first : first + len(wide.right)]
                else:
                    right = wide.right if scaling is None else wide.right * scaling
                    core = self.solve(right) @ right.T
                    left = torch.eye(len(core), dtype=FLOAT) if wide.left is None else wide.left
                    change[wide.index] = torch.linalg.vecdot(left @ core, left)
                first += len(wide.right)
            variances[i] = variances[i] + rows.pooled(change)
        return variances
