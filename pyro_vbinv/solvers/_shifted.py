"""Factorise a precision again with something added to its diagonal."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..operators import FLOAT, Identity
from ._choice import plan_for
from ._contract import Covariance, Rows, Solver


class Shifted:
    """Called with a vector d, it gives (Q + diag d)⁻¹ by the solver that gave Q⁻¹."""

    def __init__(self, covariance: Covariance, solver: Solver | None) -> None:
        system, self.weights = covariance.essentials()
        rows = list(system.rows)
        # Where Q ends in a diagonal of its own, d joins it: some solvers take no negative weight.
        if not isinstance(rows[-1].operator, Identity) or rows[-1].pool is not None:
            rows.append(Rows(Identity((system.size,))))
            self.weights = [*self.weights, torch.zeros(system.size, dtype=FLOAT)]
        self.plan = plan_for(replace(system, rows=rows, pivot_floor=0), solver)

    def __call__(self, diagonal: Tensor) -> Covariance:
        last = self.weights[-1] + diagonal
        return self.plan.factor(
            [*self.weights[:-1], last if self.plan.signed else last.clamp(min=0)]
        )
