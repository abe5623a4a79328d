"""The guide, and what you need to teach it a new distribution. See guides/new-fragment.md."""

from ..tracing._site import Site
from ._beliefs import Beliefs, Moments
from ._guide import AutoConjugate
from .fragments._base import Fragment, Message, Term, register_fragment
from .fragments._mixture import Mixing, ScaleMixture
from .fragments._quadrature import Quadrature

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
