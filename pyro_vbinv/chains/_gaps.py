"""How far a fit's means and standard deviations lie from those of draws of the exact posterior."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr

from .. import _thresholds as thresholds
from ..cubature import tail_index
from ..operators import FLOAT
from ..posterior import Fitted
from ._statistics import Moments
from ._target import Target

_SURE = 1.5  # A gap is surely small if it stays so with this many standard errors added.
_SIGNIFICANT = 3.0  # It is surely large if it stays so with this many taken off.
_BEYOND = 1.15  # Draws reach beyond a fit if they lie so many of its stds from its mean on average.
# A heavy-tailed element is clipped at the fit's quantiles of the outer two of these normal scores.
_SCORES = torch.linspace(-2.5, 2.5, 41, dtype=FLOAT)


class Gaps(NamedTuple):
    """The differences between a fit and an estimate, for the elements of all latent sites.

    Attributes:
        sizes: The gap of each mean in standard deviations, and below it the absolute log ratio of
            the standard deviations. The shape is (2, elements).
        errors: Their Monte Carlo standard errors.
        std_errors: The relative error of each standard deviation, with heavy tails left in.
        is_beyond: For each element, whether the draws reach well beyond the fit.
        kurtosis: That of each element's draws.
        sites: The name of the site that each element belongs to.
    """

    sizes: Tensor
    errors: Tensor
    std_errors: Tensor
    is_beyond: Tensor
    kurtosis: Tensor
    sites: Sequence[str]

    @property
    def error(self) -> float:
        """The largest standard error."""
        return float(self.errors.max())

    @property
    def are_small(self) -> bool:
        """Whether every gap is surely too small to matter."""
        return bool((self.sizes + _SURE * self.errors <= _limits()).all())

    @property
    def seem_large(self) -> bool:
        """Whether some gap, as it is estimated, is more than could be confirmed."""
        return bool((self.sizes > _limits()).any())

    @property
    def rest_on_tails(self) -> bool:
        """Whether some variance owes much to a tail, of which the draws may show only a part."""
        return bool((self.kurtosis > thresholds.TAILED_KURTOSIS).any())

    @property
    def hint_at_rare_tail(self) -> bool:
        """Whether some standard deviation is well above the fit's, but owes that to few draws.

        Importance sampling visits a rare tail more often than chains do, and so notices it sooner.
        """
        return bool((self.is_beyond & (self.std_errors > thresholds.USABLE_ERROR)).any())

    def differing(self, times: float = 1.0) -> list[str]:
        """List the sites with a gap that is surely over so many times what could be confirmed."""
        return self.named((self.sizes - _SIGNIFICANT * self.errors > times * _limits()).any(0))

    def named(self, marks: Tensor) -> list[str]:
        """List the sites of the marked elements."""
        return sorted({self.sites[i] for i in marks.nonzero()[:, 0].tolist()})

    def describe(self) -> str:
        """Give the largest gaps in words."""
        (shift, ratio), (at_shift, at_ratio) = self.sizes.max(1)
        return (
            f"up to {shift:.2g} std in a mean ('{self.sites[at_shift]}') and a factor of "
            f"{ratio.exp():.3g} in a std ('{self.sites[at_ratio]}')"
        )


def _limits() -> Tensor:
    return torch.tensor([[thresholds.AGREED_SHIFT], [thresholds.AGREED_LOG_RATIO]], dtype=FLOAT)


class FittedMoments:
    """The moments that a fit reports for its latent sites, with all their elements in a row."""

    def __init__(self, q: Fitted) -> None:
        self._q = q
        self.names = [name for name in q.sampled if q.like[name].numel()]
        sizes = [q.like[name].numel() for name in self.names]
        ends = [0, *itertools.accumulate(sizes)]
        self._parts = {name: slice(a, b) for name, a, b in zip(self.names, ends, ends[1:])}
        self.sites = [name for name, size in zip(self.names, sizes) for _ in range(size)]
        self._mean = torch.cat([q.mean(name).expand(size) for name, size in zip(self.names, sizes)])
        self._std = torch.cat([q.elements(name).stddev for name in self.names])
        self._quantiles: dict[str, Tensor] = {}

    def values_at(self, target: Target, points: Tensor) -> Tensor:
        """Return those elements at points of the target, whose coordinates are the last axis."""
        values = target.values(points.flatten(0, -2), self.names)
        return torch.cat(list(values.values()), 1).unflatten(0, points.shape[:-1])

    def gaps(self, values: Tensor, estimate: Callable[[Tensor], Moments]) -> Gaps:
        """Compare with the moments that `estimate` gives for values whose last axis is elements.

        Draws mostly miss a heavy tail, and then understate both the variance and their own error.
        So such an element is compared with its tails clipped, unless the draws are the wider.
        """
        moments = estimate(values)
        sizes, errors = _gaps(self._mean, self._std, moments)
        std_errors = errors[1]
        is_heavy = moments.kurtosis > thresholds.HEAVY_KURTOSIS
        is_heavy &= ~((moments.std / self._std).log() > _SIGNIFICANT * errors[1] + _limits()[1])
        if is_heavy.any():
            table = self._table({self.sites[i] for i in is_heavy.nonzero()[:, 0].tolist()})
            shares = torch.cat(
                [torch.zeros(1), ndtr((_SCORES[1:] + _SCORES[:-1]) / 2), torch.ones(1)]
            )
            mean = shares.diff() @ table
            std = (shares.diff() @ (table - mean).square()).sqrt()
            clipped = _gaps(mean, std, estimate(values.clamp(table[0], table[-1])))
            sizes = torch.where(is_heavy, clipped[0], sizes)
            errors = torch.where(is_heavy & clipped[1].isfinite(), clipped[1], errors)
        is_beyond = moments.std.hypot(moments.mean - self._mean) > _BEYOND * self._std
        return Gaps(sizes, errors, std_errors, is_beyond, moments.kurtosis, self.sites)

    def _table(self, names: set[str]) -> Tensor:
        """Return the quantiles of these sites at the `_SCORES`, and zeros for all other sites."""
        table = torch.zeros(len(_SCORES), len(self.sites), dtype=FLOAT)
        for name in names:
            if name not in self._quantiles:
                self._quantiles[name] = self._q.quantiles(name, ndtr(_SCORES).tolist())
            table[:, self._parts[name]] = self._quantiles[name]
        return table


def without_boundless_tails(chains: Tensor) -> tuple[Tensor, Tensor]:
    """Replace each element whose tail leaves it no fourth moment by its ranks, and mark those.

    Its variance then has no standard error, so mixing is judged by the ranks (Vehtari et al.,
    2021). The chains have the shape (chains, draws, elements).
    """
    draws = chains.flatten(0, 1)
    squares = (draws - draws.mean(0)).square_()
    kurtosis = squares.mean(0) ** -2 * squares.square_().mean(0)
    tamed = squares.copy_(draws)
    is_boundless = torch.zeros(len(kurtosis), dtype=torch.bool)
    for index in (kurtosis > thresholds.HEAVY_KURTOSIS).nonzero()[:, 0].tolist():
        own = draws[:, index]
        distances = (own - own.median()).abs().clamp(min=1e-300)
        if tail_index(distances.log().numpy()) > thresholds.BOUNDLESS_TAIL:
            is_boundless[index] = True
            tamed[:, index] = own.argsort().argsort()
    return tamed.reshape(chains.shape), is_boundless


def _gaps(mean: Tensor, std: Tensor, moments: Moments) -> tuple[Tensor, Tensor]:
    """Return the fields `sizes` and `errors` of `Gaps`."""
    sizes = torch.stack([(mean - moments.mean) / moments.std, (std / moments.std).log()]).abs()
    errors = torch.stack([moments.mean_error, moments.std_error])
    # An element such as a corner of a Cholesky factor is the same in every draw.
    is_constant = (moments.std + std <= 1e-12 * mean.abs()) & mean.isfinite()
    sizes, errors = (part.nan_to_num(torch.inf, torch.inf) for part in (sizes, errors))
    return sizes.masked_fill(is_constant, 0.0), errors.masked_fill(is_constant, 0.0)
