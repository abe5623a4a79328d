"""Move a cold start to a mode of the fragments about whose densities nothing is known.

A first sweep takes a whole Newton step from guessed rows, and takes its covariance from the
curvature there. A built-in rule guesses its rows from its data. For any other density that is safe
only near a mode, so Newton's method with a line search finds one first. See guides/predictors.md.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ...fragments import Fragment, JointRows
from ...operators import FLOAT
from ...solvers import Backtracking, SingularError, pull
from ..graph import FactorGraph, State
from ._gaussian import Messages, collect, with_nonnegative_weights
from ._sweep import Breakdown

_LOG = logging.getLogger(__name__)
_MOST_STEPS = 60
_SMALL_GAIN = 0.5  # The search ends when a step gains fewer nats than this.
_MOST_DOUBLINGS = 8  # Under an exponential, Newton's steps fall far short, and are lengthened.
_LINE_SEARCH = Backtracking(trials=60)


def from_mode(graph: FactorGraph, q: State) -> State:
    """Return the start `q`, with any guesses of joint rows that are cold moved to a mode.

    Cold guesses have one variance for all rows. Those from an earlier fit have one for each.
    """
    guesses = dict(q.guesses)
    cold = [
        fragment
        for fragment in graph.fragments
        if isinstance(fragment, JointRows)
        if fragment.rows[0] in guesses and not guesses[fragment.rows[0]].variance.dim()
    ]
    if not cold:
        return q
    others = collect((f for f in graph.fragments if f.rows and f not in cold), q)
    for index, block in graph.main_blocks.items():
        if own := [fragment for fragment in cold if fragment in block.owners.values()]:
            try:
                q = _ModeSearch(graph, index, q, own, others).run()
            except SingularError as error:
                raise Breakdown(block.unidentified(error)) from None
    guesses.update({rows: q.rows(rows) for fragment in cold for rows in fragment.rows})
    return replace(q, guesses=guesses)


class _ModeSearch:
    """Maximises some fragments' own densities over one block, beside the others' first messages.

    A log barrier keeps the block inside its bounds, as a change to log coordinates would.
    """

    def __init__(
        self, graph: FactorGraph, index: int, q: State, own: Sequence[Fragment], others: Messages
    ) -> None:
        self._graph = graph
        self._index = index
        self._block = block = graph.blocks[index]
        self._q = q
        self._own = own
        self._others = {
            rows: others[rows].with_weight(others[rows].weight.abs(), q.rows(rows).mean)
            for rows in block.rows
            if rows in others
        }
        far = torch.full((block.size,), math.inf, dtype=FLOAT)
        self._low, self._high = block.constraint.support or (-far, far)

    def _at(self, mean: Tensor) -> State:
        return self._q.with_gaussian(self._index, self._block.at(mean))

    def _gaps(self, mean: Tensor) -> Tensor:
        return torch.stack([mean - self._low, self._high - mean])

    def _objective(self, mean: Tensor) -> float:
        q = self._at(mean)
        gaps = self._gaps(mean)
        total = self._graph.bound(q, self._own) + gaps[gaps != math.inf].log().sum()
        for rows, message in self._others.items():
            values = q.rows(rows).mean
            total = total + values @ (message.shift - message.curvature * values / 2)
        return float(total.nan_to_num(-math.inf, -math.inf, -math.inf))

    def _start(self) -> Tensor:
        """Return the better of the usual start and the traced values, both inside the bounds."""
        traced = torch.cat(
            [site.value.flatten().to(FLOAT) for site in self._block.latents.values()]
        )
        usual = self._q.gaussians[self._index].mean
        usual = torch.where((self._gaps(usual) > 0).all(0), usual, traced)
        start = max(usual, traced, key=self._objective)
        if self._objective(start) == -math.inf:
            names = ", ".join(f"'{fragment.site}'" for fragment in self._own)
            raise FloatingPointError(f"the density of {names} is not finite at the start")
        return start

    def _newton_step(self, mean: Tensor) -> Tensor:
        block = self._block
        q = self._at(mean)
        messages = collect(self._own, q)
        messages.update(with_nonnegative_weights(self._own, q, messages))
        messages.update(self._others)
        slopes = [messages[r].shift - messages[r].curvature * q.rows(r).mean for r in block.rows]
        pushes = self._gaps(mean).reciprocal()
        gradient = pull(block.choice.plan, slopes) + pushes[0] - pushes[1]
        weights = [messages[rows].curvature for rows in block.rows]
        weights += [pushes.square().sum(0) for _ in block.constraint.extra_rows()]
        return block.choice.plan.factor(weights).rough_solve(gradient[None])[0]

    def _searched(self, mean: Tensor, value: float) -> tuple[Tensor, float]:
        """Return a point along Newton's step with its objective, which is not below `value`."""
        step = self._newton_step(mean)

        def beating(length: float, least: float) -> tuple[float, float] | None:
            reached = self._objective(mean + length * step)
            return (length, reached) if reached > least else None

        length, value = _LINE_SEARCH.search(lambda length: beating(length, value)) or (0.0, value)
        for _ in range(_MOST_DOUBLINGS):
            if length < 1 or (further := beating(2 * length, value)) is None:
                break
            length, value = further
        return (mean + length * step if length else mean), value

    def run(self) -> State:
        """Return the state with the block at the mode."""
        mean = self._start()
        value = self._objective(mean)
        for count in range(_MOST_STEPS):
            before = value
            mean, value = self._searched(mean, value)
            if value - before < _SMALL_GAIN:
                _LOG.debug("The start has reached a mode in %d steps.", count + 1)
                break
        return self._at(mean)
