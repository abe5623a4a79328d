"""Plans that are renewed for other entries, and wide rows of either sign, against dense NumPy."""

import gc
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st

from pyro_vbinv import operators as ops
from pyro_vbinv import solvers
from pyro_vbinv.operators import fixed_noise as noise
from pyro_vbinv.solvers import Rows, System

SIZE = 80
PRIOR = Rows(ops.Matrix(sp.identity(SIZE, format="csr")))


def assert_exact(covariance, system, weights):
    matrices = [rows.operator.to_dense().numpy() for rows in system.rows]
    precision = sum(A.T * w.numpy() @ A for A, w in zip(matrices, weights))
    inverse = np.linalg.inv(precision)
    found = covariance.solve(torch.eye(SIZE, dtype=torch.float64))
    np.testing.assert_allclose(found, inverse, atol=1e-8)
    np.testing.assert_allclose(covariance.log_det(), np.linalg.slogdet(precision)[1], atol=1e-8)
    for A, variances in zip(matrices, covariance.row_variances()):
        np.testing.assert_allclose(variances, np.diag(A @ inverse @ A.T), atol=1e-8)


def wide(seed):
    return ops.Matrix(noise(5, SIZE, seed=seed).numpy())


def banded(seed, offsets=(0, 1)):
    bands = [noise(SIZE - offset, seed=seed + offset).numpy() for offset in offsets]
    return ops.Matrix(sp.diags(bands, offsets).tocsr())


def walk(seed):
    return ops.scale(ops.CumulativeSum((SIZE,), 0), noise(1, seed=seed).exp())


def renewed(solver, first, second):
    """Return the renewed plan of a system whose data rows change, with that system and weights."""
    system = System([PRIOR, Rows(first, data=True)], (SIZE,))
    other = replace(system, rows=[PRIOR, Rows(second, data=True)])
    weights = [noise(rows.operator.shape[0], seed=7).exp() for rows in system.rows]
    return solver.plan(system).renewed(other), other, weights


@pytest.mark.parametrize(
    ("solver", "rows"),
    [
        (solvers.Dual(), wide),
        (solvers.Sparse(), wide),
        (solvers.Sparse(), banded),
        (solvers.Sparse(), walk),
    ],
)
@given(seed=st.integers(1, 99))
def test_a_renewed_plan_is_exact(solver, rows, seed):
    plan, system, weights = renewed(solver, rows(0), rows(seed))
    assert_exact(plan.factor(weights), system, weights)


def test_a_sparse_plan_is_renewed_for_fewer_entries_but_not_for_more():
    plan, system, weights = renewed(solvers.Sparse(), banded(0), banded(1, (0,)))
    assert_exact(plan.factor(weights), system, weights)
    assert renewed(solvers.Sparse(), banded(0), banded(1, (0, 2)))[0] is None


@given(st.integers(0, 99), st.floats(0.001, 0.03))
def test_wide_rows_of_negative_weight_are_taken_just_while_the_precision_is_definite(seed, size):
    system = System([PRIOR, Rows(wide(seed), data=True)], (SIZE,))
    weights = [torch.ones(SIZE).double(), size * noise(5, seed=seed + 1).sign()]
    A = wide(seed).entries
    least = np.linalg.eigvalsh(np.eye(SIZE) + A.T * weights[1].numpy() @ A)[0]
    if least > 1e-3:
        assert_exact(solvers.Dual().plan(system).factor(weights), system, weights)
    elif least < 0:
        with pytest.raises(solvers.SingularError):
            solvers.Dual().plan(system).factor(weights)


def test_the_garbage_collector_is_left_as_it_was():
    before = gc.get_threshold()
    with pytest.raises(KeyError), solvers.without_full_collections():
        with solvers.without_full_collections():
            assert gc.get_threshold()[:2] == before[:2]
        assert gc.get_threshold()[2] > before[2]
        raise KeyError
    assert gc.get_threshold() == before
