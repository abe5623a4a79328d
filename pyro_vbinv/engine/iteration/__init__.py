"""From one sweep to a whole fit: the state of a fit, the driver, acceleration and other starts."""

from ._collapse import collapses, has_collapsed
from ._driver import Convergence, NodeEvidence, converge, drive
from ._fit import Fit, Identity, checked_fit
from ._iteration import Iterate, Proposal
from ._schedule import follow_schedule
from ._starts import rank_optima, restart_wider, screen_starts, search_further, separation
from ._stopping import Reason, Stop

__all__ = [
    "Convergence",
    "Fit",
    "Identity",
    "Iterate",
    "NodeEvidence",
    "Proposal",
    "Reason",
    "Stop",
    "checked_fit",
    "collapses",
    "converge",
    "drive",
    "follow_schedule",
    "has_collapsed",
    "rank_optima",
    "restart_wider",
    "screen_starts",
    "search_further",
    "separation",
]
