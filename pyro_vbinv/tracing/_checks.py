"""Unwrap a site's distribution and refuse bad data, naming the site."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch.distributions import constraints

from ..operators import (
    FLOAT,
    GLOBAL_STATE,
    as_pairs,
    as_tensor,
    broadcast_shapes,
    from_pairs,
    is_complex,
    is_foreign_array,
    seen_in,
)
from ._forms import NotConjugateError, Opaque
from ._supports import ends_of
from ._symbolic import Symbolic, plain, sites_in, widen

_WRAPPERS = (torch.distributions.Independent, dist.MaskedDistribution, ExpandedDistribution)


@contextmanager
def unvalidated() -> Iterator[None]:
    """Turn validation off, then put back both Pyro's setting and torch's.

    It holds `GLOBAL_STATE`, so a run of a model enters it before any of Pyro's handlers.
    """
    with GLOBAL_STATE:
        torch_default = torch.distributions.Distribution._validate_args
        try:
            with pyro.validation_enabled(False):
                yield
        finally:
            torch.distributions.Distribution.set_default_validate_args(torch_default)


def unwrap(message: dict[str, Any]) -> tuple[Any, Tensor]:
    """The innermost distribution, and each element's count from masks and `poutine.scale`."""
    distribution, count = message["fn"], torch.ones((), dtype=FLOAT)
    factors = [(message["mask"], distribution), (message["scale"], distribution)]
    while isinstance(distribution, _WRAPPERS):
        factors.append((getattr(distribution, "_mask", None), distribution))
        distribution = distribution.base_dist
    for factor, level in factors:
        if isinstance(factor, Symbolic):
            raise NotConjugateError(
                f"Site '{message['name']}' has a mask or a poutine.scale that depends on a latent "
                "site. Make it constant."
            )
        if factor is not None:
            factor = widen(as_tensor(factor, f"The mask of site '{message['name']}'"))
            count = count * factor[(..., *[None] * len(level.event_shape))]
    if (seen := seen_in(message["value"])) is not None:
        if distribution.event_shape:
            raise ValueError(
                f"The data at site '{message['name']}' are a masked array, but a "
                f"{type(distribution).__name__} takes its entries together. Drop the masked ones."
            )
        count = count * seen
    return distribution, count


def as_observed(name: str, data: Any) -> Tensor:
    """Data as the model gets them back: a tensor, of integers if they are, so that it can index."""
    if isinstance(data, Tensor) and not is_foreign_array(data):
        return data
    label = f"The data at site '{name}'"
    if is_complex(data):
        return from_pairs(as_pairs(data, label))
    value, kind = as_tensor(data, label), getattr(getattr(data, "dtype", None), "kind", "f")
    return (
        value.nan_to_num().to(torch.bool if kind == "b" else torch.long) if kind in "iub" else value
    )


def clean_data(name: str, data: Tensor, outer: Any, count: Tensor) -> Tensor:
    """The data in floats and in the site's shape, with masked entries replaced by a valid one."""
    value = as_tensor(data, f"The data at site '{name}'")
    if isinstance(value, Symbolic):
        return value
    value, wanted = value.detach(), outer.batch_shape + outer.event_shape
    try:
        shape = broadcast_shapes(value.shape, wanted, count.shape)
        events = shape[len(shape) - len(outer.event_shape) :]
        fits = shape.numel() == value.numel() and _takes_events(outer, events)
    except ValueError:
        shape, fits = wanted, False
    if not fits and value.dim():
        raise ValueError(
            f"Site '{name}' has data of shape {tuple(value.shape)}, but its distribution has shape "
            f"{tuple(wanted)} and its mask {tuple(count.shape)}. Reshape so that they agree."
        )
    value, used = value.expand(shape), (count > 0).expand(shape).to(value.device)
    if bad := int((used & ~value.isfinite()).sum()):
        raise ValueError(
            f"The data at site '{name}' contain NaN or infinity in {bad} of {value.numel()} "
            "entries. If they are missing, mask them: with `seen = torch.as_tensor(y).isfinite()`, "
            "write `with poutine.mask(mask=seen)`, or `.mask(seen)` before `.to_event(...)`."
        )
    if not used.all():
        value = torch.where(used, value, value[used][0] if used.any() else 1.0)
    return value


def _takes_events(outer: Any, shape: torch.Size) -> bool:
    """Whether a distribution's events may have that shape. An HMM's may be of any duration."""
    inner = outer
    while isinstance(inner, _WRAPPERS):
        inner = inner.base_dist
    wanted = list(outer.event_shape)
    if getattr(inner, "duration", 0) is None and wanted[-len(inner.event_shape)] == 1:
        wanted[-len(inner.event_shape)] = shape[-len(inner.event_shape)]
    return list(shape) == wanted


def check_real(name: str, distribution: Any) -> None:
    """Refuse complex parameters, which torch accepts and then gives a complex density."""
    if any(
        isinstance(value, Tensor) and value.is_complex() for value in vars(distribution).values()
    ):
        raise NotConjugateError(
            f"Site '{name}' gives a {type(distribution).__name__} a complex parameter, so it has "
            "no density. Use vb.distributions.ComplexNormal, or take torch.view_as_real of both "
            "the mean and the data."
        )


def check_support(name: str, distribution: Any, value: Tensor, count: Tensor) -> None:
    """Refuse data outside the distribution's support."""
    support = distribution.support
    if any(isinstance(end, Symbolic) for end in ends_of(support)):
        return  # `narrow_supports` sees to these
    inside = plain(support.check(plain(value))).cpu()
    if not support.event_dim and not (inside | (count == 0)).all():
        wanted = "non-negative whole numbers in range" if support.is_discrete else f"in {support}"
        other = "another likelihood"
        if isinstance(distribution, torch.distributions.Poisson):
            other = "vb.distributions.PoissonNormal, which takes a gain and read noise"
        raise ValueError(
            f"The data at site '{name}' must be {wanted} for a {type(distribution).__name__}. "
            f"Correct or mask the other entries, or use {other}."
        )


def _is_open(constraint: Any, value: Tensor) -> bool:
    """Whether it relates two parameters, of which one is latent and has only a placeholder."""
    ends = [end for end in ends_of(constraint) if isinstance(end, Tensor)]
    return constraints.is_dependent(constraint) or bool(ends and sites_in([value, *ends]))


def _is_curved(value: Any) -> bool:
    """Whether it is not linear in unknowns, whose placeholders may lie outside its domain."""
    return getattr(value, "linear", False) and isinstance(value.form, Opaque)


def check_parameters(name: str, distribution: Any, count: Tensor) -> None:
    """Do the validation that tracing turns off."""
    for parameter, constraint in getattr(distribution, "arg_constraints", {}).items():
        value = plain(vars(distribution).get(parameter))
        stated = vars(distribution).get(parameter)
        if isinstance(value, Tensor) and not (_is_open(constraint, stated) or _is_curved(stated)):
            valid = plain(constraint.check(value)).cpu()
            if not valid.all() and not (valid.shape == count.shape and valid[count > 0].all()):
                raise ValueError(
                    f"Site '{name}': `{parameter}` is NaN or outside {constraint}. Check the "
                    "constants that enter it."
                )
    if inner := vars(distribution).get("base") or vars(distribution).get("base_dist"):
        check_parameters(name, inner, count)
