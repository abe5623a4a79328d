"""Notice a fit whose noise level runs to zero, or whose image goes flat."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from ..fragments import Point, coefficient_rows_of, counts_of
from ..tracing import Monomial, quoted
from ._fit import Fit


class Finding(NamedTuple):
    message: str
    final: bool  # the scale is lost for good, so further sweeps are pointless


def _informed(fit: Fit, scale: Monomial, names: list[str]) -> bool:
    """Whether the scale's own prior peaks within a factor of ten of where it is."""
    graph, q = fit.graph, fit.q

    def log_prior(name: str, step: float) -> float:
        shift = step / scale.powers[name].exponent
        value = (q.marginals[name].moment(0) + shift).exp()
        priors = [fragment for fragment in graph.neighbours[name] if fragment.site == name]
        moved = q.with_marginals({name: Point(value)})
        return sum(float(prior.total_bound(moved)) for prior in priors) / len(value) + shift

    steps = (-math.log(10), math.log(10))
    return all(
        name in scale.powers and not log_prior(name, step) > log_prior(name, 0) - 1
        for name in names
        for step in steps
    )


def findings(fit: Fit) -> Iterator[Finding]:
    """Look at each factor whose overall scale is being learned."""
    graph, q, mean = fit.graph, fit.q, fit.graph.group.mean
    weights = fit.ascent.current.weights or {}
    if q.caution:
        sites = {f.site for f in graph.propagated if f.signed and not f.observed}
        yield Finding(
            f"Expectation propagation settled for {quoted(sites)} only with raised weights: the "
            "data have several sparse explanations. Where those differ the error bars may be off "
            "severalfold, and joint draws are too narrow. Check with Gibbs.",
            False,
        )
    for fragment in graph.fragments:
        if not (fragment.rows and fragment.scales and fragment.rows[0] in weights):
            continue
        rows, scale = fragment.rows[0], fragment.scales[0]
        formulas = [name for formula, _ in scale.formulas for name in formula.sites]
        names = [n for n in (*scale.powers, *formulas) if n not in graph.local | graph.private]
        free = [name for name in names if name not in graph.held]
        if not (free or names and fragment.observed) or coefficient_rows_of(fragment):
            continue
        z, weight, site = q.rows(rows), weights[rows], fragment.site
        rate = mean(counts_of(fragment).expand(len(rows))) or 1.0
        signal, leverage = mean(weight * z.mean.square()) / rate, mean(weight * z.variance) / rate
        shrinkage = math.exp(min(mean(q.log(scale)), 600)) / fit.sizes.rows[rows]
        if fragment.observed:
            # An integrated level may well be small, as long as its density has a peak.
            if shrinkage < 1e-11 or (free and leverage > 0.95 and not _informed(fit, scale, free)):
                yield Finding(
                    f"The noise level {names} of site '{site}' is running to zero: the fit "
                    "reproduces the data, which do not tell noise from signal. State the noise "
                    "level, or give it an informative prior.",
                    shrinkage < 1e-11,
                )
            continue
        lost = shrinkage < 1e-6 and signal <= 1e-2 * leverage or shrinkage < 1e-11
        field = any(other.improper for other in graph.neighbours[site])
        if lost or (field and signal * len(rows) < 2 and signal < 0.01 * leverage):
            yield Finding(
                f"The fit of site '{site}' went flat: its scale {free} ran towards zero and the "
                'prior overrules the data. With normalization="rows", use "rank"; otherwise fix '
                "the scale or give it an informative prior, unless the data hold no signal.",
                lost,
            )


def lost_points(fit: Fit) -> list[str]:
    """Warnings of the sites in `point_estimate=` whose density has no peak."""
    graph, notes = fit.graph, []
    for name in graph.options.reading.points if graph.group.size == 1 else ():
        if name in (*graph.scales, *graph.shapes) and (_pooled(fit, name) or _outermost(fit, name)):
            notes.append(at_boundary(name))
    return notes


def _pooled(fit: Fit, name: str) -> bool:
    """Whether its elements have run together, as they do if their prior can shrink to a point."""
    graph, latent = fit.graph, fit.graph.latents[name]
    free = latent.bounds.unconstrain(fit.q.marginals[name].mean())
    priors = [f for f in graph.neighbours[name] if f.site == name]
    parents = (other for other in graph.latents if other != name)
    learned = any(f in graph.neighbours[other] for other in parents for f in priors)
    return learned and len(free) > 1 and float(free.max() - free.min()) < 1e-4


def _outermost(fit: Fit, name: str) -> bool:
    """Whether the bound does not fall as some element moves far towards an end of its support."""
    graph, q, bounds = fit.graph, fit.q, fit.graph.latents[name].bounds
    free, own = bounds.unconstrain(q.marginals[name].mean()), graph.neighbours[name]
    if not (free.abs() < 200).all():
        return True
    if bounds.low is None and bounds.high is None:
        return False
    height = float(graph.bound(q, own))
    for index, step in ((int(free.argmin()), -5), (int(free.argmax()), 5)):
        moved = free.clone()
        moved[index] += step
        if (
            graph.bound(q.with_marginals({name: Point(bounds.constrain(moved))}), own)
            > height - 0.01
        ):
            return True
    return False


def at_boundary(name: str) -> str:
    return (
        f"The point estimate of '{name}' runs to a boundary, where the density has no peak: an end "
        "of its support, or one value for all its elements. The other sites are conditioned on "
        "that, and may be far off. Give it a prior and use vb.fit, or use NUTS."
    )
