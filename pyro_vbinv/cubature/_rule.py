"""A cubature rule of any size for the standard normal distribution."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy.special import stdtrit

from ._peak import Array


@lru_cache(64)
def normal_rule(count: int, size: int, copy: int) -> tuple[Array, Array]:
    """Nodes, and weights that sum to one, exact for quadratics. Each `copy` errs differently."""
    shift = np.random.default_rng([count, size, copy]).random(size)
    places = (np.arange(count)[:, None] * _generator(count, size) + np.floor(shift * count)) % count
    # Within its cell, each copy keeps clear of the ends, and of the other copies.
    offsets = np.where((np.arange(size) + copy) % 2, 0.25, 0.75)
    # The nodes follow a Student-t, to meet a tail that the map has missed. A few cannot afford to.
    freedom = (2 + size) * max(1.0, 32 / count)
    spread = stdtrit(freedom, (places + offsets) / count)
    nodes = (1 + 1 / freedom) * spread
    weights = np.exp(((freedom + 1) * np.log1p(spread**2 / freedom) - nodes**2).sum(1) / 2)
    weights /= weights.sum()
    nodes = nodes - weights @ nodes
    values, vectors = np.linalg.eigh(nodes.T * weights @ nodes)
    return nodes @ (vectors / np.sqrt(values)) @ vectors.T, weights


@lru_cache(64)
def _generator(count: int, size: int) -> Array:
    """A rank-one lattice, by the component-by-component search of Sloan and Reztsov (2002)."""
    choices = np.array([k for k in range(1, count // 2 + 1) if math.gcd(k, count) == 1])
    choices = np.random.default_rng(0).permutation(choices)[:128]
    places = np.arange(count) / count
    kernel = 1 + 3 * (places**2 - places + 1 / 6)
    factors = kernel[choices[:, None] * np.arange(count) % count]
    chosen, product = [1], kernel
    for _ in range(size - 1):
        best = int((factors @ product).argmin())
        chosen, product = [*chosen, choices[best]], product * factors[best]
    return np.array(chosen)
