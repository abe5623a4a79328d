"""Fit a model from several starts, and tell the optima apart.

`rank_optima` is the one way in which starts are run and compared. `MultiStart` uses it with the
user's starts, `screen_starts` with those that the planner adds for a model that may be multimodal,
`search_further` where a nonlinear map's optimum leaves a misfit, and `restart_wider` where a scale
may have got stuck near zero. See guides/selection.md, guides/nonlinear.md and guides/scales.md.
"""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ... import _thresholds as thresholds
from ..._diagnostic import diagnostic
from ...fragments import Beliefs, Fragment, coefficient_rows_of, pool_of
from ...operators import FLOAT, Identity, fixed_noise, rms
from ...solvers import SingularError, deferring_failures
from ...tracing import Linear, quoted
from .._misfit import misfit
from .._start import start
from ..graph import Block, Gaussian, State
from ..planning import (
    after_fallback,
    after_further_search,
    further_starts,
    is_worth_a_search,
    tolerance,
)
from ..updates import main_messages, smoothed_location
from ._driver import Convergence, drive
from ._fit import Fit

_LOG = logging.getLogger(__name__)
_CHAIN_COEFFICIENTS = (-1.0, -0.5, -0.2)  # From a smooth chain to a sparse one.
_CHAIN_PRECISIONS = (1.0, 1e-2, 1e-4)  # Multiples of the usual start, from narrow to wide.
_RELATIVE_RESOLUTION = (
    1e-3  # A point estimate has no spread; this share of its norm stands for one.
)
_PRIOR_STDS = 3  # No other optimum is sought beyond so many standard deviations of the prior.
_SMOOTHED_STARTS = 4  # The most in a row. Each frees unknowns that the last one's draws missed.
_STARTS_PER_ROUND = 4  # The misfit is judged again after so many random starts.
_REACH_SHARES = (0.5, 1.0, 0.25)  # The spreads of random starts, which are used in turn.
_LARGEST_SCALE_SITE = 64  # A scale with more elements is not examined for a wider restart.
_POOLED_ENTRIES = 2000**2  # Up to so many rows times unknowns, pooled rows are examined singly.


@dataclass
class Optimum:
    """The best of the fits that ended at one optimum, and how many did."""

    fit: Fit
    count: int = 1


def rank_optima(starts: Iterable[Fit], run: Callable[[Fit], Any]) -> list[Optimum]:
    """Run each start, and return the distinct optima, the highest bound first.

    Fits that have not converged come last, since a broken one can have any bound at all. A start
    from which `run` made no sweep is left out.
    """
    fits = []
    for fit in starts:
        run(fit)
        if fit.started:
            fits.append(fit)
    optima: list[Optimum] = []
    # Among bounds that differ only by rounding, the earliest start wins on every machine.
    for fit in sorted(fits, key=lambda fit: (fit.converged, round(fit.elbo, 6)), reverse=True):
        same = next((known for known in optima if not are_distinct(known.fit, fit)), None)
        if same is None:
            optima.append(Optimum(fit))
        else:
            same.count += 1
    _LOG.debug("%d starts reached %d optima.", len(fits), len(optima))
    return optima


def are_distinct(better: Fit, other: Fit) -> bool:
    """Say whether two fits of one model lie at different optima."""
    if max(separation(better, other).values(), default=0.0) > thresholds.DISTINCT_STDS:
        return True
    # The bounds tell closer optima apart, unless they are Monte Carlo estimates.
    are_comparable = better.graph.has_exact_bound or not better.graph.blocks
    return are_comparable and abs(better.elbo - other.elbo) > thresholds.DISTINCT_NATS


def separation(better: Fit, other: Fit) -> dict[str, float]:
    """Return each main site's largest difference of means, in the better fit's spreads."""
    gaps = {}
    for index, block in better.graph.main_blocks.items():
        gaussian = better.q.gaussians[index]
        gap = (gaussian.mean - other.q.gaussians[index].mean).abs() / _spread(gaussian)
        gaps.update(
            {n: float(gap[part].max()) for n, part in block.parts.items() if len(gap[part])}
        )
    return gaps


def _spread(gaussian: Gaussian) -> Tensor | float:
    if gaussian.covariance is None:
        return _RELATIVE_RESOLUTION * float(gaussian.mean.norm()) + 1e-300
    if gaussian.truncation is not None and gaussian.truncation.match is None:
        return gaussian.truncation.marginals.stddev  # Its covariance is that before truncation.
    return gaussian.covariance.variance().sqrt()


def _attempting(run: Callable[[Fit], Any]) -> Callable[[Fit], None]:
    """Wrap `run` for a start of our own, whose failure is no concern of the user's."""

    def attempt(fit: Fit) -> None:
        try:
            run(fit)
        except (ArithmeticError, ValueError) as error:
            _LOG.debug("A start failed: %s", error)
            fit.stop = None

    return attempt


def _rough_run(fit: Fit, max_sweeps: int, accelerate: bool) -> Callable[[Fit], None]:
    """Return a function that sweeps a start of `fit` just far enough to tell its optimum."""
    sweeps = thresholds.SCREENING_SWEEPS
    tol = thresholds.SCREENING_TOLERANCE
    if fit.graph.coefficient_blocks:
        sweeps = thresholds.SCREENING_SWEEPS_CHAIN
        tol = thresholds.SCREENING_TOLERANCE_CHAIN
    rough = tolerance(fit.strategy.with_tol(tol), accelerate)

    def run(own: Fit) -> None:
        if not own.started:
            rule = Convergence(own, rough, refine_rules=False)
            drive(rule, min(sweeps, max_sweeps), accelerate)

    return _attempting(run)


def screen_starts(fit: Fit, max_sweeps: int, accelerate: bool) -> None:
    """Move a new fit to the best optimum that rough fits from its strategy's starts reach.

    Another optimum that is nearly as good and far away is recorded in the fit's events.
    """
    if not (fit.strategy.starts.chain or fit.strategy.starts.mirrored):
        return
    run = _rough_run(fit, max_sweeps, accelerate)
    usual = fit.sibling(fit.q)
    run(usual)
    others = [*_chain_starts(fit), *_mirrored_starts(fit, usual)]
    # Where a map is flat, a mirrored start would free some unknowns by chance, and trap others.
    if fit.strategy.starts.mirrored and usual.converged:
        others += filter(None, [_smoothed_start(usual, fit.q, seed=_SMOOTHED_STARTS)])
    best = _best_converged(rank_optima([usual, *map(fit.sibling, others)], run))
    if best is not None:
        fit.adopt(best)


def _best_converged(optima: list[Optimum]) -> Fit | None:
    """Return the best fit that has converged, with any rival of it recorded in its events."""
    converged = [optimum.fit for optimum in optima if optimum.fit.converged]
    if not converged:
        return None
    best, *rivals = converged
    for rival in rivals:
        deficit = best.elbo - rival.elbo
        far = [name for name, gap in separation(best, rival).items() if gap > thresholds.RIVAL_STDS]
        if far and deficit < thresholds.RIVAL_NATS:
            message = (
                f"Another start reached a different optimum of {quoted(far)}, whose bound is only "
                f"{deficit:.2g} lower, and the error bars do not cover it. Rule it out with the "
                "prior, or compare the optima with vb.MultiStart."
            )
            best.events += (diagnostic("several_optima", far, message),)
            break
    return best


def _chain_starts(fit: Fit) -> Iterator[State]:
    if not fit.strategy.starts.chain:
        return
    graph = fit.graph
    usual = {n: fit.q.marginals[n].mean().reshape(graph.latents[n].shape) for n in graph.local}
    for coefficient, factor in itertools.product(_CHAIN_COEFFICIENTS, _CHAIN_PRECISIONS):
        precisions = {name: factor * value for name, value in usual.items()}
        coefficients = dict.fromkeys(graph.coefficients, coefficient)
        yield start(graph, fit.sizes, {**precisions, **coefficients})


def _mirrored_starts(fit: Fit, usual: Fit) -> Iterator[State]:
    """Yield two starts on opposite sides of the priors' centre, given the `usual` start's fit."""
    if not fit.strategy.starts.mirrored:
        return
    for sign in (1, -1):
        means = {}
        for index, block in _small_maps(fit).items():
            centre, reach = _search_region(usual, index, fit.q.gaussians[index].mean)
            noise = fixed_noise(block.size, seed=7)
            lengths = [torch.full_like(noise[p], rms(noise[p])) for p in block.parts.values()]
            means[index] = centre + sign * reach * noise / torch.cat(lengths)
        yield _moved(fit, fit.q, means)


def _small_maps(fit: Fit) -> dict[int, Block]:
    blocks = enumerate(fit.graph.blocks)
    return {i: block for i, block in blocks if block.nonlinear and block.nonlinear.is_small}


def _search_region(fit: Fit, index: int, usual: Tensor) -> tuple[Tensor, Tensor]:
    """Return the centre of a block's other starts, and how far from it they should lie.

    The `usual` start knows nothing of the units under a vague prior, but the optimum of `fit` does.
    The reach covers its mirror images about zero and about the prior's centre, if the prior does.
    """
    block = fit.graph.blocks[index]
    centre = usual.clone()
    reach = torch.zeros_like(usual)
    for name, part in block.parts.items():
        reach[part] = fit.sizes.sites.get(name, 1.0)
        if not fit.converged or not len(usual[part]):
            continue
        optimum = fit.q.gaussians[index].mean[part]
        prior_reach = math.inf
        prior = _own_prior_rows(block, name)
        if prior is not None and block.nonlinear.box is None:
            centre[part] = -prior.offset
            weight = float((fit.last.weights or {})[prior].abs().mean())
            prior_reach = _PRIOR_STDS / math.sqrt(weight) if weight else math.inf
        mirror = min(rms(optimum) + rms(centre[part]), prior_reach)
        reach[part] = reach[part].clamp(min=max(mirror, rms(optimum - centre[part])))
    return centre, reach


def _own_prior_rows(block: Block, name: str) -> Linear | None:
    """Return the rows of a site's prior if they are its own elements, less their centre."""
    for rows, fragment in block.owners.items():
        is_own = fragment.site == name and list(rows.terms) == [name]
        if is_own and isinstance(rows.terms[name], Identity):
            return rows
    return None


def _moved(fit: Fit, q: State, means: Mapping[int, Tensor]) -> State:
    """Return the start `q` with some blocks, by index, moved to other means within their bounds."""
    gaussians = dict(q.gaussians)
    for index, mean in means.items():
        block = fit.graph.blocks[index]
        gaussians[index] = block.at(block.nonlinear.inside(mean, gaussians[index].mean.abs()))
    return Beliefs(q.marginals, gaussians, q.guesses)


def search_further(fit: Fit, run: Callable[[Fit], Any], max_sweeps: int, accelerate: bool) -> None:
    """Replace the finished fit of a nonlinear map by better ones, while it leaves a misfit.

    Smoothed maps come first, as they free any number of unknowns at once. Random starts follow. If
    the misfit outlasts both, the best fit stands. `run` takes a start to its end.
    """
    if not fit.strategy.starts.further or fit.verifier is None or not fit.started:
        return
    call = fit.verifier.call
    first = left = misfit(call, fit.graph, fit.q)
    if not is_worth_a_search(fit.strategy, first):
        return
    usual = start(fit.graph, fit.sizes, {})
    first_elbo = fit.elbo

    def sibling(q: State) -> Fit:
        other = fit.sibling(q)
        other.events = tuple(event for event in fit.events if event.code != "several_optima")
        return other

    def replaces_fit(other: Fit) -> bool:
        _attempting(run)(other)
        is_sound = other.stop is not None and (other.converged or not fit.converged)
        if not is_sound or other.elbo < fit.elbo + thresholds.RESTART_GAIN:
            fit.store_params()  # The other start has left its own in the store.
            return False
        fit.adopt(other)
        return True

    for seed in range(_SMOOTHED_STARTS):
        q = _smoothed_start(fit, usual, seed) if is_worth_a_search(fit.strategy, left) else None
        if q is None or not replaces_fit(sibling(q)):
            break
        left = misfit(call, fit.graph, fit.q)

    rough = _rough_run(fit, max_sweeps, accelerate)
    tried = 0
    while tried < (most := further_starts(fit.strategy, left)):
        seeds = range(tried, min(tried + _STARTS_PER_ROUND, most))
        tried = seeds.stop
        starts = [sibling(_random_start(fit, usual, seed)) for seed in seeds]
        best = _best_converged(rank_optima(starts, rough))
        if best is not None and best.elbo > fit.elbo and are_distinct(fit, best):
            left = misfit(call, fit.graph, fit.q) if replaces_fit(best) else left
    if fit.elbo > first_elbo:
        fit.strategy = after_further_search(fit.strategy, first)


def _smoothed_start(fit: Fit, usual: State, seed: int) -> State | None:
    """Return a start at which smoothed maps meet data that the fit's tangents hide, if any."""
    graph = fit.graph
    blocks = {i: block for i, block in graph.main_blocks.items() if block.nonlinear}
    q = _moved(fit, usual, {index: fit.q.gaussians[index].mean for index in blocks})
    q = q.with_marginals(fit.q.marginals)
    means = {}
    with deferring_failures(graph.plans):
        for index in blocks:
            covariance = fit.q.gaussians[index].covariance
            if covariance is None:
                continue
            try:
                messages = main_messages(graph, q, first=True)
                location = smoothed_location(graph, index, q, messages, covariance, seed)
            except (ArithmeticError, SingularError, torch.linalg.LinAlgError) as error:
                _LOG.debug("The smoothed maps failed: %s", error)
                continue
            if location is not None:
                means[index] = location
    return _moved(fit, q, means) if means else None


def _random_start(fit: Fit, usual: State, seed: int) -> State:
    """Return a start around the priors' centre or, for every other seed, around the optimum."""
    means = {}
    for index, block in _small_maps(fit).items():
        centre, reach = _search_region(fit, index, usual.gaussians[index].mean)
        if seed % 2:
            centre = fit.q.gaussians[index].mean
        share = _REACH_SHARES[seed % len(_REACH_SHARES)]
        means[index] = centre + share * reach * fixed_noise(block.size, seed=100 + seed)
    return _moved(fit, usual, means)


def restart_wider(fit: Fit, run: Callable[[Fit], Any]) -> None:
    """Replace a finished fit by a far better one, if wider scales lead to one.

    Only an exact bound can tell which of the two is better.
    """
    if not (fit.strategy.starts.wider and fit.graph.has_exact_bound):
        return

    def finish(own: Fit) -> None:
        if not own.finished:
            run(own)

    for _ in range(thresholds.WIDER_RESTARTS):
        q = _wider_start(fit)
        if q is None:
            return
        best = rank_optima([fit, fit.sibling(q)], _attempting(finish))[0].fit
        if not best.converged or best.elbo < fit.elbo + thresholds.RESTART_GAIN:
            fit.store_params()  # The restart has left its own in the store.
            return
        fit.adopt(best)
        fallback = "a scale overruled the data, and a start from a wider one did far better"
        fit.strategy = after_fallback(fit.strategy, fallback)


def _wider_start(fit: Fit) -> State | None:
    """Return a start with wider scales, if a prior's scale holds back rows that the data move."""
    graph = fit.graph
    wider = {}
    row_sizes = dict(fit.sizes.rows)
    for fragment in graph.fragments:
        name = _global_scale_of_prior(fit, fragment)
        if name is None:
            continue
        latent = graph.latents[name]
        value = fit.q.marginals[name].moment(0).exp()
        elements, exponent = fragment.scales[0].powers[name]
        if elements is None:
            elements = torch.arange(fragment.size) % len(value)
        factors = _widening(fit, fragment, elements, len(value))
        value = value * factors ** (1 / exponent)
        if (factors > 1).any() and latent.bounds.unconstrain(value).isfinite().all():
            rows = fragment.rows[0]
            wider[name] = value.reshape(latent.shape)
            row_sizes[rows] = float(factors.max()) * rms(fit.q.rows(rows).square.sqrt())
    return start(graph, replace(fit.sizes, rows=row_sizes), wider) if wider else None


def _global_scale_of_prior(fit: Fit, fragment: Fragment) -> str | None:
    """Name the smallest learned global scale of a prior that has one row for each element."""
    graph = fit.graph
    if fragment.observed or len(fragment.rows) != 1 or not fragment.scales:
        return None
    rows = fragment.rows[0]
    if not rows.terms or len(rows) != fragment.size or coefficient_rows_of(fragment):
        return None
    names = [n for n in fragment.scales[0].powers if n in graph.scales and n not in graph.local]
    return min(names, key=lambda name: graph.latents[name].shape.numel(), default=None)


def _widening(fit: Fit, fragment: Fragment, elements: Tensor, size: int) -> Tensor:
    """Return, for each element of a scale, the factor that would set its rows free, or one.

    A scale holds its rows back if it overrules a datum that lies significantly far away, or if it
    leaves the data almost no share in the rows' precision at all.
    """
    rows = fragment.rows[0]
    factors = torch.ones(size, dtype=FLOAT)
    weight = (fit.last.weights or {}).get(rows)
    if weight is None or size > _LARGEST_SCALE_SITE:
        return factors
    mean = fit.q.rows(rows).mean
    variance = _row_variances(fit, fragment)
    data_share = (1 - weight * variance).clamp(min=1e-14)
    squared_score = mean.square() / (variance * data_share)  # That of the data alone against zero.
    is_significant = squared_score > 6 + 2 * math.log(len(rows))  # It allows for the many rows.
    is_overruled = (data_share < 0.1) & (data_share > 1e-12) & is_significant
    distance = (mean.abs() * weight.abs().sqrt() / data_share).where(is_overruled, 1.0)
    for element in range(size):
        own = (elements == element) & (weight > 0)
        if not own.any():
            continue
        factor = float(distance[own].max())
        mean_share = float(data_share[own].mean())
        is_suppressed = mean_share < thresholds.SUPPRESSED_SHARE and data_share[own].sum() < 1
        factors[element] = max(factor, mean_share**-0.5 if is_suppressed else 1.0)
    return factors


def _row_variances(fit: Fit, fragment: Fragment) -> Tensor:
    """Return each row's own variance, or for a large pooled set their mean."""
    rows = fragment.rows[0]
    blocks = fit.graph.blocks
    entries = len(rows) * sum(block.size for block in blocks)
    if pool_of(fragment) is None or entries > _POOLED_ENTRIES:
        return fit.q.rows(rows).variance.expand(len(rows))
    total = torch.zeros(len(rows), dtype=FLOAT)
    for block, gaussian in zip(blocks, fit.q.gaussians.values()):
        if rows in block.owners and gaussian.covariance is not None:
            total += gaussian.covariance.data_variances(block.rows.index(rows))
    return total
