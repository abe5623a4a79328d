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
from .infer._functional import Functional, Prediction
from .infer._map import MAP
from .infer._posterior import Posterior
from .tracing._forms import NotConjugateError

__version__ = "0.1.0"
__all__ = [
    "CAVI",
    "MAP",
    "AutoConjugate",
    "FitWarning",
    "Functional",
    "NotConjugateError",
    "Posterior",
    "Prediction",
    "UnidentifiedError",
    "distributions",
    "guides",
    "models",
    "operators",
    "plots",
    "problems",
    "register_fragment",
    "solvers",
]


def __getattr__(name: str) -> Any:
    if name in ("plots", "problems"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
