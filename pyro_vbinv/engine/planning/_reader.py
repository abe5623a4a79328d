"""Find a way to read a model that leaves something which the engine can fit.

The engine takes models that are linear in their Gaussian sites. Others become so if a few global
sites are held at constants, or if their nonlinear maps are linearised. `_first_reading` lists the
ways in the order in which they are tried.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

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
    latent_nodes,
    trace_model,
)
from ..graph import FactorGraph, Options, check_names
from ._linearisation import flux_options, linearised_options, refuse_local_products, rescaled_starts
from ._overflow import starts_without_overflow
from ._prior_scan import PriorScan, dimensions, scan_priors
from ._rules import build_fragments

_LOG = logging.getLogger(__name__)
_Found = TypeVar("_Found")
# A matrix that the unknowns make may be singular at the values with which a linear model is read.
_NOT_LINEAR = (NotConjugateError, torch.linalg.LinAlgError)


def read_without_integration(
    call: ModelCall, options: Options
) -> tuple[TracedModel, list[Fragment], Options]:
    """Read a model with no site held, and also return the options under which that worked."""

    def attempt(own: Options) -> tuple[tuple[TracedModel, list[Fragment], Options], int]:
        return (*read_fragments(call, own), own), 0

    return _despite_overflow(
        partial(_first_reading, attempt=attempt, max_dimensions=0), call, options
    )


def read_with_integration(call: ModelCall, options: Options) -> tuple[ModelReader, frozenset[str]]:
    """Return a reader of the model, and the sites that it must hold.

    Those are the sites that `options.integrate` names, and as few others as can be found.
    """
    return _despite_overflow(_read_with_integration, call, options)


def _read_with_integration(call: ModelCall, options: Options) -> tuple[ModelReader, frozenset[str]]:
    named = options.integrate or frozenset()
    scan = cache(partial(scan_priors, call, options.reading.starts))
    if named:
        _check_named(call, options, scan(), named)

    def attempt(own: Options) -> tuple[tuple[ModelReader, frozenset[str]], int]:
        reader = ModelReader(call, own, scan)
        held = reader.fewest_held(named)
        return (reader, held), reader.dimensions(held - named)

    reader, held = _first_reading(call, options, attempt, thresholds.MAX_DIMENSIONS)
    is_as_written = reader.options is options
    if is_as_written and reader.is_slow_to_integrate(held - named, held):
        # Each of very many nodes would need a trace and a fit of its own. An approximation is far
        # quicker, even with its check.
        reason = NotConjugateError(f"Integrating {sorted(held)} would take minutes.")
        with suppress(*_NOT_LINEAR):
            other, fewer = _later_reading(call, options, attempt, thresholds.MAX_DIMENSIONS, reason)
            if not other.is_slow_to_integrate(fewer - named, fewer):
                return other, fewer
    return reader, held


def _despite_overflow(
    read: Callable[[ModelCall, Options], _Found], call: ModelCall, options: Options
) -> _Found:
    """Read a model, and once more at smaller values if it overflows at the usual ones."""
    try:
        return read(call, options)
    except ValueError:
        starts = starts_without_overflow(call)
        if not starts:
            raise
    return read(call, replace(options, reading=replace(options.reading, starts=starts)))


def _first_reading(
    call: ModelCall,
    options: Options,
    attempt: Callable[[Options], tuple[_Found, int]],
    max_dimensions: int,
) -> _Found:
    """Return the result of the first of these readings that works.

    1. The model as it is written.
    2. With sites under wide priors read as positive unknowns, and not in their logs.
    3. With its nonlinear maps linearised, but a few global sites in them integrated.
    4. With its nonlinear maps linearised in all their sites.

    The second and third are passed over if they hold more than `MAX_DIMENSIONS_BESIDE_MAP`
    dimensions, unless the fourth would then linearise a non-centred effect.

    Args:
        call: The model and its arguments.
        options: The options of the first reading.
        attempt: Reads the model under some options. It returns its result and the number of
            dimensions that it had to hold, or raises `NotConjugateError`.
        max_dimensions: The most dimensions that `attempt` may hold.
    """
    try:
        return attempt(options)[0]
    except _NOT_LINEAR as error:
        if not options.linearize:
            raise
        refusal = error
    return _later_reading(call, options, attempt, max_dimensions, refusal)


def _later_reading(
    call: ModelCall,
    options: Options,
    attempt: Callable[[Options], tuple[_Found, int]],
    max_dimensions: int,
    refusal: Exception,
) -> _Found:
    """Go on with the readings of `_first_reading`, after the `refusal` of the first."""
    _LOG.debug("The model is not fitted as it is written: %s", refusal)
    if not options.point_unknowns:
        refuse_local_products(call, refusal, least=max_dimensions + 1)

    alternatives = flux_options(call, options)
    if max_dimensions:
        alternatives.append(linearised_options(options, singles=False))
    with_many_held = None
    for other in alternatives:
        with suppress(*_NOT_LINEAR):
            found, held = attempt(other)
            if held <= thresholds.MAX_DIMENSIONS_BESIDE_MAP:
                _LOG.debug("It is read with the fluxes %s.", list(other.reading.fluxes))
                return found
            with_many_held = found

    if max_dimensions:
        try:
            refuse_local_products(call, refusal, least=1)
        except NotConjugateError:  # The scale of a non-centred effect must never be linearised.
            if with_many_held is None:
                raise
            return with_many_held
    _LOG.debug("Its nonlinear maps are linearised in all their sites.")
    return attempt(linearised_options(options, singles=True))[0]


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
                if self.dimensions(held) <= thresholds.MAX_DIMENSIONS:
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

        if self.dimensions(best) > thresholds.MAX_DIMENSIONS:
            sizes = ", ".join(f"'{name}' ({self.dimensions([name])})" for name in sorted(best))
            message = (
                f"The sites {sizes} would have to be integrated numerically, which takes at most "
                f"{thresholds.MAX_DIMENSIONS} dimensions. Fix or share some, or use NUTS."
            )
            raise NotConjugateError(message if first is None else f"{first} {message}")
        if best:
            _LOG.debug("The sites %s are held, so that the rest can be fitted.", sorted(best))
        return best

    def _suspects(self, error: NotConjugateError) -> set[str]:
        """Return the sites that a refusal blames, if they are small enough to hold on trial."""
        return {
            name
            for name in blamed(error) or ()
            if name in self.scan and self.dimensions([name]) <= 2 * thresholds.MAX_DIMENSIONS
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


def _check_named(call: ModelCall, options: Options, scan: PriorScan, named: frozenset[str]) -> None:
    """Refuse sites in `integrate=` that cannot be integrated."""
    if options.reading.own is not None:
        raise ValueError("A part of an AutoGuideList cannot integrate; drop integrate=.")
    if lacking := sorted(named - scan.keys()):
        check_names("integrate", lacking, list(latent_nodes(call.sketch())))
        raise NotConjugateError(
            f"integrate names {lacking}, which are discrete or have far more than "
            f"{thresholds.MAX_DIMENSIONS} elements. Name only a few continuous global sites."
        )
    if params := sorted(name for name in named if scan[name].is_param):
        raise ValueError(f"integrate names the params {params}, which have no prior. Sample them.")
    if both := sorted(named & set(options.reading.points)):
        raise ValueError(f"integrate and point_estimate both name {both}; drop one.")
