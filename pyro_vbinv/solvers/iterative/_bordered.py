"""The spectral solver for a picture beside a few other unknowns, such as point sources or a sky.

With the picture first, the precision is [[P, B], [Bᵀ, C]]. The border's C is small, and is
factorised exactly, while `Spectral` serves P. Conjugate gradients solve the whole, preconditioned
by both. See guides/spectral.md.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ... import _thresholds as thresholds
from ...operators import (
    FLOAT,
    LinearOperator,
    columns_of,
    difference_bands,
    fixed_noise,
    selected_run,
)
from .._cg import conjugate_gradients
from .._contract import Covariance, Plan, Rows, SingularError, System
from ._spectral import Spectral, SpectralCovariance, SpectralPlan, suits_spectrum

_DRAWS = 16, 64  # The fewest and the most draws for the coupling's share in the variances.
_CHECKING_DRAWS = 4  # The draws across which the linearity of a map is measured.
_MOST_STEPS = 1000
# These are relative tolerances of CG.
_FULL_TOLERANCE = 1e-8
_MEAN_TOLERANCE = 0.1
_DRAW_TOLERANCE = 1e-2


class Split(NamedTuple):
    """A system, divided between a picture and the other unknowns.

    Attributes:
        picture: The picture's part of the vector.
        inner: The system of the picture alone.
        sets: For each of its sets of rows, the index of that set in the whole system.
        border: The indices of the other unknowns.
    """

    picture: slice
    inner: System
    sets: list[int]
    border: Tensor


def split_system(system: System) -> Split | None:
    """Divide a system whose prior has differences on a part of its vector; else return None."""
    for rows in system.rows:
        run = None if rows.data else selected_run(rows.operator)
        bands = None if run is None else difference_bands(run[0])
        if run is not None and bands is not None:
            break
    else:
        return None
    picture = run[1]
    parts = {i: columns_of(rows.operator, picture) for i, rows in enumerate(system.rows)}
    sets = [i for i, part in parts.items() if part is not None]
    inner_rows = [replace(system.rows[i], operator=parts[i]) for i in sets]  # type: ignore[arg-type]
    grid = (bands.channels, *bands.grid) if bands.channels > 1 else bands.grid
    inner = replace(system, rows=inner_rows, grid=grid, curved=False)
    border = torch.cat([torch.arange(picture.start), torch.arange(picture.stop, system.size)])
    return Split(picture, inner, sets, border)


def suits_border(system: System) -> bool:
    """Say whether a system is a picture that `suits_spectrum`, and a few other unknowns."""
    split = split_system(system)
    if split is None or len(split.border) > thresholds.BORDER_UNKNOWNS:
        return False
    return suits_spectrum(split.inner)


@dataclass(frozen=True)
class Bordered(Spectral):
    """`Spectral` for a system that `suits_border`."""

    def plan(self, system: System) -> Plan:
        return BorderedPlan(system, self, None)


class BorderedPlan(Plan):
    """The picture's own plan, and the columns of the border in each set of rows.

    Args:
        system: The rows.
        solver: The solver's options.
        earlier: The picture's plan at another linearisation, which is kept if its rows still hold.

    Attributes:
        columns: The border's columns, by the index of each set that has any.
    """

    monotone = False
    signed = False
    iterative = True
    extrapolates = True

    def __init__(self, system: System, solver: Bordered, earlier: SpectralPlan | None) -> None:
        super().__init__(system)
        split = split_system(system)
        if split is None:
            raise ValueError("The bordered solver needs a picture beside the other unknowns.")
        self.solver = solver
        self.split = split
        if earlier is None or not _have_same_rows(earlier.system, split.inner):
            earlier = SpectralPlan(split.inner, Spectral(**asdict(solver)))
        self.inner = earlier
        self.tolerance = earlier.tolerance
        sides = slice(0, split.picture.start), slice(split.picture.stop, system.size)
        self.columns: dict[int, sp.csr_matrix] = {}
        for i, rows in enumerate(system.rows):
            parts = [columns_of(rows.operator, side) for side in sides]
            if any(part is not None for part in parts):
                blocks = [_entries(part, rows, side) for part, side in zip(parts, sides)]
                self.columns[i] = sp.hstack(blocks, format="csr")

    def renewed(self, system: System) -> Plan | None:
        return BorderedPlan(system, self.solver, self.inner)

    def resources(self) -> AbstractContextManager[None]:
        return self.inner.resources()

    def factor(self, weights: Sequence[Tensor]) -> Covariance:
        return BorderedCovariance(self, weights)


def _have_same_rows(one: System, other: System) -> bool:
    """Say whether each set of rows maps a random vector alike in both systems."""
    probe = fixed_noise(1, one.size)
    return len(one.rows) == len(other.rows) and all(
        a.operator is b.operator
        or torch.allclose(a.operator.matvec(probe), b.operator.matvec(probe))
        for a, b in zip(one.rows, other.rows)
    )


def _entries(part: LinearOperator | None, rows: Rows, side: slice) -> sp.csr_matrix:
    shape = rows.operator.shape[0], side.stop - side.start
    return sp.csr_matrix(shape if part is None else part.explicit_matrix())


class BorderedCovariance(Covariance):
    """Gives a sweep each part's variances given the other, and reports the marginal ones."""

    def __init__(self, plan: BorderedPlan, weights: Sequence[Tensor]) -> None:
        super().__init__(plan.system, weights)
        self.plan = plan
        self._picture = plan.split.picture
        self._border = plan.split.border
        inner = plan.inner.factor([weights[i] for i in plan.split.sets])
        assert isinstance(inner, SpectralCovariance)
        self._inner = inner
        grams = [b.T @ b.multiply(self._weight(i)[:, None]) for i, b in plan.columns.items()]
        self._gram = sp.csr_matrix(sum(grams, sp.csr_matrix((len(self._border),) * 2)))
        self._root, failure = torch.linalg.cholesky_ex(torch.from_numpy(self._gram.toarray()))
        if failure:
            raise SingularError(int(self._border[int(failure) - 1]))
        self._conditional = torch.cholesky_inverse(self._root)  # This is C⁻¹.

    def _weight(self, which: int) -> np.ndarray:
        return self.weights[which].double().numpy()

    def _precondition(self, residual: Tensor) -> Tensor:
        result = torch.empty_like(residual)
        of_picture = residual[:, self._picture]
        size = of_picture.abs().amax(1, keepdim=True).clamp(min=1e-300)  # It works in float32.
        solved = self._inner.preconditioner(of_picture / size)
        result[:, self._picture] = solved * (size / self._inner.unit)
        result[:, self._border] = residual[:, self._border] @ self._conditional
        return result

    def _cg(self, b: Tensor, tolerance: float, weights: Sequence[Tensor] | None = None) -> Tensor:
        times = self.system.precision([weight.double() for weight in weights or self.weights])
        parts = [b[:0]]
        with self.plan.resources():
            for batch in b.split(self.plan.inner.chunk):
                solution = conjugate_gradients(
                    times, self._precondition, batch, tolerance, max_iter=_MOST_STEPS
                )
                if not solution.x.isfinite().all():
                    raise SingularError
                self.failed |= not solution.converged
                parts.append(solution.x)
        return torch.cat(parts)

    def solve(self, b: Tensor) -> Tensor:
        return self._cg(b, _FULL_TOLERANCE)

    def rough_solve(self, b: Tensor, tolerance: float = 5e-2) -> Tensor:
        return self._cg(b, tolerance)

    def newton_step(self, gradient: Tensor, curvatures: Sequence[Tensor] | None = None) -> Tensor:
        return self._cg(gradient[None], _MEAN_TOLERANCE, curvatures)[0]

    def _with_border(self, which: int, variance: Tensor | None) -> Tensor:
        """Add the border's part to the variances that a set's rows have from the picture."""
        if which not in self.plan.columns:
            assert variance is not None
            return variance
        columns = self.plan.columns[which]
        # A row reads C⁻¹ only where two of its entries meet, and there C has an entry too.
        needed = (self._gram != 0).multiply(self._conditional.numpy())
        own = torch.from_numpy(np.asarray((columns @ needed).multiply(columns).sum(1))[:, 0])
        if variance is None:
            return own
        # The border takes its share of the leverage that the picture leaves.
        return variance + own * (1 - self.weights[which] * variance).clamp(min=0)

    def row_variances(self, scaling: Tensor | None = None) -> list[Tensor]:
        of_picture = dict(zip(self.plan.split.sets, self._inner.row_variances(scaling)))
        variances = []
        for i, rows in enumerate(self.system.rows):
            variance = self._with_border(i, of_picture.get(i))
            variances.append(rows.pooled(variance) if variance.dim() else variance)
        return variances

    def data_variances(self, which: int) -> Tensor:
        sets = self.plan.split.sets
        of_picture = self._inner.data_variances(sets.index(which)) if which in sets else None
        return self._with_border(which, of_picture)

    def log_det(self) -> Tensor:
        """Return that of P and of C together, which leaves out their coupling."""
        return self._inner.running_log_det() + 2 * self._root.diagonal().log().sum()

    def lengthened(self, which: int, weight: Tensor, level: bool) -> Tensor:
        return self._inner.lengthened(self.plan.split.sets.index(which), weight, level)

    def recalibrate(self) -> bool:
        return self._inner.recalibrate()

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        b = torch.zeros(count, self.size, dtype=FLOAT)
        for draw in b:
            for rows, weight in zip(self.system.rows, self.weights):
                noise = torch.randn(1, len(weight), dtype=FLOAT, generator=generator)
                draw += rows.operator.rmatvec(noise * weight.sqrt())[0]
        return self._cg(b, _DRAW_TOLERANCE)

    def last_probes(self) -> Tensor:
        return self.sample(_CHECKING_DRAWS, torch.Generator().manual_seed(0))

    @cached_property
    def _reported(self) -> tuple[Tensor, Tensor]:
        """The variances and their standard errors.

        Each part's variance is that given the other part, plus the variance of its mean given the
        other. Only the second is estimated, from draws (Rao-Blackwellisation).
        """
        count = min(max(2 * self.plan.solver.budget // self.size, _DRAWS[0]), _DRAWS[1])
        generator = torch.Generator().manual_seed(0)
        coupled = torch.zeros(self.size, dtype=FLOAT)
        for first in range(0, count, self.plan.inner.chunk):
            draws = self.sample(min(self.plan.inner.chunk, count - first), generator)
            of_border = torch.zeros_like(draws)
            of_border[:, self._border] = draws[:, self._border]
            pull = self.precision_times(draws - of_border)[:, self._border]
            coupled[self._border] += (pull @ self._conditional).square().sum(0) / count
            pull = self.precision_times(of_border)[:, self._picture]
            coupled[self._picture] += self._inner.rough_solve(pull).square().sum(0) / count
        variance = coupled.clone()
        variance[self._border] += self._conditional.diagonal()
        variance[self._picture] += self._inner.variance()
        error = coupled * math.sqrt(2 / count)
        error[self._picture] = error[self._picture].hypot(self._inner.variance_error())
        self.failed |= self._inner.failed
        return variance, error

    def variance(self) -> Tensor:
        return self._reported[0]

    def variance_error(self) -> Tensor:
        return self._reported[1]

    def root(self, noise: Tensor, adjoint: bool = False) -> Tensor:
        """Scale the noise by the standard deviations alone, since CG offers no square root."""
        return noise * self.variance().sqrt()

    def essentials(self) -> tuple[System, list[Tensor]]:
        return self.system, [weight.double() for weight in self.weights]

    def precision_times(self, x: Tensor) -> Tensor:
        system, weights = self.essentials()
        return system.times(weights, x)
