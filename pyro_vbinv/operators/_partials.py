"""All partial differences of some orders, laid out on the grid that they came from."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ._base import LinearOperator

Index = tuple[int, ...]


class _Link(NamedTuple):
    """A difference on the flattened grid, as that of its `parent` over `step` entries.

    It has `length` entries, and the row of the first belongs to the pixel `first`.
    """

    parent: Index
    step: int
    length: int
    first: int


def multi_indices(grid: Sequence[int], order: int) -> list[tuple[int, ...]]:
    """How often to difference along each axis, in every way that adds up to `order` and fits."""
    choices = itertools.product(*(range(min(order, size - 1), -1, -1) for size in grid))
    return [index for index in choices if sum(index) == order]


def multiplicity(index: Sequence[int]) -> int:
    """In how many sequences of axes the differences can be taken."""
    return math.factorial(sum(index)) // math.prod(map(math.factorial, index))


class Partials(LinearOperator):
    """Maps (channels, *grid) to (bands, channels, *grid), after mixing the channels by `mix`.

    A band is one mixed difference times the root of its multiplicity, so that an order's squares
    add up to a rotation invariant. Rows whose stencil would leave the grid are zero.
    """

    has_exact_diagonal = True

    def __init__(self, grid: Sequence[int], orders: Sequence[int], mix: Tensor) -> None:
        self.grid, self.orders, self.mix = tuple(grid), tuple(orders), mix
        self.bands = [index for order in orders for index in multi_indices(grid, order)]
        super().__init__((len(mix), *grid), (len(self.bands), len(mix), *grid))
        self._plain = torch.equal(mix, torch.eye(len(mix), dtype=mix.dtype))
        self._stencils = [self._stencil(index) for index in self.bands]
        polynomials = sum(len(multi_indices(grid, degree)) for degree in range(min(orders)))
        self.rank = len(mix) * (math.prod(grid) - polynomials)

    def _stencil(self, index: Sequence[int]) -> tuple[Any, list[tuple[Any, float]]]:
        """Where the band is written, and what each tap reads with its coefficient."""

        def window(starts: Sequence[int]) -> Any:
            return (..., *(slice(a, a + n - k) for a, n, k in zip(starts, self.grid, index)))

        taps = []
        for steps in itertools.product(*(range(k + 1) for k in index)):
            weight = math.prod((-1) ** (k - j) * math.comb(k, j) for k, j in zip(index, steps))
            taps.append((window(steps), weight * math.sqrt(multiplicity(index))))
        return window([k // 2 for k in index]), taps

    def clear_absent(self, values: Tensor) -> Tensor:
        """Set the values of the rows that are zero to zero, in place, and return `values`."""
        bands = values.view(-1, *self.output_shape)
        for edge in self._edges:
            bands[edge] = 0
        return values

    @cached_property
    def _edges(self) -> list[Any]:
        """The slabs of a batch of outputs whose stencils would leave the grid."""
        edges = []
        for band, index in enumerate(self.bands):
            for axis, (order, size) in enumerate(zip(index, self.grid)):
                ends = [slice(order // 2), slice(size - order + order // 2, size)]
                lead = (slice(None), band, *[slice(None)] * (axis + 1))
                edges += [(*lead, end) for end in ends if range(size)[end]]
        return edges

    def _mixed(self, x: Tensor, mix: Tensor) -> Tensor:
        x = x.reshape(len(x), len(mix), -1)
        return (x if self._plain else mix.to(x.dtype) @ x).unflatten(2, self.grid)

    def matvec(self, x: Tensor) -> Tensor:
        rows = x.new_empty(len(x), len(self.bands), len(self.mix), math.prod(self.grid))
        differences = self._differences(x)
        for index, band in zip(self.bands, rows.unbind(1)):
            first, own = self._chain[index].first, differences[index]
            scale = math.sqrt(multiplicity(index))
            torch.mul(own, scale, out=band[..., first : first + own.shape[2]])
        return self.clear_absent(rows).flatten(1)

    def rmatvec(self, y: Tensor) -> Tensor:
        rows = self.clear_absent(y.clone(memory_format=torch.contiguous_format))
        rows = rows.view(len(y), len(self.bands), len(self.mix), -1)
        return self._summed(self._aligned(rows.unbind(1), 0.5))

    def _weighted_gram(self, weight: Tensor) -> Callable[[Tensor], Tensor]:
        """x -> Aᵀ diag(weight) A x, in half the passes of `matvec` and `rmatvec`."""
        weight = self.clear_absent(weight.clone(memory_format=torch.contiguous_format))
        weights = self._aligned(weight.view(len(self.bands), len(self.mix), -1).unbind(), 1)

        def times(x: Tensor) -> Tensor:
            differences = self._differences(x)
            return self._summed({i: differences[i].mul_(own) for i, own in weights.items()})

        return times

    @cached_property
    def _chain(self) -> dict[Index, _Link]:
        """How each difference comes from a lower one, lowest order first."""
        strides = [math.prod(self.grid[axis + 1 :]) for axis in range(len(self.grid))]
        chain = {}
        for index in self.bands:
            while any(index):
                axis = next(axis for axis, count in enumerate(index) if count)
                parent = (*index[:axis], index[axis] - 1, *index[axis + 1 :])
                length = math.prod(self.grid) - int(np.dot(index, strides))
                first = int(np.dot([count // 2 for count in index], strides))
                chain[index] = _Link(parent, strides[axis], length, first)
                index = parent
        return dict(sorted(chain.items(), key=lambda item: sum(item[0])))

    def _differences(self, x: Tensor) -> dict[Index, Tensor]:
        """Each is one subtraction along the flattened grid, so some wrap around an edge."""
        found = {(0,) * len(self.grid): self._mixed(x, self.mix).flatten(2)}
        for index, link in self._chain.items():
            parent = found[link.parent]
            found[index] = parent[..., link.step :] - parent[..., : -link.step]
        return found

    def _aligned(self, bands: Sequence[Tensor], power: float) -> dict[Index, Tensor]:
        """The bands as `_differences` lays them out, times a power of their multiplicity."""
        aligned = {}
        for index, band in zip(self.bands, bands):
            link = self._chain[index]
            aligned[index] = band.narrow(-1, link.first, link.length)
            if multiplicity(index) > 1:
                aligned[index].mul_(multiplicity(index) ** power)
        return aligned

    def _summed(self, values: dict[Index, Tensor]) -> Tensor:
        """The adjoint of `_differences`. It overwrites `values`."""
        for index, link in reversed(self._chain.items()):
            own = values.pop(index)
            if link.parent not in values:
                values[link.parent] = own.new_zeros(*own.shape[:2], link.length + link.step)
            values[link.parent][..., link.step :].add_(own)
            values[link.parent][..., : -link.step].sub_(own)
        return self._mixed(values[(0,) * len(self.grid)], self.mix.T).flatten(1)

    def weighted_gram_diagonal(self, weight: Tensor) -> Tensor:
        diagonal = weight.new_zeros(self.input_shape)
        for band, (place, taps) in zip(weight.reshape(self.output_shape), self._stencils):
            own = band[place]
            for read, tap in taps:
                diagonal[read].add_(own, alpha=tap**2)
        return self._mixed(diagonal[None], self.mix.T**2).flatten()

    def explicit_matrix(self) -> Any:
        size = math.prod(self.grid)
        numbers, blocks = np.arange(size).reshape(self.grid), []
        for place, taps in self._stencils:
            rows = numbers[place].ravel()
            columns = np.concatenate([numbers[read].ravel() for read, _ in taps])
            entries = np.repeat([weight for _, weight in taps], len(rows))
            band = sp.coo_matrix((entries, (np.tile(rows, len(taps)), columns)), (size, size))
            blocks.append(sp.kron(self.mix.numpy(), band, format="coo"))
        return sp.vstack(blocks, format="csr")

    def estimate_nonzeros(self) -> float:
        taps = sum(len(taps) for _, taps in self._stencils)
        return taps * math.prod(self.grid) * int(self.mix.count_nonzero())
