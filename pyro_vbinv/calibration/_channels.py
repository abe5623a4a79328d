"""A picture with its channels first, as the measurements of its noise need it."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..operators import FLOAT
from ._brightness import smoothed

_FILLING_WIDTH = 0.8  # A gap is filled by the mean under a Gaussian of this width, in pixels.


def brightness_and_colour(channels: int) -> Tensor:
    """Return orthonormal rows, which give the channels' mean and then contrasts between them."""
    k = torch.arange(channels, dtype=FLOAT)
    rows = torch.cos(math.pi * k[:, None] * (k + 0.5) / channels)
    return rows / rows.norm(dim=1, keepdim=True)


class Channels:
    """The channels of some data. Those that are masked whole, as repeats may be, are left out.

    Args:
        values: The data, with zeros where they are masked.
        seen: True where they were seen.
        axis: The axis of their channels, or None.

    Attributes:
        mask: `seen` as it was given.
        is_used: Whether each of the data's channels is among these.
        values: The data, (channels, *grid).
        seen: Their mask, in the same shape.
        complete: The pixels that have all channels.
        grey: The mean of the channels.
    """

    def __init__(self, values: np.ndarray, seen: np.ndarray, axis: int | None) -> None:
        self.axis = axis
        self.mask = torch.from_numpy(seen)
        by_channel = seen[None] if axis is None else np.moveaxis(seen, axis, 0)
        self.is_used = np.array([own.any() for own in by_channel])
        self.values = self.split(values)
        self.seen = self.split(seen)
        self.complete = np.asarray(self.seen.all(0))
        self.grey = self.values.mean(0)

    def split(self, array: np.ndarray) -> np.ndarray:
        """Return these channels of an array that is laid out as the data are."""
        return (array[None] if self.axis is None else np.moveaxis(array, self.axis, 0))[
            self.is_used
        ]

    def arranged(self, fields: np.ndarray) -> Tensor:
        """Invert `split`. A single field is left to broadcast over the channels."""
        if len(fields) > 1:
            fields = fields[(self.is_used.cumsum() - 1).clip(0)]
        array = fields[0] if self.axis is None else np.moveaxis(fields, 0, self.axis)
        return torch.from_numpy(array.copy())

    def psfs(self, psf: np.ndarray) -> np.ndarray:
        """Return a stack of each channel's PSF, or of the one that they share. Each sums to one."""
        psfs = psf[None]
        if self.axis is not None and psf.ndim == self.values.ndim:
            is_each = psf.shape[self.axis] == len(self.is_used)
            psfs = self.split(psf) if is_each else np.moveaxis(psf, self.axis, 0)
        totals = psfs.sum(tuple(range(1, psfs.ndim)), keepdims=True)
        fits = psfs.ndim == self.values.ndim and len(psfs) in (1, len(self.values))
        if not (fits and (totals > 0).all()):
            raise ValueError(
                f"psf has shape {psf.shape}; it must have a positive sum, and the picture's "
                f"{self.grey.ndim} dimensions, with or without the axis of its channels."
            )
        return psfs / totals

    def filled(self) -> np.ndarray:
        """Return `grey`, with the local mean in each gap."""
        if self.complete.all():
            return self.grey
        local = smoothed(self.values, self.seen, _FILLING_WIDTH)
        return np.where(self.seen, self.values, local).mean(0)
