"""Closed-form variational Bayes for inverse problems, as a Pyro guide.

The public names are those in `__all__` here and in the subpackages listed there.
"""

import importlib
from typing import Any

from . import distributions, guides, models, operators, solvers
from .guides import AutoConjugate, register_fragment
from .guides._block import UnidentifiedError
from .guides._options import FitWarning
from .infer._cavi import CAVI
from .infer._compare import Comparison, compare
from .infer._distributed import DistributedCAVI
from .infer._functional import Functional, Prediction
from .infer._gibbs import Gibbs
from .infer._guided_nuts import GuidedNUTS
from .infer._importance import IndependenceMH, pareto_k
from .infer._leave_one_out import LeaveOneOut
from .infer._map import MAP
from .infer._online import OnlineCAVI
from .infer._posterior import Posterior
from .infer._ranking import Ranking, rank_models
from .infer._selection import MultiStart, Optima
from .tracing._forms import NotConjugateError

__version__ = "0.1.0"
__all__ = [
    "AutoConjugate",
    "CAVI",
    "Comparison",
    "DistributedCAVI",
    "FitWarning",
    "Functional",
    "Gibbs",
    "GuidedNUTS",
    "IndependenceMH",
    "LeaveOneOut",
    "MAP",
    "MultiStart",
    "NotConjugateError",
    "OnlineCAVI",
    "Optima",
    "Posterior",
    "Prediction",
    "Ranking",
    "UnidentifiedError",
    "compare",
    "distributions",
    "guides",
    "models",
    "operators",
    "pareto_k",
    "plots",
    "problems",
    "rank_models",
    "register_fragment",
    "solvers",
]


def __getattr__(name: str) -> Any:
    if name in ("plots", "problems"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
