"""Maps from unconstrained coordinates to a site's values, which ease a sampler's way.

`SoftBounds` is fixed. The others depend on the site's prior, and so on the sites before it, and
are applied while the model runs. See guides/sampling.md.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..distributions import Bounds
from ..tracing import ends_of
from ._conditional_value import conditional_value

_RESOLUTION = 1e-12  # A site's spread must be more than this share of its prior's location.
_LINEAR_BEYOND = 150.0  # Beyond this, asinh(r sinh u) has a slope of one, and may overflow.
_NO_FORCE = 0.01  # An element feels no force while its u is smaller than this.
_SQUEEZES = tuple(step / 40 for step in range(21))  # One of these strengths evens a core best.
_CORE = 1e-4, 1e-3, 0.01, 0.05  # The core is sampled at so many of the prior's scales.


@dataclass(frozen=True)
class SoftBounds:
    """A map onto an interval that is the identity inside it, and exponential near its ends.

    A log would bend the straight ridges that linear data leave among bounded unknowns. This map
    bends only within `width` of an end, like a softplus. It has the methods of `Bijector`.
    """

    low: Tensor
    high: Tensor
    width: Tensor

    @classmethod
    def of(cls, bounds: Bounds, width: Tensor) -> SoftBounds:
        far = torch.full_like(width, math.inf)
        low = -far if bounds.low is None else bounds.low
        return cls(low, far if bounds.high is None else bounds.high, width)

    @property
    def size(self) -> int:
        return len(self.width)

    def values(self, free: Tensor) -> Tensor:
        above = (free - self.low) / self.width
        below = (self.high - free) / self.width
        rounding = logsigmoid(below.maximum(-below)) - logsigmoid(above.maximum(-above))
        return free.clamp(self.low, self.high) + self.width * rounding

    def log_jacobian(self, free: Tensor) -> Tensor:
        """Return the log of the Jacobian's determinant."""
        lengths = (self.high - self.low) / self.width
        above = (free - self.low) / self.width
        below = (self.high - free) / self.width
        return (logsigmoid(above) + logsigmoid(below) + (-(-lengths).expm1()).log()).sum(1)

    def coordinates(self, values: Tensor) -> Tensor:
        above = (values - self.low) / self.width
        below = (self.high - values) / self.width
        return values + self.width * ((-(-above).expm1()).log() - (-(-below).expm1()).log())


class Pooling(NamedTuple):
    """The partial non-centring of a site whose prior's scale depends on other latent sites.

    Each element is stretched about the prior's location, in proportion to its standard deviation
    given all other sites. An element that the data say nothing of follows the prior's scale, which
    removes the funnel, and one that they determine stays where it is (Papaspiliopoulos, Roberts and
    Sköld, 2007).

    Attributes:
        data_precision: The precision that the rest of the model gives each element.
        precision: That plus the prior's at the fit's centre, where nothing is stretched.
    """

    data_precision: Tensor
    precision: Tensor

    def apply(self, free: Tensor, prior: Any) -> tuple[Tensor, Tensor]:
        """Return the site's value under this prior, and the log Jacobian of the stretch."""
        # A scale that many elements share has been expanded, and is inverted only once.
        shared = tuple(slice(None) if stride else slice(1) for stride in prior.scale.stride())
        precision = self.data_precision + prior.scale[shared] ** -2
        stretch = (self.precision / precision).sqrt()
        # Where rounding merges the value with the location, the density would never fall off.
        is_resolved = (precision * (_RESOLUTION * prior.loc).square() < 1).all()
        log_jacobian = stretch.log().sum() + torch.where(is_resolved, 0.0, -math.inf)
        return prior.loc + stretch * (free - prior.loc), log_jacobian


class Recentring(NamedTuple):
    """The same for a normal site that the model itself multiplies by latent scales.

    Each element shrinks as the data's precision on it grows with its scale. So where the data
    determine the product, it is the product that stays where it is.

    Attributes:
        scales: It gives the flat scales from the other sites' values.
        data_precision: The precision that the rest of the model gives each product.
        precision: The whole precision of each element at the fit's centre.
        prior_precision: The part of that which the site's own prior gives.
    """

    scales: Callable[[Mapping[str, Tensor]], Tensor]
    data_precision: Tensor
    precision: Tensor
    prior_precision: Tensor

    def moved(
        self, free: Tensor, values: Mapping[str, Tensor], point: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the site's value given the others, and the log Jacobian of the stretch."""
        precision = self.data_precision * self.scales(values).square() + self.prior_precision
        stretch = (self.precision / precision).sqrt()
        return free * stretch.reshape(free.shape), stretch.log().sum()


class JointRecentring(NamedTuple):
    """The same with the data's whole precision matrix, which a small site can afford.

    With the data taken as Gaussian, the site has a conditional mean and a square root R of its
    covariance, given any scales and any values of the other unknowns. Its value keeps its place
    relative to those.

    Attributes:
        scales: It gives the flat scales from the other sites' values.
        data_precision: The precision matrix that the rest of the model gives the products.
        pull: That matrix times the products that the data favour, at the fit's centre.
        pull_slopes: The derivatives of `pull` by the model's coordinates. They are not zero for
            unknowns that can stand in for the products, as an intercept can.
        prior_precision: The flat precision of the site's own prior.
        centre: The model's coordinates at the fit's centre.
        inverse_root: The inverse of R there.
        gain: The matrix that turns a pull into R⁻¹ times the conditional mean there.
    """

    scales: Callable[[Mapping[str, Tensor]], Tensor]
    data_precision: Tensor
    pull: Tensor
    pull_slopes: Tensor
    prior_precision: Tensor
    centre: Tensor
    inverse_root: Tensor
    gain: Tensor

    def moved(
        self, free: Tensor, values: Mapping[str, Tensor], point: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the site's value given the others, and the log Jacobian up to a constant."""
        pull = self.pull + self.pull_slopes @ (point - self.centre)
        white = self.inverse_root @ free.flatten() - self.gain @ pull
        scales = self.scales(values)
        precisions = self.data_precision, self.prior_precision
        value, log_jacobian = conditional_value(scales, scales * pull, white, *precisions)
        return value.reshape(free.shape), log_jacobian


class JointPooling(NamedTuple):
    """The same for a multivariate normal prior whose covariance depends on other latent sites.

    With the data taken as Gaussian, the site has a conditional mean and a square root R of its
    covariance under each prior. Its value keeps its place relative to those (Tan, 2021). The site
    may be a batch of vectors, as correlated random effects are.

    Attributes:
        data_precision: The precision that the rest of the model gives each element.
        offset: The fit's centre, measured from the prior's location there.
        inverse_root: The inverse of R at that centre.
    """

    data_precision: Tensor
    offset: Tensor
    inverse_root: Tensor

    @classmethod
    def of(cls, data_precision: Tensor, centre: Tensor, prior: Any) -> JointPooling:
        root, _ = _conditional_root(prior.scale_tril.double(), data_precision)
        return cls(data_precision, centre - prior.loc, torch.linalg.inv(root))

    def apply(self, free: Tensor, prior: Any) -> tuple[Tensor, Tensor]:
        """Return the site's value under this prior, and the log Jacobian up to a constant."""
        root, log_determinant = _conditional_root(prior.scale_tril, self.data_precision)
        pull = self.inverse_root.mT @ (self.inverse_root @ self.offset[..., None])
        white = self.inverse_root @ (free - prior.loc - self.offset)[..., None]
        return prior.loc + (root @ (root.mT @ pull + white))[..., 0], log_determinant


def _conditional_root(prior_root: Tensor, data_precision: Tensor) -> tuple[Tensor, Tensor]:
    """Return a square root of (K⁻¹ + W)⁻¹ from one of K, and the log of its determinant."""
    identity = torch.eye(data_precision.shape[-1]).to(data_precision)
    weighted = data_precision[..., None] * prior_root
    gain = torch.linalg.cholesky(identity + prior_root.mT @ weighted)
    root = torch.linalg.solve_triangular(gain.mT, prior_root, upper=True, left=False)
    return root, (prior_root.diagonal(0, -2, -1) / gain.diagonal(0, -2, -1)).log().sum()


class Shrinkage(NamedTuple):
    """The same for a heavy-tailed prior, under which a posterior has a narrow core and a wide foot.

    An element lies at asinh(r sinh u) / √w from the prior's location, where w is its data's
    precision and r / √w its standard deviation under a normal prior of the same scale. So a unit of
    u spans that much in the core, grows with the distance, and is 1 / √w where the data take over.
    A pole, as the horseshoe has, is spread out by squeezing sinh u first.

    Attributes:
        data_precision: The precision w that the rest of the model gives each element.
        squeeze: The strength of that squeeze, which is zero if the prior has no pole.
        centre: The middle of the free coordinates.
        median: The fit's median, near which that middle stays under any prior.
        slope: The change of u with the free coordinate.
    """

    data_precision: Tensor
    squeeze: float
    centre: Tensor
    median: Tensor
    slope: Tensor

    @classmethod
    def of(
        cls, data_precision: Tensor, centre: Tensor, std: Tensor, quantiles: Tensor, prior: Any
    ) -> Shrinkage:
        """Map one `std` about the `centre` onto the fit's quantiles at the scores −1, 0 and 1."""
        data_precision = data_precision.maximum((_RESOLUTION / std).square())
        squeeze = min(_SQUEEZES, key=partial(_unevenness, prior))
        unit = cls(data_precision, squeeze, centre, quantiles[1], torch.ones_like(std))
        low, _, high = unit._position(quantiles, prior)
        return unit._replace(slope=(high - low) / (2 * std))

    def _ratio(self, prior: Any) -> Tensor:
        return (self.data_precision / (self.data_precision + prior.scale**-2)).sqrt()

    def _position(self, value: Tensor, prior: Any) -> Tensor:
        """Return the u of a value, as if there were no squeeze."""
        distance = self.data_precision.sqrt() * (value - prior.loc)
        inner = distance.clamp(-_LINEAR_BEYOND, _LINEAR_BEYOND)
        return (inner.sinh() / self._ratio(prior)).asinh() + (distance - inner)

    def apply(self, free: Tensor, prior: Any) -> tuple[Tensor, Tensor]:
        """Return the site's value under this prior, and the log Jacobian up to a constant."""
        position = self._position(self.median, prior) + self.slope * (free - self.centre)
        if self.squeeze:
            # What is left of the pole would give wild kicks, and HMC is exact under any force.
            position = torch.where(position.abs() < _NO_FORCE, position.detach(), position)
        inner = position.clamp(-_LINEAR_BEYOND, _LINEAR_BEYOND)
        ratio = self._ratio(prior)
        standard, slopes = _squeezed(inner.sinh(), self.squeeze)
        stretched = ratio * standard
        distance = stretched.asinh() + (position - inner)
        slopes = slopes * ratio * inner.cosh() * (1 + stretched.square()).rsqrt()
        return prior.loc + distance * self.data_precision.rsqrt(), slopes.log().sum()


def _squeezed(y: Tensor, strength: float) -> tuple[Tensor, Tensor]:
    """Return y / (1 + strength · log(1 + y⁻²)) and its derivative, which cancels a log's pole."""
    if not strength:
        return y, torch.ones_like(y)
    square = y.square() + _RESOLUTION**4
    factor = 1 / (1 + strength * square.reciprocal().log1p())
    return y * factor, factor * (1 + 2 * strength * factor / (1 + square))


def _unevenness(prior: Any, strength: float) -> float:
    """Return how far the prior's log density varies across its core, under this squeeze."""
    core = torch.tensor(_CORE).to(prior.scale).reshape(-1, *[1] * len(prior.batch_shape))
    standard, slopes = _squeezed(core.double(), strength)
    log_densities = prior.log_prob(prior.loc + prior.scale * standard) + slopes.log()
    return float((log_densities.amax(0) - log_densities.amin(0)).mean())


class Confinement(NamedTuple):
    """The soft bounds of a site whose support depends on other latent sites."""

    width: Tensor

    def apply(self, free: Tensor, prior: Any) -> tuple[Tensor, Tensor]:
        """Return the site's value under this prior, and the log Jacobian of the map."""
        ends = [
            (free.new_zeros(free.shape) + (far if end is None else end)).flatten()
            for end, far in zip(ends_of(prior.support), (-math.inf, math.inf))
        ]
        bounds = SoftBounds(ends[0], ends[1], self.width)
        row = free.reshape(1, -1)
        return bounds.values(row).reshape(free.shape), bounds.log_jacobian(row)[0]


PoolingMap = Pooling | Recentring | JointRecentring | JointPooling | Shrinkage
