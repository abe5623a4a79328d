"""One fit: the factor graph, its start, the sweeps and when to stop.

`graph` says who talks to whom, `updates` makes one sweep, and `iteration` repeats it.
"""

from ._converge import advance, converge
from ._degeneracy import FitWarning, findings
from ._fit import Fit, read
from ._verify import at_values, pyro_log_density
from ._warm_start import Start
from ._workspace import Workspace
from .graph import (
    Block,
    FactorGraph,
    GaussianBlock,
    Options,
    PointBlock,
    Recentred,
    State,
    UnidentifiedError,
    build_fragments,
    ranges,
    stacked,
)
from .iteration import Iterate
from .updates import collect, conditional, exact_mean, optimum, update_scale, wall_remarks

__all__ = [
    "Block",
    "FactorGraph",
    "Fit",
    "FitWarning",
    "GaussianBlock",
    "Iterate",
    "Options",
    "PointBlock",
    "Recentred",
    "Start",
    "State",
    "UnidentifiedError",
    "Workspace",
    "advance",
    "at_values",
    "build_fragments",
    "collect",
    "conditional",
    "converge",
    "exact_mean",
    "findings",
    "optimum",
    "pyro_log_density",
    "ranges",
    "read",
    "stacked",
    "update_scale",
    "wall_remarks",
]
