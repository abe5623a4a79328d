"""Rows that are a smooth function of the unknowns, and its derivatives. See guides/nonlinear.md."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from ..operators import FLOAT, LinearOperator, Matrix, add, compose, fixed_noise, scale, select
from ._external import EXTERNAL, EXTERNAL_WITH_JACOBIAN
from ._layers import Layers
from ._symbolic import Symbolic
from ._tape import Tape, batched

_ENTRIES, _SIDE = 2**23, 2048  # of a Jacobian that is formed
_WORK = 2**23  # numbers in the intermediate results of one batch of derivatives
_DIFFERENCE_STEP = 6e-6  # Central differences of an external map take this relative step.
_DIFFERENCE_ERROR = 1e-5  # They are used if they agree this closely with its backward pass.


@dataclass(frozen=True, eq=False)
class Curve:
    """A traced value as a function of one vector, in which each Gaussian site takes its part.

    Attributes:
        seen: The rows that count. The others are zero.
        held: The values of the sites that an outer loop sets.
        logarithmic: Whether the rows are the log of a rate, whose own mean is what matters.
    """

    value: Symbolic
    seen: Tensor
    parts: Mapping[str, slice]
    size: int
    held: Mapping[str, Tensor] = field(default_factory=dict)
    logarithmic: bool = False

    def on(self, parts: Mapping[str, slice], size: int) -> Curve:
        """As a function of a longer vector."""
        return replace(self, parts={name: parts[name] for name in self.parts}, size=size)

    @cached_property
    def tape(self) -> Tape:
        return Tape([self.value], whole=True)

    @cached_property
    def work(self) -> int:
        """The numbers in all intermediate results of one evaluation."""
        return self.size + sum(symbol.plain.numel() for symbol in self.tape.steps)

    @cached_property
    def _call_names(self) -> set[str]:
        return {getattr(step.origin, "name", "") for step in self.tape.steps if step.linear}

    @property
    def is_external(self) -> bool:
        """Whether it calls a solver outside torch, which may be costly and has no Hessian."""
        return not self._call_names.isdisjoint([EXTERNAL, EXTERNAL_WITH_JACOBIAN])

    @cached_property
    def layers(self) -> Layers | None:
        return Layers.of(self.tape, self.held)

    def sites(self, x: Tensor) -> dict[str, Tensor]:
        """The values that the tape takes."""
        return {**self.held, **{name: x[..., part] for name, part in self.parts.items()}}

    def __call__(self, x: Tensor) -> Tensor:
        """The rows at each vector of a batch. Autograd follows it."""
        at_once = 1 if self.is_external else _WORK // self.work
        (rows,) = batched(lambda one: self.tape.values(self.sites(one)), x, at_once)
        rows = rows.reshape(len(x), -1).to(FLOAT)
        return rows if self.seen.all() else torch.where(self.seen, rows, 0.0)

    def at(self, x: Tensor) -> Tensor:
        """As a call, but NaN where the map itself fails, as a solve with a singular matrix does."""
        if self.layers is not None:
            rows = self.layers.values(self.sites(x)).reshape(len(x), -1)
            return rows if self.seen.all() else torch.where(self.seen, rows, 0.0)
        try:
            with torch.no_grad():
                return self(x)
        except torch.linalg.LinAlgError:
            return x.new_full((len(x), len(self.seen)), math.nan)

    def jacobian(self, mean: Tensor, draws: Tensor | None = None) -> LinearOperator:
        """At `mean`; or as far as that is cheap, averaged over the mean plus each of `draws`."""
        points, count = mean[None] if draws is None else mean + draws, len(self.seen)
        if self.layers is not None:
            terms = self.layers.jacobian(self.sites(points))
            spans = {n: torch.arange(part.start, part.stop) for n, part in self.parts.items()}
            whole = add([compose(op, select(spans[n], (self.size,))) for n, op in terms.items()])
            return scale(whole, self.seen.to(FLOAT))
        side = min(count, self.size)
        if self.is_external:
            tangent = _ExternalTangent(self, mean)
            if side > _SIDE or count * self.size > _ENTRIES:
                return tangent
            return Matrix(tangent.entries(by_rows=EXTERNAL not in self._call_names).numpy())
        cheap = len(points) * side * self.work <= 4 * _WORK
        operator = _Tangent(self, mean, points - mean if cheap else 0 * mean[None])
        if side > _SIDE or count * self.size > _ENTRIES:
            return operator
        units = torch.eye(side, dtype=FLOAT)
        return Matrix(
            (operator.rmatvec(units) if count == side else operator.matvec(units).T).numpy()
        )

    @torch.enable_grad()
    def pullback(self, points: Tensor, slopes: Tensor) -> Tensor:
        """Jᵀ · slopes at each point."""
        points = points.detach().requires_grad_()
        return torch.autograd.grad((self(points) * slopes).sum(), points)[0]

    @torch.enable_grad()
    def hessian(self, mean: Tensor, slopes: Tensor) -> Tensor:
        """Of slopes · rows."""
        at = mean.detach().requires_grad_()
        (first,) = torch.autograd.grad(self(at[None])[0] @ slopes, at, create_graph=True)
        return _transposed(first, at, torch.eye(self.size, dtype=FLOAT), self.work)

    @torch.enable_grad()
    def turning(self, mean: Tensor, draws: Tensor, slopes: Tensor) -> Tensor:
        """The gradient of the mean over draws of slope · J · draw, each with its own slopes."""
        at = mean.detach().requires_grad_()
        points = at.expand_as(draws).clone()
        (pulled,) = torch.autograd.grad((self(points) * slopes).sum(), points, create_graph=True)
        return _transposed(pulled, at, draws[None] / len(draws), self.work)[0]


def _transposed(output: Tensor, at: Tensor, vectors: Tensor, work: int) -> Tensor:
    """Each vector times the derivative of `output` by `at`."""
    if not output.requires_grad:
        return at.new_zeros(len(vectors), *at.shape)

    def one(vector: Tensor) -> list[Tensor]:
        found = torch.autograd.grad(output, at, vector, retain_graph=True, materialize_grads=True)
        return list(found)

    return batched(one, vectors, _WORK // work)[0]


class _Tangent(LinearOperator):
    """The Jacobian of the rows' mean over some draws, applied by autograd."""

    def __init__(self, function: Curve, mean: Tensor, draws: Tensor) -> None:
        super().__init__((len(mean),), (len(function.seen),))
        self._work = function.work * len(draws)
        with torch.enable_grad():
            self._at = mean.detach().requires_grad_()
            self._rows = function(self._at + draws).mean(0)

    @cached_property
    def _forward(self) -> Callable[[Tensor], Tensor]:
        """Jᵀu is linear in u, and its own derivative is J."""
        with torch.enable_grad():
            u = torch.zeros_like(self._rows, requires_grad=True)
            (back,) = torch.autograd.grad(self._rows, self._at, u, create_graph=True)
        return lambda x: _transposed(back, u, x, self._work)

    def matvec(self, x: Tensor) -> Tensor:
        try:
            return self._forward(x.to(FLOAT)).to(x.dtype)
        except RuntimeError:  # an operation that has no second derivative
            return x @ self._entries.to(x.dtype).T

    @cached_property
    def _entries(self) -> Tensor:
        return self.rmatvec(torch.eye(self.shape[0], dtype=FLOAT))

    def rmatvec(self, y: Tensor) -> Tensor:
        return _transposed(self._rows, self._at, y.to(FLOAT), self._work).to(y.dtype)


class _ExternalTangent(LinearOperator):
    """The Jacobian of a map that has only a backward pass. Its own products are differences."""

    def __init__(self, function: Curve, mean: Tensor) -> None:
        super().__init__((len(mean),), (len(function.seen),))
        self._function = function
        self._sizes = mean.abs().maximum(mean.abs().mean()) if mean.any() else torch.ones_like(mean)
        with torch.enable_grad():
            self._at = mean.detach().requires_grad_()
            self._rows = function(self._at[None])[0]

    def matvec(self, x: Tensor) -> Tensor:
        longest = (x.to(FLOAT) / self._sizes).abs().amax(1, keepdim=True)
        lengths = _DIFFERENCE_STEP / torch.where(longest > 0, longest, 1.0)
        steps = torch.cat([lengths * x, -lengths * x])
        ahead, behind = self._function.at(self._at.detach() + steps).chunk(2)
        return ((ahead - behind) / (2 * lengths)).to(x.dtype)

    def rmatvec(self, y: Tensor) -> Tensor:
        return _transposed(self._rows, self._at, y.to(FLOAT), _WORK).to(y.dtype)

    def entries(self, by_rows: bool) -> Tensor:
        """Return the matrix, `by_rows` or else by whichever way takes fewer calls and is exact."""
        count, size = self.shape
        if not by_rows and count > 2 * size:
            matrix = self.matvec(torch.eye(size, dtype=FLOAT)).T
            slopes = fixed_noise(1, count)
            error = (self.rmatvec(slopes) - slopes @ matrix).abs()
            if (error <= _DIFFERENCE_ERROR * matrix.norm(dim=0)).all():
                return matrix.contiguous()
        units = (torch.arange(count)[None] == row for row in range(count))
        return torch.cat([self.rmatvec(unit.to(FLOAT)) for unit in units])
