"""What a guide must know of the model to sample its sites, beside q."""

from __future__ import annotations

from typing import Any, NamedTuple

from torch import Tensor

from ..engine import FactorGraph
from ..posterior import Fitted, stand_in
from ..tracing import ModelCall, Param, latent_nodes


class Placement(NamedTuple):
    """A site's dimensions of its own, the plates around it, and a stand-in for its value."""

    event_dim: int
    frames: tuple[Any, ...]
    like: Tensor


class Layout(NamedTuple):
    sites: dict[str, Placement]
    params: list[Param]
    missing: list[str]  # the sites of `obs_mask` that follow the model, given the rest

    @classmethod
    def of_graph(cls, graph: FactorGraph) -> Layout:
        sites = {
            name: Placement(s.event_dim, s.frames, stand_in(s.shape, s.dtype, s.device))
            for name, s in graph.latents.items()
            if not s.is_param
        }
        params = [s.param for s in graph.latents.values() if s.param is not None]
        return cls(sites, params, list(graph.missing))

    @classmethod
    def of_model(cls, call: ModelCall, q: Fitted) -> Layout | None:
        """For a q that was fitted elsewhere; None if it is not this model's."""
        trace = call.sketch()
        nodes = trace.nodes
        wanted = [*q.sampled, *q.params]
        if any(n not in nodes or nodes[n]["value"].shape != q.like[n].shape for n in wanted):
            return None
        sites = {}
        for name in q.sampled:
            node, value = nodes[name], nodes[name]["value"]
            frames = tuple(frame for frame in node["cond_indep_stack"] if frame.vectorized)
            like = stand_in(value.shape, value.dtype, value.device)
            sites[name] = Placement(node["fn"].event_dim, frames, like)
        missing = [n for n in latent_nodes(trace) if n.endswith("_unobserved") and n not in sites]
        return cls(
            sites, [Param.of(nodes[n]) for n in q.params if not nodes[n]["infer"]["fixed"]], missing
        )
