"""Linear maps that the guide can read without making them dense."""

from ._adapters import as_operator
from ._base import LinearOperator
from ._binning import Binning
from ._convolution import Convolution, GaussianBlur
from ._differences import Differences, Embedding
from ._fourier import Fourier
from ._magnetometer import Magnetometer
from ._rotation_axis import find_center
from ._tomography import ParallelBeam
from ._transforms import DCT, Haar

__all__ = [
    "DCT",
    "Binning",
    "Convolution",
    "Differences",
    "Embedding",
    "Fourier",
    "GaussianBlur",
    "Haar",
    "LinearOperator",
    "Magnetometer",
    "ParallelBeam",
    "as_operator",
    "find_center",
]
