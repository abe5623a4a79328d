"""Intervals, also those of which only some elements have an end."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to
from torch.nn.functional import logsigmoid

from ..operators import FLOAT


@dataclass(frozen=True, eq=False)
class Bounds:
    """An interval, and the map onto it from the real line."""

    low: Tensor | None = None
    high: Tensor | None = None

    @classmethod
    def of(cls, support: Any, shape: torch.Size) -> Bounds:
        """The bounds of a torch constraint, flattened for a site of `shape`."""
        while hasattr(support, "base_constraint"):
            support = support.base_constraint
        ends = [getattr(support, name, None) for name in ("lower_bound", "upper_bound")]
        tensors = [None if end is None else torch.as_tensor(end, dtype=FLOAT) for end in ends]
        flat = [t if t is None else t.detach().cpu().expand(shape).flatten() for t in tensors]
        return cls(*(None if t is None or (len(t) and t.isinf().all()) else t for t in flat))

    @cached_property
    def is_mixed(self) -> bool:
        """Whether an end is infinite in some elements and not in others."""
        return any(end is not None and not end.isfinite().all() for end in (self.low, self.high))

    def support(self, shape: torch.Size) -> Any:
        """The inverse of `of`."""
        low, high = (end if end is None else end.reshape(shape) for end in (self.low, self.high))
        if self.is_mixed:
            far = torch.tensor(math.inf, dtype=FLOAT)
            return PartlyBounded(-far if low is None else low, far if high is None else high)
        if high is None:
            return constraints.real if low is None else constraints.greater_than(low)
        return constraints.less_than(high) if low is None else constraints.interval(low, high)

    @property
    def is_positive(self) -> bool:
        """Whether the interval is all of (0, ∞)."""
        return self.low is not None and self.high is None and not self.low.any()

    def constrain(self, t: Tensor) -> Tensor:
        if self.is_mixed:
            return self._by_kind("constrain", t)
        if self.low is None:
            return t if self.high is None else self.high - (-t).exp()
        if self.high is None:
            return self.low + t.exp()
        return self.low + (self.high - self.low) * t.sigmoid().clamp(max=1 - 1e-15)

    def unconstrain(self, value: Tensor) -> Tensor:
        if self.is_mixed:
            return self._by_kind("unconstrain", value)
        t = value if self.low is None and self.high is None else torch.zeros_like(value)
        t = t if self.low is None else t + (value - self.low).log()
        return t if self.high is None else t - (self.high - value).log()

    def log_slope(self, t: Tensor) -> Tensor:
        """log d constrain / dt."""
        if self.is_mixed:
            return self._by_kind("log_slope", t)
        if self.low is None:
            return torch.zeros_like(t) if self.high is None else -t
        if self.high is None:
            return t
        return (self.high - self.low).log() + logsigmoid(t) + logsigmoid(-t)

    def _by_kind(self, method: str, value: Tensor) -> Tensor:
        """Apply a method to each element as its own kind of interval does."""
        low, high = (
            value.new_full(value.shape[-1:], default) if end is None else end.to(value)
            for end, default in ((self.low, -math.inf), (self.high, math.inf))
        )
        result = torch.zeros_like(value)
        for below, above in itertools.product((False, True), repeat=2):
            pick = (low.isfinite() == below) & (high.isfinite() == above)
            part = Bounds(low[pick] if below else None, high[pick] if above else None)
            result[..., pick] = getattr(part, method)(value[..., pick])
        return result


class PartlyBounded(constraints.Constraint):
    """An interval with infinite ends in some elements, which torch's own cannot map onto."""

    def __init__(self, lower_bound: Tensor, upper_bound: Tensor) -> None:
        self.lower_bound, self.upper_bound = torch.broadcast_tensors(lower_bound, upper_bound)
        super().__init__()

    def check(self, value: Tensor) -> Tensor:
        return (self.lower_bound <= value) & (value <= self.upper_bound)


@biject_to.register(PartlyBounded)
@transform_to.register(PartlyBounded)
class _Onto(Transform):
    domain, bijective, sign = constraints.real, True, 1

    def __init__(self, codomain: PartlyBounded) -> None:
        super().__init__()
        self.codomain = codomain

    def _flat(self, method: str, value: Tensor) -> Tensor:
        return (
            getattr(Bounds.of(self.codomain, value.shape), method)(value.flatten())
            .view_as(value)
            .to(value)
        )

    def _call(self, x: Tensor) -> Tensor:
        return self._flat("constrain", x)

    def _inverse(self, y: Tensor) -> Tensor:
        return self._flat("unconstrain", y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self._flat("log_slope", x)
