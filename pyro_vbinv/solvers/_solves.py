"""The iterative solver's solves and draws, by preconditioned conjugate gradients."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from functools import cached_property, partial

import torch
from torch import Tensor

from ..operators import FLOAT
from ._cg import Action, Solution, conjugate_gradients
from ._contract import Covariance, SingularError
from ._layered import Layered
from ._preconditioner import Preconditioner
from ._probing import Exhausted, ProbingPlan
from ._zoned import Zoned

_FEW, _CHEAP = 8, 2**17  # vectors, or numbers in all, that are worth a solve to full precision
_STEP = 1e7  # the operations that the overhead of one step of CG is worth


class Solves(Covariance):
    def __init__(self, plan: ProbingPlan, weights: Sequence[Tensor]) -> None:
        super().__init__(plan.system, weights)
        parts = [r.operator.weighted_gram_diagonal(w) for r, w in zip(plan.system.rows, weights)]
        self.plan, self.diagonal = plan, plan.system.total(parts)
        if not self.diagonal.min() > 0:
            raise SingularError(int(self.diagonal.argmin()))
        self.preconditioner = Preconditioner(plan.system, weights, self.diagonal, plan.spectra)
        self.unit = self.preconditioner.unit
        self.single = [(weight / self.unit).float() for weight in weights]
        self.layered = self._layered([part / self.unit for part in parts])

    def _layered(self, diagonals: list[Tensor]) -> Action | None:
        """A preconditioner of several circulants, where that is the better one."""
        plan, progress = self.plan, self.plan.progress
        if plan.layers:
            return Layered(plan.layers, self.weights, diagonals, self.unit)
        if plan.spectra is None or progress.zoned is False:
            return None
        zoned = Zoned(self.system, self.weights, diagonals, plan.spectra)
        if len(zoned) and progress.zoned is None:
            # Zones that change from pixel to pixel do harm, so one probe is solved both ways.
            b = self._perturbation([plan.signs(i, range(1)) for i in range(len(self.weights))])
            solve = partial(conjugate_gradients, self.system.precision(self.single))
            own = solve(zoned, b, 3e-2, max_iter=60)
            worth = len(own.steps) * (3 + len(zoned)) // 4  # Q costs about three circulants
            progress.zoned = (
                own.converged and not solve(self.preconditioner, b, 3e-2, max_iter=worth).converged
            )
        return zoned if len(zoned) and progress.zoned else None

    def _cg(
        self,
        b: Tensor,
        tolerance: float,
        start: Tensor | None = None,
        curvatures: Sequence[Tensor] | None = None,
    ) -> Solution:
        """Solve with Q / unit, in the dtype of `b` unless float32 proves too coarse."""
        single = b.dtype == torch.float32
        weights = self.single
        if curvatures or not single:
            weights = [(weight / self.unit).to(b.dtype) for weight in curvatures or self.weights]
        progress, work = self.plan.progress, len(b) * self.plan.step_work * (1 if single else 2)
        solution = conjugate_gradients(
            self.system.precision(weights),
            self.layered or self.preconditioner,
            b,
            tolerance,
            start,
            int(min(300 if single else 3000, max(progress.allowance, 0) / (work + _STEP))),
        )
        progress.work += len(solution.steps) * work
        progress.allowance -= len(solution.steps) * (work + _STEP)
        if not (solution.converged or single) and progress.allowance < math.inf:
            raise Exhausted
        if not solution.converged and single:
            start = None if start is None else start.double()
            solution = self._cg(b.double(), tolerance, start, curvatures)
            return solution._replace(x=solution.x.float())
        if not solution.x.isfinite().all():
            raise SingularError
        if not solution.converged:
            warnings.warn(
                "Conjugate gradients did not converge, so means and error bars may be off. The "
                "problem is nearly unidentified: use a stronger prior or an exact solver.",
                RuntimeWarning,
                stacklevel=2,
            )
        return solution

    def solve(self, b: Tensor) -> Tensor:
        return torch.cat([self._cg(part, 1e-8).x for part in b.split(self.plan.chunk)]) / self.unit

    def variance_along(self, a: Tensor) -> Tensor:
        if len(a) <= _FEW or a.numel() <= _CHEAP:
            return super().variance_along(a)
        # The error of this form is the square of the solve's.
        return torch.linalg.vecdot(self.rough_solve(a, 1e-3), a)

    def newton_step(self, gradient: Tensor, curvatures: Sequence[Tensor] | None = None) -> Tensor:
        # The next sweep's float64 gradient corrects what this loose solve leaves.
        size = float(gradient.abs().max()) or 1.0
        first = self.plan.progress.previous is None and not self.system.curved
        b = (gradient / size).float()[None]
        loose = 0.2 if self.plan.layers else 3e-2  # local weights need many sweeps in any case
        step = self._cg(b, 1e-4 if first else loose, curvatures=curvatures).x[0]
        return step.double() * (size / self.unit)

    def rough_solve(self, b: Tensor, tolerance: float = 5e-2) -> Tensor:
        size = b.abs().amax(1, keepdim=True).clamp(min=1e-300)
        parts = (b / size).to(torch.float32 if tolerance > 2e-5 else FLOAT).split(self.plan.chunk)
        return torch.cat([self._cg(part, tolerance).x for part in parts]) * (size / self.unit)

    def _perturbation(self, noise: Sequence[Tensor]) -> Tensor:
        terms = zip(self.system.rows, self._roots, noise)
        return self.system.total([rows.operator.rmatvec(root * e) for rows, root, e in terms])

    @cached_property
    def _roots(self) -> list[Tensor]:
        return [weight.sqrt() for weight in self.single]

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        draws, group = [torch.zeros(0, self.size, dtype=FLOAT)], self.system.group
        if group.size > 1:  # the processes' noise must be independent, whatever their seeds
            seed = int(torch.randint(2**31, (), generator=generator))
            generator = torch.Generator().manual_seed(seed + group.rank)
        for first in range(0, count, self.plan.chunk):
            size = min(self.plan.chunk, count - first)
            noise = [
                torch.randn(size, len(weight), dtype=torch.float32, generator=generator)
                / math.sqrt(group.share(rows.data))
                for rows, weight in zip(self.system.rows, self.weights)
            ]
            draws.append(self._cg(self._perturbation(noise), 1e-4).x.double())
        return torch.cat(draws) / math.sqrt(self.unit)
