"""Coordinate-ascent variational inference."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from tqdm.auto import tqdm

from ..engine import Breakdown, Fit, FitWarning, findings
from ..guides import AutoConjugate, workspace_of
from ..operators import check_count
from ..posterior import Posterior, boundary_notes, posterior_of

MAX_ITER = 5000
_ROUGH = 3e-3  # the change at which a solver that starts coarse is refined


@dataclass(frozen=True)
class Schedule:
    """When to stop, and how to get there."""

    max_iter: int
    tol: float | None
    accelerate: bool
    progress: bool

    def __post_init__(self) -> None:
        check_count("max_iter", self.max_iter)
        if self.tol is not None and not self.tol >= 0:
            raise ValueError(f"tol must be at least 0, or None for the default; got {self.tol}.")

    def advance(self, fit: Fit) -> None:
        """One sweep. A failure of the first is the model's; of a later one, `ArithmeticError`."""
        try:
            with torch.no_grad():
                fit.ascent.advance(self.accelerate)
        except (Breakdown, FloatingPointError) as failure:
            if fit.started:
                raise
            raise getattr(failure, "error", None) or ValueError(
                f"The first sweep failed: {failure}. Look for extreme constants in the model, or "
                "pass starting values with init=."
            ) from None

    def run(self, fit: Fit) -> list[str]:
        """Sweep until the fit settles, and return what its user should be warned of."""
        plans = [block.choice.plan for block in fit.graph.blocks]
        least = [
            *(plan.tolerance for plan in plans),
            *(f.traits.least_tolerance for f in fit.graph.fragments),
        ]
        tol = max([1e-6, *least]) if self.tol is None else self.tol
        quiet, trouble = not self.progress or fit.graph.group.rank > 0, ""
        fit.converged, streak = False, 0
        try:
            with tqdm(desc="CAVI", unit=" sweeps", disable=quiet) as bar:
                for count in range(1, self.max_iter + 1):
                    self.advance(fit)
                    last = fit.ascent.current
                    bar.set_postfix_str(
                        f"ELBO {last.trace[-1]:.8g}, change {last.change:.1e}", False
                    )
                    bar.update()
                    # An extrapolation can stall for one sweep without having arrived.
                    streak = streak + 1 if last.change <= tol else 0
                    if any(plan.coarse for plan in plans):
                        if last.change <= max(tol, _ROUGH):
                            for plan in plans:
                                plan.refine()
                            fit.ascent.restart()
                    elif streak > (self.accelerate and fit.graph.has_exact_bound):
                        fit.converged = True
                        break
                    if count % 5 == 0 and any(finding.final for finding in findings(fit)):
                        break
        except (Breakdown, FloatingPointError) as failure:
            trouble = f" The next sweep broke down: {failure}"
        finally:
            fit.store_params()
        found = list(findings(fit))
        fit.converged = fit.converged and not any(finding.final for finding in found)
        notes = [finding.message for finding in found]
        with torch.no_grad():
            notes += boundary_notes(fit)
        if not fit.converged:
            last = fit.ascent.current
            change = f"{last.change:.1e}" if math.isfinite(last.change) else "unknown"
            advice = "" if found else " Raise max_iter, or run again to go on."
            notes.append(
                f"The fit did not converge in {len(last.trace)} sweeps: its relative change is "
                f"{change}, against tol={tol:g}.{trouble or advice}"
            )
        return notes


def warn(notes: list[str]) -> None:
    """Issue each note as a warning from the user's own line."""
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=3)


class CAVI:
    """Fits an `AutoConjugate` guide by closed-form sweeps.

    The guide keeps the state. Called again with the same data the fit goes on; with other data
    it starts afresh. After Ctrl-C the guide and `posterior()` hold the last completed sweep.

    Args:
        model: The Pyro model.
        guide: Its `AutoConjugate`.
        max_iter: The most sweeps in one `run`.
        tol: Bounds the relative change of the mean and of the global scales in a sweep. The
            default is 1e-6, or 1e-3 with the `iterative` solver; under an `ImageField`,
            2e-3 or 5e-3.
        accelerate: Extrapolate between sweeps wherever that raises the bound.
        progress: Show a progress bar.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        guide: AutoConjugate,
        *,
        max_iter: int = MAX_ITER,
        tol: float | None = None,
        accelerate: bool = True,
        progress: bool = True,
    ) -> None:
        self._workspace = workspace_of(guide, model)
        self.model, self.guide = model, guide
        self._schedule = Schedule(max_iter, tol, accelerate, progress)

    def _prepare(self, args: Any, kwargs: Any, reread: bool) -> Fit:
        return self._workspace.prepare(args, kwargs, reread)

    def step(self, *args: Any, **kwargs: Any) -> float:
        """Take one sweep and return the loss, which is minus the ELBO."""
        fit = self._prepare(args, kwargs, reread=False)
        self._schedule.advance(fit)
        fit.store_params()
        return -fit.ascent.current.trace[-1]

    def run(self, *args: Any, **kwargs: Any) -> Posterior:
        """Sweep to convergence. Issues a `FitWarning` for a result that needs care."""
        fit = self._prepare(args, kwargs, reread=True)
        notes = self._schedule.run(fit)
        warn(notes)
        return posterior_of(fit, notes)

    def posterior(self) -> Posterior:
        """The posterior after the last completed sweep."""
        fit = self._workspace.fit
        if fit is None or not fit.started:
            raise ValueError("No sweep has been completed; call run() or step() first.")
        return posterior_of(fit, [finding.message for finding in findings(fit)])
