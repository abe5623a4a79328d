"""Poisson counts, whose rows are either the log of the rate or the rate itself.

guides/poisson.md derives the first rule, after Arridge, Ito, Jin and Zhang, and guides/counts.md
derives the second.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..distributions import LOG_2PI, PoissonNormal, legendre
from ..operators import fixed_noise
from ..tracing import Affine, Linear, Link, Site, Symbolic
from ._base import Fragment, Message
from ._beliefs import Beliefs, Moments
from ._power import PowerFactor
from ._propagation import Gain, Propagating
from ._quadrature import likelihood
from ._registry import register_fragment
from ._tilting import Tilted, from_nodes, spread_of

_LARGEST_LOG_RATE = 200  # The messages cap the log rate here, so that they do not overflow.
_CUTOFF = 32.0  # The tilted density of a rate is cut off so many nats below its peak.
_NODES = 40  # The Gauss-Legendre nodes between those cuts.
_NEWTON_STEPS = 5  # The steps that find the upper cut.


class Poisson(Propagating):
    """The factor y ~ Poisson(exp z), whose expected log density is y m − exp(m + v/2) − log y!.

    Attributes:
        centre: log(y + ½). The bound measures z from there, so that it has no large terms to cancel
            when the counts are large.
        constant: The log density at the centre.
    """

    rule = "Poisson, Newton steps on the exact bound"
    conjugate = False
    log_concave = True

    def __init__(self, site: Site, rows: Linear) -> None:
        super().__init__(site)
        self.rows = (rows,)
        self.data = site.constant(site.value).expand(self.size)
        self.centre = (self.data + 0.5).log()
        self.constant = self.data * self.centre - self.centre.exp() - (self.data + 1).lgamma()

    def bound(self, q: Beliefs) -> Tensor:
        mean, variance = q.rows(self.rows[0])
        excess = (mean - self.centre + variance / 2).expm1()
        return self.data * (mean - self.centre) - (self.data + 0.5) * excess + self.constant

    def messages(self, q: Beliefs) -> Sequence[Message]:
        mean, variance = q.rows(self.rows[0])
        rate = (mean + variance / 2).clamp(max=_LARGEST_LOG_RATE).exp()
        return [Message(rate, self.data - rate)]

    def log_density(self, q: Beliefs, z: Tensor, *parameters: Tensor) -> Tensor:
        excess = (z - self.centre).expm1()
        return self.data * (z - self.centre) - (self.data + 0.5) * excess + self.constant

    def start_target(self) -> Tensor:
        return self.centre - self.rows[0].offset

    def start_moments(self, rows: Linear, spread: float) -> Moments:
        return Moments(self.centre, self.centre.new_zeros(()))


class PoissonRate(Propagating):
    """The factor y ~ Poisson(z) for z > 0, which is fitted by expectation propagation.

    A Gaussian q has mass below zero, so there is no true bound. `bound` and `messages` are those of
    Fisher scoring, which serves for the start and for a mode.
    """

    rule = "Poisson, Fisher scoring on its rate"
    conjugate = False
    log_concave = True
    gain = Gain.EVERYTHING

    def __init__(self, site: Site, rows: Linear) -> None:
        super().__init__(site)
        self.rows = (rows,)
        self.data = site.constant(site.value).expand(self.size)
        # Measured from y, the density has no large terms to cancel when counts are large.
        self._centre = self.data.clamp(min=1)
        self._constant = self.data * self._centre.log() - self._centre - (self.data + 1).lgamma()
        # Truncating a rate that the unknowns' bounds keep positive would count that fact twice.
        self._is_untruncated = (self.data == 0) & _stays_positive(site, rows)
        response = sum(
            operator.matvec(fixed_noise(1, operator.shape[1]))[0].abs()
            for operator in rows.terms.values()
        )
        impossible = (response == 0) & (rows.offset <= 0) & (self.data > 0) & (self.count > 0)
        if impossible.any():
            element = int(impossible.nonzero()[0])
            raise ValueError(
                f"Site '{site.name}' has counts at element {element}, whose rate "
                "is zero whatever the unknowns are. Add a background, or mask those elements."
            )

    def log_density(self, q: Beliefs, z: Tensor, *parameters: Tensor) -> Tensor:
        return torch.xlogy(self.data, z / self._centre) - (z - self._centre) + self._constant

    def bound(self, q: Beliefs) -> Tensor:
        """Expand the log density to second order, with the Fisher information as its curvature."""
        mean, variance = q.rows(self.rows[0])
        mean = torch.where(variance > 0, mean.clamp(min=0.01), mean)
        return self.log_density(q, mean) - variance / (2 * mean.clamp(min=0.01))

    def messages(self, q: Beliefs) -> Sequence[Message]:
        rate = q.rows(self.rows[0]).mean.clamp(min=1e-12)
        return [Message(1 / rate.clamp(min=1e-3), self.data / rate - 1)]

    def tilted(self, q: Beliefs, cavity: Moments, *parameters: Tensor) -> Tilted:
        """Integrate by one Gauss-Legendre rule over the range in which the product has its mass."""
        count = self.count.clamp(min=1e-300)
        std = spread_of(cavity)
        y = count * self.data
        v = std.square()
        low, high = _tilted_range(y, (cavity.mean - count * v) / 2, v, std)
        along, share = legendre(_NODES)
        z = low + (high - low) * along[:, None]
        t = (z - cavity.mean) / std
        cells = share[:, None] * (high - low) / std
        logs = cells.log() - (t.square() + LOG_2PI) / 2 + count * self.log_density(q, z)

        # A count of zero gives the factor exp(−z), which without a truncation only moves a cavity.
        zero = torch.zeros_like(v)
        moved = Tilted(count * (count * v / 2 - cavity.mean), zero - count, zero, zero + 1, zero)
        only_moves = self._is_untruncated | (self.count == 0)
        integrated = from_nodes(std, t, logs)
        return Tilted(*(torch.where(only_moves, *both) for both in zip(moved, integrated)))

    def start_target(self) -> Tensor:
        return self.data + 0.5 - self.rows[0].offset.minimum(self.data)

    def start_moments(self, rows: Linear, spread: float) -> Moments:
        return Moments(self.data + 1, self.data.new_zeros(()))


def _tilted_range(y: Tensor, d: Tensor, v: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ends of the z > 0 where zʸ N(z; 2d, v) is within `_CUTOFF` nats of its peak.

    So `d` is half the normal's mean, and `std` is the root of its variance `v`. The product is
    log-concave, with the mode d + √(d² + y v).
    """
    root = (d.square() + y * v).sqrt()
    mode = torch.where(d > 0, d + root, y * v / (root - d).clamp(min=1e-300))
    width = (1 / v + y / mode.square().clamp(min=1e-300)).rsqrt()
    positive_mode = mode.clamp(min=1e-300)

    # The normal's curvature alone gives one upper limit. The counts give a closer one where they
    # are much sharper than the cavity, and so does the slope at zero where y = 0.
    high = mode + (2 * _CUTOFF) ** 0.5 * std
    ratio = _CUTOFF / y
    closer = torch.where(
        y > 0, positive_mode * (1 + ratio + (ratio * (ratio + 2)).sqrt()), -_CUTOFF * v / 2 / d
    )
    high = torch.where(closer > mode, high.minimum(closer), high)
    for _ in range(_NEWTON_STEPS):  # The fall is convex, so these steps never overshoot the cut.
        fall = (high - mode) * ((high + mode) / 2 - 2 * d) / v - y * (high / positive_mode).log()
        high = high - (fall.nan_to_num() - _CUTOFF) / ((high - 2 * d) / v - y / high)

    # Below the mode the curvature only grows, so the width at the mode gives a safe lower limit.
    low = (mode - (2 * _CUTOFF) ** 0.5 * width).clamp(min=0)
    return low, high


def _stays_positive(site: Site, rows: Linear) -> Tensor:
    """Say for each row whether the unknowns' own bounds keep it from falling below zero.

    An operator is taken to be non-negative if its images of a few positive vectors are.
    """
    safe = rows.offset >= 0
    for name, operator in rows.terms.items():
        low = site.latents[name].bounds.low
        images = operator.matvec((3 * fixed_noise(8, operator.shape[1])).exp())
        positive = (images >= -1e-12 * images.abs().max()).all()
        safe = safe & (low is not None and bool((low >= 0).all() and positive))
    return safe


@register_fragment(torch.distributions.Poisson)
def _build(site: Site) -> Fragment:
    """Choose the rule by the form of the rate: affine, the exp of an affine form, or any other."""
    rate = site.distribution.rate
    form = getattr(rate, "form", None)
    if not site.observed or isinstance(site.value, Symbolic) or not getattr(rate, "linear", False):
        return likelihood(site)
    if isinstance(form, Affine):
        return PoissonRate(site, site.rows(rate, "its rate"))
    if isinstance(form, Link) and form.function == "exp":
        site = _without_certain_zeros(site, form.inner.form.offset == -torch.inf)
        rows, shift = site.shifted_rows(form.inner, "its log rate")
        return Poisson(site, rows) if shift is None else likelihood(site)
    if site.curves:  # The log of the rate is linearised.
        site = _without_certain_zeros(site, rate.plain.cpu() == 0)
        return Poisson(site, site.log_rows(rate, "its rate"))
    return likelihood(site)


def _without_certain_zeros(site: Site, has_zero_rate: Tensor) -> Site:
    """Mask the zero counts whose rate is zero. They say nothing, and have no finite log rate."""
    is_certain = has_zero_rate & (site.value.cpu() == 0)
    return replace(site, count=torch.where(is_certain, 0.0, site.count))


@register_fragment(PoissonNormal)
def _detector(site: Site) -> Fragment | Sequence[Fragment]:
    """Build the Poisson factor of the shifted counts, and the Jacobian of their units."""
    d = site.distribution
    if not site.observed or isinstance(site.value, Symbolic):
        return likelihood(site)
    gain, offset, read_noise = (
        site.constant(getattr(d, name), f"`{name}`").expand(site.shape.numel()).view(site.shape)
        for name in ("gain", "offset", "read_noise")
    )
    known = PoissonNormal(torch.zeros_like(gain), gain, offset, read_noise)
    rate = d.rate + known.shift if known.shift.any() else d.rate
    counts = replace(
        site,
        distribution=torch.distributions.Poisson(rate, validate_args=False),
        value=known.shifted_counts(site.value.cpu().double()),
    )
    return [_build(counts), PowerFactor(site, [], -site.constant(gain).log())]
