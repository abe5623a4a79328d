"""From one sweep to the next: acceleration, damping and the stopping rule."""

from ._ascent import Ascent, Iterate
from ._proposal import Proposal
from ._stopping import StoppingRule, Verdict

__all__ = ["Ascent", "Iterate", "Proposal", "StoppingRule", "Verdict"]
