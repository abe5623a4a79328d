"""The update rules, one kind of factor to a file, and the beliefs that they read.

They know no matrix. Importing a rule's file registers its builders.
"""

from . import (
    _bounded,
    _chain,
    _exponential,
    _families,
    _field,
    _half_cauchy,
    _image,
    _normal,
    _normal_mixture,
    _poisson,
)
from ._abilities import (
    Augmented,
    Banded,
    Bilinear,
    Compressed,
    Correcting,
    FreeFormPrior,
    LocalVariant,
    Pooled,
    Remarking,
    SinglePrecision,
    Stiff,
    coefficient_rows_of,
    counts_of,
    pool_of,
    stiffness_of,
)
from ._base import Fragment, Message, Term, Traits
from ._beliefs import Beliefs, Moments, Refinement, StandIn
from ._build import build
from ._components import Components
from ._flux import Flux
from ._local import LocalScales
from ._marginals import Bell, Grid, Marginal, Point, PowerGIG, Rescaled
from ._mixture import Mixing, ScaleMixture
from ._normal import Normal
from ._product import Product, mixture_quantiles
from ._propagated import Propagated
from ._propagating import Gain, Mixed, Propagating
from ._quadrature import Quadrature
from ._registry import register_fragment
from ._tilting import Tilted

__all__ = [
    "Augmented",
    "Beliefs",
    "Bell",
    "Banded",
    "Bilinear",
    "Components",
    "Flux",
    "Fragment",
    "Gain",
    "LocalScales",
    "Mixed",
    "Product",
    "Propagated",
    "mixture_quantiles",
    "Propagating",
    "Refinement",
    "StandIn",
    "Tilted",
    "FreeFormPrior",
    "Grid",
    "LocalVariant",
    "Marginal",
    "Message",
    "Mixing",
    "Moments",
    "Normal",
    "Point",
    "Pooled",
    "PowerGIG",
    "Quadrature",
    "Remarking",
    "Compressed",
    "Correcting",
    "Rescaled",
    "ScaleMixture",
    "Stiff",
    "Term",
    "Traits",
    "build",
    "coefficient_rows_of",
    "counts_of",
    "pool_of",
    "register_fragment",
    "stiffness_of",
]
