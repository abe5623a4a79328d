"""Filtering through `torch.fft`: complex steps are collected until the value is real again."""

from __future__ import annotations

import torch
from torch import Tensor

from ..operators._adapters import FunctionOperator
from ._forms import Affine, Form, Opaque, Spectrum
from ._linear import map_affine
from ._symbolic import Call, Symbolic, map_tensors

_LINEAR = {"mul", "rmul", "div", "neg", "conj", "real", "imag", "view_as_real", "getitem"} | {
    "reshape",
    "view",
    "flatten",
    "squeeze",
    "unsqueeze",
    "clone",
    "contiguous",
    "matmul",
    "sum",
}


def derive_spectrum(call: Call, result: Tensor) -> Form:
    """The form of a call that takes or gives complex values."""
    tensors: list[Tensor] = []
    map_tensors(tensors.append, (call.args, call.kwargs))
    symbols = [tensor for tensor in tensors if isinstance(tensor, Symbolic)]
    form, divides = symbols[0].form, call.name == "div" and call.args[0] is not symbols[0]
    if isinstance(form, Affine) and form.shift is None:
        form = Spectrum(lambda x: x, symbols[0].clone())
    linear = call.name in _LINEAR or call.name.startswith("fft_")
    if len(symbols) > 1 or divides or not linear or not isinstance(form, Spectrum):
        return Opaque(call.name)
    frozen, earlier, source = call.frozen(), form.function, form.source

    def function(x: Tensor) -> Tensor:
        return frozen.run(lambda _: earlier(x))

    if result.is_complex():
        return Spectrum(function, source)
    operator = FunctionOperator(function, tuple(source.shape), tuple(result.shape))
    whole = Call(call.name, function, (source,), {})
    return map_affine(whole, torch.Size(result.shape), {id(source): operator})
