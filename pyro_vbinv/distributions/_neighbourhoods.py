"""How an `ImageField` groups its rows, and what each group weighs. See guides/images.md."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators import FLOAT, Partials, multiplicity

_FREQUENCIES = 4096  # about as many stand for the whole spectrum


class Shares(NamedTuple):
    """Of a stationary Gaussian field with unit scale; per pixel, with the parts last."""

    share: Tensor  # how much of the precision each part supplies; they add up to one
    variance: Tensor  # of the part's rows
    log_det: Tensor  # of the precision


class _Tables(NamedTuple):
    """For each window: one over its number of rows in each band, and its weight in each part."""

    inverse_counts: Tensor
    weights: Tensor


class Neighbourhoods:
    """Means over overlapping windows. A part is the bands that share one local scale.

    Arrays are (..., bands, *grid) on the side of the rows and (..., parts, *windows) on the other.
    Windows overhang the grid on every side alike.
    """

    def __init__(self, operator: Partials, window: int, isotropic: bool) -> None:
        self.operator, self.window, self.dims = operator, window, len(operator.grid)
        self._band_orders = [sum(index) for index in operator.bands]
        labels = self._band_orders if isotropic else list(range(len(operator.bands)))
        distinct = list(dict.fromkeys(labels))
        self.part = torch.tensor([distinct.index(label) for label in labels])
        self.orders = torch.tensor([self._band_orders[labels.index(label)] for label in distinct])
        self._joined = len(distinct) < len(labels)
        self._axes = [a for a in range(-self.dims, 0) if window > 1 and operator.grid[a] > 1]
        self._tables: _Tables | None = None

    def _box(self, values: Tensor) -> Tensor:
        """The sum in each window that touches the grid."""
        if not self._axes:
            return values.clone()
        margins = [0] * (2 * self.dims)
        for axis in self._axes:
            margins[-2 * axis - 2] = margins[-2 * axis - 1] = self.window - 1
        return self._sums(torch.nn.functional.pad(values, margins))

    def _sums(self, values: Tensor) -> Tensor:
        """The sum in each window that lies within the array: the adjoint of `_box`."""
        for axis in self._axes:
            size = values.shape[axis] - self.window + 1
            total = values.narrow(axis, 0, size) + values.narrow(axis, 1, size)
            for offset in range(2, self.window):
                total.add_(values.narrow(axis, offset, size))
            values = total
        return values

    def _by_part(self, values: Tensor, axis: int) -> Tensor:
        if not self._joined:
            return values
        shape = list(values.shape)
        shape[axis] = len(self.orders)
        return values.new_zeros(shape).index_add(axis, self.part.to(values.device), values)

    def _table(self, like: Tensor) -> _Tables:
        """They are as large as the rows, so only those of the last dtype are kept."""
        if self._tables is None or self._tables.weights.dtype != like.dtype:
            inverse_counts = []
            weights: dict[int, Tensor] = {}
            for index, part in zip(self.operator.bands, self.part.tolist()):
                counts = self._counts(index, like.dtype)
                inverse_counts.append(counts.reciprocal().nan_to_num_(posinf=0.0))
                weights[part] = counts.maximum(weights[part]) if part in weights else counts
            for rows in weights.values():
                # A group of one row would put a cusp in the density, on which samplers stall.
                rows.masked_fill_(rows < rows.max().clamp(max=2), 0).sqrt_()
                rows /= rows.sum()
            tables = torch.stack(inverse_counts), torch.stack(list(weights.values()))
            self._tables = _Tables(*tables)
        return _Tables(*(table.to(like.device) for table in self._tables))

    def _counts(self, index: Sequence[int], dtype: torch.dtype) -> Tensor:
        """How many rows of one band each window holds: a product of the counts along the axes."""
        counts = torch.ones((), dtype=dtype)
        for size, order in zip(self.operator.grid, index):
            window = self.window if size > 1 else 1
            ends = torch.arange(size + window - 1, dtype=dtype) + 1 - order // 2
            along = ends.clamp(0, size - order) - (ends - window).clamp(0, size - order)
            counts = counts[..., None] * along
        return counts

    def weights_like(self, like: Tensor) -> Tensor:
        """Each group's weight within its part, as the root of its number of rows."""
        return self._table(like).weights

    def mean(self, squares: Tensor) -> Tensor:
        """Each group's mean square, added over the bands of its part."""
        means = self._box(squares).mul_(self._table(squares).inverse_counts)
        return self._by_part(means, -1 - self.dims)

    def spread(self, slopes: Tensor, factors: Tensor) -> Tensor:
        """The adjoint of `mean`, of the slopes times a factor for each part."""
        slopes = slopes * factors
        if self._joined:
            slopes = slopes.index_select(-1 - self.dims, self.part)
        return self._sums(slopes.mul_(self._table(slopes).inverse_counts))

    @cached_property
    def _spectra(self) -> Tensor:
        """Each part's squared gain, (parts, frequencies)."""
        grid = self.operator.grid
        most = round(_FREQUENCIES ** (1 / sum(size > 1 for size in grid)))
        gains = torch.meshgrid(*(_gains(min(size, most)) for size in grid), indexing="ij")
        bands = [multiplicity(index) * _monomial(gains, index) for index in self.operator.bands]
        return self._by_part(torch.stack(bands).flatten(1), 0)

    def shares(self, blend: Tensor) -> Shares:
        """For the precision that weighs the first order by `blend` and any other by the rest."""
        first = (self.orders == self.orders[0]).to(blend.device)
        weights = torch.where(first, blend[..., None], 1 - blend[..., None])
        spectra = self._spectra.to(blend)
        precision = weights @ spectra
        variance = precision.reciprocal() @ spectra.T / spectra.shape[1]
        log_det = (precision / spectra[first].sum(0)).log().mean(-1)
        return Shares(weights * variance, variance, log_det)


def _gains(count: int) -> Tensor:
    """A first difference's squared gain at evenly spread frequencies."""
    return 2 - 2 * torch.cos(math.pi * (torch.arange(count, dtype=FLOAT) + 0.5) / count)


def _monomial(gains: Sequence[Tensor], index: Sequence[int]) -> Tensor:
    return torch.stack([gain**k for gain, k in zip(gains, index)]).prod(0)
