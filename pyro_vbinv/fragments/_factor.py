"""The rules for a `pyro.factor`, one for each array that it sums. See guides/predictors.md."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch import distributions as td

from ..distributions import LOG_2PI
from ..operators import FLOAT
from ..tracing import Site, Summand, SummandForm, Symbolic, must_be_held, plain, summands
from ._base import Fragment
from ._power import PowerFactor
from ._predictors import Predictors

Build = Callable[[Site], list[Fragment]]


def factor(site: Site, build: Build) -> list[Fragment]:
    """Return the fragments of a factor. `build` gives those of a site with a distribution."""
    value = site.distribution.log_factor
    if not isinstance(value, Symbolic):
        return [PowerFactor(site, [], site.constant(value))]
    parts = summands(value.double(), site.count.expand(site.shape))
    return [f for part in parts if plain(part.weight).any() for f in _of_summand(site, part, build)]


def _of_summand(site: Site, summand: Summand, build: Build) -> list[Fragment]:
    form, weight, value = summand
    if isinstance(weight, Symbolic) and not weight.known:
        raise must_be_held(site, weight)
    if form is SummandForm.CONSTANT:
        return [constant_term(site, weight * value)]
    if form is not SummandForm.OTHER and (plain(weight) <= 0).all():
        return _penalty(site, summand, build)
    if not site.predictors:
        raise site.refusal(
            "it is no sum of squares or magnitudes of linear values",
            "State it as a sample site with one of Pyro's distributions.",
        )
    if form is not SummandForm.OTHER:
        value = value.square() if form is SummandForm.SQUARE else value.abs()
    if isinstance(weight, Symbolic):
        value, weight = weight * value, (plain(weight) != 0).to(FLOAT)
    assert isinstance(value, Symbolic)
    return [Predictors(site, value, weight)]


def constant_term(site: Site, value: Tensor) -> Fragment:
    """Build the fragment of a term that no Gaussian site enters."""
    if isinstance(value, Symbolic) and not value.known:
        raise must_be_held(site, value)
    total = replace(site, value=torch.zeros(()), count=torch.ones((), dtype=FLOAT))
    fragment = PowerFactor(total, [], lambda own: own, [total.parameter(value.sum())])
    fragment.rule = ""
    return fragment


def _penalty(site: Site, summand: Summand, build: Build) -> list[Fragment]:
    """Build a penalty as normal or Laplace data at zero, and take their normaliser off again."""
    form, weight, rows = summand
    is_used = plain(weight) != 0
    strength = -weight if is_used.all() else torch.where(is_used, -weight, 1.0)
    distribution: td.Distribution
    if form is SummandForm.SQUARE:
        scale = (2 * strength) ** -0.5
        distribution = td.Normal(rows, scale, validate_args=False)
        normaliser = scale.log() + LOG_2PI / 2
    else:
        distribution = td.Laplace(rows, 1 / strength, validate_args=False)
        normaliser = math.log(2) - strength.log()
    zeros = torch.zeros(rows.shape, dtype=FLOAT)
    data = replace(site, distribution=distribution, value=zeros, count=is_used.to(FLOAT))
    return [*build(data), constant_term(site, normaliser * is_used)]
