"""A finished fit: marginals, draws, summaries, diagnostics and files.

`Posterior` is the public class. It wraps a `Fitted` q, which is either the `Approximation` of one
fit, the `Mixture` of fits that an integration makes, or the `Empirical` draws of chains. `_storage`
turns it into a tree of plain values and arrays, `_archive` writes that tree to a file, and
`_validation` checks it when it is read back.
"""

from ._approximation import Approximation
from ._archive import from_bytes, read_archive, to_bytes, write_archive
from ._arviz import to_arviz
from ._contents import Contents, Record, fitted_q
from ._elementwise import Elementwise
from ._empirical import Empirical, closed_form, typical_fit
from ._extras import require_extra
from ._fitted import Fitted, placeholder
from ._functional import Functional, levels
from ._joint import Copula, Joint
from ._leave_one_out import LeaveOneOut, error_of_sum
from ._mixture import Mixture
from ._posterior import Posterior, as_start, contents, posterior_of, revised, sampled_posterior
from ._prediction import Prediction
from ._storage import decode_posterior, encode_posterior
from ._text import Text, summary_rows, table
from ._validation import expect, expect_array

__all__ = [
    "Approximation",
    "Contents",
    "Copula",
    "Elementwise",
    "Empirical",
    "Fitted",
    "Functional",
    "Joint",
    "LeaveOneOut",
    "Mixture",
    "Posterior",
    "Prediction",
    "Record",
    "sampled_posterior",
    "Text",
    "as_start",
    "closed_form",
    "contents",
    "decode_posterior",
    "encode_posterior",
    "error_of_sum",
    "expect",
    "expect_array",
    "fitted_q",
    "from_bytes",
    "levels",
    "placeholder",
    "posterior_of",
    "read_archive",
    "require_extra",
    "revised",
    "summary_rows",
    "table",
    "to_arviz",
    "to_bytes",
    "typical_fit",
    "write_archive",
]
