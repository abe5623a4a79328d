"""A direct solve on the pixels that the data hardly see. See guides/images.md.

In a blur's margin and in a mask's holes the prior alone rules, and no circulant knows their shape.
Their broad modes would take most of CG's steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..operators import FLOAT, Partials
from ._contract import System

_FAINT = 0.4  # of the average pixel's data, below which a neighbourhood counts as unseen
_FEW, _SHARE = 2**15, 1 / 8  # so many pixels, or such a share of them, are cheap to factorise


class Unseen:
    """Which pixels those are, and the differences that touch them. Set `index` holds all those."""

    def __init__(self, system: System, index: int, weights: Sequence[Tensor]) -> None:
        differences = system.rows[index].operator
        assert isinstance(differences, Partials)
        self.system, self.index, self.differences = system, index, differences
        seen = self._seen(weights)
        self.pixels = _faint(seen.reshape(differences.grid))
        # The broad modes rise about so, away from the data.
        self.profile = (seen[self.pixels] + 1e-3 * seen.mean()).rsqrt()

    def __len__(self) -> int:
        return len(self.pixels)

    def _seen(self, weights: Sequence[Tensor]) -> Tensor:
        parts = [
            rows.operator.weighted_gram_diagonal((weight > 0).to(FLOAT))
            if rows.data
            else torch.zeros(self.system.size, dtype=FLOAT)
            for rows, weight in zip(self.system.rows, weights)
        ]
        return self.system.total(parts).reshape(len(self.differences.mix), -1).mean(0).clamp(min=0)

    @cached_property
    def _touching(self) -> tuple[np.ndarray, Any]:
        """The numbers of one channel's rows that touch the pixels, and their entries there."""
        grey = Partials(self.differences.grid, self.differences.orders, torch.eye(1, dtype=FLOAT))
        matrix = grey.explicit_matrix()[:, self.pixels.numpy()]
        numbers = np.flatnonzero(np.diff(matrix.indptr))
        return numbers, matrix[numbers]

    def _others(self, weights: Sequence[Tensor], diagonal: Tensor) -> Tensor:
        """A diagonal for the other rows, which bounds them if their entries are positive."""
        v = torch.zeros(self.differences.input_shape, dtype=FLOAT).flatten(1)
        v[:, self.pixels] = self.profile
        images = [
            torch.zeros(1, v.numel(), dtype=FLOAT)
            if i == self.index
            else rows.operator.rmatvec(rows.operator.matvec(v.reshape(1, -1)) * weight)
            for i, (rows, weight) in enumerate(zip(self.system.rows, weights))
        ]
        lumped = self.system.total(images).view_as(v)[:, self.pixels] / self.profile
        return lumped.maximum(diagonal.view_as(v)[:, self.pixels]).amax(0)

    def solver(self, weights: Sequence[Tensor], rest: Tensor, unit: float) -> UnseenSolver:
        """For the precision over `unit`, of whose diagonal the other rows supply `rest`."""
        (numbers, matrix), mix = self._touching, self.differences.mix
        others = self._others(weights, rest * unit) / torch.linalg.svdvals(mix)[-1] ** 2
        own = weights[self.index].reshape(len(self.differences.bands), len(mix), -1)
        bands, places = np.divmod(numbers, own.shape[2])
        blocks = []
        for weight in own[bands, :, places].T.numpy():
            block = matrix.T @ sp.diags(weight) @ matrix
            blocks.append((block + sp.diags(others.numpy() + 1e-10 * block.diagonal())) / unit)
        return UnseenSolver(self.pixels, torch.linalg.inv(mix), sp.block_diag(blocks, "csc"))


class UnseenSolver:
    """Holds a precision on `pixels`, for the channels that `unmix` turns into the unknowns'."""

    def __init__(self, pixels: Tensor, unmix: Tensor, precision: Any) -> None:
        self.pixels, self.unmix, self.precision = pixels, unmix, precision

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_factor"}

    @cached_property
    def _factor(self) -> Any:
        from scipy.sparse.linalg import splu

        return splu(self.precision, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def add_to(self, total: Tensor, residual: Tensor) -> None:
        """Add the solution for each vector of `residual`."""
        shape = len(residual), len(self.unmix), -1
        b = self.unmix.T @ residual.reshape(shape).index_select(2, self.pixels).double()
        x = torch.from_numpy(self._factor.solve(b.flatten(1).numpy().T).T).reshape(shape)
        total.view(shape).index_add_(2, self.pixels, (self.unmix @ x).to(total.dtype))


def _faint(seen: Tensor) -> Tensor:
    """Their numbers; none where a factorisation would be dear, as in a volume."""
    from scipy.ndimage import uniform_filter

    faint = torch.from_numpy(uniform_filter(seen.numpy(), 3)) < _FAINT * seen.mean()
    cheap = seen.squeeze().dim() <= 2 and faint.sum() <= max(_FEW, _SHARE * seen.numel())
    return (faint & cheap).flatten().nonzero()[:, 0]
