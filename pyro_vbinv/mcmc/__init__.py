"""Kernels for Pyro's MCMC, and the comparison of a fit with a chain."""

from ._compare import Comparison, chains_of, compare
from ._gibbs import Gibbs
from ._guided_nuts import GuidedNUTS
from ._importance import IndependenceMH, pareto_k

__all__ = [
    "Comparison",
    "Gibbs",
    "GuidedNUTS",
    "IndependenceMH",
    "chains_of",
    "compare",
    "pareto_k",
]
