"""Notice data whose edges contradict a blur's boundary condition. See docs/pictures.md."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ... import _thresholds as thresholds
from ..._diagnostic import Diagnostic, diagnostic
from ...fragments import Fragment, Propagated
from ...solvers import CirculantPreconditioner, System, conjugate_gradients, stencil_spectrum
from ..graph import Block, PointBlock
from ..iteration import Fit
from ..updates import collect
from ._result import Result

# The interior must have this many rows, or this multiple of the edge's. In a smaller one, the
# picture's own structure may all lie near the edge.
_LEAST_INTERIOR = 200
_LEAST_INTERIOR_RATIO = 3
_LEAST_REMAINDER = 0.01  # The interior is taken to keep at least this share of the energy.
_CG_STEPS = 40  # The test needs only a rough solve.
_CG_TOLERANCE = 0.1
_STANDARD_ERRORS = 4  # The edge's misfit must also exceed the interior's by so many.


def wrong_boundary(result: Result) -> Iterator[Diagnostic]:
    """Report each data site whose rows near the frame cost far more to explain than the others."""
    fit = result.fit
    if fit.graph.group.size > 1:
        return
    for index, block in enumerate(fit.graph.blocks):
        for which, fragment in enumerate(block.owners.values()):
            edge = block.stated_operators[which].boundary_rows() if fragment.observed else None
            if edge is None or not _can_tell(block, fragment):
                continue
            ratio, error = _edge_ratio(fit, index, block, which, edge)
            if ratio > thresholds.EDGE_MISFIT and math.log(ratio) > _STANDARD_ERRORS * error:
                yield diagnostic(
                    "wrong_boundary",
                    [fragment.site],
                    f"The blur's boundary does not suit site '{fragment.site}': data near the edge "
                    f"are {ratio:.2g} times as hard to explain as the rest, which spreads ripples "
                    'over the picture. A crop holds light from outside. Pass boundary="open", or '
                    "use vb.models.Restoration(psf).",
                )


def _can_tell(block: Block, fragment: Fragment) -> bool:
    """Say whether the rows are linear and unconstrained, and their slopes measure their misfit."""
    if isinstance(block, PointBlock) or block.constraint.bounds_mean or block.nonlinear:
        return False
    return fragment.rows_are_residuals or not isinstance(fragment, Propagated)


def _edge_ratio(
    fit: Fit, index: int, block: Block, which: int, edge: Tensor
) -> tuple[float, float]:
    """Return how much harder the edge is to explain than the rest, and the error of its log.

    The ratio is the energy, or weighted sum of squares, that dropping the edge rows frees for each
    of them, over what is left for each other datum. At fixed weights that is an F statistic.

    Args:
        fit: The finished fit.
        index: The block's index in the graph.
        block: The block of the picture.
        which: The index of the data's rows among the block's.
        edge: Whether each of those rows depends on the boundary condition.
    """
    q = fit.q
    system = block.choice.plan.system
    messages = collect(block.owners.values(), q)
    weights = [weight.clamp(min=0) for weight in q.gaussians[index].weights]
    slopes = []
    energies = []
    for rows in block.rows:
        message = messages[rows]
        slope = message.shift - message.curvature * q.rows(rows).mean
        slopes.append(slope)
        energies.append(torch.where(message.weight > 0, slope.square() / message.curvature, 0))

    data_count = sum(int((w > 0).sum()) for w, rows in zip(weights, system.rows) if rows.data)
    edge_count = int((edge & (weights[which] > 0)).sum())
    interior_count = data_count - edge_count
    if not edge_count or interior_count < min(_LEAST_INTERIOR_RATIO * edge_count, _LEAST_INTERIOR):
        return 1.0, math.inf

    # Dropping the edge frees its own energy, and what the other rows shed as the mean then moves.
    weights[which] = weights[which] * ~edge
    reduced = System([replace(rows, pool=None) for rows in system.rows], system.grid)
    gradient = reduced.rows[which].operator.rmatvec((slopes[which] * edge)[None])
    freed = float(energies[which][edge].sum()) + _inverse_form(reduced, weights, gradient)
    total = sum(float(energy.sum()) for energy in energies)
    # Rows that the prior fixes, such as tilted or truncated ones, can make `freed` exceed `total`.
    left = max(total - freed, _LEAST_REMAINDER * total)
    ratio = freed * interior_count / (edge_count * left) if left > 0 else 1.0
    return ratio, math.sqrt(2 / edge_count + 2 / interior_count)


def _inverse_form(system: System, weights: list[Tensor], gradient: Tensor) -> float:
    """Return gᵀ Q⁻¹ g for the gradient g, by a few steps of CG, which can only understate it."""
    diagonal = system.diagonal(weights)
    diagonal = diagonal.clamp(min=1e-6 * float(diagonal.mean()))
    spectra = [stencil_spectrum(rows, system.grid) for rows in system.rows]
    preconditioner = CirculantPreconditioner(system, weights, diagonal, spectra)
    step = conjugate_gradients(
        system.precision(weights), preconditioner, gradient, _CG_TOLERANCE, max_iter=_CG_STEPS
    ).x
    return float((gradient * step).sum())
