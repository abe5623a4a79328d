import pytest
import torch

import pyro_vbinv as vb


@pytest.mark.parametrize("name", ["phillips", "foxgood", "gravity", "heat", "plume"])
def test_data_follow_their_seed_and_leave_torchs_generator_alone(name):
    state = torch.get_rng_state()
    a, b, other = (getattr(vb.problems, name)(seed=seed).data for seed in (1, 1, 2))
    assert a.equal(b) and not a.equal(other) and torch.get_rng_state().equal(state)


def test_foxgood_has_its_known_right_hand_side():
    A, truth, _ = vb.problems.foxgood(200)
    torch.testing.assert_close(A @ truth, ((1 + truth**2) ** 1.5 - truth**3) / 3, rtol=0, atol=1e-5)


def test_blurred_adds_noise_of_the_stated_size():
    problem = vb.problems.blurred(vb.problems.shepp_logan((60, 60)), 1.0, 0.3)
    assert (problem.data - problem.operator @ problem.truth).std() == pytest.approx(0.3, rel=0.05)
    assert problem.error(1.1 * problem.truth) == pytest.approx(0.1)
