"""The q of one fit, detached from the factor graph so that it can be queried and saved."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from ..distributions import Bounds
from ..engine import FactorGraph, Outcome, State
from ..fragments import Marginal, Moments, Point, TiltedMarginal, TransformedNormal
from ..operators import FLOAT, Identity, Selection, seeded
from ..solvers import Covariance, in_progress
from ..tracing import Linear, widen
from ._elementwise import Elementwise, as_distribution
from ._fitted import DRAWS_AT_ONCE, ROW_DRAWS, Fitted, draws_for, placeholder
from ._joint import Copula, Joint


@dataclass(eq=False)
class Approximation(Fitted):
    """A mean-field q: independent Gaussian blocks, and a marginal for each hyperparameter.

    `Fitted` describes the other attributes.

    Attributes:
        derived: The rows that give each affine deterministic site.
        products: For some Gaussian sites, the tilted marginals (cavity times prior), which are more
            accurate than the Gaussian's. Summaries report them, but joint draws do not use them.
    """

    like: Mapping[str, Tensor]
    params: frozenset[str]
    marginals: Mapping[str, Marginal]
    joints: Sequence[Joint]
    derived: Mapping[str, Linear]
    drawn: frozenset[str] = frozenset()
    computed: Mapping[str, Marginal] = field(default_factory=dict)
    products: Mapping[str, TiltedMarginal] = field(default_factory=dict)
    inclusion: Mapping[str, Tensor] = field(default_factory=dict)
    charts: Mapping[str, Bounds | Copula] = field(default_factory=dict)

    @classmethod
    def of(cls, graph: FactorGraph, q: State) -> Approximation:
        """Build the approximation from the state of a fit."""
        return cls.from_outcome(graph, Outcome.of(graph, q))

    @classmethod
    def from_outcome(cls, graph: FactorGraph, outcome: Outcome) -> Approximation:
        """Build the approximation from a state that the engine has prepared for reporting."""
        q = outcome.q
        joints = [_joint_of(graph, q, index) for index in range(len(graph.blocks))]
        shapes = {name: latent.shape for name, latent in graph.latents.items()}
        derived = {}
        for name, (rows, shape) in graph.derived.items():
            if rows.terms.keys() <= graph.latents.keys():
                derived[name] = rows
                shapes[name] = shape
        fixed = {}
        for name, value in graph.fixed.items():
            fixed[name] = Point(widen(value).to(FLOAT).flatten())
            shapes[name] = value.shape
        device = next(iter(graph.latents.values())).device
        params = frozenset(name for name, latent in graph.latents.items() if latent.is_param)
        return cls(
            like={name: placeholder(shape, graph.dtype, device) for name, shape in shapes.items()},
            params=params.union(fixed),
            marginals={**q.marginals, **fixed},
            joints=joints,
            derived=derived,
            drawn=frozenset(graph.drawn & derived.keys()),
            products=outcome.products,
            inclusion=outcome.inclusion,
            charts=_bijectors(graph, outcome, joints),
        )

    def entries(self, name: str) -> tuple[Joint, slice | Tensor] | None:
        """Return the block and the entries of it that equal the site, or None if there are none.

        A Gaussian site has such entries unless a bijector lies between. So does a `drawn` site
        that only selects elements of a Gaussian site, such as the crop of an image.
        """
        if (joint := self.joint(name)) is not None:
            return None if name in self.charts else (joint, joint.parts[name])
        if name not in self.drawn or len(self.derived[name].terms) > 1:
            return None
        rows = self.derived[name]
        ((source, operator),) = rows.terms.items()
        joint = self.joint(source)
        if joint is None or rows.offset.any() or not isinstance(operator, Identity | Selection):
            return None
        index = getattr(operator, "index", torch.arange(operator.shape[1]))
        if not (index >= 0).all():
            return None
        return joint, index + joint.parts[source].start

    def rows_at(self, rows: Linear, draws: Mapping[str, Tensor]) -> Tensor:
        """Evaluate the rows at draws that `draw` has made, as (count, rows)."""
        draws = self.as_unknowns(draws)
        if rows.curve is not None:
            return rows.curve.at(torch.cat([draws[name] for name in rows.curve.parts], 1))
        count = len(next(iter(draws.values()))) if draws else 1
        terms = (operator.matvec(draws[name]) for name, operator in rows.terms.items())
        return sum(terms, rows.offset.expand(count, -1))

    def row_mean(self, rows: Linear) -> Tensor:
        """Return the mean of affine rows, which costs far less than `row_moments`."""
        total = rows.offset
        for name, operator in rows.terms.items():
            joint = self.joint(name)
            mean = self.mean(name) if joint is None else joint.mean[joint.parts[name]]
            total = total + operator.matvec(mean[None])[0]
        return total

    def row_moments(self, rows: Linear) -> Moments:
        if rows.curve is not None:  # A nonlinear map has no moments in closed form.
            draws = self.row_draws(rows, ROW_DRAWS)
            return Moments(draws.mean(0), draws.var(0))
        # The blocks are independent, so their variances add.
        joints = [joint for joint in self.joints if not joint.parts.keys().isdisjoint(rows.terms)]
        parts = [joint.row_moments(rows) for joint in joints]
        variance = sum((part.variance for part in parts), torch.zeros_like(rows.offset))
        return Moments(sum((part.mean for part in parts), rows.offset), variance)

    def row_draws(self, rows: Linear, count: int) -> Tensor:
        """Return about `count` repeatable draws of the rows, or fewer for a large block."""
        with seeded():
            batches = in_progress(range(0, draws_for(self, count), DRAWS_AT_ONCE))
            return torch.cat([self.rows_at(rows, self.draw(DRAWS_AT_ONCE)) for _ in batches])

    def is_gaussian(self, rows: Linear) -> bool:
        """Say whether the rows read only Gaussian sites, with neither truncation nor a copula."""
        joints = [self.joint(name) for name in rows.terms]
        if any(isinstance(self.charts.get(name), Copula) for name in rows.terms):
            return False
        return all(joint is not None and joint.truncated is None for joint in joints)

    def needs_draws(self, name: str) -> bool:
        """Say whether the site is an affine one whose quantiles have no closed form."""
        if name not in self.derived or self.entries(name) is not None:
            return False
        return not self.is_gaussian(self.derived[name])

    @cached_property
    def _derived_moments(self) -> dict[str, Moments]:
        """The moments of the affine sites that have been asked for so far."""
        return {}

    def _marginal(self, name: str) -> Marginal | None:
        """Return the marginal of a transformed site, a `computed` site or a hyperparameter."""
        if name in self.charts and (joint := self.joint(name)) is not None:
            bijector = self.charts[name]
            if isinstance(bijector, Copula):
                return bijector.marginal
            part = joint.parts[name]
            return TransformedNormal(joint.location[part], joint.variance[part].sqrt(), bijector)
        if name in self.computed:
            return self.computed[name]
        return self.marginals.get(name)

    def elements(self, name: str) -> Any:
        if name in self.products:
            return Elementwise(self.products[name], self.products[name].mean())
        if (entries := self.entries(name)) is not None:
            joint, part = entries
            return joint.marginals(part)
        zeros = torch.zeros(self.like[name].numel(), dtype=FLOAT)
        if (marginal := self._marginal(name)) is not None:
            return Elementwise(marginal, zeros)
        if name in self.derived and name not in self._derived_moments:
            self._derived_moments[name] = self.row_moments(self.derived[name])
        # The default serves a site with no elements, which has no q.
        mean, variance = self._derived_moments.get(name, (zeros, zeros))
        return dist.Normal(mean, variance.sqrt(), validate_args=False)

    def mean(self, name: str) -> Tensor:
        entries = self.entries(name)
        if entries is None:
            return self.elements(name).mean
        joint, part = entries
        return joint.mean[part]

    def quantiles(self, name: str, levels: Sequence[float]) -> Tensor:
        p = torch.as_tensor(levels, dtype=FLOAT).reshape(-1)
        if self.needs_draws(name):
            return self.row_draws(self.derived[name], ROW_DRAWS).quantile(p, 0)
        return self.elements(name).icdf(p[:, None])

    def variance_error(self, name: str) -> Tensor:
        if (entries := self.entries(name)) is not None:
            joint, part = entries
            if joint.factory is not None:
                variance, error = joint.variance_and_error
                return error[part] / variance[part]
        return torch.zeros(self.like[name].numel(), dtype=FLOAT)

    def distribution(self, name: str, like: Tensor) -> Any:
        if (entries := self.entries(name)) is not None:
            joint, part = entries
            return joint.distribution(part, like)
        if (marginal := self._marginal(name)) is not None:
            return as_distribution(marginal, like)
        flat = self.elements(name)
        mean = self.shaped(name, flat.mean)
        return dist.Normal(mean, self.shaped(name, flat.stddev), validate_args=False)

    def draw(self, count: int) -> dict[str, Tensor]:
        draws = {
            name: self.marginals[name].sample(count) for name in self.like if name in self.marginals
        }
        for joint in self.joints:
            whole = joint.whole().sample((count,))
            draws.update({name: whole[:, part] for name, part in joint.parts.items()})
        for name, bijector in self.charts.items():
            draws[name] = bijector.constrain(draws[name])
        empty = torch.zeros(count, 0, dtype=FLOAT)  # A site with no elements has no q to draw from.
        latent = (n for n in self.like if n not in self.derived and n not in self.computed)
        draws = {name: draws.get(name, empty) for name in latent}
        return draws | {name: self.rows_at(self.derived[name], draws) for name in self.drawn}

    def log_prob(self, draws: Mapping[str, Tensor]) -> Tensor:
        """Return the log density of q at each of the draws that `draw` has made."""
        terms = [
            marginal.log_prob(draws[name]).sum(1)
            for name, marginal in self.marginals.items()
            if draws[name].numel()
        ]
        draws = dict(draws)
        for name, bijector in self.charts.items():
            draws[name] = bijector.unconstrain(draws[name])
            terms.append(-bijector.log_slope(draws[name]).sum(1))
        for joint in self.joints:
            block = [draws[name] for name in joint.parts]
            terms.append(joint.whole().log_prob(torch.cat(block, 1)))
        return torch.stack(terms).sum(0)


def _joint_of(graph: FactorGraph, q: State, index: int) -> Joint:
    """Return the q of the graph's block with that index."""
    block = graph.blocks[index]
    gaussian = q.gaussians[index]
    covariance = gaussian.covariance
    truncated = None if gaussian.truncation is None else gaussian.truncation.marginals

    def factory() -> Covariance:
        assert covariance is not None
        return covariance

    return Joint(
        parts=block.parts,
        mean=gaussian.mean if truncated is None else truncated.mean,
        location=gaussian.location,
        truncated=truncated,
        solver=block.choice.solver,
        factory=None if covariance is None else factory,
    )


def _bijectors(
    graph: FactorGraph, outcome: Outcome, joints: Sequence[Joint]
) -> dict[str, Bounds | Copula]:
    """Return the bijector of each site that a block holds on another scale."""
    bijectors: dict[str, Bounds | Copula] = {
        name: latent.chart for name, latent in graph.latents.items() if latent.chart
    }
    for name, table in outcome.fluxes.items():
        joint = next(joint for joint in joints if name in joint.parts)
        part = joint.parts[name]
        std = joint.variance[part].sqrt()
        bijectors[name] = Copula(joint.location[part], std, table, graph.latents[name].logged)
    return bijectors
