import pytest
import torch

from pyro_vbinv.tracing._table import OPERATIONS

NAMES = [name for entry in OPERATIONS.values() for name in entry.names.split()]


def test_each_name_has_one_kind():
    assert sorted(NAMES) == sorted(set(NAMES))


@pytest.mark.parametrize("kind", OPERATIONS)
def test_each_name_is_one_of_torchs(kind):
    known = {name.strip("_") for holder in (torch, torch.Tensor) for name in dir(holder)}
    known |= {*dir(torch.nn.functional), *dir(torch.special), *dir(torch.jit), "apply_operator"}
    known |= {"convolve"}  # This one is ours, as is apply_operator.
    known |= {torch.sparse._sparse._sparse_mm.__name__.strip("_")}
    known |= {f"{part}_{name}" for part in ("fft", "linalg") for name in dir(getattr(torch, part))}
    assert set(OPERATIONS[kind].names.split()) - known == set()
