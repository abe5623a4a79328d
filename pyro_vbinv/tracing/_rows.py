"""The rows through which a factor touches the unknowns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from ..operators import LinearOperator
from ._curve import Curve


@dataclass(frozen=True, eq=False)
class Linear:
    """Rows z = Σ terms[site] · site + offset, all flat.

    If they depend on sites that an outer loop holds, `at` gives them for any values of the `held`.
    `replay` then gives their values from those of all sites, in a way that autograd can follow.
    Rows with a `curve` follow that, and the rest is its tangent at the start.
    """

    terms: Mapping[str, LinearOperator]
    offset: Tensor
    at: Callable[[Mapping[str, Tensor]], Linear] | None = None
    held: frozenset[str] = frozenset()
    curve: Curve | None = None
    replay: Callable[[Mapping[str, Tensor]], Tensor] | None = None

    @cached_property
    def has_offset(self) -> bool:
        return bool(self.offset.any())

    def __len__(self) -> int:
        return len(self.offset)
