"""The result of an integration: its weighted nodes, the sites' marginals, and its quality."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ... import _thresholds as thresholds
from ...distributions import Table
from ...fragments import Tabulated
from ..iteration import Fit
from ._node import Node
from ._space import Space

_GRID_POINTS = 385  # The length of the table of each marginal.
# That of a log reaches this far from its peak, or this many of its half-widths if that is further.
_GRID_REACH = 150
_GRID_WIDTHS = 40

_Profile = tuple[np.ndarray, np.ndarray]  # A grid in one coordinate, and the log density on it.


@dataclass(frozen=True)
class Quality:
    """How well an integration went.

    Attributes:
        nodes: How many nodes the last rule had.
        error: The largest error of any mean or standard deviation, in standard deviations.
        pareto_k: The tail index of the nodes' importance weights.
        failed_share: The share of the rule that lies at nodes whose fit raised an error.
        failure: The message of the first such error.
        unconverged_share: The weight of the nodes whose fit did not converge.
    """

    nodes: int
    error: float
    pareto_k: float
    failed_share: float
    failure: str
    unconverged_share: float

    @property
    def has_heavy_tail(self) -> bool:
        return self.pareto_k > thresholds.PARETO_K

    @property
    def is_imprecise(self) -> bool:
        return self.error > thresholds.INTEGRATION_ERROR or self.has_heavy_tail

    @property
    def is_cut_off(self) -> bool:
        return self.failed_share > thresholds.LOST_NODE_WEIGHT

    @property
    def has_unconverged_nodes(self) -> bool:
        return self.unconverged_share > thresholds.LOST_NODE_WEIGHT

    @property
    def is_good(self) -> bool:
        return not (self.is_imprecise or self.is_cut_off or self.has_unconverged_nodes)


@dataclass(frozen=True)
class Integral:
    """The nodes that have weight, and what was learned of the integrated sites.

    Attributes:
        weights: The nodes' weights, which sum to one.
        log_densities: The log of the integrated sites' joint posterior density at each node.
        integrated: The names of the held sites that are integrated, and not maximised.
        marginals: The marginals of those sites whose elements each have a coordinate of their own.
        reach: For each of those, how far a draw may stray from its node, in its coordinates.
        centre: The fit at the highest peak.
        evidence: The log evidence after each refinement of the quadrature rule.
        quality: The rule's error, and how the fits at its nodes fared.
        at_boundary: The maximised sites whose best value is an end of their support.
    """

    nodes: Sequence[Node]
    weights: Tensor
    log_densities: Tensor
    integrated: Sequence[str]
    marginals: Mapping[str, Tabulated]
    reach: Mapping[str, Tensor]
    centre: Fit
    evidence: Sequence[float]
    quality: Quality
    at_boundary: Sequence[str]


def tabulated_marginals(space: Space, marginals: Sequence[_Profile]) -> dict[str, Tabulated]:
    """Collect the coordinates' marginals into a table for each integrated site that can have one.

    That needs a fixed support, and a coordinate for each element.
    """
    tables = {}
    for name, part in space.parts.items():
        bounds = space.bijectors[name].bounds
        if bounds is None or name in space.moving or name in space.maximised:
            continue
        profiles = list(map(_regridded, marginals[part], space.logarithmic[part]))
        nodes = torch.from_numpy(np.stack([grid for grid, _ in profiles], 1))
        logs = torch.from_numpy(np.stack([log_density for _, log_density in profiles], 1))
        cells = torch.gradient(nodes, dim=0)[0]
        normalised = logs - (logs + cells.log()).logsumexp(0)
        tables[name] = Tabulated(Table(nodes, normalised, cells), bounds)
    return tables


def _regridded(marginal: _Profile, logarithmic: bool) -> _Profile:
    """Interpolate onto a grid of fixed length. That of a log stops before powers overflow."""
    grid, logs = marginal
    half_width = float(np.ptp(grid[logs > logs.max() - 0.5])) / 2
    limit = max(_GRID_REACH, _GRID_WIDTHS * half_width) if logarithmic else np.inf
    near = grid[abs(grid - grid[logs.argmax()]) < limit]
    new_grid = np.interp(np.linspace(0, len(near) - 1, _GRID_POINTS), np.arange(len(near)), near)
    return new_grid, np.interp(new_grid, grid, logs)
