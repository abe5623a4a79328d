"""An exponential prior on non-negative unknowns: half a Laplace. See guides/ls-apc.md."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import pyro.distributions as dist
import torch

from ..tracing import Site
from ._base import Fragment
from ._families import LAPLACE
from ._mixture import ScaleMixture
from ._power import PowerFactor
from ._quadrature import likelihood
from ._registry import register_fragment


@register_fragment(torch.distributions.Exponential)
def _build(site: Site) -> Fragment | Sequence[Fragment]:
    if site.observed:
        return likelihood(site)
    laplace = dist.Laplace(0.0, 1 / site.distribution.rate.double(), validate_args=False)
    whole = ScaleMixture(replace(site, distribution=laplace), LAPLACE)
    return [whole, PowerFactor(site, [], math.log(2))]
