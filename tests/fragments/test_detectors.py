"""Correlated noise, a variance that follows the mean, and a detector's counts, in users' models."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal, stats

import pyro_vbinv as vb
from pyro_vbinv.distributions import CorrelatedNormal, PoissonNormal
from pyro_vbinv.operators import Convolution, PointSources, Whitening, convolve
from tests import helpers as h
from tests.misfits import moffat, white

PERIOD, RHO = 256, 0.7
AR1_SPECTRUM = (1 - RHO**2) / np.abs(1 - RHO * np.exp(2j * np.pi * np.fft.fftfreq(PERIOD))) ** 2


def ar1_covariance(size):
    return torch.tensor(RHO ** np.abs(np.subtract.outer(np.arange(size), np.arange(size))))


@given(st.lists(st.booleans(), min_size=20, max_size=20))
def test_the_density_of_autoregressive_noise_is_exact_under_a_mask(kept):
    seen = torch.tensor(kept) | (torch.arange(20) % 4 == 0)
    noise = CorrelatedNormal(torch.ones(20), 2.0, Whitening(AR1_SPECTRUM, 20, seen))
    y = torch.tensor(white(20))
    covariance = 4 * ar1_covariance(20)[seen][:, seen]
    expected = stats.multivariate_normal(np.ones(len(covariance)), covariance).logpdf(y[seen])
    assert float(noise.log_prob(y.where(seen, torch.nan))) == pytest.approx(expected)


def test_whitening_with_mixed_channels_has_its_matrix_adjoint_determinant_and_inverse():
    profile = 0.1 + np.cos(np.pi * np.fft.fftfreq(8)) ** 2
    spectra = np.outer(profile, profile) * np.array([1, 0.2])[:, None, None]
    mix = np.array([[1, 1], [1, -1]]) / 2**0.5
    W = Whitening(spectra, (9, 10, 2), white(9, 10, 2) < 1.3, -1, mix)
    matrix, x, seen = W.to_dense(), torch.randn(3, 180), W.seen.flatten()
    h.assert_near(W.matvec(x), x @ matrix.T, 1e-10)
    h.assert_near(W.rmatvec(x), x @ matrix, 1e-10)
    assert W.log_det == pytest.approx(float(matrix[seen][:, seen].slogdet().logabsdet))
    h.assert_near(W.matvec(W.coloured(x))[:, seen], x[:, seen], 1e-10)


def correlated_regression(scale_of):
    X = torch.randn(30, 3)
    y = X.sum(1) + torch.linalg.cholesky(ar1_covariance(30)) @ torch.randn(30)
    whitening = Whitening(AR1_SPECTRUM, 30)

    def model():
        pyro.sample("y", CorrelatedNormal(X @ h.normal("b", 3), scale_of(), whitening), obs=y)

    return model, X, y


@pytest.mark.parametrize("solver", ["dense", "dual", "sparse"])
def test_correlated_noise_gives_generalised_least_squares(solver, tmp_path):
    pattern = torch.linspace(0.5, 2, 30)
    model, X, y = correlated_regression(lambda: pattern)
    noise = pattern[:, None] * ar1_covariance(30) * pattern
    covariance = torch.linalg.inv(X.T @ noise.inverse() @ X + torch.eye(3) / 100)
    posterior = h.fit(model, solver=solver)
    h.assert_gaussian(posterior, "b", covariance @ X.T @ noise.inverse() @ y, covariance)
    evidence = stats.multivariate_normal(cov=noise + 100 * X @ X.T).logpdf(y)
    assert posterior.elbo == pytest.approx(evidence)
    posterior.save(tmp_path / "fit")
    opened = vb.Posterior.load(tmp_path / "fit")
    assert float(opened.linear("b").std) == pytest.approx(float(covariance.sum().sqrt()))


def test_the_bound_under_a_learned_level_of_correlated_noise_is_pyros(draws):
    model, _, _ = correlated_regression(lambda: pyro.sample("noise", dist.HalfCauchy(1.0)))
    h.assert_elbo(model, *h.fitted(model), count=draws)


def shot_noise(size=12, rows=90):
    K = torch.rand(rows, size) ** 4
    mean = K @ (100 + 50 * torch.rand(size))
    return K, mean + (2 * mean + 9).sqrt() * torch.randn(rows)


def test_a_variance_that_follows_the_mean_agrees_with_importance_sampling():
    K, y = shot_noise()

    def model():
        x = pyro.sample("x", dist.Normal(torch.full((12,), 120.0), 50.0).to_event(1))
        pyro.sample("y", dist.Normal(K @ x, (2 * (K @ x) + 9).sqrt()).to_event(1), obs=y)

    def log_density(x):
        mean = x @ K.numpy().T
        likelihood = stats.norm.logpdf(y.numpy(), mean, np.sqrt(2 * mean + 9)).sum(-1)
        return likelihood + stats.norm.logpdf(x, 120, 50).sum(-1)

    mode = optimize.minimize(lambda x: -log_density(x), np.full(12, 120.0)).x
    covariance = h.ridge(K, y, (2 * y + 9).sqrt(), 50.0)[1]
    proposal = stats.multivariate_normal(mode, 1.2 * covariance, seed=0)
    points = proposal.rvs(20_000)
    logs = log_density(points) - proposal.logpdf(points)
    weights = np.exp(logs - logs.max())
    mean = np.average(points, 0, weights)
    std = np.sqrt(np.average((points - mean) ** 2, 0, weights))
    posterior = h.fit(model)
    assert np.abs((posterior.mean("x").numpy() - mean) / std).max() < 0.05
    np.testing.assert_allclose(posterior.std("x"), std, rtol=0.03)
    h.assert_same(h.fit(model, solver="sparse"), posterior, 1e-5)


def test_the_gain_of_a_variance_that_follows_the_mean_is_learned():
    K, y = shot_noise(rows=400)

    def model():
        gain = pyro.sample("gain", dist.LogNormal(0.0, 1.0))
        mean = K @ pyro.sample("x", dist.Normal(torch.full((12,), 120.0), 50.0).to_event(1))
        pyro.sample("y", dist.Normal(mean, (gain * mean + 9).sqrt()).to_event(1), obs=y)

    posterior = h.fit(model, tol=1e-4)
    fitted = K @ h.ridge(K, y, (2 * y + 9).sqrt(), 1e6)[0]
    by_moments = (((y - fitted).square() * 400 / 388 - 9) / fitted).mean()
    assert abs(posterior.mean("gain") - by_moments) < 0.3 * posterior.std("gain")
    # The variance of 388 free residuals is known to the share √(2 / 388).
    assert posterior.std("gain") / posterior.mean("gain") == pytest.approx(0.072, rel=0.15)


def test_a_detector_has_the_moments_of_its_draws_and_poissons_density_without_read_noise():
    detector = PoissonNormal(torch.tensor(7.0), 2.5, 100.0, 4.0)
    draws = detector.sample((40_000,))
    assert draws.mean() == pytest.approx(float(detector.mean), abs=0.15)
    assert draws.var() == pytest.approx(float(detector.variance), rel=0.03)
    grid = torch.linspace(90, 220, 2601)
    assert torch.trapezoid(detector.log_prob(grid).exp(), grid) == pytest.approx(1, abs=1e-3)
    counts = torch.arange(9.0)
    h.assert_near(PoissonNormal(3.0).log_prob(counts), stats.poisson(3).logpmf(counts), 1e-10)


def test_a_detector_without_read_noise_is_fitted_as_its_counts_are():
    K = torch.rand(30, 10)
    counts = torch.poisson(K @ torch.full((10,), 2.0))

    def model(gain, offset):
        rate = K @ pyro.sample("x", dist.HalfNormal(torch.full((10,), 3.0)).to_event(1))
        fn = PoissonNormal(rate, gain, offset) if gain != 1 else dist.Poisson(rate)
        pyro.sample("y", fn.to_event(1), obs=gain * counts + offset)

    plain, scaled = h.fit(model, 1, 0), h.fit(model, 2.5, 100.0)
    h.assert_same(scaled, plain, 1e-5)
    assert scaled.elbo == pytest.approx(plain.elbo - 30 * np.log(2.5))


PLACES = torch.tensor([[9.3, 12.6], [20.0, 7.5]], dtype=torch.float64)


def test_point_sources_match_their_formula_between_pixels():
    found = PointSources(moffat((25, 25), (12, 12), 4), (30, 26))(torch.tensor([2.0, 3.0]), PLACES)
    expected = sum(f * moffat((30, 26), at.numpy(), 4) for f, at in zip([2, 3], PLACES))
    h.assert_near(found, expected, 2e-3)


@pytest.mark.parametrize("width", [1.5, 4])
def test_the_jacobians_of_point_sources_are_autograds(width):
    sources = PointSources(moffat((7, 9), (3, 4), width), (22, 14))
    flux = torch.tensor([2.0, 3.0])
    expected = torch.autograd.functional.jacobian(sources, (flux, PLACES))
    for found, own in zip(sources.jacobians(flux, PLACES), expected):
        h.assert_near(found.to_dense(), own, 1e-4)


def test_convolve_is_an_open_convolution_that_may_have_a_learned_psf():
    psf, scene = torch.rand(3, 4), torch.randn(2, 9, 8)
    expected = [signal.convolve(own, psf, "valid") for own in scene]
    h.assert_near(convolve(psf, scene), np.stack(expected), 1e-12)
    y = convolve(psf, scene[0])

    def model(blur):
        pyro.sample("y", dist.Normal(blur(), 0.01).to_event(2), obs=y)

    K = Convolution(psf, y.shape, "open", center=0)
    by_function = h.fit(model, lambda: convolve(psf, h.normal("x", 9, 8)))
    h.assert_same(by_function, h.fit(model, lambda: K @ h.normal("x", 9, 8)), 1e-8)
    h.assert_near(
        h.fit(model, lambda: convolve(h.normal("k", 3, 4), scene[0])).mean("k"), psf, 1e-3
    )
