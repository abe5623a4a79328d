"""The checks on a finished fit. `diagnose` runs them all; docs/trust.md lists their codes."""

from ._checks import diagnose
from ._exactness import (
    doubts_unless_checked,
    has_concave_predictors,
    has_exact_nodes,
    is_exact,
    is_external,
    is_picture,
)
from ._linearity import linearity_remark
from ._result import Result

__all__ = [
    "Result",
    "diagnose",
    "doubts_unless_checked",
    "has_exact_nodes",
    "has_concave_predictors",
    "is_external",
    "is_exact",
    "is_picture",
    "linearity_remark",
]
