"""Distributions that Pyro lacks."""

from ._bounds import Bounds
from ._chain import NonNegativeChain
from ._complex import ComplexNormal
from ._correlated import CorrelatedNormal
from ._detector import PoissonNormal
from ._gaussian import PrecisionNormal, TruncatedCopula, marginal_normal
from ._hyperbolic import GeneralizedHyperbolic, Hyperbolic, NormalGamma, NormalInverseGaussian
from ._image_field import ImageField
from ._kernel import BlurKernel
from ._markov_field import MarkovField, parameter_dtype
from ._positive import (
    BetaPrime,
    GeneralizedInverseGaussian,
    InverseChi2,
    InverseGaussian,
    JeffreysScale,
    check_proper,
    gig_mode,
    sample_gig,
    sample_inverse_gaussian,
)
from ._scalar import standard_gamma
from ._shrinkage import (
    ElasticNet,
    GeneralizedDoublePareto,
    Horseshoe,
    Jeffreys,
    NormalExponentialGamma,
    SpikeAndSlab,
)
from ._skew import SkewNormal, SkewStudentT
from ._spatial import ICAR, MaternField
from ._special import (
    LOG_2PI,
    exp1_remainder,
    gig_log_mean,
    gig_moment,
    hermite,
    legendre,
    log_cylinder,
    log_gig_integral,
    normal_pdf,
    student_log_pdf,
    via_scipy,
)
from ._tabulated import Table, tabulate
from ._truncated import TruncatedNormal, mapped
from ._walled import Transport, WalledNormal

__all__ = [
    "BetaPrime",
    "BlurKernel",
    "ComplexNormal",
    "CorrelatedNormal",
    "ElasticNet",
    "GeneralizedDoublePareto",
    "GeneralizedHyperbolic",
    "GeneralizedInverseGaussian",
    "Horseshoe",
    "Hyperbolic",
    "ICAR",
    "ImageField",
    "InverseChi2",
    "InverseGaussian",
    "Jeffreys",
    "JeffreysScale",
    "MarkovField",
    "MaternField",
    "NonNegativeChain",
    "NormalExponentialGamma",
    "NormalGamma",
    "NormalInverseGaussian",
    "PoissonNormal",
    "PrecisionNormal",
    "SkewNormal",
    "SkewStudentT",
    "SpikeAndSlab",
    "TruncatedNormal",
]
