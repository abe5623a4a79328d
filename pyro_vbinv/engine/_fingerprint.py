"""Tell arguments and data apart by their content."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from dataclasses import is_dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor


def fingerprint(value: Any) -> Any:
    """Something that compares equal only for arguments with the same content."""
    if isinstance(value, Tensor) and value.layout == torch.strided:
        value = (
            value.detach().cpu().double().numpy()
            if value.is_floating_point()
            else value.detach().cpu().resolve_conj().numpy()
        )
    if sp.issparse(value):
        coo = value.tocoo()
        value = coo.shape, coo.row, coo.col, coo.data
    elif isinstance(value, np.ma.MaskedArray):
        value = value.data, np.ma.getmaskarray(value)
    elif isinstance(value, SimpleNamespace) or is_dataclass(value) and hasattr(value, "__dict__"):
        value = vars(value) if not isinstance(value, type) else value
    if isinstance(value, Mapping):
        return [(key, fingerprint(item)) for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [fingerprint(item) for item in value]
    if hasattr(value, "__array__") and not isinstance(value, Tensor):
        array = np.ascontiguousarray(value)
        if array.dtype != object:
            return array.shape, zlib.crc32(array.reshape(-1).view(np.uint8).data)
    return value if isinstance(value, str | float | int | None) else id(value)
