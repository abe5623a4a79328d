"""Give every process its own copy of a precision whose rows are spread over all of them."""

from __future__ import annotations

import math
from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor

from ..operators import FLOAT, Matrix, describe, restore, to_dense
from ..solvers import Rows, System, budget, plan_for
from ._archive import count_numbers, tensors_in
from ._joint import Joint

_NARROW = 2048  # unknowns up to which many rows are reduced to a triangle


def gather_precision(joint: Joint) -> None:
    """Afterwards the block can be sampled and saved by one process alone, if it fits in memory."""
    if joint.factory is None:
        return
    system, weights = joint.covariance.essentials()
    if (group := system.group).size == 1:
        return
    try:
        own = [_packed(rows, weight) for rows, weight in zip(system.rows, weights) if rows.data]
    except ValueError:  # a function that is too large to write out
        own = None
    if not group.gather(math.inf if own is None else 8 * count_numbers(own)).sum() < budget() / 4:
        return
    sets = [(rows, weight) for rows, weight in zip(system.rows, weights) if not rows.data]
    data = [pair for part in group.gather_objects(own) for pair in part or ()]
    sets = [*((Rows(restore(op), data=True), weight) for op, weight in data), *sets]
    whole = System([rows for rows, _ in sets], system.grid, pivot_floor=0)
    joint.factory = lambda: plan_for(whole, joint.solver).factor([weight for _, weight in sets])
    del joint.covariance


def _packed(rows: Rows, weight: Tensor) -> tuple[Any, Tensor]:
    operator, (count, size) = rows.operator, rows.operator.shape
    if size <= _NARROW and count > size and operator.estimate_nonzeros() > size**2:
        matrix, triangle = operator.explicit_matrix(), weight.new_zeros(0, size)
        matrix = sp.csr_matrix(matrix) if sp.issparse(matrix) else matrix
        for at in range(0, count, step := 4 * _NARROW):
            part = to_dense(matrix[at : at + step]) * weight[at : at + step, None].sqrt()
            triangle = torch.linalg.qr(torch.cat([triangle, part]), "r").R
        operator, weight = Matrix(triangle.numpy()), torch.ones(size, dtype=FLOAT)
    return tensors_in(describe(operator)), weight
