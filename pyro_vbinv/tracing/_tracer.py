"""The handler that gives latent sites symbolic values, and records each statement."""

from __future__ import annotations

import copy
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.reparam_messenger import ReparamMessenger
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import constraints

from ..distributions import (
    BlurKernel,
    Bounds,
    ComplexNormal,
    ImageField,
    MarkovField,
    MaternField,
    NonNegativeChain,
)
from ..operators import FLOAT, Identity, as_pairs, from_pairs
from ._checks import as_observed, check_parameters, check_real, check_support, clean_data, unwrap
from ._dispatch import Traced
from ._failures import UnknownKernel, reading_site
from ._forms import Affine, Form, Logarithm, Monomial, NotConjugateError, Opaque, Power, blaming
from ._linear import zeros
from ._memory import Memory
from ._model import Latent, Param, Reading, Role, TracedModel
from ._plain_run import any_value, central_value, site_like
from ._roles import depends_on
from ._rows import Linear
from ._site import Site
from ._supports import ends_of, latent_support, scalar_support
from ._symbolic import Symbolic, plain, sites_in, widen
from ._tape import Tape


class Tracer(Messenger):
    """One symbolic run. `imputed` names the sites of `obs_mask` that later sites read.

    Attributes:
        left_out: The sites that belong to another guide, each with those on which it depends.
        seen: The names of the sample statements so far.
    """

    def __init__(self, reading: Reading, imputed: Collection[str], memory: Memory) -> None:
        super().__init__()
        self.reading, self.imputed, self.memory = reading, imputed, memory
        self.model, self.left_out = TracedModel(), dict[str, frozenset[str]]()
        self.seen: list[str] = []
        self._params: dict[str, Tensor] = {}

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        if not site_is_subsample(msg):
            self.seen.append(msg["name"])
        with reading_site(msg["name"], self.model.latents):
            self._sample(msg)

    def _sample(self, msg: dict[str, Any]) -> None:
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
        self.model.remarks += msg["infer"].get("remarks", ())
        with self.memory.paused():
            now = {**msg, **{k: self._snapshot(msg[k]) for k in ("fn", "value", "mask", "scale")}}
            if msg["infer"].get("_deterministic") or _is_reparametrised(now):
                self._derive(now)
            elif not isinstance(now["value"], Symbolic):
                msg["value"] = self._statement(now)
            else:
                self._statement(now)

    def _snapshot(self, part: Any) -> Any:
        """A value or a distribution as it is now, whatever the model writes into it later."""
        if isinstance(part, Tensor):
            part = self.memory.current(part)
            return part.clone() if isinstance(part, Symbolic) else part
        if not isinstance(part, torch.distributions.Distribution):
            return part
        twin = copy.copy(part)
        vars(twin).update({name: self._snapshot(value) for name, value in vars(part).items()})
        return twin

    def _derive(self, msg: dict[str, Any]) -> None:
        form = getattr(value := msg["value"], "form", None)
        if isinstance(form, Affine) and form.terms and form.shift is None:
            rows = _as_rows(value)
            if value.varies:
                tape = Tape([value])
                rows = replace(rows, at=lambda held: _as_rows(tape.symbols(held)[0]))
            self.model.derived[msg["name"]] = rows, form.offset.shape
            if msg["infer"].get("include_in_draws"):
                self.model.drawn.add(msg["name"])
        elif isinstance(value, Tensor) and not value.is_complex():
            self.model.deterministic[msg["name"]] = value.clone()

    def _statement(self, msg: dict[str, Any]) -> Tensor:
        """Record a sample statement, and return the value with which the model goes on."""
        name, given = msg["name"], msg["value"]
        if self._is_anothers(msg):
            self.left_out[name] = depends_on(msg["fn"], given)
            if given is not None:
                return as_observed(name, given)
            return _opaque(name, self.model.foreign, any_value(msg["fn"]))
        distribution, count = unwrap(msg)
        if isinstance(distribution, dist.Unit):
            return self._factor(msg, distribution, count)
        if isinstance(distribution, ComplexNormal):
            return self._observe_complex(msg, distribution, count)
        check_real(name, distribution)
        if given is not None:
            return self._observe(msg, distribution, count)
        if isinstance(msg["fn"], BlurKernel) and not self.reading.predicting:
            raise UnknownKernel(name)
        if isinstance(distribution, dist.Delta | dist.Empirical) and not self.reading.predicting:
            raise NotConjugateError(
                f"Site '{name}' has all its mass on single points, and is not observed. For a "
                "function of other sites use pyro.deterministic, and otherwise a continuous prior."
            )
        if name in self.reading.held:
            return self._hold(msg, distribution, count)
        if (seen := self._observed_twin(name)) is not None and name not in self.imputed:
            value = any_value(msg["fn"])
            return (
                _opaque(name, self.model.missing, value)
                if count.any()
                else self._unread(name, value)
            )
        if distribution.support.is_discrete and self.reading.predicting:
            value = self._observe({**msg, "value": any_value(msg["fn"])}, distribution, count)
            return _opaque(name, self.model.foreign, value)
        value = self._latent(msg, distribution)
        self._record(name, distribution, value.clone(), count)
        if (chart := self.model.latents[name].chart) is not None:
            value = _from_the_line(value, chart)
        elif self.model.latents[name].logged:
            positive, value = value.clone(), value.log()
            value.form = Logarithm("", inner=positive)  # type: ignore[attr-defined]
        if seen is not None:
            self.model.padding[name] = _padding(
                self.model.sites[name], seen, self.model.latents[name]
            )
        return value

    def _hold(self, msg: dict[str, Any], distribution: Any, count: Tensor) -> Tensor:
        name, outer = msg["name"], msg["fn"]
        support = latent_support(outer)
        ends = [end for end in ends_of(support) if isinstance(end, Symbolic)]
        if not all(end.known for end in ends):
            raise _moving_support(name, ends)
        like = site_like(outer)
        self._widen_dtype(like)
        value = self.reading.held[name].reshape(like.shape).to(like, copy=True)
        latent = self._describe(name, constraints.real if ends else support, value, point=True)
        value = self._declare(
            replace(latent, event_dim=outer.event_dim, frames=_frames(msg)), value
        )
        check_parameters(name, distribution, count)
        site = Site(name, distribution, value.clone(), count, not self.reading.following)
        if self.reading.following and not all(symbol.known for symbol in site.symbols):
            raise NotConjugateError(f"The prior of site '{name}' depends on sites that are fitted.")
        self.model.sites[name] = site
        return value

    def _unread(self, name: str, value: Tensor) -> Tensor:
        """Nothing is missing, so no later site can depend on this one."""
        self.model.missing[name] = value
        return value.clone()

    def _is_anothers(self, msg: dict[str, Any]) -> bool:
        name, own = msg["name"], self.reading.own
        if own is None:
            return False
        if msg["value"] is None:
            return name not in own
        return depends_on(msg["fn"], msg["value"]).isdisjoint(own)

    def _observed_twin(self, name: str) -> Site | None:
        """The other half of an `obs_mask`, if this is its unobserved one."""
        stem = name.removesuffix("_unobserved")
        return self.model.sites.get(f"{stem}_observed") if stem != name else None

    def _record(self, name: str, distribution: Any, value: Tensor, count: Tensor) -> None:
        check_parameters(name, distribution, count)
        observed = name not in self.model.latents
        self.model.sites[name] = Site(name, distribution, value, count, observed)

    def _widen_dtype(self, value: Tensor) -> None:
        if value.numel() and value.is_floating_point():
            self.model.dtype = torch.promote_types(self.model.dtype, value.dtype)

    def _observe(self, msg: dict[str, Any], distribution: Any, count: Tensor) -> Tensor:
        name, data = msg["name"], as_observed(msg["name"], msg["value"])
        value = clean_data(name, data, msg["fn"], count)
        check_support(name, distribution, value, count)
        self.model.data_frames.update(frame.name for frame in _frames(msg))
        self._widen_dtype(data)
        self._record(name, distribution, value, count)
        if isinstance(data, Symbolic) or data.isfinite().all():
            return data
        return torch.where(data.isfinite(), data, value)  # NaN would spread even under a mask

    def _factor(self, msg: dict[str, Any], distribution: Any, count: Tensor) -> Tensor:
        name, shape = msg["name"], msg["fn"].batch_shape
        self._record(name, distribution, torch.zeros(shape), count[..., 0])
        return msg["value"]

    def _observe_complex(self, msg: dict[str, Any], distribution: Any, count: Tensor) -> Tensor:
        """Record the site as normal data over the real and imaginary parts."""
        name = msg["name"]
        if msg["value"] is None:
            raise NotConjugateError(
                f"Site '{name}' is complex and not observed. Sample its real and imaginary parts "
                "along a last axis of two, and join them with torch.view_as_complex."
            )
        pairs = as_pairs(msg["value"], f"The data at site '{name}'")
        parts = distribution.over_pairs()
        outer = parts.expand((*msg["fn"].shape(), 2)).to_event(msg["fn"].event_dim + 1)
        return from_pairs(
            self._observe({**msg, "fn": outer, "value": pairs}, parts, count[..., None])
        )

    def _latent(self, msg: dict[str, Any], distribution: Any) -> Tensor:
        name, outer = msg["name"], msg["fn"]
        if outer.support.is_discrete:
            remedy = (
                "Pass its data with obs=, or replace it by a continuous prior such as Horseshoe."
            )
            if name in self.imputed:
                remedy = (
                    "Later sites read it, so drop obs_mask, and mask those rows in all of them."
                )
            raise NotConjugateError(f"Site '{name}' is discrete and not observed. {remedy}")
        support = latent_support(outer)
        if self.reading.curves and sites_in(ends_of(support)):
            support = outer.support  # A linearised angle cannot follow a turn that moves.
        if ends := [end for end in ends_of(support) if isinstance(end, Symbolic)]:
            raise _moving_support(name, ends)
        value = self._placeholder(name, outer, support, msg["infer"].get("start"))
        self._widen_dtype(value)
        latent = self._describe(name, support, value, point=name in self.reading.points)
        if isinstance(distribution, ImageField | MarkovField | MaternField | NonNegativeChain):
            latent = replace(latent, role=Role.GAUSSIAN)
        elif name in self.reading.charted or name in self.reading.fluxes:
            latent = (_on_the_line if name in self.reading.charted else _as_flux)(latent)
            value = latent.value.to(value)
        return self._declare(replace(latent, event_dim=outer.event_dim, frames=_frames(msg)), value)

    def _placeholder(self, name: str, prior: Any, support: Any, start: Tensor | None) -> Tensor:
        """Return the value at which a site is read. Curves are first linearised there.

        The model may suggest a `start`, over which one that the user gives takes precedence.
        """
        if self.reading.curves or self.reading.predictors:
            value = central_value(prior, len(self.model.latents))
        else:
            value = any_value(prior)
        start = self.reading.starts.get(name, start)
        if start is None:
            return value
        with suppress(RuntimeError):  # the engine reports a start of the wrong shape
            given = start.expand(value.shape)
            inside = Bounds.of(support, value.shape).unconstrain(given.flatten()).isfinite()
            return torch.where(inside.reshape(value.shape).to(value.device), given.to(value), value)
        return value

    def _pyro_param(self, msg: dict[str, Any]) -> None:
        if msg["value"] is not None:  # an inner handler, such as poutine.substitute, has fixed it
            if isinstance(value := msg["value"], Tensor) and not isinstance(value, Symbolic):
                self.model.fixed[msg["name"]] = value.detach().clone()
            msg["infer"] = {**msg["infer"], "fixed": True}

    def _pyro_post_param(self, msg: dict[str, Any]) -> None:
        name = msg["name"]
        if msg["infer"].get("fixed") or not self.reading.learn_params:
            return
        if name.endswith("_centered") and any(isinstance(h, ReparamMessenger) for h in _PYRO_STACK):
            return  # LocScaleReparam's choice of coordinates, on which no posterior depends
        if name not in self._params:
            with self.memory.paused():
                param, value = Param.of(msg), msg["value"].detach().clone()
                value = self.reading.held.get(name, value).reshape(value.shape).to(value, copy=True)
                latent = self._describe(name, param.constraint, value, point=True)
                self._params[name] = self._declare(replace(latent, param=param), value)
        msg["value"] = self._params[name]

    def _describe(self, name: str, support: Any, value: Tensor, point: bool) -> Latent:
        bounds = Bounds.of(support, value.shape)
        if isinstance(scalar_support(support), type(constraints.real)):  # also an unpickled one
            role = Role.GAUSSIAN
        elif bounds.low is not None and (bounds.low >= 0).all():
            role = Role.SCALE
        else:
            role = Role.OTHER
        if held := name in self.reading.held:
            role = Role.SCALE if role is Role.SCALE else Role.OTHER
        role, start = self.reading.roles.get(name, role), widen(value).clone()
        support = bounds.support(value.shape) if bounds.is_mixed else support
        return Latent(
            name,
            role,
            value.shape,
            value.dtype,
            value.device,
            support,
            bounds,
            start,
            point,
            held=held,
        )

    def _declare(self, latent: Latent, value: Tensor) -> Tensor:
        name, shape = latent.name, latent.shape
        self.model.latents[name] = latent
        if latent.held and not self.reading.following:
            return value
        form: Form = Opaque("")
        if latent.role is Role.GAUSSIAN:
            form = Affine({name: Identity(tuple(shape))}, zeros(shape))
        elif latent.role is Role.SCALE:
            index = torch.arange(shape.numel()).reshape(shape)
            form = Monomial(torch.ones((), dtype=FLOAT).expand(shape), {name: Power(index, 1.0)})
        linear = latent.role is Role.GAUSSIAN
        symbol = Traced.make(
            value, form, frozenset([name]), linear, lambda values: values[name].reshape(shape)
        )
        symbol.held = symbol.sites if latent.held else frozenset()
        return symbol


def _on_the_line(latent: Latent) -> Latent:
    free = latent.bounds.unconstrain(latent.value.flatten()).reshape(latent.shape)
    return replace(
        latent,
        role=Role.GAUSSIAN,
        support=constraints.real,
        bounds=Bounds(),
        value=free,
        chart=latent.bounds,
    )


def _as_flux(latent: Latent) -> Latent:
    logged, bounds = not latent.bounds.is_positive, Bounds.of(constraints.positive, latent.shape)
    value = latent.value.exp() if logged else latent.value
    return replace(
        latent,
        role=Role.GAUSSIAN,
        support=constraints.positive,
        bounds=bounds,
        value=value,
        flux=True,
        logged=logged,
    )


def _from_the_line(free: Tensor, chart: Bounds) -> Tensor:
    if chart.is_positive:
        return free.exp()
    ends = (end if end is None else end.to(plain(free)) for end in (chart.low, chart.high))
    return Bounds(*ends).constrain(free.flatten()).reshape(free.shape)


def _is_reparametrised(msg: dict[str, Any]) -> bool:
    """poutine.reparam leaves such a site as a masked point mass at its value."""
    outer = msg["fn"]
    masked = isinstance(outer, dist.MaskedDistribution) and outer._mask is False
    return masked and isinstance(outer.base_dist, dist.Delta) and msg["value"] is not None


def _as_rows(value: Any) -> Linear:
    return Linear(value.form.terms, value.form.offset.flatten())


def _moving_support(name: str, ends: list[Symbolic]) -> NotConjugateError:
    message = f"The support of site '{name}' depends on another site. Give it fixed bounds."
    return blaming(NotConjugateError(message), sites_in(ends) | {name})


def _frames(msg: dict[str, Any]) -> tuple[Any, ...]:
    return tuple(frame for frame in msg["cond_indep_stack"] if frame.vectorized)


def _opaque(name: str, values: dict[str, Tensor], value: Tensor) -> Tensor:
    """A value that is not fitted. It is noted in `values`, and whatever reads it will show that."""
    values[name] = value
    return Traced.make(value.clone(), Opaque(""), frozenset([name]), False, lambda given: value)


def _padding(site: Site, observed: Site, latent: Latent) -> Site:
    """`obs_mask` samples every element, but gives those that were observed no density.

    Any proper one leaves the evidence and the other sites as they are.
    """
    one = torch.ones((), dtype=FLOAT)
    prior = (
        dist.Gamma(2 * one, 2 * one)
        if latent.role is Role.SCALE
        else dist.Normal(latent.value, one)
    )
    unread = (observed.count > 0).to(FLOAT)
    return Site(f"{site.name} where observed", prior, site.value, unread, False)
