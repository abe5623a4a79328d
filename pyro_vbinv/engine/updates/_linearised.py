"""Update a block whose rows are not all linear, by Gauss-Newton steps. See guides/nonlinear.md.

The maps are first linearised at the mean. As `q.refinement` rises, they are averaged over draws of
q, and then their second derivatives enter the precision.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ... import _thresholds as thresholds
from ...fragments import Moments, Propagated, Refinement
from ...operators import FLOAT, LinearOperator, Matrix
from ...solvers import Backtracking, Covariance, Dense, Rows
from ...tracing import Linear
from ..graph import Averaging, Block, FactorGraph, Gaussian, State
from ._gaussian import Messages, collect, newton_step, with_ep_factors

_FIRST_SWEEP_STEPS = 12  # The most steps in the first sweep, which starts far from the mode.
_SMALL_GAIN = 0.1  # Those steps end once one gains fewer nats than this.
_LINE_SEARCH = Backtracking(trials=60)
_ARMIJO = 0.2  # A step must gain this share of what its slope promises.
_ROUNDING_SLACK = 1e-9  # It may fall short of that by so many nats.
_AVERAGING_SLACK = 0.05  # The same if the Jacobian is averaged, and so not quite the objective's.
_INTO_DOMAIN = Backtracking(trials=8)  # The tails of q may leave the map's domain.
_MAX_SOFTENING = 0.5  # Second derivatives may take this share of the precision in any direction.
_SHORTEST_DAMPED = 0.05  # No step is damped to less than this share.
_STEEPEST_TURN = -2  # No step is damped more than if it were this multiple of the last.
_DAMPING_GROWTH = 1.2  # A damped step grows by this factor while the steps do not turn back.

# These constants govern `smoothed_location`.
_SMOOTHING_WIDTHS = (16, 11, 8, 5.6, 4, 2.8, 2, 1.4, 1, 0.5, 0.25)  # They are multiples of q's.
_SMOOTHING_DRAWS = 16  # A map is smoothed over so many pairs of draws.
_SMOOTHING_STEPS = 3  # The most steps at each width.
_UNMET_SCORE = 16.0  # A datum is unmet if its squared residual is this many variances of its noise.
_HIDDEN_CHANGE = 3  # A tangent hides a change of the map that is this many times its own.


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A block's rows, linearised around a point.

    Attributes:
        mean: The point.
        draws: The offsets from it over which the maps are averaged, or None for no averaging.
        operators: For each set of rows, its Jacobian, or its own operator if it is linear.
    """

    block: Block
    mean: Tensor
    draws: Tensor | None
    operators: Sequence[LinearOperator]

    @classmethod
    def of(cls, block: Block, mean: Tensor, draws: Tensor | None) -> Linearisation:
        """Linearise a block, with the draws shrunk until every map is defined at all of them.

        If no shrinking achieves that, the maps are linearised at `mean` alone.
        """
        maps = block.nonlinear.maps

        def within_domain(share: float) -> Tensor | None:
            assert draws is not None
            shrunk = share * draws
            is_defined = all(f.at(mean + shrunk).isfinite().all() for f in maps.values())
            return shrunk if is_defined else None

        if draws is not None:
            draws = _INTO_DOMAIN.search(within_domain)
        operators = [
            maps[rows].jacobian(mean, draws) if rows in maps else operator
            for rows, operator in zip(block.rows, block.stated_operators)
        ]
        return cls(block, mean, draws, operators)

    def row_means(self, x: Tensor) -> list[Tensor]:
        """Return the block's part in the rows' means under the true maps, were its mean at `x`.

        Outside the block's bounds, the maps are continued linearly.
        """
        nonlinear = self.block.nonlinear
        inside = x if nonlinear.box is None else nonlinear.inside(x, (self.mean - x).abs())
        means = []
        for rows, operator in zip(self.block.rows, self.operators):
            forward = nonlinear.maps.get(rows)
            if forward is None:
                means.append(operator.matvec(x[None])[0])
                continue
            values = forward.at(inside[None] if self.draws is None else inside + self.draws)
            mean = values.mean(0)
            if forward.logarithmic and self.draws is not None:
                # These rows are log rates, and it is the mean of the rate that must be right.
                mean = values.logsumexp(0) - operator.matvec(self.draws).logsumexp(0)
            beyond = 0.0 if inside is x else operator.matvec((x - inside)[None])[0]
            means.append(mean + beyond - rows.offset)
        return means


def update_linearised(
    graph: FactorGraph,
    index: int,
    q: State,
    messages: Messages,
    weights: Mapping[Linear, Tensor],
    first: bool,
) -> State:
    """Take a Gauss-Newton step with a line search, or several in the `first` sweep."""
    block = graph.blocks[index]
    old = q.gaussians[index]
    if graph.propagated:
        q = with_ep_factors(block, q, messages, weights)
    all_weights = [*(weights[rows] for rows in block.rows), *block.constraint.extra_weights(old)]
    averaging = _current_averaging(block, old, q.refinement)

    location = old.location
    for _ in range(_FIRST_SWEEP_STEPS if first else 1):
        spread = 0.0 if old.truncation is None else old.truncation.marginals.stddev
        at = block.nonlinear.inside(location, spread)
        draws = None if averaging is None else block.nonlinear.antithetic(at, averaging.draws)
        linearisation = Linearisation.of(block, at, draws)
        step = _GaussNewtonStep(graph, index, q, linearisation, messages, first)
        result = step.take(all_weights, location, averaging)
        location = result.location
        if result.gain < _SMALL_GAIN:
            break

    new = block.updated(location, result.covariance, old)
    means = result.row_means if new.mean is location else linearisation.row_means(new.mean)
    moments = {rows: Moments(m, new.rows[rows].variance) for rows, m in zip(block.rows, means)}
    if averaging is not None:
        averaging = _next_averaging(block, averaging, result)
    return q.with_gaussian(index, replace(new, rows=moments, averaging=averaging))


def smoothed_location(
    graph: FactorGraph, index: int, q: State, messages: Messages, covariance: Covariance, seed: int
) -> Tensor | None:
    """Return a better location for a block whose tangents hide some data, or None if none is found.

    Where a map is flat, no gradient leads to the data. Averaged over wide draws it is not, so the
    optimum is followed while the draws shrink to nothing, as in graduated non-convexity.

    Args:
        graph: The factor graph.
        index: That of the block.
        q: A start, with the block at the optimum that is in doubt.
        messages: The messages of a first sweep from that start.
        covariance: The block's covariance at that optimum, which shapes the draws.
        seed: That of the draws.
    """
    block = graph.blocks[index]
    old = q.gaussians[index]
    draws = covariance.sample(_SMOOTHING_DRAWS, torch.Generator().manual_seed(seed)).to(FLOAT)
    tangent = Linearisation.of(block, block.nonlinear.inside(old.location), None)
    # The other unknowns are not smoothed over, so that they stay at the optimum that they have.
    draws = draws * _hidden_unknowns(tangent, messages, draws)
    if not draws.any():
        return None

    weights = [messages[rows].weight for rows in block.rows]
    weights += block.constraint.extra_weights(old)
    location = old.location
    for width in (*_SMOOTHING_WIDTHS, 0):
        for _ in range(_SMOOTHING_STEPS):
            at = block.nonlinear.inside(location)
            offsets = block.nonlinear.antithetic(at, width * draws) if width else None
            linearisation = Linearisation.of(block, at, offsets)
            step = _GaussNewtonStep(graph, index, q, linearisation, messages, first=True)
            result = step.take(weights, location, None)
            location = result.location
            if result.gain < _SMALL_GAIN:
                break
    gain = step.gain(tangent.row_means(old.location), tangent.row_means(location))
    return location if gain > thresholds.RESTART_GAIN else None


def _hidden_unknowns(tangent: Linearisation, messages: Messages, draws: Tensor) -> Tensor:
    """Mark the unknowns on which some unmet datum depends in a way that the tangent hides.

    That is so if a widened draw takes the datum's row much of the way, and the tangent does not.
    """
    block = tangent.block
    at = tangent.mean
    is_hidden = torch.zeros(block.size, dtype=torch.bool)
    for rows, operator in zip(block.rows, tangent.operators):
        forward = block.nonlinear.maps.get(rows)
        if forward is None:
            continue
        message = messages[rows]
        here = forward.at(at[None])[0]
        residuals = (message.shift / message.curvature - here).nan_to_num(0.0, 0.0, 0.0)
        is_unmet = message.curvature * residuals.square() > _UNMET_SCORE
        if not is_unmet.any():
            continue
        offsets = [block.nonlinear.antithetic(at, width * draws) for width in _SMOOTHING_WIDTHS]
        is_reached = torch.zeros_like(is_unmet)
        for own in offsets:
            changes = forward.at(at + own) - here
            is_beyond_tangent = changes.abs() > _HIDDEN_CHANGE * operator.matvec(own).abs()
            is_reached |= (is_beyond_tangent & (changes / residuals > 0.5)).any(0)
        slopes = residuals * (is_unmet & is_reached)
        if slopes.any():
            for own in offsets:
                is_hidden |= (forward.pullback(at + own, slopes).abs() > 0).any(0)
    return is_hidden


class _StepResult(NamedTuple):
    """The end of one Gauss-Newton step.

    Attributes:
        row_means: The block's part in the rows' means at the new location.
        gain: What the step added to the objective, in nats.
        step: The whole step, before damping and the line search.
        damping: The share of that step with which the line search began.
    """

    covariance: Covariance
    location: Tensor
    row_means: list[Tensor]
    gain: float
    step: Tensor
    damping: float


def _current_averaging(block: Block, old: Gaussian, refinement: Refinement) -> Averaging | None:
    """Return the draws that this sweep averages over, or None if it linearises at the mean."""
    if refinement is Refinement.NONE or old.covariance is None:
        return None
    if old.averaging is not None:
        return old.averaging
    return Averaging(block.nonlinear.draws(old.covariance), torch.zeros_like(old.location))


def _next_averaging(block: Block, last: Averaging, result: _StepResult) -> Averaging:
    """Move the draws towards those of the new covariance, with the same damping as the mean."""
    draws = block.nonlinear.draws(result.covariance)
    if len(draws) == len(last.draws):
        draws = last.draws.lerp(draws, result.damping)
    return Averaging(draws, result.step, result.damping)


def _damping(last: Averaging | None, step: Tensor, covariance: Covariance) -> float:
    """Return the share of `step` to take, which shrinks if the step turns back on the last one.

    The averages feed back on the mean, so undamped steps may oscillate.
    """
    if last is None or not last.step.any():
        return 1.0
    weighted_last = covariance.precision_times(last.step[None])[0]
    ratio = float(weighted_last @ step / (weighted_last @ last.step))
    factor = 1 / (1 - max(ratio, _STEEPEST_TURN)) if ratio < 0 else _DAMPING_GROWTH
    return min(1.0, max(_SHORTEST_DAMPED, last.length * factor))


@dataclass(frozen=True, eq=False)
class _GaussNewtonStep:
    """One step of a block's mean under one linearisation, with Armijo's line search.

    The objective is the sum of the quadratic messages at the true maps' values, but the rows in
    `nonconjugate_rows` count with their factor's own bound.
    """

    graph: FactorGraph
    index: int
    q: State
    linearisation: Linearisation
    messages: Messages
    first: bool

    @property
    def block(self) -> Block:
        return self.linearisation.block

    @property
    def nonconjugate_rows(self) -> list[Linear]:
        """The rows whose fragments are evaluated anew at each trial point."""
        if self.first or self.graph.propagated or self.block.constraint.truncates:
            return []
        owners = self.block.owners.items()
        return [rows for rows, f in owners if not f.conjugate and not isinstance(f, Propagated)]

    def take(self, weights: list[Tensor], at: Tensor, last: Averaging | None) -> _StepResult:
        """Step from the location `at`, or stay there if no length gains enough."""
        block = self.block
        linearisation = self.linearisation
        old = self.q.gaussians[self.index]
        before = linearisation.row_means(at)
        gauss_newton = self._factor(weights)
        row_slopes = self._row_slopes(before)

        # This is the part of the gradient that does not come from the fragments' rows.
        extra = block.constraint.with_extra_gradient(
            torch.zeros_like(at), replace(old, location=at)
        )
        gradient = extra
        for operator, row_slope in zip(linearisation.operators, row_slopes):
            gradient = gradient + operator.rmatvec(row_slope[None])[0]
        if not gradient.isfinite().all():
            raise FloatingPointError("the nonlinear map has no finite derivative at the mean")

        covariance = gauss_newton
        if self.q.refinement is Refinement.SIGNED and block.is_second_order:
            entropy_gradient = self._entropy_gradient(gauss_newton)
            gradient = gradient + entropy_gradient
            extra = extra + entropy_gradient
            free_step = gauss_newton.solve(gradient[None])[0]
            covariance = self._with_second_derivatives(gauss_newton, row_slopes, free_step)

        step = newton_step(block, gauss_newton, at, gradient, self.messages)
        extra_curvature = sum(w @ step.square() for w in block.constraint.extra_weights(old))
        slope = float(gradient @ step)
        slack = _ROUNDING_SLACK if linearisation.draws is None else _AVERAGING_SLACK
        damping = _damping(last, step, gauss_newton)

        def attempt(length: float) -> _StepResult | None:
            moved = at + length * step
            after = linearisation.row_means(moved)
            gain = self.gain(before, after)
            gain += length * float(extra @ step - length * extra_curvature / 2)
            if gain >= _ARMIJO * length * slope - slack:
                return _StepResult(covariance, moved, after, gain, step, damping)
            return None

        result = _LINE_SEARCH.search(attempt, damping)
        return result or _StepResult(covariance, at, before, 0.0, step, damping)

    def _state_at(self, row_means: Sequence[Tensor]) -> State:
        """Return q with the block's part in the rows' means replaced, and the variances kept."""
        old = self.q.gaussians[self.index]
        moments = {r: Moments(m, old.rows[r].variance) for r, m in zip(self.block.rows, row_means)}
        return self.q.with_gaussian(self.index, replace(old, rows=moments))

    def _row_slopes(self, row_means: Sequence[Tensor]) -> list[Tensor]:
        """Return the objective's derivative with respect to each set of rows, at these means."""
        q = self._state_at(row_means)
        fragments = (self.block.owners[rows] for rows in self.nonconjugate_rows)
        messages = {**self.messages, **collect(fragments, q)}
        return [messages[r].shift - messages[r].curvature * q.rows(r).mean for r in self.block.rows]

    def gain(self, before: Sequence[Tensor], after: Sequence[Tensor]) -> float:
        """Return what the objective gains as the rows' means move, or −∞ if it has no value."""
        old, new = self._state_at(before), self._state_at(after)
        nonconjugate = self.nonconjugate_rows
        fragments = list(dict.fromkeys(self.block.owners[rows] for rows in nonconjugate))
        total = self.graph.bound(new, fragments) - self.graph.bound(old, fragments)
        for rows in self.block.rows:
            if rows not in nonconjugate:
                a, b = old.rows(rows).mean, new.rows(rows).mean
                message = self.messages[rows]
                total = total + (b - a) @ (message.shift - message.curvature * (a + b) / 2)
        return float(total.nan_to_num(-math.inf, -math.inf))

    def _factor(self, weights: list[Tensor]) -> Covariance:
        """Factorise the Gauss-Newton precision, in which Jacobians replace the nonlinear maps."""
        block = self.block
        operators = self.linearisation.operators
        sets = [
            replace(stated, operator=operator) if rows.curve else stated
            for rows, stated, operator in zip(block.rows, block.system.rows, operators)
        ]
        system = replace(block.system, rows=[*sets, *block.system.rows[len(sets) :]])
        return block.choice.for_system(system).plan.factor(weights)

    def _with_second_derivatives(
        self, covariance: Covariance, row_slopes: Sequence[Tensor], step: Tensor
    ) -> Covariance:
        """Return the covariance whose precision also has the maps' Hessians times the rows' slopes.

        The slopes are those that `step` will leave. The ones before it are large wherever precise
        data are not yet met, and would swamp the rest.
        """
        block = self.block
        weights = covariance.weights
        operators = self.linearisation.operators
        hessian = torch.zeros(block.size, block.size, dtype=FLOAT)
        for rows, operator, slope, weight in zip(block.rows, operators, row_slopes, weights):
            if rows in block.nonlinear.maps:
                remaining = slope - weight * operator.matvec(step[None])[0]
                hessian += block.nonlinear.maps[rows].hessian(self.linearisation.mean, remaining)

        # Whitened, the Hessian's eigenvalues are the shares of the precision that it takes away.
        root = covariance.root(torch.eye(block.size, dtype=FLOAT))
        shares, directions = torch.linalg.eigh((root @ hessian @ root.T).nan_to_num(0.0, 0.0, 0.0))
        hessian_rows = Rows(Matrix(covariance.precision_times(directions.T @ root).numpy()))
        hessian_weights = -shares.clamp(max=_MAX_SOFTENING)

        # The new rows go between the fragments' and the constraint's, which must stay last.
        count = len(block.rows)
        sets = covariance.system.rows
        system = replace(covariance.system, rows=[*sets[:count], hessian_rows, *sets[count:]])
        return Dense().plan(system).factor([*weights[:count], hessian_weights, *weights[count:]])

    def _entropy_gradient(self, covariance: Covariance) -> Tensor:
        """Return −½ ∇ log det Q with respect to the mean, which draws q to where it is wider."""
        block = self.block
        draws = block.nonlinear.draws(covariance)
        operators = self.linearisation.operators
        total = torch.zeros(block.size, dtype=FLOAT)
        for rows, operator, weight in zip(block.rows, operators, covariance.weights):
            if rows in block.nonlinear.maps:
                slopes = operator.matvec(draws) * weight
                total -= block.nonlinear.maps[rows].turning(self.linearisation.mean, draws, slopes)
        return total.nan_to_num(0.0, 0.0, 0.0)
