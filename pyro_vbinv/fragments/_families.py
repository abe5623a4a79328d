"""The built-in scale mixtures of normals: each family's `Mixing`, and the choice of its rule.

Throughout, `square` is the square of the standardised row. guides/mixtures.md tabulates the
expected precisions, and guides/collapsed.md says which families can be collapsed.
"""

from __future__ import annotations

import math
from dataclasses import replace

import pyro.distributions as dist
import torch
from torch import Tensor
from torch import distributions as td
from torch.nn.functional import softplus

from .. import distributions as vd
from ..distributions import (
    LOG_2PI,
    check_proper,
    exp1_remainder,
    gig_moment,
    log_cylinder,
    log_gig_integral,
    sample_gig,
    sample_inverse_gaussian,
    standard_gamma,
    student_log_pdf,
)
from ..tracing import Site, Symbolic, plain
from ._base import Fragment
from ._collapsed import CollapsedLaplace
from ._mixture import Mixing, ScaleMixture
from ._propagation import Gain
from ._quadrature import location_scale
from ._registry import register_fragment

_MILD_DF = 3  # A Student-t prior with so many degrees of freedom is not taken for a sparsity prior.


def _laplace_draw(square: Tensor, rate: Tensor | float) -> Tensor:
    """Draw the local precision of a Laplace row, which is inverse Gaussian given the row."""
    return sample_inverse_gaussian(rate * square.rsqrt(), rate**2)


def _beta_prime_draw(square: Tensor, previous: Tensor, a: Tensor, b: float) -> Tensor:
    """Take one Gibbs step from the `previous` local precision, whose prior is BetaPrime(a, b).

    That prior is a Gamma whose rate is a Gamma too, so the rate is drawn first.
    """
    rate = standard_gamma(a + b, square.shape) / (1 + previous)
    return standard_gamma(a + 0.5, square.shape) / (rate + square / 2)


def _rate(asymmetry: Tensor) -> Tensor:
    """Return the rate of the symmetric Laplace that an asymmetric one is a tilted form of."""
    return (asymmetry + 1 / asymmetry) / 2


def _conditional(square: Tensor, *shape: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the parameters of the GIG that a hyperbolic row's variance follows given the row."""
    order, delta, rate, drift = shape
    return torch.broadcast_tensors(order - 0.5, rate**2 + drift**2, delta**2 + square)


LAPLACE = Mixing(
    lambda square: -square.sqrt() - math.log(2),
    torch.rsqrt,
    lambda square, _: _laplace_draw(square, 1.0),
    log_concave=True,
)
ASYMMETRIC_LAPLACE = Mixing(
    lambda square, k: -_rate(k) * square.sqrt() - (2 * _rate(k)).log(),
    lambda square, k: _rate(k) * square.rsqrt(),
    lambda square, _, k: _laplace_draw(square, _rate(k)),
    tilt=lambda k: (1 / k - k) / 2,
    log_concave=True,
)
ELASTIC_NET = Mixing(
    vd.ElasticNet.standard_log_density,
    lambda square, l1, l2: l1 * square.rsqrt() + l2,
    lambda square, _, l1, l2: _laplace_draw(square, l1) + l2,
    log_concave=True,
)
STUDENT = Mixing(
    lambda square, df: student_log_pdf(df, square.sqrt()),
    lambda square, df: (df + 1) / (df + square),
    lambda square, _, df: 2 * standard_gamma((df + 1) / 2, square.shape) / (df + square),
    log_variance=lambda t, df: -df / 2 * (t + (-t).exp()),
)
HYPERBOLIC = Mixing(
    lambda square, order, delta, rate, drift: (
        log_gig_integral(*_conditional(square, order, delta, rate, drift))
        - log_gig_integral(order, rate**2, delta**2)
        - LOG_2PI / 2
    ),
    lambda square, *shape: gig_moment(*_conditional(square, *shape), -1),
    lambda square, _, *shape: 1 / sample_gig(*_conditional(square, *shape)),
    tilt=lambda order, delta, rate, drift: drift,
    pole=True,
    log_variance=lambda t, order, delta, rate, drift: (
        order * t - (rate**2 * t.exp() + delta**2 * (-t).exp()) / 2
    ),
)
JEFFREYS = Mixing(vd.Jeffreys.standard_log_density, torch.reciprocal, pole=True)
HORSESHOE = Mixing(
    vd.Horseshoe.standard_log_density,
    lambda square: 2 * exp1_remainder(square / 2) / square,
    lambda square, previous: _beta_prime_draw(square, previous, square.new_tensor(0.5), 0.5),
    pole=True,
    markov=True,
    log_variance=lambda t: t / 2 - softplus(t),
)
NEG = Mixing(  # This is the normal-exponential-gamma family.
    vd.NormalExponentialGamma.standard_log_density,
    lambda square, lam: (
        square.rsqrt()
        * (
            log_cylinder(2 * lam + 2, square.sqrt()) - log_cylinder(2 * lam + 1, square.sqrt())
        ).exp()
    ),
    lambda square, previous, lam: _beta_prime_draw(square, previous, lam, 1.0),
    markov=True,
    log_variance=lambda t, lam: t - (lam + 1) * softplus(t),
)
GDP = Mixing(  # This is the generalised double Pareto family.
    vd.GeneralizedDoublePareto.standard_log_density,
    lambda square, lam: (lam + 1) / (square + lam * square.sqrt()),
    lambda square, _, lam: _laplace_draw(
        square, standard_gamma(lam + 1, square.shape) / (lam + square.sqrt())
    ),
    log_variance=lambda t, lam: log_cylinder(lam + 2, lam * (-t / 2).exp()) - lam * t / 2,
)


def _smooth(site: Site, mixing: Mixing, *shape: Tensor) -> Fragment:
    """Build the mean-field rule, or if the site is collapsed, integrate its marginal density."""
    if not site.collapsed:
        return ScaleMixture(site, mixing, *shape)
    if not (mixing.log_concave or site.observed or _is_mild(site)):
        return _sharp(site, mixing, *shape)

    def standard(z: Tensor, *given: Tensor) -> Tensor:
        density = mixing.log_density(z.square() + 1e-300, *given)
        return density if mixing.tilt is None else density + mixing.tilt(*given) * z

    return location_scale(site, standard, shape, mixing.log_concave)


def _is_mild(site: Site) -> bool:
    """Say whether the site has a Student-t prior that is meant to be wide or robust, not sparse."""
    d = site.distribution
    if not isinstance(d, td.StudentT | td.Cauchy):
        return False
    df = getattr(d, "df", torch.ones(()))
    if not isinstance(df, Symbolic) and bool((df >= _MILD_DF).all()):
        return True
    return not isinstance(d.scale, Symbolic) and site.shape.numel() == 1


def _sharp(site: Site, mixing: Mixing, *shape: Tensor) -> Fragment:
    """Build the mean-field rule for a density whose peak quadrature cannot resolve."""
    if site.collapsed:
        raise site.refusal(
            "collapsed=True cannot integrate it, as it is sharply peaked and not log-concave",
            "Use collapsed=False, or a log-concave family: Laplace, ElasticNet or Hyperbolic.",
        )
    fragment = ScaleMixture(site, mixing, *shape)
    fragment.gain = Gain.ACCURACY
    return fragment


@register_fragment(td.Laplace)
def _laplace(site: Site) -> Fragment:
    return CollapsedLaplace(site, LAPLACE) if site.collapsed else ScaleMixture(site, LAPLACE)


@register_fragment(dist.AsymmetricLaplace)
def _asymmetric_laplace(site: Site) -> Fragment:
    kind = CollapsedLaplace if site.collapsed else ScaleMixture
    return kind(site, ASYMMETRIC_LAPLACE, site.distribution.asymmetry)


@register_fragment(vd.ElasticNet)
def _elastic_net(site: Site) -> Fragment:
    kind = CollapsedLaplace if site.collapsed else ScaleMixture
    return kind(site, ELASTIC_NET, site.distribution.l1, site.distribution.l2)


@register_fragment(td.StudentT, td.Cauchy)
def _student(site: Site) -> Fragment:
    return _smooth(site, STUDENT, getattr(site.distribution, "df", torch.ones(())))


@register_fragment(vd.GeneralizedHyperbolic)
def _hyperbolic(site: Site) -> Fragment:
    d = site.distribution
    order = plain(d.order)
    delta = plain(d.delta)
    check_proper(order, plain(d.rate), delta, f"At site '{site.name}', rate", "delta")
    has_fixed_order = order is d.order
    log_concave = has_fixed_order and bool((order >= 1).all())
    shape = (d.order, d.delta, d.rate, d.drift)
    if not log_concave and not (delta > 0).all():  # Only a positive delta rounds off the peak.
        return _sharp(site, HYPERBOLIC, *shape)
    return _smooth(site, replace(HYPERBOLIC, log_concave=log_concave), *shape)


@register_fragment(vd.Jeffreys)
def _jeffreys(site: Site) -> Fragment:
    fragment = _sharp(site, JEFFREYS)
    fragment.improper = f"Jeffreys({fragment.size})"
    return fragment


@register_fragment(vd.Horseshoe)
def _horseshoe(site: Site) -> Fragment:
    return _sharp(site, HORSESHOE)


@register_fragment(vd.NormalExponentialGamma)
def _neg(site: Site) -> Fragment:
    return _sharp(site, NEG, site.distribution.concentration)


@register_fragment(vd.GeneralizedDoublePareto)
def _gdp(site: Site) -> Fragment:
    return _sharp(site, GDP, site.distribution.concentration)
