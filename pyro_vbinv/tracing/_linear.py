"""How forms pass through rearrangements and linear maps.

A rearrangement is understood by running it on element numbers, and any other linear call by
treating it as a matrix-free operator. Only the commonest have a rule of their own, for speed.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor

from ..operators import (
    FLOAT,
    Adjoint,
    Convolution,
    CumulativeSum,
    FunctionOperator,
    LinearOperator,
    Matrix,
    Separable,
    add,
    batch,
    compose,
    fixed_noise,
    matrix_entries,
    scale,
    select,
)
from ._forms import Affine, Form, Link, Logarithm, Monomial, Opaque, Power
from ._symbolic import Call, Symbolic, quoted, widen

Build = Callable[[Call, Symbolic, torch.Size], LinearOperator | None]
_TRIAL_SIZES = 1.0, -1e6  # of the inputs at which unseen code is tried; large ones show clipping


def zeros(shape: Any) -> Tensor:
    """Zeros that take no memory."""
    return torch.zeros((), dtype=FLOAT).expand(shape)


def as_affine(value: Tensor) -> Affine | None:
    """Any value that can be added to an affine one, as one."""
    if not isinstance(value, Symbolic):
        return Affine({}, widen(value).to(FLOAT))
    if isinstance(value.form, Affine):
        return value.form
    return None if value.linear else Affine({}, zeros(value.shape), value.clone())


def additive(call: Call, result: Tensor, build: Build | None = None) -> Form:
    """Linear in all its tensors together. `build` may know a better operator than the call."""
    return _linear(call, result.shape, build, additive=True)


def product(call: Call, result: Tensor, build: Build | None = None) -> Form:
    """Linear in any one tensor while the others are constant."""
    if len(call.uses) != 1:
        return Opaque(call.name)
    return _linear(call, result.shape, build, additive=False)


def if_affine(call: Call, result: Tensor) -> Form:
    """Read code that cannot be looked into as an affine map, if trials show it to be one."""
    symbols = call.symbols
    if not all(isinstance(s.form, Affine) and s.form.shift is None for s in symbols):
        return Opaque(call.name)

    def at(values: Mapping[int, Tensor]) -> Tensor:
        return widen(call.run(lambda s: values.get(id(s), zeros(s.shape)).clone()))

    origin = at({})
    u, v = (
        {id(s): fixed_noise(*s.shape, seed=2 * i + seed) for i, s in enumerate(symbols)}
        for seed in range(2)
    )
    for size in _TRIAL_SIZES:
        found = at({key: size * (u[key] - 2 * v[key]) for key in u}) - origin
        expected = size * (at(u) - 2 * at(v) + origin)
        if not (found - expected).norm() <= 1e-4 * (expected.norm() + size * origin.norm()):
            return Opaque(call.name)
    frozen = call.frozen()

    def operator(own: Symbolic) -> LinearOperator:
        def function(x: Tensor) -> Tensor:
            return frozen.run(lambda s: x if s is own else x.new_zeros(s.shape)) - origin

        return FunctionOperator(function, tuple(own.shape), tuple(result.shape))

    operators = {id(s): operator(own) for s, own in zip(symbols, frozen.symbols)}
    return map_affine(call, result.shape, operators, additive=True)


def one_sided(call: Call, result: Tensor, position: int) -> Form:
    """Linear in the argument at `position` alone."""
    if len(call.symbols) != 1 or call.args[position] is not call.symbols[0]:
        return Opaque(call.name)
    return _linear(call, result.shape, None, additive=False)


def blurred(call: Call, result: Tensor) -> Form:
    """Read `convolve` as a `Convolution` if its PSF is one constant array."""
    psf, scene, dims = call.args
    if isinstance(psf, Symbolic) or psf.dim() != dims:
        return product(call, result)
    return (Convolution(psf, tuple(result.shape[-dims:]), "open", center=0) @ scene).form


def added_product(call: Call, result: Tensor) -> Form:
    """beta · a + alpha · b @ c, read as those steps."""
    a, b, c = call.args
    return (a * call.kwargs.get("beta", 1) + (b @ c) * call.kwargs.get("alpha", 1)).form


def dense_layer(call: Call, result: Tensor) -> Form:
    """input @ weightᵀ + bias, read as those steps."""
    given = {**dict(zip(("input", "weight", "bias"), call.args)), **call.kwargs}
    bias = given.get("bias")
    return (given["input"] @ given["weight"].t() + (0 if bias is None else bias)).form


def convolution(call: Call, result: Tensor, unbiased: Callable[[Call, Tensor], Form]) -> Form:
    """A convolution, for which `unbiased` is the rule, and then any bias."""
    args, kwargs = list(call.args), dict(call.kwargs)
    bias = args[2] if len(args) > 2 else kwargs.pop("bias", None)
    if bias is None:
        return unbiased(call, result)
    args[2:3] = [None]
    return (call.function(*args, **kwargs) + bias.reshape(-1, *[1] * int(call.name[-2]))).form


def _linear(call: Call, shape: torch.Size, build: Build | None, additive: bool) -> Form:
    symbols = call.symbols
    if not all(symbol.is_floating_point() for symbol in symbols):
        return Opaque(call.name)
    if len(symbols) == 1 and isinstance(form := symbols[0].form, Monomial):
        return _map_monomial(call, form, shape)
    if not call.operators:
        call.operators[:] = [
            (build and build(call, s, shape)) or _matrix_free(call, s, shape, additive)
            for s in symbols
        ]
    return map_affine(call, shape, dict(zip(map(id, symbols), call.operators)), additive)


def silenced(constant: Tensor) -> Tensor:
    """Zeros in place of constant data; indices and masks stay."""
    if constant.is_complex():
        return torch.zeros((), dtype=torch.complex128).expand(constant.shape)
    return zeros(constant.shape) if constant.is_floating_point() else widen(constant)


def copied_elements(call: Call, symbols: list[Symbolic]) -> list[Tensor]:
    """For each symbol, which of its elements each element of the result copies; -1 for none."""
    ends = [0, *itertools.accumulate(s.plain.numel() for s in symbols)]
    numbers = {
        id(s): torch.arange(start + 1, stop + 1, dtype=FLOAT).reshape(s.plain.shape)
        for s, start, stop in zip(symbols, ends, ends[1:])
    }
    copied = call.run(lambda s: numbers[id(s)], silenced)
    copied = copied - call.run(lambda s: 0 * numbers[id(s)], silenced)
    copied = copied.nan_to_num().round().long() - 1
    return [
        torch.where((start <= copied) & (copied < stop), copied - start, -1)
        for start, stop in itertools.pairwise(ends)
    ]


def rearranged(call: Call, result: Tensor) -> Form:
    """Each element of the result is a copy of one input element, or a constant."""
    symbols = call.symbols
    is_opaque = any(symbol.linear and type(symbol.form) is Opaque for symbol in symbols)
    if is_opaque or not all(symbol.is_floating_point() for symbol in symbols):
        return Opaque(call.name)
    forms, picks = [s.form for s in symbols], copied_elements(call, symbols)
    if len(forms) == 1 and isinstance(forms[0], Logarithm) and (picks[0] >= 0).all():
        return replace(forms[0], inner=call.run(lambda s: s.form.inner, lambda t: t))
    links = [form for form in forms if isinstance(form, Link)]
    alike = len(links) == len(forms) and len({link.function for link in links}) == 1
    if alike and (torch.stack(picks) >= 0).any(0).all():
        return Link(links[0].function, call.run(lambda s: s.form.inner, lambda t: t))
    monomials = [form for form in forms if isinstance(form, Monomial)]
    if len(monomials) == len(forms):
        return _rearrange_monomials(call, monomials, picks)
    operators = {id(s): select(pick, tuple(s.shape)) for s, pick in zip(symbols, picks)}
    return map_affine(call, result.shape, operators, additive=True)


def _rearrange_monomials(call: Call, forms: list[Monomial], picks: list[Tensor]) -> Form:
    """Elements without a site point at -1, which stands for the value one."""
    coefficient = call.run(lambda s: s.form.coefficient.contiguous())
    powers: dict[str, Power] = {}
    for form, pick in zip(forms, picks):
        for site, (index, exponent) in form.powers.items():
            assert index is not None
            if not index.numel():
                continue
            index = torch.where(pick >= 0, index.reshape(-1)[pick], -1)
            if site in powers:
                earlier, power = powers[site]
                if earlier is None or power != exponent:
                    return Opaque(call.name)
                index = index.maximum(earlier)
            powers[site] = Power(index, exponent)
    return Monomial(coefficient, powers)


def _map_monomial(call: Call, form: Monomial, shape: torch.Size) -> Form:
    """A latent factor that is common to all elements passes through a linear map."""
    if not form.is_uniform or call.run(lambda s: zeros(s.shape).contiguous()).any():
        return Opaque(call.name)
    powers = {
        site: Power(index.reshape(-1)[0].expand(shape), exponent)
        for site, (index, exponent) in form.powers.items()
        if index is not None
    }
    return Monomial(call.run(lambda s: form.coefficient.contiguous()), powers)


def map_affine(
    call: Call, shape: torch.Size, operators: dict[int, LinearOperator], additive: bool
) -> Form:
    """Apply each symbol's operator. If `additive`, the constants are terms and not factors."""
    forms: dict[int, Affine] = {}
    for symbol in call.symbols:
        if (form := as_affine(symbol)) is None:
            return Opaque(call.name)
        forms[id(symbol)] = form
    if not any(form.terms for form in forms.values()):
        return Opaque(call.name)
    parts: dict[str, list[LinearOperator]] = {}
    for key, form in forms.items():
        for site, inner in form.terms.items():
            parts.setdefault(site, []).append(compose(operators[key], inner))
    if not additive and not any(form.offset.any() for form in forms.values()):
        offset = zeros(shape)
    else:
        offset = call.run(lambda s: forms[id(s)].offset.contiguous())
    shift = None
    if any(form.shift is not None for form in forms.values()):
        shifts = {
            k: zeros(f.offset.shape) if f.shift is None else f.shift for k, f in forms.items()
        }
        shift = call.run(lambda s: shifts[id(s)].double(), silenced if additive else widen)
    return Affine({site: add(terms) for site, terms in parts.items()}, offset, shift)


def _matrix_free(call: Call, symbol: Symbolic, shape: torch.Size, additive: bool) -> LinearOperator:
    """The call itself, as a linear map of `symbol`."""
    position = [id(s) for s in call.symbols].index(id(symbol))
    frozen = call.frozen()
    own, constant = frozen.symbols[position], silenced if additive else widen

    def function(x: Tensor) -> Tensor:
        return frozen.run(lambda s: x if s is own else x.new_zeros(s.shape), constant)

    return FunctionOperator(function, tuple(symbol.shape), tuple(shape))


def given_operator(call: Call, symbol: Symbolic, shape: torch.Size) -> LinearOperator:
    """The operator that the model applied, over any batch."""
    return batch(call.args[0], symbol.numel() // call.args[0].shape[1])


def summation(call: Call, symbol: Symbolic, shape: torch.Size) -> LinearOperator:
    """A sum or a mean, as the adjoint of a selection."""
    dims = call.args[1] if len(call.args) > 1 else call.kwargs.get("dim", call.kwargs.get("axis"))
    dims = range(symbol.dim()) if dims is None else [dims] if isinstance(dims, int) else dims
    summed = {dim % max(symbol.dim(), 1) for dim in dims}
    kept = [1 if dim in summed else size for dim, size in enumerate(symbol.shape)]
    target = torch.arange(shape.numel()).reshape(kept).expand(symbol.shape)
    weight = shape.numel() / symbol.numel() if call.name == "mean" else 1.0
    return scale(Adjoint(select(target, (shape.numel(),))), torch.tensor(weight, dtype=FLOAT))


def running_sum(call: Call, symbol: Symbolic, shape: torch.Size) -> LinearOperator | None:
    """A `cumsum`, as an operator that the sparse solver can undo."""
    axis = call.args[1] if len(call.args) > 1 else call.kwargs.get("dim", call.kwargs.get("axis"))
    if not isinstance(axis, int) or not shape or not shape.numel():
        return None
    return CumulativeSum(tuple(shape), axis)


def given_matrix(call: Call, symbol: Symbolic, shape: torch.Size) -> LinearOperator | None:
    """A product with one constant matrix, which is then kept as that matrix."""
    if len(call.args) != 2:
        return None
    left, right = call.args

    def entries(constant: Tensor) -> Any:
        flat = constant if constant.dim() == 2 else constant.reshape(-1, constant.shape[-1])
        return matrix_entries(flat, f"The matrix that multiplies {quoted(symbol.sites)}")

    if isinstance(left, Symbolic):
        if right.dim() > 2:
            return None
        matrix = entries(right) if right.dim() == 1 else entries(right).T
        return batch(Matrix(matrix), math.prod(left.shape[:-1]))
    if right.dim() == 1 or (right.dim() == 2 and right.shape[1] == 1):
        return Matrix(entries(left))
    if left.dim() > 2:
        return None
    *lead, _, columns = right.shape
    return batch(Separable([entries(left), sp.identity(columns)]), math.prod(lead))
