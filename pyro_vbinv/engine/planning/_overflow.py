"""Find values at which a model can be read although it overflows in the bulk of its priors.

A model is first read at values of order one, which know nothing of the data's units. A growth rate
of that size, times a time in seconds, makes an exponential overflow.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ...distributions import Bounds
from ...operators import FLOAT, ordinary_tensors, seeded
from ...tracing import (
    ModelCall,
    any_value,
    latent_nodes,
    latent_support,
    scalar_support,
    site_log_density,
)
from ._prior_scan import scan_priors

_LOG = logging.getLogger(__name__)
_FACTORS = tuple(10.0**-power for power in range(16))  # A site is shrunk by one of these.
_MARGIN = 1e-3  # This takes an exponent that is just finite to below one.


@ordinary_tensors()
def starts_without_overflow(call: ModelCall) -> dict[str, Tensor]:
    """Return a value for each latent site, with as few as possible shrunk towards zero.

    The result is empty if the model does not overflow at its usual values, if no shrinking helps,
    or if the model cannot be run at all.
    """
    try:
        with seeded():
            return _starts(call)
    except Exception as error:  # The error that led here is the one for the user to see.
        _LOG.debug("The model cannot be tried for an overflow: %r", error)
        return {}


def _starts(call: ModelCall) -> dict[str, Tensor]:
    nodes = latent_nodes(call.sketch())
    central = {name: node["value"] for name, node in nodes.items()}
    values = dict(central)
    for name, candidate in scan_priors(call, {}).items():
        if name in values:
            values[name] = candidate.value.reshape(values[name].shape).to(values[name])
    if all(_is_finite(call, usual) for usual in ({}, central, values)):
        return {}

    starts = {name: _shrunk(nodes[name], values[name], _FACTORS[-1]) for name in nodes}
    if not _is_finite(call, starts):
        return {}
    for name, node in nodes.items():
        trials = ((f, {**starts, name: _shrunk(node, values[name], f)}) for f in _FACTORS)
        factor = next(factor for factor, trial in trials if _is_finite(call, trial))
        starts[name] = _shrunk(node, values[name], 1.0 if factor == 1 else factor * _MARGIN)
        _LOG.debug("The model is finite with '%s' at %.0e of its usual value.", name, factor)
    return starts


def _shrunk(node: dict[str, Any], value: Tensor, factor: float) -> Tensor:
    """Move a site's value towards the point of its support that is nearest to zero."""
    support = latent_support(node["fn"])
    if factor == 1 or support.is_discrete or scalar_support(support).event_dim:
        return value
    bounds = Bounds.of(support, value.shape)
    anchor = torch.zeros(value.numel(), dtype=FLOAT)
    if bounds.low is not None or bounds.high is not None:
        anchor = anchor.clamp(bounds.low, bounds.high)
    anchor = anchor.reshape(value.shape).to(value)
    return anchor + factor * (value - anchor)


def _is_finite(call: ModelCall, values: Mapping[str, Tensor]) -> bool:
    """Say whether the model has a density at these values, with any others at plain points."""
    try:
        trace = call.run(values, lambda message: any_value(message["fn"]))
    except torch.linalg.LinAlgError:
        return False
    sites = (node for node in trace.nodes.values() if "latent" in node.get("infer", {}))
    return all(site_log_density(node, precisely=True).isfinite().all() for node in sites)
