"""The update rules, called fragments after Wand (2017), and the beliefs that they read.

A fragment is one factor of the model with its share of the bound. It sees the Gaussian unknowns
only through the means and variances of its rows, so it knows no matrix.

`_base` and `_abilities` state the contract, and `_build` finds the fragments for a site. Most other
files hold the rule for one kind of factor, and importing such a file registers its builders.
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
    Bilinear,
    Compressed,
    Correcting,
    FreeFormPrior,
    GroupedRows,
    JointRows,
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
from ._beliefs import Beliefs, EPFactor, Moments, Refinement
from ._build import build
from ._components import Components, TiltedMarginal, mixture_quantiles
from ._correlated import Whitened
from ._flux import Flux
from ._links import LinkedData, PropagatedLink, with_merged_links
from ._local import LocalScales
from ._marginals import Marginal, Point, PowerGIG, Rescaled, Tabulated, TransformedNormal
from ._mixture import Mixing, ScaleMixture
from ._normal import Normal
from ._propagation import Gain, NormalMixtureDensity, Propagated, Propagating
from ._quadrature import Quadrature
from ._registry import register_fragment
from ._tilting import Tilted

__all__ = [
    "Whitened",
    "Augmented",
    "Beliefs",
    "TransformedNormal",
    "GroupedRows",
    "JointRows",
    "Bilinear",
    "Components",
    "Flux",
    "Fragment",
    "Gain",
    "LinkedData",
    "LocalScales",
    "NormalMixtureDensity",
    "TiltedMarginal",
    "Propagated",
    "PropagatedLink",
    "mixture_quantiles",
    "Propagating",
    "Refinement",
    "EPFactor",
    "Tilted",
    "FreeFormPrior",
    "Tabulated",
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
    "with_merged_links",
]
