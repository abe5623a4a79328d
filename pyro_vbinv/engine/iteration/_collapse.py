"""Notice a learned scale that is running to zero. See guides/scales.md.

A noise level does so when the fit can reproduce the data, and a prior's scale when the prior
overrules them. The driver stops for a collapse that is final, and the diagnostics report any.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ... import _thresholds as thresholds
from ...fragments import Fragment, Point, coefficient_rows_of, counts_of
from ...tracing import Monomial
from ._fit import Fit


class Collapse(NamedTuple):
    """A fragment whose scale is running to zero.

    Attributes:
        fragment: That of the data or of the prior.
        scales: The global sites in its scale.
        final: Whether the scale is lost for good, so that further sweeps are pointless.
    """

    fragment: Fragment
    scales: Sequence[str]
    final: bool


def has_collapsed(fit: Fit) -> bool:
    """Say whether some scale is lost for good."""
    return any(collapse.final for collapse in collapses(fit))


def collapses(fit: Fit) -> Iterator[Collapse]:
    """Examine each fragment whose overall scale is being learned."""
    graph = fit.graph
    for fragment in graph.fragments:
        has_weights = bool(fragment.rows) and fragment.rows[0] in (fit.last.weights or {})
        if not has_weights or not fragment.scales or coefficient_rows_of(fragment):
            continue
        scale = fragment.scales[0]
        sites = [*scale.powers, *(name for formula, _ in scale.formulas for name in formula.sites)]
        names = [name for name in sites if name not in graph.local | graph.private]
        free = [name for name in names if name not in graph.held]
        found = None
        if fragment.observed and names:
            found = _of_noise(fit, fragment, names, free)
        elif free:
            found = _of_prior(fit, fragment, free)
        if found is not None:
            yield found


def _of_noise(fit: Fit, fragment: Fragment, names: list[str], free: list[str]) -> Collapse | None:
    if _shrinkage(fit, fragment) < thresholds.COLLAPSED_SCALE:
        return Collapse(fragment, names, final=True)
    # An integrated noise level may well be small, as long as its density has a peak.
    copies_data = bool(free) and _mean_energies(fit, fragment)[1] > thresholds.COPYING_LEVERAGE
    if copies_data and not _prior_prevents_collapse(fit, fragment.scales[0], free):
        return Collapse(fragment, names, final=False)
    return None


def _of_prior(fit: Fit, fragment: Fragment, free: list[str]) -> Collapse | None:
    shrinkage = _shrinkage(fit, fragment)
    signal, leverage = _mean_energies(fit, fragment)
    is_flat = signal <= thresholds.FLAT_SIGNAL * leverage
    if shrinkage < thresholds.COLLAPSED_SCALE or (is_flat and shrinkage < thresholds.FLAT_SCALE):
        return Collapse(fragment, free, final=True)
    # An improper field goes flat long before its scale is lost.
    is_field = any(other.improper for other in fit.graph.neighbours[fragment.site])
    if not (is_field and is_flat and signal * len(fragment.rows[0]) < 2):
        return None
    # Beside a nonlinear part, as under stars, a prior that keeps the scale up allows a flat field.
    is_allowed = fit.graph.is_nonlinear and _prior_prevents_collapse(
        fit, fragment.scales[0], free, [0.1]
    )
    return None if is_allowed else Collapse(fragment, free, final=False)


def _shrinkage(fit: Fit, fragment: Fragment) -> float:
    """Return the fragment's typical scale over the size that the data suggested for its rows."""
    log_scale = fit.graph.group.mean(fit.q.log(fragment.scales[0]))
    return math.exp(min(log_scale, 600)) / fit.sizes.rows[fragment.rows[0]]


def _mean_energies(fit: Fit, fragment: Fragment) -> tuple[float, float]:
    """Return the rows' weighted squared means and their leverages, each averaged over the data."""
    assert fit.last.weights is not None
    rows = fragment.rows[0]
    average = fit.graph.group.mean
    weight = fit.last.weights[rows]
    mean, variance = fit.q.rows(rows)
    data_per_row = average(counts_of(fragment).expand(len(rows))) or 1.0
    return average(weight * mean.square()) / data_per_row, average(weight * variance) / data_per_row


def _prior_prevents_collapse(
    fit: Fit, scale: Monomial, names: list[str], factors: Sequence[float] = (0.1, 10)
) -> bool:
    """Say whether each site's own prior falls by a nat as the scale moves by these `factors`."""
    if not scale.powers.keys() >= set(names):
        return False

    def log_prior(name: str, step: float) -> float:
        """Return the density of the site's log, for each element, with the log scale moved."""
        shift = step / scale.powers[name].exponent
        value = (fit.q.marginals[name].moment(0) + shift).exp()
        moved = fit.q.with_marginals({name: Point(value)})
        priors = [fragment for fragment in fit.graph.neighbours[name] if fragment.site == name]
        return sum(float(prior.total_bound(moved)) for prior in priors) / len(value) + shift

    steps = [math.log(factor) for factor in factors]
    return not any(log_prior(n, step) > log_prior(n, 0) - 1 for n in names for step in steps)
