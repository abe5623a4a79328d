"""An unknown blur, by variational Bayes on a picture's gradients. See guides/instruments.md.

The sharp gradients have a diagonal Gaussian q, under a sparse prior whose local scales neighbours
share. The kernel's update includes their variances, which keeps it away from the solution without
any blur (Miskin and MacKay, 2000; Levin et al., 2011). It is followed from coarse to fine.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft, ndimage
from torch import Tensor
from torch.nn.functional import interpolate

from ..operators import fast_length
from ._brightness import finest_detail, robust_variance

_LARGEST_SIDE = 320  # Of a larger picture, only the part with the strongest edges is used,
_KERNELS_PER_SIDE = 8  # unless that would be less than so many kernels wide.
_SHRINKAGE = 1.35  # Each level of the pyramid is smaller by this factor,
_SMALLEST_KERNEL = 3  # down to this width of the kernel.
_FINEST_SWEEPS = 20  # The sweeps at full size.
_COARSE_SWEEPS = 12, 48  # The fewest and the most at the other levels, which cost less.
_CG_STEPS = 8  # For the gradients' means in each sweep.
_KERNEL_STEPS = 30  # Of projected gradient descent, for the kernel in each sweep.

# These are in units of the picture's standard deviation. The noise starts high at each level, so
# that only strong edges count at first, and is lowered over half the sweeps.
_FIRST_NOISE = 0.1
_LEAST_NOISE = 0.025
_FIRST_SPREAD = 0.5  # The standard deviation with which the sharp gradients start.

_CORRELATION = 1.3  # A diagonal q understates the variances, which count with this factor.
_WIDENED_SHARE = 0.75  # Each level starts with this share of the kernel spread out,
_WIDENING = 1 / 8  # by a Gaussian of this share of its width, so that lost parts can come back.
_FAINT_TAP = 0.05  # Taps below this share of the peak are dropped at full size,
_FAINT_COARSE_TAP = 0.1  # and below this one at the other levels.
_FAINT_ISLAND = 0.05  # So are islands with less than this share of the light.


class KernelPosterior(NamedTuple):
    """The mean of each tap of a blur, which sum to one, and their standard deviations."""

    mean: np.ndarray
    std: np.ndarray


def fit_kernel(picture: np.ndarray, seen: np.ndarray, shape: tuple[int, int]) -> KernelPosterior:
    """Estimate the blur of a grey picture, with its streak centred in the given `shape`.

    Args:
        picture: The blurred picture.
        seen: True at its pixels that were seen.
        shape: The largest extent that the blur may have.
    """
    part = _sharpest_part(picture, seen, shape)
    seen = seen[part]
    picture = np.where(seen, picture[part] - picture[part][seen].mean(), 0.0)
    picture /= picture[seen].std() or 1.0
    noise = math.sqrt(2 * robust_variance(finest_detail(picture[None], seen)))  # Of a difference.
    layers = torch.from_numpy(np.stack([picture, seen])).float()

    kernel = None
    for size in _kernel_sizes(max(shape)):
        ratio = size / max(shape)
        taps = (_odd_share(shape[0], ratio), _odd_share(shape[1], ratio))
        is_finest = ratio == 1
        level = _Level(*_shrunk(layers, ratio), shape if is_finest else taps)
        kernel = _first_kernel(level.shape) if kernel is None else _enlarged(kernel, level.shape)
        fewest, most = _COARSE_SWEEPS
        sweeps = _FINEST_SWEEPS if is_finest else min(round(fewest * ratio**-1.5), most)
        kernel = level.fit(kernel, sweeps, max(_LEAST_NOISE, noise * ratio), is_finest)
    assert kernel is not None
    shift = _centring_shift(kernel)
    return KernelPosterior(*(_moved(own, shift) for own in (kernel, level.kernel_std(kernel))))


def _sharpest_part(
    picture: np.ndarray, seen: np.ndarray, shape: tuple[int, int]
) -> tuple[slice, ...]:
    """Return the window that has the most contrast over the width of the blur."""
    wanted = max(_LARGEST_SIDE, _KERNELS_PER_SIDE * max(shape))
    sides = [min(size, wanted) for size in picture.shape]
    filled = np.where(seen, picture, picture[seen].mean())
    contrast = np.abs(filled - ndimage.uniform_filter(filled, shape))
    contrast *= ndimage.minimum_filter(seen, shape)
    totals = ndimage.uniform_filter(contrast, sides, origin=[-(side // 2) for side in sides])
    totals = totals[: picture.shape[0] - sides[0] + 1, : picture.shape[1] - sides[1] + 1]
    corner = np.unravel_index(totals.argmax(), totals.shape)
    return tuple(slice(int(at), int(at) + side) for at, side in zip(corner, sides))


def _kernel_sizes(largest: int) -> list[int]:
    """List the kernel's width at each level, from the coarsest."""
    sizes = [largest]
    while sizes[-1] > _SMALLEST_KERNEL:
        smaller = min(sizes[-1] - 2, int(sizes[-1] / _SHRINKAGE) // 2 * 2 + 1)
        sizes.append(max(smaller, _SMALLEST_KERNEL))
    return sizes[::-1]


def _odd_share(size: int, ratio: float) -> int:
    return round(size * ratio) // 2 * 2 + 1


def _shrunk(layers: Tensor, ratio: float) -> tuple[Tensor, Tensor]:
    """Return the picture and its mask at a smaller scale. `layers` holds the two at full size."""
    if ratio < 1:
        layers = interpolate(layers[None], scale_factor=ratio, mode="bilinear", antialias=True)[0]
    total, share = layers
    return total / share.clamp(min=1e-6), share > 0.5


def _first_kernel(shape: tuple[int, int]) -> np.ndarray:
    """Return a small blur that is not symmetric, since a symmetric one would stay so."""
    kernel = np.zeros(shape, np.float32)
    row, column = shape[0] // 2, shape[1] // 2
    kernel[row, column : column + 2] = 0.5
    kernel[row : row + 2, column] = 0.5
    kernel[row, column] = 1
    return _widened(kernel)


def _enlarged(kernel: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    centred = torch.from_numpy(_moved(kernel, _centring_shift(kernel))).float()
    return _widened(interpolate(centred[None, None], shape, mode="bilinear")[0, 0].numpy())


def _widened(kernel: np.ndarray) -> np.ndarray:
    spread = ndimage.gaussian_filter(kernel, _WIDENING * max(kernel.shape))
    mixed = (1 - _WIDENED_SHARE) * kernel + _WIDENED_SHARE * spread
    return mixed / mixed.sum()


def _centring_shift(kernel: np.ndarray) -> list[int]:
    """Return the shift that centres the box around the kernel's taps, and so loses none of them."""
    places = np.nonzero(kernel)
    return [int((size - 1 - own.min() - own.max()) / 2) for size, own in zip(kernel.shape, places)]


def _moved(taps: np.ndarray, shift: list[int]) -> np.ndarray:
    return np.roll(taps, shift, (0, 1))


def _pruned(kernel: np.ndarray, faint: float, keeps_rim: bool) -> np.ndarray:
    """Drop the faint taps and small islands that noise and texture leave in a kernel."""
    islands, count = ndimage.label(kernel > faint * kernel.max(), np.ones((3, 3)))
    light = ndimage.sum_labels(kernel, islands, range(count + 1))
    light[0] = 0
    is_kept = (light >= min(_FAINT_ISLAND * light.sum(), light.max()))[islands]
    return kernel * (ndimage.binary_dilation(is_kept) if keeps_rim else is_kept)


def _window_mean(fields: Tensor, direction: int) -> Tensor:
    """Average over 2 × 2 windows. The opposite `direction` gives the transpose."""
    fields = fields + fields.roll(direction, -1)
    return (fields + fields.roll(direction, -2)).div_(4)


class _Level:
    """The gradients of the picture at one scale, and the q of the sharp ones.

    All fields lie on a torus, whose margin has no data. That makes the boundary open.
    """

    def __init__(self, picture: Tensor, seen: Tensor, shape: tuple[int, int]) -> None:
        self.shape = shape
        corner = picture[:-1, :-1]
        is_known = seen[:-1, :-1] & seen[:-1, 1:] & seen[1:, :-1]
        gradients = torch.stack([picture[:-1, 1:] - corner, picture[1:, :-1] - corner]) * is_known
        self._torus = [fast_length(size + taps) for size, taps in zip(corner.shape, shape)]
        rows, columns = (slice(t - 1, t - 1 + size) for size, t in zip(corner.shape, shape))
        self._data = gradients.new_zeros(2, *self._torus)
        self._data[:, rows, columns] = gradients
        self._is_known = gradients.new_zeros(self._torus)
        self._is_known[rows, columns] = is_known.to(gradients)

        to_scene = [-(taps // 2) for taps in shape]
        self._under_data = self._is_known.roll(to_scene, (0, 1))
        self._mean = self._data.roll(to_scene, (1, 2))
        self._variance = torch.full_like(self._mean, _FIRST_SPREAD**2)
        self._noise = _FIRST_NOISE

    def _forward(self, fields: Tensor) -> Tensor:
        return torch.fft.rfft2(fields, self._torus)

    def _inverse(self, spectra: Tensor) -> Tensor:
        return torch.fft.irfft2(spectra, self._torus)

    def fit(self, kernel: np.ndarray, sweeps: int, noise: float, is_finest: bool) -> np.ndarray:
        """Update the gradients and the kernel in turn, while the noise is lowered to `noise`."""
        first = max(_FIRST_NOISE, 2 * noise)
        for sweep in range(sweeps):
            self._noise = first * (noise / first) ** min(2 * sweep / sweeps, 1)
            self._update_gradients(kernel)
            updated = self._updated_kernel(kernel)
            is_last = sweep == sweeps - 1
            if is_last or (is_finest and sweep == sweeps // 2):
                faint = _FAINT_TAP if is_finest else _FAINT_COARSE_TAP
                updated = _pruned(updated, faint, keeps_rim=is_finest and is_last)
            if updated.sum() > 0:  # A picture without edges says nothing of the kernel.
                kernel = updated / updated.sum()
                self._mean *= float(updated.sum())
        return kernel

    def _update_gradients(self, kernel: np.ndarray) -> None:
        """Set the local scales, and then q's variances and, by a few steps of CG, its means."""
        taps = torch.from_numpy(kernel).float()
        transfer = self._forward(taps)
        adjoint = transfer.conj().resolve_conj()
        weight = self._is_known / self._noise**2
        prior = _window_mean(1 / _window_mean(self._mean.square() + self._variance, 1), -1)
        from_data = self._inverse(self._forward(weight) * self._forward(taps.square()).conj())
        self._variance = 1 / (from_data.clamp(min=0) + prior)

        def blurred(fields: Tensor) -> Tensor:
            return self._inverse(self._forward(fields).mul_(transfer))

        def pulled_back(fields: Tensor) -> Tensor:
            return self._inverse(self._forward(fields.mul_(weight)).mul_(adjoint))

        residual = pulled_back(self._data - blurred(self._mean)) - prior * self._mean
        direction = residual * self._variance
        size = float((residual * direction).sum())
        for _ in range(_CG_STEPS):
            if not size > 0:
                return
            image = pulled_back(blurred(direction)).addcmul_(prior, direction)
            step = size / float((direction * image).sum())
            self._mean.add_(direction, alpha=step)
            scaled = residual.sub_(image, alpha=step) * self._variance
            last_size, size = size, float((residual * scaled).sum())
            direction = scaled.add_(direction, alpha=size / last_size)

    def _curvature(self) -> tuple[np.ndarray, float]:
        """Return the two parts of E[XᵀX], for the matrix X that convolves a kernel with the scene.

        The first is the spectrum of the means' autocorrelation, on a torus of twice the kernel's
        shape. The second is the multiple of the identity that the variances add.
        """
        spectra = self._forward(self._mean)
        by_lag = self._inverse((spectra * spectra.conj()).sum(0)).numpy()
        rows, columns = (np.r_[:taps, -taps:0] for taps in self.shape)
        near = by_lag[np.ix_(rows, columns)]
        near[self.shape[0]] = near[:, self.shape[1]] = 0  # No two taps are this far apart.
        return fft.rfft2(near).real, _CORRELATION * float((self._variance * self._under_data).sum())

    def _residual(self, kernel: np.ndarray) -> Tensor:
        transfer = self._forward(torch.from_numpy(kernel).float())
        return (self._data - self._inverse(self._forward(self._mean) * transfer)) * self._is_known

    def _updated_kernel(self, kernel: np.ndarray) -> np.ndarray:
        """Minimise the expected misfit over taps ≥ 0, by FISTA."""
        spectrum, ridge = self._curvature()
        rows, columns = self.shape
        torus = 2 * rows, 2 * columns
        products = self._forward(self._residual(kernel)) * self._forward(self._mean).conj()
        descent = self._inverse(products.sum(0))[:rows, :columns].numpy() - ridge * kernel

        current = ahead = kernel
        for step in range(_KERNEL_STEPS):
            move = ahead - kernel
            pull = fft.irfft2(fft.rfft2(move, torus) * spectrum, torus)[:rows, :columns]
            following = (ahead + (descent - pull - ridge * move) / (spectrum.max() + ridge)).clip(0)
            ahead = following + step / (step + 3) * (following - current)
            current = following
        return current

    def kernel_std(self, kernel: np.ndarray) -> np.ndarray:
        """Return each tap's standard deviation.

        The variational curvature treats the scene as known, whereas a sharper scene can make up for
        a wider kernel. So only the share of the data that the scene does not fit counts.
        """
        spectrum, ridge = self._curvature()
        leverage = float(
            (self._variance * self._under_data).sum() / self._is_known.sum().clamp(min=1)
        )
        unfitted = max(1 - leverage / 2 * np.square(kernel).sum() / self._noise**2, 0.05)
        information = unfitted * (spectrum.clip(0) + ridge) / self._noise**2
        return np.full(kernel.shape, math.sqrt((1 / information).mean()))
