"""Checks on the hyperparameters: collapsed, at a boundary, or too narrow. See guides/scales.md."""

from __future__ import annotations

from collections.abc import Iterator

import torch

from ... import _thresholds as thresholds
from ..._diagnostic import Diagnostic, diagnostic
from ...fragments import Point, Rescaled
from ...operators import FLOAT
from ..graph import Options
from ..iteration import Fit, Proposal, collapses
from ..updates import sweep
from ._result import Result

_PERTURBATION = 0.02  # The shift in a scale's log whose effect on the next sweep is measured.
_LEAST_RATIO = 1 / 40  # Mean field is never taken to be narrower than this share of the truth.
_MANY_ROWS = 1000  # From here on, a bound on the ratio is tried before a sweep is spent on it.
_EQUAL_ELEMENTS = 1e-4  # Unconstrained elements this close together have merged.
_OVERFLOW = 200  # An unconstrained value this large has run off to infinity.
_FAR = 5  # An unconstrained step of this length leads most of the way to an end of the support.
_FLAT = 0.01  # The bound has no peak if such a step costs fewer nats than this.


def collapsed_scales(result: Result) -> Iterator[Diagnostic]:
    """Report a noise level or a prior's scale that is running to zero."""
    for fragment, scales, _ in collapses(result.fit):
        if fragment.observed:
            yield diagnostic(
                "noise_collapsed",
                [fragment.site, *scales],
                f"The noise level {scales} of site '{fragment.site}' is running to zero: the fit "
                "reproduces the data, which do not tell noise from signal. State the noise level, "
                "or give it an informative prior.",
            )
        else:
            yield diagnostic(
                "prior_collapsed",
                [fragment.site, *scales],
                f"The fit of site '{fragment.site}' went flat: its scale {scales} ran towards zero "
                'and the prior overrules the data. With normalization="rows", use "rank"; '
                "otherwise fix the scale or give it an informative prior, unless the data hold no "
                "signal.",
            )


def estimates_at_boundary(result: Result) -> Iterator[Diagnostic]:
    """Report point estimates of sites whose density has no peak."""
    fit = result.fit
    graph = fit.graph
    names = [] if result.integral is None else list(result.integral.at_boundary)
    if graph.group.size == 1:
        swept = set(graph.options.reading.points) & {*graph.scales, *graph.shapes}
        names += [n for n in sorted(swept) if _has_merged(fit, n) or _rises_outwards(fit, n)]
    for name in names:
        remedy = "Drop its point estimate, and use vb.fit."
        if graph.latents[name].is_param:
            remedy = "Sample it from a prior, in place of pyro.param."
        yield diagnostic(
            "estimate_at_boundary",
            [name],
            f"The point estimate of '{name}' runs to a boundary, where the density has no peak: an "
            "end of its support, or one value for all its elements. The other sites are "
            f"conditioned on that, and may be far off. {remedy}",
        )


def _has_merged(fit: Fit, name: str) -> bool:
    """Say whether the site's elements have become equal, under a prior with a learned spread."""
    graph = fit.graph
    free = graph.latents[name].bounds.unconstrain(fit.q.marginals[name].mean())
    priors = [fragment for fragment in graph.neighbours[name] if fragment.site == name]
    others = (other for other in graph.latents if other != name)
    is_learned = any(prior in graph.neighbours[other] for other in others for prior in priors)
    return is_learned and len(free) > 1 and float(free.max() - free.min()) < _EQUAL_ELEMENTS


def _rises_outwards(fit: Fit, name: str) -> bool:
    """Say whether the bound fails to fall as an extreme element moves towards its support's end."""
    graph = fit.graph
    bounds = graph.latents[name].bounds
    free = bounds.unconstrain(fit.q.marginals[name].mean())
    if not (free.abs() < _OVERFLOW).all():
        return True
    if bounds.low is None and bounds.high is None:
        return False
    height = float(graph.bound(fit.q, graph.neighbours[name]))
    for index, step in ((int(free.argmin()), -_FAR), (int(free.argmax()), _FAR)):
        moved = free.clone()
        moved[index] += step
        q = fit.q.with_marginals({name: Point(bounds.constrain(moved))})
        if graph.bound(q, graph.neighbours[name]) > height - _FLAT:
            return True
    return False


def narrow_scales(result: Result) -> Iterator[Diagnostic]:
    """Report global scales whose intervals mean field leaves much too narrow.

    The true width comes from linear response, which costs one exact sweep for each scale.
    """
    fit = result.fit
    graph = fit.graph
    is_exact = bool(graph.blocks) and all(block.has_exact_bound for block in graph.blocks)
    if not (fit.converged and is_exact) or graph.group.size > 1 or graph.options.point_unknowns:
        return
    for name in graph.scales:
        if name in graph.local or graph.is_point(name) or not _scales_a_plain_prior(fit, name):
            continue
        try:
            ratio = _width_ratio(fit, name)
        except ArithmeticError:
            continue
        is_mixture = any(fragment.traits.scale_mixture for fragment in graph.neighbours[name])
        if ratio < (thresholds.NARROW_RATIO_MIXTURE if is_mixture else thresholds.NARROW_RATIO):
            yield diagnostic(
                "narrow_scale",
                [name],
                f"The interval of '{name}' is much too narrow: mean field gives about "
                f"{max(ratio, 0.01):.0%} of its true width, and may shift it too. "
                + _remedy(graph.options),
            )


def _remedy(options: Options) -> str:
    if options.streamed:
        return "Pass more batches, or give all the data at once to vb.fit, which integrates it."
    if options.effort is None:
        return "Use vb.fit, which integrates it."
    if options.effort == "quick":
        return 'Drop effort="quick", which leaves all scales to mean field.'
    return "Integrate it with AutoConjugate(integrate=...), or check the fit with vb.sample."


def _scales_a_plain_prior(fit: Fit, name: str) -> bool:
    """Say whether the site scales a unimodal prior that has one row for each element.

    Among many optima a curvature says little, and nobody reports the scales of a picture's prior.
    """
    return any(
        [len(rows) for rows in f.rows] == [f.size] and not fit.graph.is_multimodal(f)
        for f in fit.graph.neighbours[name]
        if not f.observed and f.site != name
    )


def _width_ratio(fit: Fit, name: str) -> float:
    """Return mean field's width of the log scale over the true one, for its worst element.

    If a sweep passes on the share J of a shift in the log, the true curvature is 1 − J times that
    of mean field. Elements that are well known even at their true width count as one.
    """
    marginal = fit.q.marginals[name]
    logs = marginal.moment(0)
    one_sigma = torch.tensor([[0.16], [0.84]], dtype=FLOAT).expand(2, len(logs))
    spread = marginal.quantile(one_sigma).log().diff(dim=0)[0] / 2
    least_ratio = max(_LEAST_RATIO, _lower_bound_on_ratio(fit, name))
    if spread.max() < thresholds.UNCERTAIN_LOG_SCALE * least_ratio:
        return 1.0
    shift = torch.full_like(logs, _PERTURBATION)
    moved = fit.q.with_marginals({name: Rescaled((logs + shift).exp(), marginal, shift)})
    after = sweep(fit.graph, *Proposal.plain(fit.graph, moved), first=False)
    passed_on = (after.marginals[name].moment(0) - logs) / shift
    ratios = (1 - passed_on).clamp(min=1e-6).sqrt()
    is_uncertain = spread > thresholds.UNCERTAIN_LOG_SCALE * ratios
    return float(torch.where(is_uncertain, ratios, 1.0).min())


def _lower_bound_on_ratio(fit: Fit, name: str) -> float:
    """Bound the ratio without a sweep, for one scale of many conjugate rows; else return zero.

    1 − J is about the means' share in the rows' energy. The bound allows for an eighth of that.
    """
    users = [fragment for fragment in fit.graph.neighbours[name] if fragment.rows]
    if len(users) != 1 or fit.graph.latents[name].shape.numel() > 1 or not users[0].conjugate:
        return 0.0
    rows = users[0].rows[0]
    weight = (fit.last.weights or {}).get(rows)
    if weight is None or len(weight) < _MANY_ROWS:
        return 0.0
    moments = fit.q.rows(rows)
    return float(weight @ moments.mean.square() / (weight @ moments.square) / 8) ** 0.5
