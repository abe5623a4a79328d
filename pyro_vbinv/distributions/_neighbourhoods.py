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

    Arrays are (..., bands, *grid) on the side of the rows and (..., parts, *grid) on the other.
    """

    def __init__(self, operator: Partials, window: int, isotropic: bool) -> None:
        self.operator, self.window, self.dims = operator, window, len(operator.grid)
        self._band_orders = [sum(index) for index in operator.bands]
        labels = self._band_orders if isotropic else list(range(len(operator.bands)))
        distinct = list(dict.fromkeys(labels))
        self.part = torch.tensor([distinct.index(label) for label in labels])
        self.orders = torch.tensor([self._band_orders[labels.index(label)] for label in distinct])
        self._joined = len(distinct) < len(labels)

    def _box(self, values: Tensor, adjoint: bool = False) -> Tensor:
        for axis in range(-self.dims, 0):
            total, size = values.clone(), values.shape[axis]
            for offset in range(-((self.window - 1) // 2), self.window // 2 + 1):
                offset = -offset if adjoint else offset
                if 0 < abs(offset) < size:
                    source = values.narrow(axis, max(offset, 0), size - abs(offset))
                    total.narrow(axis, max(-offset, 0), size - abs(offset)).add_(source)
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
        """Each group's weight within its part: equal, but zero for a group without rows."""
        used = (self._by_part(self._counts, 0) > 0).to(FLOAT)
        return used / used.sum(tuple(range(1, used.dim())), keepdim=True)

    def mean(self, squares: Tensor) -> Tensor:
        """Each group's mean square, added over the bands of its part."""
        means = self._box(squares) * self._inverse_counts.to(squares)
        return self._by_part(means, -1 - self.dims)

    def spread(self, slopes: Tensor) -> Tensor:
        """The adjoint of `mean`."""
        if self._joined:
            slopes = slopes.index_select(-1 - self.dims, self.part)
        return self._box(slopes * self._inverse_counts, adjoint=True)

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
