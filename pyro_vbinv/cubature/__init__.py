"""Integration of a costly density of up to a few dozen variables. It knows no model.

`find_peaks` searches for the modes. `integrate` builds a proposal distribution around each, maps a
quasi-Monte Carlo rule through it, and corrects the nodes by importance weights. See
guides/integration.md.
"""

from ._density import CachedLogDensity
from ._peak import Peak, climb, find_peaks, other_peaks, polish, with_peak
from ._quadrature import NodeBudget, QuadratureRule, Summaries, integrate, tail_index

__all__ = [
    "QuadratureRule",
    "NodeBudget",
    "Peak",
    "Summaries",
    "CachedLogDensity",
    "climb",
    "find_peaks",
    "integrate",
    "other_peaks",
    "polish",
    "tail_index",
    "with_peak",
]
