"""The priors and noise models that the ready-made models offer by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .. import distributions as vd
from ..operators._arrays import as_tensor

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
    if value is not None and not 0 < float(value) < float("inf"):
        raise ValueError(f"{argument} must be a positive number, or None to learn it; got {value}.")
    return None if value is None else float(value)


def magnitude(values: Tensor) -> Tensor:
    """The largest finite magnitude, or one if there is none."""
    size = values.detach().nan_to_num(0.0, 0.0, 0.0).abs().max() if values.numel() else values.sum()
    return torch.where(size > 0, size, 1.0)


def scale_site(name: str, known: float | None, size: Tensor, batch: tuple[int, ...] = ()) -> Tensor:
    """The known value, or a site with a half-Cauchy prior far wider than `size`."""
    if known is not None:
        return size.new_full(batch, known)
    return pyro.sample(name, dist.HalfCauchy((VAGUE * size).expand(batch)).to_event(len(batch)))


def observe(y: Tensor | None, likelihood: Any, dims: int, mask: Tensor | None = None) -> Tensor:
    """The data site. Entries where `mask` is false are ignored, and may be NaN."""
    if mask is not None:
        likelihood = likelihood.mask(mask)
        y = y if y is None else torch.where(mask, y, 0.0)
    return pyro.sample("y", likelihood.to_event(dims), obs=y)


def data_and_mask(
    y: Any, mask: Any, shape: tuple[int, ...] | None = None
) -> tuple[Tensor, Tensor | None]:
    """Both as tensors, with their shapes checked."""
    data = as_tensor(y, "The data at site 'y'").detach()
    if shape is not None and data.shape != shape:
        raise ValueError(f"The data at site 'y' have shape {tuple(data.shape)}; expected {shape}.")
    if mask is None:
        if not data.isfinite().all():
            raise ValueError(
                "The data at site 'y' contain NaN or infinity. If those entries are missing, "
                "pass mask=y.isfinite() beside the data."
            )
        return data, None
    used = as_tensor(mask, "mask") != 0
    if used.shape != data.shape:
        raise ValueError(f"mask has shape {tuple(used.shape)}, the data {tuple(data.shape)}.")
    return data, used
