"""How forms pass through complex values, which are read as real pairs along one more axis."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..operators import FLOAT, FunctionOperator, LinearOperator, as_pairs, from_pairs, scale, select
from ._forms import Affine, Complex, Form, Opaque
from ._linear import LINEAR, ONE_SIDED, PRODUCTS, REARRANGEMENTS, map_affine, silenced, without_bias
from ._symbolic import CASTS, Call, Symbolic, map_tensors, widen

_COPIES = REARRANGEMENTS.union(
    "complex view_as_complex view_as_real real imag conj conj_physical neg negative".split()
)
_SUMS = {"add": 1, "radd": 1, "sub": -1, "subtract": -1, "rsub": -1}
_FACTORS = PRODUCTS | {"mul", "rmul", "multiply"}
_FIRST = dict.fromkeys(("div", "divide", "true_divide", "truediv"), 0)
_REMEDY = (
    "Keep to linear operations on complex values: a magnitude, a phase or a product of two "
    "unknowns is not. Fit this model with SVI or NUTS."
)


def derive_complex(call: Call, result: Tensor) -> Form:
    """The form of a call that takes or gives complex values."""
    name, form = call.name, None
    if name.endswith("_as"):  # the second argument lends only its shape or dtype
        call = Call(name, call.function, (call.args[0], _plain_like(call.args[1])), {})
    if all(isinstance(s.form, Affine | Complex) and _unshifted(s) for s in call.symbols):
        if name in CASTS - {"real"} or name in ("cfloat", "cdouble"):
            pairs = _pairs(call.args[0])
            form = (pairs if result.is_complex() else pairs[..., 0]).form
        elif name in _SUMS and len(call.args) == 2:
            a, b = call.args[::-1] if name == "rsub" else call.args
            b = b * call.kwargs["alpha"] if "alpha" in call.kwargs else b
            form = (_pairs(a) + _SUMS[name] * _pairs(b)).form
        elif name == "polar" and len(call.args) == 2:  # autograd takes its slope at zero for zero
            return (call.args[0] * torch.exp(1j * call.args[1])).form
        elif (split := without_bias(call)) is not None:
            return split
        elif name in _COPIES or _is_linear(call):
            form = _through(call, result)
    if not isinstance(form, Affine):
        return Opaque(name, _REMEDY)
    return Complex(form) if result.is_complex() else form


def _plain_like(value: Tensor) -> Tensor:
    return torch.zeros((), dtype=value.dtype).expand(value.shape)


def _unshifted(symbol: Symbolic) -> bool:
    return isinstance(symbol.form, Complex) or getattr(symbol.form, "shift", None) is None


def _is_linear(call: Call) -> bool:
    uses: list[Tensor] = []
    map_tensors(uses.append, (call.args, call.kwargs))
    once = sum(isinstance(use, Symbolic) for use in uses) == 1
    if (position := {**ONE_SIDED, **_FIRST}.get(call.name)) is not None:
        plain = call.kwargs.get("rounding_mode") is None
        return once and plain and isinstance(call.args[position], Symbolic)
    return call.name in LINEAR or (once and (call.name in _FACTORS or call.name.startswith("fft_")))


def _real_view(symbol: Symbolic) -> Symbolic:
    """A complex symbol as its pairs; a real one as it is."""
    if not isinstance(symbol.form, Complex):
        return symbol
    value = as_pairs(symbol.plain, "")
    return Symbolic.make(value, symbol.form.parts, symbol.sites, True, symbol.replay)


def _pairs(value: Any) -> Any:
    if not isinstance(value, Symbolic):
        value = value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.complex128)
        return as_pairs(widen(value), "A constant")
    if value.is_complex():
        return _real_view(value)
    return torch.stack([value, torch.zeros_like(value)], -1)


def _through(call: Call, result: Tensor) -> Form:
    """Restate the call between real arrays, and map the forms through that."""
    frozen = call.frozen()
    symbols = frozen.symbols
    views = [_real_view(symbol) for symbol in symbols]
    additive = call.name in _COPIES | LINEAR

    def real_call(arrays: Any, constant: Any = widen) -> Tensor:
        given = {id(s): from_pairs(a) if s.is_complex() else a for s, a in zip(symbols, arrays)}
        value = frozen.run(lambda s: given[id(s)], constant)
        return as_pairs(value, "") if value.is_complex() else value

    shape = torch.Size((*result.shape, 2)) if result.is_complex() else result.shape

    def operator(own: Symbolic) -> LinearOperator:
        def function(x: Tensor) -> Tensor:
            arrays = [x if view is own else x.new_zeros(view.shape) for view in views]
            return real_call(arrays, silenced if additive else widen)

        if call.name not in _COPIES:
            return FunctionOperator(function, tuple(own.shape), tuple(shape))
        numbers = torch.arange(1, own.numel() + 1, dtype=FLOAT).reshape(own.shape)
        copied = (function(numbers) - function(0 * numbers)).nan_to_num().round().flatten()
        signs = torch.ones_like(copied).masked_fill(copied < 0, -1)
        return scale(select(copied.abs().long() - 1, tuple(own.shape)), signs)

    whole = Call("", lambda *arrays: real_call(arrays), tuple(views), {})
    return map_affine(whole, shape, {id(view): operator(view) for view in views})
