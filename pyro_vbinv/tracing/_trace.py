"""Run a model with symbolic latent values, and decide what part each site plays."""

from __future__ import annotations

import copy
import enum
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import constraints, transform_to

from ..distributions import (
    Bounds,
    ComplexNormal,
    ImageField,
    MarkovField,
    NonNegativeChain,
    TruncatedNormal,
    parameter_dtype,
)
from ..operators import FLOAT, Identity, as_pairs, as_tensor, from_pairs, is_complex
from ._checks import check_parameters, check_real, check_support, clean_data, unvalidated, unwrap
from ._forms import Affine, Form, Monomial, NotConjugateError, Opaque, Power
from ._linear import zeros
from ._site import Linear, Site
from ._symbolic import Symbolic, widen

_BOUNDED_UNKNOWNS = (dist.HalfNormal, TruncatedNormal, dist.Exponential, dist.ImproperUniform)


class Role(enum.Enum):
    GAUSSIAN = "an unknown that enters linearly"
    SCALE = "a positive site"
    OTHER = "any other hyperparameter"


@dataclass(frozen=True, eq=False)
class Latent:
    """A latent sample site, or a `pyro.param`."""

    name: str
    role: Role
    shape: torch.Size
    dtype: torch.dtype
    device: torch.device
    support: Any
    bounds: Bounds
    value: Tensor  # in float64: a param's current value, else any point of the support
    point: bool  # estimated as a point
    is_param: bool = False
    event_dim: int = 0
    frames: tuple[Any, ...] = ()


@dataclass
class TracedModel:
    """What one run of the model showed, in the model's order."""

    latents: dict[str, Latent] = field(default_factory=dict)
    sites: dict[str, Site] = field(default_factory=dict)
    derived: dict[str, tuple[Linear, torch.Size]] = field(default_factory=dict)
    drawn: set[str] = field(default_factory=set)  # the derived sites that draws include
    missing: dict[str, Tensor] = field(default_factory=dict)  # made by obs_mask; integrated out
    data_frames: set[str] = field(default_factory=set)  # the plates around observations
    dtype: torch.dtype = torch.float32  # the widest among the sites


class _Tracer(Messenger):
    def __init__(self, roles: Mapping[str, Role], points: Collection[str]) -> None:
        super().__init__()
        self.roles, self.points = roles, points
        self.model = TracedModel()
        self._params: dict[str, Tensor] = {}
        self._borrowed: list[tuple[Tensor, type, dict[str, Any]]] = []

    def borrow(self, tensor: Tensor) -> None:
        """Note a plain tensor that the model writes latent values into, to restore it after."""
        self._borrowed.append((tensor, type(tensor), dict(tensor.__dict__)))

    def restore(self) -> None:
        for tensor, kind, attributes in self._borrowed:
            tensor.__class__, tensor.__dict__ = kind, attributes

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
        return Symbolic.make(
            value, form, frozenset([name]), linear, lambda values: values[name].reshape(shape)
        )


def active_tracer() -> _Tracer:
    """The tracer under which the model is running."""
    return next(handler for handler in reversed(_PYRO_STACK) if isinstance(handler, _Tracer))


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


def site_parameters(distribution: Any, prefix: str = "") -> dict[str, Tensor]:
    """A distribution's tensors, those of the distributions inside it included."""
    found = {}
    for name, value in vars(distribution).items():
        if isinstance(value, Tensor) and not name.startswith("_"):
            found[prefix + name] = value
        elif isinstance(value, torch.distributions.Distribution):
            found.update(site_parameters(value, "weights_" if "mixture" in name else prefix))
    return found


def _uses(site: Site) -> Iterator[tuple[frozenset[str], bool, bool]]:
    """Each parameter's sites; whether it is a location; whether a link would make it one."""
    parameters = site_parameters(site.distribution)
    unknown = not site.is_hyperparameter or isinstance(site.distribution, _BOUNDED_UNKNOWNS)
    locations = ("loc", "logits", "probs", "coefficients") if unknown else ()
    for name, value in parameters.items():
        if isinstance(value, Symbolic):
            linked = site.observed and "loc" not in parameters and name in ("rate", "scale")
            yield value.sites, name in locations, linked
    if site.observed and isinstance(site.value, Symbolic):
        yield site.value.sites, True, False


def _revised_roles(model: TracedModel) -> dict[str, Role]:
    """The sites whose use belies the role that their support suggests."""
    locations: set[str] = set()
    others: set[str] = set()
    for site in model.sites.values():
        for names, location, linked in _uses(site):
            for name in names:
                gaussian = model.latents[name].role is Role.GAUSSIAN
                (locations if location or (linked and gaussian) else others).add(name)
    roles = {}
    for name, latent in model.latents.items():
        prior = model.sites[name].distribution if name in model.sites else None
        if latent.role is Role.GAUSSIAN:
            if name in others and (name not in locations or latent.shape.numel() == 1):
                roles[name] = Role.OTHER
        elif isinstance(prior, _BOUNDED_UNKNOWNS) and name in locations - others:
            roles[name] = Role.GAUSSIAN
    return roles


def trace_model(
    model: Callable[..., Any], args: Any, kwargs: Any, points: Collection[str] = ()
) -> TracedModel:
    """Read `model(*args, **kwargs)`. It draws no random numbers and changes no tensor."""

    def run(roles: Mapping[str, Role]) -> TracedModel:
        tracer = _Tracer(roles, points)
        try:
            with poutine.block(), unvalidated(), torch.no_grad(), tracer:
                model(*args, **kwargs)
        finally:
            tracer.restore()
        return tracer.model

    traced = run({})
    if roles := _revised_roles(traced):
        traced = run(roles)
    traced.sites = {n: replace(site, latents=traced.latents) for n, site in traced.sites.items()}
    return traced


class _Substitute(Messenger):
    """Gives latent sites and params fixed values, and turns data into tensors."""

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.values = values

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        if msg["name"] in self.values:
            msg["value"] = self.values[msg["name"]]
        elif msg["value"] is not None and not site_is_subsample(msg):
            data, name = msg["value"], f"The data at site '{msg['name']}'"
            msg["value"] = (
                from_pairs(as_pairs(data, name)) if is_complex(data) else as_tensor(data, name)
            )

    def _pyro_post_param(self, msg: dict[str, Any]) -> None:
        msg["value"] = self.values.get(msg["name"], msg["value"])


def run_at(model: Callable[..., Any], args: Any, kwargs: Any, values: Mapping[str, Tensor]) -> Any:
    """Pyro's own trace of the model at `values`, hidden from outer handlers."""
    with poutine.block(), unvalidated(), poutine.trace() as recorder, _Substitute(values):
        model(*args, **kwargs)
    return recorder.trace
