"""Judge whether an optimum explains the data, and so whether a better one is worth a search.

The data are compared with replicates that the model draws at the optimum, which serves any
distribution that can be sampled. See guides/nonlinear.md.
"""

from __future__ import annotations

import enum
import logging
import math
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import torch
from pyro.distributions import Unit
from torch import Tensor

from .. import _thresholds as thresholds
from ..operators import broadcast_shapes, seeded
from ..tracing import ModelCall, central_value, site_parameters, unvalidated, unwrap
from .graph import FactorGraph, State

_LOG = logging.getLogger(__name__)
_REPLICATES = 32
_REPLICATED_VALUES = 2**18  # A large site gets fewer replicates, with about so many values in all.


class Misfit(enum.Enum):
    """What an optimum leaves unexplained. Each value says so in words, for `summary()`."""

    NONE = "explained the data"
    POSSIBLE = "left much of the data to the noise"
    CLEAR = "left a misfit far beyond the noise"


class _Comparison(NamedTuple):
    """One site's data beside their replicates.

    Attributes:
        is_surprising: Whether the data, together or singly, are far less likely than replicates.
        is_noisy: Whether the noise accounts for much of the data's variation.
    """

    is_surprising: bool
    is_noisy: bool


def misfit(call: ModelCall, graph: FactorGraph, q: State) -> Misfit:
    """Judge the model at the means of `q`.

    A learned noise level grows to cover any misfit, so a high one makes a misfit possible. So does
    a model whose data cannot be replicated, such as one with a `pyro.factor` for its likelihood.
    """
    means = {name: graph.mean_of(name, q) for name in graph.latents}
    params = {name: site.value.flatten() for name, site in graph.latents.items() if site.is_param}

    @cache
    def elsewhere() -> Mapping[str, Any]:
        return _observed_nodes(call, graph, params)

    try:
        with seeded(), unvalidated(), torch.no_grad():
            nodes = _observed_nodes(call, graph, means)
            compared = {name: c for name, node in nodes.items() if (c := _compare(node))}
            if any(comparison.is_surprising for comparison in compared.values()):
                return Misfit.CLEAR
            noisy = [name for name, comparison in compared.items() if comparison.is_noisy]
            if not compared or any(_learns_noise(nodes[n], elsewhere()[n]) for n in noisy):
                return Misfit.POSSIBLE
    except Exception as error:  # A distribution can refuse to be sampled in any way.
        _LOG.debug("The data cannot be replicated: %r", error)
        return Misfit.POSSIBLE
    return Misfit.NONE


def pearson_residuals(
    call: ModelCall, graph: FactorGraph, q: State, name: str
) -> tuple[Tensor, Tensor] | None:
    """Return a site's flat residuals over their standard deviations, and its means, at q's means.

    The result is None if the site's distribution lacks those moments.
    """
    means = {own: graph.mean_of(own, q) for own in graph.latents}
    try:
        with seeded(), unvalidated(), torch.no_grad():
            node = _observed_nodes(call, graph, means)[name]
            distribution, _ = unwrap({**node, "value": node["infer"]["data"]})
            if isinstance(distribution, torch.distributions.VonMises):
                return None  # Its moments are circular, and measure no residual.
            parts = node["value"], distribution.mean, distribution.stddev
            data, mean, std = (
                own.cpu().double().flatten() for own in torch.broadcast_tensors(*parts)
            )
    except Exception as error:  # A distribution can lack its moments in any way.
        _LOG.debug("The data at '%s' have no residuals: %r", name, error)
        return None
    is_whole = len(data) == next(f.size for f in graph.fragments if f.site == name)
    return (((data - mean) / std).where(std.isfinite(), torch.nan), mean) if is_whole else None


def _observed_nodes(
    call: ModelCall, graph: FactorGraph, values: Mapping[str, Tensor]
) -> dict[str, Any]:
    """Run the model at the flat `values`, with any other site at its prior's centre."""
    stated = dict(graph.given)
    for name, value in values.items():
        site = graph.latents[name]
        stated[name] = site.stated(value).reshape(site.shape).to(site.device, site.dtype)
    nodes = call.run(stated, lambda message: central_value(message["fn"])).nodes
    return {n: node for n, node in nodes.items() if node.get("infer", {}).get("data") is not None}


def _compare(node: dict[str, Any]) -> _Comparison | None:
    """Compare a site's data with replicates, or return None if it has none that count."""
    distribution, count = unwrap({**node, "value": node["infer"]["data"]})
    data = node["value"]
    if isinstance(distribution, Unit) or not count.any() or not data.numel():
        return None
    logs = distribution.log_prob(data)
    shape = broadcast_shapes(logs.shape + distribution.event_shape, count.shape)
    batch = shape[: len(shape) - len(distribution.event_shape)]
    seen = (count > 0).expand(shape).reshape(*batch, -1)[..., 0].to(logs.device)
    number = max(2, min(_REPLICATES, _REPLICATED_VALUES // data.numel()))
    replicates = distribution.expand(batch).sample((number,))

    usual = distribution.log_prob(replicates)[:, seen].double()  # (replicates, data)
    deficits = usual.mean(0) - logs.expand(batch)[seen]
    spread = float(usual.var(0).sum()) ** 0.5
    is_surprising = deficits.sum() > thresholds.MISFIT_STDS * (
        spread + 1
    ) or deficits.max() > thresholds.MISFIT_NATS + math.log(len(deficits))

    noise = (1.0 * replicates[:, seen]).var(0).mean()
    values = 1.0 * data.expand(shape)[seen]
    variation = (values - values.mean()).abs().square().mean()
    return _Comparison(bool(is_surprising), bool(noise > thresholds.NOISY_SHARE * variation > 0))


def _learns_noise(node: dict[str, Any], elsewhere: dict[str, Any]) -> bool:
    """Say whether the latent sites move more than one parameter of a site's distribution."""
    here = site_parameters(node["fn"])
    there = site_parameters(elsewhere["fn"])
    return sum(not here[name].equal(there[name]) for name in here.keys() & there.keys()) > 1
