"""The ways to run a fit: CAVI, modes, streams, several processes, and rival starts or models."""

from ._best import fit
from ._cavi import CAVI
from ._distributed import DistributedCAVI
from ._map import MAP
from ._multi_start import MultiStart, Optima
from ._online import OnlineCAVI
from ._ranking import Ranking, rank_models

__all__ = [
    "CAVI",
    "DistributedCAVI",
    "MAP",
    "MultiStart",
    "OnlineCAVI",
    "Optima",
    "Ranking",
    "fit",
    "rank_models",
]
