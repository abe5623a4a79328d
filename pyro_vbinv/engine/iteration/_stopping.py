"""How far a sweep moved the fit, and when to stop. See guides/acceleration.md."""

from __future__ import annotations

import enum
import math
from collections.abc import Iterator

import torch

from ...solvers import is_fragmented
from ..graph import Block, FactorGraph, Gaussian, State
from ..updates import pack

SPREADS = 10  # a block's change is in units of this many standard deviations
_TURN = 3  # sweeps, more than momentum takes to turn
_CURVED = 1e-4  # far below what a linearisation errs by
_ROUGH = 3e-3  # the least change at which a solver that starts coarse is refined
_BIASED = 0.1  # the same under local weights, which few probes lead too far


class Verdict(enum.Enum):
    GO_ON = enum.auto()
    REFINE = enum.auto()
    CONVERGED = enum.auto()


class StoppingRule:
    """Stops once `needed` sweeps in a row have changed the fit by at most `tol`.

    If the fit `creeps`, the last must also be no longer than the one before. Momentum starts
    again from rest, and its first steps are short however far there is to go.
    """

    def __init__(
        self, tol: float, needed: int = 1, rough: float = _ROUGH, creeps: bool = False
    ) -> None:
        self.tol, self.needed, self.rough, self.creeps = tol, needed, rough, creeps
        self._streak, self._last = 0, math.inf

    @classmethod
    def of(cls, graph: FactorGraph, tol: float | None, accelerated: bool) -> StoppingRule:
        """With `tol` at None, as tight as the solvers and the fragments make worthwhile."""
        solvers = [block.choice.plan.tolerance for block in graph.blocks]
        least = max(1e-6, *solvers, *(f.traits.least_tolerance for f in graph.fragments))
        least = max(least, _CURVED * graph.is_curved)
        # An extrapolation can stall without having arrived, unless cheap sweeps led it there.
        led = 1e-6 < max(solvers, default=0.0) <= (math.inf if tol is None else tol)
        may_stall = accelerated and graph.has_exact_bound and not led
        rough = max(_ROUGH, 3 * max(solvers, default=0.0))
        if _swings(graph) and not (graph.refinements() or graph.propagated):
            rough = _BIASED
        needed = _TURN if accelerated and _swings(graph) else 2 if may_stall else 1
        if graph.is_spectral:
            needed = 2
        strideless = bool(graph.propagated) or any(b.constraint.truncates for b in graph.blocks)
        return cls(least if tol is None else tol, needed, rough, needed == _TURN and strideless)

    def judge(self, change: float, coarse: bool) -> Verdict:
        """Take in a sweep's change. While a solver is `coarse`, no change is small enough."""
        self._streak = self._streak + 1 if change <= self.tol else 0
        gathering, self._last = self.creeps and change > self._last, change
        if coarse:
            return Verdict.REFINE if change <= max(self.tol, self.rough) else Verdict.GO_ON
        return Verdict.CONVERGED if self._streak >= self.needed and not gathering else Verdict.GO_ON


def _swings(graph: FactorGraph) -> bool:
    """Whether momentum may carry the fit past its end, where it pauses to turn."""
    return not graph.has_exact_bound and any(f.traits.has_saddles for f in graph.fragments)


def relative_change(graph: FactorGraph, old: State, new: State) -> float:
    """The largest change of a global hyperparameter, or of a block against its own spread."""
    changes = [0.0]
    for i, block in enumerate(graph.blocks):
        changes += _block_changes(block, old.gaussians[i], new.gaussians[i])
    for name in graph.scales:
        if name not in graph.local or not graph.blocks:
            logs = new.marginals[name].moment(0) - old.marginals[name].moment(0)
            changes += logs.abs().tolist()
    if graph.shapes:
        before_shapes, after_shapes = pack(graph, old), pack(graph, new)
        changes += ((after_shapes - before_shapes).abs() / after_shapes.abs().clamp(min=1)).tolist()
    return float(graph.group.gather(max(changes)).max())


def _block_changes(block: Block, before: Gaussian, after: Gaussian) -> Iterator[float]:
    """Everything is measured in the rows, by their weights: no offset or unit can enter."""
    system, exact, sums = block.choice.plan.system, block.choice.plan.monotone, []
    sets: list[tuple[torch.Tensor, ...]]
    sets = [(w, *before.rows[r], *after.rows[r]) for r, w in zip(block.rows, after.weights)]
    if is_fragmented(system):
        sets = [tuple(map(torch.cat, zip(*(torch.broadcast_tensors(*own) for own in sets))))]
    for weight, old_mean, old_variance, mean, variance in sets:
        weight = weight.abs()
        parts = torch.zeros(3, dtype=torch.float64)
        parts[0] = (mean - old_mean).square_().mul_(weight).sum()
        if exact:  # else the solver's own error is far above rounding, and its variances' too
            parts[1] = (weight * mean.square()).sum()
            parts[2] = (weight * (variance - old_variance).abs()).sum()
        sums.append(parts)
    step, size, widening = (system.total(sums) / block.size).tolist()
    rounding = 30 * (before.rounding + after.rounding)
    yield (math.sqrt(step) - 1e-14 * math.sqrt(size) - rounding) / SPREADS
    if after.truncation is not None:
        yield after.truncation.movement / SPREADS
    if not exact:  # its variances are too noisy to wait for
        return
    yield (widening / 2 - rounding) / SPREADS
    for rows, fragment in block.owners.items():
        if not fragment.conjugate:
            variance = after.rows[rows].variance
            moved = system.group.mean((variance - before.rows[rows].variance).abs())
            yield moved / (system.group.mean(variance) + 1e-300) - rounding
