"""The solvers that use conjugate gradients (CG), their preconditioners and variance estimators.

`Iterative` estimates variances from probes, and `Spectral` from a formula that a few draws correct.
See guides/solvers.md and guides/spectral.md.

| job | files |
|---|---|
| state and solves that both solvers share | `_plan`, `_solves` |
| `Iterative` and its probes | `_solver`, `_colouring` |
| `Spectral` and its formula | `_spectral`, `_local_variances`, `_correction`, `_relaxation` |
| `Bordered`, for a picture beside a few other unknowns | `_bordered` |
| the local spectrum of a precision on a grid | `_stationary`, `_frequencies`, `_grid` |
| preconditioners | `_circulant`, `_partition_of_unity` |
"""

from ._bordered import Bordered, split_system, suits_border
from ._circulant import CirculantPreconditioner, stencil_spectrum
from ._plan import OverBudget, has_image_field, refine_probes, work_limit
from ._relaxation import Relaxation
from ._solver import Iterative, IterativeCovariance
from ._solves import SOLVE_FAILED, deferring_failures
from ._spectral import Spectral, suits_spectrum

__all__ = [
    "SOLVE_FAILED",
    "Bordered",
    "CirculantPreconditioner",
    "Iterative",
    "IterativeCovariance",
    "OverBudget",
    "Relaxation",
    "Spectral",
    "deferring_failures",
    "has_image_field",
    "refine_probes",
    "split_system",
    "stencil_spectrum",
    "suits_border",
    "suits_spectrum",
    "work_limit",
]
