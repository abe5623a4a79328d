"""Running sums along one axis of an array, as `torch.cumsum` makes them in a model."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from ._algebra import Scaled, Sum
from ._base import LinearOperator, Product

_CANCELLED = 1e-11  # A running sum is zero below this share of the largest entry that it has met.


class CumulativeSum(LinearOperator):
    """The running sums along `axis` of arrays of a given shape."""

    has_exact_diagonal = True

    def __init__(self, shape: tuple[int, ...], axis: int) -> None:
        super().__init__(shape, shape)
        self.axis = axis % len(shape)
        self.length = shape[self.axis]
        self.stride = math.prod(shape[self.axis + 1 :])

    def _by_lines(self, x: Tensor) -> Tensor:
        return x.reshape(-1, self.length, self.stride)

    def matvec(self, x: Tensor) -> Tensor:
        return self._by_lines(x).cumsum(1).reshape(x.shape)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self._by_lines(y).flip(1).cumsum(1).flip(1).reshape(y.shape)

    def explicit_matrix(self) -> Any:
        triangle = np.tri(self.length)
        if self.length == self.shape[0]:
            return triangle
        outer = sp.identity(self.shape[0] // (self.length * self.stride))
        return sp.kron(outer, sp.kron(triangle, sp.identity(self.stride), "coo"), "coo").tocsr()

    def estimate_nonzeros(self) -> float:
        return self.shape[0] * (self.length + 1) / 2

    def weighted_gram_diagonal(self, weight: Tensor) -> Tensor:
        return self.rmatvec(weight[None])[0]

    def runs(self, matrix: sp.spmatrix) -> Runs:
        """Return the product with a sparse matrix, in a form whose size is that of the matrix."""
        return Runs(self, matrix.tocoo())


class Runs:
    """The running sums of a sparse matrix's columns, as runs of equal values along the lines.

    Attributes:
        row: The first row of each run, which is that of an entry of the matrix.
        column: Its column.
        line: The number of its line along the axis.
        value: Its value, which is zero where the entries so far have cancelled.
        length: The number of its elements, which is zero there too.
        is_last: Whether it goes on to the end of its line.
    """

    def __init__(self, operator: CumulativeSum, matrix: sp.coo_matrix) -> None:
        self._stride = stride = operator.stride
        self._shape = matrix.shape
        row = matrix.row.astype(np.int64)
        line = row // (stride * operator.length) * stride + row % stride
        order = np.lexsort((row, line, matrix.col))
        self.row, self.column, self.line = row[order], matrix.col[order], line[order]
        entries = matrix.data[order]
        self.is_last = np.r_[(np.diff(self.line) != 0) | (np.diff(self.column) != 0), True]
        self.is_last = self.is_last[: len(entries)]

        # A scan by doubling sums each line of each column apart, so no rounding crosses over.
        group = np.cumsum(self.is_last) - self.is_last
        sums, largest = entries.copy(), abs(entries)
        reach = 1
        while (is_joined := group[reach:] == group[:-reach]).any():
            sums[reach:] += is_joined * sums[:-reach]
            largest[reach:] = np.maximum(largest[reach:], is_joined * largest[:-reach])
            reach *= 2
        self.value = np.where(abs(sums) > _CANCELLED * largest, sums, 0.0)
        place = self.row // stride % operator.length
        ends = np.where(self.is_last, operator.length, np.roll(place, -1))
        self.length = (ends - place) * (self.value != 0)

    def matrix(self) -> sp.csr_matrix:
        """Return the product as a sparse matrix, which has `length.sum()` entries."""
        run = np.repeat(np.arange(len(self.length)), self.length)
        steps = np.arange(len(run)) - (np.cumsum(self.length) - self.length)[run]
        places = self.row[run] + self._stride * steps, self.column[run]
        return sp.csr_matrix((self.value[run], places), self._shape)


def has_running_sums(operator: LinearOperator) -> bool:
    """Say whether a sum, product or scaling of operators has a `CumulativeSum` among them."""
    if isinstance(operator, Sum):
        return any(map(has_running_sums, operator.terms))
    if isinstance(operator, Product):
        return has_running_sums(operator.outer) or has_running_sums(operator.inner)
    if isinstance(operator, Scaled):
        return has_running_sums(operator.inner)
    return isinstance(operator, CumulativeSum)
