"""Line integrals for computed tomography."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._algebra import Batched
from ._arrays import as_constant, as_shape
from ._matrices import Matrix


def _view(rows: int, columns: int, angle: float, detectors: int) -> sp.csr_matrix:
    """One view by Joseph's method: step along the steeper axis, interpolate along the other."""
    cos, sin = math.cos(angle), math.sin(angle)
    by_rows = abs(cos) >= abs(sin)
    steps, width = (rows, columns) if by_rows else (columns, rows)
    along, across = (-sin, cos) if by_rows else (cos, -sin)
    offset = np.arange(detectors)[:, None] - (detectors - 1) / 2
    crossing = (offset - along * (np.arange(steps) - (steps - 1) / 2)) / across + (width - 1) / 2
    cell = np.floor(crossing).astype(np.int64) + np.arange(2)[:, None, None]
    length = (1 - np.abs(crossing - cell)) / abs(across)
    keep = (cell >= 0) & (cell < width) & (length > 1e-12)
    _, ray, step = np.nonzero(keep)
    pixel = step * columns + cell[keep] if by_rows else cell[keep] * columns + step
    return sp.csr_matrix((length[keep], (ray, pixel)), shape=(detectors, rows * columns))


class ParallelBeam(Batched):
    """Parallel-beam projections of an image, or of each slice `x[k]` of a volume.

    The result has shape `(angles, detectors)`, after the slice axis for a volume. Pixels and
    detectors have unit size and share their centre. At angle 0 the rays run down the columns.

    Args:
        shape: `(rows, columns)` or `(slices, rows, columns)`.
        angles: The views in radians, or how many to spread evenly over half a turn.
        detectors: Detectors per view; by default enough to cover the diagonal.
    """

    def __init__(self, shape: Sequence[int], angles: Any, detectors: int | None = None) -> None:
        grid = as_shape(shape)
        if len(grid) not in (2, 3):
            raise ValueError(f"shape must have two or three dimensions; got {grid}.")
        if isinstance(angles, int | np.integer):
            angles = np.linspace(0, math.pi, as_shape(int(angles), "angles")[0], endpoint=False)
        self.angles = as_constant(angles, "angles").reshape(-1)
        rows, columns = grid[-2:]
        if detectors is None:
            detectors = columns + 2 * math.ceil((math.hypot(rows, columns) - columns) / 2)
        (detectors,) = as_shape(detectors, "detectors")
        views = [_view(rows, columns, angle, detectors) for angle in self.angles.tolist()]
        plane = Matrix(sp.vstack(views), grid[-2:], (len(views), detectors))
        super().__init__(plane, math.prod(grid[:-2]))
        self.input_shape, self.output_shape = grid, grid[:-2] + plane.output_shape
