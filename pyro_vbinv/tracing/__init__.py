"""Reads a Pyro model by running it with symbolic tensors, into sites with symbolic parameters."""

from ._checks import unvalidated
from ._forms import Formula, Link, Monomial, NotConjugateError, Power
from ._model import Latent, Role, TracedModel
from ._plain_run import run_at
from ._roles import site_parameters
from ._site import Linear, Site
from ._symbolic import Symbolic, plain, widen
from ._trace import trace_model

__all__ = [
    "Formula",
    "Latent",
    "Linear",
    "Link",
    "Monomial",
    "NotConjugateError",
    "Power",
    "Role",
    "Site",
    "Symbolic",
    "TracedModel",
    "plain",
    "run_at",
    "site_parameters",
    "trace_model",
    "unvalidated",
    "widen",
]
