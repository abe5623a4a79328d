"""The error of a measured PSF, from the spectrum of the blurred picture.

An error of relative size ε adds ε² S(ω) to that spectrum, where S is the scene's. It shows wherever
the PSF claims to pass nothing. Whittle's (1953) likelihood fits (|K|² + ε²) S + σ² to the
periodogram, with a smooth S. See guides/instruments.md.
"""

from __future__ import annotations

import itertools
import logging
import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import fft

_LOG = logging.getLogger(__name__)
_SEGMENT_PIXELS = 256**2  # A larger picture is cut into segments, whose periodograms are averaged.
_MOST_SEGMENTS = 4  # Along each axis.
_TAPERED_SHARE = 0.3  # The share of each axis over which Tukey's window falls to zero.
_LOWEST_CYCLES = 5  # Frequencies with fewer cycles in a segment are left out.
_MOST_FREQUENCIES = 6000
_LEAST_FREQUENCIES = 400
_SCORING_STEPS = 40
_SMALL_GAIN = 0.05  # The scoring ends once a step gains fewer nats than this.
_FIRST_ERROR = 0.05  # The value of ε from which its fit starts.
_SIGNIFICANT_NATS = 15.0  # An error counts if it raises the likelihood by this much,
_SIGNIFICANT_LEVEL = 1.3  # and the noise level by this factor.


class PsfError(NamedTuple):
    """What a PSF's error adds to the noise.

    Attributes:
        relative: The root mean square error of the transfer function, which is one at zero.
        level: The standard deviation of white noise that would do as much harm as the error and
            the noise together.
    """

    relative: float
    level: float


def squared_gain(psf: np.ndarray, window: np.ndarray) -> np.ndarray:
    """Return |K|² as a periodogram under this window sees it, which fills narrow zeros."""
    torus = [fft.next_fast_len(n + max(n, taps)) for n, taps in zip(window.shape, psf.shape)]
    of_psf, of_window = (
        fft.irfftn(np.square(np.abs(fft.rfftn(own, torus))), torus) for own in (psf, window)
    )
    by_lag = of_psf * of_window / of_window.flat[0]
    for axis, size in enumerate(window.shape):  # Negative lags are folded onto the window's period.
        by_lag = by_lag.take(range(size), axis) + by_lag.take(range(-size, 0), axis)
    return fft.fftn(by_lag).real.clip(0)


def _tukey(size: int) -> np.ndarray:
    to_end = np.minimum(np.arange(1, size + 1), np.arange(size, 0, -1)) / (size + 1)
    return np.square(np.sin(math.pi * (to_end / _TAPERED_SHARE).clip(max=0.5)))


def _periodogram(picture: np.ndarray, window: np.ndarray) -> np.ndarray:
    """Return the mean periodogram of segments that are spread over the picture (Welch, 1967)."""
    starts = [
        np.linspace(0, size - side, min(math.ceil(size / side), _MOST_SEGMENTS)).astype(int)
        for size, side in zip(picture.shape, window.shape)
    ]
    powers = []
    for corner in itertools.product(*starts):
        segment = picture[tuple(slice(at, at + side) for at, side in zip(corner, window.shape))]
        powers.append(np.square(np.abs(fft.fftn((segment - segment.mean()) * window))))
    return np.mean(powers, 0) / np.square(window).sum()


def _smooth_basis(frequencies: np.ndarray) -> np.ndarray:
    """Return orthonormal columns for log S, which is cubic in log |ω| and varies with direction."""
    radius = np.linalg.norm(frequencies, axis=1)
    log = np.log(radius) - np.log(radius).mean()
    directions = (frequencies / radius[:, None]).T
    columns = [log**2, log**3]
    # On the unit sphere, the products of four coordinates include those of two and the constant.
    for factors in itertools.combinations_with_replacement(directions, 4):
        product = np.prod(factors, 0)
        columns += [product, product * log]
    return np.linalg.qr(np.column_stack(columns))[0]


class _Whittle(NamedTuple):
    """The likelihood of a periodogram. Its parameters are log S's, log σ² and perhaps log ε²."""

    power: np.ndarray
    gain: np.ndarray
    basis: np.ndarray

    def parts(self, parameters: np.ndarray) -> tuple[np.ndarray, float, float]:
        """Return S, σ² and ε²."""
        count = self.basis.shape[1]
        noise, *error = np.exp(parameters[count:].clip(-60, 60))
        return np.exp((self.basis @ parameters[:count]).clip(-60, 60)), noise, sum(error)

    def log_likelihood(self, parameters: np.ndarray) -> float:
        scene, noise, error = self.parts(parameters)
        spectrum = (self.gain + error) * scene + noise
        return -float((np.log(spectrum) + self.power / spectrum).sum())

    def maximised(self, parameters: np.ndarray) -> np.ndarray:
        """Climb by Fisher scoring, with Levenberg's damping."""
        damping = 1e-2
        best = self.log_likelihood(parameters)
        for _ in range(_SCORING_STEPS):
            scene, noise, error = self.parts(parameters)
            signal = (self.gain + error) * scene
            spectrum = signal + noise
            slopes = np.column_stack(
                [self.basis * signal[:, None], np.full_like(scene, noise), error * scene]
            )
            slopes = slopes[:, : len(parameters)] / spectrum[:, None]
            information = slopes.T @ slopes + damping * np.diag(self._step_sizes(parameters))
            trial = parameters + np.linalg.solve(information, (self.power / spectrum - 1) @ slopes)
            gain = self.log_likelihood(trial) - best
            if not gain > 0:
                damping *= 10
                continue
            parameters = trial
            best += gain
            damping /= 3
            if gain < _SMALL_GAIN:
                break
        return parameters

    def _step_sizes(self, parameters: np.ndarray) -> np.ndarray:
        """Return what a unit of each parameter changes in a log spectrum, squared and summed."""
        sizes = np.ones(len(parameters))
        sizes[self.basis.shape[1] :] = len(self.power)
        return sizes


def measure_psf_error(picture: np.ndarray, psf: np.ndarray) -> PsfError | None:
    """Return the error of a PSF that sums to one, or None if the picture shows none."""
    longest = round(_SEGMENT_PIXELS ** (1 / picture.ndim))
    sides = [min(size, max(longest, 4 * taps)) for size, taps in zip(picture.shape, psf.shape)]
    window = reduce(np.multiply.outer, map(_tukey, sides))
    axes = np.meshgrid(*map(fft.fftfreq, sides), indexing="ij")
    frequencies = np.stack(axes, -1).reshape(-1, picture.ndim)
    radius = np.linalg.norm(frequencies, axis=1)
    used = np.flatnonzero((radius > _LOWEST_CYCLES / max(sides)) & (frequencies[:, 0] >= 0))
    if len(used) < _LEAST_FREQUENCIES or not picture.std():
        return None
    used = np.random.default_rng(0).permutation(used)[:_MOST_FREQUENCIES]

    power = _periodogram(picture, window).ravel()[used]
    unit = np.median(power)
    gain = squared_gain(psf, window).ravel()[used]
    if not unit > 0:
        return None
    whittle = _Whittle(power / unit, gain, _smooth_basis(frequencies[used]))

    # The start is a power law that matches the periodogram at the lowest frequencies.
    law = radius[used] ** -3
    is_low = law >= np.quantile(law, 0.95)
    law *= (whittle.power / law)[is_low].mean() / gain[is_low].mean()
    floor = np.median(whittle.power[gain * law <= np.quantile(gain * law, 0.25)])
    exact = whittle.maximised(np.append(np.log(law) @ whittle.basis, np.log(floor + 1e-12)))
    inexact = whittle.maximised(np.append(exact, 2 * math.log(_FIRST_ERROR)))

    scene, noise, error = whittle.parts(inexact)
    # The noise matters most at the frequencies where the Wiener filter is half open.
    passed = gain * scene / ((gain + error) * scene + noise)
    level = math.sqrt(noise + error * np.average(scene, weights=passed * (1 - passed) + 1e-12))
    nats = whittle.log_likelihood(inexact) - whittle.log_likelihood(exact)
    rise = level / math.sqrt(whittle.parts(exact)[1])
    _LOG.debug("A PSF error of %.3f gains %.1f nats, and the level %.2f.", error**0.5, nats, rise)
    if nats < _SIGNIFICANT_NATS or rise < _SIGNIFICANT_LEVEL:
        return None
    return PsfError(math.sqrt(error), level * math.sqrt(unit))
