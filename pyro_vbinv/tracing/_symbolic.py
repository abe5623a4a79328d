"""A tensor that carries, beside its value, how it depends on the latent sites."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..operators import FLOAT, broadcast_shapes
from ._forms import Form, NotConjugateError

Replay = Callable[[Mapping[str, Tensor]], Any]

_IN_PLACE = {f"__i{name}__": f"__{name}__" for name in ("add", "sub", "mul", "truediv", "pow")}
_ESCAPES = {"bool", "float", "int", "index", "item", "tolist", "numpy", "array", "dlpack"}
_CONSTANTS = {f"{kind}_like" for kind in ("zeros", "ones", "full", "empty")} | {
    f"new_{kind}" for kind in ("zeros", "ones", "full", "empty", "tensor")
}
CASTS = {"to", "type", "type_as", "float", "double", "cpu", "cuda", "contiguous", "clone"} | {
    "detach",
    "data",
    "real",
    "positive",
    "pos",
    "requires_grad",
    "as_tensor",
    "deepcopy",
    "resolve_conj",
    "resolve_neg",
}


class Symbolic(Tensor):
    """Passes through ordinary torch code, which is thereby recorded."""

    plain: Tensor
    form: Form
    sites: frozenset[str]
    linear: bool  # whether any of the sites is Gaussian
    replay: Replay  # the value in float64, at other values of the sites

    @classmethod
    def make(
        cls, plain: Tensor, form: Form, sites: frozenset[str], linear: bool, replay: Replay
    ) -> Symbolic:
        self = plain.detach().as_subclass(cls)
        self.__dict__.update(plain=plain, form=form, sites=sites, linear=linear, replay=replay)
        return self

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
        return _dispatch(Call(name.strip("_"), func, args, kwargs))


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    """Apply `function` to every tensor in nested lists, tuples and dicts."""
    if isinstance(tree, Tensor):
        return function(tree)
    if type(tree) in (list, tuple):
        return type(tree)(map_tensors(function, item) for item in tree)
    if type(tree) is dict:
        return {key: map_tensors(function, item) for key, item in tree.items()}
    return tree


def plain(value: Any) -> Any:
    """The value without its form."""
    return value.plain if isinstance(value, Symbolic) else value


def widen(value: Tensor) -> Tensor:
    """A constant as the numerics use it: on the CPU, and in float64 if floating."""
    dtype = torch.complex128 if value.is_complex() else value.dtype
    return value.detach().to("cpu", FLOAT if value.is_floating_point() else dtype)


@dataclass(frozen=True, eq=False)
class Call:
    """One torch call. `output` picks a result where it returns several."""

    name: str
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    output: int | None = None

    @property
    def symbols(self) -> list[Symbolic]:
        found: list[Tensor] = []
        map_tensors(found.append, (self.args, self.kwargs))
        return list({id(t): t for t in found if isinstance(t, Symbolic)}.values())

    def run(self, symbol: Callable[[Any], Any], constant: Callable[[Tensor], Any] = widen) -> Any:
        """Repeat the call with its symbolic and its constant tensors replaced."""
        args, kwargs = map_tensors(
            lambda t: symbol(t) if isinstance(t, Symbolic) else constant(t),
            (self.args, self.kwargs),
        )
        result = self.function(*args, **kwargs)
        return result if self.output is None else result[self.output]

    def frozen(self) -> Call:
        """The call as it is now, whatever is later written into its arguments."""
        copies: dict[int, Tensor] = {}

        def copy(t: Tensor) -> Tensor:
            if id(t) not in copies:
                if isinstance(t, Symbolic):
                    copies[id(t)] = Symbolic.make(t.plain, t.form, t.sites, t.linear, t.replay)
                else:
                    copies[id(t)] = widen(t).clone()
            return copies[id(t)]

        args, kwargs = map_tensors(copy, (self.args, self.kwargs))
        return Call(self.name, self.function, args, kwargs, self.output)


def _dispatch(call: Call) -> Any:
    if call.name in _ESCAPES and not _called_by_torch_distributions():
        raise NotConjugateError(
            f"A value that depends on {quoted(call.args[0].sites)} leaves torch through "
            f"`{call.name}`, as an `if`, `.item()` or NumPy would make it. Keep latent values "
            "in torch operations, and build operators from constants."
        )
    if call.name == "broadcast_tensors":
        shape = broadcast_shapes(*(plain(t).shape for t in call.args))
        return tuple(t if plain(t).shape == shape else t.expand(shape) for t in call.args)
    result = call.run(plain, lambda t: t)
    if call.name in _CONSTANTS or (
        call.name.endswith(("_as", "to")) and not isinstance(call.args[0], Symbolic)
    ):
        return result
    if isinstance(result, Tensor):
        return _wrap(call, result)
    if isinstance(result, tuple | list) and result and isinstance(result[0], Tensor):
        parts = (
            Call(call.name, call.function, call.args, call.kwargs, i) for i in range(len(result))
        )
        wrapped = [_wrap(part, item) for part, item in zip(parts, result)]
        return type(result)(wrapped)
    return result


def _wrap(call: Call, result: Tensor) -> Tensor:
    from ._rules import derive

    first = call.args[0] if call.args else None
    real = isinstance(first, Symbolic) and first.is_floating_point() and result.is_floating_point()
    if (
        (call.name in CASTS or call.name.startswith("conj"))
        and real
        and isinstance(first, Symbolic)
    ):
        return Symbolic.make(result, first.form, first.sites, first.linear, first.replay)
    form = derive(call, result)
    if form is None:
        return result
    symbols = call.symbols
    sites = frozenset().union(*(symbol.sites for symbol in symbols))
    linear = any(symbol.linear for symbol in symbols)
    record = call if linear else call.frozen()  # only hyperparameters' values are replayed
    return Symbolic.make(
        result, form, sites, linear, lambda values: record.run(lambda s: s.replay(values))
    )


def _with_item(target: Tensor, index: Any, value: Any) -> Tensor:
    result = target.clone(memory_format=torch.contiguous_format)
    result[index] = value
    return result


def _assign(target: Tensor, result: Tensor) -> Tensor:
    """Make `target` stand for `result`, without writing to its memory."""
    from ._trace import active_tracer

    if not isinstance(result, Symbolic):
        return result
    if not isinstance(target, Symbolic):
        active_tracer().borrow(target)
        target.__class__ = Symbolic
    target.__dict__.update(result.__dict__)
    return target


def _called_by_torch_distributions() -> bool:
    """Distributions test their arguments with `if`, which says nothing about the model."""
    frame: Any = sys._getframe(1)
    while frame.f_globals.get("__name__") in (__name__, "torch.overrides", "torch._tensor"):
        frame = frame.f_back
    libraries = ("torch.distributions", "pyro.distributions", "pyro_vbinv.distributions")
    return frame.f_globals.get("__name__", "").startswith(libraries)


def quoted(names: Any) -> str:
    """Site names for a message."""
    return ", ".join(f"'{name}'" for name in sorted(names))
