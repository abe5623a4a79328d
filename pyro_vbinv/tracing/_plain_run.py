"""Run a model at given values, as Pyro itself would."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import transform_to

from ..distributions import Bounds, ComplexNormal, parameter_dtype
from ..operators import FLOAT, as_tensor, broadcast_shapes, fixed_noise, ordinary_tensors, seeded
from ._checks import as_observed, unvalidated, unwrap
from ._external import ExternalCalls, intercepting_functions
from ._failures import reading_site
from ._roles import site_parameters
from ._supports import ends_of, latent_support, scalar_support
from ._symbolic import Symbolic, map_parameters, plain, widen, widened

_JITTER = 0.05  # off a centre at which a product or a square has no slope
Fill = Callable[[dict[str, Any]], Tensor]


@dataclass(frozen=True, eq=False)
class ModelCall:
    """A model with its arguments, and the record of its calls of solvers outside torch."""

    model: Callable[..., Any]
    args: Any
    kwargs: Any
    external: ExternalCalls = field(default_factory=ExternalCalls)

    def run(self, values: Mapping[str, Tensor], fill: Fill | None = None) -> Any:
        """Pyro's own trace at `values`, hidden from outer handlers.

        `fill` maps the message of a latent site that has no value there to one.
        """
        with (
            unvalidated(),
            poutine.block(),
            poutine.trace() as recorder,
            _Given(values, fill),
            intercepting_functions(self.external.apply),
        ):
            self.model(*self.args, **self.kwargs)
        return recorder.trace

    def sketch(self) -> Any:
        """A trace that shows the sites' shapes and plates, and leaves torch's generator alone."""
        with seeded(), ordinary_tensors():
            return self.run({}, lambda message: central_value(message["fn"]))


class _Given(Messenger):
    """Gives latent sites and params fixed values, and turns data into tensors."""

    def __init__(self, values: Mapping[str, Tensor], fill: Fill | None) -> None:
        super().__init__()
        self.values, self.fill = values, fill

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        name, value = msg["name"], msg["value"]
        if site_is_subsample(msg):
            return
        msg["infer"] = {**msg["infer"], "latent": value is None, "data": value}
        if name in self.values:
            msg["value"] = self.values[name].clone()  # the model may write into it
        elif value is not None:
            msg["value"] = as_observed(name, value)
        elif self.fill is not None:
            with reading_site(name):
                msg["value"] = self.fill(msg)

    def _pyro_param(self, msg: dict[str, Any]) -> None:
        msg["infer"] = {**msg["infer"], "fixed": msg["value"] is not None}

    def _pyro_post_param(self, msg: dict[str, Any]) -> None:
        if msg["name"] in self.values:
            msg["value"] = self.values[msg["name"]].clone()


def latent_nodes(trace: Any) -> dict[str, Any]:
    """The sites of a `ModelCall`'s trace that the model gave no value."""
    return {name: node for name, node in trace.nodes.items() if node.get("infer", {}).get("latent")}


def site_like(distribution: Any) -> Tensor:
    """Zeros in the shape, dtype and device of a continuous site's value."""
    device = next((t.device for t in site_parameters(distribution).values()), torch.device("cpu"))
    shape = distribution.batch_shape + distribution.event_shape
    return torch.zeros(shape, dtype=parameter_dtype(distribution), device=device)


def any_value(distribution: Any) -> Tensor:
    """A plain point of the support, the same on every call."""
    support = latent_support(distribution)
    shape = distribution.batch_shape + distribution.event_shape
    if support.is_discrete or isinstance(distribution, ComplexNormal):
        with seeded():
            return plain(distribution.sample())
    zero = site_like(distribution)
    if scalar_support(support).event_dim:
        transform = transform_to(support)
        return transform(zero.new_zeros(transform.inverse_shape(shape))).to(zero)
    if not any(isinstance(end, Symbolic) for end in ends_of(support)):
        bounds = Bounds.of(support, shape)
        support = bounds.support(shape) if bounds.is_mixed else support
    return plain(transform_to(support)(zero)).to(zero)


def central_value(prior: Any, seed: int = 0) -> Tensor:
    """Near the prior's mean, unless that is so vague that it says nothing of the scale."""
    usual = any_value(prior)
    support = latent_support(prior)
    moving = any(isinstance(end, Symbolic) for end in ends_of(support))
    if (
        moving
        or not usual.is_floating_point()
        or support.is_discrete
        or scalar_support(support).event_dim
    ):
        return usual
    bounds, value = Bounds.of(support, usual.shape), widen(usual).to(FLOAT).flatten()
    try:
        known = map_parameters(plain, prior)
        mean, std = (widen(a).expand(usual.shape).flatten() for a in (known.mean, known.stddev))
    except (NotImplementedError, AttributeError, RuntimeError):
        mean, std = value, torch.ones_like(value)
    told = ((std < 3) | (std < 0.7 * mean.abs())) & mean.isfinite()
    free = bounds.unconstrain(torch.where(told, mean, value))
    spread = (std / bounds.log_slope(free).exp()).nan_to_num(1.0).clamp(max=1)
    value = bounds.constrain(free + _JITTER * spread * fixed_noise(len(free), seed=seed))
    return value.reshape(usual.shape).to(usual)


def site_log_density(node: dict[str, Any], precisely: bool = False) -> Tensor:
    """Of a site in a `ModelCall`'s trace, masked and scaled, for each independent element.

    `precisely` widens the distribution to float64, and drops gradients.
    """
    with reading_site(node["name"]):
        return _log_density(node, precisely)


def _log_density(node: dict[str, Any], precisely: bool) -> Tensor:
    distribution, count = unwrap({**node, "value": node["infer"]["data"]})
    value = node["value"] if node["value"].is_complex() else as_tensor(node["value"], "")
    if precisely:
        distribution, value = widened(distribution), widen(value)
    joint = len(distribution.event_shape)
    is_masked = not count.all()
    if is_masked and value.is_floating_point() and not (joint or node["infer"]["latent"]):
        value = _without_masked_data(value, count > 0)
    density = distribution.log_prob(value)
    outer = node["fn"]
    count = count.reshape(count.shape[: count.dim() - joint]).to(density.device)
    whole = outer.batch_shape + outer.event_shape
    shape = broadcast_shapes(density.shape, count.shape, whole[: len(whole) - joint])
    if (count != 1).any():
        density = torch.where(count > 0, density * count, 0.0)
    return density.expand(shape)


def _without_masked_data(data: Tensor, used: Tensor) -> Tensor:
    """Put a datum that is used in each masked place, where a NaN would spoil the gradient."""
    data, used = torch.broadcast_tensors(data, used.to(data.device))
    first = int(used.flatten().long().argmax())
    return torch.where(used, data, data.flatten()[first] if used.any() else 1.0)
