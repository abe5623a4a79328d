"""Read a user's picture, mask and PSF for `Restoration`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..operators import LinearOperator
from ..operators._arrays import as_constant, as_pairs, as_tensor, is_complex
from ._common import Data

_MOST_CHANNELS = 4


class Picture(NamedTuple):
    """Checked data. `axis` is that of the channels, if any, and `size` the range of the values."""

    data: Data
    axis: int | None
    size: Tensor

    @property
    def channels(self) -> int | None:
        return None if self.axis is None else self.data.values.shape[self.axis]

    @property
    def count(self) -> int:
        """How many values were seen."""
        return self.data.values.numel() if self.data.mask is None else int(self.data.mask.sum())

    @property
    def grid(self) -> tuple[int, ...]:
        return _without(self.data.values.shape, self.axis)

    def require_variation(self) -> None:
        """Refuse data from which no noise level can be learned."""
        values, mask = self.data.values, self.data.mask
        seen = values if mask is None else torch.where(mask, values, torch.nan)
        rows = seen.reshape(1, -1) if self.axis is None else seen.movedim(self.axis, 0).flatten(1)
        if self.data.given and all(_range(row[row.isfinite()]) == 0 for row in rows):
            raise ValueError(
                "The data at site 'y' are constant, so there is nothing to restore and no noise "
                "level to learn. Check that the picture and its mask were read correctly."
            )


def _range(values: Tensor) -> Tensor:
    return values.max() - values.min() if values.numel() else values.sum()


def _without(shape: Any, axis: int | None) -> tuple[int, ...]:
    return tuple(n for i, n in enumerate(shape) if axis is None or i != axis % len(shape))


def read_psf(psf: Any) -> Tensor:
    """The PSF scaled to sum to one, so that the picture keeps the data's units."""
    if isinstance(psf, LinearOperator):
        raise ValueError(f"psf must be an array; pass {psf!r} as operator= instead.")
    psf = as_constant(psf, "psf")
    if not psf.dim() or not psf.sum() > 1e-6 * psf.abs().sum():
        raise ValueError(
            "psf must be an array with a positive sum, as a blur keeps the picture's brightness. "
            "For another filter pass operator=vb.operators.Convolution(...)."
        )
    return psf / psf.sum()


def _channel_axis(
    shape: tuple[int, ...], expected: tuple[int, ...] | None, dims: int | None, choice: Any
) -> int | None:
    """`expected` is the shape without channels, and `dims` its length, where they are known."""
    if (
        choice is None
        or isinstance(choice, int | np.integer)
        and -len(shape) <= choice < len(shape)
    ):
        candidates = [choice]
    elif choice != "auto":
        raise ValueError(f'channel_axis must be "auto", None or an axis of y; got {choice!r}.')
    elif expected is not None:
        candidates = [None, -1, 0]
    else:
        few = [axis for axis in (-1, 0) if shape and shape[axis] <= _MOST_CHANNELS]
        candidates = [None, *few] if dims or len(shape) < 3 else [*few, None]
    for axis in candidates:
        grid = _without(shape, axis)
        if grid == expected or (expected is None and grid and dims in (None, len(grid))):
            return axis if axis is None else -1 if axis == len(shape) - 1 else int(axis)
    wanted = f"the operator's output shape {expected}" if expected else "an array"
    wanted = f"the PSF's {dims} dimensions" if dims and not expected else wanted
    raise ValueError(
        f"The data at site 'y' have shape {shape}; expected {wanted}, with any colour channels "
        "first or last. For other channels or a stack, state channel_axis=."
    )


def _read_mask(mask: Any, shape: torch.Size, axis: int | None) -> Tensor:
    used = as_tensor(mask, "mask") != 0
    if axis is not None and tuple(used.shape) == _without(shape, axis):
        return used.unsqueeze(axis).expand(shape)
    return used


def read_picture(
    y: Any, mask: Any, operator: LinearOperator | None, dims: int | None, channel_axis: Any
) -> Picture:
    """`dims` is the PSF's number of dimensions, if there is one."""
    name, paired = "The data at site 'y'", operator is not None and operator.is_complex
    if y is None and operator is None:
        raise ValueError("Without an operator the picture's shape comes from y; pass the data.")
    if is_complex(y) and not paired:
        raise ValueError(
            f"{name} are complex, which needs a complex operator such as vb.operators.Fourier. For "
            "a complex picture, pass its real and imaginary parts as a last axis of two."
        )
    values = None if y is None else as_pairs(y, name) if is_complex(y) else as_tensor(y, name)
    expected = None if operator is None else operator.output_shape
    shape = torch.Size(expected or ()) if values is None else values.shape
    axis = _channel_axis(tuple(shape), expected, dims, None if paired else channel_axis)
    used = None if mask is None else _read_mask(mask, shape, -1 if paired else axis)
    if isinstance(y, np.ma.MaskedArray) and not paired:
        seen = torch.from_numpy(~np.ma.getmaskarray(y))
        used = seen if used is None else used & seen if used.shape == shape else used
    data = Data.of(values, used, tuple(shape))
    seen = data.values if data.mask is None else data.values[data.mask]
    if not seen.numel():
        raise ValueError(
            f"{name} are empty or all masked. mask must be True where y was seen, not where it "
            "is missing."
        )
    size = _range(seen)
    return Picture(data, axis, torch.where(size > 0, size, 1.0))
