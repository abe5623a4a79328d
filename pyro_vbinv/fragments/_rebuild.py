"""Evaluate a user's distribution at other parameters, in float64."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.distributions import Distribution, Transform

from ..tracing import Site, widen


def arguments(site: Site) -> dict[str, Any]:
    """What the site's distribution was constructed from."""
    d = site.distribution
    names = list(getattr(d, "arg_constraints", ()))
    for pair in (("probs", "logits"), ("gate", "gate_logits")):
        if set(pair) <= set(names):
            names.remove(pair[0] if pair[1] in vars(d) else pair[1])
    return {name: getattr(d, name) for name in names}


def log_density(site: Site, names: list[str], **fixed: Any) -> Callable[..., Tensor]:
    """The function (value, *parameters) -> log density, for the parameters in `names`."""
    kind, refusal = (
        type(site.distribution),
        site.refusal(
            "the guide has no rule for it, and cannot rebuild it from its parameters",
            "Use a supported one, or add a rule with vb.register_fragment.",
        ),
    )

    def evaluate(value: Tensor, *parameters: Tensor) -> Tensor:
        try:
            return kind(**dict(zip(names, parameters)), **fixed, validate_args=False).log_prob(
                value
            )
        except TypeError as error:
            raise refusal from error

    return evaluate


def widened(part: Any) -> Any:
    """A float64 copy of a distribution with constant parameters, that validates nothing."""
    if isinstance(part, Tensor):
        return widen(part).clone()
    if isinstance(part, list):
        return [widened(item) for item in part]
    if not isinstance(part, Distribution | Transform):
        return part
    twin = copy.copy(part)
    vars(twin).update({k: widened(v) for k, v in vars(part).items() if k != "_inv"})
    vars(twin)["_validate_args"] = False
    return twin
