"""How far the images of point sources miss their PSF. See guides/instruments.md.

The sources are fitted by least squares on a running median of the sky, together with a change in
the PSF's width along each axis. What the brightest of them still leave beyond the noise gives the
PSF's relative error ε. A pixel to which a source with the peak h sends the light l then gets the
variance ε² h l. That is in proportion to l, as for counts, so a fit that is weighted by it measures
a flux by the sum of its light, which an error of shape does not change.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from scipy import ndimage
from scipy.optimize import linear_sum_assignment
from scipy.sparse.linalg import splu
from scipy.spatial.distance import cdist
from torch import Tensor

from ..operators import PointSources

_STEPS = 10  # The most steps of Gauss-Newton.
_SETTLED_MOVE = 1e-2  # They end once no source moves by more, in pixels.
_WIDTH_ROUNDS = 3  # The number of corrections of the PSF's width.
_SIGNIFICANT_STDS = 4  # A correction must be so many times its standard error,
_LEAST_CHANGE = 0.015  # and change the PSF by this share.
_LONGEST_MOVE = 0.5  # In one step, in pixels.
_CORE = 0.1  # A source's core holds the pixels with this share of its peak.
_BRIGHTEST = 10  # The error is the median over at most so many sources.
POSITION_ERROR = 1.0  # The standard deviation of a rough position, in pixels.


class SourceError(NamedTuple):
    """What the images of point sources show of the PSF.

    Attributes:
        psf: The PSF, with its width corrected if the images clearly call for that.
        relative: The error ε that remains.
        variance: What that adds to each pixel's variance.
        flux: The sources' fluxes by least squares.
        position: Their positions.
    """

    psf: np.ndarray
    relative: float
    variance: np.ndarray
    flux: np.ndarray
    position: np.ndarray


def source_error(
    picture: np.ndarray,
    precision: np.ndarray,
    psf: np.ndarray,
    center: Any,
    rough: np.ndarray,
    is_exact: bool,
) -> SourceError:
    """Measure the error of a PSF on the point sources in a picture.

    Args:
        picture: One channel of the data.
        precision: One over the variance of each pixel's noise, or zero where it is masked.
        psf: The PSF, which sums to one.
        center: Its centre.
        rough: The sources' rough positions.
        is_exact: Whether to fit only the sources, and find no error.
    """
    weight = precision.ravel()
    fit = _Photometry(picture, weight, center, rough)
    fit.run(psf)  # This first sky still holds the sources' wings.
    if not is_exact:
        psf = _with_fitted_width(psf, fit)
    fit.run(psf)

    residual = fit.excess - fit.light @ np.ones(len(rough))
    light = abs(fit.light)  # (pixels, sources)
    peaks = light.max(0).toarray().ravel()
    shape = light @ peaks  # The added variance, over ε².

    estimates = []
    for source in peaks.argsort()[::-1][: min(math.ceil(len(peaks) / 2), _BRIGHTEST)]:
        core = (light[:, [source]].toarray().ravel() > _CORE * peaks[source]) & (weight > 0)
        if core.any():
            beyond_noise = np.square(residual[core]) - 1 / weight[core]
            estimates.append(beyond_noise.sum() / shape[core].sum())
    share = max(float(np.median(estimates)), 0.0) if estimates and not is_exact else 0.0
    return SourceError(psf, math.sqrt(share), share * shape.reshape(picture.shape), *fit.matched())


def _with_fitted_width(stated: np.ndarray, fit: _Photometry) -> np.ndarray:
    """Return the PSF with the width that the sources show, unless that is nearly the stated one."""
    psf = stated
    total = np.zeros(psf.ndim)
    for _ in range(_WIDTH_ROUNDS):
        widening, error = fit.run(psf)
        total += widening
        psf = psf + sum(own * _curvature(psf, axis) for axis, own in enumerate(widening))
        psf /= psf.sum()
    # An error in the sky can feign a small change, however many sources there are.
    is_large = np.linalg.norm(psf - stated) > _LEAST_CHANGE * np.linalg.norm(stated)
    return psf if is_large and (np.abs(total) > _SIGNIFICANT_STDS * error).any() else stated


def _curvature(picture: np.ndarray, axis: int) -> np.ndarray:
    """Return what a picture gains as the variance of its blur along an axis grows by one."""
    return ndimage.correlate1d(picture, [0.5, -1.0, 0.5], axis, mode="nearest")


class _Photometry:
    """The least-squares fit of the sources' fluxes and positions to the light above the sky.

    Attributes:
        excess: The flat picture less its sky, after `run`.
        light: The picture of each source, as a column.
    """

    def __init__(
        self, picture: np.ndarray, weight: np.ndarray, center: Any, rough: np.ndarray
    ) -> None:
        self._center = center
        self._picture = picture
        self.excess = picture.ravel()
        self._weight = weight
        self._rough = rough
        self._flux = np.zeros(len(rough))
        self._position = rough.copy()
        self.light = sp.csc_matrix((picture.size, len(rough)))

    def _sky(self, width: int) -> np.ndarray:
        """Return a running median of the picture without the sources, one axis after another."""
        rest = self._picture.ravel() - self.light @ np.ones(len(self._flux))
        is_seen = self._weight > 0
        sky = np.where(is_seen, rest, np.median(rest[is_seen])).reshape(self._picture.shape)
        for is_filtered in np.eye(sky.ndim, dtype=bool):
            sky = ndimage.median_filter(sky, np.where(is_filtered, width, 1), mode="mirror")
        return sky

    def matched(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the fluxes and positions, with close sources that have swapped places put back."""
        _, order = linear_sum_assignment(cdist(self._rough, self._position, "sqeuclidean"))
        return self._flux[order], self._position[order]

    def run(self, psf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Go on to the optimum, and return the PSF's widening along each axis, with its error."""
        images = PointSources(psf, self._picture.shape, self._center)
        self.excess = (self._picture - self._sky(max(images.psf.shape) | 1)).ravel()
        count = len(self._flux)
        for _ in range(_STEPS):
            parts = images.jacobians(torch.from_numpy(self._flux), torch.from_numpy(self._position))
            by_flux, by_position = (part.explicit_matrix() for part in parts)
            self.light = sp.csc_matrix(by_flux @ sp.diags(self._flux))
            jacobian = sp.hstack([by_flux, by_position], format="csr")
            weighted = jacobian.T @ sp.diags(self._weight)
            curvature = weighted @ jacobian
            # The ridge on the fluxes only serves sources that coincide or are masked.
            ridge = 1e-6 * (curvature.diagonal()[:count].max() or 1.0)
            prior = np.r_[np.full(count, ridge), np.full(self._rough.size, POSITION_ERROR**-2)]
            solve = splu(sp.csc_matrix(curvature + sp.diags(prior))).solve
            picture = by_flux @ self._flux
            offsets = np.r_[self._flux, (self._position - self._rough).ravel()]
            step = solve(weighted @ (self.excess - picture) - prior * offsets)
            self._flux = self._flux + step[:count]
            moves = step[count:].reshape(self._rough.shape)
            self._position = self._position + moves.clip(-_LONGEST_MOVE, _LONGEST_MOVE)
            if np.abs(moves).max() < _SETTLED_MOVE and picture.any():
                break

        # These columns are a widening, less what the fluxes and positions can make up for.
        grid = picture.reshape(images.shape)
        columns = np.stack([_curvature(grid, axis).ravel() for axis in range(grid.ndim)], 1)
        columns -= jacobian @ solve(weighted @ columns)
        covariance = np.linalg.pinv(columns.T * self._weight @ columns)
        widening = covariance @ (columns.T * self._weight @ (self.excess - picture))
        return widening, np.sqrt(covariance.diagonal())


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
