"""Whether and where a nonlinear model may be linearised. See guides/nonlinear.md.

Two kinds of model would be fitted very badly by a linearisation. Positive unknowns under a wide
prior are read as fluxes instead, and a non-centred effect with many scales is refused.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ... import _thresholds as thresholds
from ...distributions import Bounds
from ...fragments import Fragment
from ...operators import FLOAT, as_constant, fixed_noise
from ...tracing import (
    Latent,
    ModelCall,
    NotConjugateError,
    TracedModel,
    latent_nodes,
    site_log_density,
    unwrap,
)
from ..graph import Options

_TRIAL_FACTORS = 10 ** torch.arange(-8, 8.1, 0.5, dtype=FLOAT)
_UNSCALED = len(_TRIAL_FACTORS) // 2  # This is the index of the factor one.
_GROSS_MISFIT = 1e4  # A real unknown is rescaled only if zero fits so many times better.
_SINGLE_FLUXES = 3  # The most sites that are each tried as the only flux.


def linearised_options(options: Options, singles: bool) -> Options:
    """Return the options under which nonlinear maps are linearised, first at the user's `init`.

    With `singles`, small constrained sites in a map are linearised too, and not integrated.
    """
    starts = {**options.reading.starts, **_given_starts(options.init)}
    reading = replace(options.reading, curves=True, rates=True, singles=singles, starts=starts)
    return replace(options, reading=reading)


def predictor_options(options: Options) -> Options:
    """Return the options under which a density without a rule of its own gets the general one."""
    starts = {**options.reading.starts, **_given_starts(options.init)}
    return replace(options, reading=replace(options.reading, predictors=True, starts=starts))


def _given_starts(init: Any) -> dict[str, Tensor]:
    """Return the starting means of a user's `init`, be it a mapping or an earlier posterior."""
    if init is None or isinstance(init, Mapping):
        return {name: as_constant(value, f"init['{name}']") for name, value in (init or {}).items()}
    unknowns = filter(init.is_unknown, init.like)
    return {name: init.mean(name).reshape(init.like[name].shape) for name in unknowns}


def rescaled_starts(traced: TracedModel, fragments: Sequence[Fragment]) -> dict[str, Tensor]:
    """For unknowns that start in the wrong units, find the multiple that fits best.

    A map may be flat at the wrong scale, as a transmission is, and then shows no way back. An
    exponential may be so large there that its tangent is useless.
    """
    mapped = [
        (fragment.rows[0], curve, target)
        for fragment in fragments
        if fragment.observed and len(fragment.rows) == 1
        if (curve := fragment.rows[0].curve) is not None
        if (target := fragment.start_target()) is not None
    ]
    values = {name: latent.value.flatten().to(FLOAT) for name, latent in traced.latents.items()}

    def misfits(name: str, factors: Tensor) -> Tensor:
        total = torch.zeros_like(factors)
        for rows, curve, target in mapped:
            if name in curve.parts:
                start = torch.cat([values[site] for site in curve.parts])
                points = start.repeat(len(factors), 1)
                points[:, curve.parts[name]] *= factors[:, None]
                residuals = (curve.at(points) - rows.offset - target)[:, curve.seen]
                total += residuals.square().sum(1).nan_to_num(torch.inf)
        return total

    def is_doubtful(name: str, latent: Latent) -> bool:
        if latent.bounds.low is not None or latent.bounds.high is not None:
            return latent.bounds.is_positive
        shrunk, unscaled = misfits(name, _TRIAL_FACTORS[[0, _UNSCALED]])
        return bool(unscaled > _GROSS_MISFIT * shrunk)

    rescaled = {}
    for name, latent in traced.latents.items():
        if not (latent.is_unknown and is_doubtful(name, latent)):
            continue
        misfit = misfits(name, _TRIAL_FACTORS)
        if misfit.min() < 0.5 * misfit[_UNSCALED]:
            # Of nearly equal fits the largest is taken, since near zero there is no scale to go by.
            values[name] = values[name] * _TRIAL_FACTORS[misfit <= 1.2 * misfit.min()].max()
            rescaled[name] = values[name].reshape(latent.shape)
    return rescaled


def flux_options(call: ModelCall, options: Options) -> list[Options]:
    """List options under which sites with wide priors are positive unknowns, or the logs of such.

    Under a wide prior the posterior is far from Gaussian in the log, where it would be linearised.
    All such sites are tried together first, and then each alone.
    """
    if options.point_unknowns:
        return []
    wide = wide_sites(call)
    groups = [wide] if wide else []
    if len(wide) > 1:
        groups += [[name] for name in wide[:_SINGLE_FLUXES]]
    return [
        replace(options, reading=replace(options.reading, rates=True, fluxes=names))
        for names in groups
    ]


def wide_sites(call: ModelCall) -> list[str]:
    """List the vectors whose prior is too wide for a linearisation in their logs."""
    nodes = latent_nodes(call.sketch())
    return [name for name, node in nodes.items() if _spans_decades(unwrap(node)[0], node["value"])]


def _spans_decades(prior: Any, value: Tensor) -> bool:
    """Say whether a site that is too large to integrate has a wide prior on its log."""
    families = torch.distributions
    if value.numel() <= thresholds.MAX_DIMENSIONS_BESIDE_MAP:
        return False
    if isinstance(prior, families.Normal | families.LogNormal):
        return bool((prior.scale >= thresholds.WIDE_LOG_PRIOR).all())
    if isinstance(prior, families.Gamma):  # The variance of its log is the trigamma function.
        return bool((prior.concentration.polygamma(1) >= thresholds.WIDE_LOG_PRIOR**2).all())
    return isinstance(prior, families.HalfCauchy)


def refuse_local_products(call: ModelCall, refusal: Exception, least: int) -> None:
    """Refuse a model in which a centred normal site enters only times a positive one.

    Args:
        call: The model and its arguments.
        refusal: Why the model would have to be linearised.
        least: A positive site with fewer elements is let pass, since it can be integrated.
    """
    try:
        products = _local_products(call, least)
    except (TypeError, ValueError, RuntimeError):  # The model fails on plain tensors too.
        raise refusal from None
    if products:
        unknown, scale = products[0]
        raise NotConjugateError(
            f"{refusal} Here the non-centred effect is '{unknown}' times '{scale}', and its "
            f"centred form samples that product from Normal(0, {scale})."
        )


def _local_products(call: ModelCall, least: int) -> list[tuple[str, str]]:
    nodes = latent_nodes(call.sketch())
    values = {name: _off_centre(node, seed) for seed, (name, node) in enumerate(nodes.items())}
    return [
        (unknown, scale)
        for unknown in nodes
        if _is_centred_normal(nodes[unknown])
        for scale, node in nodes.items()
        if values[scale].numel() >= least
        and _broadcasts(values[scale], values[unknown])
        and Bounds.of(node["fn"].support, values[scale].shape).is_positive
        and _enter_only_as_product(call, values, unknown, scale)
    ]


def _broadcasts(scale: Tensor, unknown: Tensor) -> bool:
    pairs = zip(reversed(scale.shape), reversed(unknown.shape))
    return scale.dim() <= unknown.dim() and all(a in (1, b) for a, b in pairs)


def _is_centred_normal(node: dict[str, Any]) -> bool:
    prior = unwrap(node)[0]
    return isinstance(prior, torch.distributions.Normal) and not prior.loc.any()


def _off_centre(node: dict[str, Any], seed: int) -> Tensor:
    """Move a bounded site's value at random, so that a factor of one does not hide a product."""
    value = node["value"]
    bounds = Bounds.of(node["fn"].support, value.shape)
    if node["fn"].support.is_discrete or unwrap(node)[0].event_shape or bounds.low is None:
        return value
    free = bounds.unconstrain(value.double().cpu().flatten())
    moved = bounds.constrain(free + 0.5 * fixed_noise(len(free), seed=seed))
    return moved.reshape(value.shape).to(value)


def _enter_only_as_product(
    call: ModelCall, values: dict[str, Tensor], unknown: str, scale: str
) -> bool:
    """Test whether moving the scale into the unknown leaves all other densities as they were."""

    def densities(changed: dict[str, Tensor]) -> Tensor:
        nodes = call.run({**values, **changed}).nodes.values()
        parts = [
            site_log_density(node).flatten().detach().cpu()
            for node in nodes
            if "latent" in node.get("infer", {}) and node["name"] not in (unknown, scale)
        ]
        return torch.cat([torch.zeros(0), *parts]).double()

    before = densities({})
    doubled = densities({unknown: 2 * values[unknown]})
    merged = densities(
        {unknown: values[unknown] * values[scale], scale: torch.ones_like(values[scale])}
    )
    return bool((merged - before).abs().sum() < 1e-3 * (doubled - before).abs().sum())
