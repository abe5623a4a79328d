"""Sweeps that extrapolate if the bound allows, and else damp. See guides/acceleration.md."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...tracing import Linear
from ..graph import FactorGraph, State, UnidentifiedError, is_relaxed
from ..updates import Breakdown, sweep
from ._acceleration import Acceleration
from ._anderson import Anderson
from ._coordinates import coordinates_for
from ._damping import Damping
from ._proposal import Proposal
from ._stopping import relative_change
from ._stride import Stride

_LINEAR = 0.05  # the change below which strides are regular enough to be extrapolated
_STUMBLES = 3  # rejected strides, after which there are no more


@dataclass(frozen=True)
class Iterate:
    """A completed sweep."""

    q: State
    trace: tuple[float, ...] = ()
    weights: Mapping[Linear, Tensor] | None = None  # those that it used
    change: float = math.inf


class Trial(NamedTuple):
    """A sweep that may yet be rejected, and the share of a whole step that it took."""

    proposal: Proposal
    q: State
    elbo: float
    length: float = 1.0


class Ascent:
    """Moves `current` forward. It is replaced whole, so an interrupt leaves the last sweep."""

    def __init__(self, graph: FactorGraph, q: State) -> None:
        self.graph, self.current = graph, Iterate(q)
        self.coordinates, self.damping = coordinates_for(graph), Damping(graph.group)
        self._point: Tensor | None = None  # the last sweep's input
        self._used: Proposal | None = None  # the same, whole
        self._stumbles = 0
        self.continues = False  # whether `q` is where another solver's sweeps ended

    @cached_property
    def acceleration(self) -> Acceleration | None:
        """Made on first use, as it needs the solvers' plans."""
        return Acceleration.of(self.graph)

    @cached_property
    def _stride(self) -> Stride | None:
        graph, acceleration = self.graph, self.acceleration
        regular = acceleration is not None and acceleration.patience == math.inf
        if graph.has_exact_bound:  # among saddles, Anderson's method does better without
            regular = regular and not any(f.traits.has_saddles for f in graph.fragments)
        free = not graph.is_curved and not any(
            b.constraint.holds_mean or b.constraint.truncates for b in graph.blocks
        )
        return Stride(graph) or None if regular and free else None

    def ahead(self) -> State:
        """The best guess at the fixed point that needs no sweep."""
        q = self.current.q
        if self._stride is None or self._used is None:
            return q
        return self._stride.beyond(q, self._used).q

    def restart(self) -> None:
        """Forget the history, as the map has changed."""
        if self.acceleration is not None:
            self.acceleration.history.reset()
        self.damping.reset()
        self._point = self._used = None

    def advance(self, accelerate: bool) -> Iterate:
        """One sweep."""
        last = self.current
        if last.weights is None:
            plain = Proposal.plain(self.graph, last.q, first=True)
            trial, change = self._sweep(plain, first=True), math.inf
            if self.continues:
                change = relative_change(self.graph, last.q, trial.q)
        else:
            able = self.acceleration is not None and not is_relaxed(last.q)
            trial = self._improve(last.weights, accelerate and able)
            change = relative_change(self.graph, last.q, trial.q) / trial.length
        self._used = trial.proposal.lightened() if accelerate and self._stride else None
        self.current = Iterate(trial.q, (*last.trace, trial.elbo), trial.proposal.weights, change)
        return self.current

    def _plain(self, q: State) -> Proposal:
        return Proposal.plain(self.graph, q, first=False).lengthened(self.graph, q, True)

    def _improve(self, old: Mapping[Linear, Tensor], accelerate: bool) -> Trial:
        conjugate = self.graph.conjugate
        plain = cache(partial(self._plain, self.current.q))
        if conjugate and not accelerate:
            return self._sweep(plain())
        start, self._point = self._point, None
        if start is not None and not conjugate:
            self.damping.observe(self.coordinates.encode(plain()) - start)
        trial = None
        if accelerate and self._stride is not None and self._used is not None:
            start = None  # a large vector, which a stride has no use for
            longer = self._stride.beyond(self.current.q, self._used)
            longer = longer.lengthened(self.graph, self.current.q, False)
            trial = self._strode(longer, self._used)
        elif accelerate and start is not None:
            trial = self._extrapolate(plain(), start, self.coordinates.encode(plain()))
        if trial is not None:
            return trial
        if conjugate:
            trial = self._sweep(plain())
        else:
            trial = self.damping.search(partial(self._damped, plain(), old), self._rises)
        self._point = self.coordinates.encode(trial.proposal)
        return trial

    def _strode(self, longer: Proposal, used: Proposal) -> Trial | None:
        """Try the longer steps: extrapolated near the end, and else as they are."""
        assert self.acceleration is not None
        history, failures = self.acceleration.history, self.acceleration.failures
        if self.current.change > _LINEAR and isinstance(history, Anderson):
            history.reset()
        start, image = self.coordinates.encode(used), self.coordinates.encode(longer)
        trial = self._extrapolate(longer, start, image)
        if trial is not None or self.acceleration.failures > failures:
            return trial
        with suppress(Breakdown, FloatingPointError, UnidentifiedError):
            if self._rises(trial := self._sweep(longer)):
                self._point = image
                return trial
        self._stumbles += 1
        if self._stumbles == _STUMBLES:
            self._stride = None
            history.reset()
        return None

    def _extrapolate(self, plain: Proposal, start: Tensor, image: Tensor) -> Trial | None:
        acceleration = self.acceleration
        assert acceleration is not None
        acceleration.history.record(start, image)
        if (point := acceleration.propose(start, image, self.current.change)) is None:
            return None
        with suppress(Breakdown, FloatingPointError, UnidentifiedError):
            trial = self._sweep(self.coordinates.decode(plain, point))
            if self._rises(trial):
                acceleration.accept()
                self._point = point
                return trial
        acceleration.reject()
        return None

    def _damped(self, plain: Proposal, old: Mapping[Linear, Tensor], length: float) -> Trial:
        weights = {rows: torch.lerp(old[rows], new, length) for rows, new in plain.weights.items()}
        proposal = plain._replace(weights=weights)
        if any(block.constraint.truncates for block in self.graph.blocks):
            proposal = proposal.keeping_gradients()
        return self._sweep(proposal)._replace(length=length)

    def _sweep(self, proposal: Proposal, first: bool = False) -> Trial:
        q = sweep(self.graph, *proposal, first)
        elbo = self.graph.elbo(q)
        if not math.isfinite(elbo):
            raise FloatingPointError("the bound is no longer finite")
        return Trial(proposal, q, elbo)

    def _rises(self, trial: Trial) -> bool:
        """Whether the bound has not fallen by more than rounding, as far as one can tell."""
        if not self.graph.has_exact_bound:
            return True
        last, rows = self.current.trace[-1], sum(map(len, trial.proposal.weights))
        size = sum(self.graph.group.gather(rows).tolist())
        rounding = sum(g.rounding for q in (trial.q, self.current.q) for g in q.gaussians.values())
        return trial.elbo >= last - 1e-13 * (abs(last) + 10 * size) - 3 * rounding
