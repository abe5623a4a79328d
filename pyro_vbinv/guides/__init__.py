"""The guide, and what you need to teach it a new distribution. See guides/new-fragment.md."""

from ..fragments import (
    Augmented,
    Beliefs,
    Bilinear,
    Correcting,
    Fragment,
    FreeFormPrior,
    LocalVariant,
    Message,
    Mixing,
    Moments,
    Pooled,
    Quadrature,
    Remarking,
    ScaleMixture,
    Stiff,
    Term,
    Traits,
    register_fragment,
)
from ..tracing import Site
from ._guide import AutoConjugate, workspace_of

__all__ = [
    "Augmented",
    "AutoConjugate",
    "Beliefs",
    "Bilinear",
    "Fragment",
    "FreeFormPrior",
    "LocalVariant",
    "Message",
    "Mixing",
    "Moments",
    "Pooled",
    "Quadrature",
    "Remarking",
    "Correcting",
    "ScaleMixture",
    "Site",
    "Stiff",
    "Term",
    "Traits",
    "register_fragment",
]
