"""The costly log density that is integrated, with its gradient if it has a cheap one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Array = np.ndarray
# It maps points, in rows, to their log densities. Outside the support those are −inf.
LogDensity = Callable[[Array], Array]


class CachedLogDensity:
    """A log density that remembers its values, so that no point is evaluated twice.

    Its length is the number of points that it knows.

    Attributes:
        gradient: If it is given, it returns the gradient at one point, with NaN if there is none.
            It is cheapest right after that point's value has been asked for.
        best: The point with the highest log density so far.
        best_value: That log density.
    """

    def __init__(
        self, function: LogDensity, gradient: Callable[[Array], Array] | None = None
    ) -> None:
        self.gradient = gradient
        self._function = function
        self._seen: dict[bytes, float] = {}
        self.best = np.zeros(0)
        self.best_value = -np.inf

    def __len__(self) -> int:
        return len(self._seen)

    def __call__(self, points: Array) -> Array:
        new = [point for point in points if point.tobytes() not in self._seen]
        if new:
            self.record(np.stack(new), self._function(np.stack(new)))
        return np.array([self._seen[point.tobytes()] for point in points])

    def record(self, points: Array, values: Array) -> None:
        """Remember the log densities of some points, which may have been computed elsewhere."""
        for point, value in zip(points, values):
            self._seen[point.tobytes()] = value
            if value > self.best_value:
                self.best = point.copy()
                self.best_value = value


def gradient_at(f: LogDensity, point: Array) -> Array | None:
    """Return the gradient at one point, or None if `f` offers none or has none there."""
    if not isinstance(f, CachedLogDensity) or f.gradient is None:
        return None
    if not np.isfinite(f(point[None])[0]):
        return None
    gradient = f.gradient(point)
    return gradient if np.isfinite(gradient).all() else None
