"""Start a node's linear predictors where its held values put them. See guides/integration.md.

A first sweep takes a whole Newton step from guessed moments of the rows. Under a log link, a guess
that is off by d overshoots by exp(d), and the sweeps that follow come back by about one unit each.
A held site may move a predictor that far: in Gamma(k, k / exp(η)), the predictor is log k − η.
"""

from __future__ import annotations

from dataclasses import replace

from ...fragments import Beliefs, Fragment, Moments, Propagated, Quadrature
from ..graph import FactorGraph, State


def _moving_predictors(graph: FactorGraph) -> list[Fragment]:
    """List the data's factors whose rows are predictors that may depend on the held sites."""
    is_retraced = not graph.options.reading.following
    return [
        fragment.inner if isinstance(fragment, Propagated) else fragment
        for fragment in graph.fragments
        if fragment.observed and not fragment.rows_are_residuals and len(fragment.rows) == 1
        if fragment.rows[0].terms
        if is_retraced or _reads_held_sites(graph, fragment)
    ]


def _reads_held_sites(graph: FactorGraph, fragment: Fragment) -> bool:
    """Say whether a held site enters the parameters, and so may change which predictor is best."""
    return any(site in graph.held for p in fragment.parameters for site in p.sites)


def with_cold_predictors(graph: FactorGraph, q: State) -> State:
    """Return a cold start whose predictors suit its held values, and not the traced ones."""
    values = {name: marginal.mean() for name, marginal in q.marginals.items()}
    guesses = dict(q.guesses)
    for fragment in _moving_predictors(graph):
        rows = fragment.rows[0]
        if isinstance(fragment, Quadrature) and graph.options.reading.following:
            guesses[rows] = guesses[rows]._replace(mean=fragment.best_predictors(values))
    return replace(q, guesses=guesses)


def with_warm_predictors(graph: FactorGraph, q: State) -> State:
    """Return a warm start in which each set of predictors is the better of two guesses.

    Either the rows stay as they were at earlier nodes, which the start `q` assumes, or the unknowns
    do, and the held sites move the rows. The factor's own bound decides.
    """
    guesses = dict(q.guesses)
    ep_factors = dict(q.stand_ins)
    for fragment in _moving_predictors(graph):
        rows = fragment.rows[0]
        if rows not in guesses:
            continue
        kept = guesses[rows]
        moved = Moments(Beliefs(q.marginals, q.gaussians).rows(rows).mean, kept.variance)
        bounds = [
            fragment.total_bound(Beliefs(q.marginals, guesses={rows: guess})).nan_to_num(-1e300)
            for guess in (kept, moved)
        ]
        if bounds[1] > bounds[0]:
            guesses[rows] = moved
            if (factor := ep_factors.get(rows)) is not None:
                shift = factor.shift + factor.weight * (moved.mean - kept.mean)
                ep_factors[rows] = factor._replace(shift=shift)
    return replace(q, guesses=guesses, stand_ins=ep_factors)
