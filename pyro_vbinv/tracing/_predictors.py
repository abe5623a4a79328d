"""Read a log density as a function of a few linear predictors for each datum.

`_programs` finds the affine values that each datum reads. Many of those are multiples of one
another, and the fewest from which all follow are its predictors. See guides/predictors.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _thresholds as thresholds
from ..operators import FLOAT
from ._forms import Formula, blaming
from ._programs import Leaf, Program, program_for
from ._rows import Linear
from ._site import Site
from ._smoothness import rough_step
from ._symbolic import Symbolic, quoted
from ._tape import Tape
from ._variance_function import TrialPoints

_LINE_ERROR = 1e-12  # A value is a line in another if it misses one by this share of their size.
_SHIFT_ERROR = 1e-8  # A density ignores a common shift if that moves it by fewer nats than this.


class _Lines(NamedTuple):
    """Says that each element of a leaf is `slope` times the predictor `place`, plus `intercept`.

    A place is an index into the flattened array of all predictors, which is (slots, data).
    """

    place: Tensor
    slope: Tensor
    intercept: Tensor

    def at(self, predictors: Tensor) -> Tensor:
        return self.intercept.addcmul(self.slope, predictors.index_select(-1, self.place))


@dataclass(frozen=True, eq=False)
class PredictorDensity:
    """The log density of each datum, as a function of its predictors and of some parameters.

    Attributes:
        singles: The rows of the predictors, as a flattened array (slots, data).
        pairs: The rows of their differences, in the order of `torch.triu_indices`.
        is_used: Which slots each datum has. The rows of the others, and their pairs, are zero.
        parameters: The functions of held sites that enter the density.
    """

    singles: Linear
    pairs: Linear
    is_used: Tensor
    parameters: Sequence[Formula]
    _program: Program
    _lines: Sequence[_Lines]

    def __call__(self, predictors: Tensor, *parameters: Tensor) -> Tensor:
        """Return the log densities, (..., data), at predictors of the shape (..., slots, data)."""
        flat = predictors.flatten(-2)
        logs = self._program([lines.at(flat) for lines in self._lines], parameters)
        return logs.expand(*flat.shape[:-1], -1)


def predictor_density(site: Site, log_density: Symbolic, index: Tensor) -> PredictorDensity:
    """Read these flat elements of a log density, each as one datum, or raise a refusal."""
    points = TrialPoints(site)
    program = program_for(site, log_density, index, points)
    if (name := rough_step(Tape([log_density], whole=True))) is not None:
        raise site.refusal(
            f"its density depends on {quoted(log_density.sites)} through `{name}`, which autograd "
            "cannot differentiate",
            "Write a smooth form of it, such as a sigmoid for a threshold.",
        )
    images = [points.values(leaf.symbol)[:, leaf.elements.flat] for leaf in program.leaves]
    _refuse_global_predictors(site, program.leaves, images)
    chosen, lines = _fewest_predictors(site, program.leaves, images, len(index))
    if not len(chosen):
        raise site.refusal("no unknown changes its density", "Leave the site out.")

    rows = _Rows(site, program.leaves)
    is_used = chosen >= 0
    start = {name: latent.value.flatten() for name, latent in site.latents.items()}
    parameters = list(program.parameters.values())
    given = [parameter.evaluate(start) for parameter in parameters]

    def at(predictors: Tensor) -> Tensor:
        return program([own.at(predictors.flatten(-2)) for own in lines], given)

    near_start = torch.cat(images, 1)[:, chosen]
    origin = torch.full_like(chosen[:1], -1)
    if len(chosen) > 1 and ((at(near_start + 1) - at(near_start)).abs() < _SHIFT_ERROR).all():
        # Only their differences matter, as under a softmax, so the first predictor is the origin.
        origin, chosen, is_used = chosen[:1], chosen[1:], is_used[1:]
        lines = [
            _Lines((place - len(index)).clamp(min=0), slope * (place >= len(index)), intercept)
            for place, slope, intercept in lines
        ]
    first, second = torch.triu_indices(len(chosen), len(chosen), 1)
    singles = rows.differences(chosen, origin.expand_as(chosen), is_used)
    pairs = rows.differences(chosen[first], chosen[second], is_used[first] & is_used[second])
    return PredictorDensity(singles, pairs, is_used, parameters, program, lines)


def _refuse_global_predictors(site: Site, leaves: Sequence[Leaf], images: Sequence[Tensor]) -> None:
    """Blame any small sites that make a predictor by themselves, as a scale or a shape does.

    A Gaussian would suit such a site badly, and it can be integrated instead.
    """

    def is_global(leaf: Leaf, values: Tensor) -> bool:
        latents = [site.latents[name] for name in leaf.symbol.sites - leaf.symbol.held]
        size = sum(latent.shape.numel() for latent in latents)
        if all(latent.bounds.low is not None for latent in latents):
            return size <= thresholds.FEW_DIMENSIONS
        return size == 1 and bool((values == values[:, :1]).all())

    small = [leaf for leaf, values in zip(leaves, images) if is_global(leaf, values)]
    if 0 < len(small) < len(leaves):
        names = frozenset().union(*(leaf.symbol.sites - leaf.symbol.held for leaf in small))
        cause = f"its density has no closed form in {quoted(names)}"
        raise blaming(site.refusal(cause, "Give those sites fixed values."), names)


def _fewest_predictors(
    site: Site, leaves: Sequence[Leaf], images: Sequence[Tensor], count: int
) -> tuple[Tensor, list[_Lines]]:
    """Choose each datum's predictors among the elements of all leaves, taken in turn.

    Args:
        site: The site, for refusals.
        leaves: The affine values that the data read.
        images: For each leaf, its elements at some random points, as (points, elements).
        count: The number of data.

    Returns:
        The element in each slot of each datum, or −1 for none; and the lines of each leaf.
    """
    values = torch.cat([torch.zeros(TrialPoints.count, 0, dtype=FLOAT), *images], 1)
    datum = torch.cat([torch.zeros(0, dtype=torch.long), *(own.elements.datum for own in leaves)])
    centres = values.mean(0)
    deviations = values - centres
    sizes = values.abs().amax(0)
    place = torch.zeros_like(datum)
    slope = torch.zeros_like(centres)
    intercept = centres.clone()

    chosen: list[Tensor] = []
    pending = (~(deviations.abs().amax(0) <= _LINE_ERROR * sizes)).nonzero()[:, 0]
    while len(pending):
        if len(chosen) == thresholds.MOST_PREDICTORS:
            raise site.refusal(
                f"a datum has more than {thresholds.MOST_PREDICTORS} predictors",
                "Let each datum depend on a few linear functions of the unknowns.",
            )
        # Each datum's first pending element fills the next slot, and serves all lines in it.
        leaders = torch.full((count,), -1)
        leaders.scatter_reduce_(0, datum[pending], pending, "amin", include_self=False)
        leader = leaders[datum[pending]]
        own, leading = deviations[:, pending], deviations[:, leader]
        is_leader = pending == leader
        ratio = torch.where(is_leader, 1.0, (own * leading).sum(0) / leading.square().sum(0))
        allowed = _LINE_ERROR * (sizes[pending] + ratio.abs() * sizes[leader])
        follows = is_leader | ((own - ratio * leading).abs().amax(0) <= allowed)
        served = pending[follows]
        place[served] = len(chosen) * count + datum[served]
        slope[served] = ratio[follows]
        intercept[served] -= (ratio * centres[leader])[follows]
        intercept[pending[is_leader]] = 0
        chosen.append(leaders)
        pending = pending[~follows]

    lengths = [len(leaf.elements.flat) for leaf in leaves]
    lines = map(_Lines, *(array.split(lengths) for array in (place, slope, intercept)))
    return torch.stack(chosen) if chosen else place[:0], list(lines)


class _Rows:
    """Makes rows from the elements of all leaves, which are numbered in turn."""

    def __init__(self, site: Site, leaves: Sequence[Leaf]) -> None:
        self._site = site
        self._leaves = leaves

    def _picked(self, numbers: Tensor) -> Tensor:
        """Return the elements with these numbers as one symbolic vector, with zeros for −1."""
        total = torch.zeros(len(numbers), dtype=FLOAT)
        start = 0
        for symbol, elements, _ in self._leaves:
            is_own = (start <= numbers) & (numbers < start + len(elements.flat))
            if is_own.any():
                index = elements.flat[(numbers - start).clamp(0, len(elements.flat) - 1)]
                part = symbol.double().flatten()[index]
                total = (part if is_own.all() else torch.where(is_own, part, 0.0)) + total
            start += len(elements.flat)
        return total

    def differences(self, left: Tensor, right: Tensor, is_used: Tensor) -> Linear:
        """Return the rows of the elements `left` less the elements `right`, where they are used."""
        left, right = (torch.where(is_used, numbers, -1).flatten() for numbers in (left, right))
        value = self._picked(left)
        if (right >= 0).any():
            value = value - self._picked(right)
        one = torch.ones((), dtype=FLOAT)
        return replace(self._site, value=left, count=one).rows(value, "a predictor")
