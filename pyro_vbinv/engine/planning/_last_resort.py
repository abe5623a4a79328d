"""Whether chains can answer a model that the engine refuses. See guides/sampling.md."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyro.distributions as dist
import torch
from pyro.poutine.util import site_is_subsample

from ... import _thresholds as thresholds
from ...operators import seeded
from ...tracing import ModelCall, NotConjugateError, latent_nodes, site_log_density, unwrap

_LOG = logging.getLogger(__name__)


def obstacle_to_chains(call: ModelCall, effort: str) -> str | None:
    """Return None if chains can sample the model, and otherwise why not.

    The reason is a sentence with its remedy. It is empty if the model's refusal says it all.
    """
    try:
        trace = call.sketch()
        latents = latent_nodes(trace)
        if not latents or any(map(_has_no_density, latents.values())) or not _is_fixed(call):
            return ""
    except Exception as error:  # A model can fail in any way.
        _LOG.debug("The model has no density for chains: %r", error)
        return ""
    nodes = trace.nodes.items()
    if params := [n for n, node in nodes if node["type"] == "param" and not node["infer"]["fixed"]]:
        return (
            f"Chains cannot take over, as they do not learn the params {params}. Give those priors."
        )
    size = sum(node["value"].numel() for node in latents.values())
    if size <= thresholds.SAMPLED_SIZE[effort]:
        return None
    can_grow = size <= thresholds.SAMPLED_SIZE["thorough"]
    remedy = 'Use effort="thorough".' if can_grow else "Use Pyro's NUTS, or its SVI."
    return f"With {size} unknowns, the model is too large for chains to take over. {remedy}"


def _has_no_density(node: dict[str, Any]) -> bool:
    prior = unwrap(node)[0]
    is_degenerate = isinstance(prior, dist.Delta | dist.Empirical) or node["value"].is_complex()
    return is_degenerate or node["fn"].support.is_discrete


def _is_fixed(call: ModelCall) -> bool:
    """Say whether the density is real and the same on every run. Subsampling changes it."""
    values = {name: node["value"] for name, node in latent_nodes(call.sketch()).items()}
    densities = []
    for seed in range(2):
        with seeded(seed):
            nodes = [node for node in call.run(values).nodes.values() if node["type"] == "sample"]
            if any(site_is_subsample(n) and len(n["value"]) < n["fn"].size for n in nodes):
                return False
            sites = [node for node in nodes if not site_is_subsample(node)]
            parts = [site_log_density(node).detach().flatten().cpu() for node in sites]
            densities.append(torch.cat(parts).nan_to_num())
    return not densities[0].is_complex() and densities[0].equal(densities[1])


@contextmanager
def advising_fit(call: ModelCall) -> Iterator[None]:
    """Add to a guide's refusal what else answers the model as it is, if anything does."""
    try:
        yield
    except NotConjugateError as refusal:
        obstacle = obstacle_to_chains(call, "normal")
        if obstacle is None:
            refusal.args = (f"{refusal} Or use vb.fit, which falls back on chains if it must.",)
        elif obstacle:
            refusal.args = (f"{refusal} Or use Pyro's SVI.",)
        raise
