"""The search for the modes of a log density, and for their curvature.

A climb makes line searches along the axes, or takes quasi-Newton steps if it has the gradient. It
ends with Newton steps, by differences of the values or of the gradient. A peak's width along a
direction is the standard deviation of the Gaussian with the same curvature. Log densities are in
nats. See guides/integration.md.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..solvers import Backtracking
from ._density import Array, LogDensity, gradient_at

# These constants govern the search for several peaks.
_NEGLIGIBLE_MASS = 9.0  # A peak is dropped if its log mass is this far below the largest.
_SAME_PEAK = 1.5  # Two peaks are one if they lie within this many widths.
_VALLEY_DEPTH = 0.5  # A fall of this much on the way to a peak is a valley.
_STARTS_PER_CANDIDATE = 8  # Of many starts, one in so many is tested for valleys.

# These govern the line searches.
_COORDINATE_PASSES = 3
_LARGE_RISE = 50  # Another pass over the axes follows only one that gained this much.
_LINE_TRIALS = 40
_PLATEAU_RISE = 1e-3  # An expanding search has reached a plateau if a step gains less.
_PARABOLIC_DROP = 15  # A parabola is trusted in a bracket whose ends lie less far down than this.
_LOPSIDED = 1e3  # A parabola's vertex is not tried if one end has dropped this many times as far.

# These govern the quasi-Newton steps.
_QUASI_NEWTON_STEPS = 100
_LONGEST_STEP = 3.0  # No coordinate first tries to move by more than so many of its guessed widths.

# These govern Newton's method. Curvatures are relative to those of the current widths.
_NEWTON_STEPS = 40
_LEAST_CURVATURE = 1 / 16  # So the widths grow at most fourfold in a step.
_GREATEST_CURVATURE = 1e10  # So they can grow back after the differences have met a cliff.
_TRUSTED_CURVATURES = 0.1, 12  # Outside this range, the differences were badly spaced.
_BOUNDARY_HITS = 3  # A mode is on the boundary if the differences leave the support more often.
_LARGE_PROMISE = 0.5  # A step that should gain this much gets a longer line search.
_BEATS_PROMISE = 1.15  # A step that gains this multiple of its prediction may be doubled.
_MOST_DOUBLINGS = 10

# These govern the random walks that measure a boundary mode.
_WALK_STEPS = 30
_WALK_KEPT = 15  # Only the last so many steps count.
_WALK_ACCEPTANCE = 0.3  # The length of the steps adapts towards this rate.


class _Accuracy(NamedTuple):
    """The settings of Newton's method.

    Attributes:
        spacing: The step of the finite differences, in widths.
        gain: The order of the rise in log density that is no longer worth a step.
        explores_boundary: Whether a boundary mode is measured by random walks, or left as it is.
    """

    spacing: float
    gain: float
    explores_boundary: bool


_ROUGH = _Accuracy(spacing=0.7, gain=0.05, explores_boundary=True)
_FINE = _Accuracy(spacing=0.02, gain=1e-6, explores_boundary=False)


class Peak(NamedTuple):
    """A mode of the density, with its Laplace approximation.

    Attributes:
        at: Its location.
        log_density: The log density there.
        root: A square root of the approximation's covariance, which is `root @ root.T`.
        on_boundary: Whether it is a boundary mode. The maximum then lies on the boundary of the
            support, and the other attributes describe the mass further inside.
    """

    at: Array
    log_density: float
    root: Array
    on_boundary: bool = False


def climb(f: LogDensity, start: Array, widths: Array, near: bool = False) -> Peak:
    """Climb to a peak, accurately enough to integrate around it.

    Args:
        f: The log density.
        start: The point from which to climb.
        widths: A guess of the peak's width along each axis.
        near: Whether the start is close enough for Newton's method, without line searches first.
    """
    at = start.copy()
    widths = widths.copy()
    value = float(f(at[None])[0])
    if not near and (gradient := gradient_at(f, at)) is not None:
        at, value, widths = _quasi_newton(f, at, value, gradient, widths)
    elif not near:
        for _ in range(_COORDINATE_PASSES):
            before = value
            for j, axis in enumerate(np.eye(len(at))):
                step, value, width = _maximise_on_line(f, at, axis * widths[j], value)
                at[j] += step * widths[j]
                widths[j] *= width
            if value - before < _LARGE_RISE or len(at) == 1:
                break
    return _newton(f, Peak(at, value, np.diag(widths)), _ROUGH)


def polish(f: LogDensity, peak: Peak) -> Peak:
    """Locate a peak accurately enough to report it as a point estimate."""
    return _newton(f, peak, _FINE)


def _quasi_newton(
    f: LogDensity, at: Array, value: float, gradient: Array, widths: Array
) -> tuple[Array, float, Array]:
    """Climb by the method of BFGS, and return the point, its log density and better widths."""
    covariance = np.diag(widths**2)
    for _ in range(_QUASI_NEWTON_STEPS):
        step = covariance @ gradient
        promised = step @ gradient / 2
        if promised < _ROUGH.gain:
            break
        step /= max(1.0, float(np.abs(step / widths).max()) / _LONGEST_STEP)
        reached, value = _take_step(f, at, step, value, step @ gradient / 2)
        step, at = reached - at, reached
        if not step.any() or (new_gradient := gradient_at(f, at)) is None:
            break
        change, gradient = gradient - new_gradient, new_gradient
        if (curvature := step @ change) > 0:
            projection = np.eye(len(at)) - np.outer(step, change) / curvature
            covariance = projection @ covariance @ projection.T + np.outer(step, step) / curvature
    return at, value, np.linalg.inv(covariance).diagonal() ** -0.5


def _maximise_on_line(
    f: LogDensity, at: Array, direction: Array, value: float
) -> tuple[float, float, float]:
    """Bracket the maximum along a line through `at`, where f is `value`, and then narrow it.

    Returns:
        The best step, the log density there, and the peak's width along the line. The step and the
        width are multiples of `direction`.
    """
    behind, ahead = f(np.stack([at - direction, at + direction]))
    seen = {0.0: value, -1.0: behind, 1.0: ahead}

    def merit(step: float) -> tuple[float, float]:
        return seen[step], -abs(step)  # Of equally good steps, the shortest wins.

    width = 1.0
    for _ in range(_LINE_TRIALS):
        steps = sorted(seen)
        i = steps.index(max(steps, key=merit))
        if i in (0, len(steps) - 1):  # There is no bracket yet, so the search expands.
            neighbour = steps[1 if i == 0 else -2]
            width = abs(steps[i] - neighbour)
            if seen[steps[i]] - seen[neighbour] < _PLATEAU_RISE and len(steps) > 6:
                break
            trial = steps[i] + 2 * (steps[i] - neighbour)
        else:
            bracket = steps[i - 1 : i + 2]
            closer, width = _narrow_bracket(bracket, [seen[step] for step in bracket])
            if closer is None:
                break
            trial = closer
        seen[trial] = float(f((at + trial * direction)[None])[0])
    best = max(seen, key=merit)
    return best, seen[best], width


def _narrow_bracket(steps: list[float], values: list[float]) -> tuple[float | None, float]:
    """Choose the next step inside a bracket of three, by safeguarded parabolic interpolation.

    Returns:
        That step, or None if the bracket already resolves the peak; and the peak's width.
    """
    a, b, c = steps
    drops = values[1] - values[0], values[1] - values[2]
    gap = c - b if drops[1] > drops[0] else a - b  # This leads from the middle to the lower end.
    if not math.isfinite(sum(drops)):
        return b + 0.3 * gap, 0.3 * abs(gap)
    left = drops[0] / (b - a)
    right = drops[1] / (c - b)
    # The floor keeps the width within ten times the bracket's length.
    curvature = max(2 * (left + right) / (c - a), 1e-2 / (c - a) ** 2)
    to_vertex = (left * (c - b) - right * (b - a)) / (c - a) / curvature
    width = curvature**-0.5
    if max(drops) < _PARABOLIC_DROP and abs(to_vertex) < 1.5 * width:
        return None, width
    if abs(to_vertex) > width and max(drops) < _LOPSIDED * (min(drops) + 1):
        return b + to_vertex, width
    # Otherwise the lower end is moved in, to two widths if that is a tenth to a half of the gap.
    distance = min(max(2 * width, 0.1 * abs(gap)), 0.5 * abs(gap))
    return b + math.copysign(distance, gap), width


def _newton(f: LogDensity, peak: Peak, accuracy: _Accuracy) -> Peak:
    """Improve a peak's location and covariance by Newton's method with finite differences.

    The differences are taken along the columns of the current root, so each step whitens the next.
    """
    at, value, root = peak[:3]
    spacing, gain = accuracy[:2]
    flattest, sharpest = _TRUSTED_CURVATURES
    boundary_hits = 0
    for _ in range(_NEWTON_STEPS):
        gradient, curvature = _differences(f, at, value, spacing * root)
        if not np.isfinite(curvature).all():
            boundary_hits += 1
            if boundary_hits > _BOUNDARY_HITS:
                reached = Peak(at, value, root)
                return _explore_boundary_mode(f, reached) if accuracy.explores_boundary else reached
            root = root / 3
            continue
        curvatures, vectors = np.linalg.eigh(curvature / spacing**2)
        curvatures = np.abs(curvatures)  # So a step climbs at a saddle too.
        curvatures = curvatures.clip(_LEAST_CURVATURE, _GREATEST_CURVATURE)
        slopes = vectors.T @ gradient / spacing / np.sqrt(curvatures)
        root = root @ vectors / np.sqrt(curvatures)
        promised = slopes @ slopes / 2  # The quadratic model predicts this rise.
        before = value
        if promised > gain / 10:
            at, value = _take_step(f, at, root @ slopes, value, promised)
        has_converged = promised < 6 * gain and curvatures.min() > flattest
        has_stalled = value - before < gain / 10
        if (has_converged or has_stalled) and curvatures.max() < sharpest:
            break
    return Peak(at, value, root)


def _explore_boundary_mode(f: LogDensity, peak: Peak) -> Peak:
    """Measure a boundary mode, which has no curvature, by short Metropolis random walks.

    The result has the covariance of the visited points, and lies at the one nearest their mean.
    """
    generator = np.random.default_rng(0)
    size = len(peak.at)
    walkers = np.tile(peak.at, (4 * size, 1))
    values = np.full(len(walkers), peak.log_density)
    root = peak.root
    visited = []
    for _ in range(_WALK_STEPS):
        trials = walkers + generator.standard_normal(walkers.shape) @ root.T
        trial_values = f(trials)
        accepted = trial_values > values - generator.exponential(size=len(walkers))
        walkers = np.where(accepted[:, None], trials, walkers)
        values = np.where(accepted, trial_values, values)
        root = root * math.exp(2 * (accepted.mean() - _WALK_ACCEPTANCE))
        visited.append(walkers)
    points = np.concatenate(visited[-_WALK_KEPT:])
    # A little of the steps' own covariance keeps this positive definite if the walkers are stuck.
    covariance = np.cov(points.T).reshape(size, size) + 0.01 * root @ root.T
    standardised = (points - points.mean(0)) / np.sqrt(covariance.diagonal())
    central = points[np.linalg.norm(standardised, axis=1).argmin()]
    return Peak(
        central, float(f(central[None])[0]), np.linalg.cholesky(covariance), on_boundary=True
    )


def _differences(f: LogDensity, at: Array, value: float, steps: Array) -> tuple[Array, Array]:
    """Return the gradient and the negative Hessian, in units of the columns of `steps`."""
    size = len(at)
    if (here := gradient_at(f, at)) is not None:
        ahead = [gradient_at(f, at + step / 2) for step in steps.T]
        if all(gradient is not None for gradient in ahead):
            half = (here - np.array(ahead)) @ steps
            return here @ steps, half + half.T
    pairs = list(itertools.combinations(range(size), 2))
    moves = [*steps.T, *-steps.T, *(steps[:, i] + steps[:, j] for i, j in pairs)]
    rises = f(at + np.stack(moves)) - value
    up, down = rises[:size], rises[size : 2 * size]
    curvature = np.diag(-up - down)
    for (i, j), both in zip(pairs, rises[2 * size :]):
        curvature[i, j] = curvature[j, i] = up[i] + up[j] - both
    return (up - down) / 2, curvature


def _take_step(
    f: LogDensity, at: Array, step: Array, value: float, promised: float
) -> tuple[Array, float]:
    """Take a Newton step, and return the new point and its log density.

    The step is shortened until the density rises. If it clearly beats the `promised` rise, it is
    doubled for as long as the density keeps rising.
    """

    def rising(length: float) -> tuple[Array, float] | None:
        reached = float(f((at + length * step)[None])[0])
        return (length * step, reached) if reached > value else None

    trials = 8 if promised > _LARGE_PROMISE else 2
    accepted = Backtracking(trials, contraction=3).search(rising)
    if accepted is None:
        return at, value
    step, reached = accepted
    if reached - value > _BEATS_PROMISE * promised > _LARGE_PROMISE:
        for _ in range(_MOST_DOUBLINGS):
            further = float(f((at + 2 * step)[None])[0])
            if not further > reached:
                break
            step = 2 * step
            reached = further
    return at + step, reached


def find_peaks(f: LogDensity, starts: Array, widths: Array, tries: int) -> list[Peak]:
    """Return the peaks that hold mass, largest first, or none if no start has any density.

    It climbs from the best of `starts`, and from each of the next best `tries` that a valley cuts
    off from all peaks found so far. `widths` is as for `climb`.
    """
    values = f(starts)
    order = [i for i in np.argsort(-values, kind="stable") if np.isfinite(values[i])]
    peaks: list[Peak] = []
    for i in order[: 1 + tries]:
        if not any(_are_uphill(f, starts[i][None], peak)[0] for peak in peaks):
            peaks = with_peak(peaks, climb(f, starts[i], widths))
    return peaks


def other_peaks(
    f: LogDensity, starts: Array, widths: Array, tries: int, known: list[Peak]
) -> list[Peak]:
    """Return further peaks, however low, from at most `tries` climbs.

    Each climb is from the best of the `starts` that a valley cuts off from all peaks so far. Only
    the highest starts are considered, and they are tested for valleys in batches.
    """
    values = f(starts)
    order = np.argsort(-values, kind="stable")[: max(tries, len(starts) // _STARTS_PER_CANDIDATE)]
    candidates = starts[order[np.isfinite(values[order])]]
    for peak in known:
        candidates = candidates[~_are_uphill(f, candidates, peak)]
    found: list[Peak] = []
    for _ in range(tries):
        if not len(candidates):
            break
        new = climb(f, candidates[0], widths)
        if not any(_is_same(peak, new) for peak in [*known, *found]):
            found.append(new)
        if new.log_density > max(peak.log_density for peak in known) + _NEGLIGIBLE_MASS:
            break  # The caller may well be content with this one.
        candidates = candidates[1:][~_are_uphill(f, candidates[1:], new)]
    return found


def _is_same(peak: Peak, new: Peak) -> bool:
    return bool(np.linalg.norm(np.linalg.solve(peak.root, new.at - peak.at)) < _SAME_PEAK)


def with_peak(peaks: list[Peak], new: Peak) -> list[Peak]:
    """Add a peak, and return those that are distinct and not negligible, largest mass first."""

    def log_mass(peak: Peak) -> float:
        return peak.log_density + np.linalg.slogdet(peak.root)[1]

    if any(_is_same(peak, new) and peak.log_density >= new.log_density for peak in peaks):
        return peaks
    others = [peak for peak in peaks if not _is_same(peak, new)]
    peaks = sorted([new, *others], key=log_mass)[::-1]
    return [peak for peak in peaks if log_mass(peak) > log_mass(peaks[0]) - _NEGLIGIBLE_MASS]


def _are_uphill(f: LogDensity, starts: Array, peak: Peak) -> Array:
    """Say for each start whether three points on the straight line to the peak show no valley."""
    shares = np.array([0.15, 0.5, 0.8])[:, None, None]
    points = starts + shares * (peak.at - starts)  # (shares, starts, variables)
    on_the_way = f(points.reshape(-1, len(peak.at))).reshape(len(shares), len(starts))
    values = np.vstack([f(starts), on_the_way, np.full(len(starts), peak.log_density)])
    return np.diff(values, axis=0).min(0) > -_VALLEY_DEPTH
