"""Split the value of a `pyro.factor` into the arrays that it sums. See guides/predictors.md."""

from __future__ import annotations

import enum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..operators import FLOAT
from ._forms import Affine
from ._programs import reduced_axes
from ._symbolic import Call, Symbolic, plain

_RESHAPES = frozenset("reshape view flatten ravel squeeze unsqueeze".split())
_SIGNS = {"add": (1, 1), "radd": (1, 1), "sub": (1, -1), "rsub": (-1, 1), "neg": (-1,)}
_DOT_PRODUCTS = frozenset("dot matmul inner vdot".split())


class SummandForm(enum.Enum):
    """What the elements of a summand are."""

    CONSTANT = "values that no Gaussian site enters"
    SQUARE = "the squares of affine values"
    MAGNITUDE = "the magnitudes of affine values"
    OTHER = "any other function of Gaussian sites"


class Summand(NamedTuple):
    """The sum over all elements of `weight` times a function of `value`, both of one shape.

    The function is the square or the magnitude if `form` says so, and otherwise the identity. No
    Gaussian site enters the weight.
    """

    form: SummandForm
    weight: Tensor
    value: Tensor


def summands(value: Any, weight: Tensor) -> list[Summand]:
    """Return the summands of Σ weight · value. The value may be broadcast to the weight's shape."""
    if not isinstance(value, Tensor):
        value = torch.tensor(float(value), dtype=FLOAT)
    if weight.shape != value.shape:
        weight = weight.sum_to_size(value.shape)
    if not getattr(value, "linear", False):
        return [Summand(SummandForm.CONSTANT, weight, value)]
    whole = [Summand(SummandForm.OTHER, weight, value)]
    call = value.origin
    if not isinstance(call, Call) or isinstance(value.form, Affine):
        return whole
    parts = _of_call(call, weight)
    if parts is None:
        return whole
    # A formula for each datum stays in one piece, since its terms share their predictors.
    others = [part for part in parts if part.form is SummandForm.OTHER]
    is_elementwise = all(part.value.shape == value.shape for part in others)
    return whole if others and is_elementwise and value.dim() else parts


def _of_call(call: Call, weight: Tensor) -> list[Summand] | None:
    """Return the summands of a call's result, or None if it is no sum and no simple penalty."""
    name = call.name
    first, *rest = call.args
    if name in ("sum", "mean"):
        axes = reduced_axes(call)
        kept = [1 if axis in axes else size for axis, size in enumerate(first.shape)]
        share = weight.shape.numel() / first.shape.numel() if name == "mean" else 1.0
        return summands(first, (share * weight).reshape(kept).expand(first.shape))
    if name in _RESHAPES:
        return summands(first, weight.reshape(first.shape))
    if call.kwargs:
        return None
    if name == "expand":
        return summands(first, weight)
    if name in _SIGNS:
        pairs = zip(call.args, _SIGNS[name])
        return [part for term, sign in pairs for part in summands(term, sign * weight)]
    if name in _DOT_PRODUCTS and first.dim() == rest[0].dim() == 1:
        return summands(first * rest[0], weight.expand(first.shape))
    if _is_affine(first) and (form := _penalty(name, first, rest)) is not None:
        return [Summand(form, weight, first)]
    if name in ("mul", "rmul") and not _is_linear(first):
        return summands(rest[0], weight * first)
    if name in ("mul", "rmul") and not _is_linear(rest[0]):
        return summands(first, weight * rest[0])
    if name in ("div", "truediv") and not _is_linear(rest[0]):
        return summands(first, weight / rest[0])
    return None


def _penalty(name: str, rows: Symbolic, others: list[Any]) -> SummandForm | None:
    """Return the form of a call on affine rows, if it takes their squares or their magnitudes."""
    if name == "abs":
        return SummandForm.MAGNITUDE
    if name == "pow" and not isinstance(others[0], Symbolic):
        return SummandForm.SQUARE if (torch.as_tensor(plain(others[0])) == 2).all() else None
    is_own_product = name == "mul" and getattr(others[0], "form", None) is rows.form
    return SummandForm.SQUARE if name == "square" or is_own_product else None


def _is_linear(value: Any) -> bool:
    return bool(getattr(value, "linear", False))


def _is_affine(value: Any) -> bool:
    return _is_linear(value) and isinstance(value.form, Affine)
