"""Safe starts, and the warnings about scales and point estimates."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_vbinv as vb
from tests import helpers as h


@pytest.mark.parametrize("origin", [h.slow(0.0), 1.7e9])
def test_a_column_of_timestamps(origin):
    v, e = np.random.default_rng(0).standard_normal((2, 100))
    seconds = 3600 * np.arange(100.0)
    y = 1e-5 * seconds + 2 * v + 0.1 * e
    least = np.linalg.lstsq(np.c_[seconds, v, 1 + 0 * v], y, rcond=None)
    posterior = h.fit(vb.models.SparseRegression(), np.c_[origin + seconds, v], y)
    assert abs(posterior.mean("beta")[1] - least[0][1]) < 0.2 * posterior.std("beta")[1]
    assert posterior.mean("noise") == pytest.approx(np.sqrt(least[1][0] / 97), 0.03)


@h.narrow_scales
def test_scales_that_a_vague_prior_would_let_collapse():
    torch.manual_seed(5)
    X = torch.cat([torch.ones(100, 1), torch.randn(100, 2)], 1)
    y = (0.1 * torch.randn(100, 3).cumsum(0) * X).sum(1) + 0.3 * torch.randn(100)

    def model():
        step = pyro.sample("step", dist.LogNormal(-10.0, 10.0).expand([3]).to_event(1))
        w = pyro.sample("dw", dist.Normal(torch.zeros(100, 3), step).to_event(2)).cumsum(0)
        noise = pyro.sample("noise", dist.LogNormal(-5.0, 10.0))
        pyro.sample("y", dist.Normal((w * X).sum(1), noise).to_event(1), obs=y)

    informed = h.fit(model, tol=1e-3, init={"step": torch.full((3,), 0.1), "noise": 0.3})
    assert h.fit(model, tol=1e-3).elbo > informed.elbo - 0.5


def groups(y):
    tau = pyro.sample("tau", dist.HalfNormal(1.0))
    with pyro.plate("groups", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("u", dist.Normal(0.0, tau)), 1.0), obs=y)


@pytest.mark.parametrize("count", [20, 200])
def test_a_narrow_scale_warns_with_about_the_right_ratio(count):
    y, tau = torch.randn(count), (torch.arange(3000) + 0.5) / 1000
    y = 1.1 * y / y.square().mean().sqrt()
    logs = dist.Normal(0.0, (1 + tau**2).sqrt()[:, None]).log_prob(y).sum(1) - tau**2 / 2
    weights = logs.softmax(0)
    exact = (weights @ tau**2 - (weights @ tau) ** 2).sqrt()
    with pytest.warns(vb.FitWarning, match="'tau' is much too narrow.*vb.fit") as caught:
        posterior = h.fit(groups, y)
    stated = float(str(caught[0].message).split("about ")[1].split("%")[0]) / 100
    assert stated == pytest.approx(float(posterior.std("tau") / exact), 0.3)
    assert vb.fit(groups, y, progress=False).std("tau") == pytest.approx(float(exact), 0.02)


def test_a_scale_that_the_data_determine_does_not_warn():
    assert "narrow" not in h.fit(groups, 3 * torch.randn(50)).summary()


def test_a_point_estimate_at_zero_warns():
    def model():
        s = pyro.sample("s", dist.HalfNormal(1.0))
        y = dist.Normal(h.normal("mu"), (1 + s).expand(20)).to_event(1)
        pyro.sample("y", y, obs=torch.linspace(-0.5, 0.5, 20))

    with pytest.warns(vb.FitWarning, match="'s' runs to a boundary.*vb.fit"):
        h.fit(model, point_estimate=["s"], tol=1e-3)
