"""Multifrontal Cholesky and Takahashi's selected inversion, on batches of dense fronts."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ..operators._arrays import FLOAT
from ._contract import SingularError
from ._symbolic import Batch, Link


def _extend_add(parents: Tensor, link: Link, update: Tensor) -> None:
    count, width, front = len(update), update.shape[1], parents.shape[1]
    if link.leading:
        parents[0, :width, :width] += update[0]
        return
    spread = update.new_zeros(count, width, front)
    spread.scatter_add_(2, link.columns.expand(-1, width, -1), update)
    parents.view(-1, front).index_add_(0, link.rows, spread.view(-1, front))


def _extract(parents: Tensor, link: Link, out: Tensor) -> None:
    count, width, front = len(out), out.shape[1], parents.shape[1]
    if link.leading:
        out[0] = parents[0, :width, :width]
        return
    rows = parents.view(-1, front).index_select(0, link.rows).view(count, width, front)
    torch.gather(rows, 2, link.columns.expand(-1, width, -1), out=out)


class Factor:
    """Q = L Lᵀ, held as each front's triangle and the panel below it."""

    def __init__(self, batches: list[Batch], entries: Tensor, size: int) -> None:
        self.batches, self.size, self.count = batches, size, len(entries)
        self.blocks: list[tuple[Tensor, Tensor]] = []
        self.pivots = torch.ones(size + 1, dtype=FLOAT)
        pending: list[list[tuple[Link, Tensor]]] = [[] for _ in batches]
        for batch, updates in zip(batches, pending):
            fronts, s = self._fronts(batch).zero_(), batch.pivots.shape[1]
            fronts.view(-1)[batch.places] = entries[batch.entries]
            fronts.view(-1)[batch.padding] = 1.0
            while updates:
                _extend_add(fronts, *updates.pop())
            triangle, failed = torch.linalg.cholesky_ex(fronts[:, :s, :s])
            if failed.any():
                slot = int(failed.argmax())
                raise SingularError(int(batch.pivots[slot, failed[slot] - 1]))
            panel = solve_triangular(triangle, fronts[:, s:, :s].mT, upper=False).mT
            self.blocks.append((triangle, panel))
            self.pivots[batch.pivots] = triangle.diagonal(dim1=1, dim2=2)
            if batch.links:
                schur = fronts[:, s:, s:].baddbmm_(panel, panel.mT, alpha=-1)
                for link in batch.links:
                    pending[link.parent].append((link, schur[link.slots]))
        self.pivots = self.pivots[:-1]

    @staticmethod
    def _fronts(batch: Batch) -> Tensor:
        front = batch.pivots.shape[1] + batch.boundary.shape[1]
        return torch.empty(len(batch.pivots), front, front, dtype=FLOAT)

    def _padded(self, b: Tensor) -> Tensor:
        return torch.cat([b.T, b.new_zeros(1, len(b))])

    def forward(self, b: Tensor) -> Tensor:
        """L⁻¹ b for a batch of vectors."""
        x = self._padded(b)
        for batch, (triangle, panel) in zip(self.batches, self.blocks):
            x[batch.pivots] = part = solve_triangular(triangle, x[batch.pivots], upper=False)
            x.index_add_(0, batch.boundary.view(-1), panel.bmm(part).flatten(0, 1).neg_())
        return x[:-1].T

    def backward(self, b: Tensor) -> Tensor:
        """L⁻ᵀ b for a batch of vectors."""
        x = self._padded(b)
        for batch, (triangle, panel) in zip(self.batches[::-1], self.blocks[::-1]):
            part = x[batch.pivots].baddbmm_(panel.mT, x[batch.boundary], alpha=-1)
            x[batch.pivots] = solve_triangular(triangle.mT, part, upper=True)
        return x[:-1].T

    def selected_inverse(self) -> Tensor:
        """Q⁻¹ on Q's own pattern, from the root down.

        With Z = panel · triangle⁻¹, a front of the inverse follows from its boundary block,
        which its parent holds: Σ₂₁ = −Σ₂₂ Z and Σ₁₁ = (triangle · triangleᵀ)⁻¹ − Zᵀ Σ₂₁.
        """
        result = torch.empty(self.count, dtype=FLOAT)
        inverses: dict[int, Tensor] = {}
        waiting = [batch.children for batch in self.batches]
        for i in reversed(range(len(self.batches))):
            batch, (triangle, panel) = self.batches[i], self.blocks[i]
            fronts, s = self._fronts(batch), batch.pivots.shape[1]
            own, outer = torch.cholesky_inverse(triangle), fronts[:, s:, s:]
            for link in batch.links:
                _extract(inverses[link.parent], link, outer[link.slots])
                waiting[link.parent] -= 1
                if not waiting[link.parent]:
                    del inverses[link.parent]
            if batch.links:
                z = solve_triangular(triangle.mT, panel.mT, upper=True).neg_()  # −Zᵀ
                fronts[:, s:, :s] = cross = outer.bmm(z.mT)
                own = torch.baddbmm(own, z, cross)
                if batch.children:
                    fronts[:, :s, s:] = cross.mT
            fronts[:, :s, :s] = own
            result[batch.entries] = fronts.view(-1)[batch.places]
            if batch.children:
                inverses[i] = fronts
        return result
