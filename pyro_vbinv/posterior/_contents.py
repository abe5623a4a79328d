"""All that a `Posterior` holds, and how it is taken from a finished fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .._diagnostic import Diagnostic
from ..engine import (
    Fit,
    Integral,
    Integration,
    Result,
    Task,
    describe,
    linearity_remark,
    truncation_remarks,
)
from ..fragments import Remarking
from ..solvers import SOLVE_FAILED
from ._approximation import Approximation
from ._computed import with_computed
from ._fitted import Fitted
from ._gathering import gather_precision
from ._leave_one_out import Checks, LeaveOneOut
from ._mixture import Mixture


@dataclass(frozen=True)
class Record:
    """How a fit went, and what its bound may be compared with.

    Attributes:
        elbo: The bound, or after an integration the log evidence.
        trace: The same after each sweep, or after each round of the integration.
        converged: Whether the fit met its tolerance.
        solver: The name of the largest block's solver.
        exact_bound: Whether `elbo` is a true lower bound, and not an estimate.
        diagnostics: What the checks found.
        improper: A signature of each improper prior. Bounds compare only if these agree.
        data: A fingerprint of the data.
        remarks: Sentences for `summary()`, which say how the fit was made.
        integration_error: That of the quadrature rule, if there was one.
        nonlinearity: How far a linearised map is from linear, if there is one.
        check: The outcome of the check against the exact posterior; see `Posterior.check`.
    """

    elbo: float
    trace: Sequence[float]
    converged: bool
    solver: str
    exact_bound: bool
    diagnostics: tuple[Diagnostic, ...]
    improper: Sequence[str]
    data: str
    remarks: Sequence[str] = ()
    integration_error: float | None = None
    nonlinearity: float | None = None
    check: str = "skipped"

    @property
    def notes(self) -> list[str]:
        """The diagnostics' messages, as a file holds them."""
        return [found.message for found in self.diagnostics]


class Contents(NamedTuple):
    """The fitted q, the record of its fit, and the leave-one-out checks by data site."""

    q: Fitted
    record: Record
    checks: Mapping[str, LeaveOneOut]

    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """Return those of the fit, and one for any solve that has failed since."""
        found = self.record.diagnostics
        if any(own.code == SOLVE_FAILED.code for own in found):
            return found
        has_failed = any(joint.solve_failed for joint in self.q.joints)
        return (*found, SOLVE_FAILED) if has_failed else found


def fitted_q(task: Task) -> Fitted:
    """Return the q of a fit or an integration as it stands."""
    if isinstance(task, Integration):
        assert task.integral is not None
        return _mixture(task.integral)
    return Approximation.of(task.graph, task.q)


def _mixture(integral: Integral) -> Fitted:
    return with_computed(Mixture.of(integral), [node.deterministic for node in integral.nodes])


def contents_of(result: Result) -> Contents:
    """Take a snapshot of a result. The checks of an integration are those of its central fit."""
    fit = result.fit
    if result.integral is not None:
        return Contents(_mixture(result.integral), _record(result), Checks(fit))
    q = Approximation.of(fit.graph, fit.q)
    record = _record(result)
    if fit.graph.group.size > 1:
        # Every process must take part in these solves, so they cannot wait until they are needed.
        for joint in q.joints:
            joint.marginals()
            gather_precision(joint)
    elif fit.graph.options.effort is not None:  # Only vb.fit reports nonlinear deterministic sites.
        q = with_computed(q, [fit.graph.deterministic])
    return Contents(q, record, Checks(fit))


def _record(result: Result) -> Record:
    graph = result.fit.graph
    integral = result.integral
    trace = _corrected_trace(result.fit) if integral is None else list(integral.evidence)
    largest = max(graph.main_blocks.values(), key=lambda block: block.size, default=None)
    return Record(
        elbo=trace[-1],
        trace=trace,
        converged=result.converged,
        solver="none" if largest is None else largest.choice.solver.name,
        exact_bound=integral is None and graph.has_exact_bound,
        diagnostics=result.diagnostics,
        improper=sorted(fragment.improper for fragment in graph.fragments if fragment.improper),
        data=result.fit.identity.data,
        remarks=_remarks(result),
        integration_error=None if integral is None else integral.quality.error,
        nonlinearity=result.nonlinearity,
    )


def _corrected_trace(fit: Fit) -> list[float]:
    """Shift the bounds by what the sweeps' running log-determinants have drifted from the truth."""
    covariances = [g.covariance for g in fit.q.gaussians.values() if g.covariance is not None]
    drift = sum(float(own.running_log_det() - own.reported_log_det()) / 2 for own in covariances)
    return [elbo + drift for elbo in fit.last.trace]


def _remarks(result: Result) -> list[str]:
    graph = result.fit.graph
    q = result.fit.q
    remarks = [*describe(result.strategy), *(own for own in graph.remarks if isinstance(own, str))]
    for fragment in graph.fragments:
        if isinstance(fragment, Remarking) and (remark := fragment.remark(q)):
            remarks.append(remark)
    remarks += truncation_remarks(graph, q)
    if result.nonlinearity is not None:
        remarks.append(linearity_remark(graph, q, result.nonlinearity))
    verifier = result.fit.verifier
    if verifier is not None and verifier.call.external.forward:
        remarks.append(f"The fit took the model's solver {verifier.call.external.describe()}.")
    return remarks
