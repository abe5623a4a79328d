"""How forms pass through rearrangements and linear maps.

A rearrangement is understood by running it on element numbers, and any other linear call by
treating it as a matrix-free operator. Only the commonest have a rule of their own, for speed.
"""

from __future__ import annotations

import math
from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor

from ..operators import (
    FLOAT,
    Adjoint,
    FunctionOperator,
    LinearOperator,
    Matrix,
    Separable,
    add,
    batch,
    compose,
    matrix_entries,
    scale,
    select,
)
from ._forms import Affine, Form, Link, Monomial, Opaque, Power
from ._symbolic import Call, Symbolic, map_tensors, quoted, widen

# Each element of the result is a copy of one input element, or a constant.
REARRANGEMENTS = frozenset(
    """getitem setitem reshape view flatten unflatten ravel squeeze unsqueeze expand expand_as
    broadcast_to reshape_as view_as permute transpose swapaxes swapdims movedim moveaxis t T mT H
    mH adjoint flip fliplr flipud roll rot90 repeat repeat_interleave tile narrow select
    index_select gather take take_along_dim masked_select masked_fill where cat concat concatenate
    stack hstack vstack dstack column_stack unbind split split_with_sizes chunk tensor_split pad
    diag diagonal diag_embed diagflat tril triu unfold atleast_1d atleast_2d atleast_3d embedding
    scatter index_copy index_fill block_diag fft_fftshift fft_ifftshift""".split()
)
# Linear in all their tensor arguments together.
LINEAR = frozenset(
    """sum mean cumsum diff trace index_add scatter_add
    index_put avg_pool1d avg_pool2d avg_pool3d adaptive_avg_pool1d adaptive_avg_pool2d
    adaptive_avg_pool3d interpolate to_dense apply_operator""".split()
)
# Linear in one argument while the others are constant.
PRODUCTS = frozenset(
    """matmul rmatmul linalg_matmul mm mv bmm dot vdot inner outer ger kron einsum tensordot
    linalg_vecdot linalg_multi_dot linear sparse_mm addmm addmv conv1d conv2d conv3d
    conv_transpose1d conv_transpose2d conv_transpose3d
    trapezoid trapz cumulative_trapezoid""".split()
)
# Linear in the argument at this position only.
ONE_SIDED = {
    "linalg_solve": 1,
    "linalg_solve_triangular": 1,
    "cholesky_solve": 0,
    "grid_sample": 0,
}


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


def derive_linear(call: Call, shape: torch.Size) -> Form | None:
    """The form of a call that is not elementwise arithmetic."""
    symbols, name = call.symbols, call.name
    if name.endswith("_as"):  # the second argument lends only its shape
        call = Call(name, call.function, (call.args[0], zeros(call.args[1].shape)), {})
        symbols = call.symbols
    if not all(symbol.is_floating_point() for symbol in symbols):
        return Opaque(name)
    if name in REARRANGEMENTS:
        return _rearrange(call, shape)
    if (split := without_bias(call)) is not None:
        return split
    if name in ONE_SIDED:
        linear = len(symbols) == 1 and call.args[ONE_SIDED[name]] is symbols[0]
    elif name in PRODUCTS:
        uses: list[Tensor] = []
        map_tensors(uses.append, (call.args, call.kwargs))
        linear = sum(isinstance(use, Symbolic) for use in uses) == 1
    else:
        linear = name in LINEAR
    if not linear:
        return Opaque(name)
    form = symbols[0].form
    if len(symbols) == 1 and isinstance(form, Monomial):
        return _map_monomial(call, form, shape)
    return map_affine(call, shape, {id(s): _operator(call, s, shape) for s in symbols})


def without_bias(call: Call) -> Form | None:
    """Read a product plus a bias as those two steps; None for any other call."""
    convolves = call.name in PRODUCTS and call.name.startswith("conv")
    if not convolves and call.name not in ("linear", "addmm", "addmv"):
        return None
    args, kwargs = list(call.args), dict(call.kwargs)
    if call.name in ("addmm", "addmv"):
        total = args[0] * kwargs.get("beta", 1) + (args[1] @ args[2]) * kwargs.get("alpha", 1)
        return total.form
    bias = args[2] if len(args) > 2 else kwargs.pop("bias", None)
    if call.name == "linear" and len(args) > 1:
        return (args[0] @ args[1].t() + (0 if bias is None else bias)).form
    if bias is None:
        return None
    args[2:3] = [None]
    return (call.function(*args, **kwargs) + bias.reshape(-1, *[1] * int(call.name[-2]))).form


def silenced(constant: Tensor) -> Tensor:
    """Zeros in place of constant data; indices and masks stay."""
    if constant.is_complex():
        return torch.zeros((), dtype=torch.complex128).expand(constant.shape)
    return zeros(constant.shape) if constant.is_floating_point() else widen(constant)


def _numbers(call: Call, symbol: Symbolic) -> Tensor:
    """Which of `symbol`'s elements each element of the result copies; -1 for none."""
    numbers = torch.arange(1, symbol.numel() + 1, dtype=FLOAT).reshape(symbol.shape)

    def run(own: Tensor) -> Tensor:
        return call.run(
            lambda s: own if s is symbol else torch.zeros(s.shape, dtype=FLOAT), silenced
        )

    return (run(numbers) - run(0 * numbers)).nan_to_num().round().long() - 1


def _rearrange(call: Call, shape: torch.Size) -> Form:
    symbols = call.symbols
    forms, picks = [s.form for s in symbols], [_numbers(call, s) for s in symbols]
    links = [form for form in forms if isinstance(form, Link)]
    alike = len(links) == len(forms) and len({link.function for link in links}) == 1
    if alike and (torch.stack(picks) >= 0).any(0).all():
        return Link(links[0].function, call.run(lambda s: s.form.inner, lambda t: t))
    monomials = [form for form in forms if isinstance(form, Monomial)]
    if len(monomials) == len(forms):
        return _rearrange_monomials(call, monomials, picks)
    operators = {id(s): select(pick, tuple(s.shape)) for s, pick in zip(symbols, picks)}
    return map_affine(call, shape, operators)


def _rearrange_monomials(call: Call, forms: list[Monomial], picks: list[Tensor]) -> Form:
    """Elements without a site point at -1, which stands for the value one."""
    coefficient = call.run(lambda s: s.form.coefficient.contiguous())
    powers: dict[str, Power] = {}
    for form, pick in zip(forms, picks):
        for site, (index, exponent) in form.powers.items():
            assert index is not None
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


def map_affine(call: Call, shape: torch.Size, operators: dict[int, LinearOperator]) -> Form:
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
    if call.name in PRODUCTS and not any(form.offset.any() for form in forms.values()):
        offset = zeros(shape)
    else:
        offset = call.run(lambda s: forms[id(s)].offset.contiguous())
    shift = None
    if any(form.shift is not None for form in forms.values()):
        shifts = {
            k: zeros(f.offset.shape) if f.shift is None else f.shift for k, f in forms.items()
        }
        silence = silenced if call.name in REARRANGEMENTS | LINEAR else widen
        shift = call.run(lambda s: shifts[id(s)].double(), silence)
    return Affine({site: add(terms) for site, terms in parts.items()}, offset, shift)


def _operator(call: Call, symbol: Symbolic, shape: torch.Size) -> LinearOperator:
    """The call as a linear map of `symbol`."""
    if call.name == "apply_operator":
        return batch(call.args[0], symbol.numel() // call.args[0].shape[1])
    if call.name in ("sum", "mean"):
        dims = (
            call.args[1] if len(call.args) > 1 else call.kwargs.get("dim", call.kwargs.get("axis"))
        )
        dims = range(symbol.dim()) if dims is None else [dims] if isinstance(dims, int) else dims
        summed = {dim % max(symbol.dim(), 1) for dim in dims}
        kept = [1 if dim in summed else size for dim, size in enumerate(symbol.shape)]
        target = torch.arange(shape.numel()).reshape(kept).expand(symbol.shape)
        weight = shape.numel() / symbol.numel() if call.name == "mean" else 1.0
        return scale(Adjoint(select(target, (shape.numel(),))), torch.tensor(weight, dtype=FLOAT))
    products = ("matmul", "linalg_matmul", "mm", "mv", "dot", "sparse_mm")
    if call.name in products and len(call.args) == 2 and (operator := _matmul(*call.args)):
        return operator
    position = [id(s) for s in call.symbols].index(id(symbol))
    frozen = call.frozen()
    own = frozen.symbols[position]

    def function(x: Tensor) -> Tensor:
        constant = silenced if call.name in LINEAR else widen
        return frozen.run(lambda s: x if s is own else x.new_zeros(s.shape), constant)

    return FunctionOperator(function, tuple(symbol.shape), tuple(shape))


def _matmul(left: Tensor, right: Tensor) -> LinearOperator | None:
    """A product with one constant matrix, which is then kept as that matrix."""

    def entries(constant: Tensor) -> Any:
        flat = constant if constant.dim() == 2 else constant.reshape(-1, constant.shape[-1])
        symbol = left if isinstance(left, Symbolic) else right
        return matrix_entries(
            flat, f"The matrix that multiplies {quoted(getattr(symbol, 'sites', ()))}"
        )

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
