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
from ._symbolic import Symbolic, is_uniform, map_parameters, quoted, sites_in, widen
from ._tape import Tape


@dataclass(frozen=True, eq=False)
class Site:
    """One sample statement of the model, as the builder of a fragment receives it.

    Its value and its distribution's parameters are symbolic tensors, which record how they depend
    on the latent sites. Combine them with ordinary torch code, and then convert the result with
    `rows`, `scale`, `parameter` or `constant`. Each of those broadcasts its argument to `shape` and
    flattens it, and raises `NotConjugateError` if the argument does not have the required form. The
    guide makes the sites, so you need not construct one.

    Example:
        ```python
        @vb.register_fragment(dist.Gumbel)
        def gumbel(site):
            if not site.observed:
                raise site.refusal("this rule is only for data", "Choose another prior.")
            scale = site.constant(site.distribution.scale, "its scale")
            rows = site.rows(site.residual() / site.distribution.scale)
            return vb.guides.Quadrature(site, rows, lambda z: -z - (-z).exp() - scale.log())

        def model(y):
            pyro.sample("y", dist.Gumbel(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=y)

        posterior = vb.CAVI(model, vb.AutoConjugate(model)).run(torch.tensor(1.0))
        ```

    Attributes:
        name: The site's name.
        distribution: Its distribution, without any `to_event`, `expand` or `mask` wrapper.
        value: The data, or the latent value.
        count: How often each element's density counts, which is zero where it is masked.
        observed: Whether `value` is data.
        collapsed: Whether the guide was asked to integrate mixing variables out.
        latents: Each latent site of the model by name, with its `shape` and a starting `value`.
        curves: Whether `rows` also accepts a nonlinear value, which is then linearised.
        predictors: Whether the general rule for a density of linear predictors may be tried if the
            site's own builder refuses it.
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
        """The shape of the site's value, including both batch and event dimensions."""
        return self.value.shape

    @property
    def is_hyperparameter(self) -> bool:
        """Whether the site is latent but not one of the Gaussian unknowns."""
        return not self.observed and isinstance(self.value, Symbolic) and not self.value.linear

    @property
    def symbols(self) -> list[Symbolic]:
        """Those of its value and its distribution's tensors that depend on latent sites."""
        found = [self.value]
        map_parameters(found.append, self.distribution)
        return [tensor for tensor in found if isinstance(tensor, Symbolic)]

    def refusal(self, cause: str, remedy: str) -> NotConjugateError:
        """Return an error that names this site and its distribution, for a builder to raise.

        Args:
            cause: Why the site cannot be fitted, as a clause without a full stop.
            remedy: A sentence that tells the user what to do.
        """
        kind = type(self.distribution).__name__
        kind = "pyro.factor" if kind == "Unit" else kind
        return NotConjugateError(f"Site '{self.name}' ({kind}): {cause}. {remedy}")

    def misfit(self, value: Any, what: str, wanted: str, remedy: str) -> NotConjugateError:
        """Return an error that says that a symbolic value does not have the required form.

        The message names the sites on which the value depends and, if it is known, the operation
        that is responsible.

        Args:
            value: The symbolic tensor.
            what: What the message calls the value, such as "its scale".
            wanted: The required form, such as "constant".
            remedy: A sentence that tells the user what to do. It is replaced if the operation has
                advice of its own.
        """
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
        """Return a known value as a flat float64 tensor, or as one number if all elements agree.

        Args:
            value: A number or a tensor that depends on no latent site.
            what: What an error message calls the value.
        """
        if isinstance(value, Symbolic):
            raise self.misfit(value, what, "constant", "Give it a fixed value.")
        return compact(widen(self._spread(value)).to(FLOAT)).clone()

    def shifted_rows(self, value: Any, what: str = "its mean") -> tuple[Linear, Tensor | None]:
        """Split a value into rows and an added term that depends on hyperparameters alone.

        Args:
            value: A tensor that `rows` accepts, to which such a term may have been added.
            what: What an error message calls the value.

        Returns:
            The rows, and the added term or None if there is none. Pass the term to `parameter`.
        """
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
        """Return a value that is affine in the Gaussian sites as rows, one for each element.

        List the result in `Fragment.rows`, and pass it to `Beliefs.rows` for its moments.

        Args:
            value: A tensor of the form A x + b in the Gaussian unknowns x. If `curves` is true, it
                may also be a nonlinear function of them.
            what: What an error message calls the value.
        """
        rows, shift = self.shifted_rows(value, what)
        if shift is not None:
            remedy = "Give an unknown that enters there a prior on the real line, such as Normal."
            if all(self.latents[name].bounds.low is None for name in sites_in([shift])):
                remedy = "Integrate an unknown that enters there and also sets a scale or a shape."
            raise self.misfit(shift, what, "linear in Gaussian sites", remedy)
        return rows

    def log_rows(self, rate: Any, what: str) -> Linear:
        """Return the logarithm of a positive value as rows.

        If the logarithm is not linear in the unknowns, it is linearised in a way that preserves the
        mean of the value itself.

        Args:
            rate: The positive tensor. Its masked elements are ignored.
            what: What an error message calls the value.
        """
        rows = self.rows(torch.where(self.count.to(rate.device) > 0, rate, 1.0).log(), what)
        return (
            rows if rows.curve is None else with_curve(rows, replace(rows.curve, logarithmic=True))
        )

    def residual(self) -> Tensor:
        """Return the site's value minus its distribution's `loc`, in float64."""
        return self.value.double() - self.distribution.loc.double()

    def scale(self, value: Any, what: str = "its scale") -> Monomial:
        """Return a positive value as a scale, for `Term`, `Beliefs.moment` and `Beliefs.log`.

        Args:
            value: A constant, a constant times a product of powers of positive sites, or any
                function of point estimates.
            what: What an error message calls the value.
        """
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
        """Return a value as a parameter, over which `Beliefs.average` can take expectations.

        Args:
            value: A constant, or any function of point estimates and of hyperparameters that have
                one element.
            what: What an error message calls the value.
            tail: The number of the value's last dimensions that are kept. They follow the flattened
                dimensions of the site.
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
        tape, uniform = Tape([value]), not extra and is_uniform(value)

        def evaluate(values: Mapping[str, Tensor]) -> Tensor:
            result = tape.values(values)[0].to(FLOAT)
            return flat(result[(0,) * result.dim()] if uniform else result)

        formula = Formula(value.sites, evaluate, uniform)
        return _remembering(formula) if value.known else formula


def _remembering(formula: Formula) -> Formula:
    """Held sites keep their values through a whole fit, which asks for them many times."""
    last: list[Any] = [None, None]

    def evaluate(values: Mapping[str, Tensor]) -> Tensor:
        if (key := [values[name].tolist() for name in formula.sites]) != last[0]:
            last[:] = key, formula.evaluate(values)
        return last[1]

    return Formula(formula.sites, evaluate, formula.uniform)
