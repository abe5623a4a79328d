"""The direct solve on the pixels that the data hardly see."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pyro_vbinv import operators as op
from pyro_vbinv.solvers import Iterative, Rows, System, conjugate_gradients

TAPS = np.exp(-(np.arange(-4.0, 5) ** 2) / 4.5)


def noise(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).standard_normal(shape))


def factored(data, weight, grid, mix, seed=0):
    differences = op.Partials(grid, (1, 2), mix)
    system = System([Rows(data, data=True), Rows(differences)], differences.input_shape)
    weights = [weight, (0.5 * noise(differences.shape[0], seed=seed)).exp()]
    return Iterative().plan(system).factor(weights)


def blurred(side=40):
    blur = op.Convolution(np.outer(TAPS, TAPS) / TAPS.sum() ** 2, (side, side), "open")
    weight = torch.full((side**2,), 300.0, dtype=torch.float64)
    return factored(blur, weight, blur.input_shape, torch.eye(1).double())


def holed(grid=(40, 40), mix=None, seed=0):
    mix = torch.eye(1).double() if mix is None else mix
    weight = torch.full((len(mix), *grid), 300.0, dtype=torch.float64)
    weight[(..., *[slice(size // 4, 3 * size // 4) for size in grid])] = 0
    return factored(op.Identity(weight.shape), weight.flatten(), grid, mix, seed)


def steps(covariance):
    times, b = covariance.system.precision(covariance.single), noise(1, covariance.size).float()
    return len(conjugate_gradients(times, covariance.layered, b, 1e-3).steps)


@pytest.mark.parametrize("problem", [blurred, holed])
def test_it_saves_most_of_the_steps(problem):
    covariance = problem()
    fewer = steps(covariance)
    covariance.layered.direct = None
    assert 3 * fewer < steps(covariance)


@given(st.sampled_from([(24,), (10, 12)]), st.integers(1, 3), st.integers(0, 99))
def test_in_a_hole_it_inverts_the_precision_under_any_mix(grid, channels, seed):
    mix = 0.3 * noise(channels, channels, seed=seed) + torch.eye(channels)
    covariance = holed(grid, mix, seed)
    direct, size = covariance.layered.direct, covariance.size
    inside = (direct.pixels + size // channels * torch.arange(channels)[:, None]).flatten()
    matrices = [rows.operator.to_dense() for rows in covariance.system.rows]
    Q = sum(A.T * w @ A for A, w in zip(matrices, covariance.weights)) / covariance.unit
    found = torch.zeros(size, size, dtype=torch.float64)
    direct.add_to(found, torch.eye(size, dtype=torch.float64))
    product = found[inside][:, inside] @ Q[inside][:, inside]
    assert len(inside)
    torch.testing.assert_close(product, torch.eye(len(inside)).double(), atol=1e-4, rtol=0)


def test_it_never_overshoots_under_a_blur():
    covariance = blurred(12)
    eye = torch.eye(covariance.size, dtype=torch.float64)
    found, weights = torch.zeros_like(eye), [w / covariance.unit for w in covariance.weights]
    covariance.layered.direct.add_to(found, covariance.system.precision(weights)(eye))
    assert 0.9 < torch.linalg.eigvals(found).real.max() < 1 + 1e-9


def test_volumes_vast_holes_and_whole_pictures_go_without():
    assert holed((400, 400)).layered.direct is None
    assert holed((8, 8, 8)).layered.direct is None
    whole = factored(op.Identity((9, 9)), torch.ones(81).double(), (9, 9), torch.eye(1).double())
    assert whole.layered.direct is None
