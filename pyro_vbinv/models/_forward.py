"""A forward operator with what ready-made models need to know of it."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..operators import as_operator
from ..operators._arrays import fixed_noise, rms


class Forward:
    """`gain` is the size of K x for x of size one."""

    def __init__(self, K: Any) -> None:
        self.operator = as_operator(K)
        self.gain = rms(self.operator.matvec(fixed_noise(1, self.operator.shape[1]))) or 1.0

    def channels(
        self, y: Tensor, mask: Tensor | None
    ) -> tuple[Tensor, Tensor | None, tuple[int, ...], Tensor]:
        """The data and mask with channels first, the channels' shape, and each one's magnitude."""
        shape = self.operator.output_shape
        if y.shape[-len(shape) :] != shape and y.shape[:-1] == shape:
            y, mask = y.movedim(-1, 0), None if mask is None else mask.movedim(-1, 0)
        if y.shape[-len(shape) :] != shape:
            raise ValueError(
                f"The data at site 'y' have shape {tuple(y.shape)}, but the operator gives "
                f"{shape}. Channels may come before those dimensions, or last."
            )
        used = y if mask is None else torch.where(mask, y, 0.0)
        size = used.nan_to_num(0.0, 0.0, 0.0).abs().flatten(-len(shape)).amax(-1)
        return y, mask, tuple(size.shape), torch.where(size > 0, size, 1.0)
