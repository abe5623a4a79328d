"""Measure how far a linearised map is from linear across q. See guides/nonlinear.md."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ... import _thresholds as thresholds
from ..._diagnostic import Diagnostic, diagnostic
from ...fragments import Refinement
from ...tracing import quoted
from .._advice import second_opinion
from ..graph import Block, FactorGraph, State
from ..updates import Linearisation, collect
from ._result import Result

_ITERATIVE_PAIRS = 4  # The pairs of draws that are used if each costs a solver's run.


def nonlinearity(graph: FactorGraph, q: State) -> float | None:
    """Return how far draws of q would move under the true maps, in standard deviations.

    It is None if no block with a Gaussian q has a nonlinear map.
    """
    measures = [
        _block_nonlinearity(block, q, i)
        for i, block in enumerate(graph.blocks)
        if block.nonlinear and q.gaussians[i].covariance is not None
    ]
    return max(measures, default=None)


def _block_nonlinearity(block: Block, q: State, index: int) -> float:
    """Return the spread of the moves that the linearisation's errors would cause in the draws.

    With an exact solver that is for the worst element. Otherwise the draws are too few to tell the
    elements apart, and it is √2 times the root mean square over those of the worst site.
    """
    gaussian = q.gaussians[index]
    covariance = gaussian.covariance
    assert covariance is not None
    is_exact = block.choice.plan.monotone and not block.nonlinear.is_external
    mean = block.nonlinear.inside(gaussian.location)
    if gaussian.averaging is None:
        draws = block.nonlinear.draws(covariance)
    else:
        draws = gaussian.averaging.draws
    draws = block.nonlinear.antithetic(mean, draws if is_exact else draws[:_ITERATIVE_PAIRS])
    within_domain = Linearisation.of(block, mean, draws).draws
    if within_domain is None:
        return math.inf

    errors = _gradient_errors(block, q, index, mean, within_domain)
    small, large = (covariance.rough_solve(_centred(part)) for part in errors)
    # Where a map turns steep, q's covariance overstates the move, which at most undoes the draw.
    large = large.clamp(-within_domain.abs(), within_domain.abs())
    # Among many elements some have one draw beyond a distant kink, so the largest move is left out.
    moves = small + large.scatter(0, large.abs().argmax(0, keepdim=True), 0.0)
    if is_exact:
        ratios = moves.var(0) / covariance.variance().clamp(min=1e-300)
        return float(ratios.max()) ** 0.5
    by_site = [
        moves[:, part].var(0).mean() / draws[:, part].square().mean().clamp(min=1e-300)
        for part in block.parts.values()
    ]
    return float(2 * max(by_site)) ** 0.5


def _centred(errors: Tensor) -> Tensor:
    return (errors - errors.mean(0)).nan_to_num(0.0, 0.0, 0.0)


def _gradient_errors(
    block: Block, q: State, index: int, mean: Tensor, draws: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the gradient that the linearisation misses at `mean` plus each draw, in two parts.

    The first is proportional to the maps' bend. The second is the product of the errors in their
    values and in their Jacobians, and is all that shows of a map whose tangent is flat. Each has
    the shape of `draws`, and is right up to a vector that is the same for all of them.
    """
    gaussian = q.gaussians[index]
    assert gaussian.covariance is not None
    fitted_rows = gaussian.covariance.system.rows
    messages = collect(block.owners.values(), q)
    errors = torch.zeros_like(draws)
    products = torch.zeros_like(draws)
    for i, rows in enumerate(block.rows):
        if rows not in block.nonlinear.maps:
            continue
        forward = block.nonlinear.maps[rows]
        jacobian = fitted_rows[i].operator
        slopes = messages[rows].shift - messages[rows].curvature * q.rows(rows).mean
        remainder = forward.at(mean + draws) - jacobian.matvec(draws)
        pull = (remainder - forward.at(mean[None])) * gaussian.weights[i]
        along_tangent = jacobian.rmatvec(pull)
        errors += forward.pullback(mean + draws, slopes) - along_tangent
        products += along_tangent - forward.pullback(mean + draws, pull)
    if q.refinement is Refinement.SIGNED and block.is_second_order:
        # The second derivatives are in q already, as the rows that follow the fragments'.
        hessian_rows = fitted_rows[len(block.rows)].operator
        hessian_weights = gaussian.weights[len(block.rows)]
        errors += hessian_rows.rmatvec(hessian_rows.matvec(draws) * hessian_weights)
    return errors, products


def _mapped_sites(graph: FactorGraph) -> tuple[set[str], set[str]]:
    """Return the unknowns that enter nonlinear maps, and the sites that those maps lead to."""
    pairs = [(f.site, rows) for f in graph.fragments for rows in f.rows if rows.curve]
    return {name for _, rows in pairs for name in rows.terms}, {site for site, _ in pairs}


def linearity_remark(graph: FactorGraph, q: State, measure: float) -> str:
    """Say how the maps were linearised and how well, for `summary()`."""
    unknowns, sites = _mapped_sites(graph)
    how = "averaged over q" if q.refinement >= Refinement.AVERAGED else "at the mean"
    return (
        f"The map from {quoted(unknowns)} to {quoted(sites)} was linearised, {how}. Across the "
        f"posterior it departs from linear by {measure:.2g} standard deviations."
    )


def nonlinear_map(result: Result) -> Iterator[Diagnostic]:
    """Report a map that bends too much across the posterior for a linearisation."""
    if result.nonlinearity is None or result.nonlinearity <= thresholds.NONLINEARITY:
        return
    unknowns, sites = _mapped_sites(result.fit.graph)
    yield diagnostic(
        "nonlinear_map",
        unknowns | sites,
        f"The error bars of {quoted(unknowns)} cannot be trusted: across the posterior, the map to "
        f"{quoted(sites)} departs from linear by {result.nonlinearity:.2g} standard deviations. "
        "Give them a tighter or a smoother prior, or write the model in unknowns that "
        f"enter more nearly linearly. {second_opinion(result.fit.graph)}",
    )
