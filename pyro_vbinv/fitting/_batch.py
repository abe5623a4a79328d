"""The checks and the bookkeeping by which a batch joins a stream.

Gaussian data go straight into the stream's sufficient statistics. Other data are first fitted under
their true likelihood, and then frozen at a quadratic bound. Statistics are filed under a label,
which is the observed site's name, with a number added if its noise formula differs between batches.
See guides/streaming.md.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._diagnostic import Diagnostic
from ..engine import (
    FactorGraph,
    Fit,
    State,
    belongs_to_data,
    ranges,
    refuse_parts,
    repeated_data,
    shared_row_sites,
    sites_in_data_plates,
    sites_sized_by_rows,
)
from ..fragments import Fragment
from ..operators import fixed_noise
from ..posterior import contents
from ..tracing import Formula, Latent, NotConjugateError, Role, TracedModel
from ._statistics import Key, Statistics, summarise
from ._stream import Stream

_MOST_FORMULAS = 64  # A site with more distinct noise formulas than this is refused.
# Formulas are code, so they are compared by their values at test points. The points lie around
# these values of the unconstrained hyperparameters, from very small to very large.
_TEST_LEVELS = (-9.0, -1.3, 0.4, 7.0)
_FORMULA_RTOL = 1e-9  # Formulas whose values agree to this relative error are the same.


class Batch(NamedTuple):
    """A batch that has been taken in, but not yet fitted.

    Attributes:
        stream: The stream, with the statistics of the batch's Gaussian data added.
        non_gaussian: The batch's other data fragments, which have no exact statistics.
        labels: By observed site, the label under which its statistics are filed.
        diagnostics: The doubts that reading the batch has raised.
    """

    stream: Stream
    non_gaussian: list[Fragment]
    labels: dict[str, str]
    diagnostics: list[Diagnostic]

    def frozen_at(self, fit: Fit) -> Stream:
        """Return the stream with the non-Gaussian data frozen at their bounds in `fit`."""
        statistics = dict(self.stream.statistics)
        for fragment in self.non_gaussian:
            label = self.labels[fragment.site]
            _add_statistics(statistics, label, fragment, fit.graph.latents, fit.q)
        return replace(self.stream, statistics=statistics)


def take_in(stream: Stream, traced: TracedModel, fit: Fit, approximate: bool) -> Batch:
    """Check a batch and add its Gaussian data to a copy of the stream.

    Args:
        stream: The stream so far, which is not changed.
        traced: The model, traced with the batch as its data.
        fit: The fit of that batch alone, before any sweep.
        approximate: Whether to accept likelihoods that are not Gaussian.
    """
    graph = fit.graph
    refuse_parts(graph.fragments, "streamed")
    _refuse_sites_of_rows(traced, graph)
    _check_same_sites(traced, graph, stream)
    observed = [f for f in graph.fragments if f.observed and f.size]
    if not any(fragment.rows for fragment in observed):
        raise ValueError("The batch holds no data: pass at least one row, observed with obs=.")
    stream, diagnostics = _with_model(stream, traced, fit)
    statistics = dict(stream.statistics)
    non_gaussian = []
    labels: dict[str, str] = {}
    for fragment in observed:
        # A part of a site that depends on nothing latent only adds to that site's constant.
        is_constant = not (fragment.rows or fragment.scales or fragment.parameters)
        key = next((key for key in statistics if key[0] == labels.get(fragment.site)), None)
        if is_constant and key is not None:
            total = statistics[key].constant + float(fragment.total_bound(fit.q))
            statistics[key] = replace(statistics[key], constant=total)
            continue
        _check_likelihood(fragment, approximate, graph)
        stream, label = _assign_label(stream, fragment, graph)
        labels[fragment.site] = label
        if fragment.traits.normal:
            _add_statistics(statistics, label, fragment, graph.latents, None)
        else:
            non_gaussian.append(fragment)
    if lost := sorted(stream.probes.keys() - stream.formulas.keys()):
        raise ValueError(
            f"The saved stream has a noise formula at {lost} that this batch does not state. Start "
            "with a batch that has the same formula, or fit all data with CAVI."
        )
    rows = sum(int((f.count > 0).expand(f.size).sum()) for f in observed if f.rows)
    stream = replace(
        stream, statistics=statistics, batches=stream.batches + 1, rows=stream.rows + rows
    )
    return Batch(stream, non_gaussian, labels, diagnostics)


def _with_model(stream: Stream, traced: TracedModel, fit: Fit) -> tuple[Stream, list[Diagnostic]]:
    """Return the stream with this batch's view of the model, and any doubts about that model.

    The first batch states the priors, and the latest one states the deterministic sites.
    """
    graph = fit.graph
    derived = _shared_derived_sites(traced, graph)
    observations = fit.identity.observations
    diagnostics = []
    if stream.model is None:
        assert fit.verifier is not None
        if sized_by_rows := sites_sized_by_rows(traced, fit.verifier.call, graph.latents):
            diagnostics.append(shared_row_sites(sized_by_rows, "batch"))
        priors = [fragment for fragment in graph.fragments if not fragment.observed]
        model = TracedModel(traced.latents, derived=derived, fixed=traced.fixed, dtype=traced.dtype)
        return replace(stream, model=model, priors=priors, repeated=observations), diagnostics
    repeated = {
        name: fingerprint
        for name, fingerprint in stream.repeated.items()
        if observations.get(name) == fingerprint
    }
    # A site that stays the same while others change is probably a penalty, and not data.
    if 0 < len(repeated) < len(observations):
        diagnostics.append(repeated_data(list(repeated), "batch"))
    model = replace(stream.model, derived=derived)
    return replace(stream, model=model, repeated=repeated), diagnostics


def _assign_label(stream: Stream, fragment: Fragment, graph: FactorGraph) -> tuple[Stream, str]:
    """Return the stream with the fragment's noise formulas recorded, and their label.

    Data share a label, and so are pooled, only if their noise scale is the same function of the
    hyperparameters.
    """
    stated = fragment.scales[0].formulas if fragment.scales else ()
    formulas = tuple((_first_element(formula), exponent) for formula, exponent in stated)
    test_values = [float(values[0]) for values in _at_test_points(stated, graph)]
    label = fragment.site
    number = 1
    while not _label_accepts(stream, label, test_values):
        number += 1
        if number > _MOST_FORMULAS:
            raise NotConjugateError(
                f"Site '{fragment.site}' has another noise formula in batch after batch, so it has "
                "no sufficient statistics. Fix its hyperparameters, or fit all data with CAVI."
            )
        label = f"{fragment.site} (formula {number})"
    probes = {**stream.probes, label: test_values} if test_values else stream.probes
    return replace(stream, formulas={**stream.formulas, label: formulas}, probes=probes), label


def _label_accepts(stream: Stream, label: str, test_values: Sequence[float]) -> bool:
    """Say whether a label is unused, or belongs to formulas with these values."""
    if label not in stream.probes and label not in stream.formulas:
        return True
    known = stream.probes.get(label, [])
    if len(known) != len(test_values):
        return False
    return np.allclose(known, test_values, rtol=_FORMULA_RTOL, atol=0, equal_nan=True)


def _first_element(formula: Formula) -> Formula:
    """Reduce a formula that is the same for all rows to one number, which suits any row count."""
    return Formula(formula.sites, lambda values: formula.evaluate(values).reshape(-1)[0])


def _at_test_points(formulas: Any, graph: FactorGraph) -> Iterator[Tensor]:
    """Yield the flat values of each (formula, exponent) pair at each test point."""
    for (formula, exponent), level in itertools.product(formulas, _TEST_LEVELS):
        values = {}
        for name in formula.sites:
            latent = graph.latents[name]
            values[name] = latent.bounds.constrain(level + fixed_noise(latent.shape.numel()))
        yield formula.evaluate(values).reshape(-1) ** exponent


def columns_of(latents: Mapping[str, Latent]) -> dict[str, slice]:
    """Return each Gaussian site's columns in the statistics."""
    return ranges({name: site for name, site in latents.items() if site.role is Role.GAUSSIAN})


def _shared_derived_sites(traced: TracedModel, graph: FactorGraph) -> dict[str, Any]:
    """Return the affine deterministic sites, except those with as many rows as the batch's data.

    Such a site, like the fitted values, is taken to belong to that batch alone.
    """
    lengths = {fragment.size for fragment in graph.fragments if fragment.observed}
    return {
        name: (rows, shape)
        for name, (rows, shape) in traced.derived.items()
        if len(rows) not in lengths
    }


def _add_statistics(
    statistics: dict[Key, Statistics],
    label: str,
    fragment: Fragment,
    latents: Mapping[str, Latent],
    q: State | None,
) -> None:
    """Merge a fragment's data into `statistics`, in place. Only non-Gaussian data need `q`."""
    sizes = {name: latent.shape.numel() for name, latent in latents.items()}
    for (_, scale), data in summarise(fragment, columns_of(latents), sizes, q):
        key = label, scale
        merged = statistics[key].plus(data) if key in statistics else data
        statistics[key] = merged.triangular()


def _check_likelihood(fragment: Fragment, approximate: bool, graph: FactorGraph) -> None:
    """Refuse data that have no sufficient statistics, unless they may and can be frozen."""
    is_normal = fragment.traits.normal
    formulas = [formula for scale in fragment.scales for formula in scale.formulas]
    noise_varies_by_row = any(
        len(values.nan_to_num().unique()) > 1 for values in _at_test_points(formulas, graph)
    )
    # A frozen bound can still follow the scale of a scale mixture, but no other hyperparameter.
    learns_parameter = any(parameter.sites for parameter in fragment.parameters)
    learns_scale = any(scale.powers or scale.formulas for scale in fragment.scales)
    needs_raw_data = learns_parameter or (learns_scale and not fragment.traits.scale_mixture)
    can_freeze = len(fragment.rows) == 1 and not needs_raw_data
    if noise_varies_by_row or not (is_normal or can_freeze):
        remedy = "Fix its hyperparameters, or use Normal noise, or fit all data with CAVI."
    elif not is_normal and not approximate:
        remedy = "Use Normal noise, or pass approximate=True."
    else:
        return
    raise NotConjugateError(
        f"Site '{fragment.site}' ({fragment.rule}) has no sufficient statistics, so it cannot "
        f"be streamed exactly. {remedy}"
    )


def _refuse_sites_of_rows(traced: TracedModel, graph: FactorGraph) -> None:
    """Refuse a latent site with a value for each datum, since it would grow with the stream."""
    for name, latent in graph.latents.items():
        by_datum = name in graph.local and belongs_to_data(latent, graph.fragments, graph.group)
        if by_datum or sites_in_data_plates(traced, [name]):
            raise NotConjugateError(
                f"Site '{name}' has one value for each row of the batch, so it cannot be streamed. "
                "Write the likelihood in its marginal form, and pass approximate=True."
            )


def _check_same_sites(traced: TracedModel, graph: FactorGraph, stream: Stream) -> None:
    """Refuse a batch whose latent sites differ from the stream's in name, shape or order."""
    shapes = {name: tuple(latent.shape) for name, latent in graph.latents.items()}
    if stream.model is not None:
        known = {name: tuple(latent.shape) for name, latent in stream.model.latents.items()}
    elif stream.posterior is not None:  # A loaded stream knows its sites only from its posterior.
        q = contents(stream.posterior).q
        known = {
            name: tuple(like.shape)
            for name, like in q.like.items()
            if name not in {*q.derived, *traced.fixed}
        }
    else:
        return
    # A batch may leave sites out, unless it is the first after a load and so states the priors.
    are_known = list(shapes.items()) == [item for item in known.items() if item[0] in shapes]
    lacks_priors = stream.model is None and shapes != known
    if not are_known or lacks_priors:
        raise ValueError(
            f"This batch gives the latent sites {shapes}, but the stream has {known}. Every batch "
            "needs the same columns."
        )
