"""`measure_noise`, which finds out what kind of noise a picture has. See guides/noise.md."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from scipy import ndimage
from torch import Tensor

from ..distributions import CorrelatedNormal
from ..operators import (
    FLOAT,
    Whitening,
    as_constant,
    as_mask,
    as_tensor,
    outside_transforms,
    seen_in,
)
from ._brightness import VarianceCurve, finest_detail, robust_variance, smoothed
from ._correlation import QuietPatches
from ._patches import Patches
from ._psf_error import PsfError, measure_psf_error

NOISE_KINDS = ("auto", "white", "growing", "correlated")
_MOST_CHANNELS = 4
_MOST_FILLED = 0.05  # The error of a PSF is sought only if a smaller share of the data is missing.
# The error that an estimated PSF causes, over the picture's typical contrast across the PSF.
_BLIND_ERROR = 0.13


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise in a picture, as `vb.measure_noise` finds it. Printing it says what kind it is.

    Attributes:
        kind: `"white"`, `"growing"` for white noise whose level rises with the brightness, or
            `"correlated"`.
        level: The root mean square of the noise. It includes the error of the PSF.
        pattern: The standard deviation at each datum over `level`. It broadcasts against the data.
        whitening: For correlated noise, the operator that holds its spectrum; otherwise None.
        psf_error: The root mean square error of the PSF's transfer function, which is one at the
            frequency zero. It is 0 if the data show no error, and NaN if the PSF is unknown.
        seen: True at the data that were seen.
    """

    kind: str
    level: float
    pattern: Tensor
    whitening: Whitening | None
    psf_error: float
    seen: Tensor

    @property
    def is_learnable(self) -> bool:
        """Whether a fit can learn the level. It would take correlated errors for detail."""
        return self.whitening is None and self.psf_error == 0

    def likelihood(self, mean: Tensor, level: Tensor | float | None = None) -> Any:
        """Return the distribution of all the data around `mean`, with their mask.

        Args:
            mean: The data without noise.
            level: A level to use in place of the measured one, such as a sampled site.
        """
        dims = self.seen.dim()
        level = self.level if level is None else level
        if isinstance(level, Tensor):
            level = level.reshape(level.shape + (1,) * dims)
        scale = level * self.pattern.to(mean)
        if self.whitening is not None:
            return CorrelatedNormal(mean, scale, self.whitening)
        normal = dist.Normal(mean, scale)
        return (normal if self.seen.all() else normal.mask(self.seen.to(mean.device))).to_event(
            dims
        )

    def __str__(self) -> str:
        low, high = (self.level * float(end) for end in self.pattern.aminmax())
        size = f"{self.level:.3g}"
        if high > low:
            size = f"{low:.3g} to {high:.3g}, by brightness"
        opening = {
            "white": "The noise is taken as white",
            "growing": "One noise level will not do, so it is taken to grow with the brightness",
            "correlated": "White noise will not do, so it is taken as correlated",
        }[self.kind]
        text = f"{opening}; its measured level is {size}."
        if math.isnan(self.psf_error):
            return f"{text} That includes an allowance for the error of the estimated PSF."
        if self.psf_error:
            return f"{text} That includes an error of {self.psf_error:.2g} in the PSF's gain."
        return text


def brightness_and_colour(channels: int) -> Tensor:
    """Return orthonormal rows, which give the channels' mean and then contrasts between them."""
    k = torch.arange(channels, dtype=FLOAT)
    rows = torch.cos(math.pi * k[:, None] * (k + 0.5) / channels)
    return rows / rows.norm(dim=1, keepdim=True)


@outside_transforms()
def measure_noise(
    y: Any,
    mask: Any = None,
    *,
    psf: Any = None,
    exact_psf: bool = False,
    kind: str = "auto",
    channel_axis: int | str | None = "auto",
) -> Noise:
    """Measure the noise in a signal, picture or volume, for the likelihood of a model.

    Call it once, outside the model. `vb.models.Restoration` calls it by itself.

    Example:
        ```python
        noise = vb.measure_noise(y, psf=psf)

        def model(y):
            x = pyro.sample("x", prior)
            pyro.sample("y", noise.likelihood(K @ x), obs=y)
        ```

    Args:
        y: The data.
        mask: True where the data were seen, with or without the channels' axis.
        psf: The blur, whose error is then measured too. For a blur that the fit will estimate, pass
            its shape as a tuple; the level then has an allowance for its error.
        exact_psf: Do not look for an error of the PSF. It then only tells noise from a blurred scene.
        kind: `"white"`, `"growing"` or `"correlated"`. With `"auto"`, the noise is white unless the
            data show that it is not. Correlation is looked for only in two dimensions.
        channel_axis: The axis that holds channels, or None. `"auto"` takes a last or else a first
            axis of at most four entries among three or more.
    """
    if kind not in NOISE_KINDS:
        raise ValueError(f"kind must be one of {list(NOISE_KINDS)}; got {kind!r}.")
    data = as_tensor(y, "y").detach().cpu()
    axis = _channel_axis(tuple(data.shape), channel_axis)
    seen = _seen(y, data, mask, axis)
    values = as_constant(torch.where(seen, data, 0.0), "y").numpy()
    picture = _Picture(values, seen.numpy(), axis)

    is_blind = isinstance(psf, tuple) and all(isinstance(size, int) for size in psf)
    taps = None if psf is None or is_blind else picture.read_psf(psf)
    # Under an unknown blur, nothing tells a blurred texture from correlated noise.
    if kind == "correlated" or (kind == "auto" and not is_blind):
        correlated = picture.correlated_noise(taps, is_forced=kind == "correlated")
        if correlated is not None:
            return correlated
    noise = picture.white_noise(kind)
    if exact_psf:
        return noise
    if is_blind:
        return _raised(noise, PsfError(math.nan, math.hypot(noise.level, picture.blind_error(psf))))
    error = None if taps is None else picture.psf_error(taps)
    return noise if error is None else _raised(noise, error)


def _raised(noise: Noise, error: PsfError) -> Noise:
    """Add to the noise's variance what the PSF's error needs to reach its level."""
    added = max(error.level**2 - noise.level**2, 0.0)
    if not added:
        return noise
    pattern = ((noise.level * noise.pattern).square() + added).sqrt() / error.level
    return replace(noise, level=error.level, pattern=pattern, psf_error=error.relative)


def _channel_axis(shape: tuple[int, ...], choice: int | str | None) -> int | None:
    if choice == "auto":
        few = [axis for axis in (-1, 0) if len(shape) > 2 and shape[axis] <= _MOST_CHANNELS]
        return few[0] if few else None
    if choice is None:
        return None
    if isinstance(choice, str) or len(shape) < 2 or not -len(shape) <= choice < len(shape):
        raise ValueError(f'channel_axis must be "auto", None or an axis of y; got {choice!r}.')
    return choice


def _seen(y: Any, data: Tensor, mask: Any, axis: int | None) -> Tensor:
    """Join the `mask` with any that `y` carries, in the shape of the data."""
    seen = torch.ones(data.shape, dtype=torch.bool) if mask is None else as_mask(mask, y).cpu()
    if axis is not None and seen.shape == data.select(axis, 0).shape:
        seen = seen.unsqueeze(axis).expand(data.shape)
    if seen.shape != data.shape:
        raise ValueError(f"mask has shape {tuple(seen.shape)}, and y {tuple(data.shape)}.")
    if (own := seen_in(y)) is not None:
        seen = seen & own
    if not data.dim() or not seen.any():
        raise ValueError("y is empty or all masked. mask must be True where y was seen.")
    return seen.clone()


class _Picture:
    """The data with their channels first, and the measurements that are made on them.

    Channels that are masked whole, as repeated ones may be, are left out.
    """

    def __init__(self, values: np.ndarray, seen: np.ndarray, axis: int | None) -> None:
        self._axis = axis
        self._mask = torch.from_numpy(seen)
        values, seen = (
            own[None] if axis is None else np.moveaxis(own, axis, 0) for own in (values, seen)
        )
        self._is_used = seen.reshape(len(seen), -1).any(1)
        self._values = values[self._is_used]
        self._seen = seen[self._is_used]
        self._complete = self._seen.all(0)  # The pixels that have all their channels.
        self._grey = self._values.mean(0)

    def read_psf(self, psf: Any) -> np.ndarray:
        """Return the PSF of the brightness, which is the mean of any channels' own."""
        taps = as_constant(psf, "psf").numpy()
        if self._axis is not None and taps.ndim == self._values.ndim:
            taps = np.moveaxis(taps, self._axis, 0)
            taps = np.mean([own / own.sum() for own in taps], 0)
        if taps.ndim != self._grey.ndim or not taps.sum() > 0:
            raise ValueError(
                f"psf must have a positive sum, and the {self._grey.ndim} dimensions of the picture."
            )
        return taps / taps.sum()

    def _arranged(self, variance: np.ndarray) -> Tensor:
        """Return the roots of variances, (1 or channels, *grid), with channels where y has them."""
        if len(variance) > 1:
            variance = variance[(self._is_used.cumsum() - 1).clip(0)]
        own = variance[0] if self._axis is None else np.moveaxis(variance, 0, self._axis)
        return torch.from_numpy(np.sqrt(own).copy())

    def white_noise(self, kind: str) -> Noise:
        """Measure noise that is white, with a level that grows if `kind` or the data say so."""
        if kind != "white":
            brightness = smoothed(self._values, self._seen)
            curve = VarianceCurve.of(self._values, self._seen, brightness)
            if curve.is_growing_white_noise or (kind == "growing" and len(curve.variance) > 1):
                variance = curve.continued(brightness)
                mean = variance[self._seen].mean()
                pattern = self._arranged(variance / mean)
                return Noise("growing", math.sqrt(mean), pattern, None, 0.0, self._mask)
        if kind == "growing":
            raise ValueError(
                "The data have too few neighbouring values to show how their noise grows. State "
                "the noise, or take it as white."
            )
        level = math.sqrt(robust_variance(finest_detail(self._values, self._seen)))
        return Noise("white", level, torch.ones((), dtype=FLOAT), None, 0.0, self._mask)

    def correlated_noise(self, psf: np.ndarray | None, is_forced: bool) -> Noise | None:
        """Measure correlated noise. Unless that is forced, return None if the data show none."""
        if not (is_forced or self._grey.ndim == 2):
            return None
        mix = brightness_and_colour(len(self._values)).numpy()
        patches = None
        if self._complete.any():
            grey, complete = self._grey[None], self._complete[None]
            brightness = smoothed(grey, complete)
            variance = VarianceCurve.of(grey, complete, brightness).at(brightness)
            variance /= variance[complete].mean()
            patches = Patches(self._values, self._complete, mix, variance[0])
        if patches is None or not (len(patches.power) and patches.is_resolved.any()):
            if not is_forced:
                return None
            raise ValueError(
                "The data have no patch that is whole enough, and neither flat nor clipped, to "
                "show the spectrum of their noise. State the noise, or take it as white."
            )
        quiet = QuietPatches(patches)
        if not (is_forced or quiet.is_correlated_noise(psf)):
            return None
        spectrum = quiet.noise_spectrum()
        whitening = self._whitening(spectrum / spectrum.mean(), mix)
        level = math.sqrt(spectrum.mean())
        return Noise("correlated", level, self._arranged(variance), whitening, 0.0, self._mask)

    def _whitening(self, spectrum: np.ndarray, mix: np.ndarray) -> Whitening:
        if not self._is_used.all():  # The channels that are left cannot be mixed.
            spectrum = spectrum.mean(0)
        is_mixed = self._is_used.all() and len(mix) > 1
        return Whitening(
            spectrum, self._mask.shape, self._mask, self._axis, mix if is_mixed else None
        )

    def _filled(self) -> np.ndarray:
        """Return the brightness, with the local mean in each gap."""
        if self._complete.all():
            return self._grey
        local = smoothed(self._values, self._seen, width=0.8)
        return np.where(self._seen, self._values, local).mean(0)

    def psf_error(self, psf: np.ndarray) -> PsfError | None:
        """Measure the error of a PSF on the brightness, if few enough pixels are missing."""
        if self._complete.mean() < 1 - _MOST_FILLED:
            return None
        return measure_psf_error(self._filled(), psf)

    def blind_error(self, shape: tuple[int, ...]) -> float:
        """Return the level of the error that an estimated PSF of this shape is expected to cause."""
        grey = self._filled()
        return _BLIND_ERROR * float((grey - ndimage.uniform_filter(grey, shape)).std())
