"""The planner's choice of solvers, and what their sweeps will cost.

The first line of this table that applies sets the schedule. The functions at the end of the file
revise it while the fit runs. See guides/solvers.md and guides/spectral.md.

| model | schedule |
|---|---|
| a picture under `vb.fit` whose exact fit is too costly for the effort | `SPECTRAL` |
| one linear, unimodal block on a grid, whose exact sweeps are costly | `WARM_UP` |
| any other, and any whose solver is named | `ONE_SOLVER` |
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import torch

from ... import _thresholds as thresholds
from ...operators import FLOAT, fixed_noise, rms
from ...solvers import (
    Bordered,
    Choice,
    Iterative,
    Spectral,
    choose,
    exact_costs,
    exact_finish,
    exact_sweep_flops,
    has_image_field,
    less_thinned,
    one_thread,
    split_system,
    suits_border,
    suits_spectrum,
    work_limit,
)
from ..graph import Block, ClippedMarginals, FactorGraph, GaussianBlock, State
from ._strategy import Schedule, Strategy

_LOG = logging.getLogger(__name__)
_EXACT_TOO_SLOW = "as an exact fit would take far longer"
_TEST_STEP = (
    0.01  # A map is tested for being linear in a picture over a step of this relative size,
)
_TEST_ERROR = 1e-4  # and may then miss its tangent by this share.


def _tolerates_rough_variances(graph: FactorGraph) -> bool:
    """Say whether the planner may give the graph's one block a solver that estimates variances."""
    if graph.options.solver is not None or graph.group.size > 1 or len(graph.blocks) != 1:
        return False
    block = graph.blocks[0]
    if not isinstance(block, GaussianBlock) or not block.anchor.exact:
        return False
    if block.constraint.bounds_mean:
        return False
    # Among many optima, the errors of the variances would pick another one. Conjugate rows with
    # negative weights need an exact solver.
    return not any(graph.is_multimodal(f) or (f.signed and f.conjugate) for f in graph.fragments)


def warm_up_budget(graph: FactorGraph) -> float | None:
    """Return the flops that a warm-up's sweeps must stay below, which are those of an exact sweep.

    The result is None if the graph is not to be warmed up.
    """
    if not _tolerates_rough_variances(graph):
        return None
    if graph.propagated or graph.is_truncated or graph.is_nonlinear:
        return None
    return None if graph.has_fixed_weights else exact_sweep_flops(graph.blocks[0].system)


def exact_picture_flops(graph: FactorGraph) -> float | None:
    """Return the cost of an exact fit if the local spectrum could take its place, and else None.

    The cost is that of one sweep, weighted by how many sweeps the prior needs.
    """
    if not _tolerates_rough_variances(graph) or graph.held:
        return None
    block = graph.blocks[0]
    if isinstance(block.constraint, ClippedMarginals):
        return None
    if not (suits_spectrum(block.system) or _is_bordered_picture(block)):
        return None
    factor = thresholds.PICTURE_IMAGE_FIELD_FACTOR if has_image_field(block.system) else 1
    bookkeeping = thresholds.PICTURE_FLOPS_PER_UNKNOWN * block.size
    if bookkeeping * factor > max(thresholds.PICTURE_EXACT_FLOPS.values()):
        return math.inf  # A closer estimate would itself take noticeable time.
    return (bookkeeping + min(exact_costs(block.system).values()).flops) * factor


def _is_bordered_picture(block: Block) -> bool:
    """Say whether the block is a picture beside a few unknowns, which alone are nonlinear."""
    if not suits_border(block.system):
        return False
    split = split_system(block.system)
    assert split is not None
    start = torch.cat([site.value.flatten() for site in block.latents.values()]).to(FLOAT)
    moved = start + _TEST_STEP * fixed_noise(block.size) * start.abs().clamp(min=1)
    step = torch.zeros_like(start)
    step[split.picture] = (moved - start)[split.picture]
    for rows, forward in block.nonlinear.maps.items():
        with_step, without = forward.at(torch.stack([moved, moved - step]))
        expected = block.stated_operators[block.rows.index(rows)].matvec(step[None])[0]
        if not rms(with_step - without - expected) <= _TEST_ERROR * rms(expected):
            return False
    return True


def warm_up_pays(graph: FactorGraph) -> bool:
    """Say whether the graph allows cheap sweeps, and its exact ones are costly enough for them."""
    return warm_up_budget(graph) is not None


def needs_spectrum(exact_flops: float | None, effort: str) -> bool:
    """Say whether a model with this result of `exact_picture_flops` takes the local spectrum."""
    return exact_flops is not None and exact_flops > thresholds.PICTURE_EXACT_FLOPS[effort]


def usual_schedule(graph: FactorGraph) -> Schedule:
    """Choose between a warm-up and one solver. The nodes of an integration share one solver."""
    if graph.held or not warm_up_pays(graph):
        return Schedule.ONE_SOLVER
    return Schedule.WARM_UP


def sweep_flops(strategy: Strategy) -> float:
    """Estimate the solvers' part of one sweep; before a warm-up, that of the exact finish."""
    blocks = strategy.graph.blocks
    if strategy.schedule is Schedule.WARM_UP:
        return min(exact_costs(blocks[0].system).values()).flops
    return sum(block.choice.solver.cost(block.system).flops for block in blocks)


@contextmanager
def resources_for(strategy: Strategy) -> Iterator[None]:
    """Set up the threads and the allocator that suit the fit, and restore them afterwards."""
    graph = strategy.graph
    is_small = (
        sum(block.size for block in graph.blocks) <= thresholds.ONE_THREAD_UNKNOWNS
        and graph.group.size == 1
        and sweep_flops(strategy) <= thresholds.ONE_THREAD_FLOPS
    )
    with ExitStack() as stack:
        stack.enter_context(one_thread(is_small))
        if strategy.schedule is not Schedule.WARM_UP:
            for block in graph.blocks:
                stack.enter_context(block.choice.plan.resources())
        yield


def _with_solver(strategy: Strategy, choice: Choice, schedule: Schedule) -> Strategy:
    _LOG.debug("The solver is now %s, %s.", choice.solver.name, choice.reason)
    return replace(strategy, graph=strategy.graph.with_solvers([choice]), schedule=schedule)


def after_fallback(strategy: Strategy, what_happened: str) -> Strategy:
    """Log a fallback, and record it for `summary()`."""
    _LOG.debug("Fallback: %s.", what_happened)
    return replace(strategy, fallbacks=(*strategy.fallbacks, what_happened))


def with_spectrum(strategy: Strategy, effort: str) -> Strategy:
    """Take the variances from the local spectrum, with the draws that the effort affords."""
    accuracy = math.inf if effort == "quick" else thresholds.SPECTRAL_ACCURACY
    system = strategy.graph.blocks[0].system
    kind = Spectral if suits_spectrum(system) else Bordered
    solver = kind(budget=thresholds.SPECTRAL_DRAW_BUDGET[effort], accuracy=accuracy)
    choice = choose(system, solver).because(_EXACT_TOO_SLOW)
    return _with_solver(strategy, choice, Schedule.SPECTRAL)


def without_spectrum(strategy: Strategy) -> Strategy:
    """Give the local spectrum up for the schedule that `solver="auto"` would have."""
    graph = strategy.graph.with_solvers([None])
    strategy = after_fallback(strategy, "the sweeps did not settle under the formula for variances")
    return replace(strategy, graph=graph, schedule=usual_schedule(graph))


def without_warm_up(strategy: Strategy) -> Strategy:
    """Drop a warm-up that has not begun, because sweeps have been or must be made without one."""
    if strategy.schedule is not Schedule.WARM_UP:
        return strategy
    _LOG.debug("The warm-up is left out.")
    return replace(strategy, schedule=Schedule.ONE_SOLVER)


def with_warm_up_begun(strategy: Strategy) -> Strategy:
    """Give the block the solver of the warm-up."""
    choice = choose(strategy.graph.blocks[0].system, Iterative()).because(_EXACT_TOO_SLOW)
    return _with_solver(strategy, choice, Schedule.WARMING_UP)


def after_failed_warm_up(strategy: Strategy) -> Strategy:
    """Go over to the solver that would have been chosen without a warm-up."""
    strategy = after_fallback(strategy, "the warm-up failed, or cost as much as exact sweeps")
    choice = choose(strategy.graph.blocks[0].system, None)
    return _with_solver(strategy, choice, Schedule.ONE_SOLVER)


def after_warm_up(strategy: Strategy, q: State, price: float) -> tuple[Strategy, int | None]:
    """Decide how to finish a fit that a warm-up has brought to `q`.

    Returns:
        The strategy of the finish, and the fewest colours to which the warm-up's probes are to be
        refined before it. That is None if they are to stay as they are.

    Raises:
        OverBudget: If one solve costs more than `price`.
    """
    block = strategy.graph.blocks[0]
    gaussian = q.gaussians[0]
    assert gaussian.covariance is not None
    variances = [gaussian.rows[rows].variance for rows in block.rows]
    with work_limit(block.choice.plan, price):
        exact = exact_finish(gaussian.covariance, variances, _thinning_accuracy(strategy))
    if exact is None:
        _LOG.debug("The iterative solver finishes the fit, %s.", _EXACT_TOO_SLOW)
        return replace(strategy, schedule=Schedule.ONE_SOLVER), 0
    is_costly = min(price, exact.solver.cost(block.system).flops) > thresholds.COSTLY_FINISH_FLOPS
    exact = exact.because(f"after cheap sweeps, {exact.reason}")
    finish = _with_solver(strategy, exact, Schedule.EXACT_FINISH)
    return finish, thresholds.COSTLY_FINISH_COLOURS if is_costly else None


def with_less_thinning(strategy: Strategy, q: State) -> Strategy | None:
    """Return a strategy with a fuller factor, if that of the exact finish was thinned too far."""
    if strategy.schedule is not Schedule.EXACT_FINISH:
        return None
    choice = strategy.graph.blocks[0].choice
    fuller = less_thinned(choice, q.gaussians[0].covariance, _thinning_accuracy(strategy))
    if fuller is None:
        return None
    strategy = after_fallback(strategy, "the factor was thinned too far, and was made again")
    return _with_solver(strategy, fuller, Schedule.EXACT_FINISH)


def _thinning_accuracy(strategy: Strategy) -> float:
    if strategy.tol is None:
        return thresholds.FINISH_TOLERANCE
    return min(strategy.tol, thresholds.FINISH_TOLERANCE)


def affords_exact_solver(graph: FactorGraph) -> bool:
    """Say whether `solver="auto"` would pick an exact solver for the graph's one block."""
    return choose(graph.blocks[0].system, None).plan.monotone
