"""From one sweep to the next: acceleration, damping and the stopping rule."""

from ._ascent import Ascent

__all__ = ["Ascent"]
