"""One Gaussian factor of q: its sites stacked into a vector, and the rows that touch it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ...distributions import LOG_2PI
from ...fragments import Moments, coefficient_rows_of, pool_of
from ...operators import FLOAT, Identity, LinearOperator, add, as_tensor, compose, select
from ...solvers import PIVOT_FLOOR, Choice, Covariance, Rows, SingularError, System, choose
from ...tracing import Linear, NotConjugateError
from ._state import Gaussian
from ._truncation import clip_marginals, propagate

if TYPE_CHECKING:
    from ._graph import FactorGraph

Box = tuple[Tensor, Tensor]


class UnidentifiedError(ValueError):
    """Neither the data nor the prior determine some combination of the unknowns."""


def stacked(rows: Linear, parts: Mapping[str, slice], size: int) -> LinearOperator:
    """The rows as one operator on the vector in which each site takes its part."""
    return add(
        [
            compose(operator, select(torch.arange(parts[name].start, parts[name].stop), (size,)))
            for name, operator in rows.terms.items()
            if name in parts
        ]
    )


class Block:
    """Sites that share one Gaussian.

    Attributes:
        late: Its sites multiply another block's, so it is updated afterwards, from new messages.
        support: The interval to which q is truncated, if any.
        walled: The truncation is by expectation propagation, through a last set of rows.
        box: Bounds on the mean alone, if any.
        centre: Where streaming has moved the prior's centre, if anywhere.
    """

    def __init__(self, names: Sequence[str], graph: FactorGraph) -> None:
        self.latents = {name: graph.latents[name] for name in names}
        ends = [0, *itertools.accumulate(site.shape.numel() for site in self.latents.values())]
        self.parts = {name: slice(a, b) for name, a, b in zip(names, ends, ends[1:])}
        self.size, self.point, self.options = ends[-1], graph.is_point(names[0]), graph.options
        self.owners = {
            rows: fragment
            for fragment in graph.fragments
            for rows in fragment.rows
            if len(rows) or graph.group.size > 1
            if not self.parts.keys().isdisjoint(rows.terms)
        }
        self.rows = list(self.owners)
        self.late = any(rows in coefficient_rows_of(f) for rows, f in self.owners.items())
        for fragment in set(self.owners.values()):
            if (
                len(
                    {
                        rows in coefficient_rows_of(fragment)
                        for rows in fragment.rows
                        if rows in self.owners
                    }
                )
                > 1
            ):
                raise NotConjugateError(
                    f"Site '{fragment.site}' shares other factors with its own coefficients. Pass "
                    "factorize=True."
                )
        self.improper = any(f.improper for name in names for f in graph.neighbours[name])
        supports = {
            name: (site.bounds.low, site.bounds.high) for name, site in self.latents.items()
        }
        self.support, self.box = self._box(supports), self._box(graph.options.bounds)
        if self.point and self.support is not None:  # a constrained mode needs no truncation
            self.support, self.box = None, self._box({**supports, **graph.options.bounds})
        elif self.support is not None and self.box is not None:
            raise ValueError(f"bounds cannot be combined with the truncated priors of {names}.")
        chained = any(coefficient_rows_of(fragment) for fragment in self.owners.values())
        by_ep = {"auto": not chained, "ep": True, "marginal": False}[graph.options.truncation]
        self.walled = self.support is not None and by_ep
        self.centre: Tensor | None = None

    def relief(self, mean: Tensor) -> Tensor:
        """`mean` without the level of each site whose prior ignores it."""
        for name in self.parts.keys() & {
            f.site for f in self.owners.values() if f.traits.ignores_level
        }:
            mean = mean.clone()
            mean[self.parts[name]] -= mean[self.parts[name]].mean()
        return mean

    def _box(self, limits: Mapping[str, Any]) -> Box | None:
        box = torch.tensor([[-math.inf], [math.inf]], dtype=FLOAT).repeat(1, self.size)
        for name in self.parts.keys() & limits.keys():
            shape = self.latents[name].shape
            try:
                for side, end in zip(box, limits[name], strict=True):
                    if end is not None:
                        end = as_tensor(end, "a bound").detach().cpu()
                        whole = end.numel() == shape.numel()
                        side[self.parts[name]] = (end if whole else end.expand(shape)).flatten()
                valid = bool((box[0] < box[1]).all())
            except (TypeError, ValueError, RuntimeError):
                valid = False
            if not valid:
                raise ValueError(
                    f"bounds['{name}'] must be (low, high) with low < high, each None, a number "
                    f"or an array of shape {tuple(shape)}."
                )
        return (box[0], box[1]) if box.isfinite().any() else None

    @cached_property
    def stated_operators(self) -> list[LinearOperator]:
        """The rows as the model states them."""
        return [stacked(rows, self.parts, self.size) for rows in self.rows]

    @cached_property
    def choice(self) -> Choice:
        if not self.rows:
            raise self.unidentified(SingularError(0))
        sets = [
            Rows(operator, pool_of(fragment), fragment.observed)
            for operator, fragment in zip(self.stated_operators, self.owners.values())
        ]
        sets += [Rows(Identity((self.size,)))] * self.walled
        grids = [(self.size,), *(operator.input_grid() for operator in self.stated_operators)]
        if len(self.latents) == 1:
            grids.append(tuple(next(iter(self.latents.values())).shape))
        grid = max(grids, key=lambda sizes: sum(size > 1 for size in sizes))
        # A null direction leaves a pivot of rounding errors, which add up along it.
        floor = min(1e-11, PIVOT_FLOOR * self.size) if self.improper else PIVOT_FLOOR
        solver = None if self.late else self.options.solver
        return choose(System(sets, grid, self.options.group, floor), solver)

    @property
    def operators(self) -> list[LinearOperator]:
        """The rows as the solver sees them; `low_rank` approximates them."""
        return [rows.operator for rows in self.choice.plan.system.rows[: len(self.rows)]]

    def unidentified(self, error: SingularError) -> UnidentifiedError:
        index = min(error.index, self.size - 1)
        name = next(name for name, part in self.parts.items() if index < part.stop)
        shape = self.latents[name].shape
        where = [int(i) for i in np.unravel_index(index - self.parts[name].start, shape)]
        element = f" that involves element {where}" if where else ""
        return UnidentifiedError(
            f"Site '{name}' has an unidentified direction{element}: "
            "the data do not see it, and the prior is flat or far too vague along it. Look for "
            "zero or duplicate columns, or a constant that the operator removes; give the site a "
            "proper prior, or drop those unknowns."
        )

    def at(self, mean: Tensor, operators: Sequence[LinearOperator] | None = None) -> Gaussian:
        """A point mass."""
        zero = mean.new_zeros(())
        images = (op.matvec(mean[None])[0] for op in operators or self.stated_operators)
        return Gaussian(mean, mean, {r: Moments(m, zero) for r, m in zip(self.rows, images)}, zero)

    def around(self, location: Tensor, covariance: Covariance, last: Gaussian) -> Gaussian:
        """The Gaussian with this location and covariance, truncated to the support."""
        mean, scaling, truncation = location, None, None
        if self.support is not None and not self.walled:
            truncation, mean, scaling = clip_marginals(
                location, covariance.variance(), self.support
            )
        variances = [variance.clamp(min=0) for variance in covariance.row_variances(scaling)]
        if self.support is not None and self.walled:
            truncation = propagate(location, variances[-1], self.support, last.truncation)
        means = (operator.matvec(mean[None])[0] for operator in self.operators)
        rows = {r: Moments(m, v) for r, m, v in zip(self.rows, means, variances)}
        entropy = (self.size * (LOG_2PI + 1) - covariance.running_log_det()) / 2
        rounding = 0.0
        if truncation is not None:
            entropy = entropy - truncation.lost_entropy
        elif self.choice.plan.monotone:
            # tr(QΣ) is the size exactly, so what it misses by shows the solver's rounding error.
            traces = [(w * v).sum() for w, v in zip(covariance.weights, variances)]
            rounding = abs(float(covariance.system.total(traces)) - self.size)
        weights = covariance.weights
        return Gaussian(mean, location, rows, entropy, covariance, weights, truncation, rounding)
