"""The Markov field, which applies the rule of its base distribution to the rows L x.

A second fragment corrects the power of the scale in the normaliser. See guides/gaussian.md, and
guides/spatial.md for the Matérn field.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from ..distributions import LOG_2PI, MarkovField, MaternField
from ..operators import fixed_noise, rms
from ..tracing import Site, Symbolic, map_parameters, must_be_held
from ._base import Fragment
from ._build import build
from ._factor import constant_term
from ._normal import normal
from ._power import PowerFactor
from ._registry import register_fragment


@register_fragment(MarkovField)
def _build(site: Site) -> Sequence[Fragment]:
    """Build the base's fragments on the field's rows, and the correction of their normaliser."""
    field = site.distribution
    operator = field.operator
    base = copy.copy(field.base)
    if "loc" not in vars(base) or "scale" not in vars(base):
        raise site.refusal(
            f"its base, a {type(base).__name__}, has no loc and scale",
            "Use a location-scale family such as Normal, Laplace or Horseshoe.",
        )
    scale = field.row_scale().double()
    base.loc = base.loc.double() * scale
    base.scale = base.scale.double() * scale
    first: Any = (..., *[0] * len(operator.input_shape))  # This picks one element of each field.
    count = site.count[first] if site.count.dim() else site.count
    rows_count = count[(..., *[None] * len(operator.output_shape))]

    fragments = []
    if operator.shape[0]:
        rows = replace(site, distribution=base, value=operator @ site.value, count=rows_count)
        fragments = build(rows)
    if operator.shape[0] > operator.shape[1]:
        for fragment in fragments:
            fragment.traits = replace(fragment.traits, is_field=True)

    # Each row's density divides by the scale once, which is more often than the field's does.
    whole = replace(site, value=site.value[first], count=count)
    surplus = float(operator.shape[0] - field.exponent)
    correction = PowerFactor(whole, [(surplus, whole.scale(field.scale), 0)])
    correction.improper = _signature(field)
    correction.traits = replace(correction.traits, ignores_level=_ignores_level(field))
    return [*fragments, correction]


@register_fragment(MaternField)
def _matern(site: Site) -> Sequence[Fragment]:
    """Build |(κ² − Δ) x|² as κ⁴ |x|² + 2 κ² |D x|² + |Δ x|², whose rows do not depend on κ."""
    field = map_parameters(torch.Tensor.double, site.distribution)
    for parameter in (field.range, field.scale):
        if isinstance(parameter, Symbolic) and not parameter.known:
            raise must_be_held(site, parameter)
    kappa, noise = field.kappa_and_noise()
    differences, laplacian = field.operators()
    first: Any = (..., *[0] * len(field.event_shape))  # This picks one element of each field.
    count = site.count[first] if site.count.dim() else site.count
    terms = [
        (site.value.flatten(-len(field.event_shape)), noise / kappa**2),
        (differences @ site.value, noise / (2**0.5 * kappa)),
        (laplacian @ site.value, noise),
    ]
    fragments: list[Fragment] = []
    constant = field.log_normalizer()
    for rows, scale in terms:
        own = replace(site, value=rows, count=count[..., None])
        fragments.append(normal(own, rows, scale[..., None]))
        constant = constant + rows.shape[-1] * (scale.log() + LOG_2PI / 2)
    counts = count.expand(site.value[first].shape)
    return [*fragments, constant_term(site, constant * counts)]


def _ignores_level(field: MarkovField) -> bool:
    """Say whether the start may take it that adding a constant leaves the density unchanged."""
    # Under the normalisation "rows", the narrower start that follows lets the scale slide to zero.
    if field.nonnegative or field.normalization == "rows":
        return False
    noise = fixed_noise(1, field.operator.shape[1])
    rough, flat = field.operator.matvec(torch.cat([noise, torch.ones_like(noise)]))
    return rms(flat) < 1e-12 * rms(rough)


def _signature(field: MarkovField) -> str:
    """Describe the field so that equal descriptions mean the same missing normalising constant."""
    operator = field.operator
    base = field.base
    action = float(operator.matvec(fixed_noise(1, operator.shape[1])).norm())
    parameters = {name: getattr(base, name) for name in base.arg_constraints}
    known = [
        f"{name}={float(value.double().mean()):.6g}"
        for name, value in parameters.items()
        if not isinstance(value, Symbolic) and value.numel()
    ]
    return (
        f"MarkovField({operator.shape}, norm {action:.8g}, k={field.exponent}, "
        f"{type(base).__name__}({', '.join(known)}), nonnegative={field.nonnegative})"
    )
