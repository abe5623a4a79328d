"""Solves and draws by preconditioned conjugate gradients (CG), for both iterative solvers.

Most solves run in float32, and are repeated in float64 if they do not converge. A draw is a solve
with a random right-hand side, Q s = Σ Aᵀ √w ε, so that s has the covariance Q⁻¹ (Papandreou and
Yuille, 2010).
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property

import torch
from torch import Tensor

from ..._diagnostic import diagnostic, warn
from ...operators import FLOAT
from .._cg import Action, Solution, conjugate_gradients
from .._contract import Covariance, Plan, SingularError, System
from .._progress import keep_alive, progress_of
from ._circulant import CirculantPreconditioner
from ._partition_of_unity import PartitionOfUnity
from ._plan import OverBudget, ProbingPlan, has_image_field
from ._stationary import Densities

_LOG = logging.getLogger(__name__)

# `variance_along` solves to full precision for at most so many vectors, or so many entries in all.
_FEW_VECTORS = 8
_FEW_ENTRIES = 2**17
_STEP_OVERHEAD_FLOPS = 1e7  # What the fixed overhead of one step of CG is worth.
_ILL_CONDITIONED_STEPS = 300  # A solve with more steps shows the precision to be ill-conditioned.
_MOST_STEPS = 1000  # After these a solve in float32 is repeated in float64, where it then fails.
_STEPS_AFTER_FAILURE = 50  # The most steps of each later solve with the same precision.

# These are relative tolerances of CG.
_FULL_TOLERANCE = 1e-8  # For `solve`.
_QUADRATIC_FORM_TOLERANCE = 1e-3  # For aᵀ Q⁻¹ a, whose error is the square of the solve's.
_FLOAT32_TOLERANCE = 2e-5  # A solve to this tolerance or a finer one needs float64.
_FIRST_MEAN_TOLERANCE = 1e-4  # For the mean in the first sweep of a linear model.
MEAN_TOLERANCE = 3e-2  # For the mean in other sweeps.
_LOCAL_SCALES_MEAN_TOLERANCE = 0.2  # The same under local scales, which need many sweeps anyway.

SOLVE_FAILED = diagnostic(
    "solve_failed",
    (),
    "Conjugate gradients did not converge, so means and error bars may be off. The problem is "
    "nearly unidentified, as a blurred picture without noise is. State a larger noise level, or "
    'use a stronger prior; or choose an exact solver, as by AutoConjugate(solver="sparse").',
)
_WITHIN_FIT: ContextVar[bool] = ContextVar("within_fit", default=False)


@contextmanager
def deferring_failures(plans: Sequence[Plan]) -> Iterator[None]:
    """Keep failed solves from warning at once, because a fit by these plans reports them itself.

    It cannot if a user's plan hides one of ours and does not say that it is iterative.
    """
    token = _WITHIN_FIT.set(any(plan.iterative for plan in plans))
    try:
        yield
    finally:
        _WITHIN_FIT.reset(token)


class CGCovariance(Covariance):
    """The solves and draws of a covariance that is never formed. Subclasses add the variances.

    It works with Q / `unit`, whose entries are of order one and so safe in float32.

    Attributes:
        unit: The number by which the precision Q is divided.
        single: The weights over `unit`, in float32.
        failed: Whether a solve has not converged. All later ones are then cut short.
        ill_conditioned: Whether a solve has needed hundreds of steps.
        draw_tolerance: CG's tolerance in `sample`.
        sweep_steps: The most steps for a sweep's mean, if those are fewer than for other solves.
    """

    draw_tolerance = 1e-4
    sweep_steps: int | None = None

    def __init__(self, plan: ProbingPlan, weights: Sequence[Tensor]) -> None:
        super().__init__(plan.system, weights)
        self.plan = plan
        self.unit = self._choose_unit()
        self.single = [self._rescaled(weight, torch.float32) for weight in weights]

    def _choose_unit(self) -> float:
        """Return the geometric mean of the precision's diagonal."""
        return float(self.diagonal.log().mean().exp())

    def _rescaled(self, weight: Tensor, dtype: torch.dtype) -> Tensor:
        """Return `weight` over `unit`, in `dtype`."""
        if self.unit == 1:
            return weight.to(dtype)
        return (weight.double() / self.unit).to(dtype)

    @cached_property
    def diagonal(self) -> Tensor:
        """The diagonal of Q itself, in float64. It raises `SingularError` unless it is positive."""
        diagonal = self.system.diagonal([weight.double() for weight in self.weights])
        if not diagonal.min() > 0:
            raise SingularError(int(diagonal.argmin()))
        return diagonal

    @cached_property
    def circulant(self) -> CirculantPreconditioner:
        """The preconditioner with a single circulant, whose determinant is known."""
        weights = [weight.double() for weight in self.weights]
        return CirculantPreconditioner(
            self.system, weights, self.diagonal, self.plan.spectra, self.unit
        )

    @cached_property
    def densities(self) -> Densities:
        """The weights over `unit` as densities on the grid, if the plan has a local spectrum."""
        assert self.plan.local is not None
        return Densities(self.plan.local, self.single)

    @cached_property
    def preconditioner(self) -> Action:
        """The approximate inverse of Q / `unit` with which CG runs."""
        return self.circulant if self.plan.local is None else PartitionOfUnity(self.densities)

    def _cg(
        self,
        b: Tensor,
        tolerance: float,
        start: Tensor | None = None,
        curvatures: Sequence[Tensor] | None = None,
        max_steps: int | None = None,
    ) -> Solution:
        """Solve with Q / `unit` in the dtype of `b`, and again in float64 if float32 fails.

        Args:
            b: The right-hand sides, (vectors, unknowns).
            tolerance: The relative residual at which CG stops.
            start: A guess at the solution.
            curvatures: Weights to use in place of Q's, under the same preconditioner.
            max_steps: A limit on the steps. A solve that reaches it fails, and is not repeated.
        """
        solution = self._run_cg(b, tolerance, start, curvatures, max_steps)
        if solution.converged:
            return solution
        was_cut_short = self.failed or max_steps is not None
        gives_up = was_cut_short and solution.x.isfinite().all()
        if b.dtype == torch.float32 and not gives_up:
            _LOG.debug(
                "CG did not converge in %d steps in float32, and is tried again in float64.",
                len(solution.steps),
            )
            start = None if start is None else start.double()
            solution = self._cg(b.double(), tolerance, start, curvatures)
            return solution._replace(x=solution.x.float())
        self._report_failure(solution)
        return solution

    def _run_cg(
        self,
        b: Tensor,
        tolerance: float,
        start: Tensor | None,
        curvatures: Sequence[Tensor] | None,
        max_steps: int | None,
    ) -> Solution:
        """Run CG once, within the plan's allowance of work, and charge the plan for it."""
        is_single = b.dtype == torch.float32
        if curvatures:
            weights = [self._rescaled(weight, b.dtype) for weight in curvatures]
        elif is_single:
            weights = self.single
        else:
            weights = [self._rescaled(weight, b.dtype) for weight in self.weights]
        if self.failed:
            max_steps = _STEPS_AFTER_FAILURE
        elif not max_steps:
            max_steps = _MOST_STEPS

        progress = self.plan.progress
        step_work = len(b) * self.plan.step_work * (1 if is_single else 2)
        step_cost = step_work + _STEP_OVERHEAD_FLOPS
        affordable_steps = max(progress.allowance, 0) / step_cost
        solution = conjugate_gradients(
            keep_alive(self.system.precision(weights)),
            self.preconditioner,
            b,
            tolerance,
            start,
            int(min(max_steps, affordable_steps)),
        )
        steps = len(solution.steps)
        progress.work += steps * step_work
        progress.allowance -= steps * step_cost
        self.ill_conditioned |= steps > _ILL_CONDITIONED_STEPS
        return solution

    def _report_failure(self, solution: Solution) -> None:
        """Raise under a work limit or if the solution is not finite, and else set `failed`."""
        if self.plan.progress.allowance < math.inf:
            raise OverBudget
        if not solution.x.isfinite().all():
            raise SingularError
        if not self.failed:
            self.failed = True
            if not _WITHIN_FIT.get():
                warn([SOLVE_FAILED])

    def _batches(self, count: int, label: str) -> Iterator[slice]:
        """Split `count` vectors into batches that suit the cache, and show the progress."""
        with progress_of(count, label) as advance, self.plan.solve_resources():
            for first in range(0, count, self.plan.chunk):
                stop = min(first + self.plan.chunk, count)
                yield slice(first, stop)
                advance(stop - first)

    def _solve_in_batches(self, b: Tensor, tolerance: float, dtype: torch.dtype) -> Tensor:
        """Return Q⁻¹ times each vector, computed in `dtype`."""
        # Each vector is scaled to a largest entry of one, as the preconditioner may be in float32.
        size = b.abs().amax(1, keepdim=True).clamp(min=1e-300)
        b = (b / size).to(dtype)
        parts = [self._cg(b[batch], tolerance).x for batch in self._batches(len(b), "solves")]
        return torch.cat([b[:0], *parts]) * (size / self.unit)  # b[:0] allows for an empty batch.

    def solve(self, b: Tensor) -> Tensor:
        return self._solve_in_batches(b, _FULL_TOLERANCE, FLOAT)

    def rough_solve(self, b: Tensor, tolerance: float = 5e-2) -> Tensor:
        dtype = torch.float32 if tolerance > _FLOAT32_TOLERANCE else FLOAT
        return self._solve_in_batches(b, tolerance, dtype)

    def variance_along(self, a: Tensor) -> Tensor:
        if len(a) <= _FEW_VECTORS or a.numel() <= _FEW_ENTRIES:
            return super().variance_along(a)
        return torch.linalg.vecdot(self.rough_solve(a, _QUADRATIC_FORM_TOLERANCE), a)

    def newton_step(self, gradient: Tensor, curvatures: Sequence[Tensor] | None = None) -> Tensor:
        # The next sweep's float64 gradient corrects what this loose solve leaves.
        size = float(gradient.abs().max()) or 1.0
        b = (gradient / size).float()[None]
        tolerance = self._mean_tolerance()
        step = self._cg(b, tolerance, curvatures=curvatures, max_steps=self.sweep_steps)
        return step.x[0].double() * (size / self.unit)

    def _mean_tolerance(self) -> float:
        """Return CG's tolerance for this sweep's mean."""
        if self.plan.progress.previous is None and not self.system.curved:
            return _FIRST_MEAN_TOLERANCE
        return _LOCAL_SCALES_MEAN_TOLERANCE if has_image_field(self.system) else MEAN_TOLERANCE

    def essentials(self) -> tuple[System, list[Tensor]]:
        return self.system, [weight.double() for weight in self.weights]

    def precision_times(self, x: Tensor) -> Tensor:
        system, weights = self.essentials()
        return system.times(weights, x)

    def _perturbation(self, noise: Sequence[Tensor]) -> Tensor:
        """Return Σ Aᵀ √w ε, whose covariance is Q / `unit`, given white noise ε for each set."""
        terms = zip(self.system.rows, self._root_weights, noise)
        return self.system.total([rows.operator.rmatvec(root * e) for rows, root, e in terms])

    @cached_property
    def _root_weights(self) -> list[Tensor]:
        return [weight.sqrt() for weight in self.single]

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        group = self.system.group
        if group.size > 1:  # The processes' noise must be independent, whatever their seeds.
            seed = int(torch.randint(2**31, (), generator=generator))
            generator = torch.Generator().manual_seed(seed + group.rank)
        draws = [torch.zeros(0, self.size, dtype=FLOAT)]
        for batch in self._batches(count, "draws"):
            size = batch.stop - batch.start
            # Rows that all processes hold are averaged over them, so their noise is scaled up.
            noise = [
                torch.randn(size, len(weight), dtype=torch.float32, generator=generator)
                / math.sqrt(group.share(rows.data))
                for rows, weight in zip(self.system.rows, self.weights)
            ]
            draws.append(self._cg(self._perturbation(noise), self.draw_tolerance).x.double())
        return torch.cat(draws) / math.sqrt(self.unit)
