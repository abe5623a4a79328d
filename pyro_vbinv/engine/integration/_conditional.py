"""The model given the held sites, as a factor graph for any values of them.

`ReplayedModel` traces the model once, and replays the calls that depend on those values.
`RetracedModel` traces it anew at each node, which is slower but also takes code outside torch.
"""

from __future__ import annotations

import copy
import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ...fragments import Bilinear, Fragment, Propagated
from ...tracing import (
    Float64,
    Linear,
    ModelCall,
    NotConjugateError,
    TracedModel,
    site_log_density,
    unvalidated,
)
from .._start import Magnitudes, magnitudes, set_floors
from ..graph import FactorGraph, Options
from ..iteration import Fit, checked_fit
from ..planning import for_node, holding, read_fragments
from ._hyperprior import HyperpriorDensity

_LOG = logging.getLogger(__name__)
_DENSITY_TOLERANCE = 1e-4  # The relative error allowed in the log density of the settled sites.
_CACHED_GRAPHS = 3  # A search moves one site at a time, so it often needs a recent graph again.

Values = Mapping[str, Tensor]  # The flat value of each held site.


class ChangingModel(NotConjugateError):
    """The model's sites change with the held values, so that no mixture of the nodes exists."""


class ConditionalGraph(NamedTuple):
    """One node's graph. Its trace still holds deterministic sites as they were first traced."""

    traced: TracedModel
    graph: FactorGraph
    sizes: Magnitudes

    def derived(self, values: Values) -> dict[str, tuple[Linear, torch.Size]]:
        """Return the rows and shape of each affine deterministic site, at these held values."""
        return {
            n: (_rows_at(rows, values), shape) for n, (rows, shape) in self.traced.derived.items()
        }

    def graph_at(self, values: Values) -> FactorGraph:
        """Return a copy of the graph whose deterministic sites are at these held values too."""
        graph = copy.copy(self.graph)
        graph.derived = self.derived(values)
        return graph


class ConditionalModel(ABC):
    """The model given the held sites, which makes the graph of each node.

    Its log density has two parts. One is the fragments' in the graph. The other is that of the
    settled sites, which the held values alone decide, such as the held sites' own priors.

    Args:
        call: The model and its arguments.
        options: The options of the fit.
        values: The held values at which the model is first traced.
        like: A graph of the same model whose solvers' analysis can be reused, if there is one.

    Attributes:
        following: Whether the trace records how the rest depends on the held sites.
        first: The graph at the first values. All others reuse its solvers' analysis.
    """

    following: ClassVar[bool]

    def __init__(
        self, call: ModelCall, options: Options, values: Values, like: FactorGraph | None
    ) -> None:
        self.call = call
        self.options = holding(options, values, self.following)
        traced, fragments = read_fragments(call, self.options)
        graph = FactorGraph(traced, fragments, self.options)
        self.first = ConditionalGraph(traced, graph, magnitudes(graph))
        if like is not None:
            _reuse_analysis(graph, like)

    @abstractmethod
    def at(self, values: Values) -> ConditionalGraph:
        """Return the graph at these held values."""

    @abstractmethod
    def batched_density(self, values: Values) -> tuple[Tensor, dict[int, Exception]]:
        """Return the part of the settled sites' log density that needs no node's own trace.

        It takes and returns a batch of nodes, as `HyperpriorDensity` does.
        """

    @property
    def batch_work(self) -> int | None:
        """The numbers that `batched_density` computes for each node, if it is the whole density."""
        return None

    def traced_density(self, conditional: ConditionalGraph, values: Values) -> float:
        """Return the rest of the settled sites' log density, from the trace of one node."""
        return 0.0

    def checked_fit(self, values: Values, init: Mapping[str, Any]) -> Fit:
        """Return an unswept fit at these values, whose whole density agrees with Pyro's."""
        conditional = self.at(values)
        graph = conditional.graph_at(values)
        self.check_settled(conditional, values)
        strategy = for_node(graph, None)
        return checked_fit(self.call, conditional.traced, strategy, with_held(graph, init, values))

    def check_settled(self, conditional: ConditionalGraph, values: Values) -> None:
        """Compare the settled sites with Pyro, as the `Verifier` does the fragments."""
        batched, _ = self.batched_density({name: value[None] for name, value in values.items()})
        ours = float(batched) + self.traced_density(conditional, values)
        parts = self._pyro_densities(conditional, values)
        theirs = sum(float(part.sum()) for part in parts)
        size = sum(float((part.abs() + 1).sum()) for part in parts)
        if abs(ours - theirs) > _DENSITY_TOLERANCE * size and ours > -torch.inf:
            names = list(conditional.traced.settled)
            raise NotConjugateError(
                f"One of the sites {names} was misread: their log density is "
                f"{ours:.8g} for the guide and {theirs:.8g} for Pyro. Draw no random numbers "
                "outside pyro.sample, and write into no site's value or parameters after it."
            )

    def _pyro_densities(self, conditional: ConditionalGraph, values: Values) -> list[Tensor]:
        """Run the model, in float64 if it can be, and return each settled site's log density."""
        traced, graph, _ = conditional
        latents = graph.latents
        stated = {
            n: site.stated(values.get(n, site.value).flatten()).reshape(site.shape).to(site.device)
            for n, site in latents.items()
        }

        def run(given: Values) -> list[Tensor]:
            nodes = self.call.run({**graph.given, **given}).nodes
            return [site_log_density(nodes[name], precisely=True) for name in traced.settled]

        try:
            with Float64(), unvalidated():
                return run(stated)
        except (RuntimeError, TypeError, NotConjugateError) as error:
            _LOG.debug("The settled sites are checked in the model's own dtype, after: %s", error)
            return run({name: value.to(latents[name].dtype) for name, value in stated.items()})


def _reuse_analysis(graph: FactorGraph, earlier: FactorGraph) -> None:
    for block, other in zip(graph.blocks, earlier.blocks):
        if block.parts == other.parts:
            block.take_over(other)


def with_held(graph: FactorGraph, init: Mapping[str, Any], values: Values) -> dict[str, Any]:
    """Return the starting values `init`, with the held values added in their sites' shapes."""
    return {**init, **{n: value.reshape(graph.latents[n].shape) for n, value in values.items()}}


class ReplayedModel(ConditionalModel):
    """Makes all graphs from one trace. Only rows that depend on the held sites are made anew."""

    following = True

    def __init__(
        self, call: ModelCall, options: Options, values: Values, like: FactorGraph | None
    ) -> None:
        super().__init__(call, options, values, like)
        traced, graph, sizes = self.first
        set_floors(graph, sizes, {})  # The other graphs share or copy these fragments.
        self._density = HyperpriorDensity(list(traced.settled.values()), values)
        self._varying = [rows for f in graph.fragments for rows in f.rows if rows.at is not None]
        self._sites_in_rows = sorted({name for rows in self._varying for name in rows.held})
        self._cache: dict[str, ConditionalGraph] = {}  # The least recently used comes first.

    def batched_density(self, values: Values) -> tuple[Tensor, dict[int, Exception]]:
        return self._density(values)

    @property
    def batch_work(self) -> int | None:
        return None if self.first.graph.fragments else self._density.work

    def at(self, values: Values) -> ConditionalGraph:
        if not self._varying:
            return self.first
        key = repr([values[name].tolist() for name in self._sites_in_rows])
        conditional = self._cache.pop(key, None) or self._replay(values)
        self._cache[key] = conditional
        if len(self._cache) > _CACHED_GRAPHS:
            del self._cache[next(iter(self._cache))]
        return conditional

    def _replay(self, values: Values) -> ConditionalGraph:
        traced, first, sizes = self.first
        new = {rows: _rows_at(rows, values) for rows in self._varying}
        fragments = [_with_rows(fragment, new) for fragment in first.fragments]
        row_sizes = {new.get(rows, rows): size for rows, size in sizes.rows.items()}
        graph = FactorGraph(traced, fragments, self.options)
        _reuse_analysis(graph, first)
        return ConditionalGraph(traced, graph, replace(sizes, rows=row_sizes))


def _rows_at(rows: Linear, values: Values) -> Linear:
    return rows if rows.at is None else rows.at(values)


def _with_rows(fragment: Fragment, new: Mapping[Linear, Linear]) -> Fragment:
    """Return a copy of the fragment with its rows replaced by `new`, or itself if none are."""
    if new.keys().isdisjoint(fragment.rows):
        return fragment
    if isinstance(fragment, Propagated):
        return fragment.with_rows(new[fragment.rows[0]])
    twin = copy.copy(fragment)
    twin.rows = [new.get(rows, rows) for rows in fragment.rows]
    if isinstance(twin, Bilinear):
        twin.coefficient_rows = [new.get(rows, rows) for rows in twin.coefficient_rows]
    return twin


class RetracedModel(ConditionalModel):
    """Traces the model anew at each node, for code that takes a held value out of torch."""

    following = False

    def __init__(
        self, call: ModelCall, options: Options, values: Values, like: FactorGraph | None
    ) -> None:
        super().__init__(call, options, values, like)
        self._layout = _layout(self.first.graph)

    def batched_density(self, values: Values) -> tuple[Tensor, dict[int, Exception]]:
        count = len(next(iter(values.values())))
        return torch.zeros(count, dtype=torch.float64), {}

    def traced_density(self, conditional: ConditionalGraph, values: Values) -> float:
        density = HyperpriorDensity(list(conditional.traced.settled.values()), {})
        log_density, _ = density({name: value[None] for name, value in values.items()})
        return float(log_density)

    def at(self, values: Values) -> ConditionalGraph:
        options = holding(self.options, values, following=False)
        traced, fragments = read_fragments(self.call, options)
        graph = FactorGraph(traced, fragments, options)
        if changed := sorted({name for name, _ in _layout(graph) ^ self._layout}):
            raise ChangingModel(
                f"The sites {changed} change their shape, or come and go, with the value of "
                f"{sorted(values)}. Keep them the same: give a blur a fixed radius, for one."
            )
        conditional = ConditionalGraph(traced, graph, magnitudes(graph))
        _reuse_analysis(graph, self.first.graph)
        return conditional


def _layout(graph: FactorGraph) -> set[tuple[str, Any]]:
    """Return the names and shapes of the latent sites, which all nodes must have in common."""
    return {(name, site.shape) for name, site in graph.latents.items()}
