"""A Gaussian moved into a box without loosening what the data fix. See guides/ls-apc.md.

A draw g of N(m, Σ) becomes the x that solves x + Σ h(x) = g. Each h_i repels from a wall, just so
strongly that an element on its own would get its truncated marginal. The push goes through Σ, so a
combination with a small variance stays where it was.
"""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints
from torch.special import ndtr, ndtri

from ..operators import FLOAT, broadcast_shapes
from ..solvers import Covariance, Shifted, Solver, in_progress
from ._gaussian import marginal_normal
from ._special import LOG_2PI
from ._truncated import TruncatedNormal, mapped

_STEPS, _RELAXATION = 300, 1.5
_DENSE = 400  # unknowns up to which the density's determinant is taken directly


class Transport:
    """The map for one block, whose elements are to have the flat float64 `marginals`."""

    def __init__(
        self,
        location: Tensor,
        covariance: Covariance,
        marginals: TruncatedNormal,
        solver: Solver | None,
    ) -> None:
        self.location, self.covariance, self.marginals = location, covariance, marginals
        self._solver = solver
        self.mean, self.variance, _ = marginals.moments_and_entropy()
        near = (self.variance < (1 - 1e-9) * marginals.scale.square()).nonzero()[:, 0]
        self._near, self._walled = near, mapped(marginals, lambda flat: flat[near])

    @cached_property
    def shifted(self) -> Shifted:
        return Shifted(self.covariance, self._solver)

    @cached_property
    def _stiffened(self) -> Covariance:
        return self.shifted(1 / self.variance)

    def _alone(self, normal: Tensor) -> Tensor:
        """Each element's own map, from the Gaussian with its moments to its marginal."""
        near, x = self._near, normal.clamp(self.marginals.low, self.marginals.high)
        x[:, near] = self._walled.icdf(
            ndtr((normal - self.mean)[:, near] * self.variance[near].rsqrt())
        )
        return x

    def sample(self, count: int) -> Tensor:
        step = max(1, 2**20 // len(self.mean))
        sizes = [min(step, count - first) for first in range(0, count, step)]
        parts = [
            self._solve(self.location + self.covariance.sample(size)) for size in in_progress(sizes)
        ]
        return torch.cat([self.mean.new_zeros(0, len(self.mean)), *parts])

    def _solve(self, g: Tensor) -> Tensor:
        """By Douglas-Rachford splitting, of which `_alone` is one half and a solve the other."""
        a, result, open_ = g.clone(), torch.empty_like(g), torch.arange(len(g))
        enough = 1e-2 * max(1, len(self.mean) / 100)
        for _ in range(_STEPS):
            result[open_] = x = self._alone(a)
            gap = g + self._stiffened.rough_solve((2 * x - a - g) / self.variance, 1e-3) - x
            energy = (gap * (self.covariance.precision_times(gap) + gap / self.variance)).sum(1)
            going = energy > enough
            if not going.any():
                break
            a, g, open_ = (a + _RELAXATION * gap)[going], g[going], open_[going]
        return result

    def push(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """h(x) and its derivative."""
        near, push, slope = self._near, torch.zeros_like(x), torch.zeros_like(x)
        own, variance = x[:, near], self.variance[near]
        score = ndtri(self._walled.cdf(own).clamp(1e-300, 1 - 1e-16))
        stretch = (
            self._walled.log_prob(own) + (score.square() + variance.log() + LOG_2PI) / 2
        ).exp()
        push[:, near] = (self.mean[near] + variance.sqrt() * score - own) / variance
        slope[:, near] = (stretch - 1) / variance
        return push, slope


class WalledNormal(TorchDistribution):
    """The entries `part` of a `Transport`'s draws, in the shape and dtype of `like`.

    Its density is exact unless an element outside the part lies near a wall.
    """

    arg_constraints: dict[str, Any] = {}

    def __init__(self, transport: Transport, part: slice | Tensor, like: Tensor) -> None:
        self.transport, self.part, self.like = transport, part, like
        self._gaussian = marginal_normal(transport.location[part], transport.covariance, part)
        self.marginals = mapped(transport.marginals, lambda flat: self._shaped(flat[part]))
        super().__init__(torch.Size(), like.shape, validate_args=False)

    def _shaped(self, flat: Tensor) -> Tensor:
        return flat.reshape(flat.shape[:-1] + self.like.shape).to(self.like, copy=True)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> Any:
        return constraints.independent(self.marginals.support, len(self.event_shape))

    def expand(self, batch_shape: Any, _instance: Any = None) -> WalledNormal:
        new = copy.copy(self)
        new._batch_shape = torch.Size(batch_shape)
        return new

    @property
    def mean(self) -> Tensor:
        return self._shaped(self.transport.mean[self.part]).expand(self.shape())

    @property
    def variance(self) -> Tensor:
        return self._shaped(self.transport.variance[self.part]).expand(self.shape())

    def sample(self, sample_shape: Any = ()) -> Tensor:
        lead = torch.Size(sample_shape) + self.batch_shape
        return self._shaped(self.transport.sample(lead.numel())[:, self.part].reshape(*lead, -1))

    def log_prob(self, value: Tensor) -> Tensor:
        transport, part, size = self.transport, self.part, self.like.numel()
        value = value.expand(broadcast_shapes(value.shape, self.shape()))
        x = transport.mean.repeat(value.numel() // size, 1)
        x[:, part] = value.detach().reshape(-1, size).to(x)
        t = transport.marginals
        inside, x = ((x >= t.low) & (x <= t.high)).all(1), x.clamp(t.low, t.high)
        push, slope = (whole[:, part] for whole in transport.push(x))
        if size <= _DENSE or size < x.shape[1]:
            matrix = self._gaussian.covariance_matrix
            moved, identity = push @ matrix, torch.eye(size, dtype=FLOAT)
            stretch = [torch.linalg.slogdet(identity + matrix * row)[1] for row in slope]
        else:
            moved, before = transport.covariance.solve(push), transport.covariance.log_det()
            stretch = [transport.shifted(row).log_det() - before for row in slope]
        density = self._gaussian.log_prob(x[:, part] + moved) + torch.stack(stretch)
        lead = value.shape[: value.dim() - self.like.dim()]
        return torch.where(inside, density, -math.inf).reshape(lead).to(value)
