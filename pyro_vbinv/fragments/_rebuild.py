"""Evaluate a user's distribution at other parameters, in float64."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..tracing import Site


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
