"""Lazy sums, products, scalings and batches of operators."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ._arrays import fixed_noise, to_dense
from ._base import LinearOperator
from ._matrices import Identity, Selection


def is_dense(operator: LinearOperator) -> bool:
    """Whether dense storage suits the operator better than CSR."""
    return operator._nonzeros() > 0.25 * operator.shape[0] * operator.shape[1]


class Adjoint(LinearOperator):
    def __init__(self, inner: LinearOperator) -> None:
        super().__init__(inner.output_shape, inner.input_shape)
        self.inner, self.is_complex = inner, inner.is_complex

    def matvec(self, x: Tensor) -> Tensor:
        return self.inner.rmatvec(x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.inner.matvec(y)

    def _matrix(self) -> Any:
        return self.inner._matrix().T

    def _nonzeros(self) -> float:
        return self.inner._nonzeros()


class Scaled(LinearOperator):
    """diag(factor) · inner, where `factor` is one number or one per row."""

    def __init__(self, inner: LinearOperator, factor: Tensor) -> None:
        super().__init__(inner.input_shape, inner.output_shape)
        self.inner, self.factor, self.is_complex = inner, factor, inner.is_complex
        self._exact_diagonal = inner._exact_diagonal

    def matvec(self, x: Tensor) -> Tensor:
        return self.inner.matvec(x) * self.factor.to(x.dtype)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.inner.rmatvec(y * self.factor.to(y.dtype))

    def _matrix(self) -> Any:
        matrix, factor = self.inner._matrix(), self.factor.expand(self.shape[0]).numpy()
        return sp.diags(factor) @ matrix if sp.issparse(matrix) else factor[:, None] * matrix

    def _nonzeros(self) -> float:
        return self.inner._nonzeros()

    def _gram(self) -> LinearOperator:
        if self.factor.dim():
            return super()._gram()
        return scale(self.inner._gram(), self.factor.square())

    def _gram_diagonal(self, weight: Tensor) -> Tensor:
        return self.inner._gram_diagonal(weight * self.factor.square())

    def _grid(self) -> tuple[int, ...]:
        return max(self.input_shape, self.inner._grid(), key=len)

    def _assumed_rows(self) -> Tensor | None:
        return self.inner._assumed_rows()


class Product(LinearOperator):
    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        super().__init__(inner.input_shape, outer.output_shape)
        self.outer, self.inner = outer, inner
        self.is_complex = outer.is_complex and inner.is_complex
        self._exact_diagonal = isinstance(outer, Selection) and inner._exact_diagonal

    def matvec(self, x: Tensor) -> Tensor:
        return self.outer.matvec(self.inner.matvec(x))

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.inner.rmatvec(self.outer.rmatvec(y))

    def _matrix(self) -> Any:
        outer, inner = self.outer._matrix(), self.inner._matrix()
        if not is_dense(self):
            return sp.csr_matrix(outer) @ sp.csr_matrix(inner)
        if sp.issparse(outer) or sp.issparse(inner):
            return outer @ inner
        return (to_dense(outer) @ to_dense(inner)).numpy()

    def _nonzeros(self) -> float:
        paths = self.outer._nonzeros() * self.inner._nonzeros() / max(self.inner.shape[0], 1)
        return min(paths, self.shape[0] * self.shape[1])

    def _gram_diagonal(self, weight: Tensor) -> Tensor:
        # Exact where either factor has one entry in a row.
        return self.inner._gram_diagonal(self.outer._gram_diagonal(weight))

    def _grid(self) -> tuple[int, ...]:
        return self.inner._grid()

    def _assumed_rows(self) -> Tensor | None:
        inner = self.inner._assumed_rows()
        if inner is not None:  # the rows that read any of those
            reached = self.outer.matvec(fixed_noise(1, len(inner)) * inner)[0].abs()
            inner = reached > 1e-10 * reached.max()
        return _union([self.outer._assumed_rows(), inner])


class Sum(LinearOperator):
    def __init__(self, terms: Sequence[LinearOperator]) -> None:
        super().__init__(terms[0].input_shape, terms[0].output_shape)
        self.terms = list(terms)

    def matvec(self, x: Tensor) -> Tensor:
        return sum((term.matvec(x) for term in self.terms[1:]), self.terms[0].matvec(x))

    def rmatvec(self, y: Tensor) -> Tensor:
        return sum((term.rmatvec(y) for term in self.terms[1:]), self.terms[0].rmatvec(y))

    def _matrix(self) -> Any:
        convert = (lambda matrix: to_dense(matrix).numpy()) if is_dense(self) else sp.csr_matrix
        return sum(convert(term._matrix()) for term in self.terms)

    def _nonzeros(self) -> float:
        return min(sum(term._nonzeros() for term in self.terms), self.shape[0] * self.shape[1])

    def _gram_diagonal(self, weight: Tensor) -> Tensor:
        return torch.stack([term._gram_diagonal(weight) for term in self.terms]).sum(0)

    def _grid(self) -> tuple[int, ...]:
        return max((term._grid() for term in self.terms), key=len)

    def _assumed_rows(self) -> Tensor | None:
        return _union([term._assumed_rows() for term in self.terms])


class Batched(LinearOperator):
    """The same operator on each of `count` consecutive inputs."""

    def __init__(self, inner: LinearOperator, count: int) -> None:
        super().__init__((count, *inner.input_shape), (count, *inner.output_shape))
        self.inner, self.count = inner, count
        self._exact_diagonal = inner._exact_diagonal

    def matvec(self, x: Tensor) -> Tensor:
        return self.inner.matvec(x.reshape(-1, self.inner.shape[1])).reshape(len(x), self.shape[0])

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.inner.rmatvec(y.reshape(-1, self.inner.shape[0])).reshape(len(y), self.shape[1])

    def _matrix(self) -> Any:
        inner = sp.csr_matrix(self.inner._matrix())
        return sp.kron(sp.identity(self.count), inner, format="coo").tocsr()

    def _nonzeros(self) -> float:
        return self.count * self.inner._nonzeros()

    def _gram(self) -> LinearOperator:
        return Batched(self.inner._gram(), self.count)

    def _gram_diagonal(self, weight: Tensor) -> Tensor:
        parts = weight.reshape(self.count, -1)
        return torch.cat([self.inner._gram_diagonal(part) for part in parts])

    def _assumed_rows(self) -> Tensor | None:
        inner = self.inner._assumed_rows()
        return None if inner is None else inner.repeat(self.count)


def _union(masks: Sequence[Tensor | None]) -> Tensor | None:
    given = [mask for mask in masks if mask is not None]
    return torch.stack(given).any(0) if given else None


def compact(values: Tensor) -> Tensor:
    """Flatten `values`, or reduce them to one number if all are equal."""
    if values.numel() and not any(values.stride()):
        return values[(0,) * values.dim()]
    flat = values.reshape(-1)
    return flat[0] if len(flat) and bool((flat == flat[0]).all()) else flat


def scale(operator: LinearOperator, factor: Tensor) -> LinearOperator:
    """Scale the rows, merging with an earlier scaling."""
    factor = compact(factor)
    if isinstance(operator, Scaled):
        factor = compact(operator.factor * factor)
        operator = operator.inner
    return operator if factor.dim() == 0 and factor == 1 else Scaled(operator, factor)


def compose(outer: LinearOperator, inner: LinearOperator) -> LinearOperator:
    """The product, without identities, chained selections or buried scalars."""
    if isinstance(inner, Identity):
        return outer
    if isinstance(outer, Identity):
        return inner
    if isinstance(inner, Scaled) and inner.factor.dim() == 0:
        return scale(compose(outer, inner.inner), inner.factor)
    if isinstance(outer, Selection) and isinstance(inner, Selection):
        index = torch.where(outer.index >= 0, inner.index[outer.index], -1)
        return select(index, inner.input_shape)
    return Product(outer, inner)


def select(index: Tensor, input_shape: tuple[int, ...]) -> LinearOperator:
    """The operator that gathers `index`; the identity where that changes nothing."""
    index, size = index.reshape(-1), int(np.prod(input_shape))
    if len(index) == size and torch.equal(index, torch.arange(size)):
        return Identity(input_shape)
    return Selection(index, input_shape)


def add(terms: Sequence[LinearOperator]) -> LinearOperator:
    """The sum, with nested sums opened."""
    flat = [part for term in terms for part in (term.terms if isinstance(term, Sum) else [term])]
    return flat[0] if len(flat) == 1 else Sum(flat)


def batch(operator: LinearOperator, count: int) -> LinearOperator:
    """The operator repeated along a leading dimension."""
    return operator if count == 1 else Batched(operator, count)
