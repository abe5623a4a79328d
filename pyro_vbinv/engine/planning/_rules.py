"""The choice of each site's update rule: mean field, collapsed, or expectation propagation (EP).

| rule | when |
|---|---|
| EP | the density has no other rule; `propagate=True`; or "auto" and a heavy tail but no field |
| EP, for weak data | "auto", a link function, and the planner has found the data weak |
| EP, alongside | some other site is propagated, and this one is log-concave or not conjugate |
| collapsed | no site is propagated, and `collapsed=True`; or "auto" and the family allows it |
| mean field | otherwise |

See guides/collapsed.md and guides/propagation.md.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ...fragments import (
    Fragment,
    Gain,
    GroupedRows,
    LocalScales,
    LocalVariant,
    Normal,
    Propagated,
    Propagating,
    build,
    coefficient_rows_of,
)
from ...tracing import Latent, NotConjugateError, Role, Site, TracedModel, blaming, quoted, sites_in
from ..graph import Options, Preference, is_local, touched

_LOG = logging.getLogger(__name__)
_Latents = Mapping[str, Latent]


def build_fragments(model: TracedModel, options: Options) -> list[Fragment]:
    """Return every site's fragments, in the model's order."""
    sites = [*model.sites.values(), *model.padding.values()]
    mean_field = _build_all(sites, collapsed=False, ready={})
    propagated = _with_propagation(mean_field, model.latents, options)
    if propagated is not None:
        return propagated
    if options.collapsed is False:
        return mean_field
    # A picture's prior has no mixing variable to collapse, and is costly to build twice.
    ready = {f.site: f for f in mean_field if isinstance(f, GroupedRows)}
    return _build_all(sites, options.collapsed, ready)


def _build_all(
    sites: Sequence[Site], collapsed: Preference, ready: Mapping[str, Fragment]
) -> list[Fragment]:
    fragments = []
    for site in sites:
        fragments += [ready[site.name]] if site.name in ready else _build_site(site, collapsed)
    return [
        f.local_rule() if isinstance(f, LocalVariant) and is_local(f.site, f.size, fragments) else f
        for f in fragments
    ]


def _build_site(site: Site, collapsed: Preference) -> list[Fragment]:
    try:
        return build(replace(site, collapsed=collapsed is not False))
    except NotConjugateError as refusal:
        if collapsed != "auto":
            raise blaming(refusal, sites_in(site.symbols)) from refusal.__cause__
    _LOG.debug("Site '%s' has no collapsed rule, and is left to mean field.", site.name)
    return _build_site(site, collapsed=False)


def _with_propagation(
    fragments: Sequence[Fragment], latents: _Latents, options: Options
) -> list[Fragment] | None:
    """Put EP in the place of mean field where it is wanted; return None if that is nowhere."""
    # A site that multiplies another has a q of its own, and so has no meaningful cavity.
    coefficients = {n for f in fragments for rows in coefficient_rows_of(f) for n in rows.terms}
    candidates = [
        f if f.site in coefficients else _with_local_scales(f, fragments, latents, options)
        for f in fragments
    ]
    wanted = [f for f in candidates if f.site not in coefficients and _wants_ep(f, options)]
    if not wanted:
        return None

    unknowns = {name for fragment in wanted for name in fragment.rows[0].terms}
    points = frozenset(name for name in unknowns if options.is_point(latents[name]))
    if options.factorize or options.bounds or points:
        if options.propagate == "auto" and not any(map(_has_only_ep, wanted)):
            return None
        refusal = NotConjugateError(
            f"Site '{wanted[0].site}' is fitted by expectation propagation, which needs one joint "
            f"q for {quoted(unknowns)}. Drop factorize=, bounds= and point estimates of those "
            "sites."
        )
        raise blaming(refusal, points)

    _LOG.debug("Expectation propagation is used, for the sake of %s.", [f.site for f in wanted])
    return [
        Propagated(candidate)
        if isinstance(candidate, Propagating) and _joins_ep(candidate, latents, options)
        else fragment
        for fragment, candidate in zip(fragments, candidates)
    ]


def _has_only_ep(fragment: Fragment) -> bool:
    return isinstance(fragment, Propagating) and fragment.gain is Gain.EVERYTHING


def _wants_ep(fragment: Fragment, options: Options) -> bool:
    """Say whether the fragment is, by itself, a reason to use expectation propagation."""
    if not isinstance(fragment, Propagating) or not fragment.rows[0].terms or fragment.improper:
        return False
    if _has_only_ep(fragment):
        return not options.point_unknowns
    if options.propagate == "auto":
        if options.weak_data and fragment.has_link:
            return True
        return fragment.gain is Gain.ACCURACY and not fragment.traits.is_field
    return bool(options.propagate)


def _joins_ep(fragment: Propagating, latents: _Latents, options: Options) -> bool:
    """Say whether the fragment is propagated, given that some fragment is."""
    rows = fragment.rows[0]
    if not rows.terms or not len(rows) or any(options.is_point(latents[n]) for n in rows.terms):
        return False
    if _wants_ep(fragment, options) or not fragment.conjugate:
        return True
    return fragment.log_concave and options.collapsed is not False


def _with_local_scales(
    fragment: Fragment, fragments: Sequence[Fragment], latents: _Latents, options: Options
) -> Fragment:
    """Merge a normal with the prior of its one local scale, so that EP can integrate that out.

    Any other fragment is returned as it is. Under `propagate=True`, a prior with a learned scalar
    parent is refused, so that the reader holds that parent.
    """
    if options.propagate is False or type(fragment) is not Normal or fragment.drift is not None:
        return fragment
    powers = fragment.scale.powers
    names = [
        name
        for name in powers
        if not latents[name].held and is_local(name, latents[name].shape.numel(), fragments)
    ]
    if len(names) != 1 or powers[names[0]].elements is not None:
        return fragment
    local = latents[names[0]]
    priors = [f for f in fragments if f is not fragment and local.name in touched(f)]
    if len(priors) != 1 or not _is_plain_prior(priors[0], local, options):
        return fragment

    parents = touched(priors[0]) - {local.name}
    merged = LocalScales(fragment, local, priors[0], parents)
    learned = frozenset(name for name in parents if not latents[name].held)
    if not learned:
        return fragment if merged.is_tempered else merged
    if options.propagate == "auto" or any(latents[name].shape.numel() > 1 for name in learned):
        return fragment
    refusal = NotConjugateError(
        f"The prior of the local scales '{local.name}' depends on {quoted(learned)}, which "
        "expectation propagation cannot then learn. Integrate it, or multiply by it instead."
    )
    raise blaming(refusal, learned)


def _is_plain_prior(prior: Fragment, local: Latent, options: Options) -> bool:
    """Say whether the fragment is the site's own proper prior, with no mask or weight."""
    if prior.site != local.name or prior.improper or not (prior.count == 1).all():
        return False
    return local.role is Role.SCALE and not options.is_point(local)
