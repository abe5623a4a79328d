"""Tell the fits that are exact from those that `vb.fit` has to check."""

from __future__ import annotations

from ..graph import FactorGraph
from ..integration import Integration
from ..iteration import Fit


def is_exact(task: Fit | Integration) -> bool:
    """Say whether a finished fit is the model's posterior, given the values of its params.

    That is so if the model is Gaussian, or is so given some scales that have been integrated. Any
    other integrated site may have a peak that the search has missed.
    """
    if not (task.converged and _is_gaussian_given_points(task.graph)):
        return False
    return not isinstance(task, Integration) or task.has_only_scales


def _is_gaussian_given_points(graph: FactorGraph) -> bool:
    if graph.propagated or graph.is_nonlinear or graph.is_truncated or graph.coefficient_blocks:
        return False
    return graph.has_normal_rows and all(map(graph.is_point, graph.hyperparameters))
