"""Recover the entries and the rank of a map that is known only by its action."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ._arrays import fixed_noise

Action = Callable[[Tensor], Tensor]
_CHUNK = 2**21  # numbers in one batch of probes


def probe_matrix(matvec: Action, rmatvec: Action, grid: tuple[int, ...], rows: int) -> Any:
    """Return the matrix of `matvec`. A local map takes a number of products free of its size.

    Columns that lie `period` apart on the grid share a probe. A second probe, weighted by the
    column number, tells which of them an entry came from. The period grows until the result
    reproduces the map on a random vector; at worst every column has a probe to itself.
    """
    columns = math.prod(grid)
    test = fixed_noise(1, columns)
    expected = matvec(test)[0].numpy()
    coordinates = np.indices(grid).reshape(len(grid), -1)
    period = 2
    while 8 * math.prod(min(period, size) for size in grid) < min(rows, columns):
        periods = [min(period, size) for size in grid]
        colour = np.ravel_multi_index(tuple(coordinates % np.array(periods)[:, None]), periods)
        matrix = _decode(matvec, colour, rows)
        error = np.abs(matrix @ test[0].numpy() - expected).max()
        if error <= 1e-11 * np.abs(expected).max():
            return matrix
        period *= 2
    if rows < columns:
        return _by_unit_vectors(rmatvec, rows, columns).T
    return _by_unit_vectors(matvec, columns, rows)


def _probes(colour: np.ndarray, rows: int) -> Iterator[Tensor]:
    count, step = int(colour.max()) + 1, max(1, _CHUNK // max(len(colour), rows))
    for start in range(0, count, step):
        wanted = np.arange(start, min(start + step, count))
        yield torch.from_numpy((colour == wanted[:, None]).astype(np.float64))


def _significant(values: np.ndarray) -> np.ndarray:
    return np.abs(values) > 1e-15 * np.abs(values).max(axis=1, keepdims=True)


def _decode(matvec: Action, colour: np.ndarray, rows: int) -> sp.csr_matrix:
    numbers = torch.arange(len(colour), dtype=torch.float64)
    parts = []
    for probe in _probes(colour, rows):
        values, tagged = matvec(probe).numpy(), matvec(probe * numbers).numpy()
        keep = _significant(values)
        column = np.rint(tagged[keep] / values[keep]).clip(0, len(colour) - 1).astype(np.int64)
        parts.append((values[keep], np.nonzero(keep)[1], column))
    data, row, column = (np.concatenate(part) for part in zip(*parts))
    return sp.csr_matrix((data, (row, column)), shape=(rows, len(colour)))


def _by_unit_vectors(action: Action, inputs: int, outputs: int) -> Any:
    blocks = (action(probe).numpy() for probe in _probes(np.arange(inputs), outputs))
    matrix = sp.vstack([sp.csr_matrix(block) for block in blocks]).T
    return matrix.toarray() if matrix.nnz > 0.25 * inputs * outputs else matrix.tocsr()


def matrix_rank(matrix: Any) -> int:
    """The rank: by components for a graph's differences, else by singular values."""
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import eigsh

    matrix = sp.csr_matrix(matrix, copy=True)
    matrix.eliminate_zeros()
    rows, columns = matrix.shape
    if matrix.nnz == 0:
        return 0
    if (np.diff(matrix.indptr) == 2).all() and not (matrix @ np.ones(columns)).any():
        return columns - int(connected_components(matrix.T @ matrix, directed=False)[0])
    if rows * columns <= 10**7:
        return int(np.linalg.matrix_rank(matrix.toarray()))
    gram = (matrix.T @ matrix if rows >= columns else matrix @ matrix.T).tocsc()
    size = gram.shape[0]
    start = fixed_noise(size).numpy()
    lowest = eigsh(gram / gram.max(), min(24, size - 1), sigma=-1e-10, v0=start)[0]
    null = lowest < 1e-14
    if null.all() or (lowest[~null] < 1e-12).any():
        raise ValueError(
            "The operator's rank is numerically unclear. State it, as in `operator.rank = k`."
        )
    return size - int(null.sum())
