"""How far a sweep moved the fit, and when to stop. See guides/acceleration.md."""

from __future__ import annotations

import enum

from ..graph import FactorGraph, State
from ..updates import pack

_ROUGH = 3e-3  # the change at which a solver that starts coarse is refined


class Verdict(enum.Enum):
    GO_ON = enum.auto()
    REFINE = enum.auto()
    CONVERGED = enum.auto()


class StoppingRule:
    """Stops once `needed` sweeps in a row have changed the fit by at most `tol`."""

    def __init__(self, tol: float, needed: int = 1) -> None:
        self.tol, self.needed, self._streak = tol, needed, 0

    @classmethod
    def of(cls, graph: FactorGraph, tol: float | None, accelerated: bool) -> StoppingRule:
        """With `tol` at None, as tight as the solvers and the fragments make worthwhile."""
        solvers = [block.choice.plan.tolerance for block in graph.blocks]
        least = max(1e-6, *solvers, *(f.traits.least_tolerance for f in graph.fragments))
        # An extrapolation can stall for one sweep without having arrived.
        return cls(least if tol is None else tol, 2 if accelerated and graph.has_exact_bound else 1)

    def judge(self, change: float, coarse: bool) -> Verdict:
        """Take in a sweep's change. While a solver is `coarse`, no change is small enough."""
        self._streak = self._streak + 1 if change <= self.tol else 0
        if coarse:
            return Verdict.REFINE if change <= max(self.tol, _ROUGH) else Verdict.GO_ON
        return Verdict.CONVERGED if self._streak >= self.needed else Verdict.GO_ON


def relative_change(graph: FactorGraph, old: State, new: State) -> float:
    """The largest relative change of a Gaussian site's mean or of a global hyperparameter."""
    changes = [0.0]
    for i, block in enumerate(graph.blocks):
        before, after = old.gaussians[i], new.gaussians[i]
        relief = block.relief(after.mean)
        floor = 0.0
        for part in block.parts.values():
            step, size = (after.mean[part] - before.mean[part]).norm(), relief[part].norm()
            if step > 1e-3 * size:  # a mean at zero is judged by its spread
                floor = 1e-3 * block.rough_spread(after, part)
            changes.append(float(step / (size + floor + 1e-300)))
        for rows, fragment in block.owners.items():
            if not fragment.conjugate and block.choice.plan.monotone:
                variance = after.rows[rows].variance
                step = graph.group.mean((variance - before.rows[rows].variance).abs())
                noise = 30 * (before.rounding + after.rounding)
                changes.append(step / (graph.group.mean(variance) + 1e-300) - noise)
    for name in graph.scales:
        if name not in graph.local or not graph.blocks:
            logs = new.marginals[name].moment(0) - old.marginals[name].moment(0)
            changes += logs.abs().tolist()
    if graph.shapes:
        before_shapes, after_shapes = pack(graph, old), pack(graph, new)
        changes += ((after_shapes - before_shapes).abs() / after_shapes.abs().clamp(min=1)).tolist()
    return float(graph.group.gather(max(changes)).max())
