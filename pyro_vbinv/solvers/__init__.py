"""Gaussian linear algebra. Pass one of these, or its name, as `AutoConjugate(solver=...)`."""

from ._dense import Dense
from ._diagonal import Diagonal
from ._dual import Dual
from ._iterative import Iterative
from ._low_rank import LowRank
from ._sparse import Sparse

__all__ = ["Dense", "Diagonal", "Dual", "Iterative", "LowRank", "Sparse"]
