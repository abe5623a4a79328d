"""Operators that hold their entries."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ._arrays import to_dense, to_torch_csr
from ._base import LinearOperator

_LONG = 256  # entries after an axis, from which a loop over those before it costs little


class Matrix(LinearOperator):
    """A float64 NumPy or SciPy matrix, applied by torch in its argument's dtype."""

    has_exact_diagonal = True

    def __init__(
        self,
        entries: Any,
        input_shape: tuple[int, ...] | None = None,
        output_shape: tuple[int, ...] | None = None,
    ) -> None:
        super().__init__(input_shape or entries.shape[1:], output_shape or entries.shape[:1])
        self.entries = sp.csr_matrix(entries) if sp.issparse(entries) else entries
        self._tensors: dict[tuple[torch.dtype, bool], Tensor] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_tensors": {}}  # CSR tensors cannot cross processes

    def _multiply(self, x: Tensor, adjoint: bool) -> Tensor:
        sparse, key = sp.issparse(self.entries), (x.dtype, adjoint)
        if key not in self._tensors:
            entries = self.entries.T if adjoint else self.entries
            tensor = to_torch_csr(entries, x.dtype) if sparse else to_dense(entries).to(x.dtype)
            self._tensors[key] = tensor
        matrix = self._tensors[key]
        if len(x) == 1:
            return torch.mv(matrix, x[0].contiguous())[None]
        return (matrix @ x.T.contiguous()).T if sparse else x @ matrix.T

    def matvec(self, x: Tensor) -> Tensor:
        return self._multiply(x, False)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self._multiply(y, True)

    def explicit_matrix(self) -> Any:
        return self.entries

    def estimate_nonzeros(self) -> float:
        entries = self.entries
        return int(entries.nnz if sp.issparse(entries) else np.count_nonzero(entries))

    def weighted_gram_diagonal(self, weight: Tensor) -> Tensor:
        return torch.from_numpy(squared(self.entries).T @ weight.numpy())


def squared(entries: Any) -> Any:
    """Square each entry of a sparse or dense matrix."""
    return entries.power(2) if sp.issparse(entries) else np.square(entries)


class Identity(LinearOperator):
    """The identity on arrays of a given shape."""

    has_exact_diagonal = _is_diagonal = True

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(shape, shape)
        self.rank = self.shape[0]

    def matvec(self, x: Tensor) -> Tensor:
        return x

    def rmatvec(self, y: Tensor) -> Tensor:
        return y

    def explicit_matrix(self) -> Any:
        return sp.identity(self.shape[0], format="csr")

    def estimate_nonzeros(self) -> float:
        return self.shape[0]

    def weighted_gram_diagonal(self, weight: Tensor) -> Tensor:
        return weight


class Selection(LinearOperator):
    """Row i copies input `index[i]`, or is zero where that is negative."""

    has_exact_diagonal = _copies_entries = True

    def __init__(self, index: Tensor, input_shape: tuple[int, ...]) -> None:
        super().__init__(input_shape, (index.numel(),))
        self.index = index.reshape(-1)
        self._source = self.index.clamp(min=0)
        self._present = (self.index >= 0) if bool((self.index < 0).any()) else None

    def matvec(self, x: Tensor) -> Tensor:
        picked = x.gather(1, self._source.expand(len(x), -1))
        return picked if self._present is None else picked.mul_(self._present)

    def rmatvec(self, y: Tensor) -> Tensor:
        y = y if self._present is None else y * self._present
        total = y.new_zeros(len(y), self.shape[1])
        return total.scatter_add_(1, self._source.expand(len(y), -1), y)

    def explicit_matrix(self) -> Any:
        index = self.index.numpy()
        rows = np.flatnonzero(index >= 0)
        return sp.csr_matrix((np.ones(len(rows)), (rows, index[rows])), shape=self.shape)

    def estimate_nonzeros(self) -> float:
        return int((self.index >= 0).sum())

    def weighted_gram_diagonal(self, weight: Tensor) -> Tensor:
        return self.rmatvec(weight[None])[0]


def _along_axis(tiles: list[tuple[Any, Tensor]], x: Tensor) -> Tensor:
    """A matrix, given as the tiles of `Separable`, times the middle axis of `x`."""
    before, length, after = x.shape
    if len(tiles) == 1 and tiles[0][1].shape[1] == length:  # there is nothing to pick out
        entries = tiles[0][1]
        return x.squeeze(2) @ entries.T if after == 1 else entries.expand(before, -1, -1).bmm(x)
    lengths = [len(entries) for _, entries in tiles]
    result = x.new_empty(before, sum(lengths), after)
    if after == 1:
        x = x.squeeze(2)
        for (where, entries), out in zip(tiles, result.squeeze(2).split(lengths, 1)):
            torch.mm(x[:, where], entries.T, out=out)
    elif after >= _LONG:  # a product then writes straight into the result
        for own, target in zip(x, result):
            for (where, entries), out in zip(tiles, target.split(lengths)):
                torch.mm(entries, own[where], out=out)
    else:
        for (where, entries), out in zip(tiles, result.split(lengths, 1)):
            out.copy_(entries.expand(before, -1, -1).bmm(x[:, where]))
    return result


class Separable(LinearOperator):
    """One matrix per axis: their Kronecker product, applied as dense tiles along the band."""

    _TILE = 64
    has_exact_diagonal = True

    def __init__(self, factors: Sequence[Any]) -> None:
        self.factors = [sp.csr_matrix(factor) for factor in factors]
        super().__init__(
            tuple(factor.shape[1] for factor in self.factors),
            tuple(factor.shape[0] for factor in self.factors),
        )
        self._tiles: dict[tuple[torch.dtype, bool], list[list[tuple[Any, Tensor]]]] = {}

    def _tile(self, factor: Any, dtype: torch.dtype) -> list[tuple[Any, Tensor]]:
        """Each run of rows as the columns that it reads and its dense entries there."""
        tiles, step = [], self._TILE if factor.shape[0] > 2 * self._TILE else factor.shape[0]
        for start in range(0, factor.shape[0], step):
            ends = factor.indptr[start : start + step + 1]
            columns, values = factor.indices[ends[0] : ends[-1]], factor.data[ends[0] : ends[-1]]
            used = np.unique(columns) if len(columns) else np.zeros(1, np.int64)
            dense = np.zeros((len(ends) - 1, len(used)))
            rows = np.arange(len(dense)).repeat(np.diff(ends))
            np.add.at(dense, (rows, used.searchsorted(columns)), values)
            entries = torch.from_numpy(dense).to(dtype)
            # Tails that underflow would send every product down the slow denormal path.
            entries[entries.abs() < torch.finfo(dtype).eps ** 2 * entries.abs().max()] = 0
            run = used[-1] - used[0] + 1 == len(used)
            where = slice(used[0], used[-1] + 1) if run else torch.from_numpy(used).long()
            tiles.append((where, entries))
        return tiles

    def _multiply(self, x: Tensor, adjoint: bool) -> Tensor:
        key = (x.dtype, adjoint)
        if key not in self._tiles:
            factors = [factor.T.tocsr() if adjoint else factor for factor in self.factors]
            self._tiles[key] = [self._tile(factor, x.dtype) for factor in factors]
        batch, shape = len(x), list(self.output_shape if adjoint else self.input_shape)
        axes = list(enumerate(self._tiles[key]))
        # The last axis is the slowest to work along, so it is taken where the array is smallest.
        for axis, tiles in axes[::-1] if self.shape[adjoint] > 2 * x.shape[1] else axes:
            x = _along_axis(tiles, x.reshape(-1, shape[axis], math.prod(shape[axis + 1 :])))
            shape[axis] = x.shape[1]
        return x.reshape(batch, self.shape[adjoint])

    def matvec(self, x: Tensor) -> Tensor:
        return self._multiply(x, False)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self._multiply(y, True)

    def explicit_matrix(self) -> Any:
        matrix = self.factors[0]
        for factor in self.factors[1:]:
            matrix = sp.kron(matrix, factor, format="coo")
        return matrix.tocsr()

    def estimate_nonzeros(self) -> float:
        return math.prod(factor.nnz for factor in self.factors)

    @cached_property
    def _gram(self) -> LinearOperator:
        return Separable([factor.T @ factor for factor in self.factors])

    @cached_property
    def _squares(self) -> LinearOperator:
        return Separable([factor.power(2) for factor in self.factors])

    def gram_operator(self) -> LinearOperator:
        return self._gram

    def weighted_gram_diagonal(self, weight: Tensor) -> Tensor:
        return self._squares.rmatvec(weight[None])[0]
