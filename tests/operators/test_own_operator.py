"""An operator written against the public contract alone does all that ours do."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy import ndimage

import pyro_vbinv as vb
from tests import helpers as h

SIZE = 400
MATRIX = sp.diags([1 / 9] * 9, range(-4, 5), (SIZE, SIZE), "csr")


class Bare(vb.operators.LinearOperator):
    """A moving average that takes what lies outside for zero."""

    def __init__(self):
        super().__init__((SIZE,), (SIZE,))
        self.applications = 0

    def matvec(self, x):
        self.applications += len(x)
        return torch.nn.functional.avg_pool1d(x, 9, 1, 4)

    rmatvec = matvec


class Informed(Bare):
    has_exact_diagonal = True

    def explicit_matrix(self):
        return MATRIX

    def estimate_nonzeros(self):
        return MATRIX.nnz

    def weighted_gram_diagonal(self, weight):
        return torch.from_numpy(MATRIX.power(2).T @ weight.numpy())

    def boundary_rows(self):
        return torch.from_numpy(MATRIX.getnnz(1) < 9)


def test_what_it_declares_is_used_and_changes_no_answer():
    y = Bare() @ vb.problems.blocks(SIZE) + 0.1 * torch.randn(SIZE)
    operators = Bare(), Informed()
    bare, informed = (h.fit(vb.models.Deblurring(K), y, solver="sparse") for K in operators)
    h.assert_same(informed, bare, 1e-5)
    for K in (fresh := (Bare(), Informed())):
        np.testing.assert_allclose(K.to_dense(), MATRIX.toarray(), atol=1e-15)
    assert fresh[1].applications == 0 < fresh[0].applications


def test_its_boundary_is_checked():
    scene = 50 + vb.problems.blocks(SIZE + 40).numpy()
    y = torch.tensor(ndimage.uniform_filter1d(scene, 9)[20:-20]) + 0.1 * torch.randn(SIZE)
    with pytest.warns(vb.FitWarning, match="boundary does not suit"):
        h.fit(vb.models.Deblurring(Informed(), prior="normal", noise=0.1), y)
