"""The values that a latent site may take.

Its prior bounds it, and so do data whose support depends on it.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from ..distributions import Bounds
from ..operators import FLOAT
from ._forms import Monomial
from ._model import Latent, TracedModel
from ._site import Site
from ._symbolic import Symbolic, quoted, widen

_CIRCULAR = dist.VonMises, dist.SineBivariateVonMises


def latent_support(prior: Any) -> Any:
    """Return a prior's support, which for an angle is the one turn around the prior's centre.

    Pyro gives an angle the whole real line, on which its density repeats and cannot be normalised.
    """
    inner = prior
    while not isinstance(inner, dist.TransformedDistribution) and hasattr(inner, "base_dist"):
        inner = inner.base_dist
    if not isinstance(inner, _CIRCULAR):
        return prior.support
    turn = constraints.interval(prior.mean - math.pi, prior.mean + math.pi)
    return constraints.independent(turn, prior.event_dim)


def scalar_support(support: Any) -> Any:
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def ends_of(support: Any) -> list[Any]:
    """The lower and the upper bound; None for one that is lacking."""
    return [getattr(scalar_support(support), end, None) for end in ("lower_bound", "upper_bound")]


def narrow_supports(model: TracedModel) -> None:
    """Confine each such site to the values under which all the data are possible."""
    for site in model.sites.values():
        if site.observed and not isinstance(site.distribution, dist.Unit):
            for sign, end in zip((1, -1), ends_of(site.distribution.support)):
                # A held site's density is zero beyond any end, so it needs only the plain ones.
                if isinstance(end, Symbolic) and (not end.known or _is_plain(end, site)):
                    name, low, high = _limits(site, end.expand(site.shape), sign, model)
                    model.latents[name] = _within(model.latents[name], low, high, site)


def _is_plain(end: Any, site: Site) -> bool:
    single = isinstance(end.form, Monomial) and len(end.form.powers) == 1 and not end.varies
    return single and not isinstance(site.value, Symbolic)


def _limits(site: Site, end: Any, sign: int, model: TracedModel) -> tuple[str, Tensor, Tensor]:
    """Solve sign · coefficient · θ^power ≤ sign · datum for each element of the one site θ."""
    form = end.form
    if not _is_plain(end, site):
        raise site.refusal(
            f"its support depends on {quoted(end.sites)}, other than by one positive factor",
            "Use a likelihood whose support is fixed, such as Normal.",
        )
    ((name, (elements, power)),) = form.powers.items()
    assert elements is not None
    used = (site.count > 0).expand(site.shape) & (elements >= 0) & (form.coefficient != 0)
    coefficient, index = form.coefficient[used], elements[used]
    limit = (widen(site.value)[used] / coefficient).clamp(min=0) ** (1 / power)
    caps = sign * coefficient * power > 0
    low = torch.zeros(model.latents[name].shape.numel(), dtype=FLOAT)
    high = torch.full_like(low, math.inf).scatter_reduce(0, index[caps], limit[caps], "amin")
    return name, low.scatter_reduce(0, index[~caps], limit[~caps], "amax"), high


def _within(latent: Latent, low: Tensor, high: Tensor, site: Site) -> Latent:
    old = latent.bounds
    low = low if old.low is None else low.maximum(old.low)
    high = high if old.high is None else high.minimum(old.high)
    if not (low < high).all():
        raise ValueError(
            f"The data at site '{site.name}' are impossible at every value that the prior of "
            f"'{latent.name}' allows. Correct or mask them, or widen that prior."
        )
    bounds = Bounds(low, high if high.isfinite().any() else None)
    inside = bounds.constrain(bounds.unconstrain(latent.value.flatten()).nan_to_num(0.0, 0.0, 0.0))
    support, value = bounds.support(latent.shape), inside.reshape(latent.shape)
    return replace(latent, bounds=bounds, support=support, value=value)
