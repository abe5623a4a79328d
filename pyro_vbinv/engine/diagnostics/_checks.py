"""The list of checks that every finished fit goes through, whichever entry point made it.

To add a check, write a function from a `Result` to its diagnostics, and add it to `CHECKS`. Its
code also needs a row in docs/trust.md, and a case in tests/engine/test_diagnostics.py.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from ..._diagnostic import Diagnostic, diagnostic
from ...fragments import Fragment, Propagating
from ...operators import ordinary_tensors
from ...solvers import SOLVE_FAILED, deferring_failures
from ...tracing import quoted
from .._advice import second_opinion
from ..integration import Integration
from ..iteration import Fit, Reason, collapses
from ._boundary import wrong_boundary
from ._linearity import nonlinear_map, nonlinearity
from ._pictures import unsupported_pictures
from ._residuals import misfit_of_data
from ._result import Result
from ._scales import collapsed_scales, estimates_at_boundary, narrow_scales


def _events(result: Result) -> Iterable[Diagnostic]:
    """Report what happened on the way, such as a rival optimum or a fallback to mean field."""
    return result.events


def _doubts_of_the_model(result: Result) -> Iterable[Diagnostic]:
    """Report what the model itself has put among its sites' `infer={"remarks": ...}`."""
    return [own for own in result.fit.graph.remarks if isinstance(own, Diagnostic)]


def _raised_weights(result: Result) -> Iterator[Diagnostic]:
    """Report expectation propagation that converged only with a floor on its weights."""
    if result.fit.q.caution:
        sites = {f.site for f in result.fit.graph.propagated if f.signed and not f.observed}
        yield diagnostic(
            "ep_raised_weights",
            sites,
            f"Expectation propagation settled for {quoted(sites)} only with raised weights: the "
            "data have several sparse explanations. Where those differ the error bars may be off "
            f"severalfold, and joint draws are too narrow. {second_opinion(result.fit.graph)}",
        )


def _failed_solves(result: Result) -> Iterator[Diagnostic]:
    """Report the blocks whose iterative solves did not converge."""
    for block, gaussian in zip(result.fit.graph.blocks, result.fit.q.gaussians.values()):
        if gaussian.covariance is not None and gaussian.covariance.failed:
            yield diagnostic(SOLVE_FAILED.code, block.parts, SOLVE_FAILED.message)


def _poor_integration(result: Result) -> Iterator[Diagnostic]:
    """Report a quadrature rule that is imprecise, and nodes whose fits went wrong."""
    if result.integral is None:
        return
    quality = result.integral.quality
    sites = result.strategy.held
    if quality.is_imprecise:
        tail = f", and Pareto's k is {quality.pareto_k:.2f}" if quality.has_heavy_tail else ""
        yield diagnostic(
            "integration_not_converged",
            sites,
            f"The integration over {quoted(sites)} did not converge in {quality.nodes} nodes: its "
            f"error is {quality.error:.2g} standard deviations{tail}. Give those sites more "
            f"informative priors. {second_opinion(result.fit.graph)}",
        )
    if quality.is_cut_off:
        yield diagnostic(
            "nodes_failed",
            sites,
            f"The fit failed at nodes that cover {quality.failed_share:.0%} of the posterior of "
            f"{quoted(sites)}, which is cut off there: {quality.failure.rstrip('.')}. Keep "
            "their priors away from such values.",
        )
    if quality.has_unconverged_nodes:
        yield diagnostic(
            "nodes_not_converged",
            sites,
            f"The fit did not converge at nodes that hold {quality.unconverged_share:.0%} of the "
            f"weight. {_more_sweeps(result)}.",
        )


def _not_converged(result: Result) -> Iterator[Diagnostic]:
    """Report sweeps that ended short of their tolerance. An integration has checks of its own."""
    fit = result.fit
    if result.integral is not None or fit.converged:
        return
    sweeps = len(fit.last.trace)
    change = f"{fit.last.change:.1e}" if math.isfinite(fit.last.change) else "unknown"
    if fit.stop is None:
        message = (
            f"The fit has made {sweeps} sweeps, and has not been run to its end: its relative "
            f"change is {change}. Call run() to go on."
        )
    else:
        message = (
            f"The fit did not converge in {sweeps} sweeps: its relative change is {change}, "
            f"against tol={fit.stop.tol:g}."
        )
        has_other_cause = fit.solve_failed or fit.q.caution or any(collapses(fit))
        if fit.stop.reason is Reason.BREAKDOWN:
            message += f" The next sweep broke down: {fit.stop.error}"
        elif not has_other_cause:
            again = " Or call run() to go on." if fit.graph.options.effort is None else ""
            message += f" {_more_sweeps(result)}.{again}"
    yield diagnostic("not_converged", (), message)


def _more_sweeps(result: Result) -> str:
    """Say how to allow more sweeps. `vb.fit` has no option for that."""
    if result.fit.graph.options.effort is None:
        return "Raise max_iter"
    return "Fit it with vb.CAVI and a higher max_iter"


def _heavy_tails(result: Result) -> Iterator[Diagnostic]:
    """Report heavy tails that the planner was free to propagate, but could not.

    A user who asks for mean field knows its limits, and is not warned of them.
    """
    graph = result.fit.graph
    if graph.options.propagate != "auto" or graph.coefficient_blocks:
        return
    fields = {f.site for f in graph.fragments if _is_heavy_field(f)}
    sites = fields | {f.site for f in graph.fragments if graph.is_multimodal(f)}
    if sites:
        remedy = "Write one local scale, or a marginal family such as Horseshoe."
        if fields:
            remedy = "Give the field a lighter tail, such as Laplace."
        yield diagnostic(
            "heavy_tails",
            sites,
            f"The error bars under {quoted(sites)} may be several times too narrow: mean field "
            "keeps one explanation of the data, and expectation propagation needs a proper density "
            f"for each row. {remedy} {second_opinion(graph)}",
        )


def _is_heavy_field(fragment: Fragment) -> bool:
    is_heavy = isinstance(fragment, Propagating) and not fragment.log_concave
    return is_heavy and fragment.traits.is_field


CHECKS: tuple[Callable[[Result], Iterable[Diagnostic]], ...] = (
    _events,
    _raised_weights,
    collapsed_scales,
    _failed_solves,
    estimates_at_boundary,
    wrong_boundary,
    _poor_integration,
    nonlinear_map,
    _not_converged,
    narrow_scales,
    _heavy_tails,
    _doubts_of_the_model,
    misfit_of_data,
    unsupported_pictures,
)


@ordinary_tensors()
def diagnose(task: Fit | Integration) -> Result:
    """Run all checks on a fit or an integration as it stands. Nothing is changed or warned of."""
    integral = task.integral if isinstance(task, Integration) else None
    fit = task if integral is None else integral.centre
    assert isinstance(fit, Fit), "an integration must have been run before it is diagnosed"
    with deferring_failures(fit.graph.plans):
        measure = nonlinearity(fit.graph, fit.q)
        result = Result(task.strategy, fit, integral, task.converged, task.events, measure)
        found = tuple(diagnostic for check in CHECKS for diagnostic in check(result))
    return replace(result, diagnostics=found)
