import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st

from pyro_vbinv import operators as ops
from pyro_vbinv import solvers
from pyro_vbinv.operators import fixed_noise as noise
from pyro_vbinv.solvers import Rows, SingularError, System, choose
from tests import helpers as h

EXACT = [
    solvers.Dense(),
    solvers.Dual(),
    solvers.Sparse("banded"),
    solvers.Sparse("dissection"),
    solvers.LowRank(rank=1000),
]


def build(grid, *sets):
    """Each set is (operator, pooled). The first holds the data."""
    rows, weights = [], []
    for i, (op, pooled) in enumerate(sets):
        op = ops.as_operator(op)
        weight = (0.5 * noise(op.shape[0], seed=i)).exp()
        rows.append(Rows(op, weight if pooled else None, data=i == 0))
        weights.append(3 * weight)
    return System(rows, grid), weights


def deblurring(grid, pooled=True, radius=1, boundary="zero"):
    blur = ops.GaussianBlur(grid, 0.8, radius, boundary)
    return build(grid, (blur, pooled), (ops.Differences(grid), False))


def precision(system, weights):
    matrices = [rows.operator.to_dense().numpy() for rows in system.rows]
    return matrices, sum(a.T * w.numpy() @ a for a, w in zip(matrices, weights))


def check_exact(solver, system, weights):
    matrices, q = precision(system, weights)
    sigma, size = np.linalg.inv(q), system.size
    result = solver.plan(system).factor(weights)
    close = {"rtol": 1e-7, "atol": 1e-9 * sigma.max()}
    np.testing.assert_allclose(result.solve(torch.eye(size)), sigma, **close)
    np.testing.assert_allclose(result.variance(), sigma.diagonal(), **close)
    np.testing.assert_allclose(result.log_det(), np.linalg.slogdet(q)[1], rtol=1e-9)
    root = result.root(torch.eye(size))
    np.testing.assert_allclose(root.T @ root, sigma, **close)
    np.testing.assert_allclose(result.root(torch.eye(size), adjoint=True), root.T, **close)
    for scaling in (None, noise(size).abs()):
        d = np.ones(size) if scaling is None else scaling.numpy()
        for rows, a, found in zip(system.rows, matrices, result.row_variances(scaling)):
            expected = torch.tensor(((a * d) @ sigma * (a * d)).sum(1))
            np.testing.assert_allclose(found, rows.pooled(expected), **close)


@pytest.mark.parametrize("solver", EXACT, ids=str)
@pytest.mark.parametrize(
    "grid", [(1,), (300,), (11, 13), (4, 5, 4), h.slow((19, 23)), h.slow((7, 6, 8))]
)
@pytest.mark.parametrize("pooled", [True, False])
def test_exact_on_grids(solver, grid, pooled):
    check_exact(solver, *deblurring(grid, pooled))


def test_exact_on_a_torus_and_without_its_grid():
    system, weights = deblurring((24, 22), boundary="periodic")
    check_exact(solvers.Sparse("dissection"), system, weights)
    check_exact(solvers.Sparse("dissection"), System(system.rows, (system.size,)), weights)


@given(st.integers(2, 300), st.integers(0, 10**6), st.sampled_from(EXACT), st.booleans())
def test_exact_on_random_patterns(size, seed, solver, dense_parts):
    a = sp.random(size, size, min(1, 2 / size), random_state=seed).tolil()
    if dense_parts:
        a[0, :], a[:, -1] = 0.3, 0.7
    check_exact(solver, *build((size,), (a.tocsr(), seed % 2), (sp.identity(size), False)))


@pytest.mark.parametrize("solver", EXACT, ids=str)
def test_exact_where_only_wide_rows_fix_a_flat_direction(solver):
    wide = noise(5, 200).numpy() + 1
    check_exact(solver, *build((200,), (wide, True), (ops.Differences(200), False)))
    check_exact(solver, *build((200,), (wide, False), (sp.identity(200).tocsr()[2:], False)))


@pytest.mark.parametrize("solver", EXACT, ids=str)
def test_exact_with_negative_weights_and_vague_priors(solver):
    system, weights = build((30,), (noise(8, 30), False), (sp.identity(30), False))
    weights[0][0], weights[0][1], weights[1][0] = -0.01, 0.0, 1e-12
    check_exact(solver, system, weights)


@pytest.mark.parametrize("solver", EXACT[:4], ids=str)
def test_singular_precision_is_reported(solver):
    system, weights = build((9, 9), (ops.Differences((9, 9)), False))
    with pytest.raises(SingularError):
        solver.plan(System(system.rows, system.grid, pivot_floor=1e-12)).factor(weights)


def test_diagonal_keeps_the_exact_mean():
    system, weights = deblurring((8, 7))
    q, gradient = precision(system, weights)[1], noise(56)
    result = solvers.Diagonal().plan(system).factor(weights)
    np.testing.assert_allclose(result.variance(), 1 / q.diagonal())
    np.testing.assert_allclose(result.newton_step(gradient), np.linalg.solve(q, gradient), 1e-5)


@pytest.mark.parametrize("unit", [1.0, 1e24])
def test_iterative_estimates_and_their_stated_error(unit):
    system, weights = deblurring((24, 20))
    weights = [weight * unit for weight in weights]
    exact = solvers.Dense().plan(system).factor(weights)
    result = solvers.Iterative().plan(system).factor(weights)
    b = noise(2, system.size)
    assert (result.solve(b) - exact.solve(b)).norm() < 1e-6 * exact.solve(b).norm()
    for found, expected in zip(result.row_variances(), exact.row_variances()):
        assert (found / expected - 1).abs().median() < 0.1
    a = noise(300, system.size) * torch.logspace(-30, 30, 300)[:, None]  # enough to be rough
    np.testing.assert_allclose(result.variance_along(a), exact.variance_along(a), rtol=1e-4)
    scores = (result.variance() - exact.variance()) / result.variance_error()
    assert 0.8 < scores.square().mean().sqrt() < 1.25
    assert abs(result.log_det() - exact.log_det()) < 0.01 * system.size
    assert (result.sample(2000).var(0) / exact.variance()).mean() == pytest.approx(1, abs=0.02)


def test_auto_follows_the_cost():
    groups = sp.hstack([sp.identity(20_000), np.ones((20_000, 1))])
    cases = {
        "dense": [deblurring((6, 6))],
        "dual": [build((2000,), (noise(50, 2000), True), (sp.identity(2000), False))],
        "sparse": [
            deblurring((58, 29), radius=5),
            build((20_001,), (groups, True), (sp.identity(20_001), False)),
        ],
        "iterative": [deblurring((400, 400), radius=5)],
    }
    for name, systems in cases.items():
        assert {choose(system, None).solver.name for system, _ in systems} == {name}


@pytest.mark.parametrize("solver", [solvers.Dense(), solvers.Dual(), solvers.Sparse()], ids=str)
def test_too_large_is_refused_with_the_memory_and_the_remedy(solver):
    with pytest.raises(MemoryError, match=r'GiB.*solver="iterative"'):
        choose(deblurring((100, 100, 100), radius=4)[0], solver)
