"""Linear functionals of the unknowns."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.special import ndtri

from ..operators import FLOAT, LinearOperator, Matrix, add, as_constant, compose
from ..tracing import Linear
from ._approximation import Approximation

_DRAWS = 4000


def levels(mass: float) -> tuple[float, float]:
    """The quantiles that bound a central interval."""
    if not 0 < mass < 1:
        raise ValueError(f"mass must lie between 0 and 1, such as 0.95; got {mass}.")
    return (1 - mass) / 2, (1 + mass) / 2


@dataclass(frozen=True)
class Functional:
    """The posterior of a linear functional.

    It is exactly Gaussian, unless q is truncated. `interval` then comes from 4,000 repeatable
    draws, or from as few as 400 for thousands of unknowns.
    """

    mean: Tensor
    std: Tensor
    _draws: Tensor | None = field(default=None, repr=False)

    def interval(self, mass: float = 0.95) -> tuple[Tensor, Tensor]:
        """The central credible interval."""
        p = torch.tensor(levels(mass), dtype=FLOAT)
        if self._draws is None:
            return self.mean + float(ndtri(p[0])) * self.std, self.mean + float(
                ndtri(p[1])
            ) * self.std
        low, high = self._draws.quantile(p, 0).to(self.mean).reshape(2, *self.mean.shape)
        return low, high


def _operator(name: str, shape: torch.Size, weights: Any) -> tuple[LinearOperator, tuple[int, ...]]:
    if isinstance(weights, LinearOperator):
        if weights.shape[1] == shape.numel():
            return weights, weights.output_shape
        found = weights.input_shape
    else:
        array = as_constant(1.0 if weights is None else weights, "weights")
        array = array if array.dim() else array.expand(shape)
        lead, found = array.dim() - len(shape), tuple(array.shape)
        if lead >= 0 and array.shape[lead:] == shape:
            return Matrix(array.reshape(-1, shape.numel()).numpy()), found[:lead]
    raise ValueError(
        f"weights for site '{name}' must end in its shape {tuple(shape)}; got {found}."
    )


def functional(q: Approximation, weights: Mapping[str, Any]) -> Functional:
    terms, shapes, offsets = dict[str, list[LinearOperator]](), set(), []
    for name, given in weights.items():
        if q.joint(name) is None and name not in q.derived:
            raise ValueError(f"Site '{name}' is not a Gaussian unknown; use sample() for it.")
        operator, shape = _operator(name, q.like[name].shape, given)
        if name in q.derived:
            offsets.append(operator.matvec(q.derived[name].offset[None])[0])
            for source, inner in q.derived[name].terms.items():
                terms.setdefault(source, []).append(compose(operator, inner))
        else:
            terms.setdefault(name, []).append(operator)
        shapes.add(shape)
    if len(shapes) != 1:
        raise ValueError(f"The sites' weights must give results of one shape; got {shapes}.")
    offset = sum(offsets, torch.zeros(math.prod(shape), dtype=FLOAT))
    rows, like = Linear({site: add(parts) for site, parts in terms.items()}, offset), q.like[name]
    mean, variance = q.row_moments(rows)
    draws = None if q.is_gaussian(rows) else q.row_draws(rows, _DRAWS)
    by_copula = any(j.truncated is not None and j.transport is None for j in q.joints)
    std = draws.std(0) if draws is not None and by_copula else variance.sqrt()
    return Functional(mean.reshape(shape).to(like), std.reshape(shape).to(like), draws)
