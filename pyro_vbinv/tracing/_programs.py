"""Rewrite a traced value so that each datum computes it from private copies of its inputs.

Quadrature needs to move each datum's predictors by themselves, but the model computes all data
together from shared arrays. So the recorded calls are followed back from the value, one set of
elements at a time, until they end in constants, in functions of held sites, and in affine values.
Indexing and reshaping vanish on the way. See guides/predictors.md.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..operators import FLOAT, fixed_noise
from ._forms import Affine, Formula, NotConjugateError, blaming
from ._layers import ELEMENTWISE
from ._linear import copied_elements
from ._site import Site
from ._symbolic import Call, Symbolic, map_tensors, quoted
from ._table import OPERATIONS
from ._variance_function import TrialPoints

_MOST_INPUTS = 128  # A datum may read so many elements of one array.
_MOST_DEPTH = 120  # A longer chain of calls is not followed.
_ROUNDING_GUARD = 1e-6  # A clamp from below at less than this only guards a log against rounding.
_REARRANGEMENTS = frozenset(OPERATIONS["rearrangement"].names.split())
_ARITHMETIC = frozenset("add radd sub rsub mul rmul div truediv neg".split())
_REDUCTIONS: Mapping[str, Callable[..., Tensor]] = {
    "sum": torch.sum,
    "mean": torch.mean,
    "prod": torch.prod,
    "logsumexp": torch.logsumexp,
    "special_logsumexp": torch.logsumexp,
    "amax": torch.amax,
    "amin": torch.amin,
}
_ALONG_AN_AXIS: Mapping[str, Callable[..., Tensor]] = {
    "softmax": torch.softmax,
    "log_softmax": torch.log_softmax,
    "cumsum": torch.cumsum,
    "cumprod": torch.cumprod,
    "logcumsumexp": torch.logcumsumexp,
}


class Elements(NamedTuple):
    """Some flat indices into an array, and for each the datum that reads it."""

    flat: Tensor
    datum: Tensor

    def of(self, argument: Tensor, result: Tensor) -> Elements:
        """Return the elements of `argument` that were broadcast to these of `result`."""
        if argument.shape == result.shape:
            return self
        numbers = torch.arange(argument.shape.numel()).reshape(argument.shape)
        return self._replace(flat=numbers.expand(result.shape).flatten()[self.flat])


class Leaf(NamedTuple):
    """Elements of an affine value, and the register in which a program expects them."""

    symbol: Symbolic
    elements: Elements
    register: int


_Registers = dict[int, Tensor]


@dataclass
class Program:
    """Steps on registers, which are arrays whose last axis runs over the elements that were read.

    Attributes:
        leaves: The affine inputs.
        parameters: The inputs that held sites decide, by register. Each gives a whole flat array.
        steps: For each other register in turn, the function that computes it from earlier ones.
    """

    leaves: list[Leaf] = field(default_factory=list)
    parameters: dict[int, Formula] = field(default_factory=dict)
    steps: dict[int, Callable[[_Registers], Tensor]] = field(default_factory=dict)
    result: int = 0

    def __call__(self, leaves: Sequence[Tensor], parameters: Sequence[Tensor]) -> Tensor:
        registers = {leaf.register: value for leaf, value in zip(self.leaves, leaves)}
        registers.update(zip(self.parameters, parameters))
        for register, step in self.steps.items():
            registers[register] = step(registers)
        return registers[self.result]


def program_for(site: Site, value: Symbolic, index: Tensor, points: TrialPoints) -> Program:
    """Return the program for these flat elements of `value`, each of which is one datum."""
    writer = _Writer(site, points)
    writer.program.result = writer.read(value, Elements(index, torch.arange(len(index))))
    return writer.program


def reduced_axes(call: Call) -> list[int]:
    """Return the axes of its first argument along which a call such as `sum` works."""
    count = call.args[0].dim()
    axes = call.args[1] if len(call.args) > 1 else call.kwargs.get("dim", call.kwargs.get("axis"))
    if axes is None or not count:
        return list(range(count))
    return sorted(axis % count for axis in ([axes] if isinstance(axes, int) else axes))


class _Writer:
    """Follows calls back, and writes a step for each. Its methods return registers."""

    def __init__(self, site: Site, points: TrialPoints) -> None:
        self.program = Program()
        self._site = site
        self._points = points
        self._registers = 0
        self._depth = 0
        self._known: dict[Any, list[tuple[Elements, int]]] = {}

    def _new_register(self) -> int:
        self._registers += 1
        return self._registers

    def _step(self, function: Callable[[_Registers], Tensor]) -> int:
        register = self._new_register()
        self.program.steps[register] = function
        return register

    def _refusal(self, symbol: Symbolic, cause: str) -> NotConjugateError:
        remedy = "Let each datum depend on a few linear functions of the unknowns."
        return blaming(self._site.refusal(cause, remedy), symbol.sites)

    def read(self, symbol: Symbolic, elements: Elements) -> int:
        """Return the register that holds these elements of the symbol."""
        earlier = self._known.setdefault(symbol.origin or symbol.form, [])
        for seen, register in earlier:
            if seen.flat.equal(elements.flat) and seen.datum.equal(elements.datum):
                return register
        self._depth += 1
        if self._depth > _MOST_DEPTH:
            raise self._refusal(symbol, "its density is a very long formula of the unknowns")
        register = self._read_anew(symbol, elements)
        self._depth -= 1
        earlier.append((elements, register))
        return register

    def _read_anew(self, symbol: Symbolic, elements: Elements) -> int:
        if not symbol.linear:
            return self._parameter(symbol, elements)
        call = symbol.origin
        if isinstance(symbol.form, Affine) and not _only_meets_held_sites(symbol):
            if isinstance(symbol.form.shift, Symbolic):
                raise must_be_held(self._site, symbol.form.shift)
            self.program.leaves.append(Leaf(symbol, elements, self._new_register()))
            return self._registers
        if not isinstance(call, Call) or symbol.is_complex():
            raise self._refusal(symbol, "its density cannot be followed back to the unknowns")
        if call.name in _REARRANGEMENTS and all(s.is_floating_point() for s in call.symbols):
            return self._rearranged(call, elements)
        if call.name in _REDUCTIONS or call.name in _ALONG_AN_AXIS:
            return self._along_axes(symbol, call, elements)
        if call.name in ELEMENTWISE or _acts_elementwise(call, symbol):
            return self._elementwise(symbol, call, elements)
        raise self._refusal(symbol, f"its density mixes the data through `{call.name}`")

    def _parameter(self, symbol: Symbolic, elements: Elements) -> int:
        if not symbol.known:
            raise must_be_held(self._site, symbol)
        whole = self._new_register()
        self.program.parameters[whole] = replace(self._site, value=symbol.plain).parameter(symbol)
        dtype = FLOAT if symbol.is_floating_point() else symbol.plain.dtype

        def select(registers: _Registers) -> Tensor:
            value = registers[whole].to(dtype)
            return value[elements.flat] if value.dim() else value.expand(len(elements.flat))

        return self._step(select)

    def _elementwise(self, symbol: Symbolic, call: Call, elements: Elements) -> int:
        inputs = {id(own): self.read(own, elements.of(own, symbol)) for own in call.symbols}
        constants = {
            id(own): own.flatten()[elements.of(own, symbol).flat]
            for own in _tensors(call)
            if not isinstance(own, Symbolic)
        }
        # Probabilities are clamped just above zero. Negative ones lie outside the domain.
        floor = call.kwargs.get("min") if call.name == "clamp" else None
        is_guard = isinstance(floor, float) and 0 < floor < _ROUNDING_GUARD

        def apply(registers: _Registers) -> Tensor:
            values = {**constants, **{key: registers[own] for key, own in inputs.items()}}
            if call.name not in ELEMENTWISE:  # It may not broadcast its arguments itself.
                values = dict(zip(values, torch.broadcast_tensors(*values.values())))
            result = call.run(lambda own: values[id(own)], lambda own: values[id(own)])
            if is_guard:
                return result.masked_fill(values[id(call.args[0])] < -_ROUNDING_GUARD, math.nan)
            return result.to(FLOAT) if result.is_floating_point() else result

        return self._step(apply)

    def _rearranged(self, call: Call, elements: Elements) -> int:
        """Read each element from the argument that it is a copy of, or take it as a constant."""
        sources = []
        places = []
        is_constant = torch.ones(len(elements.flat), dtype=torch.bool)
        for own, copied in zip(call.symbols, copied_elements(call, call.symbols)):
            index = copied.flatten()[elements.flat]
            is_copy = index >= 0
            if is_copy.all():
                return self.read(own, elements._replace(flat=index))
            if is_copy.any():
                sources.append(self.read(own, Elements(index[is_copy], elements.datum[is_copy])))
                places.append(is_copy.nonzero()[:, 0])
                is_constant &= ~is_copy
        without_symbols = call.run(lambda own: torch.zeros(own.shape, dtype=FLOAT))
        constants = without_symbols.flatten()[elements.flat[is_constant]].to(FLOAT)
        order = torch.cat([*places, is_constant.nonzero()[:, 0]]).argsort()

        def join(registers: _Registers) -> Tensor:
            parts = [*(registers[source] for source in sources), constants]
            nodes = max((part.shape[:-1] for part in parts), key=len)
            return torch.cat([part.expand(*nodes, -1) for part in parts], -1)[..., order]

        return self._step(join)

    def _along_axes(self, symbol: Symbolic, call: Call, elements: Elements) -> int:
        """Read, once for each datum, the whole lines of the argument that its elements need."""
        argument = call.args[0]
        if call.name == "sum" and ((self._points.values(symbol) - 1).abs() < 1e-12).all():
            # Torch divides probabilities by their sum, which would make each depend on all.
            ones = torch.ones(len(elements.flat), dtype=FLOAT)
            return self._step(lambda registers: ones)
        axes = reduced_axes(call)
        length = math.prod(argument.shape[axis] for axis in axes)
        if length > _MOST_INPUTS:
            raise self._refusal(symbol, f"its density mixes the data through `{call.name}`")
        numbers = torch.arange(argument.shape.numel()).reshape(argument.shape)
        lines = numbers.movedim(axes, list(range(len(axes)))).reshape(length, -1)
        count = lines.shape[1]
        # This is each element's place in an array of the results, as (place in line, line).
        place = elements.flat
        if call.name in _ALONG_AN_AXIS:
            place = lines.flatten().argsort()[place]
        needed, which = (elements.datum * count + place % count).unique(return_inverse=True)
        read = Elements(lines[:, needed % count].flatten(), (needed // count).repeat(length))
        source = self.read(argument, read)
        picks = place // count * len(needed) + which

        def apply(registers: _Registers) -> Tensor:
            values = registers[source].unflatten(-1, (length, -1))
            if call.name in _REDUCTIONS:
                return _REDUCTIONS[call.name](values, -2)[..., picks]
            return _ALONG_AN_AXIS[call.name](values, -2).flatten(-2)[..., picks]

        return self._step(apply)


def must_be_held(site: Site, value: Symbolic) -> NotConjugateError:
    """Return the refusal of a density with global sites, which makes the reader hold those."""
    free = value.sites - value.held
    refusal = site.refusal(
        f"its density has no closed form in {quoted(free)}", "Give those sites fixed values."
    )
    return blaming(refusal, free)


def _only_meets_held_sites(symbol: Symbolic) -> bool:
    """Say whether an affine value is one other affine value, scaled or shifted by held sites.

    The other then serves as the predictor, whose rows are the same at every node.
    """
    call = symbol.origin
    if not symbol.varies or not isinstance(call, Call):
        return False
    linear = [own for own in call.symbols if own.linear]
    is_simple = call.name in _ARITHMETIC or call.name in _REARRANGEMENTS
    return is_simple and len(linear) == 1 and isinstance(linear[0].form, Affine)


def _tensors(call: Call) -> list[Tensor]:
    found: list[Tensor] = []
    map_tensors(found.append, (call.args, call.kwargs))
    return found


def _acts_elementwise(call: Call, result: Symbolic) -> bool:
    """Test at random values whether a call on a few of its elements gives those of its result."""
    values = {id(own): own for own in _tensors(call)}
    for seed, own in enumerate(call.symbols):
        noise = fixed_noise(*own.shape, seed=seed).reshape(own.shape)
        values[id(own)] = noise.sigmoid() if own.is_floating_point() else noise > 0
    index = torch.arange(result.shape.numel()).flip(0)[::2][:8]
    try:
        whole = call.run(lambda own: values[id(own)], lambda own: own).flatten()[index]
        few = {key: own.expand(result.shape).flatten()[index] for key, own in values.items()}
        part = call.run(lambda own: few[id(own)], lambda own: few[id(own)])
    except (RuntimeError, IndexError, TypeError, ValueError):
        return False
    return part.shape == whole.shape and part.double().allclose(whole.double(), equal_nan=True)
