"""Keep the active bounds of non-negative unknowns from inflating the noise level.

A continuous prior puts every empty pixel a little above zero. Together they lift the fit above the
data, and the noise level grows to explain that. The terms here take that effect out of the noise's
update. See "An empty background" in guides/ls-apc.md.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...fragments import Fragment, Term
from ...operators import FLOAT
from ...tracing import quoted
from ..graph import Block, ClippedMarginals, FactorGraph, State, TruncationEP

# The correction grows from nothing to its whole size as the fit lies this many standard errors
# above the data.
_ONSET_EXCESS = 3.0
_FULL_EXCESS = 6.0


def active_bound_terms(graph: FactorGraph, fragment: Fragment, q: State) -> list[Term]:
    """Return the terms that keep unknowns at a bound from counting as a data factor's misfit."""
    if graph.options.truncation != "auto" or graph.coefficient_blocks:
        return []
    if not (fragment.observed and fragment.scales and len(fragment.rows) == 1):
        return []
    rows = fragment.rows[0]
    if rows.curve is not None or fragment.scales[0].powers.keys() <= set(graph.held):
        return []
    terms = []
    for index, block in enumerate(graph.blocks):
        if isinstance(block.constraint, TruncationEP) and rows in block.owners:
            counts = _extra_counts(graph, index, block, fragment, q)
            if counts is not None:
                terms.append(Term(-counts, fragment.scales[0], 0))
    return terms


def _extra_counts(
    graph: FactorGraph, index: int, block: Block, fragment: Fragment, q: State
) -> Tensor | None:
    """Return each datum's part in holding unknowns at their lower bounds, as a number of data.

    It is None unless the fit as a whole lies significantly above the data.
    """
    truncation = q.gaussians[index].truncation
    if truncation is None:
        return None
    tilted = truncation.marginals
    mean = truncation.mean
    operator = block.operators[block.rows.index(fragment.rows[0])]
    weight, gradient = fragment.messages(q)[0]
    is_bounded = tilted.low.isfinite()
    clearance = torch.where(is_bounded, mean - tilted.low, 0.0)
    # A bound is fully active if the rest of the model puts its unknown at the bound, or beyond it.
    activity = (clearance * (mean - tilted.loc) / tilted.scale.square() * (math.pi / 2)).clamp(0, 1)
    directions = torch.stack([is_bounded.to(FLOAT), activity * clearance])
    uniform_lift, active_lift = operator.matvec(directions)

    # This is a score test of whether the data would have all bounded unknowns lowered together.
    score = fragment.apply_counts(gradient * uniform_lift).sum()
    information = fragment.apply_counts(weight * uniform_lift.square()).sum()
    score, information = graph.group.sum(torch.stack([score, information]))
    excess = float(-score / information.clamp(min=1e-300).sqrt())
    if not excess > _ONSET_EXCESS:
        return None
    share = min(1.0, (excess - _ONSET_EXCESS) / (_FULL_EXCESS - _ONSET_EXCESS))
    return -gradient * active_lift * share


def active_bound_count(graph: FactorGraph, q: State) -> float:
    """Estimate how many unknowns at a bound are being kept from inflating a noise level."""
    return -sum(
        float(fragment.apply_counts(term.coefficient).sum())
        for fragment in graph.fragments
        for term in active_bound_terms(graph, fragment, q)
    )


def truncation_remarks(graph: FactorGraph, q: State) -> list[str]:
    """Say where the fit departs from the model's own posterior at the bounds."""
    clipped = [
        f"The published truncation of {quoted(block.parts)} raises small values without lowering "
        "their neighbours, so totals come out too high, often by more than their intervals show. "
        'Use truncation="ep", which has no such bias.'
        for block in graph.blocks
        if isinstance(block.constraint, ClippedMarginals)
    ]
    return clipped + [
        f"Many non-negative unknowns lie at zero, so the noise level of '{fragment.site}' was "
        "learned as if they were exactly there. "
        'Use AutoConjugate(truncation="ep") for the higher level that the model itself has.'
        for fragment in graph.fragments
        if active_bound_terms(graph, fragment, q)
    ]
