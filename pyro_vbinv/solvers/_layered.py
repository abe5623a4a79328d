"""A preconditioner for differences whose weights span decades. See guides/images.md.

One circulant cannot suit both the places where the prior rules and those where the data do. So
there is one for each of a few strengths of the prior, and each pixel is shared between the two
nearest its own: P⁻¹ = Σ Φ C⁻¹ Φ, with diagonal Φ.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..operators import FLOAT, LinearOperator, Partials, fast_length
from ._contract import System
from ._preconditioner import definite_spectrum, spectral_mean
from ._unseen import Unseen

_SPAN = math.log(1000)  # the most by which neighbouring layers' strengths differ
_WIDTH = 2.5  # pixels, over which the strengths are smoothed


class Layers:
    """What depends on the rows alone. Set `index` of the system holds the differences."""

    def __init__(self, system: System, index: int) -> None:
        differences = system.rows[index].operator
        assert isinstance(differences, Partials)
        self.system, self.index, self.differences = system, index, differences
        self.grid, self.shape = differences.grid, differences.input_shape
        self.axes = tuple(range(-len(self.grid), 0))
        self.torus = [fast_length(size) for size in self.grid]
        # The prior treats these combinations of the channels apart, and so may the FFTs.
        self.basis = torch.linalg.qr(differences.mix.T).Q.T.contiguous()
        self.spectra = {
            i: self.spectrum(rows.operator, 1.0) for i, rows in enumerate(system.rows) if i != index
        }
        self._unseen: Unseen | None = None

    def unseen(self, weights: Sequence[Tensor]) -> Unseen:
        """Found from the first weights, since a mask does not change."""
        if self._unseen is None:
            self._unseen = Unseen(self.system, self.index, weights)
        return self._unseen

    @staticmethod
    def position(system: System) -> int | None:
        """Which set of rows holds such differences, if any does."""
        return next(
            (i for i, r in enumerate(system.rows) if isinstance(r.operator, Partials)), None
        )

    def spectrum(self, operator: LinearOperator, weight: Tensor | float) -> Tensor:
        """Of Aᵀ diag(weight) A at the central pixel, for each combination; its mean is one."""
        centre, count = [size // 2 for size in self.grid], len(self.basis)
        impulses = torch.zeros(count, *self.shape, dtype=FLOAT)
        impulses.flatten(2)[..., np.ravel_multi_index(centre, self.grid)] = self.basis
        images = operator.rmatvec(operator.matvec(impulses.flatten(1)) * weight)
        stencils = torch.einsum("kc,kcp->kp", self.basis, images.reshape(count, count, -1))
        spectra = torch.stack(
            [definite_spectrum(stencil.reshape(self.grid), self.torus) for stencil in stencils]
        )
        mean = self.mean(spectra)
        return spectra / mean if mean > 0 else torch.ones_like(spectra)

    def smoothed(self, strength: Tensor) -> Tensor:
        """A sharp change would carry frequencies that a blur removes into those that it passes."""
        from scipy.ndimage import gaussian_filter

        logs = strength.clamp(min=1e-300).log().reshape(self.shape).numpy()
        widths = [0, *[_WIDTH] * len(self.grid)]
        return torch.from_numpy(gaussian_filter(logs, widths, truncate=2.5)).flatten().exp_()

    def mean(self, spectrum: Tensor) -> Tensor:
        return spectral_mean(spectrum, self.torus)


class Layered:
    """Approximates the inverse of Q over `unit`, given each set's share of its diagonal."""

    def __init__(
        self, layers: Layers, weights: Sequence[Tensor], diagonals: Sequence[Tensor], unit: float
    ) -> None:
        self.layers, system, weight = layers, layers.system, weights[layers.index]
        own, diagonals = layers.smoothed(diagonals[layers.index]), list(diagonals)
        diagonals[layers.index] = torch.zeros_like(own)
        rest = system.total(diagonals)
        self.direct = layers.unseen(weights).direct(weights, rest, unit)
        typical = _geometric_means(weight.reshape(*layers.differences.output_shape[:2], -1))
        prior = layers.spectrum(layers.differences, typical.flatten())
        # Walls press on a few pixels with huge weights, which must not rule the average.
        levels = [d.mean() if r.data else d.median() for r, d in zip(system.rows, diagonals)]
        data = system.total(
            [level * layers.spectra.get(i, prior) for i, level in enumerate(levels)]
        )
        data_shape = data / layers.mean(data).clamp(min=1e-300)
        self.terms: dict[torch.dtype, list[tuple[Tensor, Tensor]]] = {FLOAT: []}
        for strength, share in partition(own.log()):
            total = data + strength * prior
            gain = total.clamp(min=1e-9 * float(total.max())).reciprocal()
            # How much stiffer the pixel is than the layer, over the frequencies that it passes.
            excess = layers.mean(gain * data_shape) * rest + layers.mean(gain * prior) * own
            self.terms[FLOAT].append(((share / excess).sqrt(), gain.to(torch.complex128)))
        self.terms[torch.float32] = [
            (s.float(), g.to(torch.complex64)) for s, g in self.terms[FLOAT]
        ]

    def _filter(self, x: Tensor, gain: Tensor) -> Tensor:
        layers, basis = self.layers, self.layers.basis.to(x.dtype)
        x = x.reshape(len(x), len(basis), -1)
        x = (basis @ x if len(basis) > 1 else x).unflatten(2, layers.grid)
        spectrum = torch.fft.rfftn(x, layers.torus, layers.axes).mul_(gain)
        x = torch.fft.irfftn(spectrum, layers.torus, layers.axes)
        x = x[tuple(map(slice, (len(x), *layers.shape)))].flatten(2)
        return (basis.T @ x if len(basis) > 1 else x).flatten(1)

    def __call__(self, residual: Tensor) -> Tensor:
        """P⁻¹ times each vector."""
        total = residual.new_zeros(residual.shape)
        for scale, gain in self.terms[residual.dtype]:
            total.addcmul_(self._filter(residual * scale, gain), scale)
        if self.direct is not None:
            self.direct.add_to(total, residual)
        return total


def _geometric_means(weight: Tensor) -> Tensor:
    """Along the last axis, of the positive entries; in the same shape."""
    logs = weight.log().nan_to_num_(0, 0, 0).sum(-1) / (weight > 0).sum(-1).clamp(min=1)
    return logs.exp()[..., None].expand_as(weight)


def partition(logs: Tensor) -> list[tuple[float, Tensor]]:
    """Each layer's strength, and each pixel's share in it; the shares add up to one."""
    low, high = (float(logs.kthvalue(1 + int(part * (len(logs) - 1)))[0]) for part in (0.12, 0.88))
    if high - low < 1:
        return [(math.exp((low + high) / 2), torch.ones_like(logs))]
    gaps = math.ceil((high - low) / _SPAN)
    place = (logs.clamp(low, high) - low) * (gaps / (high - low))
    return [
        (
            math.exp(low + (high - low) * k / gaps),
            torch.cos(math.pi / 2 * (place - k).clamp(-1, 1)).square(),
        )
        for k in range(gaps + 1)
    ]
