"""Find a way to read a model that leaves something which the engine can fit.

The engine takes models that are linear in their Gaussian sites. Others become so if some global
sites are held at constants, if a density is read as a function of linear predictors, or if their
nonlinear maps are linearised. The first of these readings that works is taken.

| reading | it may hold |
|---|---|
| as the model is written | a few dimensions |
| sites under wide priors as positive unknowns, and not in their logs | two dimensions |
| densities of one predictor for each datum | a few dimensions |
| as it is written, if a vector of scales has too wide a prior to be linearised | dozens |
| maps linearised, but not in their global sites | two; more for a non-centred effect |
| maps linearised in all their sites, unless that takes in a non-centred effect | a few |
| as it is written | dozens |
| densities of several predictors for each datum | dozens |
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, TypeVar

import torch

from ... import _thresholds as thresholds
from ...fragments import Fragment, JointRows
from ...tracing import ModelCall, NotConjugateError, TracedModel, latent_nodes
from ..graph import Options, check_names
from ._linearisation import (
    flux_options,
    linearised_options,
    predictor_options,
    refuse_local_products,
    wide_sites,
)
from ._overflow import starts_without_overflow
from ._prior_scan import PriorScan, scan_priors
from ._reader import ModelReader, read_fragments

_LOG = logging.getLogger(__name__)
_Found = TypeVar("_Found")
# A matrix that the unknowns make may be singular at the values with which a linear model is read.
_NOT_LINEAR = (NotConjugateError, torch.linalg.LinAlgError)


class _Read(NamedTuple):
    """A reading that has worked.

    Attributes:
        options: Those under which it has.
        traced: The model's trace.
        fragments: Its fragments.
        held: The sites that are held.
        dimensions: Their number of coordinates, without those of the sites that the user named.
        reader: A reader under the same options, if sites may be held at all.
    """

    options: Options
    traced: TracedModel
    fragments: list[Fragment]
    held: frozenset[str] = frozenset()
    dimensions: int = 0
    reader: ModelReader | None = None

    @property
    def has_few_held(self) -> bool:
        return self.dimensions <= thresholds.FEW_DIMENSIONS


_Attempt = Callable[[Options], _Read]  # It raises `NotConjugateError` if the reading fails.


def read_without_integration(
    call: ModelCall, options: Options
) -> tuple[TracedModel, list[Fragment], Options]:
    """Read a model with no site held, and also return the options under which that worked."""

    def read(call: ModelCall, options: Options) -> _Read:
        def attempt(own: Options) -> _Read:
            return _Read(own, *read_fragments(call, own))

        return _first_reading(call, options, attempt, may_hold=False)

    found = _despite_overflow(read, call, options)
    return found.traced, found.fragments, found.options


def read_with_integration(call: ModelCall, options: Options) -> tuple[ModelReader, frozenset[str]]:
    """Return a reader of the model, and the sites that it must hold.

    Those are the sites that `options.integrate` names, and as few others as can be found.
    """
    found = _despite_overflow(_read_with_integration, call, options)
    assert found.reader is not None
    return found.reader, found.held


def _read_with_integration(call: ModelCall, options: Options) -> _Read:
    named = options.integrate or frozenset()
    scan = cache(partial(scan_priors, call, options.reading.starts))
    if named:
        _check_named(call, options, scan(), named)

    def attempt(own: Options) -> _Read:
        reader = ModelReader(call, own, scan)
        held = reader.fewest_held(named)
        traced, graph = reader.reading(held)
        return _Read(own, traced, graph.fragments, held, reader.dimensions(held - named), reader)

    def is_slow(read: _Read) -> bool:
        return read.reader is not None and read.reader.is_slow_to_integrate(
            read.held - named, read.held
        )

    found = _first_reading(call, options, attempt, may_hold=True)
    if found.options is options and found.has_few_held and is_slow(found):
        # Each of very many nodes would need a trace and a fit of its own. An approximation is far
        # quicker, even with its check.
        reason = NotConjugateError(f"Integrating {sorted(found.held)} would take minutes.")
        with suppress(*_NOT_LINEAR):
            others = _later_readings(call, options, attempt, True, reason, None)
            return next(other for other in others if not is_slow(other))
    return found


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


def _first_reading(call: ModelCall, options: Options, attempt: _Attempt, may_hold: bool) -> _Read:
    """Return the first of the module's readings that works."""
    as_written = None
    refusal: Exception
    try:
        as_written = attempt(options)
        if as_written.has_few_held or not options.linearize:
            return as_written
        refusal = NotConjugateError(f"The sites {sorted(as_written.held)} would all be held.")
    except _NOT_LINEAR as error:
        if not options.linearize:
            raise
        refusal = error
    _LOG.debug("The model is not fitted as it is written, if that can be helped: %s", refusal)
    return next(_later_readings(call, options, attempt, may_hold, refusal, as_written))


def _later_readings(
    call: ModelCall,
    options: Options,
    attempt: _Attempt,
    may_hold: bool,
    refusal: Exception,
    as_written: _Read | None,
) -> Iterator[_Read]:
    """Yield the readings after the first that work, and then raise the most apt refusal.

    Args:
        call: The model and its arguments.
        options: The options of the first reading.
        attempt: Reads the model under some options.
        may_hold: Whether `attempt` may hold sites.
        refusal: What speaks against the first reading.
        as_written: That reading, if it works with many sites held.
    """

    first_cause = _cause(refusal)
    failures: list[Exception] = []

    def tried(own: Options) -> _Read | None:
        try:
            return attempt(own)
        except _NOT_LINEAR as error:
            _LOG.debug("Another reading fails: %s", error)
            failures.append(error)
            return None

    has_local_products = False
    if not options.point_unknowns:
        try:
            refuse_local_products(call, refusal, least=may_hold * thresholds.FEW_DIMENSIONS + 1)
        except NotConjugateError as error:
            has_local_products = True
            refusal = error

    with_many_held = None
    for own in [] if has_local_products else flux_options(call, options):
        if (found := tried(own)) is not None and found.has_few_held:
            if found.dimensions <= thresholds.MAX_DIMENSIONS_BESIDE_MAP:
                yield found
            with_many_held = found

    by_predictors = tried(predictor_options(options))
    of_predictors = failures[-1] if by_predictors is None else None
    joint = [f for f in getattr(by_predictors, "fragments", ()) if isinstance(f, JointRows)]
    if not joint and as_written is not None:
        by_predictors = None
    has_no_hard_rows = all(not len(fragment.rows[1]) for fragment in joint)
    if by_predictors is not None and by_predictors.has_few_held and has_no_hard_rows:
        yield by_predictors
    if as_written is not None:
        wide = as_written.held.intersection(wide_sites(call))
        if any(as_written.traced.latents[name].bounds.is_positive for name in wide):
            yield as_written

    if not has_local_products:
        try:
            found = _linearised(call, options, attempt, may_hold, refusal, with_many_held)
            # Many held sites need the evidence's gradient, which a linearised node lacks.
            if found.has_few_held or as_written is None:
                yield found
        except _NOT_LINEAR as error:
            refusal = error
        if of_predictors is not None and _cause(refusal) == first_cause != _cause(of_predictors):
            refusal = of_predictors  # Only the general rule has got beyond the first obstacle.
    others = filter(None, [as_written, by_predictors])
    yield from sorted(others, key=lambda read: read.dimensions)
    raise refusal


def _cause(refusal: Exception) -> str:
    """Return the first sentence of a refusal."""
    return str(refusal).partition(". ")[0]


def _linearised(
    call: ModelCall,
    options: Options,
    attempt: _Attempt,
    may_hold: bool,
    refusal: Exception,
    with_many_held: _Read | None,
) -> _Read:
    """Read the model with its maps linearised, with as few held sites as is safe."""
    if may_hold:
        with suppress(*_NOT_LINEAR):
            found = attempt(linearised_options(options, singles=False))
            if found.dimensions <= thresholds.MAX_DIMENSIONS_BESIDE_MAP:
                return found
            with_many_held = found if found.has_few_held else with_many_held
        try:
            refuse_local_products(call, refusal, least=1)
        except NotConjugateError:  # The scale of a non-centred effect must never be linearised.
            if with_many_held is None:
                raise
            return with_many_held
    _LOG.debug("The model's nonlinear maps are linearised in all their sites.")
    found = attempt(linearised_options(options, singles=True))
    if not found.has_few_held and not any(r.curve for f in found.fragments for r in f.rows):
        raise refusal
    return found


def _check_named(call: ModelCall, options: Options, scan: PriorScan, named: frozenset[str]) -> None:
    """Refuse sites in `integrate=` that cannot be integrated."""
    if options.reading.own is not None:
        raise ValueError("A part of an AutoGuideList cannot integrate; drop integrate=.")
    if lacking := sorted(named - scan.keys()):
        check_names("integrate", lacking, list(latent_nodes(call.sketch())))
        raise NotConjugateError(
            f"integrate names {lacking}, which are discrete or have more than "
            f"{thresholds.MAX_DIMENSIONS} elements. Name only a few continuous global sites."
        )
    if params := sorted(name for name in named if scan[name].is_param):
        raise ValueError(f"integrate names the params {params}, which have no prior. Sample them.")
    if both := sorted(named & set(options.reading.points)):
        raise ValueError(f"integrate and point_estimate both name {both}; drop one.")
