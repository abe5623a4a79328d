"""The one place where users' arrays become tensors, and their shapes and counts are checked."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch._C import _functorch

from ._foreign import aligned, as_numpy, is_masked_tensor, unit_of
from ._global_state import ignoring_warnings, outside_transforms

FLOAT = torch.float64
Box = tuple[slice, ...]  # A part of a grid, as one slice for each axis.
_COMPLEX_REMEDY = (
    "observe complex data with vb.distributions.ComplexNormal, and otherwise stack the real and "
    "imaginary parts with torch.view_as_real"
)


def _is_tensor(data: Any) -> bool:
    return isinstance(data, Tensor) and not is_masked_tensor(data)


def as_tensor(data: Any, name: str, angles: bool = False) -> Tensor:
    """Return `data` as a floating-point tensor. Such a tensor passes through untouched.

    Masked entries become NaN, and `angles` that carry a unit are converted to radians.
    """
    if _is_tensor(data):
        if data.is_complex():
            raise ValueError(f"{name} is complex; {_COMPLEX_REMEDY}.")
        return data if data.is_floating_point() else data.to(FLOAT)
    if sp.issparse(data):
        raise ValueError(f"{name} is a sparse matrix; wrap it with vb.operators.as_operator.")
    try:
        array = as_numpy(data, angles)
        if array.dtype.kind == "c":
            raise TypeError(f"it is complex; {_COMPLEX_REMEDY}")
        single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
        # astype copies, which also mends byte order, strides and read-only buffers.
        array = array.astype(np.float32 if single else np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    return torch.from_numpy(np.ma.filled(array, np.nan))


def is_complex(data: Any) -> bool:
    """Whether `data` is an array of complex numbers."""
    if isinstance(data, Tensor):
        return data.is_complex()
    try:
        return bool(np.iscomplexobj(data if hasattr(data, "dtype") else as_numpy(data)))
    except (TypeError, ValueError):  # no array at all, which `as_tensor` will say
        return False


def as_pairs(data: Any, name: str) -> Tensor:
    """Real or complex `data` as a tensor with a last axis for its real and imaginary parts."""
    if not is_complex(data):
        real = as_tensor(data, name)
        return torch.stack([real, torch.zeros_like(real)], -1)
    if _is_tensor(data):
        return torch.view_as_real(data.resolve_conj())
    array = as_numpy(data)
    return torch.stack([as_tensor(array.real, name), as_tensor(array.imag, name)], -1)


def from_pairs(pairs: Tensor) -> Tensor:
    """The inverse of `as_pairs`, for any memory layout."""
    return torch.view_as_complex(pairs.clone(memory_format=torch.contiguous_format))


@outside_transforms()
def as_constant(data: Any, name: str, angles: bool = False) -> Tensor:
    """Return a finite float64 copy of `data` on the CPU, outside any autograd graph."""
    while isinstance(data, Tensor) and _functorch.is_functorch_wrapped_tensor(data):
        if _functorch.is_batchedtensor(data):
            raise ValueError(f"{name} must be a constant, so torch.vmap cannot map over it.")
        data = _functorch.get_unwrapped(data)
    # Leaving through NumPy lets the tracer refuse a value that depends on a latent site.
    array = as_tensor(data, name, angles).detach().cpu().to(FLOAT).numpy().copy()
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN, infinity or masked entries; fill or drop those.")
    return torch.from_numpy(array)


def as_mask(mask: Any, data: Any) -> Tensor:
    """True where `mask` says that `data` were seen. An entry that is itself missing says no."""
    return as_tensor(aligned(mask, data, "mask"), "mask").nan_to_num(0.0) != 0


def as_number(value: Any, name: str) -> float:
    """Return `value` as a float. One with a unit is refused, as nothing else here has units."""
    if str(unit_of(value) or "") not in ("", "dimensionless"):
        raise ValueError(
            f"{name} has the unit {unit_of(value)}. Pass a plain number, in the unit of the values "
            "that it goes with."
        )
    return float(value)


def as_shape(shape: int | Sequence[int], name: str = "shape") -> tuple[int, ...]:
    """Return `shape` as a tuple of positive integers."""
    try:
        sizes = tuple(operator.index(size) for size in np.atleast_1d(shape))
    except TypeError:
        sizes = ()
    if not sizes or min(sizes) < 1:
        raise ValueError(f"{name} must be positive integers such as (58, 29); got {shape!r}.")
    return sizes


def canonical_csr(matrix: Any) -> sp.csr_matrix:
    """Return a matrix as CSR with sorted columns and no duplicates, without changing it.

    Many of SciPy's methods sort their matrix in place. One that is sorted already can therefore
    share its arrays with others, and an unsorted one cannot.
    """
    if type(matrix) is not sp.csr_matrix:
        matrix = sp.csr_matrix(matrix)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def to_torch_csr(matrix: Any, dtype: torch.dtype = FLOAT) -> Tensor:
    """Return a SciPy sparse matrix as a torch CSR tensor."""
    matrix = canonical_csr(matrix)
    with ignoring_warnings("Sparse CSR tensor support is in beta"):
        return torch.sparse_csr_tensor(
            torch.from_numpy(matrix.indptr),
            torch.from_numpy(matrix.indices),
            torch.from_numpy(matrix.data).to(dtype),
            size=matrix.shape,
            check_invariants=False,
        )


def to_dense(matrix: Any) -> Tensor:
    """Return a SciPy sparse or NumPy matrix as a dense tensor."""
    return torch.from_numpy(matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix))


def fixed_noise(*shape: int, seed: int = 0) -> Tensor:
    """Standard normal numbers that neither read nor move torch's global generator."""
    return torch.randn(shape, dtype=FLOAT, generator=torch.Generator().manual_seed(seed))


def rms(values: Tensor) -> float:
    """The root mean square, or zero for an empty tensor."""
    return float(values.square().mean().sqrt()) if values.numel() else 0.0


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """As torch's, whose first call spends half a second importing SymPy."""
    return torch.Size(np.broadcast_shapes(*map(tuple, shapes)))


def check_count(name: str, value: int, least: int = 1) -> None:
    """Refuse an option that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")


def seen_in(data: Any) -> Tensor | None:
    """True where data that carry a mask are not masked; None if nothing is masked."""
    if data is None or _is_tensor(data):
        return None
    try:
        array = as_numpy(data)
    except (TypeError, ValueError):  # no array at all, which `as_tensor` will say
        return None
    return (
        torch.from_numpy(np.array(~np.ma.getmaskarray(array))) if np.ma.is_masked(array) else None
    )


def fast_length(size: int) -> int:
    """A length of at least `size` that suits real FFTs. Multiples of four are the quickest."""
    from scipy.fft import next_fast_len

    step = 4 if size > 64 else 1
    return step * next_fast_len(-(-size // step), real=True)
