"""What a picture shows of the instrument that took it: its noise, and its point-spread function.

These measurements are made in NumPy before a fit, and know no model. See guides/noise.md and
guides/instruments.md.

| job | file |
|---|---|
| `measure_noise`, which decides what kind of noise a picture has | `_noise` |
| the spectrum of correlated noise, from quiet patches | `_correlation`, `_patches` |
| a noise level that follows the brightness | `_brightness` |
| the error of a measured PSF | `_psf_error` |
| an unknown PSF | `_blind` |
"""

from ._blind import KernelPosterior, fit_kernel
from ._noise import NOISE_KINDS, Noise, brightness_and_colour, measure_noise

__all__ = [
    "NOISE_KINDS",
    "KernelPosterior",
    "Noise",
    "brightness_and_colour",
    "fit_kernel",
    "measure_noise",
]
