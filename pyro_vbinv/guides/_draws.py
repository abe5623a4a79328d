"""The auxiliary sites from which a guide takes its values."""

from __future__ import annotations

import copy
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from ..posterior import Fitted, Mixture

_AUXILIARY = {"is_auxiliary": True}


def joint_values(q: Fitted, prefix: str) -> dict[str, Tensor]:
    """Sample the sites that q ties together: each Gaussian block, or all of a mixture."""
    if isinstance(q, Mixture):
        whole = _Whole(q)
        return whole.split(pyro.sample(f"{prefix}_mixture", whole, infer=dict(_AUXILIARY)))[1]
    values = {}
    for i, joint in enumerate(q.joints):
        block = joint.mean
        if joint.factory is not None:
            block = pyro.sample(f"{prefix}_gaussian_{i}", joint.whole(), infer=dict(_AUXILIARY))
        values.update({name: block[..., part] for name, part in joint.parts.items()})
    return values


class _Whole(dist.TorchDistribution):
    """A node's number, followed by a draw of every site there.

    The integrated sites' density is taken at the node, so that Pyro's ELBO estimates the evidence.
    """

    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector

    def __init__(self, q: Mixture) -> None:
        self.q, self.sizes = q, {name: q.like[name].numel() for name in (*q.sampled, *q.params)}
        size = 1 + sum(self.sizes.values())
        super().__init__(torch.Size(), torch.Size([size]), validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> _Whole:
        new = copy.copy(self)
        new._batch_shape = torch.Size(batch_shape)
        return new

    def split(self, value: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        nodes, *parts = value.split([1, *self.sizes.values()], -1)
        return nodes[..., 0].long(), dict(zip(self.sizes, parts))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        nodes = torch.multinomial(self.q.weights, shape[:-1].numel(), replacement=True)
        draws = self.q.draw_at(nodes)
        return torch.cat([nodes[:, None], *(draws[n] for n in self.sizes)], 1).reshape(shape)

    def log_prob(self, value: Tensor) -> Tensor:
        nodes, draws = self.split(value.reshape(-1, value.shape[-1]))
        total = self.q.log_densities[nodes]
        for node in nodes.unique().tolist():
            here = nodes == node
            total[here] += self.q.parts[node].log_prob({n: d[here] for n, d in draws.items()})
        return total.reshape(value.shape[:-1])
