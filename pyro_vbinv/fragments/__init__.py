"""The update rules, one kind of factor to a file, and the beliefs that they read.

They know no matrix. Importing a rule's file registers its builders.
"""

from . import _chain, _exponential, _families, _field, _half_cauchy, _image, _normal, _poisson
from ._base import Fragment, Message, Term
from ._beliefs import Beliefs, Moments
from ._build import build
from ._density import Density
from ._marginals import Bell, Grid, Marginal, Point, PowerGIG, Rescaled
from ._mixture import Mixing, ScaleMixture
from ._normal import Normal
from ._power import PowerFactor
from ._quadrature import Quadrature
from ._registry import register_fragment

__all__ = [
    "Beliefs",
    "Bell",
    "Density",
    "Fragment",
    "Grid",
    "Marginal",
    "Message",
    "Mixing",
    "Moments",
    "Normal",
    "Point",
    "PowerFactor",
    "PowerGIG",
    "Quadrature",
    "Rescaled",
    "ScaleMixture",
    "Term",
    "build",
    "register_fragment",
]
