"""Pyro's contract for a guide."""

import pytest
import torch
from pyro.infer import Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoGuide

import pyro_vbinv as vb
from tests import helpers as h
from tests.fragments.test_deblurring import Y, short, site_by_site


@pytest.mark.parametrize("model", [short, site_by_site])
@pytest.mark.parametrize("parallel", [h.slow(False), True])
def test_is_a_real_pyro_guide(model, parallel):
    guide, posterior = h.fitted(model, Y)
    assert isinstance(guide, AutoGuide)
    predictive = Predictive(model, guide=guide, num_samples=200, parallel=parallel)
    draws = predictive(None)
    x = draws["x"].reshape(200, 12, 9)
    assert draws["y"].numel() == x.numel()
    assert ((x.mean(0) - posterior.mean("x")) / posterior.std("x")).abs().max() < 0.35
    elbo = Trace_ELBO(200, vectorize_particles=parallel, max_plate_nesting=1)
    estimate, error = h.monte_carlo_elbo(model, guide, Y, count=100)
    assert abs(elbo.loss(model, guide, Y) + estimate) < 6 * error
    torch.testing.assert_close(guide.median()["x"], posterior.mean("x"))
    low, high = guide.quantiles([0.025, 0.975])["noise"]
    torch.testing.assert_close((low, high), posterior.interval("noise"))


def test_an_unfitted_guide_says_so(capsys):
    args = h.regression()
    with pytest.warns(vb.FitWarning, match="not been fitted"):
        vb.AutoConjugate(h.lasso)(*args)
    vb.CAVI(h.lasso, vb.AutoConjugate(h.lasso)).run(*args)
    assert "ELBO" in capsys.readouterr().err
