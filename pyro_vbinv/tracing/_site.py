"""One sample statement, as the builder of a fragment sees it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from ..operators import FLOAT, broadcast_shapes, compact
from ._curved_rows import curved_rows, with_curve
from ._forms import Affine, Formula, Link, Monomial, NotConjugateError, Opaque, Power
from ._linear import as_affine
from ._rows import Linear
from ._symbolic import Symbolic, map_parameters, quoted, widen
from ._tape import Tape


@dataclass(frozen=True, eq=False)
class Site:
    """A sample statement whose value and parameters are symbolic.

    Combine them with ordinary torch code, then ask for the result as `rows`, a `scale` or a
    `parameter`. Each is broadcast to `shape` and flattened. Anything that does not fit raises
    `NotConjugateError`.

    Attributes:
        name: The site's name.
        distribution: Its distribution, out of any `to_event`, `expand` or `mask` wrapper.
        value: The data, or the latent value.
        count: How often each element's density counts: zero where it is masked.
        observed: Whether `value` is data.
        collapsed: Whether the guide was asked to integrate mixing variables out.
        latents: Each latent site of the model by name, with its `shape` and a starting `value`.
        curves: Whether `rows` takes a value that is not linear, to be linearised.
        predictors: Whether a density that its builder refuses may get the general rule.
    """

    name: str
    distribution: Any
    value: Tensor
    count: Tensor
    observed: bool
    collapsed: bool = False
    latents: Mapping[str, Any] = field(default_factory=dict, repr=False)
    curves: bool = False
    predictors: bool = False

    @property
    def shape(self) -> torch.Size:
        return self.value.shape

    @property
    def is_hyperparameter(self) -> bool:
        """Whether the site is latent but not one of the Gaussian unknowns."""
        return not self.observed and isinstance(self.value, Symbolic) and not self.value.linear

    @property
    def symbols(self) -> list[Symbolic]:
        """Its value and its distribution's tensors, as far as they depend on latent sites."""
        found = [self.value]
        map_parameters(found.append, self.distribution)
        return [tensor for tensor in found if isinstance(tensor, Symbolic)]

    def refusal(self, cause: str, remedy: str) -> NotConjugateError:
        """An error that names this site."""
        kind = type(self.distribution).__name__
        return NotConjugateError(f"Site '{self.name}' ({kind}): {cause}. {remedy}")

    def misfit(self, value: Any, what: str, wanted: str, remedy: str) -> NotConjugateError:
        """An error that says through which operation `value`, called `what`, is not `wanted`."""
        form, sites = value.form, quoted(value.sites)
        if isinstance(form, Opaque) and form.operation:
            cause = f"{what} depends on {sites} through `{form.operation}`, so it is not {wanted}"
            return self.refusal(cause, form.remedy or remedy)
        through = f" through `{form.function}`" if isinstance(form, Link) else ""
        return self.refusal(f"{what} depends on {sites}{through} and is not {wanted}", remedy)

    def _spread(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            value = torch.tensor(value, dtype=FLOAT)
        return value if value.shape == self.shape else value.expand(self.shape)

    def constant(self, value: Any, what: str = "a parameter") -> Tensor:
        """A known value: flat, or one number if all elements agree."""
        if isinstance(value, Symbolic):
            raise self.misfit(value, what, "constant", "Give it a fixed value.")
        return compact(widen(self._spread(value)).to(FLOAT)).clone()

    def shifted_rows(self, value: Any, what: str = "its mean") -> tuple[Linear, Tensor | None]:
        """An affine value as rows, and any added term that depends on hyperparameters alone."""
        value = self._spread(value)
        if self.curves and getattr(value, "linear", False) and not isinstance(value.form, Affine):
            return curved_rows(self, value, what), None
        if isinstance(value, Symbolic) and (value.known or value.varies):
            return self._varying_rows(value, what), None
        form = as_affine(value)
        if form is None:
            raise self.misfit(
                value,
                what,
                "linear in the unknowns",
                "Use only linear operations on them, or let a smooth map be linearised.",
            )
        if form.offset.any():
            offset = torch.where(self.count > 0, form.offset, 0.0).reshape(-1)
        else:  # zeros that take no memory
            shape = broadcast_shapes(self.count.shape, form.offset.shape)
            return Linear(form.terms, form.offset.new_zeros(()).expand(shape.numel())), form.shift
        if not offset.isfinite().all():
            raise ValueError(
                f"Site '{self.name}': {what} contains NaN or infinity. Check the constants that "
                "enter it, or mask those elements with poutine.mask."
            )
        return Linear(form.terms, offset), form.shift

    def _varying_rows(self, value: Symbolic, what: str) -> Linear:
        tape = Tape([value])
        now = (
            value.plain
            if value.known
            else value.make(value.plain, value.form, value.sites, value.linear, None)
        )
        rows = self.rows(now, what)

        def at(held: Mapping[str, Tensor]) -> Linear:
            return self.rows(tape.symbols(held)[0], what)

        whole = cache(partial(Tape, [value], whole=True))

        def replay(sites: Mapping[str, Tensor]) -> Tensor:
            return whole().values(sites)[0].flatten()

        return Linear(rows.terms, rows.offset, at, value.held, replay=replay)

    def rows(self, value: Any, what: str = "its mean") -> Linear:
        """A value that is affine in the Gaussian sites."""
        rows, shift = self.shifted_rows(value, what)
        if shift is not None:
            remedy = "Give an unknown that enters there a prior on the real line, such as Normal."
            raise self.misfit(shift, what, "linear in Gaussian sites", remedy)
        return rows

    def log_rows(self, rate: Any, what: str) -> Linear:
        """The log of a positive value, which is linearised so as to keep the value's own mean."""
        rows = self.rows(torch.where(self.count.to(rate.device) > 0, rate, 1.0).log(), what)
        return (
            rows if rows.curve is None else with_curve(rows, replace(rows.curve, logarithmic=True))
        )

    def residual(self) -> Tensor:
        """The value less the distribution's `loc`, in float64."""
        return self.value.double() - self.distribution.loc.double()

    def scale(self, value: Any, what: str = "its scale") -> Monomial:
        """A product of powers of positive sites, or any function of point estimates."""
        if not isinstance(value, Symbolic):
            return Monomial(self.constant(value))
        value = self._spread(value)
        if isinstance(value.form, Monomial):
            powers = {n: self._flat(n, power) for n, power in value.form.powers.items()}
            if not value.varies:
                return Monomial(compact(value.form.coefficient), powers)
            tape = Tape([value])
            known = Formula(
                value.held, lambda held: compact(tape.symbols(held)[0].form.coefficient)
            )
            return Monomial(torch.ones((), dtype=FLOAT), powers, ((_remembering(known), 1.0),))
        if not value.linear and all(self.latents[name].point for name in value.sites):
            return Monomial(torch.ones((), dtype=FLOAT), {}, ((self.parameter(value), 1.0),))
        raise self.misfit(
            value,
            what,
            "a product of powers of positive sites",
            "Sample the scale itself from a positive distribution.",
        )

    def _flat(self, name: str, power: Power) -> Power:
        assert power.elements is not None
        index, size = power.elements.reshape(-1), self.latents[name].shape.numel()
        whole = len(index) == size and index.equal(torch.arange(size))
        return Power(None if whole or (size == 1 and not index.any()) else index, power.exponent)

    def parameter(self, value: Any, what: str = "a parameter", tail: int = 0) -> Formula:
        """A constant, or any function of point estimates and of one-element latent sites.

        The last `tail` dimensions are kept, after the flattened ones.
        """
        extra = tuple(value.shape[value.dim() - tail :]) if tail else ()

        def flat(tensor: Tensor) -> Tensor:
            if tensor.numel() == 1 and not extra:
                return tensor.reshape(())
            return tensor.expand(shape + extra).reshape(-1, *extra)

        shape = tuple(self.shape)
        if not isinstance(value, Symbolic):
            constant = flat(widen(value).to(FLOAT).clone()) if tail else self.constant(value)
            return Formula(frozenset(), lambda values: constant)
        latents = [self.latents[name] for name in value.sites]
        if value.linear or any(not s.point and s.shape.numel() > 1 for s in latents):
            raise self.misfit(
                value,
                what,
                "a function of a few hyperparameters",
                "If there is one for each datum, write the marginal family, such as BetaBinomial.",
            )
        tape, uniform = Tape([value]), not extra and _is_uniform(value)

        def evaluate(values: Mapping[str, Tensor]) -> Tensor:
            result = tape.values(values)[0].to(FLOAT)
            return flat(result[(0,) * result.dim()] if uniform else result)

        formula = Formula(value.sites, evaluate, uniform)
        return _remembering(formula) if value.known else formula


def _is_uniform(value: Symbolic) -> bool:
    """Whether it is one number, broadcast."""
    memory = value.plain
    return bool(memory.numel()) and all(
        n == 1 or not s for n, s in zip(memory.shape, memory.stride())
    )


def _remembering(formula: Formula) -> Formula:
    """Held sites keep their values through a whole fit, which asks for them many times."""
    last: list[Any] = [None, None]

    def evaluate(values: Mapping[str, Tensor]) -> Tensor:
        if (key := [values[name].tolist() for name in formula.sites]) != last[0]:
            last[:] = key, formula.evaluate(values)
        return last[1]

    return Formula(formula.sites, evaluate, formula.uniform)
