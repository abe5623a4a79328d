"""Search for the peaks of the held sites' posterior, and integrate over them."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ... import _thresholds as thresholds
from ..._diagnostic import diagnostic
from ...cubature import NodeBudget, Peak, QuadratureRule, integrate
from ...operators import ordinary_tensors
from ...tracing import Monomial, NotConjugateError, Symbolic, Tape, is_scalar_arithmetic, quoted
from .. import planning
from .._advice import second_opinion
from .._verify import Verifier
from ..graph import FactorGraph, check_names
from ..iteration import Fit, Identity, has_collapsed
from ..planning import ModelReader, Strategy
from ._conditional import ConditionalModel, ReplayedModel, RetracedModel
from ._integral import Integral, Quality, tabulated_marginals
from ._marginal import MarginalPosterior
from ._node import NodeFitter
from ._search import search, search_further, starting_means
from ._space import Space
from ._spread import allowed_spread

_LOG = logging.getLogger(__name__)
_TEST_SHIFT = 0.07  # The model is checked this far from the traced values, in each coordinate.
_NEGLIGIBLE_WEIGHT = 1e-9  # A lighter node is left out of the posterior.


class NodesFailed(ValueError):
    """The fits at an integration's nodes broke down, so that it has no result."""

    def __init__(self, sites: Collection[str], cause: Exception) -> None:
        self._sites = sites
        self._what = f"The integration over {quoted(sites)} failed: {str(cause).rstrip('.')}."
        super().__init__(f"{self._what} Keep their priors away from such values.")

    def falling_back_to(self, pilot: Fit) -> Fit:
        """Return the plain fit that came before the integration, with this failure on record."""
        reason = "the fits at the nodes broke down"
        pilot.strategy = replace(pilot.strategy, chosen=frozenset(), obstacle=reason)
        message = (
            f"{self._what} Mean field took its place, whose error bars may be too narrow. "
            f"{second_opinion(pilot.graph)}"
        )
        pilot.events += (diagnostic("nodes_failed", self._sites, message),)
        pilot.store_params()
        return pilot


class Integration:
    """A model with its data, read and checked with some sites held. It stands where a `Fit` would.

    Args:
        reader: The reader of the model.
        strategy: Names the sites to hold. The nodes share the solvers' analysis of its graph.
        pilot: A plain fit of the same model, near which the search starts if it has converged.

    Attributes:
        first: An unswept fit at the first node, which has been checked against Pyro.
        integral: What the last run found, or None before any.
        events: Diagnostics of what happened to the pilot on its way.
    """

    def __init__(self, reader: ModelReader, strategy: Strategy, pilot: Fit | None = None) -> None:
        self._reader = reader
        self._required = strategy.required
        self._pilot = pilot if pilot is not None and pilot.converged else None
        self._shared = strategy.graph if strategy.chosen else None
        self.events = () if pilot is None else pilot.events
        self.integral: Integral | None = None
        self.converged = False
        try:
            self._prepare(ReplayedModel, strategy.held)
            traced, graph, _ = self._model.first
            if planning.integrates_every_site(graph, traced, reader.scan):
                self._prepare(ReplayedModel, graph.latents)
        except NotConjugateError as refusal:
            _LOG.debug("The model is traced again at each node, as a replay fails: %s", refusal)
            self._prepare(RetracedModel, strategy.held)
        graph = self._model.first.graph
        self.strategy = planning.for_integration(strategy, graph, self._space.maximised)

    def _prepare(self, kind: type[ReplayedModel | RetracedModel], held: Collection[str]) -> None:
        """Read the model with these sites held, and check it against Pyro."""
        reader = self._reader
        points = reader.options.reading.points
        values = {name: reader.scan[name].value for name in held}
        self._model: ConditionalModel = kind(reader.call, reader.options, values, self._shared)
        graph = self._model.first.graph
        check_names("point_estimate", points, graph.latents)
        self._space = Space(reader.call, reader.scan, graph.latents, points)
        self._init = starting_means(reader.options.init, graph)
        # A dependence that the trace has missed shows only at other values than those traced.
        test_values = self._values_at(self._space.typical() + _TEST_SHIFT * self._space.units())
        self.first = self._model.checked_fit(test_values, self._init)

    def _values_at(self, point: np.ndarray) -> dict[str, torch.Tensor]:
        values, _ = self._space.values(point[None])
        return {name: value[0] for name, value in values.items()}

    @property
    def graph(self) -> FactorGraph:
        return self.strategy.graph

    @property
    def identity(self) -> Identity:
        return self.first.identity

    @property
    def centre(self) -> Fit:
        """The fit at the highest peak, once the integration has been run."""
        assert self.integral is not None
        return self.integral.centre

    @property
    def has_only_scales(self) -> bool:
        """Whether the integrated sites are all positive, and at most multiply the unknowns."""
        size = self._space.integrated
        return not size or self._are_products(size, lambda symbol: symbol.varies)

    @property
    def _has_only_factors(self) -> bool:
        """Whether all held sites are positive and enter only as factors, as no period does."""
        return self._are_products(self._space.size, lambda symbol: True)

    def _are_products(self, size: int, is_counted: Callable[[Symbolic], bool]) -> bool:
        """Say whether so many coordinates are logs, and some symbols only multiply held sites."""
        if not (self.graph.blocks and self._space.logarithmic[:size].all()):
            return False
        sites = self._model.first.traced.sites.values()
        tape = Tape([symbol for site in sites for symbol in site.symbols if is_counted(symbol)])
        are_products = all(isinstance(step.form, Monomial) for step in tape.steps if step.known)
        return self._model.following and are_products

    @property
    def _has_only_amplitudes(self) -> bool:
        """Whether all held sites are positive, and are combined by arithmetic into single numbers.

        A share of a variance is such a site, but no frequency or position is.
        """
        supports = [bijector.bounds for bijector in self._space.bijectors.values()]
        if not all(own and own.low is not None and (own.low >= 0).all() for own in supports):
            return False
        sites = self._model.first.traced.sites.values()
        steps = Tape([symbol for site in sites for symbol in site.symbols]).steps
        are_amplitudes = all(is_scalar_arithmetic(step) for step in steps if step.known)
        return bool(self.graph.blocks) and self._model.following and are_amplitudes

    @property
    def finished(self) -> bool:
        return self.integral is not None

    started = finished  # An integration is always made whole.

    @ordinary_tensors()
    def run(self, max_sweeps: int, accelerate: bool, tick: Callable[[], Any]) -> None:
        """Integrate, and store the params at the highest point. `tick` is called for each node."""
        try:
            self._run(max_sweeps, accelerate, tick)
        except (ArithmeticError, torch.linalg.LinAlgError, np.linalg.LinAlgError) as error:
            raise NodesFailed(self._space.names, error) from error

    def _run(self, max_sweeps: int, accelerate: bool, tick: Callable[[], Any]) -> None:
        fitter = NodeFitter(self._model, self._init, self.strategy.tol, max_sweeps, accelerate)
        sites = self._model.first.traced.sites.values()
        calls = len(Tape([symbol for site in sites for symbol in site.symbols if symbol.held]))
        budget = planning.node_budget(
            self.strategy, not self._model.following, calls, self.has_only_scales
        )
        density = MarginalPosterior(self._space, fitter, tick, budget.are_nodes_costly)
        has_one_start = self._pilot is not None or budget.most < thresholds.FEW_NODES
        frugal = budget.is_frugal(self._space.integrated) and has_one_start
        frugal |= budget.are_nodes_costly and (self._has_only_factors or math.isfinite(budget.last))
        with np.errstate(all="ignore"):
            are_scales = bool(self._space.logarithmic.all()) or self._has_only_amplitudes
            peaks = search(density, self._init, self._pilot, frugal, are_scales)
            searched = () if self._has_only_factors else self._required
            peaks, self.strategy = search_further(density, peaks, searched, self.strategy, budget)
            rule = self._quadrature_rule(density, peaks, budget)
            if planning.refinements(self.graph):
                density.refine(rule.points, rule.weights)
            centre = self._checked_fit(fitter, peaks[0].at)
        self.integral = self._integral(density, rule, centre, peaks[0])
        self.converged = self.integral.quality.is_good and not has_collapsed(centre)
        centre.store_params()

    def _quadrature_rule(
        self, density: MarginalPosterior, peaks: list[Peak], budget: NodeBudget
    ) -> QuadratureRule:
        """Integrate the density, with any maximised sites fixed at the highest peak."""
        size = self._space.integrated
        best = peaks[0]
        density.fix_maximised(best.at[size:])
        if not size:  # Every held site is maximised, so the rule has one node.
            point = np.zeros((1, 0))
            logs, _, _ = density.at_nodes(point)
            one = np.ones(1)
            return QuadratureRule(point, logs, one, one, [], logs.tolist(), 0.0, -math.inf)
        if self._space.maximised:  # Condition the peak's Gaussian on the maximised sites.
            precision = np.linalg.inv(best.root @ best.root.T)
            root = np.linalg.cholesky(np.linalg.inv(precision[:size, :size]))
            peaks = [Peak(best.at[:size], best.log_density, root, best.on_boundary)]
        surface = density.integrand()
        return integrate(surface, peaks, self._space.logarithmic[:size], density, budget)

    def _checked_fit(self, fitter: NodeFitter, point: np.ndarray) -> Fit:
        """Return the refined fit at a point, once it has been checked against Pyro there."""
        values = self._values_at(point)
        fit, conditional, _ = fitter.fit(point, values, refine=True)
        self._model.check_settled(conditional, values)
        fit.strategy = planning.for_node(conditional.graph_at(values), self.strategy.tol)
        fit.identity = self.identity
        fit.verifier = Verifier(fit.graph, self._reader.call, fit.sizes)
        fit.check()
        return fit

    def _integral(
        self, density: MarginalPosterior, rule: QuadratureRule, centre: Fit, peak: Peak
    ) -> Integral:
        """Collect the result from the final rule, without its negligible nodes."""
        space = self._space
        kept = np.flatnonzero(rule.weights > _NEGLIGIBLE_WEIGHT)
        weights = rule.weights[kept]
        _, log_jacobians = space.values(density.full_points(rule.points[kept]))
        log_densities = torch.from_numpy(rule.log_densities[kept] - rule.log_integrals[-1])
        marginals = tabulated_marginals(space, rule.marginals)
        radii = allowed_spread(self._model, space, centre, peak.at, density.fitter.widths)
        nodes = [density.nodes[i] for i in kept]
        return Integral(
            nodes=[node for node in nodes if node is not None],
            weights=torch.from_numpy(weights / weights.sum()),
            log_densities=log_densities - log_jacobians,
            integrated=[name for name in space.names if name not in space.maximised],
            marginals=marginals,
            reach={name: radii[space.parts[name]] for name in marginals},
            centre=centre,
            evidence=list(rule.log_integrals),
            quality=_quality(density, rule),
            at_boundary=density.at_boundary(peak),
        )


def _quality(density: MarginalPosterior, rule: QuadratureRule) -> Quality:
    nodes = zip(rule.weights, density.nodes)
    return Quality(
        nodes=len(rule.weights),
        error=rule.error,
        pareto_k=rule.pareto_k,
        failed_share=float(rule.base[list(density.failures)].sum()),
        failure=str(next(iter(density.failures.values()), "")),
        unconverged_share=sum(weight for weight, node in nodes if node and not node.converged),
    )
