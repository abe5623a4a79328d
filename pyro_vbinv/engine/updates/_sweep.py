"""One pass of coordinate ascent over every factor of q."""

from __future__ import annotations

from collections.abc import Mapping

from torch import Tensor

from ...solvers import SingularError
from ...tracing import Linear
from ..graph import FactorGraph, State
from ._gaussian import Messages, Quadratic, collect, update_block, with_nonnegative_weights
from ._linearised import update_linearised
from ._scales import update_scale
from ._shapes import update_shapes


class Breakdown(ArithmeticError):
    """A block's precision is singular. `error` says so in the user's terms."""

    def __init__(self, error: Exception) -> None:
        super().__init__(str(error))
        self.error = error


def main_messages(graph: FactorGraph, q: State, first: bool) -> dict[Linear, Quadratic]:
    """Return the messages that start a sweep, with weights that the solvers can take."""
    blocks = graph.main_blocks.values()
    messages = collect((f for block in blocks for f in block.owners.values()), q)
    for block in blocks:
        if first or not block.choice.plan.signed:
            messages.update(with_nonnegative_weights(block.owners.values(), q, messages))
        for rows, fragment in block.owners.items():
            weight = messages[rows].weight
            if not fragment.signed or (block.choice.plan.signed and fragment.conjugate):
                continue
            if fragment.conjugate:
                raise ValueError(
                    f"Site '{fragment.site}' needs an exact solver, such as \"sparse\"."
                )
            raised = block.usable_weight(weight, first)
            if raised is not weight:
                messages[rows] = messages[rows].with_weight(raised, q.rows(rows).mean)
    return {rows: messages[rows] for rows in graph.main_rows()}


def sweep(
    graph: FactorGraph,
    q: State,
    messages: Messages,
    weights: Mapping[Linear, Tensor],
    first: bool,
) -> State:
    """Update the main blocks, then the other sites in reverse model order, and last the shapes.

    Args:
        graph: The factor graph.
        q: The state before the sweep.
        messages: The messages to the main blocks, from `main_messages`.
        weights: The weights for their precisions, which may be extrapolated from the messages'.
        first: Whether this is the first sweep, in which the messages come from guessed moments.
    """

    def update_gaussian(
        index: int, q: State, messages: Messages, weights: Mapping[Linear, Tensor]
    ) -> State:
        try:
            update = update_linearised if graph.blocks[index].nonlinear else update_block
            return update(graph, index, q, messages, weights, first)
        except SingularError as error:
            raise Breakdown(graph.blocks[index].unidentified(error)) from None

    for index in graph.main_blocks:
        q = update_gaussian(index, q, messages, weights)
    # A coefficient block takes its turn in the place of its first site.
    block_at = {next(iter(block.parts)): index for index, block in graph.coefficient_blocks.items()}
    for name in reversed(graph.latents):
        if name in block_at:
            index = block_at[name]
            fresh = collect(graph.blocks[index].owners.values(), q)
            q = update_gaussian(index, q, fresh, {rows: m.weight for rows, m in fresh.items()})
        elif name in graph.scales:
            q = q.with_marginals({name: update_scale(graph, name, q)})
    return update_shapes(graph, q) if graph.shapes else q
