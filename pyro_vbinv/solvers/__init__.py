"""Solvers for the Gaussian linear algebra of a fit.

Pass one of these, or its name, as `AutoConjugate(solver=...)`. To write another, subclass `Solver`,
`Plan` and `Covariance`.
"""

from ._allocator import keeping_freed_blocks, return_freed_blocks
from ._box import box_step
from ._cg import conjugate_gradients
from ._choice import (
    SOLVERS,
    Choice,
    as_solver,
    choose,
    exact_costs,
    exact_finish,
    exact_sweep_flops,
    less_thinned,
    plan_for,
)
from ._collector import without_full_collections
from ._contract import PIVOT_FLOOR, Cost, Covariance, Plan, Rows, SingularError, Solver, System
from ._group import Group, WorldGroup
from ._line_search import Backtracking
from ._memory import (
    budget,
    is_out_of_memory,
    reporting_memory,
    require,
    require_memory,
)
from ._merged import has_many_small_sets, images, pull
from ._progress import in_progress, showing_progress
from ._refactorisation import CachedCovariance, FactorCache, Shifted
from ._threads import one_thread
from .direct import Band, Dense, Diagonal, Dual, LowRank, Sparse, Thinned
from .iterative import (
    SOLVE_FAILED,
    Bordered,
    CirculantPreconditioner,
    Iterative,
    OverBudget,
    Relaxation,
    Spectral,
    deferring_failures,
    has_image_field,
    refine_probes,
    split_system,
    stencil_spectrum,
    suits_border,
    suits_spectrum,
    work_limit,
)

__all__ = [
    "Cost",
    "Covariance",
    "Dense",
    "Diagonal",
    "Dual",
    "Iterative",
    "LowRank",
    "Plan",
    "Rows",
    "SingularError",
    "Solver",
    "Sparse",
    "System",
]
