"""Choose the starts from which the peaks of the held sites' posterior are searched for."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri

from ... import _thresholds as thresholds
from ...cubature import (
    CachedLogDensity,
    NodeBudget,
    Peak,
    climb,
    find_peaks,
    other_peaks,
    polish,
    with_peak,
)
from ...operators import FLOAT, as_constant
from .. import planning
from .._misfit import Misfit, misfit
from .._start import start
from ..graph import FactorGraph, check_names
from ..iteration import Fit
from ..planning import Strategy
from ._marginal import MarginalPosterior
from ._space import Space

_LOG_WIDTH = 0.5  # The first guess of the posterior's width in the log of a scale.
_PILOT_WIDTH = 0.7  # The guess from a pilot fit, as a share of its central 68 % interval.
# Each pair is the number of prior draws for each coordinate that are evaluated, and how many of
# the best may start a further climb. Scales seldom have several peaks, but a period may have many.
_SCALE_SEARCH = 3, 2
_GENERAL_SEARCH = 32, 12
_SCALE_COORDINATES = 3  # More scales than this get no more draws.
_RESERVE_STARTS = 64  # So many more draws are tried if the first starts lead to no peak.
_FURTHER_CLIMBS = 4  # The most climbs in each further round.
_LEAST_LOCAL_SPREAD = (
    0.15  # Starts around a peak have from this share of the prior's spread to all.
)


def starting_means(init: Any, graph: FactorGraph) -> dict[str, Any]:
    """Return a user's `init` as a mapping, whether it was one or an earlier posterior."""
    if init is not None and not isinstance(init, Mapping):
        shapes = {name: site.shape for name, site in graph.latents.items() if name in init.like}
        alike = [name for name, shape in shapes.items() if init.like[name].shape == shape]
        init = {name: init.quantiles(name, [0.5])[0].reshape(shapes[name]) for name in alike}
    check_names("init", init or {}, graph.latents)
    return dict(init or {})


def search(
    density: MarginalPosterior,
    init: Mapping[str, Any],
    pilot: Fit | None,
    frugal: bool,
    are_scales: bool,
) -> list[Peak]:
    """Return the peaks that hold mass, the largest first, whose widths the fitter then takes.

    Args:
        density: The held sites' log posterior.
        init: The user's starting values.
        pilot: A converged plain fit, whose marginals give the first start and the widths.
        frugal: Whether to try draws of the prior only if the first starts lead to no peak.
        are_scales: Whether the held sites act as scales do, so that a few draws are enough.
    """
    space = density.space
    fitter = density.fitter
    surface = density.surface()
    draws = space.draws()
    prior_widths = np.subtract(*np.quantile(draws, [0.6, 0.4], 0)).clip(1e-6, 1) * space.units()
    widths = np.where(space.logarithmic, _LOG_WIDTH, prior_widths)
    guess = _first_guess(density, init)
    if pilot is not None:
        low, guess, high = (_quantile(space, pilot, guess, level) for level in (0.16, 0.5, 0.84))
        widths = np.where(high > low, _PILOT_WIDTH * (high - low), widths)
        fitter.remember(guess, pilot)
    fitter.widths = widths

    if frugal and pilot is not None and np.isfinite(surface(guess[None])[0]):
        peaks = [climb(surface, guess, widths, near=True)]
    else:
        count, tries = (0, 0) if frugal else _search_effort(space.size, are_scales)
        starts = np.r_[[guess], [space.typical()], draws[:count]]
        peaks = find_peaks(surface, starts, widths, tries)
        if not peaks:
            peaks = find_peaks(surface, draws[count : count + _RESERVE_STARTS], widths, tries)
    if not peaks:
        raise density.nothing_found()
    return _settle_on(density, surface, peaks)


def _settle_on(
    density: MarginalPosterior, surface: CachedLogDensity, peaks: list[Peak]
) -> list[Peak]:
    """Give the fitter the largest peak's widths, and polish that peak if it is to be reported."""
    density.fitter.widths = np.sqrt((peaks[0].root ** 2).sum(1))
    return [polish(surface, peaks[0]), *peaks[1:]] if density.space.maximised else peaks


def search_further(
    density: MarginalPosterior,
    peaks: list[Peak],
    sites: Collection[str],
    strategy: Strategy,
    budget: NodeBudget,
) -> tuple[list[Peak], Strategy]:
    """Search on in ever larger rounds while the largest peak leaves a misfit.

    A misfit that is only possible ends the search after a round that meets no rival peak.

    Args:
        density: The held sites' log posterior.
        peaks: Those that the first search has found.
        sites: The sites to search over. The others are scales, which start at the largest peak.
        strategy: That of the integration. It is returned with a better peak recorded.
        budget: That of the nodes. If the check is to take over early, a misfit must be clear.
    """
    space = density.space
    is_searched = np.zeros(space.size, bool)
    for name in sites:
        is_searched[space.parts[name]] = True
    if not is_searched.any():
        return peaks, strategy
    surface = density.surface()
    first_peak = peaks[0]
    first = left = _misfit_at(density, first_peak)
    if first is not Misfit.CLEAR and math.isfinite(budget.last):
        return peaks, strategy
    batch_work = density.fitter.model.batch_work
    rounds = planning.further_draws(int(is_searched.sum()), budget.most, batch_work)
    for seed, count in enumerate(rounds):
        if not planning.is_worth_a_search(strategy, left):
            break
        best = peaks[0]
        starts = np.where(is_searched, _further_starts(space, best.at, count, seed), best.at)
        found = other_peaks(surface, starts, density.fitter.widths, _FURTHER_CLIMBS, peaks)
        for peak in found:
            peaks = with_peak(peaks, peak)
        if peaks[0] is not best:
            peaks = _settle_on(density, surface, peaks)
            left = _misfit_at(density, peaks[0])
        heights = [peak.log_density for peak in (best, *found)]
        if left is Misfit.POSSIBLE and not planning.has_rival_peak(heights, batch_work is not None):
            break
    if peaks[0] is not first_peak:
        strategy = planning.after_further_search(strategy, first)
    return peaks, strategy


def _misfit_at(density: MarginalPosterior, peak: Peak) -> Misfit:
    batch, _ = density.space.values(peak.at[None])
    fit, _, _ = density.fitter.fit(peak.at, {name: value[0] for name, value in batch.items()})
    return misfit(density.fitter.model.call, fit.graph, fit.q)


def _further_starts(space: Space, best: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Return starts that cover the priors evenly, or in several dimensions partly lie near `best`.

    The priors of many coordinates are too vast to cover, and a wrong peak often has some of them
    right. So a third of the starts scatter around it, and a third keep some of its coordinates.
    """
    generator = np.random.default_rng(seed)
    shape = count, space.size
    levels = (generator.random(shape).argsort(0) + generator.random(space.size)) / count
    draws = space.draws()
    starts = np.stack([np.quantile(own, p) for own, p in zip(draws.T, levels.T)], 1)
    if space.size == 1:
        return starts
    prior_spreads = np.subtract(*np.quantile(draws, [0.84, 0.16], 0)) / 2
    shares = _LEAST_LOCAL_SPREAD ** generator.random((count, 1))
    starts[1::3] = (best + shares * prior_spreads * ndtri(levels))[1::3]
    starts[2::3] = np.where(generator.random(shape) < 0.5, best, starts)[2::3]
    return starts


def _search_effort(size: int, are_scales: bool) -> tuple[int, int]:
    """Return how many draws of the prior to evaluate, and how many may start a climb."""
    per_coordinate, tries = _SCALE_SEARCH if are_scales else _GENERAL_SEARCH
    most = _SCALE_COORDINATES if are_scales else thresholds.FEW_DIMENSIONS
    return per_coordinate * min(size, most), tries


def _first_guess(density: MarginalPosterior, init: Mapping[str, Any]) -> np.ndarray:
    """Return the coordinates of the user's values, or of those that the data's scale suggests."""
    space = density.space
    _, graph, sizes = density.fitter.model.first
    marginals = start(graph, sizes, {}).marginals
    values = {name: marginals[name].mean() for name in space.names}
    for name in init.keys() & values.keys():
        value = as_constant(init[name], f"init['{name}']")
        values[name] = value.expand(graph.latents[name].shape).flatten()
    return space.with_values(space.typical(), values)


def _quantile(space: Space, fit: Fit, point: np.ndarray, level: float) -> np.ndarray:
    """Return `point`, with each held site that the fit has a marginal of moved to a quantile."""
    values = {
        name: marginal.quantile(torch.full((1, len(marginal.mean())), level, dtype=FLOAT))[0]
        for name, marginal in fit.q.marginals.items()
        if name in space.parts
    }
    return space.with_values(point, values)
