"""Joint draws of any sites, the deterministic ones included."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from torch import Tensor

from ..operators import ordinary_tensors
from ._approximation import Approximation
from ._computed import Computed
from ._fitted import Fitted
from ._mixture import Mixture


def drawable(q: Fitted) -> list[str]:
    """A file keeps only the marginals of the deterministic sites that are not affine."""
    return [name for name in q.like if name not in q.computed or isinstance(q.computed, Computed)]


def draw_sites(q: Fitted, count: int, names: Sequence[str]) -> dict[str, Tensor]:
    for name in names:
        q.joint(name)
        if name not in drawable(q):
            raise ValueError(
                f"A saved posterior keeps only the marginals of '{name}'. For joint draws, pass "
                "sample() to Predictive with the model."
            )
    complete = partial(_complete, q, names)
    draws = q.draw(count, complete) if isinstance(q, Mixture) else complete(0, q.draw(count))
    return {name: q.shaped(name, draws[name]) for name in names}


def _complete(
    q: Fitted, names: Sequence[str], node: int, draws: dict[str, Tensor]
) -> dict[str, Tensor]:
    part, added = q.parts[node] if isinstance(q, Mixture) else q, {}
    assert isinstance(part, Approximation)
    for name in (name for name in names if name not in draws):
        if name in part.derived:
            added[name] = part.image(part.derived[name], draws)
        else:
            assert isinstance(q.computed, Computed)
            with ordinary_tensors():
                added[name] = q.computed.at(name, node, draws)
    return draws | added
