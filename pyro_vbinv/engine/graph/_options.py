"""What the user, or a preset, asks of a fit. The planner turns it into a `Strategy`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from ...solvers import Group, Solver
from ...tracing import Latent, Reading, Role

Preference = bool | Literal["auto"]  # With "auto" the planner decides for each site.


@dataclass(frozen=True)
class Options:
    """The request for a fit. `AutoConjugate` documents the fields that are not listed here.

    Attributes:
        reading: How the tracer reads the model. It holds the sites of `point_estimate=`.
        init: Starting means by site, an earlier fit, or None.
        point_unknowns: Whether the Gaussian sites are points, as for `MAP` and `Gibbs`.
        point_scales: Whether the other sites are points too.
        group: The processes over which the data are spread.
        effort: The effort given to `vb.fit`, which lets the planner choose the method. It is None
            for a guide that the user has built.
        weak_data: Whether a plain fit has shown that the data under link functions are too weak for
            the variational bound, so that "auto" propagates them.
        streamed: Whether the data are the statistics of a stream.
    """

    solver: Solver | None = None
    collapsed: Preference = False
    reading: Reading = field(default_factory=Reading)
    factorize: bool = False
    init: Any = None
    bounds: Mapping[str, Any] = field(default_factory=dict)
    truncation: str = "auto"
    integrate: frozenset[str] | None = None
    propagate: Preference = False
    linearize: bool = True
    point_unknowns: bool = False
    point_scales: bool = False
    group: Group = field(default_factory=Group)
    effort: str | None = None
    weak_data: bool = False
    streamed: bool = False

    def is_point(self, latent: Latent) -> bool:
        """Say whether the site's q is a point mass."""
        if latent.point:
            return True
        return self.point_unknowns if latent.role is Role.GAUSSIAN else self.point_scales


def check_names(argument: str, names: Any, known: Any, kind: str = "latent sites") -> None:
    """Refuse site names that the model does not have."""
    if unknown := sorted(set(names) - set(known)):
        raise ValueError(f"{argument} names {unknown}, but the model's {kind} are {sorted(known)}.")
