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

from ..tracing._symbolic import plain
from ..tracing._trace import TracedModel, trace_model
from ._approximation import Approximation
from ._ascent import Ascent
from ._beliefs import Beliefs
from ._graph import FactorGraph, build_fragments
from ._marginals import Bell, Point
from ._options import Options
from ._start import Sizes, magnitudes, start
from ._verify import verify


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
    def of(cls, graph: FactorGraph, init: Any) -> Fit:
        sizes, warm = magnitudes(graph), getattr(init, "_q", None)
        if warm is not None:
            return cls(graph, sizes, Ascent(graph, _warm_start(graph, sizes, warm)))
        return cls(graph, sizes, Ascent(graph, start(graph, sizes, init or {})))

    @property
    def q(self) -> Beliefs:
        return self.ascent.current.q

    @property
    def started(self) -> bool:
        return bool(self.ascent.current.trace)

    def store_params(self) -> None:
        """Leave the fitted params in Pyro's param store."""
        graph, store = self.graph, pyro.get_param_store()
        params = [latent for latent in graph.latents.values() if latent.is_param]
        if params and self.started:
            q = Approximation.of(graph, self.q)
            for latent in params:
                value = q.mean(latent.name).reshape(latent.shape)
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


def _warm_start(graph: FactorGraph, sizes: Sizes, earlier: Approximation) -> Beliefs:
    """Take over every site that the earlier posterior has in the same shape."""
    same = {
        n
        for n, site in graph.latents.items()
        if n in earlier.like and earlier.like[n].shape == site.shape
    }
    if not same:
        raise ValueError(
            f"init is a posterior over {list(earlier.like)}, none of which this model has in the "
            "same shape."
        )
    means = {n: earlier.mean(n).reshape(graph.latents[n].shape) for n in same if earlier.joint(n)}
    q = start(graph, sizes, means)
    marginals = {}
    for name in same & q.marginals.keys() & earlier.marginals.keys():
        old, new = earlier.marginals[name], q.marginals[name]
        if name in graph.shapes and type(old) is not type(new):
            median = old.quantile(torch.full_like(new.mean(), 0.5)[None])[0]
            bounds = graph.latents[name].bounds
            old = (
                Bell(bounds.unconstrain(median), new.scale, bounds)
                if isinstance(new, Bell)
                else Point(median)
            )
        marginals[name] = old
    guesses = dict(q.guesses)
    for fragment in graph.fragments:
        for rows in fragment.rows:
            # The messages of pooled rows do not depend on their moments.
            if rows in guesses and rows.terms.keys() <= means.keys() and fragment._pool() is None:
                moments = earlier.row_moments(rows)
                guesses[rows] = moments if moments.variance.any() else guesses[rows]
    return replace(q.with_marginals(marginals), guesses=guesses)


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
