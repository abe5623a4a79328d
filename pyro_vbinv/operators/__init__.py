"""Linear maps that the guide can read without making them dense."""

from ._adapters import as_operator
from ._base import LinearOperator
from ._convolution import Convolution, GaussianBlur
from ._differences import Differences, Embedding
from ._magnetometer import Magnetometer
from ._tomography import ParallelBeam
from ._transforms import DCT, Haar

__all__ = [
    "DCT",
    "Convolution",
    "Differences",
    "Embedding",
    "GaussianBlur",
    "Haar",
    "LinearOperator",
    "Magnetometer",
    "ParallelBeam",
    "as_operator",
]
