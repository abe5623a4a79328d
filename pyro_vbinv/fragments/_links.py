"""Expectation propagation (EP) for data under a link function, such as counts and binary outcomes.

EP is exact for one factor, but counts the skew of many factors on the same row only in part. So
all data whose rows are multiples of one another, up to their offsets, are merged into one factor.
The graph keeps every row. One row of each such group, its leader, carries the group's EP factor,
and the others get no weight. See guides/propagation.md.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators import FLOAT, fixed_noise
from ..tracing import Linear
from ._base import Fragment, Message
from ._beliefs import Beliefs, EPFactor, Moments
from ._propagation import NODES_PER_ROW, Match, Propagated, Propagating, cavity_of, divergence_of
from ._tilting import Panels, Tilted, adapted_panels

_PROBES = 4  # Rows are compared by their images of so many random vectors.
_PARALLEL = 1e-12  # Two rows are parallel if their normalised images differ by less than this.

# A link bends over about one unit, which the panels of a cavity up to this variance resolve.
_RESOLVED_VARIANCE = 2.0
# Under a wider cavity, further panels end at these distances from the bend.
_BEND_BREAKS = torch.tensor([-81, -27, -9, -3, 0, 3, 9, 27, 81], dtype=FLOAT)[:, None]
# Without a datum, its row may lie far from its mean. Panels then end at these numbers of stds.
_LEAVE_OUT_BREAKS = 4 * torch.linspace(-4, 4, 33, dtype=FLOAT).sinh()[:, None]
_LEAST_LOG_DENSITY = -1e12  # A datum's log density is cut off here before it is taken from a sum.


class _Groups(NamedTuple):
    """Rows in groups, so that z[i] = slope[i] · z[leaders[group[i]]] + intercept[i]."""

    group: Tensor
    leaders: Tensor
    slope: Tensor
    intercept: Tensor

    @property
    def are_single(self) -> bool:
        """Whether every row is a group of its own."""
        return len(self.leaders) == len(self.group)

    def to_rows(self, z: Tensor) -> Tensor:
        """Return the (nodes, rows) values of all rows, given those of the leaders."""
        if self.are_single:
            return z
        return torch.addcmul(self.intercept, self.slope, z.index_select(-1, self.group))

    def sum(self, values: Tensor) -> Tensor:
        """Sum values over the rows of each group, along the last axis."""
        if self.are_single:
            return values
        totals = values.new_zeros(*values.shape[:-1], len(self.leaders))
        return totals.index_add(-1, self.group, values)

    def at_leaders(self, values: Tensor, others: float = 0.0) -> Tensor:
        """Give each group's value to its leader, and `others` to all other rows."""
        rows = values.new_full(self.group.shape, others)
        return rows.index_copy(0, self.leaders, values)


def _random_images(sets: Sequence[Linear]) -> Tensor:
    """Return the (probes, rows) images of random vectors under all these rows, without offsets.

    Each unknown is measured in units of its column's size, so that no covariate swamps the others.
    """
    squares: dict[str, Tensor] = {}
    for rows in sets:
        noise = fixed_noise(_PROBES, len(rows))
        for name, operator in rows.terms.items():
            squares[name] = squares.get(name, 0.0) + operator.rmatvec(noise).square().sum(0)
    probes = {
        name: fixed_noise(_PROBES, len(square), seed=seed) * square.where(square > 0, 1.0).rsqrt()
        for seed, (name, square) in enumerate(squares.items(), start=1)
    }
    images = [
        torch.stack([operator.matvec(probes[name]) for name, operator in rows.terms.items()]).sum(0)
        for rows in sets
    ]
    return torch.cat(images, 1)


def _parallel_groups(sets: Sequence[Linear], counted: Tensor) -> _Groups:
    """Group the parallel ones among these rows. A row that is zero or not `counted` stays alone."""
    images = _random_images(sets)
    size = len(counted)
    lengths = images.square().sum(0).sqrt()
    # A direction of NaN differs from every other.
    directions = torch.where(counted, images * images[0].sign() / lengths, torch.nan)
    order = directions[1].argsort()
    repeats = (directions[:, order].diff().abs() < _PARALLEL).all(0)
    labels = torch.zeros(size, dtype=torch.long)
    labels[order[1:]] = (~repeats).cumsum(0)

    # The first of a group's long rows leads it, so that rounding cannot change the choice.
    longest = torch.zeros_like(lengths).scatter_reduce(0, labels, lengths, "amax")
    positions = torch.arange(size)
    candidates = torch.where(lengths < longest[labels] / 2, size, positions)
    leader = torch.full_like(labels, size).scatter_reduce(0, labels, candidates, "amin")[labels]
    leaders, index = leader.unique(return_inverse=True)

    follows = leader != positions
    slope = (images * images[:, leader]).sum(0) / lengths[leader].square()
    offset = torch.cat([rows.offset for rows in sets])
    intercept = offset - slope * offset[leader]
    return _Groups(index, leaders, slope.where(follows, 1.0), intercept.where(follows, 0.0))


def _joined(pairs: Iterable[tuple[Tensor, Tensor]]) -> list[Tensor]:
    """Concatenate the first tensors of the pairs, and also the second ones."""
    return [torch.cat(parts) for parts in zip(*(torch.broadcast_tensors(*pair) for pair in pairs))]


class LinkedData:
    """All of a graph's data under link functions, in groups that each have one EP factor.

    A group may hold data of several sites. Arrays over the rows have those of all `densities` in
    turn, and arrays over the groups are in the units of their leaders.
    """

    def __init__(self, densities: Sequence[Propagating]) -> None:
        self._densities = densities
        self._rows = [density.rows[0] for density in densities]
        self._sizes = [len(rows) for rows in self._rows]
        self._parameters = [p for density in densities for p in density.parameters]
        counts = torch.cat([f.count.expand(size) for f, size in zip(densities, self._sizes)])
        self._groups = groups = _parallel_groups(self._rows, counts > 0)

        # A density bends near the value from which its row starts. A group bends near the
        # least-squares fit to those.
        starts = torch.cat([f.start_moments(f.rows[0], 1.0).mean for f in densities])
        moment = groups.sum(groups.slope * (starts - groups.intercept))
        self._bend = (moment / groups.sum(groups.slope.square())).nan_to_num(0.0, 0.0, 0.0)

        self._last_key: list[object] = []
        self._last_matches: list[Match] = []

    @property
    def group_count(self) -> int:
        return len(self._groups.leaders)

    def _marginal(self, q: Beliefs) -> Moments:
        """Return the leaders' moments under q."""
        return Moments(*(part[self._groups.leaders] for part in _joined(map(q.rows, self._rows))))

    def _factor(self, q: Beliefs) -> EPFactor:
        """Return the product of the factors that q holds for the rows of each group."""
        groups = self._groups
        weight, shift = _joined(q.stand_ins[rows] for rows in self._rows)
        return EPFactor(
            groups.sum(weight * groups.slope.square()),
            groups.sum((shift - weight * groups.intercept) * groups.slope),
        )

    def _row_densities(self, q: Beliefs, z: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
        """Return each site's log densities, not yet counted, with the leaders at the values `z`."""
        values = iter(parameters)
        return [
            density.log_density(q, own, *(next(values) for _ in density.parameters))
            for density, own in zip(self._densities, self._groups.to_rows(z).split(self._sizes, -1))
        ]

    def _counted(self, logs: Sequence[Tensor]) -> Tensor:
        """Apply each site's masks and scales to its log densities, and join them."""
        counted = [density.apply_counts(own) for density, own in zip(self._densities, logs)]
        return counted[0] if len(counted) == 1 else torch.cat(counted, -1)

    def _panels(
        self,
        q: Beliefs,
        cavity: Moments,
        marginal: Moments,
        parameters: Sequence[Tensor],
        breaks: Sequence[Tensor] = (),
    ) -> Panels:
        """Return a quadrature rule for each group's cavity times the densities of all its data."""

        def log_density(z: Tensor) -> Tensor:
            return self._groups.sum(self._counted(self._row_densities(q, z, parameters)))

        if (cavity.variance > _RESOLVED_VARIANCE).any():
            breaks = [*breaks, self._bend + _BEND_BREAKS]
        return adapted_panels(log_density, cavity, marginal, breaks)

    def _group_match(self, q: Beliefs) -> Match:
        marginal = self._marginal(q)
        factor = self._factor(q)
        cavity = cavity_of(marginal, factor)
        stacked = q.average(
            lambda *values: torch.stack(self._panels(q, cavity, marginal, values).tilted()),
            self._parameters,
            NODES_PER_ROW * sum(self._sizes),
        )
        return Match(cavity, Tilted(*stacked), divergence_of(marginal, factor))

    def matches(self, q: Beliefs) -> list[Match]:
        """Return the match of each site's rows, in which only the leaders have a density."""
        key = [q.gaussians, q.guesses, q.stand_ins, *q.marginals.values()]
        if not self._last_matches or any(a is not b for a, b in zip(key, self._last_key)):
            cavity, tilted, divergence = self._group_match(q)
            at_leaders = self._groups.at_leaders
            flat = Tilted(*map(at_leaders, tilted))
            flat = flat._replace(shrinkage=at_leaders(tilted.shrinkage, others=1.0))
            columns = torch.stack([*map(at_leaders, cavity), *flat, at_leaders(divergence)])
            self._last_matches = [
                Match(Moments(*own[:2]), Tilted(*own[2:-1]), own[-1])
                for own in columns.split(self._sizes, 1)
            ]
            self._last_key = key
        return self._last_matches

    def widening(self, q: Beliefs) -> tuple[Tensor, Tensor]:
        """Say what EP would change in a variational fit, which has ended at `q`.

        Returns:
            For each group, the log of the factor by which its tilted standard deviation exceeds
            that under q, and its leverage.
        """
        factors = {}
        for density, rows in zip(self._densities, self._rows):
            weight, gradient = map(density.apply_counts, density.messages(q)[0])
            factors[rows] = EPFactor(weight, gradient + weight * q.rows(rows).mean)
        q = replace(q, stand_ins=factors)
        tilted = self._group_match(q).tilted
        weight = self._factor(q).weight
        variance = self._marginal(q).variance
        change = (tilted.bend / tilted.shrinkage - weight) * variance
        return -change.log1p().nan_to_num(0.0) / 2, weight * variance

    def left_out(self, q: Beliefs, position: int) -> tuple[Message, Tensor]:
        """Take each datum of one site out of its group's tilted density.

        Returns:
            The counted message whose removal from q changes the datum's row as much, and the log
            density of the datum given all others.
        """
        groups = self._groups
        marginal = self._marginal(q)
        cavity = cavity_of(marginal, self._factor(q))
        means = {site: q.marginals[site].mean() for p in self._parameters for site in p.sites}
        parameters = [parameter.evaluate(means) for parameter in self._parameters]
        breaks = marginal.mean + marginal.variance.sqrt() * _LEAVE_OUT_BREAKS
        panels = self._panels(q, cavity, marginal, parameters, [breaks])
        logs = [
            own.nan_to_num(-torch.inf).clamp(min=_LEAST_LOG_DENSITY)
            for own in self._row_densities(q, panels.z, parameters)
        ]
        counted = self._counted(logs)

        def own(values: Tensor) -> Tensor:
            return values.split(self._sizes, -1)[position]

        index = own(groups.group)
        total = groups.sum(counted)[:, index]
        cavity_logs = panels.cavity_logs[:, index]
        others = (cavity_logs + (total - own(counted))).log_softmax(0)
        deviations = own(groups.slope) * (panels.z - marginal.mean)[:, index]
        with_datum = _moments(deviations, (cavity_logs + total).softmax(0))
        without = _moments(deviations, others.exp())
        weight = 1 / with_datum.variance - 1 / without.variance
        gradient = (with_datum.mean - without.mean) / without.variance
        return Message(weight, gradient), (others + logs[position]).logsumexp(0)

    def shares_row(self, position: int) -> Tensor:
        """Say for each datum of one site whether its group has other data."""
        groups = self._groups
        members = groups.sum(torch.ones_like(groups.slope))
        return (members[groups.group] > 1).split(self._sizes)[position]


def _moments(values: Tensor, shares: Tensor) -> Moments:
    mean = (shares * values).sum(0)
    return Moments(mean, (shares * (values - mean).square()).sum(0))


class PropagatedLink(Propagated):
    """The EP rule for the site at `position` among the densities of `data`."""

    def __init__(self, inner: Propagating, data: LinkedData, position: int) -> None:
        super().__init__(inner)
        self.data = data
        self.position = position

    def _match(self, q: Beliefs) -> Match:
        return self.data.matches(q)[self.position]


def with_merged_links(fragments: Sequence[Fragment]) -> list[Fragment]:
    """Return the fragments, with all propagated data under link functions served together."""
    links = [f for f in fragments if isinstance(f, Propagated) and f.inner.has_link]
    if not links:
        return list(fragments)
    data = LinkedData([fragment.inner for fragment in links])
    merged: dict[Fragment, Fragment] = {
        fragment: PropagatedLink(fragment.inner, data, position)
        for position, fragment in enumerate(links)
    }
    return [merged.get(fragment, fragment) for fragment in fragments]
