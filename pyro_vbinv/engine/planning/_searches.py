"""How much further the search for an optimum goes, if the best one so far leaves a misfit.

| the misfit is | the search |
|---|---|
| clear | goes on until the misfit has gone, or the budget is spent |
| possible | is shorter, and is left out if the effort is "quick" |

See guides/integration.md and guides/nonlinear.md.
"""

from __future__ import annotations

from collections.abc import Sequence

from ... import _thresholds as thresholds
from .._misfit import Misfit
from ._planner import affordable_nodes
from ._schedule import after_fallback
from ._strategy import Strategy


def is_worth_a_search(strategy: Strategy, misfit: Misfit) -> bool:
    """Say whether an optimum with this misfit calls for further starts."""
    if misfit is Misfit.POSSIBLE:
        return strategy.graph.options.effort != "quick"
    return misfit is Misfit.CLEAR


def further_starts(strategy: Strategy, misfit: Misfit) -> int:
    """Return how many random starts a linearised map gets in all, given the present misfit."""
    if not (strategy.starts.mirrored and is_worth_a_search(strategy, misfit)):
        return 0
    is_clear = misfit is Misfit.CLEAR
    most = thresholds.FURTHER_STARTS if is_clear else thresholds.FURTHER_STARTS_NOISY
    return min(most, affordable_nodes(strategy) // thresholds.NODES_PER_START)


def further_draws(coordinates: int, nodes: int, batch_work: int | None) -> list[int]:
    """Return how many points each further round of an integration's search evaluates.

    Args:
        coordinates: How many coordinates are searched over.
        nodes: How many fits at nodes are affordable.
        batch_work: If points need no fit, and are evaluated in batches: the numbers that each
            takes to compute.
    """
    first = thresholds.FURTHER_DRAWS * (coordinates + 1)
    most = nodes // thresholds.NODES_PER_DRAW
    if batch_work is not None:
        first = thresholds.FURTHER_DRAWS_BATCHED * (coordinates + 1)
        most = int(thresholds.BATCHED_SEARCH_WORK / (batch_work + 1))
    return [max(1, min(first * factor, most)) for factor in thresholds.FURTHER_ROUNDS]


def has_rival_peak(log_densities: Sequence[float], is_batched: bool) -> bool:
    """Say whether the peaks that a round has met give cause for another, under a learned noise.

    Peaks that only fit the noise are many and of like height, so one that towers over the others
    is taken for the right one. Where a round is cheap, any second peak is cause enough.
    """
    highest, *others = sorted(log_densities, reverse=True)
    return any(is_batched or highest - other < thresholds.TOWERING_NATS for other in others)


def after_further_search(strategy: Strategy, misfit: Misfit) -> Strategy:
    """Record for `summary()` that further starts have replaced an optimum with this misfit."""
    fallback = f"the first optimum {misfit.value}, and further starts found a better one"
    return after_fallback(strategy, fallback)
