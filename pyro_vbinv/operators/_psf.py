"""Where a point-spread function has its centre."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor


def psf_profiles(psf: Tensor) -> list[np.ndarray]:
    """The PSF's magnitude along each axis."""
    return [psf.abs().movedim(a, 0).reshape(n, -1).sum(1).numpy() for a, n in enumerate(psf.shape)]


def psf_center(profiles: Sequence[np.ndarray], center: Any) -> tuple[int, ...]:
    """The stated centre, or the usual one with a warning if the PSF suggests another."""
    sizes = tuple(map(len, profiles))
    if center is not None:
        given = np.atleast_1d(center)
        whole = given.shape in ((1,), (len(sizes),)) and given.dtype.kind in "iuf"
        if not (whole and (given % 1 == 0).all() and ((given >= 0) & (given < sizes)).all()):
            raise ValueError(
                f"center must be the whole-number index of an entry of the PSF, whose shape is "
                f"{sizes}; got {center!r}."
            )
        return tuple(int(index) for index in np.broadcast_to(given, len(sizes)))
    usual = tuple(size // 2 for size in sizes)
    if any(map(_is_wrapped, profiles)):
        warnings.warn(
            "psf peaks at its first entry and wraps round, as an FFT stores it, but its centre is "
            f"taken at {usual}. Pass np.fft.fftshift(psf), or state center=.",
            stacklevel=3,
        )
    elif any(map(_is_ambiguous, profiles)):
        other = tuple((size - 1) // 2 for size in sizes)
        warnings.warn(
            f"psf has the even shape {sizes}, so its centre is ambiguous, and the wrong one shifts "
            f"the picture by a pixel. State center={usual}, as scipy.ndimage takes it and as is "
            f"assumed now, or center={other}, as scipy.signal does.",
            stacklevel=3,
        )
    return usual


def _is_wrapped(profile: np.ndarray) -> bool:
    if len(profile) < 5 or profile.argmax():
        return False
    return bool(profile[-1] > 10 * profile[len(profile) // 2])


def _is_ambiguous(profile: np.ndarray) -> bool:
    """An even length, unless the peak stands clear at the usual centre."""
    middle = len(profile) // 2
    if len(profile) % 2 or not profile.any():
        return False
    return not profile[middle] > 1.001 * np.delete(profile, middle).max()
