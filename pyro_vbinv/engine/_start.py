"""The state from which a fit starts.

`magnitudes` works out the rough size of every site and set of rows from the data, and `start` turns
those into a first q. A change of the data's units therefore rescales a fit, and changes no more.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from ..fragments import (
    Beliefs,
    Fragment,
    JointRows,
    Marginal,
    Moments,
    Point,
    TransformedNormal,
    coefficient_rows_of,
    pool_of,
)
from ..operators import FLOAT, LinearOperator, as_constant, fixed_noise, rms
from ..solvers import Group
from ..tracing import Linear, Monomial, Role
from .graph import Block, FactorGraph, State, check_names

# A prior's rows start at this share of the size that they have for white noise as large as the
# signal. The narrower start is for the local spectrum, where it saves about one sweep in six.
_PRIOR_SHARE = 0.3
_NARROW_PRIOR_SHARE = 0.2
_NOISE_SHARE = 0.5  # The noise starts at this share of what neighbouring data differ by.
_VISIBLE_LEVEL = 1e-6  # Rows see a constant if it gives this share of their largest response.
_CONSTANT_DATA = 1e-14  # Data are constant if no more than this share is left beside their level.
_LINEARITY_ERROR = 0.7  # A map is roughly linear while its Jacobian errs by this share at most.
_HALVINGS = 60  # The most times that a site's magnitude is halved to achieve that.
_LARGEST_LOG_FACTOR = 600  # A scale is moved by at most the exp of this, which cannot overflow.
_SHAPE_STD = 0.3  # The first standard deviation of a shape site, in unconstrained coordinates.
_SPARSE_WIDENING = 3  # A sparsity prior starts wider by this times the root of its size.
_MAX_WIDENING = 100.0
_LEAST_GIVEN_SPREAD = 1e-3  # Given values shrink their rows' spread to this share at the least.
_GIVEN_VARIANCE = 0.01  # Rows at given values start with this share of their spread's square.


@dataclass(frozen=True)
class Magnitudes:
    """The rough magnitude of each Gaussian site and of each set of rows.

    A site whose prior ignores a constant has that constant in `levels`, and its magnitude is that
    of the rest, so that an offset in the data changes nothing else.
    """

    sites: dict[str, float]
    rows: dict[Linear, float]
    levels: dict[str, float]


def magnitudes(graph: FactorGraph, narrow: bool = False) -> Magnitudes:
    """Work out the magnitudes, from the data back through the operators to the priors.

    With `narrow`, the priors' rows start narrower.
    """
    sizes = Magnitudes({}, {}, {})
    group = graph.group
    ignoring_level = {f.site for f in graph.fragments if f.traits.ignores_level}
    prior_share = _NARROW_PRIOR_SHARE if narrow else _PRIOR_SHARE
    backwards = graph.fragments[::-1]
    for fragment in sorted(backwards, key=lambda fragment: not fragment.observed):
        for rows in fragment.rows:
            gains = {name: _gain(group, operator) for name, operator in rows.terms.items()}
            known = [sizes.sites[n] * gain for n, gain in gains.items() if n in sizes.sites]
            signal = max(known, default=0.0)
            row_size = prior_share * signal

            target = fragment.start_target() if fragment.observed else None
            if target is not None:
                seen = (fragment.count > 0).expand(len(target))
                target = target[seen]
                for name, operator in rows.terms.items():
                    if rows.curve is None and name in ignoring_level and name not in sizes.levels:
                        ones = torch.ones(1, operator.shape[1], dtype=FLOAT)
                        response = operator.matvec(ones)[0, seen]
                        if _size(group, response) > _VISIBLE_LEVEL * gains[name]:
                            sizes.levels[name], target = _split_level(group, target, response)
                signal = _size(group, target) or signal
                row_size = _NOISE_SHARE * (_roughness(group, target) or signal)
            elif isinstance(fragment, JointRows):  # A predictor is about its offset, or else one.
                signal = row_size = max(_size(group, rows.offset), 1.0) if len(rows) else 0.0

            sizes.rows[rows] = row_size or 1.0
            for name, gain in gains.items():
                if signal and gain:
                    sizes.sites.setdefault(name, _linear_range(graph, rows, name, signal / gain))
    return sizes


def _size(group: Group, values: Tensor) -> float:
    """Return the root mean square over all processes."""
    return math.sqrt(group.mean(values.square()))


def _gain(group: Group, operator: LinearOperator) -> float:
    """Return the size of an operator's response to white noise or to ones, whichever is larger."""
    columns = operator.shape[1]
    probes = torch.cat([fixed_noise(1, columns), torch.ones(1, columns, dtype=FLOAT)])
    return max(_size(group, image) for image in operator.matvec(probes))


def _split_level(group: Group, data: Tensor, response: Tensor) -> tuple[float, Tensor]:
    """Return the multiple of `response` that fits the data best, and what it leaves of them.

    Data of which nothing would be left are returned whole, since they have no other scale.
    """
    level = group.mean(response * data) / _size(group, response) ** 2
    rest = data - level * response
    has_rest = _size(group, rest) > _CONSTANT_DATA * _size(group, data)
    return level, rest if has_rest else data


def _roughness(group: Group, data: Tensor) -> float:
    """Estimate the noise from above. Neighbouring data differ by it, and often by little more."""
    return min(_size(group, data.diff()) / 2**0.5, _size(group, data - group.mean(data)))


def _linear_range(graph: FactorGraph, rows: Linear, name: str, size: float) -> float:
    """Halve a site's magnitude until the rows are roughly linear over a random step that long."""
    forward = rows.curve
    if forward is None:
        return size
    origin = torch.cat([graph.latents[site].value.flatten().to(FLOAT) for site in forward.parts])
    noise = fixed_noise(1, rows.terms[name].shape[1])
    step = torch.zeros_like(origin)
    step[forward.parts[name]] = noise[0]
    slope = rows.terms[name].matvec(noise)[0]
    for _ in range(_HALVINGS):
        here, there = forward.at(torch.stack([origin, origin + size * step]))
        if rms(there - here - size * slope) <= _LINEARITY_ERROR * size * rms(slope):
            break
        size /= 2
    return size


def _given_values(graph: FactorGraph, init: Mapping[str, Any]) -> dict[str, Tensor]:
    """Check the user's starting values, and return them flat, as values of the unknowns."""
    check_names("init", init, graph.latents)
    values = {}
    for name, value in init.items():
        latent = graph.latents[name]
        value = as_constant(value, f"init['{name}']")
        try:
            value = value.expand(latent.shape)
        except RuntimeError:
            raise ValueError(
                f"init['{name}'] has shape {tuple(value.shape)}; expected {tuple(latent.shape)}."
            ) from None
        free = latent.stated_bounds.unconstrain(value.flatten())
        if (latent.role is not Role.GAUSSIAN or latent.chart) and not free.isfinite().all():
            support = "its support" if latent.chart else latent.support
            raise ValueError(f"init['{name}'] must lie strictly inside {support}.")
        values[name] = latent.unstated(value.flatten())
    return values


def _set_scale(
    graph: FactorGraph, values: dict[str, Tensor], scale: Monomial, target: float
) -> None:
    """Add the sites of `scale` that `values` lacks, so that its geometric mean is about `target`.

    The site with the fewest elements is adjusted, and the others keep their traced values.
    """
    unset = [name for name in scale.powers if name not in values]
    for name in unset:
        values[name] = graph.latents[name].value.flatten().to(FLOAT)
    if not unset or scale.formulas:
        return
    name = min(unset, key=lambda name: len(values[name]))
    logs = Beliefs({n: Point(values[n]) for n in scale.powers}).log(scale)
    gap = math.log(target) - graph.group.mean(logs[logs.isfinite()])
    log_factor = gap / scale.powers[name].exponent
    log_factor = max(-_LARGEST_LOG_FACTOR, min(_LARGEST_LOG_FACTOR, log_factor))
    wanted = values[name] * math.exp(log_factor)
    is_in_support = graph.latents[name].bounds.unconstrain(wanted).isfinite()
    values[name] = torch.where(is_in_support, wanted, values[name])


def start(graph: FactorGraph, sizes: Magnitudes, init: Mapping[str, Any]) -> State:
    """Return the first q, with guessed moments of the rows from which the first messages come.

    Every site but a shape starts as a point mass, at its value in `init` if it has one. The
    fragments take their floors from this call; see `set_floors`.
    """
    values = {n: site.value.flatten() for n, site in graph.latents.items() if site.is_param}
    values.update(_given_values(graph, init))
    q: State = Beliefs({})
    for i, block in enumerate(graph.blocks):
        q = q.with_gaussian(i, block.at(_first_mean(block, sizes, values)))

    guesses: dict[Linear, Moments] = {}
    coefficients = graph.coefficients
    given = set(init) - coefficients
    for fragment in reversed(graph.fragments):
        widening = _widening(graph, fragment, values)
        spreads = []
        for rows in fragment.rows:
            moments, spread = _guess(fragment, rows, q, sizes.rows[rows], widening, given)
            spreads.append(spread)
            if not rows.terms.keys() <= coefficients:
                guesses[rows] = moments
        scale_and_target = fragment.start_scale(spreads[0] if spreads else 1.0)
        if scale_and_target is not None:
            _set_scale(graph, values, *scale_and_target)

    marginals = {name: _first_marginal(graph, name, values) for name in graph.hyperparameters}
    return replace(q, marginals=marginals, guesses=guesses)


def set_floors(graph: FactorGraph, sizes: Magnitudes, init: Mapping[str, Any]) -> None:
    """Prepare the fragments of a graph whose fits may begin from a state that `start` did not make.

    A scale mixture or an `ImageField` would give infinite weight to a row at zero. So it keeps a
    floor on its rows' squares, which it takes from their magnitude in `Fragment.start_moments`.
    This makes those calls as `start` does, and like it refuses an `init` outside the supports.
    """
    start(graph, sizes, init)


def _first_mean(block: Block, sizes: Magnitudes, values: Mapping[str, Tensor]) -> Tensor:
    """Return a block's starting mean, with any site that has no value at its level or at zero.

    In a nonlinear block the site's traced value is added, since the maps are defined there.
    """
    traced_share = 1.0 if block.nonlinear else 0.0
    parts = [
        values.get(name, site.value.flatten() * traced_share + sizes.levels.get(name, 0.0))
        for name, site in block.latents.items()
    ]
    return block.constraint.project(torch.cat(parts).to(FLOAT))


def _first_marginal(graph: FactorGraph, name: str, values: Mapping[str, Tensor]) -> Marginal:
    latent = graph.latents[name]
    value = values.get(name, latent.value.flatten()).to(FLOAT)
    if name in graph.shapes and not graph.is_point(name):
        std = torch.full_like(value, _SHAPE_STD)
        return TransformedNormal(latent.bounds.unconstrain(value), std, latent.bounds)
    return Point(value)


def _widening(graph: FactorGraph, fragment: Fragment, values: Mapping[str, Tensor]) -> float:
    """Return how much wider than the typical row a prior starts.

    A sparsity prior that starts narrow keeps whichever rows happen to stand out first. So unless
    its overall scale is still free, it starts as wide as if one row held all the signal.
    """
    if fragment.observed or coefficient_rows_of(fragment) or not graph.is_multimodal(fragment):
        return 1.0
    scale_sites = (name for scale in fragment.scales for name in scale.powers)
    if any(name not in graph.local and name not in values for name in scale_sites):
        return 1.0
    return min(_SPARSE_WIDENING * math.sqrt(fragment.size), _MAX_WIDENING)


def _guess(
    fragment: Fragment, rows: Linear, q: State, spread: float, widening: float, given: set[str]
) -> tuple[Moments, float]:
    """Return the moments from which the rows' first message comes, and their spread.

    They are the fragment's own guess, unless the user has `given` all the sites in the rows.
    """
    guess = fragment.start_moments(rows, spread)
    # A nonlinear map that starts far from its counts would get a quadratic that overshoots them.
    starts_at_data = rows.curve is not None and not fragment.rows_are_residuals
    if starts_at_data or not rows.terms or not rows.terms.keys() <= given:
        return Moments(guess.mean, guess.variance * widening**2), spread * widening
    mean = q.rows(rows).mean
    if fragment.conjugate:
        spread = max(rms(mean), _LEAST_GIVEN_SPREAD * spread)
    return Moments(mean, mean.new_full((), _GIVEN_VARIANCE * spread**2)), spread


class Earlier(Protocol):
    """The part of an earlier posterior that a warm start reads."""

    @property
    def like(self) -> Mapping[str, Tensor]:
        """A tensor in each site's shape."""

    @property
    def marginals(self) -> Mapping[str, Marginal]:
        """The hyperparameters' q."""

    def is_unknown(self, name: str) -> bool:
        """Say whether the site lies in a Gaussian block."""

    def mean(self, name: str) -> Tensor:
        """Return the site's flat mean."""

    def row_moments(self, rows: Linear) -> Moments:
        """Return the mean and variance of any rows of the unknowns."""


Start = Mapping[str, Any] | Earlier | None


def start_from(graph: FactorGraph, sizes: Magnitudes, init: Start) -> State:
    """Return the start that a user's `init` asks for: the usual one, given means, or a warm one."""
    if init is None or isinstance(init, Mapping):
        return start(graph, sizes, init or {})
    return _warm_start(graph, sizes, init)


def _warm_start(graph: FactorGraph, sizes: Magnitudes, earlier: Earlier) -> State:
    """Take over every site that the earlier posterior has in the same shape."""
    shared = {
        n
        for n, site in graph.latents.items()
        if n in earlier.like and earlier.like[n].shape == site.shape
    }
    if not shared:
        raise ValueError(
            f"init is a posterior over {list(earlier.like)}, none of which this model has in the "
            "same shape."
        )
    means = {
        n: earlier.mean(n).reshape(graph.latents[n].shape) for n in shared if earlier.is_unknown(n)
    }
    q = start(graph, sizes, means)
    marginals = {}
    for name in shared & q.marginals.keys() & earlier.marginals.keys() - {*graph.held}:
        marginals[name] = _taken_over(graph, name, earlier.marginals[name], q.marginals[name])
    guesses = dict(q.guesses)
    for fragment in graph.fragments:
        for rows in fragment.rows:
            is_known = rows.terms.keys() <= means.keys() and rows.curve is None
            # The messages of pooled rows do not depend on their moments.
            if rows in guesses and is_known and pool_of(fragment) is None:
                moments = earlier.row_moments(rows)
                if moments.variance.any():
                    guesses[rows] = moments
    return replace(q.with_marginals(marginals), guesses=guesses)


def _taken_over(graph: FactorGraph, name: str, old: Marginal, new: Marginal) -> Marginal:
    """Return the `old` q. A shape site must keep the family of `new`, so takes only its median."""
    if name not in graph.shapes or type(old) is type(new):
        return old
    median = old.quantile(torch.full_like(new.mean(), 0.5)[None])[0]
    if isinstance(new, TransformedNormal):
        bounds = graph.latents[name].bounds
        return TransformedNormal(bounds.unconstrain(median), new.scale, bounds)
    return Point(median)
