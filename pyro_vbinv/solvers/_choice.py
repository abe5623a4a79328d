"""The choice of a solver, by its name or by its estimated cost. See guides/solvers.md.

`choose` picks the solver for a whole fit. `exact_finish` picks the one that follows a warm-up by
conjugate gradients. Their limits stand in `_thresholds.py`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from .. import _thresholds as thresholds
from ..operators import fixed_noise
from ._contract import Cost, Covariance, Plan, Solver, System
from ._memory import TooLargeError, require, room
from ._merged import MergedPlan, Merger, has_many_small_sets
from .direct import (
    Dense,
    Diagonal,
    Dual,
    LowRank,
    Sparse,
    SparsePlan,
    Thinned,
    ThinnedCovariance,
    thinning_by_reach,
)
from .iterative import Iterative, IterativeCovariance, has_image_field

SOLVERS = {kind.name: kind for kind in (Dense, Dual, Sparse, LowRank, Diagonal, Iterative)}


class Choice(NamedTuple):
    """A solver, its plan for one system, and the reason for choosing it in words."""

    solver: Solver
    plan: Plan
    reason: str

    def for_system(self, system: System) -> Choice:
        """Return the same solver, planned for rows that have other entries."""
        if system is self.plan.system:
            return self
        if isinstance(self.plan, MergedPlan):
            return self._replace(plan=choose(system, self.solver).plan)
        return self._replace(plan=self.plan.renewed(system) or self.solver.plan(system))

    def for_new_fit(self, system: System) -> Choice:
        """Return the same solver with a plan for `system` that no earlier fit has left state in."""
        if self.plan.stateless:
            return self
        return self._replace(plan=choose(system, self.solver).plan)

    def because(self, reason: str) -> Choice:
        """Return the same choice with another reason."""
        return self._replace(reason=reason)


def as_solver(solver: str | Solver) -> Solver | None:
    """Return the solver that a user's argument names, or None for "auto"."""
    if isinstance(solver, Solver):
        return solver
    if solver != "auto" and solver not in SOLVERS:
        raise ValueError(f"solver must be one of {['auto', *SOLVERS]}; got {solver!r}.")
    return None if solver == "auto" else SOLVERS[solver]()


def choose(system: System, solver: Solver | None) -> Choice:
    """Plan the given solver, or pick one by the first line of this table that applies.

    | system | solver |
    |---|---|
    | many small sets of rows | merge them, and choose again |
    | a linearised map | `Dense`, else `Dual`, if affordable |
    | any other | the cheapest of `Dense`, `Dual` and `Sparse`, if affordable |
    | no exact solver is affordable | `Iterative` |
    """
    if has_many_small_sets(system) and (solver is None or solver.merges_rows):
        merger = Merger(system)
        choice = choose(merger.merged, solver)
        return choice._replace(plan=MergedPlan(merger, choice.plan))
    if solver is not None:
        return _named(system, solver)
    if system.curved:
        return _for_linearisation(system)
    rows = system.group.gather(sum(own.operator.shape[0] for own in system.rows)).max()
    allowed = thresholds.EXACT_FLOPS
    if has_image_field(system):
        allowed = thresholds.EXACT_FLOPS_IMAGE_FIELD
    allowed = max(allowed, thresholds.EXACT_FLOPS_PER_ROW * float(rows))
    exact, costs = _cheapest_exact(system, allowed)
    if exact is not None:
        return exact
    reason = f"no exact solver fits in time and memory (flops: {costs})"
    return _named(system, Iterative()).because(reason)


def plan_for(system: System, solver: Solver | None) -> Plan:
    """Plan a solver that is known to suit the system, or else the one that `choose` picks."""
    return choose(system, None).plan if solver is None else solver.plan(system)


def _named(system: System, solver: Solver) -> Choice:
    """Plan a solver, or refuse it if it cannot work here."""
    if system.group.size > 1 and not solver.shareable:
        raise ValueError(
            f'solver="{solver.name}" needs all rows in one process; use "dense" or "iterative".'
        )
    require(_worst_cost(solver, system).memory, solver.name)
    return Choice(solver, solver.plan(system), "asked for")


def _for_linearisation(system: System) -> Choice:
    """Pass over `Sparse`, whose analysis would have to be made again in each sweep."""
    for solver in (Dense(), Dual()):
        cost = solver.cost(system)
        if cost.flops <= thresholds.EXACT_FLOPS_LINEARISED and cost.memory <= room():
            return Choice(solver, solver.plan(system), "exact, and quick to plan for each Jacobian")
    return _named(system, Iterative()).because("an exact solver is too slow for each Jacobian")


def _worst_cost(solver: Solver, system: System) -> Cost:
    """Return the highest cost over all processes, so that they all decide alike."""
    return Cost(*(float(system.group.gather(part).max()) for part in solver.cost(system)))


def exact_costs(system: System, sparse: Sparse | None = None) -> dict[Solver, Cost]:
    """Estimate the cost of each exact solver worth a look. That of `sparse` is a lower bound."""
    if system.group.size > 1:
        return {Dense(): _worst_cost(Dense(), system)}
    costs: dict[Solver, Cost] = {own: _worst_cost(own, system) for own in (Dense(), Dual())}
    if min(costs.values()).flops > thresholds.SPARSE_ANALYSIS_FLOPS:
        sparse = sparse or Sparse()
        costs[sparse] = sparse.cost(system)
    return costs


def _cheapest_exact(
    system: System, allowed: float, sparse: Sparse | None = None
) -> tuple[Choice | None, str]:
    """Return the cheapest exact solver within `allowed` flops, if any, and all costs in words."""
    costs = exact_costs(system, sparse)
    plans: dict[Solver, Plan] = {}

    def cheapest() -> Solver | None:
        affordable = [
            own for own, cost in costs.items() if cost.flops <= allowed and cost.memory <= room()
        ]
        return min(affordable, key=costs.__getitem__, default=None)

    solver = cheapest()
    if isinstance(solver, Sparse):  # Only the symbolic analysis shows its true cost.
        try:
            plans[solver] = solver.plan(system)
            analysed = plans[solver]
            while hasattr(analysed, "base"):
                analysed = analysed.base
            assert isinstance(analysed, SparsePlan)
            costs[solver] = max(costs[solver], analysed.cost)
        except TooLargeError:
            del costs[solver]
    table = ", ".join(f"{own.name} {cost.flops:.0e}" for own, cost in costs.items())
    solver = cheapest()
    if solver is None:
        return None, table
    reason = f"the cheapest exact solver (flops a sweep: {table})"
    return Choice(solver, plans.get(solver) or solver.plan(system), reason), table


def exact_sweep_flops(system: System) -> float | None:
    """Return the flops of an exact sweep, if conjugate gradients might be cheaper; else None.

    The result is infinite if no exact solver is affordable.
    """
    if sum(length > 1 for length in system.grid) < 2 or has_many_small_sets(system):
        return None
    unthinned = Thinned(reach=max(system.grid))  # It estimates its cost better than Sparse does.
    affordable = [
        cost.flops
        for cost in exact_costs(system, unthinned).values()
        if cost.memory <= room() and cost.flops <= thresholds.EXACT_FLOPS
    ]
    price = min(affordable, default=math.inf)
    return price if price >= thresholds.WARM_UP_FLOPS else None


def exact_finish(warm_up: Covariance, variances: Sequence[Tensor], tol: float) -> Choice | None:
    """Pick the exact solver that follows a warm-up, or None if staying with CG is far quicker.

    Args:
        warm_up: The covariance of the warm-up's last sweep, by `Iterative`.
        variances: The rows' variances in that sweep.
        tol: The accuracy that a thinned factor has to keep.
    """
    assert isinstance(warm_up, IterativeCovariance)
    system = warm_up.system
    progress = warm_up.plan.progress
    # One solve estimates both the trace of the covariance and what further solves would cost.
    work_before = progress.work
    signs = fixed_noise(1, system.size).sign()
    total_variance = float((signs * warm_up.rough_solve(signs)).sum())
    cost_of_staying = warm_up.plan.solves_to_finish * (progress.work - work_before)
    thinned = None
    if any(rows.pool is not None for rows in system.rows):
        excess = thresholds.THINNING_EXCESS * tol * _degrees_of_freedom(warm_up, variances)
        reach = int((thinning_by_reach(system, warm_up.weights) * total_variance > excess).sum())
        thinned = Thinned(reach=max(reach, 1))
    always = thresholds.FINISH_FLOPS * min(thresholds.FINISH_UNKNOWNS / system.size, 1) ** 4
    allowed = min(max(always, cost_of_staying / thresholds.FINISH_SWEEPS), thresholds.EXACT_FLOPS)
    if has_image_field(system):
        allowed /= thresholds.FINISH_IMAGE_FIELD_FACTOR
    return _cheapest_exact(system, allowed, thinned)[0]


def less_thinned(choice: Choice, covariance: Covariance | None, tol: float) -> Choice | None:
    """Return a solver with a longer reach, if a thinned factor proves to have left out too much."""
    if not isinstance(covariance, ThinnedCovariance) or not isinstance(choice.solver, Thinned):
        return None
    excess = covariance.excess()
    allowed = thresholds.THINNING_EXCESS * tol
    freedom = _degrees_of_freedom(covariance, covariance.row_variances())
    # The reach was set by an estimate, so the check leaves it a margin.
    if excess.sum() <= 2 * allowed * freedom and excess.max() <= 4 * allowed:
        return None
    solver = replace(choice.solver, reach=choice.solver.reach * 5 // 4 + 1)
    return choice._replace(solver=solver, plan=solver.plan(covariance.system))


def _degrees_of_freedom(covariance: Covariance, variances: Sequence[Tensor]) -> float:
    """Return the fewest from which a scale is learned: those of the fit or of its residuals."""
    counts = []
    for rows, weight, variance in zip(covariance.system.rows, covariance.weights, variances):
        if rows.data:
            fitted = float((weight * variance).sum())
            counts.append(min(fitted, int(weight.count_nonzero()) - fitted))
    return max(min(counts, default=1.0), 1.0)
