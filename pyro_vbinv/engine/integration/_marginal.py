"""The held sites' log marginal posterior, as a function of their unconstrained coordinates."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from ... import _thresholds as thresholds
from ...cubature import CachedLogDensity, Peak
from ...tracing import quoted
from ..iteration import Fit
from ._conditional import ChangingModel
from ._gradient import evidence_changes, has_gradient
from ._node import Node, NodeFitter
from ._space import Space

_LOG = logging.getLogger(__name__)
_DIFFERENCE_STEP = 1e-5  # The gradient takes differences over this share of each width.
_MONITORED_UNKNOWNS = 128  # The most unknowns of a block on which the rule's error is measured.
_UNREFINED_WEIGHT = 0.02  # The lightest nodes, with this much weight in all, are not refined.
# A maximum lies at an end of its support if a step this long, in an unconstrained coordinate,
# loses less than this many nats.
_BOUNDARY_STEP = 5
_BOUNDARY_LOSS = 0.01
_FAILURES = (ArithmeticError, ValueError, torch.linalg.LinAlgError)


class MarginalPosterior:
    """The log posterior density of the held sites, with the rest of the model fitted at each point.

    It is the sum of the settled sites' log density, the log Jacobian, and the fit's log evidence.
    A point at which the model or its fit breaks down has no density. Points are the rows of arrays.

    It also serves as the `Summaries` by which `cubature.integrate` measures its error.

    Attributes:
        nodes: The fit at each node of the last quadrature rule, or None where there is no density.
        failures: The errors at those nodes, by index.
    """

    def __init__(
        self,
        space: Space,
        fitter: NodeFitter,
        tick: Callable[[], Any],
        are_fits_costly: bool = False,
    ) -> None:
        self.space = space
        self.fitter = fitter
        self.nodes: list[Node | None] = []
        self.failures: dict[int, Exception] = {}
        self._tick = tick
        self._last_failure: Exception | None = None
        self._maximised = np.zeros(0)
        self._latest: tuple[bytes, Fit] | None = None  # The last point, with the fit there.
        is_worth_it = are_fits_costly or space.size >= thresholds.GRADIENT_DIMENSIONS
        self._has_gradient = is_worth_it and not space.moving and has_gradient(fitter.model)

    def surface(self) -> CachedLogDensity:
        """Return `log_densities` with a cache, and with the gradient if that saves fits."""
        return CachedLogDensity(self.log_densities, self._gradient if self._has_gradient else None)

    def integrand(self) -> CachedLogDensity:
        """Return the same as a function of the integrated coordinates, with the others fixed."""

        def gradient(point: np.ndarray) -> np.ndarray:
            return self._gradient(self.full_points(point[None])[0])[: len(point)]

        return CachedLogDensity(
            self._with_maximised_fixed, gradient if self._has_gradient else None
        )

    def _gradient(self, point: np.ndarray) -> np.ndarray:
        """Return the gradient at a point with some density, or NaN if that cannot be found."""
        steps = _DIFFERENCE_STEP * self.fitter.widths * np.ones(len(point))
        batch, log_jacobians = self.space.values(np.r_[[point], point + np.diag(steps)])
        settled = self.fitter.model.batched_density(batch)[0] + log_jacobians
        values = {name: value[0] for name, value in batch.items()}
        nearby = {name: value[1:] for name, value in batch.items()}
        try:
            if self._latest is None or self._latest[0] != point.tobytes():
                self._latest = point.tobytes(), self.fitter.fit(point, values)[0]
            fit = self._latest[1]
            changes = evidence_changes(self.fitter.model, fit.graph, fit.q, values, nearby)
        except (*_FAILURES, RuntimeError) as error:  # Autograd lacks some operations.
            _LOG.debug("The evidence has no gradient at a node: %s", error)
            return np.full(len(point), math.nan)
        return (changes + settled[1:] - settled[0]).numpy() / steps

    def _evaluate(self, points: np.ndarray, keep: bool) -> np.ndarray:
        """Return the log densities. With `keep`, the fits become the new `nodes`."""
        values, log_jacobians = self.space.values(points)
        settled, failures = self.fitter.model.batched_density(values)
        logs = (settled + log_jacobians).nan_to_num(-math.inf, -math.inf, -math.inf).numpy()
        nodes: list[Node | None] = [None] * len(points)
        needs_fits = keep or self.fitter.model.batch_work is None
        for i in map(int, np.flatnonzero(np.isfinite(logs) & needs_fits)):
            held = {name: value[i] for name, value in values.items()}
            try:
                fit, conditional, evidence = self.fitter.fit(points[i], held)
                logs[i] += evidence
                if self._has_gradient:
                    self._latest = points[i].tobytes(), fit
                if keep:
                    nodes[i] = self.fitter.as_node(fit, conditional, held)
            except ChangingModel:
                raise
            except _FAILURES as error:
                logs[i] = -math.inf
                failures[i] = error.with_traceback(None)
            self._tick()
        self._last_failure = next(iter(failures.values()), self._last_failure)
        if keep:
            self.nodes = nodes
            self.failures = failures
        return logs

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """Return the log density at points that have all coordinates, the maximised ones too."""
        return self._evaluate(points, keep=False)

    def fix_maximised(self, maximised: np.ndarray) -> None:
        """Fix the maximised coordinates, for the methods that take only the integrated ones."""
        self._maximised = maximised

    def full_points(self, points: np.ndarray) -> np.ndarray:
        """Append the fixed maximised coordinates to points in the integrated ones."""
        return np.c_[points, np.tile(self._maximised, (len(points), 1))]

    def _with_maximised_fixed(self, points: np.ndarray) -> np.ndarray:
        """Return the log density at points in the integrated coordinates."""
        return self.log_densities(self.full_points(points))

    def at_nodes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fit and keep a rule's nodes, which are points in the integrated coordinates.

        It returns their log densities, and the means and the variances of the monitored quantities.
        """
        self.nodes = []  # This frees the last rule's fits before the new ones are made.
        logs = self._evaluate(self.full_points(points), keep=True)
        moments = [None if node is None else self._monitored_moments(node) for node in self.nodes]
        zeros = 0 * next((m for m in moments if m is not None), np.zeros((2, 0)))
        means, variances = np.stack([zeros if m is None else m for m in moments], 1)
        return logs, means, variances

    def refine(self, points: np.ndarray, weights: np.ndarray) -> None:
        """Fit the last rule's nodes again with the graph's refinements, but for the lightest."""
        order = np.argsort(weights)
        points = self.full_points(points)
        values, _ = self.space.values(points)
        for i in map(int, order[weights[order].cumsum() > _UNREFINED_WEIGHT]):
            held = {name: value[i] for name, value in values.items()}
            with suppress(*_FAILURES):  # The unrefined fit then stands.
                fit, conditional, _ = self.fitter.fit(points[i], held, refine=True)
                self.nodes[i] = self.fitter.as_node(fit, conditional, held)
            self._tick()

    def _monitored_moments(self, node: Node) -> np.ndarray:
        """Return the means and variances, (2, quantities), on which the rule's error is measured.

        The quantities are evenly spaced unknowns of each block, and the held sites whose values
        `along` cannot give from one coordinate.
        """
        q = node.outcome.q
        parts = [torch.zeros(2, 0, dtype=torch.float64)]
        for gaussian in q.gaussians.values():
            mean = gaussian.mean
            variance = 0 * mean if gaussian.covariance is None else gaussian.covariance.variance()
            stride = 1 + len(mean) // _MONITORED_UNKNOWNS
            parts.append(torch.stack([mean, variance])[:, ::stride])
        for name, bijector in self.space.bijectors.items():
            if bijector.bounds is None or name in self.space.moving:
                value = q.marginals[name].mean()
                parts.append(torch.stack([value, 0 * value]))
        return torch.cat(parts, 1).numpy()

    def along(self, index: int, grid: np.ndarray) -> np.ndarray:
        """Return the quantity that one coordinate stands for, which for a log is its exp."""
        return np.exp(grid.clip(max=300)) if self.space.logarithmic[index] else grid

    def nothing_found(self) -> Exception:
        """Return the error to raise after a search in which no point had any density."""
        return self._last_failure or ValueError(
            f"The model has no density at any value of {quoted(self.space.names)} that was tried. "
            "Check the data against the likelihood's support, or pass a valid value with init=."
        )

    def at_boundary(self, peak: Peak) -> list[str]:
        """List the maximised sites whose best value is an end of their support."""
        names = []
        for name in self.space.maximised:
            bounds = self.space.bijectors[name].bounds
            if bounds is None or (bounds.low is None and bounds.high is None):
                continue
            steps = _BOUNDARY_STEP * np.eye(self.space.size)[self.space.parts[name]]
            logs = self.log_densities(peak.at + np.r_[steps, -steps])
            if (logs > peak.log_density - _BOUNDARY_LOSS).any():
                names.append(name)
        return names
