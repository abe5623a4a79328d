"""The planner, which makes the `Strategy` of a fit and revises it after a pilot fit.

`AutoConjugate` and `vb.fit` are two presets of it. The first integrates only the sites that the
model forces it to. The second, whose options have an `effort`, also integrates the global scales,
unless a line of this table applies. See guides/integration.md.

| the scales are left to mean field if | checked |
|---|---|
| the effort is "quick", or the model is a picture above the effort's limit | before the fit |
| very many unknowns are bounded or a map is external, unless it is "thorough" | before the fit |
| too few nodes are affordable, or no exact solver is | before the fit |
| their prior is multimodal, or they are too many | before the fit |
| the pilot fit fell back, ended inexactly, has many active bounds or did not converge | after it |

`vb.fit` also judges from its first fit whether the data under a link function are weak. It then
plans a second fit, by expectation propagation. See guides/propagation.md.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from ... import _thresholds as thresholds
from ...cubature import NodeBudget
from ...fragments import JointRows, LinkedData, Propagating
from ...solvers import has_image_field
from ...tracing import Tape, TracedModel, quoted
from ..graph import FactorGraph, Options, State
from ..updates import active_bound_count
from ._prior_scan import PriorScan, dimensions
from ._reader import ModelReader
from ._schedule import (
    after_fallback,
    exact_picture_flops,
    needs_spectrum,
    sweep_flops,
    usual_schedule,
    warm_up_pays,
    with_spectrum,
)
from ._strategy import Starts, Strategy

_LOG = logging.getLogger(__name__)
EFFORTS = ("quick", "normal", "thorough")
_TOO_COSTLY = "a fit of this size is too costly to repeat"


def best_options(effort: str) -> Options:
    """Return the preset of `vb.fit`, which lets the planner choose each site's rule."""
    if not isinstance(effort, str) or effort not in EFFORTS:
        raise ValueError(f"effort must be one of {list(EFFORTS)}; got {effort!r}.")
    return Options(collapsed="auto", propagate="auto", effort=effort)


def plan_fit(graph: FactorGraph) -> Strategy:
    """Plan a fit of the graph as it was read, with no further sites integrated."""
    strategy = Strategy(graph, usual_schedule(graph), _starts(graph), frozenset(graph.held))
    _LOG.debug("The schedule is %s, with %s.", strategy.schedule.name, strategy.starts)
    return strategy


def plan(reader: ModelReader, required: frozenset[str]) -> Strategy:
    """Plan the fit of a model that can be read with the `required` sites held."""
    graph = reader.graph(required)
    effort = graph.options.effort
    if effort is None:
        return plan_fit(graph)

    price = None if effort == "thorough" else exact_picture_flops(graph)
    if needs_spectrum(price, effort):
        strategy = with_spectrum(Strategy(graph, starts=_starts(graph)), effort)
        return _left_to_mean_field(strategy, _TOO_COSTLY)

    strategy = plan_fit(graph)
    is_slow_picture = (
        price is not None
        and price > thresholds.PICTURE_INTEGRATED_FLOPS[effort]
        and has_image_field(graph.blocks[0].system)
    )
    if not global_sites(graph):
        return strategy
    is_slow_truncation = (
        effort != "thorough"
        and not graph.propagated
        and _bounded_unknowns(graph) > thresholds.INTEGRATED_BOUNDED_UNKNOWNS
    )
    is_slow_map = effort != "thorough" and any(b.nonlinear.is_external for b in graph.blocks)
    if effort == "quick" or is_slow_picture or is_slow_truncation or is_slow_map:
        higher = "normal" if effort == "quick" else "thorough"
        return _left_to_mean_field(strategy, f'integrating them takes at least effort="{higher}"')
    nodes = affordable_nodes(strategy)
    if nodes < thresholds.MIN_NODES or not (warm_up_pays(graph) or graph.has_exact_solvers):
        return _left_to_mean_field(strategy, _TOO_COSTLY)

    chosen, obstacle = _scales_to_integrate(reader, required)
    is_easy = graph.has_normal_rows and not _lacks_bound(graph) and nodes >= thresholds.MANY_NODES
    needs_pilot = bool(chosen) and not required and not is_easy
    _LOG.debug("The scales %s are integrated; a pilot fit: %s.", sorted(chosen), needs_pilot)
    return replace(strategy, chosen=chosen, obstacle=obstacle, needs_pilot=needs_pilot)


def _bounded_unknowns(graph: FactorGraph) -> int:
    """Count the unknowns at whose bounds q is truncated."""
    boxes = [block.constraint.support for block in graph.blocks if block.constraint.truncates]
    return sum(int((box[0].isfinite() | box[1].isfinite()).sum()) for box in boxes if box)


def _lacks_bound(graph: FactorGraph) -> bool:
    """Say whether the rules only estimate the evidence, which takes a node more sweeps."""
    return bool(graph.propagated) or graph.is_nonlinear or graph.is_truncated


def after_pilot(strategy: Strategy, q: State, converged: bool) -> Strategy:
    """Give the integration up if the pilot fit, which ended at `q`, speaks against it."""
    graph = strategy.graph
    if graph.options.propagate is False:
        return _left_to_mean_field(strategy, "expectation propagation did not settle")
    if not graph.has_exact_solvers:
        return _left_to_mean_field(strategy, _TOO_COSTLY)
    if active_bound_count(graph, q) > thresholds.MANY_ACTIVE_BOUNDS:
        reason = "many unknowns lie at zero, which would inflate an integrated noise level"
        return _left_to_mean_field(strategy, reason)
    if not converged and affordable_nodes(strategy) < thresholds.MANY_NODES:
        return _left_to_mean_field(strategy, "the plain fit did not converge")
    return replace(strategy, needs_pilot=False)


def plan_for_weak_data(
    reader: ModelReader, strategy: Strategy, graph: FactorGraph, q: State
) -> tuple[ModelReader, Strategy] | None:
    """Plan a fit by expectation propagation if a variational fit shows that its data need one.

    Args:
        reader: The reader of the model.
        strategy: The strategy that `plan` gave for it.
        graph: The graph of the variational fit. Of an integration, it is that of the central node.
        q: Where that fit ended.

    Returns:
        The reader and the strategy of the new fit, or None if it is needless or too costly.
    """
    links = [f for f in graph.fragments if isinstance(f, Propagating) and f.has_link]
    if not links or not _allows_second_fit(graph):
        return None
    rows = sum(link.size for link in links)
    flops = sweep_flops(for_node(graph, None)) + thresholds.PROPAGATION_FLOPS_PER_ROW * rows
    sweeps = (
        thresholds.WEAK_DATA_SWEEPS_INTEGRATED if strategy.held else thresholds.WEAK_DATA_SWEEPS
    )
    if flops * sweeps > thresholds.WEAK_DATA_FLOPS[str(graph.options.effort)]:
        _LOG.debug("Expectation propagation would be too costly for %d rows under links.", rows)
        return None
    if not _are_weak(links, graph, q):
        return None
    reader = reader.with_options(replace(reader.options, weak_data=True))
    if reader.refusal(strategy.required) is not None:
        return None
    second = plan(reader, strategy.required)
    # An integration of the scales gains more than expectation propagation does.
    if not second.graph.propagated or not second.held >= strategy.held:
        return None
    return reader, replace(second, needs_pilot=False)


def _allows_second_fit(graph: FactorGraph) -> bool:
    """Say whether expectation propagation is untried and safe, and the model is no picture."""
    if graph.options.effort == "quick" or graph.options.propagate != "auto" or graph.propagated:
        return False
    if graph.is_nonlinear or not graph.has_exact_solvers:
        return False
    if any(graph.is_multimodal(fragment) for fragment in graph.fragments):
        return False
    return not any(has_image_field(block.system) for block in graph.blocks)


def _are_weak(links: Sequence[Propagating], graph: FactorGraph, q: State) -> bool:
    """Say whether the variational fit `q` is too narrow in some direction, or biases a scale."""

    def matters(widening: float, scale_bias: float) -> bool:
        if widening > thresholds.WEAK_DATA_WIDENING:
            return True
        return bool(graph.hyperparameters) and scale_bias > thresholds.WEAK_DATA_SCALE_BIAS

    # A link bends over about one unit, so no row widens by more than its variance times its
    # leverage. This spares most fits the quadrature.
    variance = max(float(q.rows(link.rows[0]).variance.max()) for link in links)
    unknowns = sum(block.size for block in graph.blocks)
    if not matters(variance, variance * math.sqrt(unknowns)):
        return False

    by_group, leverages = LinkedData(links).widening(q)
    total = abs(float(by_group.sum()))
    directions = max(float(leverages.sum()), 1.0)  # The data determine so many directions.
    widening = max(float(by_group.abs().max()), total / directions)
    scale_bias = total / math.sqrt(directions)
    _LOG.debug("Propagation widens q by %.3g, and moves a scale by %.3g.", widening, scale_bias)
    return matters(widening, scale_bias)


def after_failed_propagation(strategy: Strategy) -> Strategy:
    """Record that the variational fit stands, since the second fit for weak data has failed."""
    return after_fallback(strategy, "expectation propagation did not settle for the weak data")


def _left_to_mean_field(strategy: Strategy, reason: str) -> Strategy:
    _LOG.debug("The global scales are left to mean field, as %s.", reason)
    return replace(strategy, chosen=frozenset(), obstacle=reason, needs_pilot=False)


def global_sites(graph: FactorGraph) -> list[str]:
    """List the global hyperparameters that have a q.

    The scales of priors come first, since mean field serves them worst. The scales of data follow,
    and last come the sites that reach no rows directly.
    """

    def rank(name: str) -> tuple[bool, bool]:
        users = [f for f in graph.neighbours[name] if f.site != name and f.rows]
        return all(fragment.observed for fragment in users), not users

    names = [
        name
        for name in (*graph.scales, *graph.shapes)
        if name not in graph.local and not graph.is_point(name)
    ]
    return sorted(names, key=rank)


def _scales_to_integrate(
    reader: ModelReader, required: frozenset[str]
) -> tuple[frozenset[str], str]:
    """Return as many global sites as can be integrated, and the reason why any others cannot."""
    graph = reader.graph(required)
    names = global_sites(graph)

    # Expectation propagation can take in local scales only if the sites in their prior are held.
    # So it is the graph with those held that shows whether a multimodal prior remains.
    every = required | {name for name in names if name in reader.scan}
    is_small = reader.dimensions(every) <= thresholds.FEW_DIMENSIONS
    if graph.local and is_small and reader.refusal(every) is None:
        graph = reader.graph(every) if reader.graph(every).marginalised else graph

    obstacle = ""
    multimodal = [fragment for fragment in graph.fragments if graph.is_multimodal(fragment)]
    if multimodal:
        obstacle = f"the prior of '{multimodal[0].site}' gives the bound many optima"
        names = [name for name in names if set(multimodal).isdisjoint(graph.neighbours[name])]
        users = [f for name in names for f in graph.neighbours[name] if f.site != name]
        if not any(fragment.rows and not fragment.observed for fragment in users):
            names = []  # A noise level alone gains too little to be worth the risk.

    chosen: set[str] = set()
    for name in names:
        held = {*required, *chosen, name}
        is_scalar = name in reader.scan and reader.dimensions([name]) == 1
        most = thresholds.MAX_DIMENSIONS if is_scalar else thresholds.FEW_DIMENSIONS
        if name in reader.scan and reader.dimensions(held) <= most:
            chosen.add(name)
        else:
            obstacle = f"at most {most} dimensions can be integrated"
    return frozenset(chosen), obstacle


def integrates_every_site(graph: FactorGraph, traced: TracedModel, scan: PriorScan) -> bool:
    """Say whether an integration had better take in the few sites that it has not yet held.

    That is so if the nodes' fits have no Gaussian block, or if each would have to replay a long
    computation. With all sites held, the nodes are evaluated in one batch.
    """
    names = graph.latents.keys()
    if names <= set(graph.held) or not names <= scan.keys():
        return False
    if dimensions(scan, names) > thresholds.FEW_DIMENSIONS:
        return False
    varying = [s for site in traced.sites.values() for s in site.symbols if s.varies]
    if graph.blocks and len(Tape(varying)) <= thresholds.REPLAYED_CALLS:
        return False
    _LOG.debug("All of %s are integrated, as that is quicker than a fit at each node.", list(names))
    return True


def for_integration(strategy: Strategy, graph: FactorGraph, maximised: Collection[str]) -> Strategy:
    """Return the strategy of an integration whose nodes have graphs like this one."""
    return Strategy(
        graph,
        required=frozenset(graph.held) - strategy.chosen,
        chosen=strategy.chosen,
        maximised=frozenset(maximised),
        obstacle=strategy.obstacle,
        fallbacks=strategy.fallbacks,
    )


def for_node(graph: FactorGraph, tol: float | None) -> Strategy:
    """Return the strategy of the fit at one node, which keeps the solver that the nodes share."""
    return Strategy(graph, required=frozenset(graph.held), tol=tol)


def mean_field_options(graph: FactorGraph) -> Options:
    """Return the options under which mean field takes over from expectation propagation."""
    options = replace(graph.options, propagate=False)
    if graph.coefficient_blocks and options.truncation == "auto":
        return replace(options, truncation="ep")  # "auto" would now mean the cruder rule.
    return options


def with_mean_field(strategy: Strategy, graph: FactorGraph, sites: Collection[str]) -> Strategy:
    """Return the strategy that fits `graph`, in which mean field has taken over these sites."""
    fallback = f"expectation propagation did not settle for {quoted(sites)}"
    return replace(after_fallback(strategy, fallback), graph=graph, schedule=usual_schedule(graph))


def _row_count(graph: FactorGraph) -> int:
    return sum(len(own) for block in graph.blocks for own in block.rows)


def _node_flops(strategy: Strategy, retraced: bool) -> float:
    """Estimate the cost of the fit at one node."""
    graph = strategy.graph
    flops = thresholds.SWEEP_OVERHEAD_FLOPS + thresholds.SWEEP_FLOPS_PER_ROW * _row_count(graph)
    flops += sweep_flops(strategy)
    for fragment in graph.fragments:
        if isinstance(fragment, JointRows):
            rows = sum(map(len, fragment.rows))
            flops += thresholds.CUBATURE_OVERHEAD_FLOPS + thresholds.CUBATURE_FLOPS_PER_ROW * rows
    for block in graph.blocks:
        if block.nonlinear:
            flops += (
                thresholds.NONLINEAR_MAP_FLOPS * block.nonlinear.work * block.nonlinear.directions
            )

    sweeps = 1 if graph.has_normal_rows and graph.has_exact_bound else thresholds.SWEEPS_PER_NODE
    if retraced:
        sweeps += thresholds.SWEEPS_PER_TRACE
    if _lacks_bound(graph):
        sweeps *= thresholds.UNBOUNDED_SWEEPS_FACTOR
    return flops * sweeps


def affordable_nodes(strategy: Strategy, retraced: bool = False) -> int:
    """Return the most nodes that one quadrature rule can have within the budget.

    Args:
        strategy: That of a fit which costs about as much as one at a node.
        retraced: Whether the model must be traced again at each node.
    """
    by_time = thresholds.INTEGRATION_FLOPS / _node_flops(strategy, retraced)
    by_memory = thresholds.MAX_NODE_ROWS / (_row_count(strategy.graph) + 1)
    return int(min(by_time, by_memory, thresholds.MAX_NODES))


def node_budget(
    strategy: Strategy, retraced: bool, replayed_calls: int, has_only_scales: bool
) -> NodeBudget:
    """Return the error that an integration aims for, and the nodes that it may use.

    Args:
        strategy: That of the integration.
        retraced: Whether the model must be traced again at each node.
        replayed_calls: How many torch calls are otherwise replayed for the rows at each node.
        has_only_scales: Whether the integrated sites are positive, and at most multiply unknowns.
    """
    graph = strategy.graph
    error = thresholds.INTEGRATION_TOLERANCE
    if _lacks_bound(graph):
        error = thresholds.INTEGRATION_TOLERANCE_UNBOUNDED
    budget = NodeBudget(error, affordable_nodes(strategy, retraced))
    if graph.options.effort in (None, "thorough") or not graph.blocks:
        return budget
    held = sum(graph.latents[name].shape.numel() for name in graph.held)
    calls = replayed_calls + len(graph.fragments)
    flops = _node_flops(strategy, retraced) + thresholds.REPLAYED_CALL_FLOPS * calls
    cheap = thresholds.CHEAP_INTEGRATION_FLOPS / flops
    if held < thresholds.GRADIENT_DIMENSIONS and cheap >= thresholds.FEW_NODES:
        return budget
    budget = budget._replace(cheap=cheap, enough=thresholds.INTEGRATION_ERROR)
    if not _can_be_checked(graph):
        return budget
    # The check corrects a rough rule sooner than more nodes would, if they are slow or too sparse.
    may_be_exact = has_only_scales and graph.is_gaussian
    if cheap < thresholds.MIN_NODES and not may_be_exact:
        return budget._replace(last=0)
    if held > thresholds.FEW_DIMENSIONS:
        last = thresholds.NODES_BEFORE_CHAINS
        cheap = min(cheap, last / 2)
        return budget._replace(cheap=cheap, last=thresholds.EXACT_NODES if may_be_exact else last)
    return budget


def _can_be_checked(graph: FactorGraph) -> bool:
    size = sum(latent.shape.numel() for latent in graph.latents.values())
    return size <= thresholds.CHECKED_SIZE[graph.options.effort or "quick"]


def most_sweeps(strategy: Strategy, allowed: int) -> int:
    """Limit the sweeps of a linearised fit, which may drift for ever where chains take seconds."""
    graph = strategy.graph
    if graph.is_nonlinear and graph.options.effort == "normal" and _can_be_checked(graph):
        return min(allowed, thresholds.SWEEPS_BEFORE_CHAINS)
    return allowed


def _starts(graph: FactorGraph) -> Starts:
    """Choose the other starts. A fit that the user has told where to start gets fewer."""
    options = graph.options
    if graph.group.size > 1 or graph.held or options.point_unknowns or options.streamed:
        return Starts()
    if options.init:
        return Starts(wider=isinstance(options.init, Mapping))
    has_small_map = any(block.nonlinear and block.nonlinear.is_small for block in graph.blocks)
    is_picture = any(has_image_field(block.system) for block in graph.blocks if block.nonlinear)
    return Starts(
        chain=bool(graph.coefficient_blocks) and options.effort is not None,
        mirrored=has_small_map and graph.has_exact_solvers,
        wider=True,
        further=has_small_map
        or (graph.is_nonlinear and options.effort != "quick" and not is_picture),
    )
