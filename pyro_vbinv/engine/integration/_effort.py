"""How many nodes a model can afford. It counts operations, so that every machine decides alike."""

from __future__ import annotations

from ...cubature import Effort
from .._route import operations
from ..graph import FactorGraph
from ._family import Family, Retraced

_TOLERANCE = 0.02
_BUDGET = 4e11  # operations for one design
_CURVE = 500  # for each number that a nonlinear map computes, in each direction
_CALL = 3e7  # what a sweep's own overhead is worth


def affordable(graph: FactorGraph, retraced: bool = False) -> int:
    """The most nodes in one design, for a graph whose scales are held."""
    rows = sum(len(rows) for block in graph.blocks for rows in block.rows)
    sweep = _CALL + 2e3 * rows + operations(graph)
    gaussian = all(f.traits.normal or not f.rows for f in graph.fragments)
    sweeps = (1 if gaussian and graph.has_exact_bound else 5) + 5 * retraced
    sweep += sum(_CURVE * b.curves.work * min(b.size, 600) for b in graph.blocks if b.curves)
    sweeps *= 4 if graph.propagated or graph.is_curved else 1
    return int(min(_BUDGET / (sweep * sweeps), 2**27 / (rows + 1), 4096))


def effort_for(family: Family) -> Effort:
    graph = family.first.graph
    rough = graph.propagated or graph.is_curved  # each node then errs by about as much
    return Effort(_TOLERANCE * (2 if rough else 1), affordable(graph, isinstance(family, Retraced)))
