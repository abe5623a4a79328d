"""One fit: the factor graph, its start, the sweeps and when to stop.

`graph` says who talks to whom, `updates` makes one sweep, and `iteration` repeats it.
"""

from ._converge import advance
from ._degeneracy import findings
from ._fingerprint import fingerprint
from ._fit import Fit, read
from ._parts import following_rows, own_to_rows, repeated_note, repeated_sites, tied_note
from ._probes import at_values
from ._run import RunOptions, progress_bar, run_fit
from ._warm_start import Start
from ._warnings import FitWarning, warn
from .graph import (
    Block,
    FactorGraph,
    GaussianBlock,
    Options,
    Recentred,
    State,
    UnidentifiedError,
    belongs_to_data,
    ranges,
    stacked,
)
from .updates import collect, conditional, exact_mean, optimum, update_scale, wall_remarks

__all__ = [
    "Block",
    "FactorGraph",
    "Fit",
    "FitWarning",
    "GaussianBlock",
    "Options",
    "Recentred",
    "RunOptions",
    "Start",
    "State",
    "UnidentifiedError",
    "advance",
    "at_values",
    "belongs_to_data",
    "collect",
    "conditional",
    "exact_mean",
    "findings",
    "fingerprint",
    "following_rows",
    "optimum",
    "own_to_rows",
    "progress_bar",
    "ranges",
    "read",
    "repeated_note",
    "repeated_sites",
    "run_fit",
    "stacked",
    "tied_note",
    "update_scale",
    "wall_remarks",
    "warn",
]
