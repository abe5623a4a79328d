"""The rows of a block, as functions of the one vector in which its sites are stacked.

Linear rows become one operator on that vector. Nonlinear rows keep their maps, which each sweep
linearises anew (guides/nonlinear.md). A stream may also move the origin from which the prior's rows
are measured (guides/streaming.md).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import scipy.sparse as sp
import torch
from torch import Tensor

from ... import _thresholds as thresholds
from ...fragments import Fragment
from ...operators import FLOAT, LinearOperator, Matrix, add, compose, fixed_noise, select
from ...solvers import Covariance
from ...tracing import Curve, Latent, Linear

_FEW_ROWS = 16  # So few rows in more sites than this are cheaper as one explicit matrix.
_FEWEST_DRAWS = 32  # The fewest draws over which a nonlinear map is averaged.
_DRAW_ROOM = 0.9  # A draw may go this share of the way from the mean to the nearer bound.
_MARGIN = 0.05  # A map is evaluated at least this many spreads inside the bounds.


def ranges(latents: Mapping[str, Latent]) -> dict[str, slice]:
    """Return each site's part of the vector in which the sites are stacked."""
    ends = [0, *itertools.accumulate(site.shape.numel() for site in latents.values())]
    return {name: slice(a, b) for name, a, b in zip(latents, ends, ends[1:])}


def stacked(rows: Linear, parts: Mapping[str, slice], size: int) -> LinearOperator:
    """Return the rows as one operator on the vector in which each site takes its part."""
    # This is typical of a recurrence, whose state is a sum over every earlier step.
    if len(rows) <= _FEW_ROWS < len(rows.terms):
        identity = torch.eye(len(rows), dtype=FLOAT)
        entries = identity.new_zeros(len(rows), size)
        for name in rows.terms.keys() & parts.keys():
            entries[:, parts[name]] = rows.terms[name].rmatvec(identity)
        return Matrix(sp.csr_matrix(entries.numpy()))
    return add(
        [
            compose(operator, select(torch.arange(parts[name].start, parts[name].stop), (size,)))
            for name, operator in rows.terms.items()
            if name in parts
        ]
    )


@dataclass(frozen=True, eq=False)
class NonlinearRows:
    """A block's nonlinear maps, and the points at which they may be evaluated.

    It is false if the block has none.

    Attributes:
        maps: For each set of nonlinear rows, the map from the block's vector to its values.
        size: The length of that vector.
        box: The lower and upper bounds on the vector, outside which the maps may be undefined.
    """

    maps: Mapping[Linear, Curve]
    size: int
    box: tuple[Tensor, Tensor] | None

    def __bool__(self) -> bool:
        return bool(self.maps)

    @property
    def work(self) -> int:
        """How many numbers one evaluation of all the maps computes."""
        return sum(forward.work for forward in self.maps.values())

    @property
    def is_external(self) -> bool:
        """Whether some map calls a solver outside torch, whose calls are to be kept few."""
        return any(forward.is_external for forward in self.maps.values())

    @property
    def is_small(self) -> bool:
        """Whether one evaluation for each unknown is affordable, as a Hessian needs."""
        if self.is_external:
            return False
        has_few_unknowns = self.size <= thresholds.SECOND_ORDER_UNKNOWNS
        return has_few_unknowns and self.size * self.work <= thresholds.SECOND_ORDER_WORK

    @property
    def directions(self) -> int:
        """About how many directions one sweep evaluates the maps in."""
        return min(self.size, thresholds.SECOND_ORDER_UNKNOWNS)

    @cached_property
    def _noise(self) -> Tensor:
        """Fixed white noise, orthogonalised to exact second moments if it has enough draws."""
        count = max(_FEWEST_DRAWS, self.size) if self.is_small else _FEWEST_DRAWS
        noise = fixed_noise(count, self.size).to(FLOAT)
        return torch.linalg.qr(noise).Q * math.sqrt(count) if count >= self.size else noise

    def draws(self, covariance: Covariance) -> Tensor:
        """Return zero-mean draws of q that change smoothly from one sweep to the next."""
        probes = covariance.last_probes()
        return covariance.root(self._noise) if probes is None else probes

    def antithetic(self, mean: Tensor, draws: Tensor) -> Tensor:
        """Return the draws and their opposites, clipped so that `mean` plus each is in the box."""
        if self.box is not None:
            low, high = self.box
            room = _DRAW_ROOM * (mean - low).minimum(high - mean).clamp(min=0)
            draws = draws.clamp(-room, room)
        return torch.cat([draws, -draws])

    def inside(self, mean: Tensor, spread: Tensor | float = 0.0) -> Tensor:
        """Return the nearest point to `mean` that lies a small share of `spread` inside the box.

        This is needed because EP factors may leave the Gaussian's mean outside for a few sweeps.
        """
        if self.box is None:
            return mean
        low, high = self.box
        margin = torch.minimum(_MARGIN * spread + 0 * mean, (high - low) / 4)
        return mean.clamp(low + margin, high - margin)


class PriorOrigin:
    """Measures the prior's rows from the mean that the model states, as every plain fit does.

    Attributes:
        exact: Whether the evidence bound is still that of the model as it is written.
    """

    exact = True

    def measured(self, fragment: Fragment, operator: LinearOperator, mean: Tensor) -> Tensor:
        """Return the means of the fragment's rows, as its message is to see them."""
        return mean


class Recentred(PriorOrigin):
    """Measures the prior's rows from `centre`, which stands for data that a stream has dropped."""

    exact = False

    def __init__(self, centre: Tensor) -> None:
        self.centre = centre

    def measured(self, fragment: Fragment, operator: LinearOperator, mean: Tensor) -> Tensor:
        return mean if fragment.observed else mean - operator.matvec(self.centre[None])[0]
