"""Several sites as one vector."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import torch

from ...operators import LinearOperator, add, compose, select
from ...tracing import Latent, Linear


def ranges(latents: Mapping[str, Latent]) -> dict[str, slice]:
    """Each site's part of the vector."""
    ends = [0, *itertools.accumulate(site.shape.numel() for site in latents.values())]
    return {name: slice(a, b) for name, a, b in zip(latents, ends, ends[1:])}


def stacked(rows: Linear, parts: Mapping[str, slice], size: int) -> LinearOperator:
    """The rows as one operator on the vector in which each site takes its part."""
    return add(
        [
            compose(operator, select(torch.arange(parts[name].start, parts[name].stop), (size,)))
            for name, operator in rows.terms.items()
            if name in parts
        ]
    )
