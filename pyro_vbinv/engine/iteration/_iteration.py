"""What coordinate ascent and expectation propagation have in common.

An `Iteration` turns one `Iterate` into the next. It may try several sweeps to do so, each from a
`Proposal`, and keeps the first that it accepts.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from ...tracing import Linear
from ..graph import FactorGraph, State, UnidentifiedError
from ..updates import Breakdown, Messages, from_mode, main_messages, sweep

SWEEP_FAILURES = (Breakdown, FloatingPointError)
EXTRAPOLATION_FAILURES = (*SWEEP_FAILURES, UnidentifiedError)


@dataclass(frozen=True)
class Iterate:
    """The state of a fit after a sweep, or at its start.

    Attributes:
        q: The approximation.
        trace: The bound after each sweep so far.
        weights: The rows' weights that the last sweep used, or None at a start.
        change: How far the last sweep moved the fit, by `relative_change`.
        is_warm: Whether this start is where another solver's sweeps ended. The change of the first
            sweep from it then counts towards convergence.
    """

    q: State
    trace: tuple[float, ...] = ()
    weights: Mapping[Linear, Tensor] | None = None
    change: float = math.inf
    is_warm: bool = False


class Proposal(NamedTuple):
    """The input of one sweep, which acceleration and damping may alter.

    Attributes:
        q: The state that the sweep starts from.
        messages: The rows' messages, which set the blocks' means.
        weights: The rows' weights, which set the blocks' covariances.
    """

    q: State
    messages: Messages
    weights: Mapping[Linear, Tensor]

    @classmethod
    def plain(cls, graph: FactorGraph, q: State, first: bool = False) -> Proposal:
        """Return what plain coordinate ascent would do next from `q`."""
        messages = main_messages(graph, q, first)
        return cls(q, messages, {rows: message.weight for rows, message in messages.items()})

    def lengthened(self, graph: FactorGraph, last: State, level: bool) -> Proposal:
        """Let the solvers that can do so extrapolate the weights of local scales.

        Args:
            graph: The graph of the fit.
            last: The state after the last sweep, whose covariances do the extrapolation.
            level: Whether the part of the step that all rows share may be lengthened too.
        """
        weights = dict(self.weights)
        messages = dict(self.messages)
        for index, block in graph.main_blocks.items():
            covariance = last.gaussians[index].covariance
            if covariance is None or not block.choice.plan.extrapolates:
                continue
            for which, (rows, fragment) in enumerate(block.owners.items()):
                if fragment.traits.has_saddles:
                    weights[rows] = covariance.lengthened(which, weights[rows], level)
                    messages[rows] = messages[rows]._replace(weight=weights[rows])
        return Proposal(self.q, messages, weights)

    def without_large_arrays(self) -> Proposal:
        """Drop the covariances and the rows' moments, so that it can be kept for another sweep."""
        gaussians = {
            index: replace(gaussian, rows={}, covariance=None, weights=())
            for index, gaussian in self.q.gaussians.items()
        }
        return self._replace(q=replace(self.q, gaussians=gaussians, guesses={}, _rows={}))

    def keeping_gradients(self) -> Proposal:
        """Give the messages the proposal's weights, with unchanged gradients at the means."""
        messages = {
            rows: message.with_weight(self.weights[rows], self.q.rows(rows).mean)
            for rows, message in self.messages.items()
        }
        return self._replace(messages=messages)

    def keeping_shifts(self) -> Proposal:
        """Give the messages the proposal's weights, with unchanged gradients at zero."""
        messages = {
            rows: message._replace(weight=self.weights[rows])
            for rows, message in self.messages.items()
        }
        return self._replace(messages=messages)


class Trial(NamedTuple):
    """A sweep that may yet be rejected. `length` is the share of a whole step that it took."""

    proposal: Proposal
    q: State
    elbo: float
    length: float = 1.0

    def after(self, last: Iterate, change: float) -> Iterate:
        """Accept the sweep as the one that follows `last`."""
        return Iterate(self.q, (*last.trace, self.elbo), self.proposal.weights, change)


class Iteration(ABC):
    """A method of making sweeps, with the history that it extrapolates from.

    Each fit has an instance of its own. `step` changes nothing but that history and the warm starts
    of the fit's own solvers, so an interrupt or a failure leaves the last `Iterate` intact. The
    history is kept here and updated in place, since on a large picture a second copy of it would
    add to the peak memory.
    """

    def __init__(self, graph: FactorGraph) -> None:
        self.graph = graph

    @abstractmethod
    def step(self, last: Iterate, accelerate: bool) -> Iterate:
        """Make one sweep from `last`, or raise one of `SWEEP_FAILURES`."""

    @abstractmethod
    def reset(self) -> None:
        """Forget the history, because a solver or a rule has changed the map that it describes."""

    def best_guess(self, last: Iterate) -> State:
        """Return the closest guess at the fixed point that needs no further sweep."""
        return last.q

    def _plain(self, q: State) -> Proposal:
        return Proposal.plain(self.graph, q).lengthened(self.graph, q, level=True)

    def _first_sweep(self, q: State) -> Trial:
        q = from_mode(self.graph, q)
        return self._sweep(Proposal.plain(self.graph, q, first=True), first=True)

    def _sweep(self, proposal: Proposal, first: bool = False) -> Trial:
        q = sweep(self.graph, proposal.q, proposal.messages, proposal.weights, first)
        elbo = self.graph.elbo(q)
        if not math.isfinite(elbo):
            raise FloatingPointError("the bound is no longer finite")
        return Trial(proposal, q, elbo)
