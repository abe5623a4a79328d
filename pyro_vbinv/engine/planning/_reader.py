"""Trace a model under given options, build its fragments, and find the sites that must be held."""

from __future__ import annotations

import logging
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ... import _thresholds as thresholds
from ...distributions import ImageField, PoissonNormal
from ...fragments import Fragment
from ...tracing import (
    ModelCall,
    NotConjugateError,
    Reading,
    Role,
    TracedModel,
    blamed,
    trace_model,
)
from ..graph import FactorGraph, Options
from ._linearisation import rescaled_starts
from ._prior_scan import PriorScan, dimensions
from ._rules import build_fragments

_LOG = logging.getLogger(__name__)


def holding(options: Options, values: Mapping[str, Tensor], following: bool) -> Options:
    """Return the options under which a model is read with some sites held at `values`.

    With `following`, the trace records how the rest depends on them, so that it can be replayed.
    """
    points = frozenset(options.reading.points) - values.keys()
    reading = replace(options.reading, points=points, held=values, following=following)
    return replace(options, reading=reading)


def read_fragments(call: ModelCall, options: Options) -> tuple[TracedModel, list[Fragment]]:
    """Trace the model under these options, and choose its rules. No other process takes part."""
    traced, fragments = _trace_and_build(call, options)
    starts = rescaled_starts(traced, fragments) if options.reading.curves else {}
    if not starts:
        return traced, fragments
    _LOG.debug("The first linearisation is made at rescaled values of %s.", list(starts))
    reading = replace(options.reading, starts={**starts, **options.reading.starts})
    return _trace_and_build(call, replace(options, reading=reading))


def _trace_and_build(call: ModelCall, options: Options) -> tuple[TracedModel, list[Fragment]]:
    """Build the fragments, with other roles for some sites if their usual ones are refused."""
    traced = trace_model(call, options.reading)
    try:
        return traced, build_fragments(traced, options)
    except NotConjugateError as first:
        refusal = first
    for reading in _other_roles(traced, options.reading):
        try:
            other = trace_model(call, reading)
            return other, build_fragments(other, options)
        except NotConjugateError as error:
            # A long positive site was surely meant as a rate, so this error is the apt one.
            if reading.rates and max(_scale_sizes(traced)) > thresholds.MAX_DIMENSIONS_BESIDE_MAP:
                refusal = error
    raise refusal


def _other_roles(traced: TracedModel, reading: Reading) -> Iterator[Reading]:
    def has(family: Any) -> bool:
        return any(isinstance(site.distribution, family) for site in traced.sites.values())

    if has(torch.distributions.Uniform):
        # A uniform site that enters otherwise than linearly may yet do as a hyperparameter.
        yield replace(reading, boxes=not reading.boxes)
    too_many = sum(_scale_sizes(traced)) > thresholds.MAX_DIMENSIONS_BESIDE_MAP
    if has(torch.distributions.Poisson | PoissonNormal) and too_many and not reading.rates:
        # Positive sites are then the unknowns of a linear rate. Fewer are better integrated.
        yield replace(reading, rates=True)


def _scale_sizes(traced: TracedModel) -> list[int]:
    latents = traced.latents.values()
    return [site.shape.numel() for site in latents if site.role is Role.SCALE and not site.held]


class ModelReader:
    """Reads one model under fixed options with any set of sites held, and each set only once."""

    def __init__(self, call: ModelCall, options: Options, scan: Callable[[], PriorScan]) -> None:
        self.call = call
        self.options = options
        self._scan = scan
        self._readings: dict[frozenset[str], tuple[TracedModel, FactorGraph]] = {}
        self._refusals: dict[frozenset[str], NotConjugateError] = {}

    def with_options(self, options: Options) -> ModelReader:
        """Return a reader of the same model under other options."""
        return ModelReader(self.call, options, self._scan)

    @property
    def scan(self) -> PriorScan:
        """The sites that are small enough to be held. The model is run for them on first use."""
        return self._scan()

    def dimensions(self, names: Collection[str]) -> int:
        """Count the unconstrained coordinates of these sites."""
        return dimensions(self.scan, names) if names else 0

    def refusal(self, held: frozenset[str]) -> NotConjugateError | None:
        """Return what is wrong with the rest of the model while these sites are held, if any."""
        if held not in self._readings and held not in self._refusals:
            try:
                self._readings[held] = self._read(held)
            except NotConjugateError as error:
                self._refusals[held] = error
            except ValueError as error:
                if self.dimensions(held) <= thresholds.FEW_DIMENSIONS:
                    raise
                # So many sites were held only on trial, at values that may not suit the model.
                self._refusals[held] = NotConjugateError(str(error))
        return self._refusals.get(held)

    def reading(self, held: frozenset[str]) -> tuple[TracedModel, FactorGraph]:
        """Return the trace and the graph with these sites held, not yet checked against Pyro."""
        if (refusal := self.refusal(held)) is not None:
            raise refusal
        return self._readings[held]

    def graph(self, held: frozenset[str]) -> FactorGraph:
        """Return the graph of `reading`."""
        return self.reading(held)[1]

    def is_slow_to_integrate(self, found: frozenset[str], held: frozenset[str]) -> bool:
        """Say whether the `held` sites that the search has `found` had better be linearised.

        That is so for several unbounded coordinates beside a picture, such as the position of a
        star. Under `vb.fit` it is also so for more than a few whose priors depend on fitted sites.
        """
        traced, _ = self.reading(held)
        unbounded = [n for n in found if not self._is_usual_cause(n) and self.dimensions([n]) > 1]
        if unbounded and any(isinstance(s.distribution, ImageField) for s in traced.sites.values()):
            return True
        effects = self.dimensions(held & traced.sites.keys())
        return self.options.effort is not None and effects > thresholds.MAX_DIMENSIONS_BESIDE_MAP

    def _read(self, held: frozenset[str]) -> tuple[TracedModel, FactorGraph]:
        options = self.options
        if held:
            values = {name: self.scan[name].value for name in held}
            options = holding(replace(options, bounds={}), values, following=False)
        traced, fragments = read_fragments(self.call, options)
        return traced, FactorGraph(traced, fragments, options)

    def fewest_held(self, named: frozenset[str]) -> frozenset[str]:
        """Return the `named` sites, and as few others as can be found that leave no refusal.

        The search is greedy. It adds the sites that each refusal blames until none is left, then
        drops those that prove needless, and last tries whether one small site can replace several.
        """
        first = self.refusal(named)
        enough = named
        while (error := self.refusal(enough)) is not None:
            suspects = self._suspects(error) - enough
            if not suspects:
                raise error if named else first or error
            enough |= {name for name in suspects if self._is_usual_cause(name)} or suspects

        best = self._pruned(enough, named)
        if len(best - named) > 1:
            for name in self._most_needless_first(enough - best):
                if self.dimensions([name]) < self.dimensions(best - named):
                    swapped = self._pruned(best | {name}, named | {name})
                    best = min(best, swapped, key=self.dimensions)

        if not self._can_integrate(best, named):
            sizes = ", ".join(f"'{name}' ({self.dimensions([name])})" for name in sorted(best))
            message = (
                f"The sites {sizes} would have to be integrated numerically, which takes at most "
                f"{thresholds.FEW_DIMENSIONS} dimensions, or {thresholds.MAX_DIMENSIONS} for the "
                "scales of other unknowns. Fix or share some."
            )
            raise NotConjugateError(message if first is None else f"{first} {message}")
        if best:
            _LOG.debug("The sites %s are held, so that the rest can be fitted.", sorted(best))
        return best

    def _can_integrate(self, held: frozenset[str], named: frozenset[str]) -> bool:
        """Say whether these sites are few, or are a few dozen hyperparameters of Gaussian ones."""
        size = self.dimensions(held)
        if size <= thresholds.FEW_DIMENSIONS:
            return True
        # An unbounded vector is more likely the unknowns themselves than their hyperparameters.
        unbounded = [self.dimensions([n]) for n in held - named if not self._is_usual_cause(n)]
        are_scalars = max(unbounded, default=1) == 1
        has_unknowns = held == named or bool(self.graph(held).blocks)
        return size <= thresholds.MAX_DIMENSIONS and has_unknowns and are_scalars

    def _suspects(self, error: NotConjugateError) -> set[str]:
        """Return the sites that a refusal blames, if they are small enough to hold on trial."""
        return {
            name
            for name in self.scan.keys() & (blamed(error) or ())
            if self._is_usual_cause(name)
            or self.dimensions([name]) <= 2 * thresholds.FEW_DIMENSIONS
        }

    def _is_usual_cause(self, name: str) -> bool:
        """Say whether the site is a param or is constrained, as scales and correlations are."""
        site = self.scan[name]
        return site.is_param or site.chart.bounds is None or site.chart.bounds.low is not None

    def _most_needless_first(self, names: Iterable[str]) -> list[str]:
        """Sort large and unconstrained sites to the front, as the engine fits those best itself."""
        return sorted(names, key=lambda n: (-self.dimensions([n]), self._is_usual_cause(n), n))

    def _pruned(self, held: frozenset[str], kept: frozenset[str]) -> frozenset[str]:
        """Release each site outside `kept` without which there is still no refusal."""
        for name in self._most_needless_first(held - kept):
            if self.refusal(held - {name}) is None:
                held -= {name}
        return held
