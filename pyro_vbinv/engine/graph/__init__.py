"""The factor graph of a traced model, its Gaussian blocks, and the state of a fit."""

from ._block import Block, GaussianBlock, PointBlock, UnidentifiedError
from ._constraints import ClippedMarginals, TruncationEP, with_variance
from ._graph import FactorGraph, belongs_to_data, is_local, touched
from ._options import Options, Preference, check_names
from ._rows import Recentred, ranges, stacked
from ._state import Averaging, Gaussian, State, Truncation, is_damped

__all__ = [
    "Averaging",
    "Block",
    "ClippedMarginals",
    "FactorGraph",
    "Gaussian",
    "GaussianBlock",
    "Options",
    "PointBlock",
    "Preference",
    "Recentred",
    "State",
    "Truncation",
    "TruncationEP",
    "UnidentifiedError",
    "belongs_to_data",
    "check_names",
    "is_damped",
    "is_local",
    "ranges",
    "stacked",
    "touched",
    "with_variance",
]
