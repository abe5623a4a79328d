"""Nesterov's extrapolation of a fixed-point iteration."""

from __future__ import annotations

from torch import Tensor

from ...solvers import Group


class Momentum:
    """Carries on along the last step, and starts again when a sweep turns against it.

    Anderson's method seeks any fixed point, saddles included, so it needs an exact bound to keep
    it climbing. This one only ever climbs, and holds two vectors. See guides/acceleration.md.
    """

    def __init__(self, group: Group, most: float = 0.9) -> None:
        self.group, self.most = group, most
        self.reset()

    def reset(self) -> None:
        self.image: Tensor | None = None
        self.step: Tensor | None = None
        self.count = 0

    def record(self, point: Tensor, image: Tensor) -> None:
        if self.image is not None:
            self.step = image - self.image
            onward = self.group.sum((image - point) @ self.step) > 0
            self.count = self.count + 1 if onward else 0
        self.image = image

    def correction(self) -> Tensor | None:
        """What to add to the last image, or None at a start."""
        if self.step is None or not self.count:
            return None
        return self.step * min((self.count + 1) / (self.count + 2), self.most)
