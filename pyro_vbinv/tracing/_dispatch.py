"""Intercept each torch call on a symbol, and give its result the form that the table says."""

from __future__ import annotations

import sys
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..operators import broadcast_shapes
from ._forms import Affine, Form, Link, NotConjugateError, Opaque, blaming
from ._in_place import out_of_place, target_of
from ._symbolic import Call, Symbolic, plain, quoted, sites_in, widen
from ._table import Passage, derive, operation


class Traced(Symbolic):
    """Passes through ordinary torch code, which is thereby recorded."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name == "__get__":
            name = getattr(func.__self__, "__name__", "")
        if (target := target_of(func, args, kwargs)) is not None:
            return _rebind(target, dispatch(out_of_place(func, args, kwargs)))
        if name == "float":  # the cast, which must not be taken for Python's `__float__`
            name = "type"
        return dispatch(Call(name.strip("_"), func, args, kwargs))


def _rebind(target: Tensor, result: Tensor) -> Tensor:
    """Make `target` stand for `result`. Within a model, `Memory` also tells its views."""
    if not isinstance(result, Symbolic):
        constant = Affine({}, widen(result).clone())
        result = Traced.make(result, constant, frozenset(), False, lambda values: constant.offset)
    target.__class__ = Traced
    target.__dict__.update({**result.__dict__, "held": result.held, "varies": result.varies})
    return target


def dispatch(call: Call) -> Any:
    """The call's result, as a symbol if it depends on one."""
    passage = operation(call.name).real
    if passage is Passage.REFUSED and not _called_by_torch_distributions():
        refusal = NotConjugateError(
            f"A value that depends on {quoted(call.args[0].sites)} leaves torch through "
            f"`{call.name}`, as an `if`, `.item()` or NumPy would make it. Keep latent values "
            "in torch operations, such as torch.stack, and build operators from constants. Apply a "
            "SciPy or NumPy matrix as vb.operators.as_operator(A) @ x, and wrap a NumPy function "
            "in vb.operators.ForwardModel."
        )
        raise blaming(refusal, call.args[0].sites)
    if passage is Passage.EXPANDED:
        shape = broadcast_shapes(*(plain(t).shape for t in call.args))
        return tuple(t if plain(t).shape == shape else t.expand(shape) for t in call.args)
    result = call.run(plain, lambda t: t)
    if passage is Passage.CONSTANT or _imitates_a_symbol(call):
        return result
    if isinstance(result, Tensor):
        return _wrap(call, result)
    if isinstance(result, tuple | list) and result and isinstance(result[0], Tensor):
        calls = (replace(call, output=i, operators=[]) for i in range(len(result)))
        return type(result)(list(map(_wrap, calls, result)))
    return result


def _imitates_a_symbol(call: Call) -> bool:
    """Whether a constant takes just a symbol's shape or dtype, as in `constant.to(symbol)`."""
    return call.name.endswith(("_as", "to")) and not isinstance(call.args[0], Symbolic)


def _wrap(call: Call, result: Tensor) -> Tensor:
    first = call.args[0] if call.args else None
    cast = operation(call.name).real is Passage.UNCHANGED and result.is_floating_point()
    if cast and isinstance(first, Symbolic) and first.is_floating_point():
        return first.standing_for(result)
    call = _without_template(call)
    symbols = call.symbols
    linear = any(symbol.linear for symbol in symbols)
    form, varies = _form(call, result, symbols, linear)
    if form is None:
        return result
    origin = None if linear and not varies and isinstance(form, Affine) else call.frozen()
    symbol = Traced.make(result, form, sites_in(symbols), linear, origin)
    symbol.held, symbol.varies = frozenset().union(*(s.held for s in symbols)), varies
    if varies and isinstance(form, Link):
        symbol.form = Link(form.function, _unlinked(symbol.standing_for(result), form))
    return symbol


def _form(
    call: Call, result: Tensor, symbols: list[Symbolic], linear: bool
) -> tuple[Form | None, bool]:
    """The result's form, and whether that takes held sites for constants."""
    known, varies = [s for s in symbols if s.known], any(s.varies for s in symbols)
    if len(known) == len(symbols) and any(isinstance(s.form, Opaque) for s in known):
        return Opaque(""), False
    form = None if known and linear else derive(call, result)
    if 0 < len(known) < len(symbols) and (linear or isinstance(form, Opaque)):
        constants = call.with_symbols(lambda s: s.plain if s.known else s)
        form, varies = derive(constants, result) or Opaque(call.name), True
    shifted = varies and getattr(form, "shift", None) is not None  # a tape cannot renew that part
    return (Opaque(call.name) if shifted else form), varies


def _unlinked(symbol: Symbolic, link: Link) -> Symbolic:
    """The link's argument, as a value that a tape finds again from the link."""
    name = {"exp": "log", "sigmoid": "logit"}[link.function]
    inner = symbol.standing_for(link.inner.plain, link.inner.form)
    inner.origin = Call(name, getattr(torch, name), (symbol,), {})
    return inner


def _without_template(call: Call) -> Call:
    """In `view_as` and its like, the second argument lends only its shape or dtype."""
    if not call.name.endswith("_as"):
        return call
    template = torch.zeros((), dtype=call.args[1].dtype).expand(call.args[1].shape)
    return Call(call.name, call.function, (call.args[0], template), {})


def _called_by_torch_distributions() -> bool:
    """Distributions test their arguments with `if`, which says nothing about the model."""
    frame: Any = sys._getframe(1)
    between = (__name__, f"{__package__}._memory", "torch.overrides", "torch._tensor")
    while frame.f_globals.get("__name__") in between:
        frame = frame.f_back
    libraries = ("torch.distributions", "pyro.distributions", "pyro_vbinv.distributions")
    return frame.f_globals.get("__name__", "").startswith(libraries)
