"""One sweep, which updates each factor of q from the messages of its neighbours."""

from ._active_bounds import active_bound_count, truncation_remarks
from ._gaussian import (
    Messages,
    Quadratic,
    collect,
    exact_mean,
    gradient_at_location,
    predicted_gain,
)
from ._linearised import Linearisation, smoothed_location
from ._mode import from_mode
from ._scales import conditional, optimum, update_scale
from ._shapes import pack, unpack
from ._sweep import Breakdown, main_messages, sweep

__all__ = [
    "from_mode",
    "Breakdown",
    "Linearisation",
    "Messages",
    "Quadratic",
    "active_bound_count",
    "collect",
    "conditional",
    "exact_mean",
    "gradient_at_location",
    "main_messages",
    "optimum",
    "pack",
    "predicted_gain",
    "smoothed_location",
    "sweep",
    "truncation_remarks",
    "unpack",
    "update_scale",
]
