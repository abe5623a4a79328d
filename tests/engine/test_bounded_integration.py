"""The scales are integrated also where the unknowns are bounded, as a dense grid shows."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_vbinv as vb
from tests.engine.test_weak_data import assert_moments, moments

# Each prior has its log density up to a constant, and the end of a grid that starts at zero.
PRIORS = {
    "half normal": (lambda: dist.HalfNormal(10.0), lambda x: -(x**2) / 200, 25),
    "uniform": (lambda: dist.Uniform(0.0, 1.0), lambda x: 0 * x, 1),
    "exponential": (lambda: dist.Exponential(0.5), lambda x: -x / 2, 25),
}


def midpoints(end, count):
    return (np.arange(count) + 0.5) * end / count


@pytest.mark.slow
@pytest.mark.parametrize("prior", PRIORS)
def test_the_noise_is_integrated_beside_one_bounded_unknown(prior):
    family, log_prior, end = PRIORS[prior]
    y = [0.1, 0.5, -0.3, 0.2]

    def model():
        noise = pyro.sample("noise", dist.HalfNormal(3.0))
        x = pyro.sample("x", family())
        pyro.sample("y", dist.Normal(x, noise).expand([4]).to_event(1), obs=torch.tensor(y))

    x, s = np.meshgrid(midpoints(end, 1500), midpoints(15, 600))
    logs = log_prior(x) - s**2 / 18 - 4 * np.log(s) - sum((v - x) ** 2 for v in y) / 2 / s**2
    posterior = vb.fit(model, progress=False)
    assert_moments(posterior, "x", moments(logs, x), 0.04)
    assert_moments(posterior, "noise", moments(logs, s), 0.04)


@pytest.mark.slow_cases("8-truth0")
@pytest.mark.parametrize(("size", "truth"), [(8, [1.0, 0.0, -0.3]), (60, [0.5, -0.6, -0.6])])
def test_non_negative_regression_with_active_bounds_equals_a_grid(size, truth):
    generator = np.random.default_rng(0)
    design = generator.normal(size=(size, 3)) + 0.7
    y = design @ truth + 0.5 * generator.normal(size=size)

    def model():
        noise = pyro.sample("noise", dist.HalfNormal(2.0))
        x = pyro.sample("x", dist.HalfNormal(torch.full((3,), 2.0)).to_event(1))
        mean = torch.tensor(design) @ x
        pyro.sample("y", dist.Normal(mean, noise).to_event(1), obs=torch.tensor(y))

    # The grid is uniform in the roots of the unknowns, so that it is fine near their bounds.
    roots = np.stack(np.meshgrid(*[midpoints(1.8, 36)] * 3), -1).reshape(-1, 3)
    x = roots**2
    s = midpoints(4, 60)[:, None]
    misfit = ((x @ design.T - y) ** 2).sum(1)
    logs = (np.log(roots) - x**2 / 8).sum(1) - s**2 / 8 - size * np.log(s) - misfit / 2 / s**2
    posterior = vb.fit(model, progress=False)
    assert posterior.integrated == ["noise"]
    assert "lie at zero" not in posterior.summary()
    assert_moments(posterior, "noise", moments(logs, s), 0.05)
    for i in range(3):
        assert_moments(posterior, "x", moments(logs, x[:, i]), 0.05, index=i)


def test_the_scale_of_a_bounded_prior_is_integrated():
    y = torch.tensor([-0.8, 0.1, 0.4, 2.5, 1.2, -0.2])

    def model():
        tau = pyro.sample("tau", dist.HalfNormal(2.0))
        x = pyro.sample("x", dist.HalfNormal(tau).expand([6]).to_event(1))
        pyro.sample("y", dist.Normal(x, 0.7).to_event(1), obs=y)

    tau = midpoints(8, 400)
    z = midpoints(7, 1000)
    misfits = (tau[:, None, None] * z - y.numpy()[:, None]) / 0.7
    logs = np.log(np.exp(-(misfits**2 + z**2) / 2).sum(2)).sum(1) - tau**2 / 8
    assert_moments(vb.fit(model, progress=False), "tau", moments(logs, tau), 0.03)


def test_very_many_bounded_unknowns_take_a_thorough_effort(monkeypatch):
    def model():
        x = pyro.sample("x", dist.HalfNormal(torch.ones(3)).to_event(1))
        noise = pyro.sample("noise", dist.LogNormal(0.0, 0.3))
        pyro.sample("y", dist.Normal(x, noise).to_event(1), obs=torch.ones(3))

    monkeypatch.setattr("pyro_vbinv._thresholds.INTEGRATED_BOUNDED_UNKNOWNS", 2)
    assert (
        'integrating them takes at least effort="thorough"'
        in vb.fit(model, progress=False).summary()
    )
    assert vb.fit(model, effort="thorough", progress=False).integrated == ["noise"]
