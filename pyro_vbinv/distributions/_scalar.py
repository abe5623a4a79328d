"""What our distributions over one number have in common."""

from __future__ import annotations

import copy
from functools import reduce
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions.utils import broadcast_all

Parameter = Tensor | float


class Scalar(TorchDistribution):
    """Stores, broadcasts and expands the parameters named in `arg_constraints`."""

    def __init__(self, validate_args: bool | None, **parameters: Parameter) -> None:
        tensors = [value for value in parameters.values() if isinstance(value, Tensor)]
        floating = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
        self._dtype = reduce(torch.promote_types, floating or [torch.get_default_dtype()])
        device = tensors[0].device if tensors else None
        values = broadcast_all(
            *(
                value.to(self._dtype)
                if isinstance(value, Tensor)
                else torch.tensor(value, dtype=self._dtype, device=device)
                for value in parameters.values()
            )
        )
        self._names = tuple(parameters)
        self.__dict__.update(zip(self._names, values))
        super().__init__(values[0].shape, validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Scalar:
        new = copy.copy(self)
        new.__dict__.update({name: getattr(self, name).expand(batch_shape) for name in self._names})
        new._batch_shape = torch.Size(batch_shape)
        return new

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        return self._log_prob(value.double()).to(torch.promote_types(value.dtype, self._dtype))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            return self._sample(self._extended_shape(torch.Size(sample_shape))).to(self._dtype)

    def _log_prob(self, value: Tensor) -> Tensor:
        raise NotImplementedError

    def _sample(self, shape: torch.Size) -> Tensor:
        raise NotImplementedError

    def _uniform(self, shape: torch.Size) -> Tensor:
        """Uniform numbers strictly inside (0, 1)."""
        device = getattr(self, self._names[0]).device
        return torch.rand(shape, dtype=torch.float64, device=device).clamp_(min=2.0**-54)

    def _normal(self, shape: torch.Size) -> Tensor:
        return torch.special.ndtri(self._uniform(shape))


def standard_gamma(concentration: Tensor, shape: Any = None) -> Tensor:
    """Draws from Gamma(concentration, 1) in float64."""
    concentration = concentration.double().expand(concentration.shape if shape is None else shape)
    return torch.distributions.Gamma(concentration, 1.0, validate_args=False).sample()
