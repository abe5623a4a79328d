"""One fit, from a model and its data to a checked result.

| package | its job |
|---|---|
| `graph` | says which factors touch which sites |
| `updates` | makes one sweep |
| `planning` | chooses the method, and records it in a `Strategy` |
| `iteration` | repeats sweeps until they converge |
| `integration` | repeats fits over a few global sites |
| `diagnostics` | checks the result |

Each imports only those above it, and `_run.py` puts them together.
"""

from ._fingerprint import fingerprint
from ._outcome import Outcome
from ._parts import (
    refuse_parts,
    repeated_data,
    repeated_sites,
    shared_row_sites,
    sites_in_data_plates,
    sites_sized_by_rows,
)
from ._run import (
    RunOptions,
    Task,
    fit_best,
    progress_bar,
    read_fit,
    read_task,
    run,
    run_one_start,
    step,
)
from ._start import Start
from ._verify import Verifier, at_values
from .diagnostics import (
    Result,
    diagnose,
    doubts_unless_checked,
    has_concave_predictors,
    has_exact_nodes,
    is_exact,
    is_external,
    is_picture,
    linearity_remark,
)
from .graph import (
    Block,
    FactorGraph,
    Gaussian,
    GaussianBlock,
    Options,
    Recentred,
    State,
    UnidentifiedError,
    belongs_to_data,
    ranges,
    stacked,
)
from .integration import Integral, Integration
from .iteration import Fit, Identity, rank_optima
from .planning import EFFORTS, Bijector, best_options, describe, obstacle_to_chains, plan_fit
from .updates import (
    collect,
    conditional,
    exact_mean,
    gradient_at_location,
    optimum,
    truncation_remarks,
    update_scale,
)

__all__ = [
    "Bijector",
    "Block",
    "EFFORTS",
    "FactorGraph",
    "Fit",
    "Gaussian",
    "GaussianBlock",
    "Identity",
    "Integral",
    "Integration",
    "Options",
    "Outcome",
    "Recentred",
    "Result",
    "RunOptions",
    "Start",
    "State",
    "Task",
    "UnidentifiedError",
    "Verifier",
    "at_values",
    "belongs_to_data",
    "best_options",
    "collect",
    "conditional",
    "describe",
    "diagnose",
    "doubts_unless_checked",
    "exact_mean",
    "fingerprint",
    "fit_best",
    "gradient_at_location",
    "has_exact_nodes",
    "has_concave_predictors",
    "is_external",
    "is_exact",
    "is_picture",
    "linearity_remark",
    "optimum",
    "obstacle_to_chains",
    "plan_fit",
    "progress_bar",
    "ranges",
    "rank_optima",
    "read_fit",
    "read_task",
    "refuse_parts",
    "repeated_data",
    "repeated_sites",
    "run",
    "run_one_start",
    "shared_row_sites",
    "sites_in_data_plates",
    "sites_sized_by_rows",
    "stacked",
    "step",
    "truncation_remarks",
    "update_scale",
]
