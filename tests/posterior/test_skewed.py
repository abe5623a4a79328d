"""Marginals that are not the Gaussian's: a peak with a tail, a flux, and a bounded site's."""

import pyro
import pytest
import torch

import pyro_vbinv as vb
from tests import helpers as h
from tests.posterior.skewed import fluxes, fractions, selection


@pytest.mark.parametrize("model", [selection, fluxes, fractions])
def test_a_file_keeps_the_marginals_and_the_draws_follow_them(model, tmp_path):
    posterior = vb.fit(model, progress=False)
    posterior.save(tmp_path / "fit")
    loaded = vb.Posterior.load(tmp_path / "fit")
    assert loaded.summary() == posterior.summary()
    assert loaded.nonlinearity == posterior.nonlinearity
    torch.testing.assert_close(loaded.interval("x"), posterior.interval("x"))
    draws, std = loaded.sample(3000)["x"], posterior.std("x")
    assert ((draws.mean(0) - posterior.mean("x")) / std).abs().max() < 0.1
    assert (draws.std(0) / std - 1).abs().max() < 0.1
    if model is selection:
        assert loaded.inclusion("x").equal(posterior.inclusion("x"))


@pytest.mark.parametrize("model", [selection, fluxes, fractions])
def test_a_guide_draws_from_such_a_posterior_and_starts_from_it(model):
    posterior = vb.fit(model, progress=False)
    guide = vb.AutoConjugate(model, init=posterior)
    draws = pyro.infer.Predictive(model, guide=guide, num_samples=100, return_sites=["x"])()["x"]
    assert ((draws.mean(0) - posterior.mean("x")) / posterior.std("x")).abs().max() < 0.4
    h.assert_same(vb.CAVI(model, guide, progress=False).run(), posterior, 0.02)
