"""First-kind integral equations from Hansen's Regularization Tools, written from their kernels.

Each is discretised by the midpoint rule, and its data are counts y ~ Poisson(exp(A x)).
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..operators import FLOAT, as_operator
from ._problem import Problem


def _midpoints(n: int) -> Tensor:
    return (torch.arange(n, dtype=FLOAT) + 0.5) / n


def _counts(matrix: Tensor, truth: Tensor, seed: int) -> Problem:
    generator = torch.Generator().manual_seed(seed)
    return Problem(as_operator(matrix), truth, torch.poisson((matrix @ truth).exp(), generator))


def phillips(n: int = 100, seed: int = 0) -> Problem:
    """Kernel φ(s − t) and solution φ(t) on [−6, 6], where φ = 1 + cos(πt/3) for |t| < 3.

    The solution is scaled by √h, as coefficients of orthonormal box functions are.
    """
    t, step = 12 * _midpoints(n) - 6, 12 / n

    def bump(u: Tensor) -> Tensor:
        return (1 + (math.pi * u / 3).cos()) * (u.abs() < 3)

    return _counts(step * bump(t[:, None] - t), math.sqrt(step) * bump(t), seed)


def foxgood(n: int = 100, seed: int = 0) -> Problem:
    """Kernel √(s² + t²) and solution t on [0, 1]."""
    t = _midpoints(n)
    return _counts(torch.hypot(t[:, None], t) / n, t, seed)


def gravity(n: int = 100, seed: int = 0) -> Problem:
    """The vertical field of a line of mass at depth ¼, with density sin πt + ½ sin 2πt."""
    t = _midpoints(n)
    kernel = 0.25 / (0.25**2 + (t[:, None] - t) ** 2) ** 1.5
    return _counts(kernel / n, (math.pi * t).sin() + 0.5 * (2 * math.pi * t).sin(), seed)


def heat(n: int = 100, seed: int = 0) -> Problem:
    """The inverse heat equation: the Volterra kernel t^(−3/2) exp(−1/(4t)) / (2√π), and a pulse."""
    t = _midpoints(n)
    lag = (t[:, None] - t + 0.5 / n).clamp(min=1e-9)
    kernel = lag**-1.5 * (-0.25 / lag).exp() / (2 * math.sqrt(math.pi))
    u = 20 * t
    pulse = torch.where(u < 3, 0.75 + (u - 2) * (3 - u), 0.75 * (-2 * (u - 3)).exp())
    return _counts(kernel / n, torch.where(u < 2, 0.75 * u**2 / 4, pulse) * (t < 0.5), seed)
