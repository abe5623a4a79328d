"""Decide from its uses whether a site is one of the unknowns or a hyperparameter."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from .._thresholds import FEW_DIMENSIONS
from ..distributions import PoissonNormal, TruncatedNormal
from ._model import Latent, Reading, Role, TracedModel
from ._site import Site
from ._supports import scalar_support
from ._symbolic import Symbolic, is_gaussian_factor, sites_in

_BOUNDED_UNKNOWNS = (dist.HalfNormal, TruncatedNormal, dist.Exponential, dist.ImproperUniform)
_UNEXPANDED = "_unbroadcasted_"  # A matrix parameter may be kept under this prefix alone.


def site_parameters(distribution: Any, prefix: str = "") -> dict[str, Tensor]:
    """A distribution's tensors, those of the distributions inside it included."""
    found = {}
    for name, value in vars(distribution).items():
        if isinstance(value, Tensor) and not name.startswith("_"):
            found[prefix + name] = value
        elif isinstance(value, Tensor) and name.startswith(_UNEXPANDED):
            found.setdefault(prefix + name.removeprefix(_UNEXPANDED), value)
        elif isinstance(value, torch.distributions.Distribution):
            found.update(site_parameters(value, "weights_" if "mixture" in name else prefix))
        elif is_gaussian_factor(value):
            found.update(site_parameters(value, f"{prefix}{name.lstrip('_')}_"))
    return found


def _through_the_mean(site: Site, parameter: str, model: TracedModel) -> frozenset[str]:
    """The sites in the scale of data that are in their mean too, and are too large to integrate."""
    if parameter != "scale" or not site.observed:
        return frozenset()
    in_mean = sites_in([getattr(site.distribution, "loc", None)]) & model.latents.keys()
    return frozenset(n for n in in_mean if model.latents[n].shape.numel() > FEW_DIMENSIONS)


def _uses(site: Site, model: TracedModel) -> Iterator[tuple[frozenset[str], bool, bool]]:
    """Each parameter's sites; whether it is a location; whether a link would make it one."""
    if isinstance(site.distribution, dist.Unit):  # A factor may use a site in any way.
        return
    parameters = site_parameters(site.distribution)
    unknown = not site.is_hyperparameter or isinstance(site.distribution, _BOUNDED_UNKNOWNS)
    locations = ("loc", "logits", "probs", "coefficients", "cutpoints") if unknown else ()
    for name, value in parameters.items():
        if isinstance(value, Symbolic):
            linked = site.observed and "loc" not in parameters and name in ("rate", "scale")
            yield value.sites - _through_the_mean(site, name, model), name in locations, linked
    if site.observed and isinstance(site.value, Symbolic):
        yield site.value.sites, True, False


def depends_on(distribution: Any, value: Any = None) -> frozenset[str]:
    """The sites in a distribution's parameters, or in its value."""
    return sites_in([value, *site_parameters(distribution).values()])


def _by_use(model: TracedModel, reading: Reading) -> tuple[set[str], set[str]]:
    """The sites that are used as locations, and those that are used otherwise."""
    locations: set[str] = set()
    others: set[str] = set()
    for site in model.sites.values():
        rate = reading.rates and isinstance(
            site.distribution, torch.distributions.Poisson | PoissonNormal
        )
        for names, location, linked in _uses(site, model):
            for name in names & model.latents.keys():
                latent = model.latents[name]
                gaussian = latent.role is Role.GAUSSIAN
                # The general rule takes any parameter of data, and a prior's if it is no scalar.
                is_predictor = reading.predictors and (site.observed or latent.shape.numel() > 1)
                is_location = (
                    location or (linked and rate) or (gaussian and (linked or is_predictor))
                )
                (locations if is_location else others).add(name)
    return locations, others


def revised_roles(model: TracedModel, reading: Reading) -> dict[str, Role]:
    """The sites whose use belies the role that their support suggests."""
    locations, others = _by_use(model, reading)
    roles, bounded = {}, (*_BOUNDED_UNKNOWNS, *[torch.distributions.Uniform] * reading.boxes)
    for name, latent in model.latents.items():
        prior = model.sites[name].distribution if name in model.sites else None
        if latent.held or latent.chart is not None or latent.flux:
            continue
        if latent.role is Role.GAUSSIAN:
            if name in others and (name not in locations or latent.shape.numel() == 1):
                roles[name] = Role.OTHER
        elif (
            isinstance(prior, bounded)
            and name in locations - others
            and _may_be_unknown(latent, reading)
        ):
            roles[name] = Role.GAUSSIAN
    return roles


def _may_be_unknown(latent: Latent, reading: Reading) -> bool:
    """Beside a curve, one positive number is most often a scale, and better integrated."""
    return reading.singles or not reading.curves or latent.shape.numel() > 1


def charted_sites(model: TracedModel, reading: Reading, roles: Mapping[str, Role]) -> set[str]:
    """The other bounded sites that serve as locations alone, if curves are read."""
    locations, others = _by_use(model, reading)
    return {
        name
        for name, latent in model.latents.items()
        if reading.curves and name in locations - others - roles.keys() - {*reading.roles}
        if not (latent.is_unknown or latent.point or scalar_support(latent.support).event_dim)
        if _may_be_unknown(latent, reading)
    }
