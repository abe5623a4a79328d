"""A tensor that carries, beside its value, how it depends on the latent sites."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from ..operators import FLOAT, LinearOperator
from ._forms import Form

CLOCK = itertools.count()  # orders the making of symbols and the writes into their memory
Source = Callable[[Mapping[str, Tensor]], Any]  # reads a value off those of the sites


class Symbolic(Tensor):
    """A value with its form. Every instance is a `Traced`, which applies the rules to it."""

    plain: Tensor
    form: Form
    sites: frozenset[str]
    born: int
    linear: bool  # whether any of the sites is Gaussian
    origin: Call | Source | None  # for a `Tape`; None where the form says it all
    held: frozenset[str] = frozenset()  # those of the sites that an outer loop sets
    varies: bool = False  # whether the form holds only for their present values

    @classmethod
    def make(
        cls, plain: Tensor, form: Form, sites: frozenset[str], linear: bool, origin: Any
    ) -> Symbolic:
        self = plain.detach().as_subclass(cls)
        self.__dict__.update(plain=plain, form=form, sites=sites, linear=linear, origin=origin)
        self.born = next(CLOCK)
        return self

    def standing_for(self, plain: Tensor, form: Form | None = None) -> Symbolic:
        """A new symbol with the same sites, and by default the same form."""
        twin = self.make(plain, form or self.form, self.sites, self.linear, self.origin)
        twin.held, twin.varies = self.held, self.varies
        return twin

    # The rules ask these of every argument, and a call through torch takes fifty times as long.
    @property
    def shape(self) -> torch.Size:  # type: ignore[override]
        return self.plain.shape

    def is_complex(self) -> bool:
        return self.plain.is_complex()

    def is_floating_point(self) -> bool:
        return self.plain.is_floating_point()

    @property
    def known(self) -> bool:
        """Whether it depends on held sites alone, and so is a constant in each of their fits."""
        return bool(self.held) and self.held == self.sites


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    """Apply `function` to every tensor in nested lists, tuples and dicts."""
    if isinstance(tree, Tensor):
        return function(tree)
    if type(tree) in (list, tuple):
        return type(tree)([map_tensors(function, item) for item in tree])
    if type(tree) is dict:
        return {key: map_tensors(function, item) for key, item in tree.items()}
    return tree


def plain(value: Any) -> Any:
    """The value without its form."""
    return value.plain if isinstance(value, Symbolic) else value


def is_uniform(value: Symbolic) -> bool:
    """Whether it is one number, broadcast."""
    memory = value.plain
    return bool(memory.numel()) and all(
        n == 1 or not s for n, s in zip(memory.shape, memory.stride())
    )


def widen(value: Tensor) -> Tensor:
    """A constant as the numerics use it: on the CPU, and in float64 if floating."""
    dtype = torch.complex128 if value.is_complex() else value.dtype
    return value.detach().to("cpu", FLOAT if value.is_floating_point() else dtype)


@dataclass(frozen=True, eq=False)
class Call:
    """One torch call.

    Attributes:
        output: It picks a result where the call returns several.
        operators: If the call is linear, its operator on each of the `symbols`, once those are
            built. Calls that have the same constants can share the list.
    """

    name: str
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    output: int | None = None
    operators: list[LinearOperator] = field(default_factory=list)

    @property
    def operands(self) -> tuple[Any, ...]:
        """The arguments, positional or not."""
        return (*self.args, *self.kwargs.values())

    @cached_property
    def uses(self) -> list[Symbolic]:
        """The symbols among the arguments, as often as each occurs."""
        found: list[Tensor] = []
        map_tensors(found.append, (self.args, self.kwargs))
        return [tensor for tensor in found if isinstance(tensor, Symbolic)]

    @cached_property
    def symbols(self) -> list[Symbolic]:
        return list({id(symbol): symbol for symbol in self.uses}.values())

    def run(self, symbol: Callable[[Any], Any], constant: Callable[[Tensor], Any] = widen) -> Any:
        """Repeat the call with its symbolic and its constant tensors replaced."""
        args, kwargs = map_tensors(
            lambda t: symbol(t) if isinstance(t, Symbolic) else constant(t),
            (self.args, self.kwargs),
        )
        result = self.function(*args, **kwargs)
        return result if self.output is None else result[self.output]

    @cached_property
    def _places(self) -> list[int] | None:
        """Where the symbols stand among the positional arguments, if none stands elsewhere."""
        places = [i for i, argument in enumerate(self.args) if isinstance(argument, Symbolic)]
        return places if len(places) == len(self.uses) else None

    def repeat(self, symbol: Callable[[Any], Any]) -> Any:
        """As `run` with the constants as they are, and quicker when it is done often."""
        if self._places is None:
            return self.run(symbol, lambda constant: constant)
        args = list(self.args)
        for i in self._places:
            args[i] = symbol(args[i])
        result = self.function(*args, **self.kwargs)
        return result if self.output is None else result[self.output]

    def with_symbols(self, change: Callable[[Symbolic], Tensor]) -> Call:
        """The call on other arguments in place of its symbols."""
        others = {id(symbol): change(symbol) for symbol in self.symbols}
        args, kwargs = map_tensors(lambda t: others.get(id(t), t), (self.args, self.kwargs))
        return Call(self.name, self.function, args, kwargs, self.output)

    def frozen(self) -> Call:
        """The call as it is now, whatever is later written into its arguments."""
        copies: dict[int, Tensor] = {}

        def copy(t: Tensor) -> Tensor:
            if id(t) not in copies:
                if isinstance(t, Symbolic):
                    copies[id(t)] = t.standing_for(t.plain)
                else:
                    copies[id(t)] = widen(t).clone()
            return copies[id(t)]

        args, kwargs = map_tensors(copy, (self.args, self.kwargs))
        return Call(self.name, self.function, args, kwargs, self.output)


def quoted(names: Any) -> str:
    """Site names for a message."""
    return ", ".join(f"'{name}'" for name in sorted(names))


def is_gaussian_factor(part: Any) -> bool:
    """Whether `part` is one of the factors in which Pyro's HMMs keep their parameters."""
    return type(part).__module__ in ("pyro.ops.gaussian", "pyro.ops.gamma_gaussian")


def map_parameters(function: Callable[[Tensor], Any], part: Any) -> Any:
    """A copy of a distribution with `function` applied to its tensors, that validates nothing."""
    if isinstance(part, Tensor):
        return function(part)
    if isinstance(part, list):
        return [map_parameters(function, item) for item in part]
    if not (isinstance(part, Distribution | Transform) or is_gaussian_factor(part)):
        return part
    twin = copy.copy(part)
    vars(twin).update(
        {k: map_parameters(function, v) for k, v in vars(part).items() if k != "_inv"}
    )
    vars(twin)["_validate_args"] = False
    return twin


def widened(distribution: Any) -> Any:
    """A float64 copy of a distribution with constant parameters."""
    return map_parameters(lambda tensor: widen(tensor).clone(), distribution)


def sites_in(values: Iterable[Any]) -> frozenset[str]:
    """The sites on which any of the values depends."""
    return frozenset().union(*(value.sites for value in values if isinstance(value, Symbolic)))
