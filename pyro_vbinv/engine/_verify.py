"""Check the fragments against Pyro's own log density, so that a misread model is an error."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import transform_to

from ..fragments import Beliefs, Fragment, Point
from ..operators import FLOAT, fixed_noise
from ..tracing import NotConjugateError, Role, run_at, unvalidated
from ._start import Sizes
from .graph import FactorGraph, State


def at_values(graph: FactorGraph, values: dict[str, Tensor]) -> State:
    """Point masses at `values`, under which a bound is a log density."""
    flat = {name: value.detach().cpu().to(FLOAT).flatten() for name, value in values.items()}
    q: State = Beliefs({name: Point(flat[name]) for name in graph.scales + graph.shapes})
    for i, block in enumerate(graph.blocks):
        q = q.with_gaussian(i, block.at(torch.cat([flat[name] for name in block.parts])))
    return q


def _probe(graph: FactorGraph, q: State, sizes: Sizes, seed: int) -> dict[str, Tensor]:
    """A random point at the scale of the start, where every term of the density matters."""
    values = {}
    for i, (name, latent) in enumerate(graph.latents.items()):
        noise = fixed_noise(latent.shape.numel(), seed=1000 * seed + i)
        if latent.role is Role.GAUSSIAN:
            value, (low, high) = (
                0.3 * sizes.sites.get(name, 1.0) * noise,
                vars(latent.bounds).values(),
            )
            if low is not None or high is not None:
                scaled = low is None or high is None
                value = latent.bounds.constrain(value.abs().log() if scaled else noise)
        else:
            transform = transform_to(latent.support)
            centre = q.marginals[name].quantile(torch.full((1, len(noise)), 0.5, dtype=FLOAT))
            free = transform.inv(centre.reshape(latent.shape))
            value = transform(free + 0.3 * noise[: free.numel()].reshape(free.shape))
        values[name] = value.reshape(latent.shape).to(latent.device, latent.dtype)
    return values


def verify(
    graph: FactorGraph,
    run: tuple[Callable[..., Any], Any, Any],
    q: State,
    sizes: Sizes,
    points: int = 2,
) -> list[float]:
    """Raise unless each site's fragments give its log density, at a few random points.

    Returns those densities, which tell this model and data from others.
    """
    densities = []
    by_site: dict[str, list[Fragment]] = {}
    for fragment in graph.fragments:
        by_site.setdefault(fragment.site, []).append(fragment)
    for seed in range(points):
        values = _probe(graph, q, sizes, seed)
        with torch.no_grad():
            trace = run_at(*run, {**graph.missing, **values})
        point = at_values(graph, values)
        for name, fragments in by_site.items():
            densities.append(sum(float(fragment.total_bound(point)) for fragment in fragments))
            _compare(name, trace.nodes.get(name), densities[-1], sum(f.size for f in fragments))
    return densities


def pyro_log_density(node: dict[str, Any]) -> Tensor:
    """A site's log density as Pyro's inference computes it, masked and scaled."""
    density = node["fn"].log_prob(node["value"]) * node["scale"]
    mask = node["mask"]
    return density if mask is None else torch.where(torch.as_tensor(mask), density, 0.0)


def _compare(name: str, node: Any, ours: float, size: int) -> None:
    theirs = math.nan
    if node is not None:
        with unvalidated():
            density = pyro_log_density(node).double()
        theirs = float(density.sum())
        if not math.isfinite(theirs):  # overflow in the model's own dtype proves nothing
            return
        # Even a float64 model may hold float32 constants.
        single = torch.float32 in (node["value"].dtype, torch.get_default_dtype())
        magnitude = float(density.abs().sum()) + size
        if abs(ours - theirs) <= (2e-4 if single else 1e-6) * magnitude:
            return
    raise NotConjugateError(
        f"Site '{name}' was misread: at a test point the guide computes a log density of "
        f"{ours:.8g} and Pyro {theirs:.8g}. Tracing cannot follow random numbers drawn outside "
        "pyro.sample, writes through a view, a log_prob changed by subclassing, or "
        "torch.tensor(...) of latent values. Rewrite those, or register a fragment."
    )
