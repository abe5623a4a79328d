"""The record of how a model is to be fitted."""

from __future__ import annotations

import enum
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..graph import FactorGraph


class Schedule(enum.Enum):
    """Which solvers make the sweeps, and in which order. See guides/solvers.md.

    Each value says so in words, for `explain()` and `summary()`.
    """

    ONE_SOLVER = "one solver makes every sweep"
    WARM_UP = "cheap sweeps will warm the fit up, as exact ones are costly"
    WARMING_UP = "cheap sweeps are warming the fit up, as exact ones are costly"
    EXACT_FINISH = "an exact solver finishes what a warm-up began"
    SPECTRAL = "a formula gives the sweeps' variances, and draws check it"


class Starts(NamedTuple):
    """The starts that are tried beside the usual one.

    Attributes:
        chain: Try smooth and sparse starts of LS-APC's chain, which ends much as it starts.
        mirrored: Try two opposite random starts of a nonlinear map, whose sign may be ambiguous.
        wider: Start again from wider scales if a scale ends up overruling the data.
        further: Search on if the optimum of a nonlinear map leaves a misfit.
    """

    chain: bool = False
    mirrored: bool = False
    wider: bool = False
    further: bool = False


@dataclass(frozen=True, eq=False)
class Strategy:
    """Everything that the planner has decided about one fit.

    Only this package makes one. A fallback or a change of solver is a new strategy, so the one that
    a finished fit holds says how its result was reached. `tolerance` and `extrapolation` derive the
    settings of the sweeps from it, and `describe` puts it into words.

    Attributes:
        graph: The model as it was read. Its fragments are the sites' rules, and its blocks hold
            their solvers.
        schedule: The order of the solvers.
        starts: The other starts to try.
        required: The sites that are integrated because the model or the user demands it.
        chosen: The scales that are integrated only because mean field would serve them badly.
        maximised: The held sites that have no prior, and are maximised over instead.
        obstacle: Why any other global sites are left to mean field.
        needs_pilot: Whether a plain fit comes before the integration, to guide its search.
        tol: The tolerance that the user asked for, or None for the default.
        fallbacks: What has been tried and given up, in words.
    """

    graph: FactorGraph
    schedule: Schedule = Schedule.ONE_SOLVER
    starts: Starts = Starts()
    required: frozenset[str] = frozenset()
    chosen: frozenset[str] = frozenset()
    maximised: frozenset[str] = frozenset()
    obstacle: str = "that is its default"
    needs_pilot: bool = False
    tol: float | None = None
    fallbacks: tuple[str, ...] = ()

    @property
    def held(self) -> frozenset[str]:
        """The sites that an outer loop sets, with a fit of the rest at each of their values."""
        return self.required | self.chosen

    def with_tol(self, tol: float | None) -> Strategy:
        """Return the same strategy with the tolerance that a run asks for."""
        return replace(self, tol=tol)

    def for_one_start(self) -> Strategy:
        """Return the same strategy for one start among several that are tried anyway."""
        return replace(self, starts=Starts())

    def for_new_fit(self) -> Strategy:
        """Return the same strategy with solvers that share no state with those of this one."""
        if self.schedule is Schedule.WARM_UP:  # A warm-up makes solvers of its own.
            return self
        return replace(self, graph=self.graph.for_new_fit())
