"""Gaussian data compressed to a few rows. See guides/streaming.md."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..distributions import LOG_2PI
from ..engine import collect, stacked
from ..fragments import Beliefs, Compressed, Fragment, Normal, Term
from ..operators import FLOAT, Matrix, to_dense
from ..tracing import Linear, Monomial, Power, Site

# The data site, and each positive site in its noise scale as (name, element, exponent).
Key = tuple[str, tuple[tuple[str, int, float], ...]]


@dataclass(frozen=True)
class Statistics:
    """All data so far with one noise scale s. Their log density is

    constant − count · log s − (‖matrix · x + offset‖² + discarded) / (2 s²).
    """

    matrix: Tensor
    offset: Tensor
    count: float
    constant: float
    discarded: float = 0.0

    def plus(self, other: Statistics) -> Statistics:
        return Statistics(
            torch.cat([self.matrix, other.matrix]),
            torch.cat([self.offset, other.offset]),
            self.count + other.count,
            self.constant + other.constant,
            self.discarded + other.discarded,
        )

    def triangular(self) -> Statistics:
        """The same density in at most p + 1 rows. Unlike XᵀX, a QR factor loses no digits."""
        if len(self.matrix) <= self.matrix.shape[1] + 1:
            return self
        factor = torch.linalg.qr(torch.cat([self.matrix, self.offset[:, None]], 1), "r").R
        return replace(self, matrix=factor[:, :-1].contiguous(), offset=factor[:, -1].clone())

    def truncated(self, rank: int, squares: Any) -> Statistics:
        """The leading `rank` directions. `squares` gives E[z²] of the rows that are dropped."""
        if len(self.matrix) <= rank:
            return self
        rotation = torch.linalg.eigh(self.matrix @ self.matrix.T).eigenvectors.flip(1).T
        kept, dropped = rotation[:rank], rotation[rank:]
        lost = float(squares(dropped @ self.matrix, dropped @ self.offset).sum())
        return replace(
            self,
            matrix=kept @ self.matrix,
            offset=kept @ self.offset,
            discarded=self.discarded + lost,
        )


class Summary(Compressed, Normal):
    """The fragment of `Statistics`: a normal whose rows stand for many more data."""

    rule = "conjugate normal, on sufficient statistics"

    def __init__(
        self,
        key: Key,
        data: Statistics,
        parts: Mapping[str, slice],
        latents: Mapping[str, Any],
        formulas: Any,
    ) -> None:
        size, one = len(data.offset), torch.ones((), dtype=FLOAT)
        powers = {name: Power(torch.full((size,), index), power) for name, index, power in key[1]}
        terms = {name: Matrix(data.matrix[:, part].numpy()) for name, part in parts.items()}
        site = Site(key[0], None, data.offset, one, True, latents=latents)
        super().__init__(site, Linear(terms, data.offset), Monomial(one, powers, formulas))
        self.data = data

    def data_per_row(self) -> float:
        return self.data.count / self.size

    def terms(self, q: Beliefs) -> list[Term]:
        energy = q.rows(self.rows[0]).square + self.data.discarded / self.size
        return [
            Term(-energy / 2, self.scale, -2),
            Term(-self.data_per_row(), self.scale, 0),
        ]

    def bound(self, q: Beliefs) -> Tensor:
        energy, logs = self.terms(q)
        bound = energy.coefficient * q.moment(self.scale, -2) + logs.coefficient * q.log(self.scale)
        return bound + self.data.constant / self.size

    def start_target(self) -> Tensor:
        return self.data.offset * (self.size / max(self.data.count, 1)) ** 0.5


def summarise(
    fragment: Fragment, parts: Mapping[str, slice], sizes: Mapping[str, int], q: Beliefs | None
) -> Iterator[tuple[Key, Statistics]]:
    """A batch's statistics for each of its noise scales.

    Other likelihoods than the normal need `q`: each is frozen at its quadratic bound there.
    """
    rows, size = fragment.rows[0], fragment.size
    count, offset = fragment.count.expand(size), rows.offset
    scale = fragment.scales[0] if fragment.traits.normal or fragment.traits.scale_mixture else None
    if q is None:
        assert scale is not None
        weight = fragment.apply_counts(scale.coefficient**-2).expand(size)
        constant = fragment.apply_counts(-scale.coefficient.log() - LOG_2PI / 2).expand(size)
    else:
        weight, shift, _ = collect([fragment], q)[rows]
        weight = weight.clamp(min=1e-8 * float(weight.abs().max()) + 1e-300)
        centre, z = torch.where(count > 0, shift / weight, 0.0), q.rows(rows)
        offset, constant = offset - centre, fragment.apply_counts(fragment.bound(q))
        constant = constant + weight * ((z.mean - centre).square() + z.variance) / 2
        if scale is None:
            count = 0 * count
        else:
            free = replace(scale, coefficient=torch.ones((), dtype=FLOAT))
            weight, constant = weight / q.moment(free, -2), constant + count * q.log(free)
    width = sum(part.stop - part.start for part in parts.values())
    matrix = (
        to_dense(stacked(rows, parts, width).explicit_matrix())
        if rows.terms
        else offset.new_zeros(size, width)
    )
    powers = dict(sorted(scale.powers.items())) if scale is not None else {}
    columns = [
        (torch.arange(size) % sizes[name] if index is None else index)
        for name, (index, _) in powers.items()
    ]
    varied = [column for column in columns if (column != column[0]).any()]
    labels = torch.stack(varied, 1).unique(dim=0, return_inverse=True)[1] if varied else None
    for pick in [slice(None)] if labels is None else [labels == k for k in labels.unique()]:
        key = tuple((n, int(c[pick][0]), p.exponent) for (n, p), c in zip(powers.items(), columns))
        root, totals = weight[pick].sqrt(), (float(part[pick].sum()) for part in (count, constant))
        yield (
            (fragment.site, key),
            Statistics(matrix[pick] * root[:, None], offset[pick] * root, *totals),
        )
