"""Where to try next, beyond the plain sweep. See guides/acceleration.md."""

from __future__ import annotations

import math

from torch import Tensor

from ..graph import FactorGraph
from ._anderson import Anderson
from ._momentum import Momentum

_MEMORY = 8
_MOMENTUM = 0.9  # the most of the last step that is carried on
_SPECTRAL_MOMENTUM = 0.6  # the same where the solver lengthens the slowest steps itself
_SETTLED = 1e-2  # the change below which a fit is taken to be in its final basin
_CHAIN_SETTLED = 1e-4  # the same for a chain, whose optima lie far closer together


class Acceleration:
    """Proposes extrapolated points, shorter and rarer after each that fails.

    Args:
        history: The method of extrapolation.
        checked: Whether an exact bound will judge each point.
        patience: It waits until a sweep changes the fit by less than this.
    """

    def __init__(
        self, history: Anderson | Momentum, checked: bool, patience: float = math.inf
    ) -> None:
        self.history, self.checked, self.patience = history, checked, patience
        self.reach, self.pause, self.failures = 2.0, 0, 0

    @classmethod
    def of(cls, graph: FactorGraph, walls_follow: bool = False) -> Acceleration | None:
        """The method that suits the graph, or None if it must not be extrapolated.

        `walls_follow` says that the walls' own state is extrapolated with the rest.
        """
        checked = graph.has_exact_bound
        by_momentum = not checked and any(f.traits.has_saddles for f in graph.fragments)
        allowed = all(
            block.constraint.allows_extrapolation(by_momentum or walls_follow)
            for block in graph.blocks
        )
        if graph.trailing:
            able = graph.conjugate or walls_follow
            return cls(Anderson(graph.group, _MEMORY), checked, _CHAIN_SETTLED) if able else None
        if not allowed:
            return None
        most = _SPECTRAL_MOMENTUM if graph.is_spectral else _MOMENTUM
        history = Momentum(graph.group, most) if by_momentum else Anderson(graph.group, _MEMORY)
        # Among many optima, an early extrapolation picks a worse one than plain sweeps would.
        rugged = any(map(graph.is_rugged, graph.fragments))
        rugged = rugged or (graph.is_curved and not by_momentum)
        return cls(history, checked, _SETTLED if rugged else math.inf)

    def propose(self, start: Tensor, image: Tensor, change: float) -> Tensor | None:
        """A point beyond `image`, to which the last sweep took `start`; or None for no trial."""
        if not change < self.patience:
            return None
        if self.pause:
            self.pause -= 1
            return None
        correction = self.history.correction()
        if correction is None:
            return None
        point = image + correction.clamp_(-self.reach, self.reach)
        climbs = self.checked or isinstance(self.history, Momentum)
        return point if climbs or not self._retreats(start, point, image) else None

    def _retreats(self, start: Tensor, point: Tensor, image: Tensor) -> bool:
        """Whether `point` lies against the sweep's direction, as a saddle of the bound does."""
        return float(self.history.group.sum((point - start) @ (image - start))) < 0

    def accept(self) -> None:
        self.reach, self.failures = min(2 * self.reach, 4.0 if self.checked else 0.5), 0

    def reject(self) -> None:
        self.failures += 1
        self.reach, self.pause = self.reach / 2, min(self.failures - 1, 4)
