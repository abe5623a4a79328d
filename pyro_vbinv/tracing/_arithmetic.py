"""How forms pass through elementwise arithmetic."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..operators import FLOAT, add, compose, scale, select
from ._forms import Affine, Form, Link, Logarithm, Monomial, NotConjugateError, Opaque
from ._linear import as_affine
from ._symbolic import Call, Symbolic, quoted, widen


def summed(call: Call, result: Tensor, sign: int = 1, reflected: bool = False) -> Form:
    a, b = call.operands[1::-1] if reflected else call.operands[:2]
    factor = call.kwargs.get("alpha", 1) * sign
    return _add(a, b if factor == 1 else b * factor, result.shape)


def multiplied(call: Call, result: Tensor) -> Form | None:
    if len(call.operands) != 2:
        return Opaque(call.name)
    return _multiply(call.operands[0], call.operands[1], result.shape)


def divided(call: Call, result: Tensor, reflected: bool = False) -> Form | None:
    if len(call.operands) != 2:  # it rounds
        return Opaque(call.name)
    a, b = call.operands[::-1] if reflected else call.operands
    return _multiply(a, _operand(b).reciprocal(), result.shape)


def negated(call: Call, result: Tensor) -> Form | None:
    return _multiply(call.operands[0], -1.0, result.shape)


def raised(call: Call, result: Tensor, exponent: float | None = None) -> Form:
    return _power(call.operands[0], exponent or call.operands[1], result.shape)


def linked(call: Call, result: Tensor, link: str) -> Form:
    inner = call.operands[0]
    if link == "exp" and isinstance(inner.form, Logarithm):
        return inner.form.inner.form
    return Link(link, inner.clone()) if isinstance(inner.form, Affine) else Opaque(call.name)


def unlinked(call: Call, result: Tensor, link: str) -> Form:
    form = call.operands[0].form
    return (
        form.inner.form if isinstance(form, Link) and form.function == link else Opaque(call.name)
    )


def unsigned(call: Call, result: Tensor) -> Form:
    form = call.operands[0].form
    if not isinstance(form, Monomial):
        return Opaque(call.name)
    return Monomial(form.coefficient.abs(), form.powers)


def _operand(value: Any) -> Any:
    if isinstance(value, Symbolic):
        return value
    return widen(value).to(FLOAT) if isinstance(value, Tensor) else torch.tensor(value, dtype=FLOAT)


def _expanded(value: Any, shape: torch.Size) -> Any:
    value = _operand(value)
    if value.shape == shape:
        return value
    if not isinstance(form := getattr(value, "form", None), Affine) or form.shift is not None:
        return value.expand(shape)
    # The commonest case, without the general rule's two runs.
    copies = select(
        torch.arange(value.shape.numel()).reshape(value.shape).expand(shape), tuple(value.shape)
    )
    terms = {site: compose(copies, operator) for site, operator in form.terms.items()}
    return value.standing_for(value.plain.expand(shape), Affine(terms, form.offset.expand(shape)))


def _constant_last(a: Any, b: Any) -> tuple[Symbolic, Any]:
    """Order a commuting pair so that the more general operand comes first."""

    def generality(value: Any) -> int:
        return 1 + value.linear if isinstance(value, Symbolic) else 0

    return (a, b) if generality(a) >= generality(b) else (b, a)


def _add(a: Any, b: Any, shape: torch.Size) -> Form:
    a, b = (_expanded(value, shape) for value in _constant_last(a, b))
    if not isinstance(b, Symbolic) and not b.any():
        return a.form
    if isinstance(a.form, Logarithm) and not isinstance(b, Symbolic):
        return replace(a.form, inner=a.form.inner * b.exp())
    if isinstance(b, Symbolic) and (merged := _merged(a.form, b.form)) is not None:
        return merged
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


def _merged(a: Form, b: Form) -> Monomial | None:
    """The sum of two monomials that differ in their coefficients alone."""
    if not isinstance(a, Monomial) or not isinstance(b, Monomial):
        return None
    try:
        quotient = a * b**-1
    except NotConjugateError:  # they read different elements of a site
        return None
    return None if quotient.powers else Monomial(a.coefficient + b.coefficient, a.powers)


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
        return Opaque(
            "mul",
            "A product of two unknowns is not linear. Fix one of them.",
        )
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
