"""Turn the last state of a fit into what the posterior reports.

Under expectation propagation, some marginals are better than the Gaussian's. See
guides/propagation.md.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ..distributions import Table
from ..fragments import Flux, NormalMixtureDensity, Propagated, TiltedMarginal
from ..operators import Identity
from .graph import FactorGraph, State, with_variance


class Outcome(NamedTuple):
    """The q that is reported, with the marginals that improve on it.

    Attributes:
        products: By Gaussian site, the tilted marginals, each the product of a cavity and the
            exact prior. They are closer to the posterior's than the Gaussian's are.
        inclusion: By site, each element's probability of the slab.
        fluxes: By site, the marginal of the log of positive unknowns under a wide prior.
    """

    q: State
    products: Mapping[str, TiltedMarginal]
    inclusion: Mapping[str, Tensor]
    fluxes: Mapping[str, Table]

    @classmethod
    def of(cls, graph: FactorGraph, q: State) -> Outcome:
        """Return the outcome of a fit that has ended at `q`."""
        products = {}
        inclusion = {}
        fluxes = {}
        for fragment in graph.propagated:
            site = fragment.site
            density = fragment.inner
            if isinstance(density, Flux):
                parameters = fragment.typical_parameters(q)
                fluxes[site] = density.table(q, fragment.cavity(q), *parameters)
            components = fragment.components(q)
            if components is None:
                continue
            cavity = fragment.cavity(q)
            if isinstance(density, NormalMixtureDensity) and density.selects:
                # The slab is the last component. A masked element keeps its prior probability.
                prior = components.log_weights[-1].exp()
                slab = components.product(cavity)[0][-1].where(fragment.count > 0, prior)
                inclusion[site] = slab.reshape(density.shape)
            if _is_elementwise_prior(fragment) and _has_usable_cavities(graph, q, site):
                products[site] = TiltedMarginal(cavity, components, -fragment.rows[0].offset)
        q = _with_final_variances(graph, graph.completed(q))
        return cls(q, products, inclusion, fluxes)


def _is_elementwise_prior(fragment: Propagated) -> bool:
    """Say whether the fragment's rows are the elements of its own site, each counted once."""
    terms = fragment.rows[0].terms
    if list(terms) != [fragment.site] or not (fragment.count == 1).all():
        return False
    return isinstance(terms[fragment.site], Identity)


def _has_usable_cavities(graph: FactorGraph, q: State, name: str) -> bool:
    """Say whether the site's tilted marginals are better than those of its block's Gaussian."""
    block = next(block for block in graph.blocks if name in block.parts)
    # Probes make the cavities noisy, but raised weights leave the Gaussian's marginals worse.
    if not (block.choice.plan.monotone or q.caution > 0):
        return False
    return graph.latents[name].chart is None and not block.constraint.truncates


def _with_final_variances(graph: FactorGraph, q: State) -> State:
    """Update truncated marginals whose variances a sweep has only estimated, from few probes."""
    gaussians = dict(q.gaussians)
    for i, gaussian in q.gaussians.items():
        if gaussian.truncation and gaussian.covariance and not graph.blocks[i].choice.plan.monotone:
            truncation = with_variance(gaussian.truncation, gaussian.covariance.variance())
            gaussians[i] = replace(gaussian, truncation=truncation)
    return replace(q, gaussians=gaussians)
