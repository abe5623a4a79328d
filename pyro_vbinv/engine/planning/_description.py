"""A strategy in words, for `explain()` and `summary()`."""

from __future__ import annotations

from collections.abc import Iterator

from ...tracing import quoted
from ._planner import global_sites
from ._strategy import Schedule, Strategy
from ._sweeps import tolerance


def describe(strategy: Strategy) -> list[str]:
    """Return one sentence on the method, one on the sweeps, and one on any fallbacks."""
    subject = "The guide" if strategy.graph.options.effort is None else "vb.fit"
    lines = [
        f"{subject} {'; '.join([*_integration(strategy), *_rules(strategy), *_rest(strategy)])}.",
        f"Sweeps: {'; '.join(_sweeps(strategy))}.",
    ]
    if strategy.fallbacks:
        lines.append(f"Fallbacks: {'; '.join(strategy.fallbacks)}.")
    return lines


def _integration(strategy: Strategy) -> Iterator[str]:
    named = strategy.graph.options.integrate or frozenset()
    if strategy.maximised:
        yield f"maximised {quoted(strategy.maximised)} by a search, as params have no prior"
    if named:
        yield f"integrated {quoted(named)}, as asked"
    if needed := strategy.required - strategy.maximised - named:
        yield f"integrated {quoted(needed)}, as the rest is in closed form only given that"
    if strategy.chosen:
        yield f"integrated {quoted(strategy.chosen)}, which mean field would leave too narrow"


def _rules(strategy: Strategy) -> Iterator[str]:
    graph = strategy.graph
    if graph.propagated:
        sites = quoted({f.site for f in graph.propagated})
        reason = ", as the data say little about some rows" if graph.options.weak_data else ""
        yield f"used expectation propagation for {sites}{reason}"
    if linearised := {f.site for f in graph.fragments if any(rows.curve for rows in f.rows)}:
        yield f"linearised the map to {quoted(linearised)}"
    if collapsed := {f.site for f in graph.fragments if f.rule.startswith("collapsed")}:
        yield f"collapsed the mixing variables of {quoted(collapsed)}"
    if strategy.schedule is Schedule.SPECTRAL:
        yield "took the variances from the local spectrum, and corrected them by draws"


def _rest(strategy: Strategy) -> Iterator[str]:
    if left := global_sites(strategy.graph):
        yield f"left {quoted(left)} to mean field, as {strategy.obstacle}"
    elif not strategy.held:
        yield "made one closed-form fit, as there is no global scale to integrate"


def _sweeps(strategy: Strategy) -> Iterator[str]:
    yield strategy.schedule.value
    if strategy.held and strategy.tol is None:
        yield "each node stops once its weight is accurate"
    elif strategy.schedule is not Schedule.WARM_UP:  # Until then the solver is not known.
        stop = tolerance(strategy, accelerate=True)
        yield f"the tolerance is {stop.tol:g}, {stop.reason}"
    if strategy.starts.chain or strategy.starts.mirrored:
        yield "the best of several starts is taken, as there may be several optima"
