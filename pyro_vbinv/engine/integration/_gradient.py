"""The gradient of a node's log evidence by the held sites. See guides/integration.md.

The bound is stationary in q, so its gradient is that at a fixed q, and needs no further fit. Held
sites enter it in two ways. In the fragments' scales and parameters they are moved by small
differences. In rows z = A x + c with the slopes g and the weights W, the gradient is that of

    g · (A m + c) − tr(W A Σ A₀ᵀ),

where A₀ is A at the node, and autograd finds it from one replay of the rows.
"""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from ... import _thresholds as thresholds
from ...fragments import Point
from ...operators import FLOAT
from ...tracing import Linear, batched
from ..graph import Block, FactorGraph, Gaussian, State
from ..updates import Quadratic, collect
from ._conditional import ConditionalModel, Values


def has_gradient(model: ConditionalModel) -> bool:
    """Say whether the nodes have an exact bound, whose gradient costs no more than a fit or two."""
    graph = model.first.graph
    if not (model.following and graph.blocks and graph.has_exact_bound):
        return False
    if any(block.constraint.bounds_mean for block in graph.blocks):
        return False
    work = sum(
        min(block.size, len(rows)) * (block.size + len(rows))
        for block in graph.blocks
        for rows in block.rows
        if rows.at is not None
    )
    return work <= thresholds.GRADIENT_WORK


def evidence_changes(
    model: ConditionalModel, graph: FactorGraph, q: State, values: Values, nearby: Values
) -> Tensor:
    """Return how the bound of a node changes, to first order, as its held sites move a little.

    Args:
        model: The model given the held sites.
        graph: The node's graph.
        q: Its fit.
        values: The flat values of the held sites there.
        nearby: For each held site, its values after each of the moves, as (moves, elements).
    """
    slopes = _through_rows(model.first.graph, graph, q, values)
    changes = torch.zeros(len(next(iter(nearby.values()))), dtype=FLOAT)
    for name, value in values.items():
        steps = nearby[name] - value
        if name in slopes:
            changes += steps @ slopes[name]
        if fragments := graph.neighbours[name]:
            before = graph.bound(q, fragments)
            for move in steps.any(1).nonzero()[:, 0].tolist():
                moved = q.with_marginals({name: Point(nearby[name][move])})
                changes[move] += graph.bound(moved, fragments) - before
    return changes


@torch.enable_grad()
def _through_rows(
    first: FactorGraph, graph: FactorGraph, q: State, values: Values
) -> dict[str, Tensor]:
    """Return the gradient by each held site that enters rows. Those of `first` can be replayed."""
    held = {name: value.clone().requires_grad_() for name, value in values.items()}
    means = {name: graph.mean_of(name, q) for name in graph.latents if name not in held}
    total = torch.zeros((), dtype=FLOAT)
    for traced, fragment in zip(first.fragments, graph.fragments):
        if all(rows.replay is None for rows in traced.rows):
            continue
        messages = collect([fragment], q)
        for original, rows in zip(traced.rows, fragment.rows):
            if original.replay is None or not len(rows):
                continue
            message = messages[rows]
            at_mean = original.replay({**means, **held})
            slope = message.shift - message.curvature * q.rows(rows).mean
            total = total + slope @ at_mean
            for block, gaussian in zip(graph.blocks, q.gaussians.values()):
                if rows in block.owners and gaussian.covariance is not None:
                    total = total - _trace(original, rows, message, block, gaussian, means, held)
    if not total.requires_grad:
        return {}
    return dict(zip(held, torch.autograd.grad(total, [*held.values()], materialize_grads=True)))


def _trace(
    original: Linear,
    rows: Linear,
    message: Quadratic,
    block: Block,
    gaussian: Gaussian,
    means: Mapping[str, Tensor],
    held: Mapping[str, Tensor],
) -> Tensor:
    """Return tr(W A Σ A₀ᵀ), as a sum of u · A v over the rows or, if fewer, the unknowns."""
    covariance, replay = gaussian.covariance, original.replay
    assert covariance is not None and replay is not None
    operator = block.stated_operators[block.rows.index(rows)]
    with torch.no_grad():
        if len(rows) < block.size:
            left = torch.diag(message.weight)
            right = covariance.solve(operator.rmatvec(torch.eye(len(rows), dtype=FLOAT)))
        else:
            right = covariance.root(torch.eye(block.size, dtype=FLOAT))
            left = operator.matvec(right) * message.weight
    zeros = {name: 0 * mean for name, mean in means.items()}

    def at(x: Tensor) -> list[Tensor]:
        return [replay({**zeros, **held, **{n: x[part] for n, part in block.parts.items()}})]

    (images,) = batched(at, torch.cat([0 * right[:1], right]), len(right) + 1)
    return (left * (images[1:] - images[0])).sum()
