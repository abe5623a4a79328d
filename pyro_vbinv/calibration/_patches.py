"""The power spectra of small patches of a picture, from which its noise is measured.

Each patch loses its best-fitting plane and is tapered by a Hann window. A patch may have gaps.
"""

from __future__ import annotations

import math
from functools import cached_property, reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

_SIDES = {1: 32, 2: 16}  # The side of a patch, by the picture's dimension.
_SIDE_IN_VOLUMES = 8
_MOST_PATCHES = 6000
_LEAST_SEEN = 0.3  # A patch with a smaller share of its pixels is not used.
_CLIPPED_SHARE = (
    0.25  # Nor is one whose channels all have this share at the picture's lowest or highest value.
)
_FLAT = 1e-10  # Nor is one whose variance is below this share of the picture's.


class Patches:
    """The usable patches of a picture, which overlap.

    Args:
        values: The picture, (channels, *grid).
        seen: True at the pixels that were seen in all channels, in the shape of the grid.
        mix: An orthonormal matrix whose rows combine the channels. The first gives brightness.
        pattern: The noise's relative variance at each pixel, by which the spectra are divided.

    Attributes:
        shape: The shape of a patch.
        power: The periodograms, (patches, combinations, *shape). The mean of one is a variance.
        variance: The variance of the whole picture's brightness.
        window: The taper, in the shape of a patch.
        independent: How many patches the same area would hold without overlap.
        radius: The size of each frequency, in cycles per pixel.
    """

    def __init__(
        self, values: np.ndarray, seen: np.ndarray, mix: np.ndarray, pattern: np.ndarray
    ) -> None:
        side = _SIDES.get(seen.ndim, _SIDE_IN_VOLUMES)
        self.shape = tuple(min(side, size) for size in seen.shape)
        self._step = max(side // 4, math.ceil((seen.size / _MOST_PATCHES) ** (1 / seen.ndim)))
        self._axes = tuple(range(-seen.ndim, 0))
        self.radius = np.sqrt(sum(f**2 for f in np.ix_(*map(fft.fftfreq, self.shape))))

        mask = self._cut(seen)  # (patches, pixels)
        pixels = np.stack([self._cut(channel) for channel in values], 1) * mask[:, None]
        share = mask.mean(1)
        is_extreme = (values == values[:, seen].min()) | (values == values[:, seen].max())
        typical = np.median(share)  # Whole patches are used alone if they are typical.
        is_usable = share >= max(typical - (1 - typical) / 2, _LEAST_SEEN)
        is_usable &= self._cut(is_extreme.all(0) & seen).mean(1) <= _CLIPPED_SHARE * share
        mask, pixels = mask[is_usable], pixels[is_usable]

        residuals = _without_planes(mix @ pixels, mask, self.shape)
        residuals /= np.sqrt(self._cut(pattern)[is_usable].mean(1))[:, None, None]
        self.variance = (mix[0] @ values[:, seen]).var()
        varies = np.square(residuals[:, 0]).mean(1) > _FLAT * self.variance
        self.independent = varies.sum() * min(1, self._step**seen.ndim / math.prod(self.shape))

        window = reduce(np.multiply.outer, [np.hanning(size + 2)[1:-1] for size in self.shape])
        self.window = window / np.linalg.norm(window)
        tapers = mask[varies].reshape(-1, *self.shape) * window
        self._tapers = tapers / np.sqrt(np.square(tapers).sum(self._axes, keepdims=True))
        self._residuals = residuals[varies].reshape(-1, len(mix), *self.shape)
        self.power = self._periodogram(self._residuals * self._tapers[:, None])
        self._has_gaps = not mask.all()

    def _cut(self, picture: np.ndarray) -> np.ndarray:
        """Return a copy of the patches of one channel, (patches, pixels)."""
        steps = (slice(None, None, self._step),) * picture.ndim
        return sliding_window_view(picture, self.shape)[steps].reshape(-1, math.prod(self.shape))

    def _periodogram(self, tapered: np.ndarray) -> np.ndarray:
        return np.square(np.abs(fft.fftn(tapered.astype(np.float32), axes=self._axes)))

    @cached_property
    def is_resolved(self) -> np.ndarray:
        """Whether each frequency is high enough to have kept its power when the planes went."""
        return self.radius > 1.9 / max(self.shape)

    def spectrum(self, chosen: np.ndarray) -> np.ndarray:
        """Return the mean spectrum of the `chosen` patches, (combinations, *shape).

        Gaps spread power over all frequencies. That is undone lag by lag, by dividing the
        autocovariance by that of the gaps, and what it leaves in doubt is the spectrum's floor.
        """
        power = self.power[chosen].mean(0, dtype=float)
        if not self._has_gaps:
            return power
        with_gaps = fft.ifftn(self._periodogram(self._tapers[chosen]).mean(0)).real
        without = fft.ifftn(self._periodogram(self.window)).real
        by_lag = fft.ifftn(power, axes=self._axes).real * without / with_gaps.clip(1e-3)
        corrected = fft.fftn(by_lag, axes=self._axes).real
        count = max(self.independent * len(self.power[chosen]) / len(self.power), 1)
        return np.maximum(corrected, np.abs(power - corrected) / math.sqrt(count))

    def kurtosis(self, chosen: np.ndarray) -> float:
        """Return the mean kurtosis of the differences of brightness in the patches' middles."""
        middle = (slice(None), *(slice(size // 4, size - size // 4) for size in self.shape))
        values = np.where(self._tapers[chosen] > 0, self._residuals[chosen, 0], np.nan)[middle]
        steps = [np.diff(values, axis=axis).reshape(len(values), -1) for axis in self._axes]
        squares = np.ma.masked_invalid(np.square(np.hstack(steps)))
        return float((np.square(squares).mean(1) / np.square(squares.mean(1))).mean())


def _without_planes(pixels: np.ndarray, mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Take from each patch of `pixels`, (patches, channels, pixels), the plane that fits it."""
    places = np.indices(shape).reshape(len(shape), -1).T - (np.array(shape) - 1) / 2
    basis = np.column_stack([np.ones(len(places)), places])
    products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    gram = (mask @ products).reshape(-1, basis.shape[1], basis.shape[1])
    gram += 1e-12 * np.eye(basis.shape[1])
    coefficients = np.linalg.solve(gram, (pixels @ basis).swapaxes(1, 2)).swapaxes(1, 2)
    return (pixels - coefficients @ basis.T) * mask[:, None]
