"""The prior of an unknown blur. See guides/instruments.md."""

from __future__ import annotations

import math
from collections.abc import Sequence

import pyro.distributions as dist
import torch

from ..operators import as_shape
from ._scalar import Parameter


class BlurKernel(dist.Independent):
    """A sparse, non-negative blur in two dimensions, whose taps sum to about one.

    The taps are independent Gamma variables, so that divided by their sum they are Dirichlet.
    `vb.fit` and `AutoConjugate` estimate such a site by blind deconvolution. It must be the PSF in
    one call of `vb.operators.convolve`, whose result is the mean of the data.

    Example:
        >>> psf = pyro.sample("psf", BlurKernel((15, 15)))
        >>> pyro.sample("y", noise.likelihood(convolve(psf / psf.sum(), scene)), obs=y)

    Args:
        shape: The rows and columns of the blur.
        concentration: That of each tap. Below one, most taps are near zero.
    """

    def __init__(self, shape: Sequence[int], concentration: Parameter = 0.5) -> None:
        sizes = as_shape(shape)
        if len(sizes) != 2:
            raise ValueError(f"shape must give the blur's rows and columns; got {shape!r}.")
        concentration = torch.as_tensor(1.0 * concentration)
        taps = dist.Gamma(concentration, concentration * math.prod(sizes))
        super().__init__(taps.expand(sizes), 2)

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> dist.Independent:
        if tuple(batch_shape) == self.batch_shape:
            return self
        return self.base_dist.expand((*batch_shape, *self.event_shape)).to_event(2)
