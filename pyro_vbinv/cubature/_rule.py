"""A quasi-Monte Carlo rule of any size for the standard normal distribution.

A shifted rank-one lattice is mapped through the quantiles of a Student-t, whose heavy tails reach
mass that a proposal has missed. Importance weights then turn it into a rule for the normal.
"""

from __future__ import annotations

import itertools
import math
from functools import lru_cache

import numpy as np
from scipy.special import stdtrit

from ._density import Array

_HEAVY_TAILED_COUNT = 32  # A rule with fewer nodes cannot spare any, and gets lighter tails.
_FEW_DIMENSIONS = 8
_CANDIDATES = 128  # The search tries at most this many values for each entry of the generator.


def lattice_size(wanted: int, size: int) -> int:
    """Return the least number of nodes, from `wanted` on, that suits `size` dimensions.

    Each dimension needs a generator of its own. A prime has the most, and in many dimensions some
    must be left to choose from.
    """
    if size <= _FEW_DIMENSIONS:
        return max(wanted, 2 * size + 1)
    counts = itertools.count(max(wanted, 4 * size))
    return next(count for count in counts if all(count % k for k in range(2, count)))


@lru_cache(64)
def normal_rule(count: int, size: int, copy: int) -> tuple[Array, Array]:
    """Return `count` nodes in `size` dimensions, and weights that sum to one.

    The rule is exact for quadratics. Each `copy` has another shift, and so another error.
    """
    shift = np.random.default_rng([count, size, copy]).random(size)
    places = (np.arange(count)[:, None] * _generator(count, size) + np.floor(shift * count)) % count
    # Within its cell, each copy keeps clear of the ends, and of the other copies.
    offsets = np.where((np.arange(size) + copy) % 2, 0.25, 0.75)
    freedom = (2 + size) * max(1.0, _HEAVY_TAILED_COUNT / count)
    spread = stdtrit(freedom, (places + offsets) / count)
    nodes = (1 + 1 / freedom) * spread
    # Each weight is the ratio of the normal density to the Student-t's.
    weights = np.exp(((freedom + 1) * np.log1p(spread**2 / freedom) - nodes**2).sum(1) / 2)
    weights /= weights.sum()
    # Centring and whitening the nodes makes their first two moments exact.
    nodes = nodes - weights @ nodes
    values, vectors = np.linalg.eigh(nodes.T * weights @ nodes)
    return nodes @ (vectors / np.sqrt(values)) @ vectors.T, weights


@lru_cache(64)
def _generator(count: int, size: int) -> Array:
    """Return the generating vector of a rank-one lattice.

    It is found by the component-by-component search of Sloan and Reztsov (2002).
    """
    choices = np.array([k for k in range(1, count // 2 + 1) if math.gcd(k, count) == 1])
    choices = np.random.default_rng(0).permutation(choices)[:_CANDIDATES]
    places = np.arange(count) / count
    # The worst-case error is a sum of products of this kernel, with Bernoulli's polynomial B₂.
    kernel = 1 + 3 * (places**2 - places + 1 / 6)
    factors = kernel[choices[:, None] * np.arange(count) % count]
    chosen = [1]
    product = kernel
    for _ in range(size - 1):
        best = int((factors @ product).argmin())
        chosen.append(choices[best])
        product = product * factors[best]
    return np.array(chosen)
