"""The searches for a better optimum, against dense grids and known truths."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_vbinv as vb
from pyro_vbinv.engine.iteration import _starts
from pyro_vbinv.operators import fixed_noise
from tests import helpers as h

FURTHER = "further starts found a better one"


@h.without_check()
def best(model, **options):
    return vb.fit(model, progress=False, **options)


def on_grid(grid, logs):
    """The mean and standard deviation along the last axis."""
    weights = logs.softmax(-1)
    mean = weights @ grid
    return mean, (weights @ grid**2 - mean**2).sqrt()


def elementwise(forward, centre, y, noise=0.1, spread=1.0):
    def model():
        x = pyro.sample("x", dist.Normal(torch.full(y.shape, centre), spread).to_event(1))
        pyro.sample("y", dist.Normal(forward(x), noise).to_event(1), obs=y)

    return model


@pytest.mark.parametrize(
    ("forward", "centre", "data", "noise", "repeats"),
    [
        (torch.relu, -3.0, [2.0], 0.1, 10),
        (torch.relu, -4.0, [2.0], 0.1, 10),
        (torch.relu, -4.0, [2.0, 0.15, -0.1], 0.1, 20),
        (lambda x: x.clamp(0, 1), -3.0, [0.6], 0.05, 40),
        (lambda x: (5 * x).sigmoid(), -4.0, [0.5], 0.03, 20),
        h.slow(torch.relu, -4.0, [2.0], 0.1, 500),
    ],
)
def test_a_flat_tangent_does_not_hide_the_data(forward, centre, data, noise, repeats):
    y = torch.tensor(data).repeat(repeats)
    grid = torch.linspace(-10, 5, 6001)
    logs = -((grid - centre) ** 2) / 2 - ((forward(grid) - y[:, None]) / noise) ** 2 / 2
    mean, std = on_grid(grid, logs)
    posterior = best(elementwise(forward, centre, y, noise))
    assert ((posterior.mean("x") - mean) / std).abs().max() < 0.1
    assert (posterior.std("x") / std - 1).abs().max() < 0.1


def test_a_kink_within_the_posterior_is_reported_and_a_distant_one_is_not():
    with pytest.warns(vb.FitWarning, match="departs from linear"):
        assert best(elementwise(torch.relu, 0.0, torch.zeros(10))).nonlinearity > 0.5
    assert best(elementwise(torch.relu, -3.0, torch.zeros(50))).nonlinearity < 0.5


def sines(seed, noise=0.05):
    random = np.random.default_rng(seed)
    X, truth = torch.tensor(random.normal(size=(20, 9)) / 3), torch.tensor(random.normal(size=9))
    y = (X @ truth).sin() + noise * torch.tensor(random.normal(size=20))

    def model():
        x = h.normal("x", 9, scale=3.0)
        pyro.sample("y", dist.Normal((X @ x).sin(), 0.05).to_event(1), obs=y)

    return model, truth


@pytest.mark.parametrize("seed", [4, 6, 9])
def test_a_linearised_map_is_searched_until_it_explains_the_data(seed):
    model, truth = sines(seed)
    posterior = best(model)
    assert ((posterior.mean("x") - truth) / posterior.std("x")).abs().max() < 4


def test_a_fit_that_explains_the_data_gets_no_further_starts(monkeypatch):
    monkeypatch.delattr(_starts, "_random_start")
    assert FURTHER not in str(best(sines(0)[0]).summary())


def test_a_misfit_that_no_start_removes_leaves_the_best_fit():
    y = torch.tensor([0.0, 1.0]).repeat(10)

    def model():
        x = h.normal("x", 10, scale=1.0)
        pyro.sample("y", dist.Normal(x.sinh().repeat_interleave(2), 0.05).to_event(1), obs=y)

    h.assert_near(best(model).mean("x"), torch.full((10,), 0.5).asinh(), 0.01)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize(("centre", "vertex"), [(0.0, 0.0), (0.1, 0.0), (0.5, 0.5)])
def test_a_rival_optimum_is_found_in_any_units(unit, centre, vertex):
    y = torch.full((10,), unit**2)
    model = elementwise(lambda x: (x - vertex * unit) ** 2, centre * unit, y, 0.1 * unit**2, unit)
    with pytest.warns(vb.FitWarning, match="several_optima"):
        best(model)


@pytest.mark.parametrize("learns_noise", [False, True])
@pytest.mark.parametrize("span", [10, 100])
def test_the_peak_of_a_frequency_is_found(span, learns_noise):
    random = np.random.default_rng(2)
    t = torch.tensor(np.sort(random.uniform(0, span, 30)))
    y = (random.uniform(1, 9) * t).sin() + 0.3 * torch.tensor(random.normal(size=30))

    def model():
        w = pyro.sample("w", dist.Uniform(0.0, 10.0))
        precision = pyro.sample("precision", dist.Gamma(1.0, 0.1)) if learns_noise else 0.3**-2
        pyro.sample("y", dist.Normal((w * t).sin(), precision**-0.5).to_event(1), obs=y)

    grid = torch.linspace(0, 10, 50_001)
    squares = (y - (grid[:, None] * t).sin()).square().sum(1)
    mean, std = on_grid(grid, -16 * (0.1 + squares / 2).log() if learns_noise else -squares / 0.18)
    posterior = best(model)
    assert abs(posterior.mean("w") - mean) < 0.05 * std
    assert abs(posterior.std("w") / std - 1) < 0.05
    assert span == 100 or learns_noise or FURTHER in str(posterior.summary())


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("prior", ["Normal", "HalfNormal", h.slow("Uniform")])
def test_growth_over_seconds_overflows_in_the_bulk_of_its_prior(prior, dtype):
    seconds = torch.linspace(0, 2e4, 20)
    y = (1e-4 * seconds).exp() + 0.3 * fixed_noise(20)

    def model():
        arguments = (1.0,) if prior == "HalfNormal" else (0.0, 1.0)
        rate = pyro.sample("rate", getattr(dist, prior)(*arguments))
        amount = pyro.sample("amount", dist.Normal(0.0, 3.0))
        mean = amount * (rate * seconds.to(dtype)).exp()
        pyro.sample("y", dist.Normal(mean, 0.3).to_event(1), obs=y.to(dtype))

    grid = torch.linspace(5e-5, 1.5e-4, 400)
    shapes = (grid[:, None] * seconds).exp()[..., None]
    marginal = dist.LowRankMultivariateNormal(0 * y, 3 * shapes, torch.full_like(y, 0.09))
    mean, std = on_grid(grid, marginal.log_prob(y))
    torch.set_default_dtype(dtype)
    posterior = best(model)
    assert abs(posterior.mean("rate") - mean) < 0.05 * std
    assert abs(posterior.std("rate") / std - 1) < 0.05


@pytest.mark.parametrize("entry", ["fit", "guide"])
@pytest.mark.parametrize("unit", [200.0, 1e3, 1e9])
def test_a_linearised_exponential_is_fitted_alike_in_any_units(unit, entry):
    X = fixed_noise(40, 10)
    y = (X.sum(1) / 3).exp() + 0.1 * fixed_noise(40, seed=1)

    def fitted(unit):
        def model():
            w = h.normal("w", 10, scale=1.0)
            pyro.sample("y", dist.Normal((unit * X @ w).exp(), 0.1).to_event(1), obs=y)

        return best(model) if entry == "fit" else h.fit(model)

    plain, scaled = fitted(1.0), fitted(unit)
    assert ((unit * scaled.mean("w") - plain.mean("w")) / plain.std("w")).abs().max() < 0.1
    assert (unit * scaled.std("w") / plain.std("w") - 1).abs().max() < 0.02
