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

    def _box(self, values: Tensor) -> Tensor:
        """The sum in each window that touches the grid."""
        for axis in self._axes:
            size, shape = values.shape[axis], list(values.shape)
            shape[axis] += self.window - 1
            total = values.new_zeros(shape)
            for offset in range(self.window):
                total.narrow(axis, offset, size).add_(values)
            values = total
        return values

    def _box_adjoint(self, values: Tensor) -> Tensor:
        for axis in self._axes:
            size = self.operator.grid[axis]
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

    @cached_property
    def _counts(self) -> Tensor:
        return self._box(self.operator.present().to(FLOAT))

    @cached_property
    def _inverse_counts(self) -> Tensor:
        return (self._counts > 0) / self._counts.clamp(min=1)

    @cached_property
    def weights(self) -> Tensor:
        """Each group's weight within its part, as the root of its number of rows."""
        rows = torch.stack([self._counts[self.part == e].amax(0) for e in range(len(self.orders))])
        axes = tuple(range(1, rows.dim()))
        # A group of one row would put a cusp in the density, on which samplers stall.
        used = rows.sqrt() * (rows >= rows.amax(axes, keepdim=True).clamp(max=2))
        return used / used.sum(axes, keepdim=True)

    def mean(self, squares: Tensor) -> Tensor:
        """Each group's mean square, added over the bands of its part."""
        means = self._box(squares) * self._inverse_counts.to(squares)
        return self._by_part(means, -1 - self.dims)

    def spread(self, slopes: Tensor) -> Tensor:
        """The adjoint of `mean`."""
        if self._joined:
            slopes = slopes.index_select(-1 - self.dims, self.part)
        return self._box_adjoint(slopes * self._inverse_counts)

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
