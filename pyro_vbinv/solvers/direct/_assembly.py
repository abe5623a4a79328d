"""The sparse pattern of Q, and the linear maps between its entries and the rows.

Q's entries are linear in the rows' weights, and the rows' variances are linear in the entries of
Q⁻¹ on the same pattern. Each map is the transpose of the other, so one matrix serves for both.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ...operators import FLOAT, Matrix
from .._contract import Rows

# It returns a pooled set's thinned lower triangle, and what thinning has added to its diagonal.
Thin = Callable[[Rows], tuple[sp.csr_matrix, Tensor]]
# In the solvers' estimates of cost, each entry that `pair_count` counts is charged this much.
FLOPS_PER_PAIR = 100
BYTES_PER_PAIR = 24
_CHUNK_PAIRS = 2**20  # Products of pairs of entries are formed about this many at a time.


def sparse_entries(rows: Rows) -> sp.csr_matrix:
    """Return the rows as a CSR matrix with sorted columns and no stored zeros."""
    matrix = rows.operator.to_scipy()
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def pair_count(rows: Rows) -> float:
    """Estimate the entries of the map from these rows' weights to Q. Pooled rows need no map."""
    count = max(rows.operator.shape[0], 1)
    return 0.0 if rows.pool is not None else rows.operator.estimate_nonzeros() ** 2 / count / 2


def lower_gram(rows: Rows) -> sp.csr_matrix:
    """Return the lower triangle of Aᵀ diag(pool) A, or only its pattern if there is no pool."""
    if rows.pool is not None and rows.gram is not None:
        gram = sp.csr_matrix(rows.gram.explicit_matrix()) * float(rows.pool[0])
    elif rows.pool is not None:
        matrix = sparse_entries(rows)
        gram = matrix.T @ sp.diags(rows.pool.numpy()) @ matrix
    else:
        pattern = sparse_entries(rows).astype(bool)
        gram = pattern.T @ pattern
    return lower_triangle(gram)


def lower_triangle(gram: sp.spmatrix) -> sp.csr_matrix:
    """Return the lower triangle, with sorted columns. The argument may be overwritten."""
    gram = sp.csr_matrix(gram)
    gram.data *= gram.indices <= row_of_each(gram)
    gram.eliminate_zeros()
    gram.sort_indices()
    return gram


def row_of_each(matrix: sp.csr_matrix) -> np.ndarray:
    """Return the row of each stored entry."""
    rows = np.arange(matrix.shape[0], dtype=matrix.indices.dtype)
    return np.repeat(rows, np.diff(matrix.indptr))


class Assembly:
    """Forms Q's lower triangle as a vector of entries, and reads the rows' variances from Q⁻¹'s.

    Args:
        sets: The sets of rows.
        size: The number of unknowns.
        thin: If it is given, it supplies the triangle of each pooled set.

    Attributes:
        pattern: The pattern of the lower triangle, with the whole diagonal.
        row: The row of each entry.
        column: The column of each entry.
        diagonal: The positions of the diagonal's entries in the vector.
        added: By index of a pooled set, what `thin` added to the diagonal per unit of total weight.
    """

    def __init__(self, sets: Sequence[Rows], size: int, thin: Thin | None = None) -> None:
        self.sets = sets
        self.size = size
        self.added: dict[int, Tensor] = {}
        grams = []
        for i, rows in enumerate(sets):
            if thin is None or rows.pool is None:
                grams.append(lower_gram(rows))
            else:
                gram, added = thin(rows)
                grams.append(gram)
                self.added[i] = added / rows.pool_total
        self.pattern = sum(
            (gram.astype(bool) for gram in grams), sp.identity(size, dtype=bool, format="csr")
        )
        self.pattern.sort_indices()
        keys = self._keys(self.pattern)
        self.row, self.column = (torch.from_numpy(part) for part in np.divmod(keys, size))
        self.diagonal = torch.from_numpy(self.pattern.indptr[1:] - 1).long()
        # An entry below the diagonal also stands for its mirror image.
        self._multiplicity = 2.0 - (self.row == self.column).to(FLOAT)
        self._maps = [self._map(rows, gram, keys) for rows, gram in zip(sets, grams)]

    def renewed(self, sets: Sequence[Rows]) -> Assembly | None:
        """Return the assembly of other sets on this pattern, or None if they need more entries."""
        if len(sets) != len(self.sets):
            return None
        keys = (self.row * self.size + self.column).numpy()
        assembly = copy.copy(self)
        assembly.sets = sets
        assembly._maps = list(self._maps)
        for i, (rows, earlier) in enumerate(zip(sets, self.sets)):
            if rows is not earlier:
                gram = lower_gram(rows)
                needed = self._keys(gram)
                if (keys[np.searchsorted(keys, needed)] != needed).any():
                    return None
                assembly._maps[i] = self._map(rows, gram, keys)
        return assembly

    def _map(self, rows: Rows, gram: sp.csr_matrix, keys: np.ndarray) -> Tensor | Matrix:
        """Return a set's map. That of a pooled set is its entries for a total weight of one."""
        if rows.pool is None:
            return self._pairs(sparse_entries(rows), keys)
        values = np.zeros(len(keys))
        values[np.searchsorted(keys, self._keys(gram))] = gram.data / rows.pool_total
        return torch.from_numpy(values)

    def _keys(self, matrix: sp.csr_matrix) -> np.ndarray:
        """Return each stored entry's flat index in the dense matrix, by which it is looked up."""
        return np.repeat(np.arange(self.size) * self.size, np.diff(matrix.indptr)) + matrix.indices

    def _pairs(self, matrix: sp.csr_matrix, keys: np.ndarray) -> Matrix:
        """Return the map whose row r holds A_ri A_rj at the position of Q's entry (i, j)."""
        lengths = np.diff(matrix.indptr).astype(np.int64)
        starts = np.concatenate([[0], np.cumsum(lengths * (lengths + 1) // 2)])
        products = np.empty(starts[-1])
        places = np.empty(starts[-1], np.int32)
        # Rows of equal length have the same pairs, so they are handled together.
        for length in np.unique(lengths[lengths > 0]):
            i, j = np.tril_indices(length)
            alike = np.flatnonzero(lengths == length)
            for rows in np.array_split(alike, 1 + len(alike) * len(i) // _CHUNK_PAIRS):
                source = matrix.indptr[rows, None] + np.arange(length)
                columns = matrix.indices[source].astype(np.int64)
                values = matrix.data[source]
                target = starts[rows, None] + np.arange(len(i))
                products[target] = values[:, i] * values[:, j]
                places[target] = np.searchsorted(keys, columns[:, i] * self.size + columns[:, j])
        return Matrix(sp.csr_matrix((products, places, starts), shape=(len(lengths), len(keys))))

    def entries(self, weights: Sequence[Tensor]) -> Tensor:
        """Return Q's entries on the pattern."""
        total = torch.zeros(len(self.row), dtype=FLOAT)
        for mapping, weight in zip(self._maps, weights):
            if isinstance(mapping, Tensor):
                total.add_(mapping, alpha=float(weight.sum()))
            else:
                total += mapping.rmatvec(weight[None])[0]
        return total

    def row_variances(self, covariance: Tensor) -> list[Tensor]:
        """Return each set's variances, given the covariance's entries on the pattern."""
        symmetric = covariance * self._multiplicity
        return [
            (
                mapping @ symmetric
                if isinstance(mapping, Tensor)
                else mapping.matvec(symmetric[None])[0]
            )
            for mapping in self._maps
        ]
