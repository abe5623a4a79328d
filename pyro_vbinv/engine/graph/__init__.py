"""The factor graph of a traced model, its Gaussian blocks, and the state of a fit."""

from ._block import Block, UnidentifiedError, stacked
from ._graph import FactorGraph, build_fragments
from ._options import Options, check_names
from ._state import Gaussian, State

__all__ = [
    "Block",
    "FactorGraph",
    "Gaussian",
    "Options",
    "State",
    "UnidentifiedError",
    "build_fragments",
    "check_names",
    "stacked",
]
