"""Distributions that Pyro lacks."""

from ._chain import NonNegativeChain
from ._complex import ComplexNormal
from ._gaussian import PrecisionNormal
from ._hyperbolic import GeneralizedHyperbolic, Hyperbolic, NormalGamma, NormalInverseGaussian
from ._image_field import ImageField
from ._markov_field import MarkovField
from ._positive import (
    BetaPrime,
    GeneralizedInverseGaussian,
    InverseChi2,
    InverseGaussian,
    JeffreysScale,
)
from ._shrinkage import (
    ElasticNet,
    GeneralizedDoublePareto,
    Horseshoe,
    Jeffreys,
    NormalExponentialGamma,
)
from ._skew import SkewNormal, SkewStudentT
from ._truncated import TruncatedNormal

__all__ = [
    "BetaPrime",
    "ComplexNormal",
    "ElasticNet",
    "GeneralizedDoublePareto",
    "GeneralizedHyperbolic",
    "GeneralizedInverseGaussian",
    "Horseshoe",
    "Hyperbolic",
    "ImageField",
    "InverseChi2",
    "InverseGaussian",
    "Jeffreys",
    "JeffreysScale",
    "MarkovField",
    "NonNegativeChain",
    "NormalExponentialGamma",
    "NormalGamma",
    "NormalInverseGaussian",
    "PrecisionNormal",
    "SkewNormal",
    "SkewStudentT",
    "TruncatedNormal",
]
