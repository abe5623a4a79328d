"""What `effort=` of `vb.fit` stands for, and which fits take the local spectrum.

See guides/spectral.md. Costs are counted in operations, never in seconds.
"""

from __future__ import annotations

import logging
import math
from typing import NamedTuple

from ..solvers import Spectral, choose, exact_costs, has_local_scales, suits_spectrum
from .graph import ClippedMarginals, FactorGraph, GaussianBlock

_LOG = logging.getLogger(__name__)
_PER_UNKNOWN = 1e6  # what an exact sweep's bookkeeping for one unknown is worth
_LOCAL_SCALES = 4  # how many times longer local scales make an exact fit
_BY_SPECTRUM = "variances from the local spectrum, as an exact fit would take far longer"


class Effort(NamedTuple):
    """How a level of effort trades time for precision.

    Attributes:
        spectral: The solver of a picture whose exact fit is too costly, or None for the best that
            `solver="auto"` affords.
        exact: The cost of an exact sweep up to which a picture is fitted exactly.
        integrated: The same, up to which its scales are integrated too.
        integrates: Whether any scales are integrated that the model does not force to be.
    """

    spectral: Spectral | None
    exact: float
    integrated: float
    integrates: bool = True


EFFORTS = {
    "quick": Effort(Spectral(budget=50_000, accuracy=math.inf), 1e9, 0.0, integrates=False),
    "normal": Effort(Spectral(budget=400_000, accuracy=0.11), 5e9, 1e9),
    "thorough": Effort(None, math.inf, math.inf),
}


def effort_named(name: str) -> Effort:
    if not isinstance(name, str) or name not in EFFORTS:
        raise ValueError(f"effort must be one of {list(EFFORTS)}; got {name!r}.")
    return EFFORTS[name]


def is_picture(graph: FactorGraph) -> bool:
    """Whether the graph is one linear block under differences on a grid, with one optimum."""
    if graph.options.solver is not None or graph.group.size > 1 or len(graph.blocks) != 1:
        return False
    block = graph.blocks[0]
    if not (isinstance(block, GaussianBlock) and block.anchor.exact) or block.curves or graph.held:
        return False
    if block.constraint.holds_mean or isinstance(block.constraint, ClippedMarginals):
        return False
    # Among many optima, the formula's errors would pick another one.
    if any(graph.is_rugged(f) or (f.signed and f.conjugate) for f in graph.fragments):
        return False
    return suits_spectrum(block.system)


def picture_cost(graph: FactorGraph) -> float:
    """Of a sweep of its exact fit, weighted by how many sweeps that takes."""
    system = graph.blocks[0].system
    factor = _LOCAL_SCALES if has_local_scales(system) else 1
    bookkeeping = _PER_UNKNOWN * system.size
    if bookkeeping * factor > EFFORTS["normal"].exact:  # a closer look would cost time itself
        return math.inf
    return (bookkeeping + min(exact_costs(system).values()).flops) * factor


def use_spectrum(graph: FactorGraph, solver: Spectral) -> None:
    """Give a picture's block the solver, for all its fits."""
    block = graph.blocks[0]
    _LOG.debug("The block of %s takes its %s.", list(block.parts), _BY_SPECTRUM)
    block.choice = choose(block.system, solver)._replace(reason=_BY_SPECTRUM)
    graph.is_routed = True
