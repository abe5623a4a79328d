"""Intercept each torch call on a symbol, and give its result the form that the table says."""

from __future__ import annotations

import sys
from dataclasses import replace
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _PYRO_STACK
from torch import Tensor

from ..operators import broadcast_shapes
from ._forms import NotConjugateError
from ._symbolic import Call, Symbolic, plain, quoted
from ._table import Passage, derive, operation

_IN_PLACE = {f"__i{name}__": f"__{name}__" for name in ("add", "sub", "mul", "truediv", "pow")}


class Traced(Symbolic):
    """Passes through ordinary torch code, which is thereby recorded."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name == "__get__":
            name = getattr(func.__self__, "__name__", "")
        if name == "__setitem__":
            return _assign(args[0], _dispatch(Call("setitem", _with_item, args, {})))
        if name in _IN_PLACE or (name.endswith("_") and hasattr(Tensor, name[:-1])):
            pure = _IN_PLACE.get(name, name[:-1])
            return _assign(args[0], getattr(Tensor, pure)(*args, **kwargs))
        if name == "copy_":
            return _assign(args[0], args[1].expand_as(args[0]))
        if name == "float":  # the cast, which must not be taken for Python's `__float__`
            name = "type"
        return _dispatch(Call(name.strip("_"), func, args, kwargs))


class Loans(Messenger):
    """Around a traced run: restores the plain tensors into which the model wrote latent values."""

    def __init__(self) -> None:
        super().__init__()
        self._borrowed: list[tuple[Tensor, type, dict[str, Any]]] = []

    def borrow(self, tensor: Tensor) -> None:
        self._borrowed.append((tensor, type(tensor), dict(tensor.__dict__)))
        tensor.__class__ = Traced

    def __exit__(self, *failure: Any) -> None:
        for tensor, kind, attributes in self._borrowed:
            tensor.__class__, tensor.__dict__ = kind, attributes
        super().__exit__(*failure)


def _dispatch(call: Call) -> Any:
    passage = operation(call.name).real
    if passage is Passage.REFUSED and not _called_by_torch_distributions():
        raise NotConjugateError(
            f"A value that depends on {quoted(call.args[0].sites)} leaves torch through "
            f"`{call.name}`, as an `if`, `.item()` or NumPy would make it. Keep latent values "
            "in torch operations, and build operators from constants."
        )
    if passage is Passage.EXPANDED:
        shape = broadcast_shapes(*(plain(t).shape for t in call.args))
        return tuple(t if plain(t).shape == shape else t.expand(shape) for t in call.args)
    result = call.run(plain, lambda t: t)
    if passage is Passage.CONSTANT or _imitates_a_symbol(call):
        return result
    if isinstance(result, Tensor):
        return _wrap(call, result)
    if isinstance(result, tuple | list) and result and isinstance(result[0], Tensor):
        return type(result)([_wrap(replace(call, output=i), part) for i, part in enumerate(result)])
    return result


def _imitates_a_symbol(call: Call) -> bool:
    """Whether a constant takes just a symbol's shape or dtype, as in `constant.to(symbol)`."""
    return call.name.endswith(("_as", "to")) and not isinstance(call.args[0], Symbolic)


def _wrap(call: Call, result: Tensor) -> Tensor:
    first = call.args[0] if call.args else None
    cast = operation(call.name).real is Passage.UNCHANGED and result.is_floating_point()
    if cast and isinstance(first, Symbolic) and first.is_floating_point():
        return first.standing_for(result)
    form = derive(call, result)
    if form is None:
        return result
    symbols = call.symbols
    sites = frozenset().union(*(symbol.sites for symbol in symbols))
    linear = any(symbol.linear for symbol in symbols)
    record = call if linear else call.frozen()  # only hyperparameters' values are replayed
    return Traced.make(
        result, form, sites, linear, lambda values: record.run(lambda s: s.replay(values))
    )


def _with_item(target: Tensor, index: Any, value: Any) -> Tensor:
    result = target.clone(memory_format=torch.contiguous_format)
    result[index] = value
    return result


def _assign(target: Tensor, result: Tensor) -> Tensor:
    """Make `target` stand for `result`, without writing to its memory."""
    if not isinstance(result, Symbolic):
        return result
    if not isinstance(target, Symbolic):
        next(h for h in reversed(_PYRO_STACK) if isinstance(h, Loans)).borrow(target)
    target.__dict__.update(result.__dict__)
    return target


def _called_by_torch_distributions() -> bool:
    """Distributions test their arguments with `if`, which says nothing about the model."""
    frame: Any = sys._getframe(1)
    while frame.f_globals.get("__name__") in (__name__, "torch.overrides", "torch._tensor"):
        frame = frame.f_back
    libraries = ("torch.distributions", "pyro.distributions", "pyro_vbinv.distributions")
    return frame.f_globals.get("__name__", "").startswith(libraries)
