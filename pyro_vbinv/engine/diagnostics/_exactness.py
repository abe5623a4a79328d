"""Tell the fits that are exact from those that `vb.fit` has to check."""

from __future__ import annotations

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
