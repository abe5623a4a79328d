"""The record of a test problem."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from ..operators import LinearOperator


class Problem(NamedTuple):
    """A forward operator, the true unknown, and data simulated from it."""

    operator: LinearOperator
    truth: Tensor
    data: Tensor

    def error(self, estimate: Tensor) -> float:
        """The relative L² error of an estimate."""
        return float((estimate - self.truth).norm() / self.truth.norm())
