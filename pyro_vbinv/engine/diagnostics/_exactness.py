"""Tell the fits that are exact from those that `vb.fit` has to check, or doubts unchecked."""

from __future__ import annotations

import torch

from ... import _thresholds as thresholds
from ..._diagnostic import Diagnostic, diagnostic
from ...fragments import JointRows, LinkedData, Propagated, Propagating
from ...solvers import has_image_field
from ...tracing import quoted
from .._advice import second_opinion
from ..integration import Integration
from ..iteration import Fit


def is_exact(task: Fit | Integration) -> bool:
    """Say whether a finished fit is the model's posterior, given the values of its params.

    That is so if the model is Gaussian, or is so given some scales that have been integrated. Any
    other integrated site may have a peak that the search has missed.
    """
    return has_exact_nodes(task) and (isinstance(task, Fit) or task.has_only_scales)


def has_exact_nodes(task: Fit | Integration) -> bool:
    """Say whether a fit has converged, and is Gaussian given its params and integrated sites."""
    graph = task.graph
    if graph.propagated or graph.is_nonlinear or graph.is_truncated or graph.coefficient_blocks:
        return False
    is_gaussian = graph.has_normal_rows and all(map(graph.is_point, graph.hyperparameters))
    return is_gaussian and task.converged


def is_picture(task: Fit | Integration) -> bool:
    """Say whether the unknowns have an `ImageField` for their prior, which is slow to check."""
    return any(has_image_field(block.system) for block in task.graph.blocks)


def is_external(task: Fit | Integration) -> bool:
    """Say whether the fit has linearised a solver outside torch."""
    return any(block.nonlinear.is_external for block in task.graph.blocks)


def has_concave_predictors(task: Fit | Integration) -> bool:
    """Say whether a fit is of normal sites and of densities of predictors that are concave there.

    Such a model is very unlikely to have another peak that its integration has not looked for.
    """
    fit = task if isinstance(task, Fit) else task.centre
    others = [f for f in fit.graph.fragments if f.rows and not f.traits.normal]
    if not others or not all(isinstance(f, JointRows) and f.observed for f in others):
        return False
    return all(f.is_concave(fit.q) for f in others if isinstance(f, JointRows))


def doubts_unless_checked(task: Fit | Integration) -> tuple[Diagnostic, ...]:
    """Report weak binary data or counts beside a learned scale, which a Gaussian q biases.

    Expectation propagation removes that bias only if each effect has one row to itself.
    """
    fit = task if isinstance(task, Fit) else task.centre
    graph = fit.graph
    densities = [f.inner if isinstance(f, Propagated) else f for f in graph.fragments]
    links = [f for f in densities if isinstance(f, Propagating) and f.has_link]
    if not links or not graph.hyperparameters:
        return ()
    variances = torch.cat([fit.q.rows(f.rows[0]).variance.expand(f.size) for f in links])
    if not variances.mean() > thresholds.WEAK_ROW_VARIANCE:
        return ()
    sites = {link.site for link in links}
    if sites <= {f.site for f in graph.propagated}:
        unknowns = sum(block.size for block in graph.blocks)
        if LinkedData(links).group_count <= thresholds.WEAK_ROWS_PER_UNKNOWN * unknowns:
            return ()
    remedy = 'Use effort="thorough", or vb.sample.'
    if graph.options.effort == "thorough":
        remedy = second_opinion(graph)
    message = (
        f"The data at {quoted(sites)} say little about each effect, so the fit may put the scales "
        f"too low by a standard deviation or more, and it is unchecked. {remedy}"
    )
    return (diagnostic("weak_data", sites, message),)
