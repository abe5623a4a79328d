"""Sweeps that extrapolate if the bound allows, and else damp. See guides/acceleration.md."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...fragments import Moments, Rescaled, pool_of
from ...operators import rms
from ...tracing import Linear
from ..graph import FactorGraph, State, UnidentifiedError
from ..updates import Breakdown, Messages, leading_messages, pack, sweep, unpack
from ._anderson import Anderson
from ._momentum import Momentum

_SETTLED = 1e-2  # the change below which a fit is taken to be in its final basin


class Proposal(NamedTuple):
    """The input of a sweep."""

    q: State
    messages: Messages  # for the means
    weights: Mapping[Linear, Tensor]  # for the covariances


@dataclass(frozen=True)
class Iterate:
    """A completed sweep."""

    q: State
    trace: tuple[float, ...] = ()
    weights: Mapping[Linear, Tensor] | None = None  # those that it used
    change: float = math.inf


class Ascent:
    """Moves `current` forward. It is replaced whole, so an interrupt leaves the last sweep."""

    def __init__(self, graph: FactorGraph, q: State) -> None:
        self.graph, self.current = graph, Iterate(q)
        self.leading = list(graph.leading)
        self.owners = {r: f for i in self.leading for r, f in graph.blocks[i].owners.items()}
        self.point: Tensor | None = None  # the last sweep's input, as a vector
        self.units: dict[object, float] = {}
        self.damping, self.reach, self.pause, self.failures = 1.0, 2.0, 0, 0
        self.residual: Tensor | None = None
        # Among many optima, an early extrapolation picks a worse one than plain sweeps would.
        self.settled = _SETTLED if any(map(graph.is_rugged, graph.fragments)) else math.inf

    @cached_property
    def history(self) -> Anderson | Momentum:
        saddles = any(fragment.traits.has_saddles for fragment in self.graph.fragments)
        if saddles and not self.graph.has_exact_bound:
            return Momentum(self.graph.group)
        return Anderson(self.graph.group, 8)

    @property
    def _can_extrapolate(self) -> bool:
        lenient = isinstance(self.history, Momentum)
        return not self.graph.trailing and all(
            b.constraint.allows_extrapolation(lenient) for b in self.graph.blocks
        )

    def restart(self) -> None:
        """Forget the history, as the map has changed."""
        self.history.reset()
        self.point = self.residual = None

    def advance(self, accelerate: bool) -> Iterate:
        graph, last = self.graph, self.current
        first = last.weights is None
        messages = leading_messages(graph, last.q, first)
        plain = Proposal(last.q, messages, {rows: m.weight for rows, m in messages.items()})
        accelerate = accelerate and self._can_extrapolate
        outcome, length = None, 1.0
        if not first and (accelerate or not graph.conjugate):
            image, point, self.point = self._encode(plain), self.point, None
            if point is not None:
                self._adapt_damping(image - point)
                self.history.record(point, image)
                if accelerate and last.change < self.settled:
                    outcome = self._extrapolate(plain, point, image)
        if outcome is None:
            proposal, outcome, length = self._damped(plain, first)
            if not first and (accelerate or not graph.conjugate):
                self.point = self._encode(proposal)
        q, elbo, weights = outcome
        change = math.inf if first else _change(graph, last.q, q) / length
        self.current = Iterate(q, (*last.trace, elbo), weights, change)
        return self.current

    def _evaluate(
        self, proposal: Proposal, first: bool = False
    ) -> tuple[State, float, Mapping[Linear, Tensor]]:
        q = sweep(self.graph, *proposal, first)
        elbo = self.graph.elbo(q)
        if not math.isfinite(elbo):
            raise FloatingPointError("the bound is no longer finite")
        return q, elbo, proposal.weights

    def _rises(self, q: State, elbo: float) -> bool:
        last = self.current.trace[-1]
        size = sum(self.graph.group.gather(sum(map(len, self.owners))).tolist())
        rounding = sum(g.rounding for b in (q, self.current.q) for g in b.gaussians.values())
        return (
            not self.graph.has_exact_bound
            or elbo >= last - 1e-13 * (abs(last) + 10 * size) - 3 * rounding
        )

    def _damped(
        self, plain: Proposal, first: bool
    ) -> tuple[Proposal, tuple[State, float, Mapping[Linear, Tensor]], float]:
        """The plain sweep; for non-conjugate rows, as much of it as raises the bound."""
        old = self.current.weights
        if first or old is None or self.graph.conjugate:
            return plain, self._evaluate(plain, first), 1.0
        for attempt in range(25):
            weights = {r: torch.lerp(old[r], w, self.damping) for r, w in plain.weights.items()}
            proposal = plain._replace(weights=weights)
            if any(block.constraint.truncates for block in self.graph.blocks):
                proposal = self._reweighted(proposal, around_mean=True)
            try:
                outcome = self._evaluate(proposal)
                if self._rises(*outcome[:2]) or self.damping < 1e-6:
                    return proposal, outcome, self.damping
            except (Breakdown, FloatingPointError):
                if attempt == 24:
                    raise
            self.damping /= 2 if attempt < 2 else 4
        raise FloatingPointError("no step raises the bound")

    def _reweighted(self, proposal: Proposal, around_mean: bool) -> Proposal:
        """Give the messages the proposal's weights, keeping their gradient or their shift."""
        messages = {}
        for rows, message in proposal.messages.items():
            weight = proposal.weights[rows]
            if around_mean:
                messages[rows] = message.with_weight(weight, proposal.q.rows(rows).mean)
            else:
                messages[rows] = message._replace(weight=weight)
        return proposal._replace(messages=messages)

    def _adapt_damping(self, residual: Tensor) -> None:
        """Shorten the step when the residual turns back on itself; else lengthen it."""
        previous, self.residual = self.residual, residual
        if previous is not None and not self.graph.conjugate:
            sums = self.graph.group.sum(torch.stack([residual @ previous, previous @ previous]))
            ratio = float(sums[0] / sums[1].clamp(min=1e-300))
            factor = 1 / (1 - max(ratio, -3.0)) if ratio < -0.2 else 1.5
            self.damping = min(1.0, max(self.damping * factor, 1e-3))

    def _extrapolate(
        self, plain: Proposal, start: Tensor, image: Tensor
    ) -> tuple[State, float, Mapping[Linear, Tensor]] | None:
        if self.pause:
            self.pause -= 1
            return None
        correction = self.history.correction()
        if correction is None:
            return None
        point = image + correction.clamp(-self.reach, self.reach)
        if not self.graph.has_exact_bound and self._retreats(start, point, image):
            return None
        try:
            outcome = self._evaluate(self._decode(plain, point))
        except (Breakdown, FloatingPointError, UnidentifiedError):
            outcome = None
        if outcome is not None and self._rises(*outcome[:2]):
            self.point, self.failures = point, 0
            self.reach = min(2 * self.reach, 4.0 if self.graph.has_exact_bound else 0.5)
            return outcome
        self.failures += 1
        self.reach, self.pause = self.reach / 2, min(self.failures - 1, 4)
        return None

    def _retreats(self, start: Tensor, point: Tensor, image: Tensor) -> bool:
        """Whether `point` lies against the sweep's direction, as a saddle of the bound does."""
        return float(self.graph.group.sum((point - start) @ (image - start))) < 0

    def _moving_blocks(self) -> list[int]:
        """The blocks whose last mean affects the next; one exact Newton step forgets it."""
        blocks = self.graph.blocks
        forgets = self.graph.conjugate and len(blocks) == 1 and blocks[0].choice.plan.monotone
        return [] if forgets else [i for i in self.leading if not blocks[i].constraint.holds_mean]

    def _encode(self, proposal: Proposal) -> Tensor:
        """A sweep's input in coordinates free of units, in which it moves nearly linearly."""
        q, parts = proposal.q, []
        for rows, weight in proposal.weights.items():
            if self.owners[rows].conjugate:
                parts.append(weight.clamp(min=1e-300).log())
            else:  # these weights may be zero or negative
                unit = self.units.setdefault(rows, 0.1 * self.graph.group.mean(weight.abs()) or 1.0)
                parts.append((weight / unit).asinh())
        parts += [q.marginals[name].moment(0) for name in self.graph.scales]
        for i in self._moving_blocks():
            mean = q.gaussians[i].mean
            if i not in self.units:
                self.units[i] = rms(self.graph.blocks[i].relief(mean)) or 1.0
            parts.append(mean / self.units[i])
        return torch.cat([*parts, pack(self.graph, q)])

    def _decode(self, plain: Proposal, vector: Tensor) -> Proposal:
        def take(count: int) -> Tensor:
            nonlocal vector
            part, vector = vector[:count], vector[count:]
            return part

        graph, q, weights = self.graph, plain.q, {}
        for rows, old in plain.weights.items():
            fragment = self.owners[rows]
            if fragment.conjugate:
                weight = torch.where(old > 0, take(len(old)).exp(), 0.0)
                pool = pool_of(fragment)  # clipping must not break the proportion
                weights[rows] = (
                    weight if pool is None else old * (weight.sum() / old.sum()).nan_to_num(1.0)
                )
            else:
                weight = take(len(old)).sinh() * self.units[rows]
                weights[rows] = torch.where(old < 0, weight, weight.maximum(old / 10))
        for name in graph.scales:
            inner = q.marginals[name]
            logs = take(len(inner.moment(0)))
            q = q.with_marginals({name: Rescaled(logs.exp(), inner, logs - inner.moment(0))})
        for i in self._moving_blocks():
            block, own = graph.blocks[i], q.gaussians[i]
            moved = block.at(take(block.size) * self.units[i], block.operators)
            moments = {r: Moments(moved.rows[r].mean, own.rows[r].variance) for r in block.rows}
            q = q.with_gaussian(i, replace(own, mean=moved.mean, location=moved.mean, rows=moments))
        return self._reweighted(Proposal(unpack(graph, q, vector), plain.messages, weights), False)


def _change(graph: FactorGraph, old: State, new: State) -> float:
    """The largest relative change of a Gaussian site's mean or of a global hyperparameter."""
    changes = [0.0]
    for i, block in enumerate(graph.blocks):
        before, after = old.gaussians[i], new.gaussians[i]
        relief = block.relief(after.mean)
        floor = 0.0
        for part in block.parts.values():
            step, size = (after.mean[part] - before.mean[part]).norm(), relief[part].norm()
            if step > 1e-3 * size:  # a mean at zero is judged by its spread
                floor = 1e-3 * block.rough_spread(after, part)
            changes.append(float(step / (size + floor + 1e-300)))
        for rows, fragment in block.owners.items():
            if not fragment.conjugate and block.choice.plan.monotone:
                variance = after.rows[rows].variance
                step = graph.group.mean((variance - before.rows[rows].variance).abs())
                noise = 30 * (before.rounding + after.rounding)
                changes.append(step / (graph.group.mean(variance) + 1e-300) - noise)
    for name in graph.scales:
        if name not in graph.local or not graph.blocks:
            logs = new.marginals[name].moment(0) - old.marginals[name].moment(0)
            changes += logs.abs().tolist()
    if graph.shapes:
        before_shapes, after_shapes = pack(graph, old), pack(graph, new)
        changes += ((after_shapes - before_shapes).abs() / after_shapes.abs().clamp(min=1)).tolist()
    return float(graph.group.gather(max(changes)).max())
