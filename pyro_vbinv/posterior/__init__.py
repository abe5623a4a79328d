"""A finished fit: marginals, draws, summaries, diagnostics and files."""

from ._approximation import Approximation, stand_in
from ._archive import read_archive, write_archive
from ._boundary import boundary_notes
from ._contents import Contents
from ._elementwise import Elementwise
from ._extras import require_extra
from ._functional import Functional, Prediction
from ._leave_one_out import LeaveOneOut, error_of_sum
from ._posterior import Posterior, as_start, contents, posterior_of
from ._storage import decode_posterior, encode_posterior
from ._text import Text, table

__all__ = [
    "Approximation",
    "Contents",
    "Elementwise",
    "Functional",
    "LeaveOneOut",
    "Posterior",
    "Prediction",
    "Text",
    "as_start",
    "boundary_notes",
    "contents",
    "decode_posterior",
    "encode_posterior",
    "error_of_sum",
    "posterior_of",
    "read_archive",
    "require_extra",
    "stand_in",
    "table",
    "write_archive",
]
