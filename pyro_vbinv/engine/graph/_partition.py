"""Divide the Gaussian sites into blocks, and give each its kind and its constraint."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from ...fragments import Fragment, coefficient_rows_of
from ...operators import FLOAT, as_tensor
from ...tracing import Latent, Linear, NotConjugateError, Role, blaming, quoted
from ._block import Block, GaussianBlock, PointBlock
from ._constraints import Box, BoxedMean, ClippedMarginals, Constraint, TruncationEP
from ._options import Options
from ._rows import PriorOrigin, ranges


def partition(
    latents: Mapping[str, Latent], fragments: Sequence[Fragment], options: Options
) -> list[list[str]]:
    """Return the names of the sites in each block.

    Gaussian sites that share rows share a block, unless the user has asked to factorise them.
    A point estimate never shares one with a site that has a Gaussian q.
    """
    groups = {n: [n] for n, latent in latents.items() if latent.role is Role.GAUSSIAN}
    if not options.factorize:
        for fragment in fragments:
            for rows in fragment.rows:
                for point in (False, True):
                    _join(groups, [n for n in rows.terms if options.is_point(latents[n]) == point])
    blocks: dict[int, list[str]] = {}
    for name, group in groups.items():
        blocks.setdefault(id(group), []).append(name)
    return [names for names in blocks.values() if sum(latents[n].shape.numel() for n in names)]


def _join(groups: dict[str, list[str]], names: Sequence[str]) -> None:
    """Merge the groups of these sites, by union by size. The sites of a group share one list."""
    for name in names[1:]:
        small, large = sorted((groups[name], groups[names[0]]), key=len)
        if small is not large:
            large += small
            groups.update(dict.fromkeys(small, large))


def holds_coefficients(owners: Mapping[Linear, Fragment]) -> bool:
    """Say whether the sites of the block with these rows multiply another block's."""
    return any(rows in coefficient_rows_of(fragment) for rows, fragment in owners.items())


def make_block(
    latents: Mapping[str, Latent],
    fragments: Sequence[Fragment],
    options: Options,
    anchor: PriorOrigin,
    improper: bool,
) -> Block:
    """Build the block of these sites. `improper` says whether a prior that touches them is."""
    owners = {
        rows: fragment
        for fragment in fragments
        for rows in fragment.rows
        if len(rows) or options.group.size > 1  # Rows that are empty here may not be elsewhere.
        if not latents.keys().isdisjoint(rows.terms)
    }
    is_point = options.is_point(next(iter(latents.values())))
    _refuse_split_maps(latents, owners, is_point)
    _refuse_own_coefficients(owners)
    if holds_coefficients(owners):  # The solver that the user named is for the main unknowns.
        options = replace(options, solver=None)
    if is_point:
        constraint = _point_constraint(latents, options)
        return PointBlock(latents, owners, constraint, anchor, options, improper)
    constraint = _gaussian_constraint(latents, owners, options)
    return GaussianBlock(latents, owners, constraint, anchor, options, improper)


def _refuse_split_maps(
    latents: Mapping[str, Latent], owners: Mapping[Linear, Fragment], is_point: bool
) -> None:
    """Refuse a nonlinear map that takes sites from both this block and another."""
    for rows, fragment in owners.items():
        if rows.curve is None:
            continue
        outside = rows.terms.keys() - latents.keys()
        if outside:
            refusal = NotConjugateError(
                f"Site '{fragment.site}' is not linear in {quoted(rows.terms)}, which must then "
                "share one q. Drop factorize=, and give priors to any point estimates among them."
            )
            raise blaming(refusal, frozenset(latents if is_point else outside))


def _refuse_own_coefficients(owners: Mapping[Linear, Fragment]) -> None:
    """Refuse a block that holds both sides of a bilinear factor, which is not Gaussian in both."""
    for fragment in dict.fromkeys(owners.values()):
        in_block = owners.keys() & fragment.rows
        coefficients = set(coefficient_rows_of(fragment))
        if in_block & coefficients and in_block - coefficients:
            raise NotConjugateError(
                f"Site '{fragment.site}' shares other factors with its own coefficients. Pass "
                "factorize=True."
            )


def _supports(latents: Mapping[str, Latent]) -> dict[str, Any]:
    """Return the ends of each bounded site. A flux is left out, as its prior enforces its own."""
    ends = {n: (site.bounds.low, site.bounds.high) for n, site in latents.items() if not site.flux}
    return {
        n: (low, high) for n, (low, high) in ends.items() if low is not None or high is not None
    }


def _point_constraint(latents: Mapping[str, Latent], options: Options) -> Constraint:
    """Return the constraint of a point estimate, for which a support is just another box."""
    box = _box(latents, {**_supports(latents), **options.bounds})
    return Constraint() if box is None else BoxedMean(box)


def _gaussian_constraint(
    latents: Mapping[str, Latent], owners: Mapping[Linear, Fragment], options: Options
) -> Constraint:
    """Return a truncation for bounded priors, or else a box on the mean for the user's bounds."""
    support = _box(latents, _supports(latents))
    box = _box(latents, options.bounds)
    if support is None:
        return Constraint() if box is None else BoxedMean(box)
    if box is not None:
        raise ValueError(f"bounds cannot be combined with the truncated priors of {list(latents)}.")

    # The chain of LS-APC keeps its published rule, unless expectation propagation is allowed.
    is_chain = any(map(coefficient_rows_of, owners.values()))
    ep_by_default = not is_chain or options.propagate is not False
    uses_ep = {"auto": ep_by_default, "ep": True, "marginal": False}[options.truncation]
    if not uses_ep:
        return ClippedMarginals(support)
    with_prior_rows = {fragment.site for fragment in owners.values()}
    flat = [torch.full((s.shape.numel(),), n not in with_prior_rows) for n, s in latents.items()]
    return TruncationEP(support, torch.cat(flat))


def _box(latents: Mapping[str, Latent], limits: Mapping[str, Any]) -> Box | None:
    """Stack the sites' (low, high) limits into bounds on the vector; None if none is finite."""
    if latents.keys().isdisjoint(limits):
        return None
    parts = ranges(latents)
    size = sum(site.shape.numel() for site in latents.values())
    box = torch.tensor([[-math.inf], [math.inf]], dtype=FLOAT).repeat(1, size)
    for name in parts.keys() & limits.keys():
        shape = latents[name].shape
        try:
            for side, end in zip(box, limits[name], strict=True):
                if end is not None:
                    end = as_tensor(end, "a bound").detach().cpu()
                    is_full_size = end.numel() == shape.numel()
                    side[parts[name]] = (end if is_full_size else end.expand(shape)).flatten()
            valid = bool((box[0] < box[1]).all())
        except (TypeError, ValueError, RuntimeError):
            valid = False
        if not valid:
            raise ValueError(
                f"bounds['{name}'] must be (low, high) with low < high, each None, a number "
                f"or an array of shape {tuple(shape)}."
            )
    return (box[0], box[1]) if box.isfinite().any() else None
