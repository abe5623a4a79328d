"""How heavy the tail of some importance weights is."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import softmax

from ._peak import Array


def tail_index(log_weights: Array) -> float:
    """Fit a generalised Pareto to the largest weights, by Zhang and Stephens (2009)."""
    count = math.ceil(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    top = np.sort(log_weights)[-count - 1 :]
    if top[-1] - top[0] < 1e-3:  # the proposal is the target, and the weights differ by rounding
        return -math.inf
    weights = np.exp(top - top[-1])
    excess = (weights[1:] - weights[0]).clip(1e-300)
    grid = np.arange(1, 31 + math.isqrt(count))
    quartile = excess[(count + 2) // 4 - 1]
    theta = 1 / excess[-1] + (1 - np.sqrt(len(grid) / (grid - 0.5))) / (3 * quartile)
    shapes = np.log1p(-theta[:, None] * excess).mean(1)
    best = softmax(count * (np.log(-theta / shapes) - shapes - 1)) @ theta
    return (count * float(np.log1p(-best * excess).mean()) + 5) / (count + 10)
