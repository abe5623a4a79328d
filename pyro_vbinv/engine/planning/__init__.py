"""Every choice of method: how a model is read, which sites are integrated, and by which solvers.

The result is a `Strategy`. Nothing here makes a sweep. The limits stand in `_thresholds.py`, and
each decision is logged at debug level.
"""

from ._bijector import Bijector
from ._description import describe
from ._last_resort import advising_fit, obstacle_to_chains
from ._planner import (
    EFFORTS,
    after_failed_propagation,
    after_pilot,
    best_options,
    for_integration,
    for_node,
    integrates_every_site,
    mean_field_options,
    most_sweeps,
    node_budget,
    plan,
    plan_fit,
    plan_for_weak_data,
    with_mean_field,
)
from ._prior_scan import PriorScan
from ._reader import ModelReader, holding, read_fragments
from ._readings import read_with_integration, read_without_integration
from ._schedule import (
    affords_exact_solver,
    after_failed_warm_up,
    after_fallback,
    after_warm_up,
    resources_for,
    warm_up_budget,
    with_less_thinning,
    with_warm_up_begun,
    without_spectrum,
    without_warm_up,
)
from ._searches import (
    after_further_search,
    further_draws,
    further_starts,
    has_rival_peak,
    is_worth_a_search,
)
from ._strategy import Schedule, Starts, Strategy
from ._sweeps import Extrapolation, Tolerance, allows_mackay, extrapolation, refinements, tolerance

__all__ = [
    "advising_fit",
    "obstacle_to_chains",
    "Bijector",
    "EFFORTS",
    "Extrapolation",
    "ModelReader",
    "PriorScan",
    "Schedule",
    "Starts",
    "Strategy",
    "Tolerance",
    "affords_exact_solver",
    "after_failed_propagation",
    "after_failed_warm_up",
    "after_fallback",
    "after_further_search",
    "after_pilot",
    "after_warm_up",
    "allows_mackay",
    "best_options",
    "describe",
    "extrapolation",
    "for_integration",
    "for_node",
    "further_draws",
    "further_starts",
    "has_rival_peak",
    "holding",
    "integrates_every_site",
    "is_worth_a_search",
    "mean_field_options",
    "most_sweeps",
    "node_budget",
    "plan",
    "plan_fit",
    "plan_for_weak_data",
    "read_fragments",
    "read_with_integration",
    "read_without_integration",
    "refinements",
    "resources_for",
    "tolerance",
    "warm_up_budget",
    "with_less_thinning",
    "with_mean_field",
    "with_warm_up_begun",
    "without_spectrum",
    "without_warm_up",
]
