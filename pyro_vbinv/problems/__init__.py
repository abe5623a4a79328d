"""Test problems that carry their true solution. Each is seeded and in float64."""

from ._integral_equations import foxgood, gravity, heat, phillips
from ._problem import Problem
from ._signals import blocks, blurred, picture, plume, shepp_logan

__all__ = [
    "Problem",
    "blocks",
    "blurred",
    "foxgood",
    "gravity",
    "heat",
    "phillips",
    "picture",
    "plume",
    "shepp_logan",
]
