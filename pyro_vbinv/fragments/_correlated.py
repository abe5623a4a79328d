"""The rule for correlated normal noise, which is white in its whitened rows (guides/noise.md)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch

from ..distributions import CorrelatedNormal
from ..operators import FLOAT, compact
from ..tracing import Linear, Monomial, Site
from ._base import Fragment
from ._normal import Normal
from ._power import PowerFactor
from ._registry import register_fragment


class Whitened(Normal):
    """A normal factor on the innovations of correlated noise, one for each datum.

    Attributes:
        least_frequency: Below this, in cycles per datum, its spectrum is too coarse to be checked.
    """

    rule = "conjugate normal, after whitening"

    def __init__(self, site: Site, rows: Linear, scale: Monomial) -> None:
        super().__init__(site, rows, scale)
        self.least_frequency = 2 / max(site.distribution.whitening.spectrum.shape[1:])


@register_fragment(CorrelatedNormal)
def _build(site: Site) -> Sequence[Fragment]:
    """Divide by the known part of the scale and whiten. One number is left to scale all rows."""
    d = site.distribution
    whitening = d.whitening
    scale = site.scale(d.scale)
    if not scale.is_uniform or any(
        power.elements is None and site.latents[name].shape.numel() > 1
        for name, power in scale.powers.items()
    ):
        raise site.refusal(
            "its scale is not one learned number times a known map",
            "Compute the map from the data, as vb.measure_noise does.",
        )
    known = scale.coefficient.expand(site.shape.numel()).reshape(site.shape)
    seen = whitening.seen.to(FLOAT)
    masked = replace(site, count=site.count * (1.0 if seen.all() else seen))
    rows = masked.rows(whitening @ (site.residual() / known))
    learned = replace(scale, coefficient=torch.ones((), dtype=FLOAT))
    # Each datum takes an equal share of the log-determinant.
    constant = compact(whitening.log_det / seen.sum() - known.log())
    return [Whitened(masked, rows, learned), PowerFactor(masked, [], constant)]
