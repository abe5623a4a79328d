"""A model with its data, read, checked and ready for sweeps."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

from ..tracing import TracedModel, plain, trace_model
from ._start import Sizes, magnitudes, start
from ._verify import verify
from ._warm_start import Start, warm_start
from .graph import FactorGraph, Options, State, build_fragments
from .iteration import Ascent


@dataclass(eq=False)
class Fit:
    """`signature` tells one model and data from another; `data` tells the data alone.

    `measured` holds the shapes of the observed sites, but for those whose zeros only state a prior.
    """

    graph: FactorGraph
    sizes: Sizes
    ascent: Ascent
    data: str = ""
    signature: Any = None
    converged: bool = False
    measured: Mapping[str, torch.Size] = field(default_factory=dict)

    @classmethod
    def of(cls, graph: FactorGraph, init: Start) -> Fit:
        sizes = magnitudes(graph)
        if init is None or isinstance(init, Mapping):
            return cls(graph, sizes, Ascent(graph, start(graph, sizes, init or {})))
        return cls(graph, sizes, Ascent(graph, warm_start(graph, sizes, init)))

    def anew(self, init: Start) -> Fit:
        """The same model and data from another start, sharing the graph and the solvers' plans."""
        fresh = Fit.of(self.graph, init)
        return replace(self, sizes=fresh.sizes, ascent=fresh.ascent, converged=False)

    @property
    def q(self) -> State:
        return self.ascent.current.q

    @property
    def started(self) -> bool:
        return bool(self.ascent.current.trace)

    def store_params(self) -> None:
        """Leave the fitted params in Pyro's param store."""
        graph, store = self.graph, pyro.get_param_store()
        params = [latent for latent in graph.latents.values() if latent.is_param]
        if params and self.started:
            for latent in params:
                value = graph.mean_of(latent.name, self.q).reshape(latent.shape)
                value = value.to(latent.device, latent.dtype, copy=True)
                if latent.name not in store:
                    store.setdefault(latent.name, value, latent.support)
                # A module holds the stored leaf itself, which must therefore stay the same
                # object. Its old memory may be a tensor of the user's, and is left alone.
                leaf = store[latent.name].unconstrained()
                leaf.data = torch.distributions.transform_to(latent.support).inv(value).contiguous()


def read(
    model: Callable[..., Any], args: Any, kwargs: Any, options: Options
) -> tuple[TracedModel, Fit]:
    """Trace the model, build its graph, choose a start and check it all against Pyro."""
    traced = trace_model(model, args, kwargs, options.points)
    fit = Fit.of(FactorGraph(traced, build_fragments(traced, options), options), options.init)
    densities = verify(fit.graph, (model, args, kwargs), fit.q, fit.sizes)
    observed = [site for site in traced.sites.values() if site.observed]
    data = [plain(site.value).cpu().float()[site.count.expand(site.shape) > 0] for site in observed]
    fit.data = str(sorted(fingerprint(value) for value in data if value.any()))
    measured = [site for site, value in zip(observed, data) if value.any()] or observed
    fit.measured = {site.name: site.shape for site in measured}
    fit.signature = fit.data, str(densities)
    return traced, fit


def fingerprint(value: Any) -> Any:
    """Something that compares equal only for arguments with the same content."""
    if isinstance(value, Tensor) and value.layout == torch.strided:
        value = (
            value.detach().cpu().double().numpy()
            if value.is_floating_point()
            else value.detach().cpu().resolve_conj().numpy()
        )
    if isinstance(value, Mapping):
        return [(key, fingerprint(item)) for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [fingerprint(item) for item in value]
    if hasattr(value, "__array__") and not isinstance(value, Tensor):
        array = np.ascontiguousarray(value)
        if array.dtype != object:
            return array.shape, zlib.crc32(array.reshape(-1).view(np.uint8).data)
    return value if isinstance(value, str | float | int | None) else id(value)
