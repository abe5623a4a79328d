"""Mixtures of a few normals around one predictor, such as a spike and a slab.

Expectation propagation has a closed form for them; see guides/propagation.md. Without it, a general
mixture is fitted as in guides/quadrature.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch import distributions as td

from ..distributions import SpikeAndSlab
from ..operators import fixed_noise
from ..tracing import Formula, Linear, Site
from ._base import Fragment
from ._beliefs import Beliefs, Moments
from ._components import Components
from ._mixture import Mixing, ScaleMixture
from ._propagation import Gain, NormalMixtureDensity
from ._quadrature import Quadrature
from ._registry import register_fragment


class NormalMixture(Quadrature, NormalMixtureDensity):
    """A mixture whose component k says that z + gaps[k] + shift[k] ~ Normal(0, scale[k]).

    The rows z are the first component's residuals, and `gaps` are the constants by which the
    others' differ from them. The parameters are the components' logits, scales and shifts.
    """

    gain = Gain.ACCURACY

    def __init__(
        self, site: Site, rows: Linear, gaps: Tensor, parameters: Sequence[Formula]
    ) -> None:
        def density(z: Tensor, logits: Tensor, scale: Tensor, shift: Tensor) -> Tensor:
            normal = td.Normal(-gaps - shift, scale, validate_args=False)
            return (logits + normal.log_prob(z[..., None])).logsumexp(-1)

        super().__init__(site, rows, density, parameters)
        self._gaps = gaps
        self.rows_are_residuals = True

    def peak_width(self, q: Beliefs, *parameters: Tensor) -> Tensor:
        """Return the scale of the narrowest component."""
        _, scale, _ = parameters
        return scale.amin(-1)

    def components(self, q: Beliefs, cavity: Moments, *parameters: Tensor) -> Components:
        logits, scale, shift = (part.reshape(-1, self._gaps.shape[1]).T for part in parameters)
        return Components(scale.square(), logits, -self._gaps.T - shift, scale.new_ones(()))


@register_fragment(td.MixtureSameFamily)
def _normal_mixture(site: Site) -> Fragment:
    """Build a mixture whose components share a linear predictor and differ in offset and scale."""
    parts = site.distribution.component_distribution
    if not isinstance(parts, td.Normal):
        raise site.refusal("its components are not Normal", "Use Normal components.")
    count = parts.batch_shape[-1]
    by_component = replace(
        site, value=site.value[..., None].expand(*site.shape, count), count=site.count[..., None]
    )
    residuals = by_component.value.double() - parts.loc.double()
    all_rows, shift = by_component.shifted_rows(residuals)
    if all_rows.curve is not None:
        raise site.refusal("its components' means are not linear", "Use StudentT noise.")
    for operator in all_rows.terms.values():
        images = operator.matvec(fixed_noise(1, operator.shape[1])).reshape(-1, count)
        if not torch.allclose(images, images[:, :1], rtol=1e-9, atol=0):
            raise site.refusal(
                "its components have different linear predictors",
                "Write their means as (A @ x)[..., None] + offsets, with offsets constant.",
            )
    offsets = all_rows.offset.reshape(-1, count)
    gaps = offsets - offsets[:, :1]
    rows, _ = site.shifted_rows(residuals[..., 0])
    logits = site.distribution.mixture_distribution.logits
    given = (logits, parts.scale, 0 * gaps[0] if shift is None else shift)
    parameters = [site.parameter(value, "a weight or a scale", tail=1) for value in given]
    return NormalMixture(site, rows, gaps, parameters)


@register_fragment(SpikeAndSlab)
class SpikeAndSlabMixture(ScaleMixture):
    """The spike and slab, which is a scale mixture of two variances.

    Under mean field each row would stay with the component that it starts in, so that rule serves
    only as the start of expectation propagation.
    """

    def __init__(self, site: Site) -> None:
        d = site.distribution
        mixing = Mixing(SpikeAndSlab.standard_log_density, draw=_draw_precision)
        super().__init__(site, mixing, d.probs, d.spike)
        self.gain = Gain.EVERYTHING
        self.selects = True
        self.shape = site.shape

    def components(self, q: Beliefs, cavity: Moments, *parameters: Tensor) -> Components:
        probs, spike = (part.reshape(-1) for part in parameters)
        parts = Components.centred(
            torch.stack([spike.square(), torch.ones_like(spike)]),
            torch.stack([(-probs).log1p(), probs.log()]),
        )
        return replace(parts, scale=q.moment(self.scale, -2).rsqrt())


def _draw_precision(square: Tensor, previous: Tensor, probs: Tensor, spike: Tensor) -> Tensor:
    """Draw each row's component given the row, and return that component's precision."""
    slab_logit = probs.logit() + spike.log() + square * (spike**-2 - 1) / 2
    return torch.where(torch.rand_like(slab_logit) < slab_logit.sigmoid(), 1.0, spike**-2)
