"""How forms pass through complex values, which are read as real pairs along one more axis."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..operators import FLOAT, FunctionOperator, LinearOperator, as_pairs, from_pairs, scale, select
from ._forms import Affine, Complex, Form, Opaque
from ._linear import map_affine, silenced
from ._symbolic import Call, Symbolic, widen

_REMEDY = (
    "Keep to linear operations on complex values: a magnitude, a phase or a product of two "
    "unknowns is not."
)


def readable(call: Call) -> bool:
    """Whether the rules below apply: every symbol is affine, with no hyperparameter added."""
    forms = [symbol.form for symbol in call.symbols]
    return all(isinstance(f, Complex) or (isinstance(f, Affine) and f.shift is None) for f in forms)


def unread(call: Call, result: Tensor) -> Form:
    return Opaque(call.name, _REMEDY)


def cast(call: Call, result: Tensor) -> Form:
    pairs = _pairs(call.args[0])
    return _paired((pairs if result.is_complex() else pairs[..., 0]).form, call, result)


def summed(call: Call, result: Tensor, sign: int = 1, reflected: bool = False) -> Form:
    if len(call.args) != 2:
        return unread(call, result)
    a, b = call.args[::-1] if reflected else call.args
    b = b * call.kwargs["alpha"] if "alpha" in call.kwargs else b
    return _paired((_pairs(a) + sign * _pairs(b)).form, call, result)


def polar(call: Call, result: Tensor) -> Form:
    """Spelled out, since autograd takes its slope at zero for zero."""
    if len(call.args) != 2:
        return unread(call, result)
    return (call.args[0] * torch.exp(1j * call.args[1])).form


def copied(call: Call, result: Tensor) -> Form:
    """Each real number of the result is one of the input's, or minus it, or a constant."""
    return _through(call, result, additive=True, copies=True)


def additive(call: Call, result: Tensor) -> Form:
    return _through(call, result, additive=True)


def product(call: Call, result: Tensor) -> Form:
    return _through(call, result) if len(call.uses) == 1 else unread(call, result)


def one_sided(call: Call, result: Tensor, position: int) -> Form:
    exact = call.kwargs.get("rounding_mode") is None
    linear = exact and isinstance(call.args[position], Symbolic)
    return product(call, result) if linear else unread(call, result)


def _paired(form: Form, call: Call, result: Tensor) -> Form:
    if not isinstance(form, Affine):
        return unread(call, result)
    return Complex(form) if result.is_complex() else form


def _real_view(symbol: Symbolic) -> Symbolic:
    """A complex symbol as its pairs; a real one as it is."""
    if not isinstance(symbol.form, Complex):
        return symbol
    return symbol.standing_for(as_pairs(symbol.plain, ""), symbol.form.parts)


def _pairs(value: Any) -> Any:
    if not isinstance(value, Symbolic):
        value = value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.complex128)
        return as_pairs(widen(value), "A constant")
    if value.is_complex():
        return _real_view(value)
    return torch.stack([value, torch.zeros_like(value)], -1)


def _through(call: Call, result: Tensor, additive: bool = False, copies: bool = False) -> Form:
    """Restate the call between real arrays, and map the forms through that."""
    frozen = call.frozen()
    symbols = frozen.symbols
    views = [_real_view(symbol) for symbol in symbols]

    def real_call(arrays: Any, constant: Any = widen) -> Tensor:
        given = {id(s): from_pairs(a) if s.is_complex() else a for s, a in zip(symbols, arrays)}
        value = frozen.run(lambda s: given[id(s)], constant)
        return as_pairs(value, "") if value.is_complex() else value

    shape = torch.Size((*result.shape, 2)) if result.is_complex() else result.shape

    def operator(own: Symbolic) -> LinearOperator:
        def function(x: Tensor) -> Tensor:
            arrays = [x if view is own else x.new_zeros(view.shape) for view in views]
            return real_call(arrays, silenced if additive else widen)

        if not copies:
            return FunctionOperator(function, tuple(own.shape), tuple(shape))
        numbers = torch.arange(1, own.numel() + 1, dtype=FLOAT).reshape(own.shape)
        sources = (function(numbers) - function(0 * numbers)).nan_to_num().round().flatten()
        signs = torch.ones_like(sources).masked_fill(sources < 0, -1)
        return scale(select(sources.abs().long() - 1, tuple(own.shape)), signs)

    whole = Call("", lambda *arrays: real_call(arrays), tuple(views), {})
    operators = {id(view): operator(view) for view in views}
    return _paired(map_affine(whole, shape, operators, additive=True), call, result)
