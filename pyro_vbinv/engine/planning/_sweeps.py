"""The settings of the sweeps that follow from a strategy: when to stop, and how to accelerate.

See guides/acceleration.md.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ... import _thresholds as thresholds
from ...fragments import Refinement
from ..graph import FactorGraph, PointBlock
from ._strategy import Schedule, Strategy


class Tolerance(NamedTuple):
    """When a fit counts as converged.

    Attributes:
        tol: A sweep is small if it changes the fit by at most this.
        streak: So many sweeps in a row must be small.
        refine_at: The change at which a coarse solver or rule is refined.
        must_shrink: Whether the last change must also be no larger than the one before. Momentum
            restarts from rest, so its first steps are short however far there is to go.
        reason: Why `tol` has its value.
    """

    tol: float
    streak: int = 1
    refine_at: float = thresholds.REFINE_CHANGE
    must_shrink: bool = False
    reason: str = ""


class Extrapolation(NamedTuple):
    """How sweeps are extrapolated.

    Attributes:
        momentum: The largest share of a step that Nesterov's momentum carries on. At zero,
            Anderson's method is used instead.
        checked: Whether an exact bound will judge each extrapolated point.
        wait_for: Extrapolation begins once a sweep changes the fit by less than this.
    """

    momentum: float
    checked: bool
    wait_for: float = math.inf


def tolerance(strategy: Strategy, accelerate: bool) -> Tolerance:
    """Decide when to stop. The default is the loosest tolerance that a solver or rule asks for."""
    graph = strategy.graph
    of_solvers = max((block.choice.plan.tolerance for block in graph.blocks), default=0.0)
    if strategy.schedule is Schedule.EXACT_FINISH:
        of_solvers = thresholds.FINISH_TOLERANCE
    tol, reason = _tol_with_reason(strategy, of_solvers)

    if graph.solver_extrapolates:
        streak = thresholds.EXTRAPOLATION_STREAK
    elif accelerate and _needs_momentum(graph):
        streak = thresholds.MOMENTUM_STREAK
    elif accelerate and graph.has_exact_bound:
        # An extrapolation can stall short of the end, unless a warm-up has already led it there.
        is_loose = thresholds.TOLERANCE < of_solvers <= tol
        streak = 1 if is_loose else thresholds.EXTRAPOLATION_STREAK
    else:
        streak = 1

    refine_at = max(thresholds.REFINE_CHANGE, thresholds.REFINE_TOLERANCES * of_solvers)
    if _needs_momentum(graph) and not (graph.propagated or refinements(graph)):
        refine_at = thresholds.REFINE_CHANGE_IMAGE_FIELD

    lacks_mackay = bool(graph.propagated) or graph.is_truncated
    must_shrink = streak == thresholds.MOMENTUM_STREAK and lacks_mackay
    return Tolerance(tol, streak, refine_at, must_shrink, reason)


def _tol_with_reason(strategy: Strategy, of_solvers: float) -> tuple[float, str]:
    if strategy.tol is not None:
        return strategy.tol, "as asked"
    graph = strategy.graph
    floors = [(thresholds.TOLERANCE, "the default"), (of_solvers, "as suits the solver")]
    floors += [(f.traits.least_tolerance, f"as suits site '{f.site}'") for f in graph.fragments]
    if graph.is_nonlinear:
        floors.append((thresholds.TOLERANCE_LINEARISED, "as suits a linearisation"))
    return max(floors, key=lambda floor: floor[0])


def _has_saddles(graph: FactorGraph) -> bool:
    return any(fragment.traits.has_saddles for fragment in graph.fragments)


def _needs_momentum(graph: FactorGraph) -> bool:
    """Anderson's method would run to a saddle unless an exact bound rejected that step."""
    return _has_saddles(graph) and not graph.has_exact_bound


def extrapolation(graph: FactorGraph) -> Extrapolation | None:
    """Choose the method of extrapolation, or return None if no method is safe."""
    checked = graph.has_exact_bound
    if graph.coefficient_blocks:
        if not (graph.conjugate or graph.propagated):
            return None
        return Extrapolation(0.0, checked, thresholds.EXTRAPOLATION_CHANGE_CHAIN)

    # The factors of a truncation lag behind the rest. Momentum tolerates that, and expectation
    # propagation extrapolates them with its own.
    tolerates_lag = _needs_momentum(graph) or bool(graph.propagated)
    if not all(block.constraint.allows_extrapolation(tolerates_lag) for block in graph.blocks):
        return None

    # Among many optima, an early extrapolation picks a worse one than plain sweeps would.
    is_multimodal = any(graph.is_multimodal(fragment) for fragment in graph.fragments)
    if _needs_momentum(graph):
        most = thresholds.MOMENTUM_SPECTRAL if graph.solver_extrapolates else thresholds.MOMENTUM
        wait_for = thresholds.EXTRAPOLATION_CHANGE_MULTIMODAL if is_multimodal else math.inf
        return Extrapolation(most, checked, wait_for)
    if graph.propagated:
        return Extrapolation(0.0, checked, thresholds.EXTRAPOLATION_CHANGE_EP)
    if is_multimodal or graph.is_nonlinear:
        return Extrapolation(0.0, checked, thresholds.EXTRAPOLATION_CHANGE_MULTIMODAL)
    return Extrapolation(0.0, checked)


def allows_mackay(graph: FactorGraph) -> bool:
    """Say whether MacKay's update may replace the plain one for the scales that suit it."""
    method = extrapolation(graph)
    if method is None or method.wait_for < math.inf:
        return False
    if graph.has_exact_bound and _has_saddles(graph):  # Anderson's method does better alone there.
        return False
    bounds_mean = any(block.constraint.bounds_mean for block in graph.blocks)
    # Beside a picture that the local spectrum serves, only a few unknowns can be nonlinear.
    is_nonlinear = graph.is_nonlinear and not graph.solver_extrapolates
    return not (is_nonlinear or graph.is_truncated or bounds_mean)


def refinements(graph: FactorGraph) -> list[Refinement]:
    """List the finer terms that would change the fit, the finest first.

    They are safe only near the end of a fit. See guides/nonlinear.md and guides/propagation.md.
    """
    linearised = [b for b in graph.blocks if b.nonlinear and not isinstance(b, PointBlock)]
    has_negative_curvature = any(fragment.signed for fragment in graph.propagated) or any(
        block.is_second_order for block in linearised
    )
    levels = []
    if has_negative_curvature and all(block.choice.plan.signed for block in graph.blocks):
        levels.append(Refinement.SIGNED)
    # The local spectrum makes no draws, and a solver outside torch would be called at each.
    is_external = any(block.nonlinear.is_external for block in linearised)
    if linearised and not (graph.solver_extrapolates or is_external):
        levels.append(Refinement.AVERAGED)
    return levels
