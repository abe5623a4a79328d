"""Update one Gaussian block from its rows' messages. See guides/gaussian.md."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...fragments import EPFactor, Fragment, JointRows, Moments, stiffness_of
from ...solvers import Backtracking, Covariance, images, pull
from ...tracing import Linear
from ..graph import Block, FactorGraph, Gaussian, State

_NEWTON_STEPS = 3  # The most steps of the mean in one sweep, if some rows are not conjugate.
_LINE_SEARCH = Backtracking(trials=60)
_LEAST_SLOPE = 1e-24  # A step must promise this many nats for each unknown, or it is only rounding.
_LEAST_NODE_SLOPE = 1e-3  # At a node of an integration, a further step must promise this much.
_BOUND_ROUNDING = 1e-13  # A step may lower the bound by this share, which rounding can explain.


class Quadratic(NamedTuple):
    """A message, as the function shift · m − weight · (stiffness · m² + v)/2.

    Here m and v are a row's mean and variance. The stiffness is one unless the factor's bound
    curves more in the mean than its weight says.
    """

    weight: Tensor
    shift: Tensor
    stiffness: float = 1.0

    @property
    def curvature(self) -> Tensor:
        """Minus the second derivative with respect to the row's mean."""
        return self.weight if self.stiffness == 1 else self.weight * self.stiffness

    def with_weight(self, weight: Tensor, mean: Tensor) -> Quadratic:
        """Return a message with another weight, but the same gradient at `mean`."""
        shift = self.shift + (weight - self.weight) * mean * self.stiffness
        return Quadratic(weight, shift, self.stiffness)


Messages = Mapping[Linear, Quadratic]


def collect(fragments: Iterable[Fragment], q: State) -> dict[Linear, Quadratic]:
    """Return these fragments' messages, with masks and counts applied."""
    messages = {}
    for fragment in dict.fromkeys(fragments):
        for rows, message in zip(fragment.rows, fragment.messages(q), strict=True):
            weight, gradient = (fragment.apply_counts(part).expand(len(rows)) for part in message)
            stiffness = stiffness_of(fragment, q)
            shift = torch.addcmul(gradient, weight, q.rows(rows).mean, value=stiffness)
            messages[rows] = Quadratic(weight, shift, stiffness)
    return messages


def with_nonnegative_weights(
    fragments: Iterable[Fragment], q: State, messages: Messages
) -> dict[Linear, Quadratic]:
    """Return new messages for the fragments whose weights must be made nonnegative together."""
    changed = {}
    for fragment in dict.fromkeys(fragments):
        if isinstance(fragment, JointRows):
            weights = fragment.nonnegative_weights([messages[own].weight for own in fragment.rows])
            for rows, weight in zip(fragment.rows, weights):
                changed[rows] = messages[rows].with_weight(weight, q.rows(rows).mean)
    return changed


def update_block(
    graph: FactorGraph,
    index: int,
    q: State,
    messages: Messages,
    weights: Mapping[Linear, Tensor],
    first: bool,
) -> State:
    """Take the covariance from `weights`, then move the mean uphill.

    For conjugate rows one Newton step is exact. Other rows are asked for their true gradient
    in a few steps with a line search, except in the `first` sweep, which has no mean to ask at.
    """
    block = graph.blocks[index]
    old = q.gaussians[index]
    extra_weights = block.constraint.extra_weights(old)
    covariance = block.choice.plan.factor([*(weights[rows] for rows in block.rows), *extra_weights])
    nonconjugate = [f for f in dict.fromkeys(block.owners.values()) if not f.conjugate]
    if graph.propagated:
        q = with_ep_factors(block, q, messages, weights)
    if first or block.constraint.truncates or graph.propagated or not nonconjugate:
        gradient = gradient_at_location(block, q, old, messages)
        gradient = block.constraint.with_extra_gradient(gradient, old)
        step = newton_step(block, covariance, old.location, gradient, messages)
        return q.with_gaussian(index, block.updated(old.location + step, covariance, old))

    q = q.with_gaussian(index, block.updated(old.location, covariance, old))
    for count in range(_NEWTON_STEPS):
        least_slope = _LEAST_NODE_SLOPE if count and graph.held else _LEAST_SLOPE * block.size
        moved = _searched_step(graph, index, q, covariance, messages, nonconjugate, least_slope)
        if moved is None:
            break
        q = moved
    return q


def with_ep_factors(
    block: Block, q: State, messages: Messages, weights: Mapping[Linear, Tensor]
) -> State:
    """Record in `q` the factors that the block is updated with, from which cavities are formed."""
    factors = {rows: EPFactor(weights[rows], messages[rows].shift) for rows in block.rows}
    return replace(q, stand_ins={**q.stand_ins, **factors})


def exact_mean(
    block: Block, q: State, gaussian: Gaussian, covariance: Covariance, messages: Messages
) -> Tensor:
    """Return the mean that the messages imply, solved to full accuracy by any solver."""
    gradient = gradient_at_location(block, q, gaussian, messages)
    return gaussian.location + covariance.solve(gradient[None])[0]


def gradient_at_location(block: Block, q: State, gaussian: Gaussian, messages: Messages) -> Tensor:
    """Return the messages' gradient in the block's vector, at the location of `gaussian`."""
    slopes = _row_slopes(block, messages, _row_means(block, q, gaussian))
    return pull(block.choice.plan, slopes)


def _row_means(block: Block, q: State, gaussian: Gaussian) -> list[Tensor]:
    """Return the rows' means with this block at its location, which may differ from its mean."""
    fitted = replace(q, guesses={})
    means = [fitted.rows(rows).mean for rows in block.rows]
    if gaussian.location is gaussian.mean:
        return means
    gap = (gaussian.location - gaussian.mean)[None]
    return [mean + operator.matvec(gap)[0] for mean, operator in zip(means, block.operators)]


def _row_slopes(block: Block, messages: Messages, means: Sequence[Tensor]) -> list[Tensor]:
    """Return each message's derivative with respect to its rows, at these means."""
    slopes = []
    for (rows, fragment), operator, mean in zip(block.owners.items(), block.operators, means):
        mean = block.anchor.measured(fragment, operator, mean)
        weight, shift, stiffness = messages[rows]
        slopes.append(torch.addcmul(shift, weight, mean, value=-stiffness))
    return slopes


def newton_step(
    block: Block, covariance: Covariance, at: Tensor, gradient: Tensor, messages: Messages
) -> Tensor:
    """Return Newton's step from `at` within the block's constraint, allowing for stiffness."""
    curvatures = None
    if any(messages[rows].stiffness != 1 for rows in block.rows):
        curvatures = list(covariance.weights)
        for i, rows in enumerate(block.rows):
            curvatures[i] = curvatures[i] * messages[rows].stiffness
    return block.constraint.step(covariance, at, gradient, curvatures)


def _searched_step(
    graph: FactorGraph,
    index: int,
    q: State,
    covariance: Covariance,
    messages: Messages,
    nonconjugate: Sequence[Fragment],
    least_slope: float,
) -> State | None:
    """Take one Newton step of the mean at fixed covariance, shortened until the bound holds.

    It returns None if the step's slope is below `least_slope`, or if no length will do.
    """
    block = graph.blocks[index]
    plan = block.choice.plan
    old = q.gaussians[index]
    current = {**messages, **collect(nonconjugate, q)}
    row_slopes = _row_slopes(block, current, [q.rows(rows).mean for rows in block.rows])
    step = newton_step(block, covariance, old.location, pull(plan, row_slopes), current)
    moves = images(plan, step, len(block.rows))

    # Sum the slope and the curvature along the step, over all rows and over the conjugate ones.
    sums = []
    for (rows, fragment), slope, move in zip(block.owners.items(), row_slopes, moves):
        pair = torch.stack([slope @ move, current[rows].curvature @ move.square()])
        sums.append(torch.cat([pair, pair * fragment.conjugate]))
    slope, curvature, conjugate_slope, conjugate_curvature = plan.system.total(sums).tolist()
    if not slope > least_slope:
        return None
    before = float(graph.group.sum(graph.bound(q, nonconjugate)))
    length = slope / curvature if curvature > 0 else 1.0
    length = min(length, block.constraint.longest_step)

    def attempt(length: float) -> State | None:
        mean = old.mean + length * step
        moments = {
            rows: Moments(old.rows[rows].mean + length * move, old.rows[rows].variance)
            for rows, move in zip(block.rows, moves)
        }
        moved = q.with_gaussian(index, replace(old, mean=mean, location=mean, rows=moments))
        gain = float(graph.group.sum(graph.bound(moved, nonconjugate))) - before
        # The conjugate rows are exactly quadratic, so their bound need not be evaluated.
        gain += length * (conjugate_slope - length * conjugate_curvature / 2)
        return moved if gain >= -_BOUND_ROUNDING * (abs(before) + block.size) else None

    return _LINE_SEARCH.search(attempt, length)


def predicted_gain(graph: FactorGraph, q: State) -> float:
    """Return an upper estimate, to second order, of what another sweep would add to the bound.

    With the gradient g, and changes Δw in the weights w of rows with variances v, that is
    gᵀΣg/2 + Σ Δw² v/4w. It is infinite unless q is one unconstrained block with an exact bound
    and no negative weight.
    """
    if graph.scales or graph.shapes or len(graph.blocks) != 1 or not graph.has_exact_bound:
        return math.inf
    block = graph.blocks[0]
    gaussian = q.gaussians[0]
    if gaussian.covariance is None or block.constraint.bounds_mean or graph.coefficient_blocks:
        return math.inf
    if any(weight.min() < 0 for weight in gaussian.weights if len(weight)):
        return math.inf
    messages = collect(block.owners.values(), q)
    from_weights = 0.0
    for rows, weight in zip(block.rows, gaussian.weights):
        change = messages[rows].weight - weight
        variance = gaussian.rows[rows].variance
        from_weights += float((change.square() * variance / weight).nan_to_num(0.0).sum())
    gradient = gradient_at_location(block, q, gaussian, messages)
    return from_weights / 4 + float(gaussian.covariance.variance_along(gradient[None])) / 2
