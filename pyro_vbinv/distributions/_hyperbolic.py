"""The generalised hyperbolic family: normals mixed over a GIG variance."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.distributions import constraints

from ._positive import GeneralizedInverseGaussian, check_proper
from ._scalar import Parameter, Scalar
from ._special import LOG_2PI, log_gig_integral


class GeneralizedHyperbolic(Scalar):
    """loc + scale · (drift · v + √v · ε), with ε standard normal and v ~ GIG(order, rate², δ²).

    (order, delta, rate) are Law and Zankin's (ν, δ, λ). In Dumitru's (13), λ = order, γ = rate,
    β = drift and α² = rate² + drift². With rate = 0 and no drift it is a Student-t.
    """

    arg_constraints = {
        "order": constraints.real,
        "delta": constraints.nonnegative,
        "rate": constraints.nonnegative,
        "drift": constraints.real,
        "loc": constraints.real,
        "scale": constraints.positive,
    }
    support = constraints.real

    def __init__(
        self,
        order: Parameter,
        delta: Parameter,
        rate: Parameter,
        drift: Parameter = 0.0,
        loc: Parameter = 0.0,
        scale: Parameter = 1.0,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(
            validate_args, order=order, delta=delta, rate=rate, drift=drift, loc=loc, scale=scale
        )
        if self._validate_args:
            check_proper(self.order, self.rate, self.delta, "rate", "delta")

    def _mixing(self) -> GeneralizedInverseGaussian:
        rate, delta = self.rate.double(), self.delta.double()
        return GeneralizedInverseGaussian(self.order, rate**2, delta**2, validate_args=False)

    def _log_prob(self, value: Tensor) -> Tensor:
        z, v = (value - self.loc) / self.scale, self._mixing()
        joint = log_gig_integral(v.order - 0.5, v.a + self.drift.double() ** 2, v.b + z**2)
        constant = log_gig_integral(v.order, v.a, v.b) + LOG_2PI / 2 + self.scale.log()
        return joint + self.drift * z - constant

    def _sample(self, shape: torch.Size) -> Tensor:
        v = self._mixing()._sample(shape)
        return self.loc + self.scale * (self.drift * v + v.sqrt() * self._normal(shape))

    def _drifted(self, moment: Tensor, power: int) -> Tensor:
        return torch.where(self.drift == 0, 0.0, self.drift**power * moment)

    @property
    def mean(self) -> Tensor:
        return (self.loc + self.scale * self._drifted(self._mixing().mean, 1)).to(self._dtype)

    @property
    def variance(self) -> Tensor:
        v = self._mixing()
        return (self.scale**2 * (v.mean + self._drifted(v.variance, 2))).to(self._dtype)


class NormalGamma(GeneralizedHyperbolic):
    """The normal-gamma, or variance-gamma: δ = 0. Order 1 is the Laplace with that rate."""

    def __init__(
        self,
        order: Parameter,
        rate: Parameter,
        drift: Parameter = 0.0,
        loc: Parameter = 0.0,
        scale: Parameter = 1.0,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(order, 0.0, rate, drift, loc, scale, validate_args)


class _FixedOrder(GeneralizedHyperbolic):
    _order: float

    def __init__(
        self,
        delta: Parameter,
        rate: Parameter,
        drift: Parameter = 0.0,
        loc: Parameter = 0.0,
        scale: Parameter = 1.0,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(self._order, delta, rate, drift, loc, scale, validate_args)


class NormalInverseGaussian(_FixedOrder):
    """The generalised hyperbolic of order −½."""

    _order = -0.5


class Hyperbolic(_FixedOrder):
    """The generalised hyperbolic of order 1: a Laplace whose peak is rounded over `delta`."""

    _order = 1.0
