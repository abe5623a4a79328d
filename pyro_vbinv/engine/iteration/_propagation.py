"""Sweeps of expectation propagation, which no bound can judge. See guides/propagation.md."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...fragments import Moments, Refinement, StandIn
from ...operators import rms
from ..graph import FactorGraph, State, UnidentifiedError, Walls, is_relaxed
from ..updates import Breakdown, Quadratic
from ._acceleration import Acceleration
from ._ascent import Ascent, Iterate, Trial
from ._coordinates import coordinates_for
from ._damping import Damping
from ._momentum import Momentum
from ._proposal import Proposal
from ._stopping import SPREADS, relative_change

_LONGEST, _SHORTEST = 0.7, 0.01  # all factors move at once, and would overshoot together
_NEAR = 0.05  # the change below which to extrapolate
_NEARLY = 2e-3  # the change below which slow progress is worth waiting for
_PATIENCE = 20  # sweeps without progress, after which the next remedy is tried
# The longest step, and the least weight of a prior. See `Beliefs.caution`.
_REMEDIES = ((0.35, 0.0), (0.35, 0.3), (0.35, 1.0), (0.35, 3.0), (0.15, 3.0), (0.07, 3.0))


class _Factors(NamedTuple):
    """Of all damped rows and walls in one vector: q's factors, and those that would match."""

    plain: Proposal
    used: StandIn
    wanted: StandIn
    moments: Moments

    @property
    def mismatch(self) -> Tensor:
        """By how many standard deviations the wanted factors would move or narrow each row."""
        return _measured(self.wanted, self.moments) - _measured(self.used, self.moments)


def _measured(factors: StandIn, at: Moments) -> Tensor:
    slope = factors.shift - factors.weight * at.mean
    return torch.cat([factors.weight * at.variance / 2, slope * at.variance.sqrt()])


class Propagation(Ascent):
    """Moves the factors part of the way to the wanted ones, and extrapolates near the end."""

    def __init__(self, graph: FactorGraph, q: State) -> None:
        super().__init__(graph, q)
        self.coordinates = coordinates_for(graph, conjugate_only=True)
        self._walls = [i for i, b in graph.leading.items() if isinstance(b.constraint, Walls)]
        owners = self.coordinates.owners
        self._rows = [rows for rows in graph.leading_rows() if not owners[rows].conjugate]
        self._longest, self._remedies = _LONGEST, list(_REMEDIES)
        self.restart()

    @cached_property
    def acceleration(self) -> Acceleration | None:
        acceleration = Acceleration.of(self.graph, walls_follow=True)
        if acceleration is not None and not isinstance(acceleration.history, Momentum):
            acceleration.patience = (
                min(acceleration.patience, _NEAR) if self.graph.trailing else _NEAR
            )
        return acceleration

    def restart(self) -> None:
        self._forget()
        self.damping = Damping(self.graph.group, self._longest)
        self._next: _Factors | None = None
        self._least, self._stalled = math.inf, 0

    def _forget(self) -> None:
        if vars(self).get("acceleration") is not None:
            vars(self)["acceleration"].history.reset()
        self._frame: Moments | None = None  # by which the factors are measured in the history
        self._point = None

    def advance(self, accelerate: bool) -> Iterate:
        self._watch()
        last = self.current
        if last.weights is None:
            trial = self._sweep(Proposal.plain(self.graph, last.q, first=True), first=True)
            factors, change = self._factors(trial.q), math.inf
        else:
            before = self._next or self._factors(last.q)
            found = self._extrapolated(before) if accelerate and not is_relaxed(last.q) else None
            trial, factors = found or self._damped_step(before)
            mismatch = factors.mismatch
            exact = all(block.choice.plan.monotone for block in self.graph.blocks)
            worst = float(mismatch.abs().max()) if exact else rms(mismatch)
            change = max(worst / SPREADS, relative_change(self.graph, last.q, trial.q))
        self._next = factors
        self.current = Iterate(trial.q, (*last.trace, trial.elbo), trial.proposal.weights, change)
        return self.current

    def _watch(self) -> None:
        """Try the next remedy if the sweeps have stalled."""
        change, q = self.current.change, self.current.q
        self._stalled = 0 if change < 0.9 * self._least else self._stalled + 1
        self._least = self._least if self._stalled else change
        if self._stalled < _PATIENCE * (4 if change < _NEARLY else 1):
            return
        if not self._remedies or q.refinement is Refinement.SIGNED:
            raise FloatingPointError("expectation propagation does not settle, however damped")
        self._longest, caution = self._remedies.pop(0)
        if any(f.signed and not f.observed for f in self.graph.propagated):
            self.current = replace(self.current, q=replace(q, caution=max(caution, q.caution)))
        self.restart()

    def _factors(self, q: State) -> _Factors:
        plain = self._plain(q)
        parts: list[tuple[Tensor, ...]] = [
            (*q.stand_ins[r], *plain.messages[r][:2], *q.rows(r)) for r in self._rows
        ]
        for i in self._walls:
            own = q.gaussians[i]
            assert own.truncation is not None and own.truncation.match is not None
            parts.append(tuple(array for pair in own.truncation.match for array in pair))
        a, b, c, d, mean, variance = (
            torch.cat([array.expand_as(own[0]) for array, own in zip(column, parts)])
            for column in zip(*parts)
        )
        if not (c + d).isfinite().all():
            raise FloatingPointError("expectation propagation gave a factor that is not finite")
        return _Factors(plain, StandIn(a, b), StandIn(c, d), Moments(mean, variance))

    def _with_factors(self, proposal: Proposal, factors: StandIn) -> Proposal:
        q, messages, weights = proposal.q, dict(proposal.messages), dict(proposal.weights)
        sizes = [*map(len, self._rows), *(self.graph.blocks[i].size for i in self._walls)]
        pairs = zip(factors.weight.split(sizes), factors.shift.split(sizes))
        for rows, (weight, shift) in zip(self._rows, pairs):
            messages[rows], weights[rows] = Quadratic(weight, shift), weight
        for i, (weight, shift) in zip(self._walls, pairs):
            own = q.gaussians[i]
            assert own.truncation is not None
            truncation = replace(own.truncation, weight=weight, shift=shift)
            q = q.with_gaussian(i, replace(own, truncation=truncation))
        return Proposal(q, messages, weights)

    def _partly(self, before: _Factors) -> StandIn:
        length = self.damping.length
        return StandIn(*(old.lerp(new, length) for old, new in zip(before.used, before.wanted)))

    def _attempt(self, before: _Factors, proposal: Proposal) -> tuple[Trial, _Factors]:
        """Negative weights may leave a cavity improper, or the precision nearly singular."""
        trial = self._sweep(proposal)
        after = self._factors(trial.q)
        if after.used.weight.min() < 0:
            variance = after.moments.variance
            improper = after.used.weight * variance > 1 + 1e-9
            if (improper | (variance > 10 * before.moments.variance)).any():
                raise FloatingPointError("a cavity of expectation propagation is improper")
        return trial, after

    def _damped_step(self, before: _Factors) -> tuple[Trial, _Factors]:
        length = self.damping.length
        self.damping.observe(before.mismatch.clamp(-3, 3))
        self.damping.length = max(self.damping.length, 4 * _SHORTEST)
        while True:
            try:
                found = self._attempt(
                    before, self._with_factors(before.plain, self._partly(before))
                )
                break
            except (Breakdown, FloatingPointError):
                self.damping.length /= 2
                if self.damping.length < _SHORTEST:
                    raise
        if self.damping.length != length and self._frame is not None:
            self._forget()
        self._point = self.coordinates.encode(found[0].proposal)
        return found

    def _extrapolated(self, before: _Factors) -> tuple[Trial, _Factors] | None:
        acceleration = self.acceleration
        if acceleration is None or self._point is None:
            return None
        # Momentum is for the slow weights of a picture's prior. The factors just follow them.
        carried = not isinstance(acceleration.history, Momentum)
        if carried and not self.current.change < acceleration.patience:
            self._forget()
            return None
        start, image = self._point, self.coordinates.encode(before.plain)
        size, factors = len(image), self._partly(before)
        if carried:
            frame = self._frame = self._frame or before.moments
            start = torch.cat([start, _measured(before.used, frame)])
            image = torch.cat([image, _measured(factors, frame)])
        acceleration.history.record(start, image)
        if (point := acceleration.propose(start, image, self.current.change)) is None:
            return None
        if carried:
            factors = _moved(before, factors, frame, point[size:] - image[size:])
        proposal = self.coordinates.decode(before.plain, point[:size])
        with suppress(Breakdown, FloatingPointError, UnidentifiedError):
            trial, after = self._attempt(before, self._with_factors(proposal, factors))
            acceleration.accept()
            self.damping.reset()
            self._point = point[:size]
            if carried and rms(after.mismatch) > 2 * rms(before.mismatch) + 1e-3:
                acceleration.reject()
                acceleration.history.reset()
            return trial, after
        acceleration.reject()
        return None


def _moved(before: _Factors, factors: StandIn, frame: Moments, step: Tensor) -> StandIn:
    """`factors` after a `step` in the frame's measure. No weight changes its sign by that."""
    narrowing, push = step.chunk(2)
    variance = frame.variance.clamp(min=1e-280)
    least = before.used.weight.minimum(before.wanted.weight)
    weight = (factors.weight + 2 * narrowing / variance).maximum(least - least.abs() / 2)
    shift = factors.shift + push * variance.rsqrt() + (weight - factors.weight) * frame.mean
    return StandIn(weight, shift)


def ascent_for(graph: FactorGraph, q: State) -> Ascent:
    """The kind of iteration that the graph needs, at the start `q`."""
    return Propagation(graph, q) if graph.propagated else Ascent(graph, q)
