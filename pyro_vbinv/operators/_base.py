"""The contract of a linear operator."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function_unary

from ._arrays import FLOAT, as_pairs, as_tensor, fixed_noise, from_pairs, is_complex, to_dense
from ._probing import matrix_rank, probe_matrix


class LinearOperator(ABC):
    """A linear map from arrays of `input_shape` to arrays of `output_shape`.

    `K @ x` takes `x` in `input_shape`, with any leading batch dimensions, keeps its dtype and is
    differentiable in `x`. `K.T` is the adjoint and `K @ D` the composition of two operators.
    A subclass implements `matvec` and `rmatvec`.

    A complex `x` gives a complex result. An operator whose entries are complex has `is_complex`
    set, and a last axis of two in both its shapes, for the real and imaginary parts. It maps such
    real pairs to pairs, and real or complex arrays without that axis to complex ones.
    """

    is_complex = False
    _exact_diagonal = False  # whether _gram_diagonal is exact

    def __init__(self, input_shape: tuple[int, ...], output_shape: tuple[int, ...]) -> None:
        self.input_shape = tuple(input_shape)
        self.output_shape = tuple(output_shape)
        self.shape = (math.prod(output_shape), math.prod(input_shape))

    @abstractmethod
    def matvec(self, x: Tensor) -> Tensor:
        """Map a batch of flat inputs, (batch, columns), to (batch, rows)."""

    @abstractmethod
    def rmatvec(self, y: Tensor) -> Tensor:
        """Apply the adjoint to a batch of flat outputs, (batch, rows)."""

    def __matmul__(self, x: Any) -> Any:
        if not isinstance(x, LinearOperator):
            return self._times_array(x)
        from ._algebra import Product

        if self.shape[1] != x.shape[0]:
            raise ValueError(f"Cannot compose {self!r} with {x!r}: the inner sizes differ.")
        return Product(self, x)

    def _times_array(self, x: Any) -> Tensor:
        name = "The operator's argument"
        if not is_complex(x):
            x = as_tensor(x, name)
            if not self.is_complex or x.shape[-len(self.input_shape) :] == self.input_shape:
                return apply_operator(self, x)
        pairs = as_pairs(x, name)
        if self.is_complex:
            return from_pairs(apply_operator(self, pairs))
        return from_pairs(apply_operator(self, pairs.movedim(-1, 0)).movedim(0, -1))

    def __call__(self, x: Any) -> Tensor:
        return self @ x

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.input_shape} -> {self.output_shape})"

    @property
    def T(self) -> LinearOperator:
        """The adjoint operator."""
        from ._algebra import Adjoint

        return Adjoint(self)

    @cached_property
    def rank(self) -> int:
        """The rank. Assign to it where you know it and the operator is too large to analyse."""
        return matrix_rank(self._matrix())

    def to_dense(self) -> Tensor:
        """The matrix as a float64 tensor, with inputs and outputs flattened in row-major order."""
        return to_dense(self._matrix()).clone()

    def to_scipy(self) -> sp.csr_matrix:
        """The matrix in SciPy's CSR format."""
        return sp.csr_matrix(self._matrix(), copy=True)

    def _matrix(self) -> Any:
        """The entries, as CSR or as a NumPy array. Callers must not write to them."""
        return self._probed

    @cached_property
    def _probed(self) -> Any:
        return probe_matrix(self.matvec, self.rmatvec, self.input_shape, self.shape[0])

    def _nonzeros(self) -> float:
        """An estimate of the number of nonzero entries, far cheaper than `_matrix`."""
        columns = self.shape[1]
        impulses = torch.zeros(3, columns, dtype=FLOAT)
        impulses[range(3), [int(columns * at) for at in (0.29, 0.53, 0.71)]] = 1
        response = self.matvec(impulses).abs()
        return max(float((response > 1e-13 * response.max()).sum()) / 3, 1.0) * columns

    def _gram(self) -> LinearOperator:
        """AᵀA, in the cheapest form known."""
        return self.T @ self

    def _gram_diagonal(self, weight: Tensor) -> Tensor:
        """The diagonal of Aᵀ diag(weight) A for preconditioning; an estimate will do."""
        squares = self.rmatvec(fixed_noise(8, self.shape[0]) * weight.abs().sqrt()).square()
        return squares.mean().expand(self.shape[1])

    def _grid(self) -> tuple[int, ...]:
        """The grid on which the operator sees its input, even where it is passed flat."""
        return self.input_shape

    def _assumed_rows(self) -> Tensor | None:
        """Which rows rest on an assumption about what lies outside the grid; None if none do."""
        return None


class _Apply(torch.autograd.Function):
    """Differentiates an operator through its adjoint, so that its body builds no graph."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, operator: LinearOperator, adjoint: bool) -> Tensor:
        ctx.operator, ctx.adjoint = operator, adjoint
        return (operator.rmatvec if adjoint else operator.matvec)(x.detach().cpu()).to(x.device)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return _Apply.apply(grad, ctx.operator, not ctx.adjoint), None, None


def apply_operator(operator: LinearOperator, x: Tensor) -> Tensor:
    """Compute `operator @ x`. The tracer intercepts this call, so operators stay operators."""
    if has_torch_function_unary(x):
        return handle_torch_function(apply_operator, (x,), operator, x)
    split = x.dim() - len(operator.input_shape)
    if split < 0 or tuple(x.shape[split:]) != operator.input_shape:
        raise ValueError(
            f"{operator!r} takes an array whose last dimensions are {operator.input_shape}, but "
            f"got shape {tuple(x.shape)}. Reshape it, with any batch dimensions first."
        )
    flat = _Apply.apply(x.reshape(-1, operator.shape[1]), operator, False)
    return flat.reshape(x.shape[:split] + operator.output_shape)
