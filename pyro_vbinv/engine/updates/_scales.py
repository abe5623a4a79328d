"""Update a positive site from the terms that its neighbours send. See guides/scales.md."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...distributions import gig_mode, tabulate
from ...fragments import FreeFormPrior, Marginal, Point, PowerGIG, Tabulated
from ...operators import FLOAT
from ...tracing import NotConjugateError
from ..graph import FactorGraph, State, UnidentifiedError
from ._active_bounds import active_bound_terms

_SHARPENING = 1e6  # The mean of a density raised to this power is taken for its mode.


@dataclass(frozen=True)
class Conditional:
    """The unnormalised log density of a positive site θ, given the rest of q.

    It is log_power · log θ + Σ powers[p] · θ^p + prior(θ), where `prior` holds any part that is no
    sum of powers.
    """

    log_power: Tensor
    powers: dict[float, Tensor]
    prior: Callable[[Tensor], Tensor] | None

    def __call__(self, value: Tensor) -> Tensor:
        total = self.log_power * value.log()
        for power, coefficient in self.powers.items():
            total = total + coefficient * value**power
        return total if self.prior is None else total + self.prior(value)


def _counted_prior(priors: Sequence[FreeFormPrior], q: State, values: Tensor) -> Tensor:
    return torch.stack([f.apply_counts(f.log_prior(q, values)) for f in priors]).sum(0)


def conditional(graph: FactorGraph, name: str, q: State) -> Conditional:
    """Add up the terms that the site's neighbours send, over all processes that share it."""
    size = graph.latents[name].shape.numel()
    is_shared = graph.group.size > 1 and name not in graph.private
    priors = []
    sums = {0.0: torch.zeros(size, dtype=FLOAT)}  # By power of the site; zero stands for its log.
    for fragment in graph.neighbours[name]:
        if isinstance(fragment, FreeFormPrior) and fragment.variable == name:
            priors.append(fragment)
        terms = [*fragment.terms(q), *active_bound_terms(graph, fragment, q)]
        for coefficient, scale, power in terms:
            if name not in scale.powers:
                continue
            elements, exponent = scale.powers[name]
            others = q.moment(scale, power, without=name) if power else exponent
            values = fragment.apply_counts(coefficient * others).expand(fragment.size)
            values = _sum_by_element(values, elements, size)
            if is_shared:
                values = values * graph.share(fragment)
            key = round(exponent * power, 10) + 0.0  # Adding zero turns -0.0 into 0.0.
            sums[key] = sums[key] + values if key in sums else values
    if is_shared:
        if any(f.observed for f in priors):
            raise NotConjugateError(
                f"Site '{name}' bounds the data, which one process must then hold. Fit all data "
                "in one process with CAVI."
            )
        keys = sorted(sums)
        sums = dict(zip(keys, graph.group.sum(torch.stack([sums[key] for key in keys]))))
    prior = partial(_counted_prior, priors, q) if priors else None
    return Conditional(sums.pop(0.0), {p: c for p, c in sums.items() if c.any()}, prior)


def _sum_by_element(values: Tensor, elements: Tensor | None, size: int) -> Tensor:
    """Sum a value for each row into the element of the site that the row uses."""
    if elements is not None:
        # Rows without this site have the index -1, and go to a spare last place.
        return values.new_zeros(size + 1).index_add_(0, elements % (size + 1), values)[:-1]
    return values.sum(0, keepdim=True) if size == 1 else values


def update_scale(graph: FactorGraph, name: str, q: State) -> Marginal:
    """Return the optimal q of a positive site, given the rest of q."""
    return optimum(graph, name, q, conditional(graph, name, q), graph.is_point(name))


def optimum(graph: FactorGraph, name: str, q: State, law: Conditional, point: bool) -> Marginal:
    """Return the normalised `law`, or with `point` its mode.

    That has a closed form if some power of the site is generalised inverse Gaussian (GIG).
    Otherwise it is tabulated, around the site's present q.
    """
    bounds = graph.latents[name].bounds
    magnitudes = {abs(power) for power in law.powers}
    decays = all(bool((coefficient <= 0).all()) for coefficient in law.powers.values())
    if law.prior is None and bounds.is_positive and len(magnitudes) <= 1 and decays:
        return _gig_optimum(name, law, max(magnitudes, default=1.0), point)
    start = bounds.unconstrain(q.marginals[name].moment(0).exp()).nan_to_num(0.0, 0.0, 0.0)
    if point:
        table = tabulate(lambda t: _SHARPENING * law(bounds.constrain(t)), start)
        return Point(bounds.constrain((table.weights * table.nodes).sum(0)))
    table = tabulate(lambda t: law(bounds.constrain(t)) + bounds.log_slope(t), start)
    return Tabulated(table, bounds)


def _gig_optimum(name: str, law: Conditional, power: float, point: bool) -> Marginal:
    """Return the `optimum` of a law that has no powers of the site but ±`power`."""
    a, b = (-2 * law.powers.get(p, 0 * law.log_power) + 0.0 for p in (power, -power))
    jacobian = 0 if point else 1  # A mode is that of the site's own density, not of its power's.
    order = (law.log_power + jacobian) / power
    if point:
        mode = gig_mode(order, a, b).nan_to_num(0.0, 1e100).clamp(1e-100, 1e100)
        return Point(mode ** (1 / power))
    if (((a == 0) & (order >= 0)) | ((b == 0) & (order <= 0))).any():
        raise UnidentifiedError(
            f"Site '{name}' has no proper posterior: too few data bear on it for so flat a "
            "prior. Give it a proper prior, or fix its value."
        )
    return PowerGIG(order, a, b, power)
