"""Integration of a costly density of a few variables, from its values alone. It knows no model.

`find_peaks` searches for the modes. `integrate` builds a proposal distribution around each, maps a
quasi-Monte Carlo rule through it, and corrects the nodes by importance weights. See
guides/integration.md.
"""

from ._peak import CachedLogDensity, Peak, climb, find_peaks, other_peaks, polish, with_peak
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
