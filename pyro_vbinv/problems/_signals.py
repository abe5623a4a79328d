"""Signals, images and a plume to reconstruct."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..operators import FLOAT, GaussianBlur, as_constant, as_operator, as_shape, fixed_noise
from ..posterior import require_extra
from ._problem import Problem


def blurred(
    truth: Any, width: float, noise: float, radius: int | None = None, seed: int = 0
) -> Problem:
    """`truth` under a `GaussianBlur` and Gaussian noise of standard deviation `noise`."""
    truth = as_constant(truth, "truth")
    K = GaussianBlur(truth.shape, width, radius)
    return Problem(K, truth, K @ truth + noise * fixed_noise(*truth.shape, seed=seed))


def blocks(n: int = 100) -> Tensor:
    """The Blocks function of Donoho and Johnstone (1994), scaled to a standard deviation of 7."""
    places = [0.1, 0.13, 0.15, 0.23, 0.25, 0.4, 0.44, 0.65, 0.76, 0.78, 0.81]
    jumps = torch.tensor([4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2], dtype=FLOAT)
    t = (torch.arange(n, dtype=FLOAT) + 0.5) / n
    signal = (t[:, None] > torch.tensor(places, dtype=FLOAT)).to(FLOAT) @ jumps
    return 7 * signal / signal.std()


def shepp_logan(shape: Sequence[int]) -> Tensor:
    """The Shepp-Logan phantom with Toft's contrasts, in [0, 1]; in 3-D its ellipsoids."""
    ellipses = [  # value, half-axes, centre, tilt in degrees
        (1.0, 0.69, 0.92, 0.0, 0.0, 0),
        (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
        (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
        (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
        (0.1, 0.21, 0.25, 0.0, 0.35, 0),
        (0.1, 0.046, 0.046, 0.0, 0.1, 0),
        (0.1, 0.046, 0.046, 0.0, -0.1, 0),
        (0.1, 0.046, 0.023, -0.08, -0.605, 0),
        (0.1, 0.023, 0.023, 0.0, -0.606, 0),
        (0.1, 0.023, 0.046, 0.06, -0.605, 0),
    ]
    axes = [(2 * torch.arange(n, dtype=FLOAT) + 1) / n - 1 for n in as_shape(shape)]
    *depth, down, right = torch.meshgrid(*axes, indexing="ij")
    image = torch.zeros_like(right)
    for value, a, b, x0, y0, tilt in ellipses:
        cos, sin, x, y = (
            math.cos(math.radians(tilt)),
            math.sin(math.radians(tilt)),
            right - x0,
            -down - y0,
        )
        radius = ((x * cos + y * sin) / a) ** 2 + ((y * cos - x * sin) / b) ** 2
        image[radius + sum((z / b) ** 2 for z in depth) <= 1] += value
    return image.clamp(min=0)


def picture(name: str, shape: Sequence[int]) -> Tensor:
    """One of scikit-image's grey photographs, such as `"camera"`, resized and scaled to [0, 1]."""
    image = getattr(require_extra("skimage.data", "examples"), name)()
    resized = require_extra("skimage.transform", "examples").resize(image, as_shape(shape))
    return as_constant(resized / resized.max(), name)


def plume(
    measurements: int = 300, steps: int = 30, noise: float = 0.3, seed: int = 0, shift: float = 0.0
) -> Problem:
    """A short release seen by stations downwind, as Gaussian puffs under a veering wind.

    `shift` moves every station sideways, which gives a rival source-receptor matrix.
    """
    u = torch.special.ndtr(fixed_noise(3, measurements, 1, seed=seed))
    distance, bearing, time = 2 + 6 * u[0], 1.6 * (u[1] - 0.5), (steps + 6) * u[2] + 1
    emitted = torch.arange(steps, dtype=FLOAT)
    across = distance * (bearing - 0.5 * (emitted / 3).sin()) + shift
    spread = 0.25 * distance + 0.5
    exponent = ((time - emitted - distance) ** 2 + across**2) / (2 * spread**2)
    matrix = torch.where((exponent < 6) & (time > emitted), (-exponent).exp() / spread**2, 0.0)
    truth = 20 * (1 - ((emitted - 0.45 * steps) / (0.13 * steps)) ** 2).clamp(min=0)
    data = matrix @ truth + noise * fixed_noise(measurements, seed=seed + 1000)
    return Problem(as_operator(matrix), truth, data)
