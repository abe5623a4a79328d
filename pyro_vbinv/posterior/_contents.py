"""All that a `Posterior` holds, and how it is taken from a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..engine import Fit, wall_remarks
from ..fragments import Remarking
from ._approximation import Approximation
from ._gathering import gather_precision
from ._leave_one_out import Checks, LeaveOneOut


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


class Contents(NamedTuple):
    q: Approximation
    record: Record
    checks: Mapping[str, LeaveOneOut]


def snapshot(fit: Fit, notes: Sequence[str]) -> Contents:
    """The fit as it stands after its last sweep."""
    graph = fit.graph
    covariances = [g.covariance for g in fit.q.gaussians.values() if g.covariance is not None]
    drift = sum(float(c.running_log_det() - c.log_det()) / 2 for c in covariances)
    trace = [elbo + drift for elbo in fit.ascent.current.trace]
    main = max(graph.leading.values(), key=lambda block: block.size, default=None)
    record = Record(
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
        ],
    )
    q = Approximation.of(graph, fit.q)
    if graph.group.size > 1:  # every process must take part in the last pass
        for joint in q.joints:
            joint.marginals()
            gather_precision(joint)
    return Contents(q, record, Checks(fit))
