"""Run a model with symbolic latent values, and record its sites."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import constraints, transform_to

from ..distributions import (
    Bounds,
    ComplexNormal,
    ImageField,
    MarkovField,
    NonNegativeChain,
    parameter_dtype,
)
from ..operators import FLOAT, Identity, as_pairs, from_pairs
from ._checks import check_parameters, check_real, check_support, clean_data, unvalidated, unwrap
from ._dispatch import Loans, Traced
from ._forms import Affine, Form, Monomial, NotConjugateError, Opaque, Power
from ._linear import zeros
from ._model import Latent, Role, TracedModel
from ._roles import revised_roles, site_parameters
from ._site import Linear, Site
from ._symbolic import Symbolic, widen


class _Tracer(Messenger):
    def __init__(self, roles: Mapping[str, Role], points: Collection[str]) -> None:
        super().__init__()
        self.roles, self.points = roles, points
        self.model = TracedModel()
        self._params: dict[str, Tensor] = {}

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        name, outer = msg["name"], msg["fn"]
        if site_is_subsample(msg):
            if msg["value"] is None and (outer.subsample_size or outer.size) < outer.size:
                raise NotConjugateError(
                    f"Plate '{name}' subsamples, but closed-form updates need all the data. Drop "
                    "subsample_size, or pass batches to OnlineCAVI."
                )
            return
        if name in self.model.sites:
            raise ValueError(f"The model has two sample sites named '{name}'; rename one.")
        if msg["infer"].get("_deterministic"):
            form = getattr(msg["value"], "form", None)
            if isinstance(form, Affine) and form.terms and form.shift is None:
                self.model.derived[name] = (
                    Linear(form.terms, form.offset.flatten()),
                    form.offset.shape,
                )
                if msg["infer"].get("include_in_draws"):
                    self.model.drawn.add(name)
            return
        distribution, count = unwrap(msg)
        if isinstance(distribution, ComplexNormal):
            return self._observe_complex(msg, distribution, count)
        check_real(name, distribution)
        self._record(msg, distribution, count)

    def _record(self, msg: dict[str, Any], distribution: Any, count: Tensor) -> None:
        name, outer = msg["name"], msg["fn"]
        whole_numbers = re.search("int|bool", str(getattr(msg["value"], "dtype", "")))
        frames = tuple(frame for frame in msg["cond_indep_stack"] if frame.vectorized)
        if isinstance(distribution, dist.Unit):
            if isinstance(distribution.log_factor, Symbolic):
                raise NotConjugateError(
                    f"Site '{name}' is a pyro.factor, whose form the guide cannot read. State it "
                    "as a sample site, such as pyro.sample(name, Laplace(L @ x, s), obs=0)."
                )
            value = msg["value"]
        elif msg["value"] is not None:
            msg["value"] = value = clean_data(name, msg["value"], outer, count)
            check_support(name, distribution, value, count)
            self.model.data_frames.update(frame.name for frame in frames)
        elif name.endswith("_unobserved") and name[:-10] + "observed" in self.model.sites:
            msg["value"] = self.model.missing[name] = self.model.sites[
                name[:-10] + "observed"
            ].value
            return
        else:
            msg["value"] = value = self._latent(name, outer, distribution, frames)
        check_parameters(name, distribution, count)
        if value.numel() and not whole_numbers:
            self.model.dtype = torch.promote_types(self.model.dtype, value.dtype)
        observed = name not in self.model.latents
        self.model.sites[name] = Site(
            name, _snapshot(distribution), _snapshot(value), count, observed
        )

    def _observe_complex(self, msg: dict[str, Any], distribution: Any, count: Tensor) -> None:
        """Record the site as normal data over the real and imaginary parts."""
        name = msg["name"]
        if msg["value"] is None:
            raise NotConjugateError(
                f"Site '{name}' is complex and not observed. Sample its real and imaginary parts "
                "along a last axis of two, and join them with torch.view_as_complex."
            )
        pairs, parts = (
            as_pairs(msg["value"], f"The data at site '{name}'"),
            distribution.over_pairs(),
        )
        outer = parts.expand((*msg["fn"].shape(), 2)).to_event(msg["fn"].event_dim + 1)
        as_real = {**msg, "fn": outer, "value": pairs}
        self._record(as_real, parts, count[..., None])
        msg["value"] = from_pairs(as_real["value"])

    def _latent(self, name: str, outer: Any, distribution: Any, frames: tuple[Any, ...]) -> Tensor:
        support, shape = outer.support, outer.batch_shape + outer.event_shape
        if support.is_discrete:
            raise NotConjugateError(
                f"Site '{name}' is discrete and not observed. Pass its data with obs=, or replace "
                "it by a continuous prior such as Horseshoe."
            )
        ends = [getattr(_scalar(support), end, None) for end in ("lower_bound", "upper_bound")]
        if any(isinstance(end, Symbolic) for end in ends):
            raise NotConjugateError(
                f"The support of site '{name}' depends on another site. Give it fixed bounds."
            )
        device = next(
            (t.device for t in site_parameters(distribution).values()), torch.device("cpu")
        )
        zero = torch.zeros(shape, dtype=parameter_dtype(distribution), device=device)
        transform = transform_to(support)
        free = transform.inverse_shape(shape) if _scalar(support).event_dim else shape
        value = transform(zero.new_zeros(free)).to(zero)
        latent = self._describe(name, support, value, point=name in self.points)
        if isinstance(distribution, ImageField | MarkovField | NonNegativeChain):
            latent = replace(latent, role=Role.GAUSSIAN)
        return self._declare(replace(latent, event_dim=outer.event_dim, frames=frames), value)

    def _pyro_post_param(self, msg: dict[str, Any]) -> None:
        name = msg["name"]
        if name not in self._params:
            support = pyro.get_param_store()._constraints.get(name, constraints.real)
            value = msg["value"].detach().clone()
            latent = self._describe(name, support, value, point=True)
            self._params[name] = self._declare(replace(latent, is_param=True), value)
        msg["value"] = self._params[name]

    def _describe(self, name: str, support: Any, value: Tensor, point: bool) -> Latent:
        bounds = Bounds.of(support, value.shape)
        if _scalar(support) is constraints.real:
            role = Role.GAUSSIAN
        elif bounds.low is not None and (bounds.low >= 0).all():
            role = Role.SCALE
        else:
            role = Role.OTHER
        role = self.roles.get(name, role)
        return Latent(
            name, role, value.shape, value.dtype, value.device, support, bounds, widen(value), point
        )

    def _declare(self, latent: Latent, value: Tensor) -> Tensor:
        name, shape = latent.name, latent.shape
        self.model.latents[name] = latent
        form: Form = Opaque("")
        if latent.role is Role.GAUSSIAN:
            form = Affine({name: Identity(tuple(shape))}, zeros(shape))
        elif latent.role is Role.SCALE:
            index = torch.arange(shape.numel()).reshape(shape)
            form = Monomial(torch.ones((), dtype=FLOAT).expand(shape), {name: Power(index, 1.0)})
        linear = latent.role is Role.GAUSSIAN
        return Traced.make(
            value, form, frozenset([name]), linear, lambda values: values[name].reshape(shape)
        )


def _snapshot(part: Any) -> Any:
    """A value or a distribution as it is now, whatever the model writes into it later."""
    if isinstance(part, Symbolic):
        return part.clone()
    if not isinstance(part, torch.distributions.Distribution):
        return part
    twin = copy.copy(part)
    vars(twin).update({name: _snapshot(value) for name, value in vars(part).items()})
    return twin


def _scalar(support: Any) -> Any:
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def trace_model(
    model: Callable[..., Any], args: Any, kwargs: Any, points: Collection[str] = ()
) -> TracedModel:
    """Read `model(*args, **kwargs)`. It draws no random numbers and changes no tensor."""

    def run(roles: Mapping[str, Role]) -> TracedModel:
        tracer = _Tracer(roles, points)
        with poutine.block(), unvalidated(), torch.no_grad(), Loans(), tracer:
            model(*args, **kwargs)
        return tracer.model

    traced = run({})
    if roles := revised_roles(traced):
        traced = run(roles)
    traced.sites = {n: replace(site, latents=traced.latents) for n, site in traced.sites.items()}
    return traced
