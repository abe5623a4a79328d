"""The choice of a builder for each site, from its role in the model and its distribution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from ..distributions import Bounds
from ..tracing import NotConjugateError, Site, Symbolic, reading_site, site_parameters, sites_in
from ._base import Fragment
from ._density import Density, arguments, log_density
from ._factor import factor
from ._flux import Flux
from ._normal import normal
from ._predictors import by_predictors
from ._quadrature import Quadrature, likelihood
from ._registry import registered


def build(site: Site) -> list[Fragment]:
    """Return the fragments whose product is the site's density."""
    with reading_site(site.name, sites_in(site.symbols)):
        built: Any = _with_general_rule(site)  # A user's builder may return anything.
        fragments = list(built) if isinstance(built, list | tuple) else [built]
        if not all(isinstance(fragment, Fragment) for fragment in fragments):
            raise TypeError(f"The builder for site '{site.name}' must return Fragment objects.")
        return fragments


def _with_general_rule(site: Site) -> Fragment | Sequence[Fragment]:
    """Call the site's own builder, and if that refuses, try the rule for any predictors."""
    if isinstance(site.distribution, dist.Unit):  # This is a `pyro.factor` statement.
        return factor(site, build)
    try:
        with reading_site(site.name, sites_in(site.symbols)):
            return _dispatch(site)
    except NotConjugateError:
        if not site.predictors or site.is_hyperparameter or not _needs_predictors(site):
            raise
    return by_predictors(site)


def _needs_predictors(site: Site) -> bool:
    """Say whether the unknowns enter a density otherwise than as its one location.

    A location that is not linear is left to a linearisation, or to holding its global sites.
    """
    given = {"value": site.value, **vars(site.distribution)}
    located = [given[name] for name in ("value", "loc") if name in given]
    return any(own.linear and not any(own is other for other in located) for own in site.symbols)


def _dispatch(site: Site) -> Fragment | Sequence[Fragment]:
    """Call the builder that suits the site: a registered one, or else a general rule."""
    d = site.distribution
    symbols = [v for v in (site.value, *site_parameters(d).values()) if isinstance(v, Symbolic)]
    latent = site.latents.get(site.name)
    if (bijector := getattr(latent, "chart", None)) is not None:
        return _unconstrained_prior(site, bijector)
    if getattr(latent, "flux", False):
        return Flux(site)
    if not symbols:
        return Density(site)
    if site.is_hyperparameter:
        return (registered(d, hyperprior=True) or Density)(site)
    if any(symbol.linear for symbol in symbols):
        return (registered(d, hyperprior=False) or likelihood)(site)

    # These data depend on hyperparameters alone. A location family can take them as constant rows.
    on_rows = registered(d, hyperprior=False) if "loc" in vars(d) else None
    return (registered(d, hyperprior=True) or on_rows or Density)(site)


def _unconstrained_prior(site: Site, bijector: Bounds) -> Fragment:
    """Build the prior of a bounded site as a density of its coordinate on the real line.

    The site's value is already that coordinate. See guides/nonlinear.md.
    """
    d = site.distribution
    if isinstance(d, torch.distributions.LogNormal):
        site = replace(site, distribution=dist.Normal(d.loc, d.scale, validate_args=False))
        return normal(site, site.residual(), d.scale)
    given = arguments(site)
    if d.event_shape or not given:
        raise site.refusal(
            "it enters a mean, and its elements have no density of their own",
            "Sample a Normal site, and take its exp or its sigmoid.",
        )
    evaluate = log_density(site, list(given))

    def density(z: Tensor, *parameters: Tensor) -> Tensor:
        return evaluate(bijector.constrain(z), *parameters) + bijector.log_slope(z)

    parameters = [site.parameter(value, f"`{name}`") for name, value in given.items()]
    fragment = Quadrature(site, site.rows(site.value), density, parameters)
    fragment.rows_are_residuals = False
    return fragment.starting_at(site.latents[site.name].value.flatten())
