"""Anderson's extrapolation of a fixed-point iteration."""

from __future__ import annotations

import torch
from torch import Tensor

from ...operators import FLOAT
from ...solvers import Group


class Anderson:
    """Combines the last few images G(u) so that their residuals G(u) − u cancel best."""

    def __init__(self, group: Group, memory: int) -> None:
        self.group, self.memory = group, memory
        self.reset()

    def reset(self) -> None:
        self.last: tuple[Tensor, Tensor] | None = None
        self.steps: list[tuple[Tensor, Tensor]] = []  # changes of the image and of the residual
        self.gram = torch.zeros(0, 0, dtype=FLOAT)

    def _products(self, vector: Tensor) -> Tensor:
        return self.group.sum(torch.stack([change @ vector for _, change in self.steps]))

    def record(self, point: Tensor, image: Tensor) -> None:
        residual = image - point
        if self.last is not None:
            drop = int(len(self.steps) == self.memory)
            self.steps = [*self.steps[drop:], (image - self.last[0], residual - self.last[1])]
            gram = torch.nn.functional.pad(self.gram[drop:, drop:], (0, 1, 0, 1))
            gram[-1] = gram[:, -1] = self._products(self.steps[-1][1])
            self.gram = gram
        self.last = image, residual

    def correction(self) -> Tensor | None:
        """What to add to the last image, or None without a usable history."""
        if self.last is None or not self.steps or not self.gram.isfinite().all():
            return None
        norms = self.gram.diagonal().sqrt().clamp(min=1e-150)
        system = self.gram / norms / norms[:, None] + 1e-10 * torch.eye(len(norms), dtype=FLOAT)
        mix = torch.linalg.solve(system, self._products(self.last[1]) / norms) / norms
        correction = torch.zeros_like(self.last[0])
        for weight, (change, _) in zip(mix.tolist(), self.steps):
            correction.add_(change, alpha=-weight)
        return correction
