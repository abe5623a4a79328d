"""How forms pass through arithmetic. Rearrangements and linear maps are in `_linear`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..operators import FLOAT, add, scale
from ._complex import derive_complex
from ._forms import Affine, Form, Link, Monomial, NotConjugateError, Opaque
from ._linear import as_affine, derive_linear
from ._symbolic import Call, Symbolic, quoted, widen

_POWERS = {"sqrt": 0.5, "rsqrt": -0.5, "reciprocal": -1.0, "square": 2.0}


def derive(call: Call, result: Tensor) -> Form | None:
    """The form of a call's result, or None if that is constant."""
    name, args = call.name, (*call.args, *call.kwargs.values())
    shape = result.shape
    form: Form | None
    if result.is_complex() or any(symbol.is_complex() for symbol in call.symbols):
        form = derive_complex(call, result)
    elif name in ("add", "radd", "sub", "subtract", "rsub") and len(args) >= 2:
        a, b = args[1::-1] if name == "rsub" else args[:2]
        factor = call.kwargs.get("alpha", 1) * (1 if name.endswith("add") else -1)
        form = _add(a, b if factor == 1 else b * factor, shape)
    elif name in ("mul", "rmul", "multiply") and len(args) == 2:
        form = _multiply(args[0], args[1], shape)
    elif name in ("div", "divide", "true_divide", "truediv", "rdiv", "rtruediv") and len(args) == 2:
        a, b = args[::-1] if name.startswith("r") else args
        form = _multiply(a, _operand(b).reciprocal(), shape)
    elif name in ("neg", "negative"):
        form = _multiply(args[0], -1.0, shape)
    elif name in _POWERS or name in ("pow", "float_power"):
        form = _power(args[0], _POWERS.get(name) or args[1], shape)
    elif name in ("exp", "sigmoid", "expit") and isinstance(args[0].form, Affine):
        form = Link("exp" if name == "exp" else "sigmoid", args[0].clone())
    elif name in ("log", "logit") and isinstance(link := args[0].form, Link):
        form = link.inner.form if (name == "log") == (link.function == "exp") else Opaque(name)
    elif name == "abs" and isinstance(monomial := args[0].form, Monomial):
        form = Monomial(monomial.coefficient.abs(), monomial.powers)
    else:
        form = derive_linear(call, shape)
    if isinstance(form, Opaque):
        earlier = [s.form for s in call.symbols if isinstance(s.form, Opaque) and s.form.operation]
        links = [s.form.function for s in call.symbols if isinstance(s.form, Link)]
        name = links[0] if links else form.operation or name
        return earlier[0] if earlier else Opaque(name, form.remedy)
    return form


def _operand(value: Any) -> Any:
    if isinstance(value, Symbolic):
        return value
    return widen(value).to(FLOAT) if isinstance(value, Tensor) else torch.tensor(value, dtype=FLOAT)


def _expanded(value: Any, shape: torch.Size) -> Any:
    value = _operand(value)
    return value if value.shape == shape else value.expand(shape)


def _constant_last(a: Any, b: Any) -> tuple[Symbolic, Any]:
    """Order a commuting pair so that the more general operand comes first."""

    def generality(value: Any) -> int:
        return 1 + value.linear if isinstance(value, Symbolic) else 0

    return (a, b) if generality(a) >= generality(b) else (b, a)


def _add(a: Any, b: Any, shape: torch.Size) -> Form:
    a, b = (_expanded(value, shape) for value in _constant_last(a, b))
    if not isinstance(b, Symbolic) and not b.any():
        return a.form
    if isinstance(b, Symbolic) and not any(isinstance(v.form, Affine) for v in (a, b)):
        return Opaque("add")
    left, right = as_affine(a), as_affine(b)
    if left is None or right is None:
        return Opaque("add")
    terms = {
        site: add([part.terms[site] for part in (left, right) if site in part.terms])
        for site in {**left.terms, **right.terms}
    }
    shifts = [part.shift for part in (left, right) if part.shift is not None]
    return Affine(terms, left.offset + right.offset, sum(shifts[1:], shifts[0]) if shifts else None)


def _multiply(a: Any, b: Any, shape: torch.Size) -> Form | None:
    a, b = (_expanded(value, shape) for value in _constant_last(a, b))
    form, other = a.form, getattr(b, "form", None)
    if other is None and not a.linear and not b.any():
        return None
    if isinstance(form, Affine) and other is None:
        terms = {site: scale(operator, b.clone()) for site, operator in form.terms.items()}
        return Affine(terms, form.offset * b, None if form.shift is None else form.shift * b)
    if isinstance(form, Monomial) and (other is None or isinstance(other, Monomial)):
        return _or_opaque(lambda: form * (other or Monomial(b)))
    if isinstance(form, Link) and form.function == "exp":
        positive = (b >= 0).all() if other is None else isinstance(other, Monomial | Link)
        if positive and isinstance((inner := form.inner + b.log()).form, Affine):
            return Link("exp", inner)
    if isinstance(form, Affine) and a.linear and other is not None:
        if not b.linear or isinstance(other, Link):
            return Opaque(
                "mul",
                f"{quoted(a.sites)} times the scale {quoted(b.sites)} is a non-centred effect. "
                "Use the centred form: sample u from Normal(mean, scale) in place of "
                "u = mean + scale * z.",
            )
        return Opaque("mul", "A product of two unknowns is not linear; fix one of them.")
    return Opaque("mul")


def _power(base: Any, exponent: Any, shape: torch.Size) -> Form:
    values: list[float] = (
        [] if isinstance(exponent, Symbolic) else _operand(exponent).unique().tolist()
    )
    if len(values) != 1:
        return Opaque("pow")
    form = _expanded(base, shape).form
    if isinstance(form, Monomial):
        return form ** values[0]
    if isinstance(form, Link) and form.function == "exp":
        return Link("exp", form.inner * values[0])
    return form if values[0] == 1 else Opaque("")


def _or_opaque(build: Callable[[], Form]) -> Form:
    try:
        return build()
    except NotConjugateError as error:
        return Opaque("mul", str(error))
