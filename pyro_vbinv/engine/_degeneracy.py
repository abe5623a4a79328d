"""Notice a fit whose noise level runs to zero, or whose image goes flat."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from ..fragments import Point, coefficient_rows_of
from ..tracing import Monomial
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
    for fragment in graph.fragments:
        if not (fragment.rows and fragment.scales and fragment.rows[0] in weights):
            continue
        rows, scale = fragment.rows[0], fragment.scales[0]
        formulas = [name for formula, _ in scale.formulas for name in formula.sites]
        names = [n for n in (*scale.powers, *formulas) if n not in graph.local | graph.private]
        if not names or coefficient_rows_of(fragment):
            continue
        z, weight, site = q.rows(rows), weights[rows], fragment.site
        rate = mean(fragment.count.expand(len(rows))) or 1.0
        signal, leverage = mean(weight * z.mean.square()) / rate, mean(weight * z.variance) / rate
        shrinkage = math.exp(min(mean(q.log(scale)), 600)) / fit.sizes.rows[rows]
        if fragment.observed:
            if shrinkage < 1e-11 or (leverage > 0.95 and not _informed(fit, scale, names)):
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
                f"The fit of site '{site}' went flat: its scale {names} ran towards zero and the "
                'prior overrules the data. With normalization="rows", use "rank"; otherwise fix '
                "the scale or give it an informative prior, unless the data hold no signal.",
                lost,
            )
