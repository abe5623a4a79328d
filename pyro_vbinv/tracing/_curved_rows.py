"""Make rows of a value that is not linear in the unknowns, or say why not."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol

import torch
from torch import Tensor

from ..operators import FLOAT, Adjoint, compose, select
from ._curve import Curve
from ._forms import NotConjugateError
from ._rows import Linear
from ._smoothness import rough_step
from ._symbolic import Symbolic, quoted


class _Site(Protocol):
    """What is needed of a `Site`."""

    @property
    def count(self) -> Tensor: ...

    @property
    def latents(self) -> Mapping[str, Any]: ...

    def refusal(self, cause: str, remedy: str) -> NotConjugateError: ...


def curved_rows(site: _Site, value: Symbolic, what: str) -> Linear:
    """Their terms and offset are those of the tangent at the values that were traced."""
    latents = {name: latent for name, latent in site.latents.items() if name in value.sites}
    if value.sites - latents.keys():
        cause = f"{what} depends on sites that are not fitted"
        raise site.refusal(cause, "Give those sites fixed values.")
    own = {name: latent for name, latent in latents.items() if not latent.held}
    if others := [name for name, latent in own.items() if not latent.is_unknown]:
        raise site.refusal(
            f"{what} is not linear, and depends on the hyperparameters {quoted(others)}",
            "Keep a site that sets a scale out of it.",
        )
    ends = [0, *itertools.accumulate(latent.shape.numel() for latent in own.values())]
    parts = {name: slice(a, b) for name, a, b in zip(own, ends, ends[1:])}
    held = {name: latents[name].value.flatten().to(FLOAT) for name in value.held}
    seen = (site.count > 0).expand(value.shape).flatten()
    curve = Curve(value, seen, parts, ends[-1], held)
    if (name := rough_step(curve.tape)) is not None:
        raise site.refusal(
            f"{what} depends on {quoted(own)} through `{name}`, which autograd cannot "
            "differentiate",
            "Write a smooth form of it, such as a sigmoid for a threshold.",
        )
    start = torch.cat([latent.value.flatten().to(FLOAT) for latent in own.values()])
    if not (image := curve.at(start[None])[0]).isfinite().all():
        raise site.refusal(
            f"{what} is not finite at the centre of the priors of {quoted(own)}",
            "Keep rates, and the arguments of logs and roots, positive: give the unknowns a "
            "positive prior, or take their exp. Or pass a valid start to AutoConjugate(init=).",
        )
    tangent = curve.jacobian(start)
    terms = {
        name: compose(tangent, Adjoint(select(torch.arange(p.start, p.stop), (curve.size,))))
        for name, p in parts.items()
    }
    terms = dict.fromkeys(parts, tangent) if len(parts) == 1 else terms
    return with_curve(Linear(terms, image - tangent.matvec(start[None])[0]), curve)


def with_curve(rows: Linear, curve: Curve) -> Linear:
    """The same tangent with this curve, which follows any held sites."""

    def at(values: Mapping[str, Tensor]) -> Linear:
        moved = replace(curve, held={name: values[name] for name in curve.held})
        return Linear(rows.terms, rows.offset, curve=moved)

    return Linear(rows.terms, rows.offset, at if curve.held else None, frozenset(curve.held), curve)
