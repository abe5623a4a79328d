"""How far the images of point sources miss their PSF. See guides/instruments.md.

The sources are fitted by least squares on a running median of the sky. What the brightest of them
leave beyond the noise gives the PSF's relative error ε. A pixel to which a source with the peak h
sends the light l then gets the variance ε² h l. That is in proportion to l, as for counts, so a fit
weighted by it measures a flux by the sum of its light, which an error of shape does not change.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp
import torch
from scipy import ndimage
from scipy.sparse.linalg import spsolve
from torch import Tensor

from ..operators import PointSources

_SKY_WIDTH = 2  # The sky is the median over so many widths of the PSF.
_STEPS = 10  # Of Gauss-Newton.
_LONGEST_MOVE = 0.5  # In one step, in pixels.
_CORE = 0.1  # A source's core holds the pixels with this share of its peak.
_BRIGHTEST = 10  # The error is the median over at most so many sources.
POSITION_ERROR = 1.0  # The standard deviation of a rough position, in pixels.


def source_error(
    picture: np.ndarray, precision: np.ndarray, images: PointSources, rough: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return ε, and the variance that it adds to each pixel.

    Args:
        picture: One channel of the data.
        precision: One over the variance of each pixel's noise, or zero where it is masked.
        images: The sources' operator.
        rough: Their rough positions.
    """
    is_seen = precision > 0
    sky = np.where(is_seen, picture, np.median(picture[is_seen]))
    for is_filtered in np.eye(picture.ndim, dtype=bool):
        widths = np.where(is_filtered, _SKY_WIDTH * max(images.psf.shape) + 1, 1)
        sky = ndimage.median_filter(sky, widths, mode="mirror")
    excess = np.where(is_seen, picture - sky, 0).ravel()
    weight = precision.ravel()

    light = _fitted_light(excess, weight, images, rough)  # (pixels, sources)
    residual = excess - light @ np.ones(len(rough))
    light = abs(light)
    peaks = light.max(0).toarray().ravel()
    shape = light @ peaks  # The added variance, over ε².

    estimates = []
    for source in peaks.argsort()[::-1][: min(math.ceil(len(peaks) / 2), _BRIGHTEST)]:
        core = (light[:, [source]].toarray().ravel() > _CORE * peaks[source]) & (weight > 0)
        if core.any():
            beyond_noise = np.square(residual[core]) - 1 / weight[core]
            estimates.append(beyond_noise.sum() / shape[core].sum())
    share = max(float(np.median(estimates)), 0.0) if estimates else 0.0
    return math.sqrt(share), share * shape.reshape(picture.shape)


def _fitted_light(
    excess: np.ndarray, weight: np.ndarray, images: PointSources, rough: np.ndarray
) -> sp.csc_matrix:
    """Fit the fluxes and positions, and return the picture of each source as a column."""
    flux = np.zeros(len(rough))
    position = rough.copy()
    for _ in range(_STEPS):
        parts = images.jacobians(torch.from_numpy(flux), torch.from_numpy(position))
        by_flux, by_position = (part.explicit_matrix() for part in parts)
        jacobian = sp.hstack([by_flux, by_position], format="csr")
        curvature = jacobian.T @ sp.diags(weight) @ jacobian
        # The ridge on the fluxes only serves sources that coincide or are masked.
        ridge = 1e-6 * (curvature.diagonal()[: len(flux)].max() or 1.0)
        prior = np.r_[np.full(len(flux), ridge), np.full(rough.size, POSITION_ERROR**-2)]
        offsets = np.r_[flux, (position - rough).ravel()]
        slope = jacobian.T @ (weight * (excess - by_flux @ flux)) - prior * offsets
        step = spsolve(sp.csc_matrix(curvature + sp.diags(prior)), slope)
        flux = flux + step[: len(flux)]
        position += step[len(flux) :].reshape(rough.shape).clip(-_LONGEST_MOVE, _LONGEST_MOVE)
    return sp.csc_matrix(by_flux @ sp.diags(flux))


def check_positions(rough: Tensor, grid: tuple[int, ...], psf: tuple[int, ...]) -> None:
    """Refuse positions of the wrong shape, and those whose light cannot reach the picture."""
    if rough.dim() != 2 or rough.shape[1] != len(grid) or not len(rough):
        raise ValueError(
            f"sources has shape {tuple(rough.shape)}; it must have a row of {len(grid)} "
            "coordinates for each source, such as [(row, column), ...]."
        )
    reach = torch.tensor(psf) / 2
    is_outside = ((rough < -reach) | (rough > torch.tensor(grid) - 1 + reach)).any(1)
    if is_outside.any():
        raise ValueError(
            f"sources {is_outside.nonzero()[:, 0].tolist()} lie outside the picture, whose shape "
            f"is {grid}. Positions are (row, column), counted from zero."
        )
