"""Follow a peak's ridge along one axis, for a first idea of that axis's marginal."""

from __future__ import annotations

import math

import numpy as np
from scipy.interpolate import PchipInterpolator

from ._axis import Axis, with_tail
from ._peak import Heights, Peak

_DEPTH = 9.0  # nats below the peak to which a ridge is followed
_STRIDE = 1.6  # the step aimed at, in normal scores
_LONGEST = 2.5  # on a log scale, a longer step could pass over another peak


def profile(f: Heights, peak: Peak, index: int, logarithmic: bool, frugal: bool) -> Axis:
    """With `frugal`, a side that starts as a Gaussian's is taken to go on as one."""
    sides = [_Side(f, peak, index, sign, logarithmic).walk(frugal) for sign in (-1, 1)]
    seen = {0.0: peak.height, **sides[0], **sides[1]}
    steps = np.array(sorted(seen))
    heights = np.array([seen[step] for step in steps])
    # The signed root of the drop is a straight line for a Gaussian, and nearly one for most.
    scores = np.sqrt(2 * (heights.max() - heights).clip(max=40))
    scores *= np.sign(steps - steps[heights.argmax()])
    grid = np.interp(np.linspace(0, len(steps) - 1, 321), np.arange(len(steps)), steps)
    logs = -(PchipInterpolator(steps, scores)(grid) ** 2) / 2
    for _ in range(2):  # each end in turn
        grid, logs = with_tail(grid[::-1], logs[::-1], -6, logs[0] > -_DEPTH / 2)
    return Axis.of(peak.at[index] + grid, logs, logarithmic)


class _Side:
    """One way out. The other axes move along their regression on this one, as far as helps."""

    def __init__(self, f: Heights, peak: Peak, index: int, sign: int, logarithmic: bool) -> None:
        covariance, self.axis = peak.root @ peak.root.T, np.eye(len(peak.at))[index]
        self.f, self.peak, self.sign, self.logarithmic = f, peak, sign, logarithmic
        self.width = math.sqrt(covariance[index, index])
        self.drift = covariance[index] / covariance[index, index] - self.axis
        self.pull = float(np.linalg.norm(np.linalg.solve(peak.root, self.drift)))
        self.followed = {0.0: 0.0}  # by step, how far the others have moved

    def walk(self, frugal: bool) -> dict[float, float]:
        """Heights by their step from the peak."""
        seen: dict[float, float] = {}
        last, score, top = 0.0, 0.0, self.peak.height
        stride, halvings = self.width * (2.0 if frugal else _STRIDE), 0
        for _ in range(40):
            stride = min(stride, _LONGEST) if self.logarithmic else stride
            step = last + self.sign * stride
            seen[step] = height = self._height(step, last, frugal)
            if len(self.axis) > 1 and not math.isfinite(height):
                # The support ends here, but may go on where the other axes lie elsewhere.
                seen[step] = height = seen.get(last, top) - (step**2 - last**2) / (
                    4 * self.width**2
                )
            top = max(top, height)
            new = math.sqrt(2 * (top - height))
            if new - score > 3 and halvings < (3 if math.isfinite(new) else 7):  # a cliff
                stride, halvings = stride / 2, halvings + 1
                continue
            if frugal and not last and abs(new - 2) < 0.3:
                break
            # The variance of exp(u) draws on a longer tail than the mass does.
            reach = min(2 * abs(step), 8.0) if self.logarithmic and self.sign > 0 else 0.0
            if top - height > _DEPTH + reach:
                break
            change = np.clip(_STRIDE / max(new - score, 1e-9), 0.5, 2.0)
            last, score, stride = step, new, stride * (0.5 if halvings else float(change))
            stride = max(stride, 0.02 * self.width)
        return seen

    def _height(self, step: float, last: float, frugal: bool) -> float:
        start, moved = self.peak.at + step * self.axis, self.followed[last]
        if frugal or self.pull * self.width < 0.35:  # too weak a link to be worth a search
            moved = (
                step
                if self.pull * self.width >= 0.35
                else self.width * np.clip(step / self.width, -3, 3)
            )
            self.followed[step] = moved
            return float(self.f((start + moved * self.drift)[None])[0])
        moved, spacing = (moved + (step - last) * (moved / last if last else 1.0)), 1 / self.pull
        for _ in range(4):
            trials = moved + spacing * np.array([-1.0, 0.0, 1.0])
            low, middle, high = heights = self.f(start + trials[:, None] * self.drift)
            curvature = 2 * middle - low - high
            if not (math.isfinite(curvature) and curvature > 0):
                moved, best = trials[heights.argmax()], heights.max()
                continue
            offset = float(np.clip((high - low) / 2 / curvature, -6, 6))
            moved, best = moved + offset * spacing, heights.max()
            if abs(offset) < 1.5:
                best = middle + curvature * offset**2 / 2
                break
        self.followed[step] = moved
        return float(best)
