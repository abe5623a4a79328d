"""Fit the rest of the model at one node, with a warm start from the nearest earlier ones."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from ... import _thresholds as thresholds
from ...fragments import Beliefs, Correcting, EPFactor, Marginal, Moments, Point, Refinement
from ...solvers import Choice, FactorCache, Plan, System
from ...tracing import Linear
from .._outcome import Outcome
from .._start import set_floors, start
from ..graph import FactorGraph, Gaussian, State
from ..iteration import Convergence, Fit, NodeEvidence, drive
from ..planning import for_node, tolerance
from ._conditional import ConditionalGraph, ConditionalModel, Values, with_held
from ._predictors import with_cold_predictors, with_warm_predictors

_LOG = logging.getLogger(__name__)
_NEIGHBOUR_WIDTHS = 4.0  # Nodes that are more widths apart than this say little of each other.
_MAX_EXTRAPOLATION = 4.0  # A limit on the summed sizes of the shares of all but the nearest node.
_REGRESSION_RCOND = 1e-2  # Directions that the neighbours span more weakly than this are ignored.
_REMEMBERED_ROWS = 2**25  # The most rows in all the states that later nodes may start from.
_MAX_ROUNDING = 0.1  # A node fails if rounding in the solver moves its bound by more nats.


class Node(NamedTuple):
    """What the mixture keeps of a fit. Its covariances are factorised again when they are used.

    Attributes:
        derived: The rows and the shape of each deterministic site that is affine in the unknowns.
        deterministic: The traced values of the other deterministic sites.
    """

    outcome: Outcome
    derived: Mapping[str, tuple[Linear, torch.Size]]
    deterministic: Mapping[str, torch.Tensor]
    converged: bool


class _WarmStart(NamedTuple):
    """What a later node may start from: the state of a fit, without its covariances.

    Each graph has its own objects for the rows, so these are listed in the order of `_all_rows`.
    """

    marginals: Mapping[str, Marginal]
    gaussians: Sequence[Gaussian]
    row_moments: Sequence[Moments]
    ep_factors: Sequence[EPFactor | None]
    weight_floor: float  # See `Beliefs.caution`.


class NodeFitter:
    """Fits the rest of the model at given values of the held sites.

    Attributes:
        model: The model given the held sites.
        init: The user's starting values.
        widths: The unit of each coordinate, in which distances between nodes are measured.
    """

    def __init__(
        self,
        model: ConditionalModel,
        init: Mapping[str, Any],
        tol: float | None,
        max_sweeps: int,
        accelerate: bool,
    ) -> None:
        self.model = model
        self.init = init
        self.widths: Any = 1.0
        self._tol = tol
        self._max_sweeps = max_sweeps
        self._accelerate = accelerate
        self._points: list[np.ndarray] = []
        self._warm_starts: list[_WarmStart] = []  # There is one for each point.
        self._best_bound = -math.inf
        self._reserve = thresholds.NODE_RESERVE_SWEEPS
        blocks = model.first.graph.blocks
        self._factor_caches = [FactorCache(b.size, partial(_plan, b.choice)) for b in blocks]
        row_count = sum(len(rows) for block in blocks for rows in block.rows)
        self._capacity = max(2, _REMEMBERED_ROWS // (1 + row_count))

    def fit(
        self, point: np.ndarray, values: Values, refine: bool = False
    ) -> tuple[Fit, ConditionalGraph, float]:
        """Return the fit at a node, its graph and its log evidence, or raise what prevents that.

        The evidence includes the model's `traced_density`. With `refine`, the fit uses the graph's
        refinements, and only its own bound is returned in place of the evidence.
        """
        conditional = self.model.at(values)
        try:
            fit = self._converge(conditional, self._start(conditional, point, values), refine)
        except (ArithmeticError, ValueError) as error:
            if not self._warm_starts or conditional.graph.is_gaussian:
                raise
            _LOG.debug("A node is fitted again from a cold start, after: %s", error)
            fit = self._converge(conditional, self._cold_start(conditional, values), refine)
        else:
            fit = self._unless_stranded(fit, conditional, values)
        if sum(gaussian.rounding for gaussian in fit.q.gaussians.values()) > _MAX_ROUNDING:
            raise FloatingPointError("the precision is too ill-conditioned for its log-determinant")
        bound = fit.last.trace[-1]
        if fit.graph.propagated and not fit.converged and self._warm_starts and not refine:
            # Unsettled, the estimate of the evidence can be far too high, and draw the search away.
            bound = min(bound, self._best_bound)
        if refine:  # It is not remembered, since its weights may be no safe start.
            return fit, conditional, bound
        if bound > self._best_bound or not conditional.graph.is_gaussian:
            self.remember(point, fit)
        self._best_bound = max(self._best_bound, bound)
        evidence = bound + _evidence_gap(fit) + self.model.traced_density(conditional, values)
        return fit, conditional, evidence

    def _unless_stranded(self, fit: Fit, conditional: ConditionalGraph, values: Values) -> Fit:
        """Return the fit, or a better one from a cold start if a warm start may have overshot.

        Such a fit's bound is far too low, and would cut the posterior off at its node.
        """
        graph = conditional.graph
        if fit.converged or graph.conjugate or not (graph.has_exact_bound and self._warm_starts):
            return fit
        try:
            cold = self._converge(conditional, self._cold_start(conditional, values), refine=False)
        except (ArithmeticError, ValueError) as error:
            _LOG.debug("A cold start does no better at an unconverged node: %s", error)
            return fit
        return cold if cold.elbo > fit.elbo else fit

    def _cold_start(self, conditional: ConditionalGraph, values: Values) -> State:
        _, graph, sizes = conditional
        q = start(graph, sizes, with_held(graph, self.init, values))
        return with_cold_predictors(graph, q.with_marginals(_point_masses(values)))

    def _start(self, conditional: ConditionalGraph, point: np.ndarray, values: Values) -> State:
        """Return the state of the nearest remembered node, or a cold start if there is none.

        If the optimum is unique, the rows' moments are predicted from several neighbours.
        """
        if not self._warm_starts:
            return self._cold_start(conditional, values)
        _, graph, sizes = conditional
        if not graph.options.reading.following:  # A new trace has new fragments.
            set_floors(graph, sizes, with_held(graph, self.init, values))
        shares = affine_shares((np.stack(self._points) - point) / self.widths)
        nearest, *others = (self._warm_starts[i] for i in shares)
        moments = nearest.row_moments
        if graph.has_exact_bound and not any(map(graph.is_multimodal, graph.fragments)):
            by_rows = zip(nearest.row_moments, *(other.row_moments for other in others))
            moments = [_blended(at_nodes, list(shares.values())) for at_nodes in by_rows]
        gaussians = {
            i: replace(block.at(gaussian.mean), truncation=gaussian.truncation)
            for i, (block, gaussian) in enumerate(zip(graph.blocks, nearest.gaussians))
        }
        # The rows' moments change far less between nodes than the unknowns may.
        all_rows = _all_rows(graph)
        guesses = {rows: m for rows, m in zip(all_rows, moments) if len(m.mean) == len(rows)}
        ep_factors = {
            rows: factor
            for rows, factor in zip(all_rows, nearest.ep_factors)
            if factor is not None and rows in guesses
        }
        marginals = {**nearest.marginals, **_point_masses(values)}
        q = Beliefs(
            marginals, gaussians, guesses, stand_ins=ep_factors, caution=nearest.weight_floor
        )
        return with_warm_predictors(graph, q)

    def remember(self, point: np.ndarray, fit: Fit) -> None:
        """Let nodes near `point` start from this fit, and forget the oldest if there is no room."""
        q = fit.q
        all_rows = _all_rows(fit.graph)
        safe_factors = q.stand_ins if q.refinement is not Refinement.SIGNED else {}
        warm = _WarmStart(
            q.marginals,
            [replace(g, covariance=None, rows={}, weights=()) for g in q.gaussians.values()],
            [q.rows(rows) for rows in all_rows],
            [safe_factors.get(rows) for rows in all_rows],
            q.caution,
        )
        # A Gaussian node is exact after one sweep from anywhere, so one start serves them all.
        capacity = 1 if fit.graph.is_gaussian else self._capacity
        self._points = [*self._points, point][-capacity:]
        self._warm_starts = [*self._warm_starts, warm][-capacity:]

    def _converge(self, conditional: ConditionalGraph, q: State, refine: bool) -> Fit:
        """Sweep from `q` until the node's weight is accurate, or to the user's tolerance."""
        graph = conditional.graph
        fit = Fit(for_node(graph, self._tol), conditional.sizes, q)
        if graph.is_gaussian or (self._tol is None and graph.has_exact_bound):
            max_sweeps = min(self._max_sweeps, thresholds.NODE_SWEEPS)
            stop = drive(NodeEvidence(fit, self._best_bound), max_sweeps, self._accelerate)
            if stop.error is not None:
                raise stop.error
            return fit
        if self._tol is None:
            usual = tolerance(fit.strategy, self._accelerate).tol
            fit.strategy = for_node(graph, max(usual, thresholds.NODE_TOLERANCE))
        rule = Convergence(fit, tolerance(fit.strategy, self._accelerate), refine_rules=refine)
        if graph.options.effort is None:
            drive(rule, self._max_sweeps, self._accelerate)
            return fit
        # Without a bound to give it up by, a node far out could take any number of sweeps. Under
        # `vb.fit`, whose check makes up for nodes that fall short, all share a limited reserve.
        allowed = thresholds.NODE_OWN_SWEEPS + min(self._reserve, thresholds.NODE_SWEEPS)
        drive(rule, min(self._max_sweeps, allowed), self._accelerate)
        self._reserve -= max(len(fit.last.trace) - thresholds.NODE_OWN_SWEEPS, 0)
        return fit

    def as_node(self, fit: Fit, conditional: ConditionalGraph, values: Values) -> Node:
        """Reduce a fit to what the mixture needs."""
        outcome = Outcome.of(fit.graph, fit.q)
        gaussians = {}
        for i, gaussian in outcome.q.gaussians.items():
            covariance = gaussian.covariance
            if covariance is not None:
                covariance = self._factor_caches[i].admit(covariance)
            gaussians[i] = replace(gaussian, covariance=covariance, rows={})
        outcome = outcome._replace(q=Beliefs(outcome.q.marginals, gaussians))
        derived = conditional.derived(values)
        return Node(outcome, derived, conditional.traced.deterministic, fit.converged)


def _point_masses(values: Values) -> dict[str, Point]:
    return {name: Point(value) for name, value in values.items()}


def _evidence_gap(fit: Fit) -> float:
    """Estimate how far the log evidence lies above an exact bound, as if rows were independent."""
    if not fit.graph.has_exact_bound:
        return 0.0
    correcting = [f for f in fit.graph.fragments if isinstance(f, Correcting)]
    return sum(float(fragment.evidence_gap(fit.q).sum()) for fragment in correcting)


def _plan(choice: Choice, system: System) -> Plan:
    return choice.for_system(system).plan


def _all_rows(graph: FactorGraph) -> list[Linear]:
    """List the sets of rows that hold unknowns, in an order that all nodes' graphs share."""
    return [rows for fragment in graph.fragments for rows in fragment.rows if rows.terms]


def affine_shares(offsets: np.ndarray) -> dict[int, float]:
    """Return the shares by which a local linear regression predicts a point from earlier nodes.

    `offsets` holds each node's offset from the point, in widths. The shares are by the node's
    index, with the nearest first, and sum to one. Along any direction that the nodes do not span,
    the prediction is the nearest node's value.
    """
    distances = np.linalg.norm(offsets, axis=1)
    neighbour_count = 2 * offsets.shape[1] + 2
    nearest, *others = np.argsort(distances, kind="stable")[:neighbour_count].tolist()
    others = [i for i in others if 0 < distances[i] < _NEIGHBOUR_WIDTHS]
    if not others:
        return {nearest: 1.0}
    closeness = distances[others] ** -2
    spans = (offsets[others] - offsets[nearest]).T * closeness
    shares = closeness * np.linalg.lstsq(spans, -offsets[nearest], rcond=_REGRESSION_RCOND)[0]
    shares *= _MAX_EXTRAPOLATION / max(np.abs(shares).sum(), _MAX_EXTRAPOLATION)
    return {nearest: 1 - float(shares.sum()), **dict(zip(others, shares.tolist()))}


def _blended(moments: Sequence[Moments], shares: Sequence[float]) -> Moments:
    """Combine the means, and the logs of the variances, by these shares.

    The first moments stand if the shapes differ, and its variances wherever a log is not finite.
    """
    first = moments[0]
    if len(moments) == 1 or any(m.variance.shape != first.variance.shape for m in moments):
        return first
    if any(m.mean.shape != first.mean.shape for m in moments):
        return first
    mean = torch.stack([share * m.mean for share, m in zip(shares, moments)]).sum(0)
    logs = torch.stack([share * m.variance.log() for share, m in zip(shares, moments)]).sum(0)
    return Moments(mean, torch.where(logs.isfinite(), logs.exp(), first.variance))
