"""Say in words what the guide made of a model."""

from __future__ import annotations

from collections.abc import Sequence

from ._fit import Fit
from ._scale_update import update_scale


class Text(str):
    """A report that shows as it prints."""

    def __repr__(self) -> str:
        return str(self)


def table(rows: Sequence[Sequence[str]]) -> str:
    """Left-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def explain(fit: Fit) -> Text:
    graph, families, solvers = fit.graph, {}, []
    for block in graph.blocks:
        family = "Gaussian" if block.support is None else "truncated Gaussian"
        family += f", joint over {', '.join(block.parts)}" * (len(block.parts) > 1)
        families.update(dict.fromkeys(block.parts, "point estimate" if block.point else family))
        solver, _, reason = block.choice
        solvers.append(
            f"solver for {', '.join(block.parts)} ({block.size} unknowns): {solver.name}, {reason}"
        )
    for name, marginal in fit.q.marginals.items():
        fresh = name in graph.scales and not fit.started
        families[name] = (update_scale(graph, name, fit.q) if fresh else marginal).family
    rows = [("site", "shape", "q", "rule")]
    for name in dict.fromkeys([*graph.latents, *(fragment.site for fragment in graph.fragments)]):
        rules = [f.rule for f in graph.fragments if f.site == name and f.rule] or ["EM step"]
        if name in graph.shapes:
            rules.append("Newton steps on the bound")
        shape = str(tuple(graph.latents[name].shape)) if name in graph.latents else ""
        rows.append((name, shape, families.get(name, "observed"), "; ".join(rules)))
    return Text("\n".join([table(rows), *solvers]))
