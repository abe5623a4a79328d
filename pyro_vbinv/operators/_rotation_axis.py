"""Find a scan's rotation axis."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ._arrays import as_constant
from ._tomography import as_angles

_OPPOSITE = math.radians(2.5)  # how far from half a turn apart two views may be to be mirrored


def find_center(sinogram: Any, angles: Any) -> float:
    """The detector coordinate of the rotation axis, for `ParallelBeam(center=...)`.

    A view's centre of mass moves on a sinusoid around the axis, which a few views determine. That
    needs the object to stay on the detector. If it does not, opposite views are mirrored onto
    each other instead.

    Args:
        sinogram: Line integrals, `(angles, detectors)`, after any slice axis.
        angles: As for `ParallelBeam`.
    """
    views, theta = as_constant(sinogram, "sinogram").numpy(), as_angles(angles).numpy()
    if views.ndim < 2 or views.shape[-2] != len(theta) or views.shape[-1] < 4:
        raise ValueError(
            f"sinogram has shape {views.shape}; it must end in ({len(theta)}, detectors), one row "
            "for each angle. Transpose it if its views are columns."
        )
    views = views.reshape(-1, *views.shape[-2:]).mean(0)
    if not np.ptp(views, axis=1).all():
        raise ValueError("sinogram has views that are constant, which show no axis; drop them.")
    center = _by_mass(views, theta)
    if center is None:
        center = _by_mirroring(views, theta)
    if center is None:
        raise ValueError(
            "The axis cannot be found: the object leaves the detector or the angles are too few, "
            "and no two views are opposite. Check that sinogram is -log(transmission); otherwise "
            "fit a few values of center= and compare them with vb.rank_models."
        )
    return center


def _by_mass(views: np.ndarray, theta: np.ndarray) -> float | None:
    """None unless air lies at both ends and every view holds the same mass."""
    count = views.shape[1]
    rim = max(1, count // 32)
    ends = np.stack([views[:, :rim].mean(1), views[:, -rim:].mean(1)], 1)
    views = views - np.median(ends)
    noise = 1.05 * np.median(np.abs(np.diff(views))) / math.sqrt(rim)
    if np.abs(ends - np.median(ends)).max() > 0.03 * views.max() + 4 * noise:
        return None
    # Air adds noise and drift with a long lever, so only the span that the object sweeps counts.
    swept = np.flatnonzero(views.max(0) > 0.1 * views.max())
    place = np.arange(max(swept[0] - rim, 0), min(swept[-1] + rim + 1, count))
    mass = views[:, place].sum(1)
    design = np.stack([np.ones_like(theta), np.cos(theta), np.sin(theta)], 1)
    if not mass.std() < 0.1 * mass.mean() or len(theta) < 3 or np.linalg.cond(design) > 100:
        return None
    return float(np.linalg.lstsq(design, views[:, place] @ place / mass, rcond=None)[0][0])


def _by_mirroring(views: np.ndarray, theta: np.ndarray) -> float | None:
    """The mirror line that best maps views onto their opposites; None if there are none."""
    gap = np.abs((theta[:, None] - theta) % (2 * math.pi) - math.pi)
    if gap.min() > _OPPOSITE:
        return None
    first, second = (views[index] for index in np.nonzero(gap <= gap.min() + 1e-6))
    count = views.shape[1]
    doubles = np.arange(count // 4, 2 * count - 1 - count // 4)  # twice the centre
    misfit = np.empty(len(doubles))
    for i, double in enumerate(doubles):
        place = np.arange(max(0, double - count + 1), min(count, double + 1))
        a, b = first[:, place], second[:, double - place]
        misfit[i] = np.mean((a - b) ** 2) / (a.var() + b.var() + 1e-3 * views.var())
    best = int(misfit[1:-1].argmin()) + 1
    left, middle, right = misfit[best - 1 : best + 2]
    if not middle < min(left, right):
        return float(doubles[best] / 2)
    return float(doubles[best] + (left - right) / (2 * (left - 2 * middle + right))) / 2
