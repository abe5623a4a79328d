"""The sentence by which a diagnostic sends a doubtful fit to a sampler that can take its model."""

from __future__ import annotations

from ..fragments import NormalMixtureDensity, Propagated
from .graph import FactorGraph


def second_opinion(graph: FactorGraph) -> str:
    """Name the sampler. Only `Gibbs` can cross between a spike and a slab."""
    densities = [f.inner if isinstance(f, Propagated) else f for f in graph.fragments]
    if any(isinstance(own, NormalMixtureDensity) and own.selects for own in densities):
        return "Check the fit with vb.Gibbs."
    return "Check the fit with vb.sample."
