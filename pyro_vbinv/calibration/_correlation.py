"""The spectrum of correlated noise, and whether a picture has any. See guides/noise.md.

The quietest patches of a picture hold its noise and little else. Texture is correlated too, so
their spectrum counts as that of noise only if it passes every test in `is_correlated_noise`.
"""

from __future__ import annotations

import itertools
import logging

import numpy as np

from ._patches import Patches
from ._psf_error import squared_gain

_LOG = logging.getLogger(__name__)

_QUIET_SHARE = 0.1  # The tests are made on this share of the patches.
_BRIGHTNESS_SHARE = 0.03  # The spectrum of the brightness comes from this share,
_COLOUR_SHARE = 0.3  # and that of the colours, which have less texture, from this one.
_LEAST_PATCHES = 8  # With fewer independent patches, correlation is not looked for.
_FINEST = 0.5  # Frequencies above this, in the spectrum's corners, show the white part alone.
# The quietest patches are those whose noise happens to be low. These factors on the variances of
# brightness and colour make up for that, and were set on real photographs.
_SELECTION_BIAS = 1.4, 1.7
_MOST_UNEVENNESS = 3.0  # The typical patch is taken to have at most this multiple of their noise.
_BUSY_SHARE = 0.25  # A picture is busy throughout if they have this share of its contrast.
_RINGS = 0.19, 0.3, 0.45  # The ends of two rings of frequencies, in cycles per pixel.
_RING_WIDTH = 0.02  # The spectrum's profile is smoothed over this range of frequencies.
_PATCHES_FOR_DIRECTIONS = 10  # With so many independent patches, half the anisotropy is believed.
_WINDOW_OVERLAP = 1.94  # Along each axis, so many frequencies of a Hann window count as one.

# The limits of the tests. Real photographs and textures with white noise lie on either side.
_LEAST_EXCESS = 1.5  # The noise's level, over that of its white part.
_EXCESS_PER_SPREAD = 0.2  # That limit rises with the spread of the quiet patches' energies.
_MOST_SHARE = 0.4  # Its level over the standard deviation of the whole picture.
_MOST_KURTOSIS = 4.2
_MOST_STEEPNESS = 20.0  # Its power at 0.09 cycles per pixel, over that at twice this frequency.


class QuietPatches:
    """The patches of a picture that have the least detail for their brightness.

    Args:
        patches: All patches, of a picture that has been divided by its pattern of noise levels.
    """

    def __init__(self, patches: Patches) -> None:
        self.patches = patches
        self._energy = patches.power[:, 0][:, patches.is_resolved].mean(1)
        self._chosen = self._quietest(_QUIET_SHARE)
        self._spectrum = patches.spectrum(self._chosen)

    def _quietest(self, share: float) -> np.ndarray:
        return self._energy <= np.quantile(self._energy, share)

    def _ring(self, spectrum: np.ndarray, low: float, high: float) -> np.ndarray:
        """Return the mean of each spectrum between two frequencies, or at those nearest to them."""
        radius = self.patches.radius
        distance = np.abs(radius - radius.clip(low, high))
        return spectrum[..., distance <= distance.min()].mean(-1)

    def noise_spectrum(self) -> np.ndarray:
        """Return the noise's spectrum in each combination of the channels."""
        patches = self.patches
        brightness = self._smooth_spectrum(_BRIGHTNESS_SHARE)[:1]
        colours = self._smooth_spectrum(_COLOUR_SHARE)[1:]
        # The finest detail is noise nearly everywhere, so it shows how much more is typical.
        is_finest = patches.radius >= min(_RINGS[-1], patches.radius.max())
        finest = patches.power[:, 0][:, is_finest].mean(1)
        typical = np.median(finest)
        quiet = finest[self._quietest(_BRIGHTNESS_SHARE)].mean()
        unevenness = np.clip(typical / quiet, 1, _MOST_UNEVENNESS)
        if self._share() > _BUSY_SHARE:  # Texture is everywhere, also in the finest detail.
            unevenness = 1.0
        of_brightness, of_colour = _SELECTION_BIAS
        brightness = of_brightness * unevenness * self._levelled_off(brightness[0])[None]
        colours = of_colour * np.sqrt(unevenness) * colours
        # A camera smooths the colours, but over long distances its channels' noise is independent.
        colours = np.where(patches.is_resolved, colours, np.maximum(colours, brightness))
        return np.concatenate([brightness, colours])

    def _smooth_spectrum(self, share: float) -> np.ndarray:
        """Return the spectra of the quietest patches, drawn towards their profile over |ω|.

        The lowest frequencies, which a patch does not resolve, get the value of the next ones.
        """
        patches = self.patches
        spectrum = patches.spectrum(self._quietest(share))
        logs = np.log(spectrum.clip(1e-7 * spectrum.max()))[:, patches.is_resolved]
        radii = patches.radius[patches.is_resolved]
        distances = patches.radius.clip(radii.min())[..., None] - radii
        weights = np.exp(-np.square(distances / _RING_WIDTH) / 2)
        profile = np.moveaxis(weights @ logs.T / weights.sum(-1, keepdims=True), -1, 0)
        count = share * patches.independent
        believed = count / (count + _PATCHES_FOR_DIRECTIONS)
        profile[:, patches.is_resolved] += believed * (logs - profile[:, patches.is_resolved])
        return np.exp(profile)

    def _levelled_off(self, spectrum: np.ndarray) -> np.ndarray:
        """Cap the low frequencies, where texture is strongest, as a short correlation would.

        The log of such a spectrum is about linear in |ω|². So from the inner ring to the lowest
        resolved frequencies it rises by half as much as from the outer ring to the inner one.
        """
        inner, outer = (self._ring(spectrum, *ends) for ends in itertools.pairwise(_RINGS))
        cap = inner * np.sqrt(max(inner / outer, 1))
        return np.where(self.patches.radius < _RINGS[1], spectrum.clip(max=cap), spectrum)

    def is_correlated_noise(self, psf: np.ndarray | None) -> bool:
        """Say whether these patches hold noise that is far from white, and not texture.

        Args:
            psf: The blur of the scene, if it has one. Whatever could be a blurred scene is not
                counted as noise.
        """
        patches = self.patches
        if patches.independent < _LEAST_PATCHES:
            return False
        spectrum = self._spectrum
        white = self._ring(spectrum, _FINEST, 1).mean()
        unexplained = spectrum if psf is None else self._beyond_blur(psf).clip(white)
        excess = np.sqrt(unexplained[:, patches.is_resolved].mean() / white)
        spread = self._spread()
        share = self._share()
        kurtosis = patches.kurtosis(self._chosen)
        steepness = self._ring(spectrum[0], 0.08, 0.1) / self._ring(spectrum[0], 0.17, 0.2)
        _LOG.debug(
            "The quiet patches have the excess %.2f, spread %.1f, share %.2f, kurtosis %.1f and "
            "steepness %.1f.",
            *(excess, spread, share, kurtosis, steepness),
        )
        return bool(
            excess > _LEAST_EXCESS + _EXCESS_PER_SPREAD * spread
            and share < _MOST_SHARE
            and kurtosis < _MOST_KURTOSIS
            and steepness < _MOST_STEEPNESS
        )

    def _beyond_blur(self, psf: np.ndarray) -> np.ndarray:
        """Return the part of the spectrum that no scene with a falling spectrum could supply."""
        patches = self.patches
        gain = squared_gain(psf, patches.window)
        lowest = patches.radius[patches.is_resolved].min()
        scene = self._ring(self._spectrum, lowest, lowest) / self._ring(gain, lowest, lowest)
        falling = (lowest / patches.radius.clip(lowest)) ** 2
        return self._spectrum - np.multiply.outer(scene, gain * falling)

    def _share(self) -> float:
        """Return the standard deviation within these patches, over that of the whole picture."""
        return float(np.sqrt(self._spectrum[0].mean() / self.patches.variance))

    def _spread_of_noise(self) -> float:
        """Return the standard deviation of a patch's log energy, were it all normal noise."""
        spectrum = self._spectrum[0][self.patches.is_resolved]
        count = spectrum.sum() ** 2 / np.square(spectrum).sum()
        return float(np.sqrt(2 * _WINDOW_OVERLAP ** len(self.patches.shape) / count))

    def _spread(self) -> float:
        """Return how widely the lower energies are spread, relative to those of normal noise."""
        low, high = np.quantile(self._energy, [0.03, 0.25])  # They are 1.2 normal stds apart.
        return float(np.log(high / low) / (1.2 * self._spread_of_noise()))
