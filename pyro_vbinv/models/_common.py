"""The priors and noise models that the ready-made models offer by name."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .. import distributions as vd
from ..operators import LinearOperator, as_mask, as_number, as_tensor, fixed_noise, rms, seen_in

Family = Callable[[Tensor, Tensor], Any]

FAMILIES: dict[str, Family] = {
    "normal": dist.Normal,
    "laplace": dist.Laplace,
    "student_t": lambda loc, scale: dist.StudentT(3.0, loc, scale),
    "cauchy": dist.Cauchy,
    "horseshoe": vd.Horseshoe,
    "neg": lambda loc, scale: vd.NormalExponentialGamma(1.0, loc, scale),
    "gdp": lambda loc, scale: vd.GeneralizedDoublePareto(1.0, loc, scale),
    "elastic_net": lambda loc, scale: vd.ElasticNet(1.0, 1.0, loc, scale),
    "normal_gamma": lambda loc, scale: vd.NormalGamma(0.6, 1.0, loc=loc, scale=scale),
    "nig": lambda loc, scale: vd.NormalInverseGaussian(0.3, 0.3, loc=loc, scale=scale),
    "hyperbolic": lambda loc, scale: vd.Hyperbolic(0.3, 1.0, loc=loc, scale=scale),
}
# Default priors are this many times wider than the data suggest, and so in effect flat.
VAGUE = 1e5


def family(choice: str | Family, argument: str) -> Family:
    """A function (loc, scale) -> distribution."""
    if callable(choice):
        return choice
    if choice not in FAMILIES:
        raise ValueError(
            f"{argument} must be one of {list(FAMILIES)}, or a function (loc, scale) -> "
            f"distribution; got {choice!r}."
        )
    return FAMILIES[choice]


def positive(value: float | None, argument: str) -> float | None:
    """A known scale, or None for one to learn."""
    if value is not None and not 0 < as_number(value, argument) < float("inf"):
        raise ValueError(f"{argument} must be a positive number, or None to learn it; got {value}.")
    return None if value is None else float(value)


def magnitude(values: Tensor, dims: int) -> Tensor:
    """The largest magnitude over the last `dims` dimensions, or one where that is zero."""
    size = torch.nn.functional.pad(values.abs().flatten(-dims), (0, 1)).amax(-1)
    return torch.where(size > 0, size, 1.0)


def trailing(value: Tensor, dims: int) -> Tensor:
    """`value` with `dims` more dimensions of size one, so that it broadcasts over an array."""
    return value.reshape(value.shape + (1,) * dims)


def scale_site(name: str, known: float | None, size: Tensor) -> Tensor:
    """The known value, or a site with a half-Cauchy prior far wider than `size`."""
    if known is not None:
        return torch.full_like(size, known)
    return pyro.sample(name, dist.HalfCauchy(VAGUE * size).to_event(size.dim()))


class Data(NamedTuple):
    """A model's data. Without any, `values` are ones that lend their shape and dtype."""

    values: Tensor
    mask: Tensor | None
    given: bool

    @classmethod
    def of(cls, y: Any, mask: Any, shape: tuple[int, ...], channels: bool = False) -> Data:
        """Check `y` against `shape`. Channels, if allowed, are moved to the front."""
        values = torch.ones(shape) if y is None else as_tensor(y, "The data at site 'y'").detach()
        used = None if mask is None else as_mask(mask, y)
        if used is not None and used.shape != values.shape:
            raise ValueError(f"mask has shape {tuple(used.shape)}, the data {tuple(values.shape)}.")
        if (seen := seen_in(y)) is not None:
            used = seen if used is None else used & seen
        if channels and values.shape[-len(shape) :] != shape and values.shape[:-1] == shape:
            values, used = values.movedim(-1, 0), None if used is None else used.movedim(-1, 0)
        if (values.shape[-len(shape) :] if channels else values.shape) != shape:
            raise ValueError(
                f"The data at site 'y' have shape {tuple(values.shape)}; expected {shape}"
                + (", with any channels before it or last." if channels else ".")
            )
        values = values if used is None else torch.where(used, values, 0.0)
        if not values.isfinite().all():
            raise ValueError(
                "The data at site 'y' contain NaN or infinity. If those entries are missing, "
                "pass mask=torch.as_tensor(y).isfinite() beside the data."
            )
        return cls(values, used, y is not None)

    def observe(self, likelihood: Any, name: str = "y", remarks: Sequence[Any] = ()) -> Tensor:
        """Make the data's sample statement. Any `remarks` go into the posterior's summary."""
        likelihood = likelihood if self.mask is None else likelihood.mask(self.mask)
        obs = self.values if self.given else None
        infer: Any = {"remarks": remarks} if remarks else {}
        return pyro.sample(name, likelihood.to_event(self.values.dim()), obs=obs, infer=infer)


def gain(operator: LinearOperator) -> float:
    """The size of K x for x of size one."""
    return rms(operator.matvec(fixed_noise(1, operator.shape[1]))) or 1.0
