"""Look for every peak that holds mass."""

from __future__ import annotations

import numpy as np

from ._peak import Array, Heights, Peak, climb

_NEGLIGIBLE = 9.0  # nats below the largest peak's mass


class Surface:
    """A log density that is asked for each point once.

    Attributes:
        best: The highest point so far.
    """

    def __init__(self, function: Heights) -> None:
        self._function, self._seen = function, dict[bytes, float]()
        self.best, self.top = np.zeros(0), -np.inf

    def __len__(self) -> int:
        return len(self._seen)

    def __call__(self, points: Array) -> Array:
        if new := [point for point in points if point.tobytes() not in self._seen]:
            self.note(np.stack(new), self._function(np.stack(new)))
        return np.array([self._seen[point.tobytes()] for point in points])

    def note(self, points: Array, heights: Array) -> None:
        """Take in heights that were found elsewhere."""
        for point, height in zip(points, heights):
            self._seen[point.tobytes()] = height
            if height > self.top:
                self.best, self.top = point.copy(), height


def find_peaks(f: Heights, starts: Array, widths: Array, tries: int) -> list[Peak]:
    """Climb from the best start, and from any of the next `tries` that a valley cuts off."""
    heights = f(starts)
    order = [i for i in np.argsort(-heights, kind="stable") if np.isfinite(heights[i])]
    peaks: list[Peak] = []
    for i in order[: 1 + tries]:
        if not any(_connected(f, starts[i], heights[i], peak) for peak in peaks):
            peaks = with_peak(peaks, climb(f, starts[i], widths))
    return peaks


def with_peak(peaks: list[Peak], new: Peak) -> list[Peak]:
    """The distinct peaks that matter, largest first."""

    def mass(peak: Peak) -> float:
        return peak.height + np.linalg.slogdet(peak.root)[1]

    same = [p for p in peaks if np.linalg.norm(np.linalg.solve(p.root, new.at - p.at)) < 1.5]
    if any(peak.height >= new.height for peak in same):
        return peaks
    peaks = sorted([new, *(p for p in peaks if not any(p is s for s in same))], key=mass)[::-1]
    return [peak for peak in peaks if mass(peak) > mass(peaks[0]) - _NEGLIGIBLE]


def _connected(f: Heights, start: Array, height: float, peak: Peak) -> bool:
    """Whether the straight way to the peak never leads down."""
    way = f(start + np.array([[0.15], [0.5], [0.8]]) * (peak.at - start))
    return bool((np.diff([height, *way, peak.height]) > -0.5).all())
