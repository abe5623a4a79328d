"""The guide, and what you need to teach it a new distribution. See guides/new-fragment.md."""

from ..fragments import (
    Beliefs,
    Fragment,
    Message,
    Mixing,
    Moments,
    Quadrature,
    ScaleMixture,
    Term,
    register_fragment,
)
from ..tracing import Site
from ._guide import AutoConjugate, workspace_of

__all__ = [
    "AutoConjugate",
    "Beliefs",
    "Fragment",
    "Message",
    "Mixing",
    "Moments",
    "Quadrature",
    "ScaleMixture",
    "Site",
    "Term",
    "register_fragment",
]
