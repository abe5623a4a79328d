"""All that a `Posterior` holds, and how it is taken from a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..engine import Fit, Integral, linearity_remark, wall_remarks
from ..fragments import Remarking
from ._approximation import Approximation
from ._computed import with_computed
from ._fitted import Fitted
from ._gathering import gather_precision
from ._leave_one_out import Checks, LeaveOneOut
from ._mixture import Mixture


@dataclass(frozen=True)
class Record:
    """How a fit went, and what its bound may be compared with."""

    elbo: float
    trace: Sequence[float]
    converged: bool
    solver: str
    exact_bound: bool
    notes: Sequence[str]
    improper: Sequence[str]
    data: str
    remarks: Sequence[str] = ()
    integration_error: float | None = None
    nonlinearity: float | None = None


class Contents(NamedTuple):
    q: Fitted
    record: Record
    checks: Mapping[str, LeaveOneOut]


def snapshot(fit: Fit, notes: Sequence[str], computed: bool = False) -> Contents:
    """The fit as it stands after its last sweep. `computed` adds the nonlinear sites."""
    q = Approximation.of(fit.graph, fit.q)
    if fit.graph.group.size > 1:  # every process must take part in the last pass
        record = _record(fit, notes)
        for joint in q.joints:
            joint.marginals()
            gather_precision(joint)
        return Contents(q, record, Checks(fit))
    q = with_computed(q, [fit.graph.deterministic]) if computed else q
    return Contents(q, _record(fit, notes), Checks(fit))


def integrated(integral: Integral, notes: Sequence[str], converged: bool) -> Contents:
    """The checks that leave a datum out are those of the fit at the peak."""
    record = replace(
        _record(integral.centre, notes),
        elbo=integral.evidence[-1],
        trace=list(integral.evidence),
        converged=converged,
        exact_bound=False,
        integration_error=integral.error,
    )
    q = with_computed(Mixture.of(integral), [node.deterministic for node in integral.nodes])
    return Contents(q, record, Checks(integral.centre))


def _record(fit: Fit, notes: Sequence[str]) -> Record:
    graph, measure = fit.graph, fit.nonlinearity
    covariances = [g.covariance for g in fit.q.gaussians.values() if g.covariance is not None]
    if graph.is_spectral:  # a closer estimate of the log-determinant would cost as much as the fit
        covariances = []
    drift = sum(float(c.running_log_det() - c.log_det()) / 2 for c in covariances)
    trace = [elbo + drift for elbo in fit.ascent.current.trace]
    main = max(graph.leading.values(), key=lambda block: block.size, default=None)
    return Record(
        trace[-1],
        trace,
        fit.converged,
        "none" if main is None else main.choice.solver.name,
        fit.graph.has_exact_bound,
        list(notes),
        sorted(fragment.improper for fragment in graph.fragments if fragment.improper),
        fit.data,
        [
            *filter(None, (f.remark(fit.q) for f in graph.fragments if isinstance(f, Remarking))),
            *wall_remarks(graph, fit.q),
            *([] if measure is None else [linearity_remark(graph, fit.q, measure)]),
        ],
        nonlinearity=measure,
    )
