"""Reads a Pyro model by running it with symbolic tensors, into sites with symbolic parameters."""

from ._checks import unvalidated, unwrap
from ._curve import Curve
from ._failures import UnknownKernel, reading_site
from ._forms import Affine, Formula, Link, Monomial, NotConjugateError, Power, blamed, blaming
from ._model import Latent, Param, Reading, Role, TracedModel
from ._plain_run import (
    ModelCall,
    any_value,
    central_value,
    latent_nodes,
    site_like,
    site_log_density,
)
from ._precision import Float64
from ._predictors import PredictorDensity, predictor_density
from ._programs import must_be_held
from ._roles import site_parameters
from ._rows import Linear
from ._site import Site
from ._summands import Summand, SummandForm, summands
from ._supports import ends_of, latent_support, scalar_support
from ._symbolic import Symbolic, map_parameters, plain, quoted, sites_in, widen, widened
from ._tape import Tape, batched, is_scalar_arithmetic
from ._trace import trace_model
from ._variance_function import function_of_predictor

__all__ = [
    "Affine",
    "Curve",
    "Float64",
    "batched",
    "Formula",
    "Latent",
    "Linear",
    "Link",
    "ModelCall",
    "Monomial",
    "NotConjugateError",
    "Param",
    "Power",
    "PredictorDensity",
    "SummandForm",
    "Summand",
    "must_be_held",
    "predictor_density",
    "summands",
    "Reading",
    "Role",
    "Site",
    "Symbolic",
    "Tape",
    "TracedModel",
    "any_value",
    "blamed",
    "UnknownKernel",
    "blaming",
    "central_value",
    "ends_of",
    "function_of_predictor",
    "latent_nodes",
    "latent_support",
    "map_parameters",
    "plain",
    "quoted",
    "scalar_support",
    "site_like",
    "site_log_density",
    "site_parameters",
    "sites_in",
    "trace_model",
    "unvalidated",
    "unwrap",
    "widen",
    "widened",
]
