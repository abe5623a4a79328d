"""Moments with their Monte Carlo errors, and the measures of how well chains have mixed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from ..operators import fast_length

_CHUNK_ENTRIES = 2**18  # The measures are computed for so many numbers at a time, within the cache.
_OUTLIER = 5.0  # Mixing is judged on draws that are clipped at so many mean absolute deviations.


def effective_sample_size(chains: Tensor) -> Tensor:
    """Return each element's effective sample size, from a tensor (chains, draws, elements).

    It uses the initial monotone sequence estimator (Geyer, 1992), with autocovariances from an FFT.
    Pyro's own function needs memory quadratic in the number of draws. It is NaN for a constant.
    """
    return torch.cat([_effective_sample_size(chunk) for chunk in _chunks(chains)])


def _autocovariance(deviations: Tensor) -> Tensor:
    """Return the chains' mean autocovariance as (lags, elements), by SciPy's quicker FFT."""
    num_chains, num_draws = deviations.shape[:2]
    length = fast_length(2 * num_draws)
    spectrum = scipy.fft.rfft(deviations.numpy(force=True), length, axis=1)
    power = sum(np.einsum("cfe,cfe->fe", part, part) for part in (spectrum.real, spectrum.imag))
    sums = scipy.fft.irfft(power, length, axis=0)[:num_draws]
    return torch.from_numpy(sums).to(deviations.device) / (num_chains * num_draws)


def _effective_sample_size(chains: Tensor) -> Tensor:
    num_chains, num_draws = chains.shape[:2]
    means = chains.mean(1, keepdim=True)
    covariance = _autocovariance(chains - means)
    total_variance = covariance[0] + (means[:, 0].var(0) if num_chains > 1 else 0)
    correlation = 1 - (covariance[0] - covariance) / total_variance
    pairs = correlation[: num_draws // 2 * 2].unflatten(0, (-1, 2)).sum(1)
    correlation_time = 2 * pairs.clamp(min=0).cummin(0).values.sum(0) - 1
    # An anticorrelated chain of N draws in all is credited with at most N log10(N).
    total_draws = num_chains * num_draws
    return total_draws / correlation_time.clamp(min=1 / math.log10(max(total_draws, 10)))


def split_r_hat(chains: Tensor) -> Tensor:
    """Return each element's split R-hat, from a tensor (chains, draws, elements)."""
    return torch.cat([_split_r_hat(chunk) for chunk in _chunks(chains)])


def _split_r_hat(chains: Tensor) -> Tensor:
    length = chains.shape[1] // 2
    halves = torch.cat([chains[:, :length], chains[:, -length:]])
    means = halves.mean(1, keepdim=True)
    within = (halves - means).square_().mean((0, 1))
    total = within + means[:, 0].var(0)
    return (total / within * ((length - 1) / length)).sqrt()


def _chunks(chains: Tensor) -> tuple[Tensor, ...]:
    return chains.split(max(1, _CHUNK_ENTRIES // max(chains.shape[0] * chains.shape[1], 1)), 2)


class Mixing(NamedTuple):
    """How well chains have mixed, for each element.

    Far draws are clipped, since heavy tails would hide poor mixing (Vehtari et al., 2021). An
    element that is the same in all chains, as in a corner of a Cholesky factor, counts as mixed.

    Attributes:
        ess: The effective sample size for the centre of the distribution.
        spread_ess: The same for the distance from the centre.
        r_hat: The larger of the split R-hats of those two.
    """

    ess: Tensor
    spread_ess: Tensor
    r_hat: Tensor

    @classmethod
    def of(cls, chains: Tensor) -> Mixing:
        """Measure a tensor (chains, draws, elements)."""
        return cls(*map(torch.cat, zip(*map(cls._of_chunk, _chunks(chains)))))

    @classmethod
    def _of_chunk(cls, chains: Tensor) -> Mixing:
        deviations = chains - chains.mean((0, 1))
        scale = deviations.abs().mean((0, 1))
        clipped = (deviations / scale).clamp_(-_OUTLIER, _OUTLIER).float()
        both = torch.cat([clipped, clipped.abs()], 2)
        ess = _effective_sample_size(both).nan_to_num(0.0).double().reshape(2, -1)
        r_hat = _split_r_hat(both).nan_to_num(math.inf, math.inf).double().reshape(2, -1).amax(0)
        is_constant = (chains == chains[0, 0]).all(0).all(0)
        ess = ess.masked_fill(is_constant, chains[..., 0].numel())
        return cls(ess[0], ess[1], r_hat.masked_fill(is_constant, 1.0))


class Moments(NamedTuple):
    """Estimates of each element's mean and standard deviation.

    Attributes:
        mean_error: The standard error of the mean, in standard deviations.
        std_error: The relative standard error of the standard deviation.
        kurtosis: The fourth standardised moment, which is three for a normal.
    """

    mean: Tensor
    std: Tensor
    mean_error: Tensor
    std_error: Tensor
    kurtosis: Tensor

    @classmethod
    def of_chains(cls, chains: Tensor, mixing: Mixing) -> Moments:
        """Estimate them from a tensor (chains, draws, elements)."""
        mean = chains.mean((0, 1))
        squares = (chains - mean).square_()
        variance = squares.mean((0, 1))
        squares /= variance
        kurtosis = squares.square().mean((0, 1))
        # A chain may linger in a tail, which only the spread among the chains' own estimates shows.
        between = squares.mean(1).var(0) / len(chains)
        relative = ((kurtosis - 1) / mixing.spread_ess).maximum(between)
        return cls(mean, variance.sqrt(), mixing.ess.rsqrt(), relative.sqrt() / 2, kurtosis)

    @classmethod
    def of_weighted(cls, values: Tensor, weights: Tensor) -> Moments:
        """Estimate them from independent values (draws, elements), with weights that sum to one."""
        values = values[weights > 0]
        weights = weights[weights > 0]
        mean = weights @ values
        variance = weights @ (values - mean).square()
        squares = (values - mean).square() / variance
        mean_error = (weights.square() @ squares).sqrt()
        std_error = (weights.square() @ (squares - 1).square()).sqrt() / 2
        return cls(mean, variance.sqrt(), mean_error, std_error, weights @ squares.square())
