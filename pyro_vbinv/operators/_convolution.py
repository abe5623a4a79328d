"""Blurs: convolution with a point-spread function under a boundary condition."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ._arrays import as_constant, as_shape
from ._base import LinearOperator
from ._matrices import Separable

_BOUNDARIES = ("zero", "periodic", "reflect")


def _source(position: np.ndarray, size: int, boundary: str) -> np.ndarray:
    """The pixel that a position outside the grid stands for, or -1 for none."""
    if boundary not in _BOUNDARIES:
        raise ValueError(f"boundary must be one of {_BOUNDARIES}; got {boundary!r}.")
    if boundary == "periodic":
        return position % size
    if boundary == "reflect":
        folded = position % (2 * size)
        return np.minimum(folded, 2 * size - 1 - folded)
    return np.where((position >= 0) & (position < size), position, -1)


def _convolution_matrix(psf: np.ndarray, shape: tuple[int, ...], boundary: str) -> sp.csr_matrix:
    taps, size = np.nonzero(psf), math.prod(shape)
    column = np.zeros((*shape, len(taps[0])), np.int64)
    inside = np.ones(column.shape, bool)
    for axis, length in enumerate(shape):
        position = np.arange(length)[:, None] + psf.shape[axis] // 2 - taps[axis]
        source = _source(position, length, boundary)
        source = source.reshape(*(length if a == axis else 1 for a in range(len(shape))), -1)
        column, inside = column * length + source, inside & (source >= 0)
    row, tap = np.nonzero(inside.reshape(size, -1))
    return sp.csr_matrix((psf[taps][tap], (row, column[inside])), shape=(size, size))


class GaussianBlur(Separable):
    """The Gaussian kernel of Maestrini, Aykroyd and Wand, (5) and (6), on a grid of any dimension.

    The kernel is the normal density at whole-pixel offsets. It is not renormalised.

    Args:
        shape: The grid.
        width: The kernel's standard deviation in pixels. Zero gives the identity.
        radius: Offsets beyond this along any axis are dropped. `None` keeps all that float64
            can tell from zero beside the peak.
        boundary: `"zero"`, `"periodic"` or `"reflect"`, as in `Convolution`.
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        width: float,
        radius: int | None = None,
        boundary: str = "zero",
    ) -> None:
        width = float(width)
        if not 0 <= width < math.inf:
            raise ValueError(f"width must be a finite number of pixels, at least 0; got {width}.")
        if radius is not None and not (radius >= 0 and float(radius).is_integer()):
            raise ValueError(f"radius must be a whole number, at least 0, or None; got {radius}.")
        reach = int(min(8.6 * width, math.inf if radius is None else radius))
        kernel = np.ones(1)
        if width:
            offsets = np.arange(-reach, reach + 1) / width
            kernel = np.exp(-0.5 * offsets**2) / (math.sqrt(2 * math.pi) * width)
        super().__init__([_convolution_matrix(kernel, (n,), boundary) for n in as_shape(shape)])
        self.width, self.radius, self.boundary = width, radius, boundary


class Convolution(LinearOperator):
    """Convolution with a point-spread function, applied by FFT.

    The result equals `scipy.ndimage.convolve`: the centre of `psf` is its entry `size // 2`.

    Args:
        psf: The point-spread function, with as many dimensions as `shape`.
        shape: The grid.
        boundary: What lies outside: `"zero"`, `"periodic"`, or `"reflect"` (c b a | a b c).
    """

    def __init__(self, psf: Any, shape: int | Sequence[int], boundary: str = "zero") -> None:
        from scipy.fft import next_fast_len

        shape = as_shape(shape)
        super().__init__(shape, shape)
        self.psf, self.boundary = as_constant(psf, "psf"), boundary
        if self.psf.dim() != len(shape) or not self.psf.numel():
            raise ValueError(
                f"psf has shape {tuple(self.psf.shape)} but the grid is {shape}; give it one "
                "dimension for each of the grid's."
            )
        fits = all(taps <= size for taps, size in zip(self.psf.shape, shape))
        self._exact_diagonal = boundary == "zero" or (boundary == "periodic" and fits)
        self._axes = tuple(range(1, len(shape) + 1))
        # The FFT runs on a torus: the grid, then the right margin, then the left one.
        self._torus: list[int] = []
        self._margins: list[Tensor] = []
        wrapped = []
        for size, taps in zip(shape, self.psf.shape):
            spare = taps // 2 if boundary == "zero" else taps
            length = size if boundary == "periodic" else next_fast_len(size + spare, real=True)
            position = np.arange(size, length)
            position = np.where(position < size + taps // 2, position, position - length)
            self._torus.append(length)
            self._margins.append(torch.from_numpy(_source(position, size, boundary)))
            wrapped.append((np.arange(taps) - taps // 2) % length)
        kernel = np.zeros(self._torus)
        np.add.at(kernel, np.ix_(*wrapped), self.psf.numpy())
        transfer = torch.fft.rfftn(torch.from_numpy(kernel))
        self._transfer = {torch.float64: transfer, torch.float32: transfer.to(torch.complex64)}

    def _filter(self, x: Tensor, adjoint: bool) -> Tensor:
        transfer = self._transfer[x.dtype]
        spectrum = torch.fft.rfftn(x, self._torus, self._axes)
        spectrum *= transfer.conj() if adjoint else transfer
        return torch.fft.irfftn(spectrum, self._torus, self._axes)

    def _crop(self, x: Tensor) -> Tensor:
        return x[tuple(map(slice, (len(x), *self.input_shape)))].flatten(1)

    def matvec(self, x: Tensor) -> Tensor:
        x = x.reshape(-1, *self.input_shape)
        if self.boundary == "reflect":
            for axis, margin in zip(self._axes, self._margins):
                x = torch.cat([x, x.index_select(axis, margin)], axis)
        return self._crop(self._filter(x, False))

    def rmatvec(self, y: Tensor) -> Tensor:
        x = self._filter(y.reshape(-1, *self.input_shape), True)
        if self.boundary == "reflect":
            for axis, size, margin in zip(self._axes, self.input_shape, self._margins):
                inside, outside = x.split([size, len(margin)], axis)
                x = inside.index_add(axis, margin, outside)
        return self._crop(x)

    def _matrix(self) -> Any:
        return _convolution_matrix(self.psf.numpy(), self.input_shape, self.boundary)

    def _nonzeros(self) -> float:
        return min(int(self.psf.count_nonzero()), self.shape[1]) * self.shape[0]

    def _gram(self) -> LinearOperator:
        if self.boundary != "periodic":
            return super()._gram()
        from scipy.signal import convolve

        # An even kernel's autocorrelation is odd, and so is centred like any other.
        psf = self.psf.numpy()
        method = "direct" if psf.size <= 1024 else "fft"
        return Convolution(convolve(psf, np.flip(psf), method=method), self.input_shape, "periodic")

    def _gram_diagonal(self, weight: Tensor) -> Tensor:
        squares = Convolution(self.psf.square(), self.input_shape, self.boundary)
        return squares.rmatvec(weight[None])[0].clamp(min=0)
