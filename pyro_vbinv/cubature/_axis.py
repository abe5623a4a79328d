"""One variable's marginal on a fine grid, and how weighted nodes correct it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ._peak import Array

_STEEP = 4.0  # the least slope of a guessed tail in a log; below 2 the variance would be infinite


class Axis(NamedTuple):
    """At each point of `grid`, the normalised log density and the normal score.

    If the variable is `logarithmic`, what counts is the variance of its exponential.
    """

    grid: Array
    logs: Array
    scores: Array
    logarithmic: bool = False

    @classmethod
    def of(cls, grid: Array, logs: Array, logarithmic: bool = False) -> Axis:
        logs = (logs - logs.max()).clip(-200)
        cells = np.diff(grid) * (np.exp(logs[1:]) + np.exp(logs[:-1])) / 2
        # A little mass beyond each end keeps the scores there in step with the density.
        below, above = np.r_[cells[0], cells].cumsum(), np.r_[cells, cells[-1]][::-1].cumsum()[::-1]
        least = np.minimum(below, above).clip(1e-100) / cells.sum()
        scores = np.where(below < above, 1, -1) * ndtri(least)
        return cls(grid, logs - np.log(cells.sum()), scores, logarithmic)

    @property
    def weights(self) -> Array:
        """Of the trapezoid rule on the grid."""
        weights = np.exp(self.logs) * np.gradient(self.grid)
        return weights / weights.sum()

    def log_density(self, points: Array) -> Array:
        return np.interp(points, self.grid, self.logs, -np.inf, -np.inf)

    def tilted(self, scores: Array, base: Array, weights: Array, bold: bool = True) -> Axis:
        """This marginal times the smooth factor that turns the nodes' `base` into `weights`.

        Where the two agree it stays as it is, so that the nodes' own coarseness adds no error.
        If `bold`, a tail in which the factor still rises at the last node is drawn out further.
        """
        effective = 1 / float(weights @ weights)
        reach = min(float(np.abs(scores).max()), 3.5)
        centres = np.linspace(-reach, reach, int(np.clip(np.sqrt(effective), 2, 15)))

        def features(z: Array) -> Array:
            z = z.clip(scores.min(), scores.max())[:, None]
            bumps = np.exp(-(((z - centres) / (centres[1] - centres[0])) ** 2) / 2)
            return np.hstack([4 * z, 2 * z**2, bumps])

        ridge = 0.1 / effective**1.5
        slopes = _entropic_fit(features(scores), base, weights, ridge)
        tilt = features(self.scores) @ slopes
        tilt -= np.log(self.weights @ np.exp(tilt - tilt.max())) + tilt.max()
        grid, logs = self.grid, self.logs + tilt
        for sign in (-1, 1) if bold else ():
            inner, edge = np.interp(
                sign * ((sign * scores).max() - np.array([1, 0])), self.scores, self.grid
            )
            before, after = np.interp([inner, edge], self.grid, tilt)
            if after > max(before + 0.3, 0.5):
                kept = (sign * grid <= sign * edge).nonzero()[0][::sign]
                back = int(np.abs(grid[kept] - inner).argmin()) - len(kept)
                least = _STEEP * (self.logarithmic and sign > 0)
                drawn = with_tail(grid[kept], logs[kept], min(back, -2), least=least)
                grid, logs = (a[::sign] for a in drawn)
        return Axis.of(grid, logs, self.logarithmic)


def with_tail(
    grid: Array, logs: Array, back: int, gaussian: bool = False, least: float = 0.0
) -> tuple[Array, Array]:
    """Let a density fall on beyond its last point, at its mean slope since the point `back`."""
    span = grid[-1] - grid[logs.argmax()] or grid[-1] - grid[0]
    slope = max((logs[back] - logs[-1]) / abs(grid[-1] - grid[back]), 1 / abs(span), least)
    bend, fall = gaussian * slope / abs(span), 32 * np.linspace(0, 1, 121)[1:] ** 2
    distance = 2 * fall / (slope + np.sqrt(slope**2 + 2 * bend * fall))
    return np.r_[grid, grid[-1] + np.sign(span) * distance], np.r_[logs, logs[-1] - fall]


def _entropic_fit(features: Array, base: Array, weights: Array, ridge: float) -> Array:
    """The slopes for which base · exp(features @ slopes) has the means that `weights` give."""
    target, slopes, logs = weights @ features, np.zeros(features.shape[1]), np.log(base + 1e-300)

    def objective(slopes: Array) -> tuple[float, Array]:
        tilted = logs + features @ slopes
        total = tilted.max() + np.log(np.exp(tilted - tilted.max()).sum())
        return target @ slopes - total - ridge * slopes @ slopes / 2, np.exp(tilted - total)

    value, shares = objective(slopes)
    for _ in range(30):
        centred = features - shares @ features
        curvature = centred.T * shares @ centred + ridge * np.eye(len(slopes))
        step = np.linalg.solve(curvature, gradient := target - shares @ features - ridge * slopes)
        if step @ gradient < 1e-8:
            break
        while (trial := objective(slopes + step))[0] < value and step @ gradient > 1e-12:
            step = step / 2
        slopes, (value, shares) = slopes + step, trial
    return slopes
