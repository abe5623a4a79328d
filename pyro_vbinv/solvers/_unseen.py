"""A direct solve on the pixels that the data hardly see. See guides/images.md.

In a blur's margin and in a mask's holes the prior alone rules, and no circulant knows their shape.
Their broad modes would take most of CG's steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from scipy.linalg import lapack
from threadpoolctl import ThreadpoolController
from torch import Tensor

from ..operators import FLOAT, Partials
from ._contract import System

_FAINT = 0.4  # of the average pixel's data, below which a neighbourhood counts as unseen
_ENTRIES = 64  # of the factor for each pixel of the picture; a solve then costs a step of CG


class Direct(NamedTuple):
    """Band factors of a precision on `pixels`, for the channels that `unmix` turns into x's."""

    pixels: Tensor
    unmix: Tensor
    factor: np.ndarray

    def add_to(self, total: Tensor, residual: Tensor) -> None:
        """Add the solution for each vector of `residual`."""
        shape = len(residual), len(self.unmix), -1
        b = self.unmix.T @ residual.reshape(shape).index_select(2, self.pixels).double()
        x, _ = lapack.dpbtrs(self.factor, b.flatten(1).numpy().T, lower=1, overwrite_b=1)
        solution = self.unmix @ torch.from_numpy(x.T).reshape(shape)
        total.view(shape).index_add_(2, self.pixels, solution.to(total.dtype))


class Unseen:
    """Which pixels those are, and the differences that touch them. Set `index` holds all those.

    There are none where the factor would be dear, as in a volume.
    """

    def __init__(self, system: System, index: int, weights: Sequence[Tensor]) -> None:
        differences = system.rows[index].operator
        assert isinstance(differences, Partials)
        self.system, self.index, self.differences = system, index, differences
        seen = self._seen(weights)
        self.pixels = _faint(seen.reshape(differences.grid))
        if len(self.pixels):
            self._arrange()
        # The broad modes rise about so, away from the data.
        self._profile = (seen[self.pixels] + 1e-3 * seen.mean()).rsqrt()

    def _seen(self, weights: Sequence[Tensor]) -> Tensor:
        parts = [
            rows.operator.weighted_gram_diagonal((weight > 0).to(FLOAT))
            if rows.data
            else torch.zeros(self.system.size, dtype=FLOAT)
            for rows, weight in zip(self.system.rows, weights)
        ]
        return self.system.total(parts).reshape(len(self.differences.mix), -1).mean(0).clamp(min=0)

    def _arrange(self) -> None:
        """Order the pixels for a narrow band, and keep one channel's rows that touch them."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        grey = Partials(self.differences.grid, self.differences.orders, torch.eye(1, dtype=FLOAT))
        matrix = grey.explicit_matrix()[:, self.pixels.numpy()]
        self._rows = np.flatnonzero(np.diff(matrix.indptr))
        links = (abs(matrix).T @ abs(matrix)).tocsr()
        order = reverse_cuthill_mckee(links, symmetric_mode=True).astype(np.int64)
        self._matrix, links = matrix[self._rows][:, order], links[order][:, order].tocoo()
        self._width = int((links.row - links.col).max()) + 1
        cheap = len(order) * self._width <= _ENTRIES * grey.shape[1]
        self.pixels = self.pixels[order] if cheap else self.pixels[:0]

    def _others(self, weights: Sequence[Tensor], diagonal: Tensor) -> Tensor:
        """A diagonal for the other rows, which bounds them if their entries are positive."""
        v = torch.zeros(self.differences.input_shape, dtype=FLOAT).flatten(1)
        v[:, self.pixels] = self._profile
        images = [
            torch.zeros(1, v.numel(), dtype=FLOAT)
            if i == self.index
            else rows.operator.rmatvec(rows.operator.matvec(v.reshape(1, -1)) * weight)
            for i, (rows, weight) in enumerate(zip(self.system.rows, weights))
        ]
        lumped = self.system.total(images).view_as(v)[:, self.pixels] / self._profile
        return lumped.maximum(diagonal.view_as(v)[:, self.pixels]).amax(0)

    def direct(self, weights: Sequence[Tensor], rest: Tensor, unit: float) -> Direct | None:
        """For the precision over `unit`, of whose diagonal the other rows supply `rest`."""
        if not len(self.pixels):
            return None
        mix = self.differences.mix
        others = self._others(weights, rest * unit) / torch.linalg.svdvals(mix)[-1] ** 2
        own = weights[self.index].reshape(len(self.differences.bands), len(mix), -1)
        bands, places = np.divmod(self._rows, own.shape[2])
        entries = np.zeros((len(mix), len(self.pixels), self._width))
        for band, weight in zip(entries, own[bands, :, places].T.numpy()):
            lower = sp.tril(self._matrix.T @ sp.diags(weight / unit) @ self._matrix, format="coo")
            band[lower.col, lower.row - lower.col] = lower.data
            band[:, 0] = (1 + 1e-10) * band[:, 0] + others.numpy() / unit
        with _blas().limit(limits=1):  # else SciPy's idle threads stall torch's
            factor, failed = lapack.dpbtrf(
                entries.reshape(-1, self._width).T, lower=1, overwrite_ab=1
            )
        return None if failed else Direct(self.pixels, torch.linalg.inv(mix), factor)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(internal_api="openblas")


def _faint(seen: Tensor) -> Tensor:
    from scipy.ndimage import uniform_filter

    faint = torch.from_numpy(uniform_filter(seen.numpy(), 3)) < _FAINT * seen.mean()
    return (faint & (seen.squeeze().dim() <= 2)).flatten().nonzero()[:, 0]
