"""A finished integration."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...distributions import Table
from ...fragments import Grid
from .._fit import Fit
from ._node import Node
from ._space import Space

_GRID = 385


@dataclass(frozen=True)
class Integral:
    """The nodes that have weight, and what was learned of the integrated sites.

    Attributes:
        log_densities: The integrated sites' joint posterior density at each node.
        marginals: Of those whose elements each have a coordinate of their own.
        reach: For those, how far a draw may stray from its node, in their coordinates.
        centre: The fit at the highest point.
        evidence: The log evidence after each round of the design.
        error: Of any mean or standard deviation, in standard deviations.
    """

    nodes: Sequence[Node]
    weights: Tensor
    log_densities: Tensor
    integrated: Sequence[str]
    marginals: Mapping[str, Grid]
    reach: Mapping[str, Tensor]
    centre: Fit
    evidence: Sequence[float]
    error: float


def grids(space: Space, marginals: Sequence[tuple[np.ndarray, np.ndarray]]) -> dict[str, Grid]:
    """The coordinates' marginals, by site."""
    found = {}
    for name, part in space.parts.items():
        bounds = space.charts[name].bounds
        if bounds is not None and name not in (*space.moving, *space.maximised):
            nodes, logs = (
                torch.from_numpy(np.stack(a, 1)) for a in zip(*map(_thinned, marginals[part]))
            )
            cells = torch.gradient(nodes, dim=0)[0]
            found[name] = Grid(
                Table(nodes, logs - (logs + cells.log()).logsumexp(0), cells), bounds
            )
    return found


def _thinned(marginal: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """On a grid of fixed length, which stops before powers of exp(grid) overflow."""
    grid, logs = marginal
    grid = grid[abs(grid - grid[logs.argmax()]) < max(150, 40 * _spread(grid, logs))]
    thin = np.interp(np.linspace(0, len(grid) - 1, _GRID), np.arange(len(grid)), grid)
    return thin, np.interp(thin, *marginal)


def _spread(grid: np.ndarray, logs: np.ndarray) -> float:
    return float(np.ptp(grid[logs > logs.max() - 0.5])) / 2
