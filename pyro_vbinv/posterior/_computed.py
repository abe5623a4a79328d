"""The deterministic sites that are not affine, and joint draws of sites of any kind.

Such a site has no marginal in closed form. Its values come from replaying the torch calls that the
trace recorded, at draws of the latent sites.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from ..fragments import Marginal, Point
from ..operators import FLOAT, ordinary_tensors, seeded
from ..solvers import in_progress
from ..tracing import Symbolic, Tape, batched, plain, sites_in, widen
from ._approximation import Approximation
from ._empirical import Empirical
from ._fitted import DRAWS_AT_ONCE, SUMMARY_DRAWS, Fitted, draws_for, placeholder
from ._joint import CHUNK_ENTRIES
from ._mixture import Mixture
from ._sampled import Sampled

_Q = TypeVar("_Q", Approximation, Mixture)


def with_computed(q: _Q, traced: Sequence[Mapping[str, Tensor]]) -> _Q:
    """Return q with those of the traced deterministic sites added that depend only on its sites.

    `traced` holds the sites' symbolic values, in one mapping for each node of a mixture, or in a
    single mapping for one fit.
    """
    names = [name for name, value in traced[0].items() if sites_in([value]) <= q.like.keys()]
    if not names:
        return q
    first = next(iter(q.like.values()))
    like = {
        name: placeholder(plain(traced[0][name]).shape, first.dtype, first.device) for name in names
    }
    return replace(q, like={**q.like, **like}, computed=Computed(q, traced, names))


class Computed(Mapping[str, Marginal]):
    """The marginals of the nonlinear deterministic sites, each estimated when first asked for."""

    def __init__(
        self, q: Approximation | Mixture, traced: Sequence[Mapping[str, Tensor]], names: list[str]
    ) -> None:
        self._q = q
        self._traced = traced
        self._names = names
        self._cache: dict[str, Marginal] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __getitem__(self, name: str) -> Marginal:
        if name not in self._cache:
            with seeded(), ordinary_tensors():
                self._cache[name] = self._marginal(name)
        return self._cache[name]

    def at(self, name: str, node: int, draws: Mapping[str, Tensor]) -> Tensor:
        """Return the site's values at draws of the latent sites from one node."""
        return _evaluate(self._traced[node][name], self._q.as_unknowns(draws))

    def _marginal(self, name: str) -> Marginal:
        """Summarise the site from draws, unless it is a constant."""
        q = self._q
        first = self._traced[0][name]
        is_shared = all(symbols[name] is first for symbols in self._traced)
        if is_shared and not isinstance(first, Symbolic):
            return Point(widen(first).to(FLOAT).flatten())
        count = draws_for(q, SUMMARY_DRAWS)
        if isinstance(q, Mixture):
            strata = q.strata(count)
        else:
            batches = in_progress(range(0, count, DRAWS_AT_ONCE))
            strata = ((0, q.draw(DRAWS_AT_ONCE)) for _ in batches)
        values = torch.cat([self.at(name, node, draws) for node, draws in strata])
        if values.isnan().any():
            raise ValueError(
                f"The deterministic site '{name}' is NaN in some of the posterior's draws. Keep "
                "the argument of a log or a root positive."
            )
        return Sampled.of(values, values.new_full((len(values),), 1 / len(values)))


def _evaluate(symbol: Tensor, draws: Mapping[str, Tensor]) -> Tensor:
    """Return a traced value at each of the draws, as (count, elements)."""
    count = len(next(iter(draws.values())))
    if not isinstance(symbol, Symbolic):
        return widen(symbol).to(FLOAT).flatten().expand(count, -1)
    tape = Tape([symbol], whole=True)
    names = sorted(symbol.sites)
    sizes = [draws[name].shape[1] for name in names]
    entries_per_draw = sum(sizes) + sum(step.plain.numel() for step in tape.steps)

    def at_one_draw(joined: Tensor) -> list[Tensor]:
        return tape.values(dict(zip(names, joined.split(sizes))))

    at_once = CHUNK_ENTRIES // entries_per_draw
    (values,) = batched(at_one_draw, torch.cat([draws[name] for name in names], 1), at_once)
    return values.reshape(count, -1).to(FLOAT)


def drawable(q: Fitted) -> list[str]:
    """Return the sites that can be drawn jointly.

    That is all of them, unless q was loaded: a file keeps only the marginals of `computed` sites.
    """
    can_replay = isinstance(q, Empirical) or isinstance(q.computed, Computed)
    return [name for name in q.like if can_replay or name not in q.computed]


def draw_sites(q: Fitted, count: int, names: Sequence[str]) -> dict[str, Tensor]:
    """Return `count` joint draws of the named sites, in the sites' own shapes and dtypes."""
    for name in names:
        q.require_site(name)
        if name not in drawable(q):
            raise ValueError(
                f"A saved posterior keeps only the marginals of '{name}'. For joint draws, pass "
                "sample() to Predictive with the model."
            )
    complete = partial(_with_deterministic, q, names)
    if isinstance(q, Empirical):
        draws = q.draw(count, names)
    elif isinstance(q, Mixture):
        draws = q.draw(count, complete)
    else:
        draws = complete(0, q.draw(count))
    return {name: q.shaped(name, draws[name]) for name in names}


def _with_deterministic(
    q: Fitted, names: Sequence[str], node: int, draws: dict[str, Tensor]
) -> dict[str, Tensor]:
    """Return one node's draws, with the values added of the named sites that they lack."""
    part = q.parts[node] if isinstance(q, Mixture) else q
    assert isinstance(part, Approximation)
    added = {}
    for name in names:
        if name in draws:
            continue
        if name in part.derived:
            added[name] = part.rows_at(part.derived[name], draws)
        else:
            assert isinstance(q.computed, Computed)
            with ordinary_tensors():
                added[name] = q.computed.at(name, node, draws)
    return draws | added
