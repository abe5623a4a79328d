"""The outer loop over a few global sites, with a fit at each node. See guides/integration.md."""

from ._integral import Integral
from ._integration import Integration, NodesFailed

__all__ = ["Integral", "Integration", "NodesFailed"]
