"""Densities whose support has a moving end, and the uniform prior. See guides/scales.md."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor
from torch import distributions as td

from ..operators import FLOAT
from ..tracing import Monomial, Site, Symbolic
from ._abilities import FreeFormPrior
from ._base import Fragment, Traits
from ._beliefs import Beliefs
from ._density import Density
from ._power import PowerFactor
from ._quadrature import likelihood
from ._registry import register_fragment


@register_fragment(td.Uniform)
def _box(site: Site) -> Fragment:
    """On the unknowns it is a constant; the block's constraint keeps them inside."""
    if site.observed:
        return likelihood(site)
    d = site.distribution
    fragment = PowerFactor(site, [], -(site.constant(d.high) - site.constant(d.low)).log())
    fragment.rule = "uniform prior"
    return fragment


@register_fragment(td.Uniform, hyperprior=True)
def _uniform(site: Site) -> Fragment:
    d = site.distribution
    if not site.observed:
        return Density(site)
    if isinstance(getattr(width := d.high - d.low, "form", None), Monomial):
        return PowerFactor(site, [(-1.0, site.scale(width), 0)])
    return _Width(site)


class _Width(FreeFormPrior):
    """Uniform data between a constant and a multiple of one site, as a function of that site."""

    rule = "uniform data, by quadrature"
    traits = Traits(exact_conditionals=True)

    def __init__(self, site: Site) -> None:
        self.scales = site.scale(site.distribution.low), site.scale(site.distribution.high)
        self._name, *others = {name for end in self.scales for name in end.powers}
        if others or site.latents[self._name].shape.numel() > 1:
            raise site.refusal(
                "its width depends on several latent values", "Fix one end, and share the other."
            )
        self._counts, one = site.count.expand(site.shape).flatten(), torch.ones((), dtype=FLOAT)
        super().__init__(replace(site, value=one, count=one))

    @property
    def variable(self) -> str:
        return self._name

    def log_prior(self, q: Beliefs, values: Tensor) -> Tensor:
        low, high = (
            end.coefficient * values ** sum(power.exponent for power in end.powers.values())
            for end in self.scales
        )
        return -torch.xlogy(self._counts, high - low).sum(1, keepdim=True)

    def bound(self, q: Beliefs) -> Tensor:
        return q.marginals[self._name].expect(lambda values: self.log_prior(q, values))


@register_fragment(td.Pareto, hyperprior=True)
def _pareto(site: Site) -> Fragment:
    d = site.distribution
    if not site.observed or not isinstance(d.scale, Symbolic):
        return Density(site)
    logs = site.constant(site.value).log()
    return PowerFactor(
        site,
        [(lambda alpha: alpha, site.scale(d.scale), 0)],
        lambda alpha: alpha.log() - (alpha + 1) * logs,
        [site.parameter(d.alpha, "`alpha`")],
    )
