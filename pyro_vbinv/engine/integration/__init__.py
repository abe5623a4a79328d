"""The outer loop over a few global sites: a fit at each node. See guides/integration.md."""

from ._choice import Reader, mean_field_notes, read_any, run_any
from ._effort import affordable
from ._integral import Integral
from ._loop import Integration
from ._survey import MOST_DIMENSIONS

__all__ = [
    "Integral",
    "Integration",
    "MOST_DIMENSIONS",
    "Reader",
    "affordable",
    "mean_field_notes",
    "read_any",
    "run_any",
]
