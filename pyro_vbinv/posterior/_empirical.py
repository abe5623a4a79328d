"""A posterior of draws, which `vb.fit` returns where chains have corrected its fit."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from ..distributions import Bounds
from ..fragments import Moments
from ..operators import FLOAT
from ..tracing import Linear
from ._approximation import Approximation
from ._elementwise import Elementwise
from ._fitted import Fitted
from ._mixture import Mixture
from ._sampled import Sampled

_KEPT_ENTRIES = 2**21  # The draws of all latent sites, or of one other site, hold so many numbers,
_MOST_DRAWS = 40_000  # but are no more than so many,
_FEWEST_LATENT_DRAWS = 4000  # and no fewer than so many
_FEWEST_DETERMINISTIC_DRAWS = 400  # or so many.


@dataclass(eq=False)
class Empirical(Fitted):
    """Equally weighted draws of every site but the params, in random order.

    The attributes that `Fitted` describes are those of the closed-form fit, from which a later fit
    or a sampler can start. All summaries come from the draws.

    Attributes:
        fit: The closed-form fit that the draws replace.
        draws: By site, an array (draws, elements). Rows of one index belong together. A large
            deterministic site has only the first of them.
        std_errors: By latent site, the relative Monte Carlo error of each standard deviation.
    """

    fit: Fitted
    draws: Mapping[str, Tensor]
    std_errors: Mapping[str, Tensor]

    def __post_init__(self) -> None:
        fit = self.fit
        self.like = fit.like
        self.params = fit.params
        self.marginals = fit.marginals
        self.joints = fit.joints
        self.derived = fit.derived
        self.drawn = fit.drawn
        self.computed = fit.computed
        self.inclusion = fit.inclusion
        self.charts = fit.charts
        self._summaries: dict[str, Sampled] = {}

    @staticmethod
    def draws_to_keep(elements: int, is_latent: bool) -> int:
        """Return how many draws to keep of the latent sites together, or of one other site."""
        fewest = _FEWEST_LATENT_DRAWS if is_latent else _FEWEST_DETERMINISTIC_DRAWS
        return min(max(_KEPT_ENTRIES // max(elements, 1), fewest), _MOST_DRAWS)

    def _summary(self, name: str) -> Sampled:
        if name not in self._summaries:
            values = self.draws[name]
            self._summaries[name] = Sampled.of(values, values.new_ones(len(values)) / len(values))
        return self._summaries[name]

    def _has_draws(self, name: str) -> bool:
        self.require_site(name)
        return name in self.draws and self.like[name].numel() > 0

    def elements(self, name: str) -> Any:
        if not self._has_draws(name):
            return self.fit.elements(name)
        return Elementwise(self._summary(name), torch.zeros(self.like[name].numel(), dtype=FLOAT))

    def mean(self, name: str) -> Tensor:
        return self._summary(name).mean() if self._has_draws(name) else self.fit.mean(name)

    def quantiles(self, name: str, levels: Sequence[float]) -> Tensor:
        return self.elements(name).icdf(torch.as_tensor(levels, dtype=FLOAT).reshape(-1, 1))

    def variance_error(self, name: str) -> Tensor:
        """Return the chains' error. A deterministic site is given the largest of any latent one."""
        if not self._has_draws(name):
            return self.fit.variance_error(name)
        if name in self.std_errors:
            return 2 * self.std_errors[name]
        largest = max(float(errors.max()) for errors in self.std_errors.values())
        error = max(largest, (2 * len(self.draws[name])) ** -0.5)
        return torch.full((self.like[name].numel(),), 2 * error, dtype=FLOAT)

    def distribution(self, name: str, like: Tensor) -> Any:
        fitted = typical_fit(self) if self.is_unknown(name) else self.fit
        if not self._has_draws(name):
            return fitted.distribution(name, like)
        support = constraints.real
        if name in self.sampled:
            support = fitted.distribution(name, like).support
        if self.is_unknown(name):
            return JointDraws(self.draws[name], self._summary(name), like, support)
        marginal = copy.copy(self._summary(name))
        marginal.bounds = Bounds.of(support, like.shape)
        return Elementwise(marginal, like)

    def row_moments(self, rows: Linear) -> Moments:
        draws = self.select(_FEWEST_DETERMINISTIC_DRAWS, self.sampled)
        values = typical_fit(self).rows_at(rows, draws)
        return Moments(values.mean(0), values.var(0))

    def select(self, rows: int | Tensor, names: Collection[str]) -> dict[str, Tensor]:
        """Return these sites' values in some of the draws, or in the first so many."""
        latent = len(next(iter(self.draws.values())))
        index = torch.arange(min(rows, latent)) if isinstance(rows, int) else rows
        return {
            name: self.draws[name][index]
            if name in self.draws
            else self.mean(name).repeat(len(index), 1)
            for name in names
        }

    def joint_count(self, names: Collection[str]) -> int:
        """Return the number of draws in which all of these sites have a value."""
        return min(len(self.draws[name]) for name in [*names, *self.sampled] if name in self.draws)

    def draw(self, count: int, names: Collection[str] | None = None) -> dict[str, Tensor]:
        if names is None:
            names = [*self.sampled, *self.params, *self.drawn]
        return self.select(_resampled(self.joint_count(names), count), names)


def _resampled(available: int, count: int) -> Tensor:
    """Choose `count` random indices, none of them twice until all have been used."""
    rounds = [torch.randperm(available) for _ in range(count // available + 1)]
    return torch.cat(rounds)[:count]


def closed_form(q: Fitted) -> Fitted:
    """Return q itself, or the closed-form fit that its draws have replaced."""
    return q.fit if isinstance(q, Empirical) else q


def typical_fit(q: Fitted) -> Approximation:
    """Return the one closed-form fit that best stands for q."""
    fit = closed_form(q)
    typical = fit.typical if isinstance(fit, Mixture) else fit
    assert isinstance(typical, Approximation)
    return typical


class JointDraws(dist.TorchDistribution):
    """The joint distribution of a site's elements, as draws give it.

    Draws have no density, so `log_prob` is that of the normal with their mean and covariance.
    """

    arg_constraints: dict[str, Any] = {}

    def __init__(self, draws: Tensor, summary: Sampled, like: Tensor, support: Any) -> None:
        self._draws = draws
        self._marginals = Elementwise(summary, like)
        self._like = like
        self._support = support
        super().__init__(torch.Size(), like.shape, validate_args=False)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> Any:
        return self._support

    def expand(self, batch_shape: Any, _instance: Any = None) -> JointDraws:
        new = copy.copy(self)
        new._batch_shape = torch.Size(batch_shape)
        return new

    @property
    def mean(self) -> Tensor:
        return self._marginals.mean.expand(self.shape())

    @property
    def variance(self) -> Tensor:
        return self._marginals.variance.expand(self.shape())

    @cached_property
    def _normal(self) -> Any:
        covariance = self._draws.T.cov(correction=0).reshape(self._like.numel(), -1)
        return dist.MultivariateNormal(self._draws.mean(0), covariance, validate_args=False)

    @property
    def covariance_matrix(self) -> Tensor:
        """The dense covariance of the site's flattened array."""
        return self._normal.covariance_matrix.to(self._like, copy=True)

    def icdf(self, value: Tensor) -> Tensor:
        """Return the quantiles of each element's marginal."""
        return self._marginals.icdf(value)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        rows = _resampled(len(self._draws), shape.numel() // self._like.numel())
        return self._draws[rows].reshape(shape).to(self._like)

    def log_prob(self, value: Tensor) -> Tensor:
        flat = value.reshape(*value.shape[: value.dim() - self._like.dim()], -1)
        return self._normal.log_prob(flat.cpu().double()).to(self._like)
