"""Small tools that many tests share."""

from typing import NamedTuple
from unittest import mock

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, Trace_ELBO

import pyro_vbinv as vb
from pyro_vbinv import _thresholds as thresholds

# For a test of mean field itself, on a model where it leaves a scale too narrow and says so.
narrow_scales = pytest.mark.filterwarnings("ignore:The interval of:pyro_vbinv.FitWarning")


def slow(*values, **options):
    """A case of a parametrized test that only the slow tier runs."""
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def fitted(model, *args, tol=None, accelerate=True, max_iter=5000, **options):
    """The guide and its posterior."""
    guide = vb.AutoConjugate(model, **options)
    cavi = vb.CAVI(model, guide, tol=tol, accelerate=accelerate, max_iter=max_iter, progress=False)
    return guide, cavi.run(*args)


def fit(model, *args, **options):
    return fitted(model, *args, **options)[1]


def without_check():
    """A context in which `vb.fit` returns its closed-form fit, as it does for a large model."""
    return mock.patch.dict(thresholds.CHECKED_SIZE, normal=0, thorough=0)


def assert_near(found, expected, tolerance):
    """The largest error is within `tolerance` of the largest value."""
    found, expected = (np.asarray(v, dtype=float).ravel() for v in (found, expected))
    assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


def assert_same(a, b, tolerance, names=None):
    for name in names or b.sites:
        assert_near(a.mean(name), b.mean(name), tolerance)
        assert_near(a.std(name), b.std(name), tolerance)


def assert_rises(posterior):
    trace = np.array(posterior.elbo_trace)
    assert (np.diff(trace) >= -1e-10 * (np.abs(trace[1:]) + 10)).all()


def monte_carlo_elbo(model, guide, *args, count=400):
    """Pyro's own estimate, and its standard error."""
    draws = np.array([-Trace_ELBO().loss(model, guide, *args) for _ in range(count)])
    return draws.mean(), draws.std() / count**0.5


def assert_elbo(model, guide, posterior, *args, auxiliary=False, count=400):
    """The bound rises and equals Pyro's; with auxiliary variables of ours, it lies below it."""
    assert_rises(posterior)
    estimate, error = monte_carlo_elbo(model, guide, *args, count=count)
    assert posterior.elbo <= estimate + 4 * error + 1e-8
    assert auxiliary or posterior.elbo >= estimate - 4 * error - 1e-8


def run_chain(kernel, *args, draws=1000, warmup=150, **options):
    mcmc = MCMC(kernel, draws, warmup, disable_progbar=True, **options)
    mcmc.run(*args)
    return mcmc


class Moments(NamedTuple):
    mean: torch.Tensor
    std: torch.Tensor

    @classmethod
    def of(cls, draws):
        return draws if isinstance(draws, cls) else cls(draws.mean(0), draws.std(0))


def assert_matches_chain(posterior, samples, name, shift=0.25, ratio=(0.8, 1.15), worst=0.85):
    """The typical element is within `shift` and `ratio` of the chain, and the worst one nearly so.

    `samples` holds each site's draws, or their `Moments`. The worst shift may be twice as large,
    and the worst ratio of standard deviations may lie beyond the limits by the factor `worst`.
    """
    mean, std = Moments.of(samples[name])
    shifts = (posterior.mean(name) - mean).abs() / std
    ratios = posterior.std(name) / std
    low, high = ratio
    assert shifts.mean() < shift and shifts.max() < 2 * shift, shifts
    assert low < ratios.median() < high, ratios
    assert low * worst < ratios.min() and ratios.max() < high / worst, ratios


def regression(n=40, p=5, noise=0.5):
    X = torch.randn(n, p)
    beta = torch.zeros(p)
    beta[:2] = torch.tensor([2.0, -1.5])[:p]
    return X, X @ beta + noise * torch.randn(n)


def lasso(X, y):
    noise = pyro.sample("noise", dist.HalfCauchy(10.0))
    scale = pyro.sample("scale", dist.HalfCauchy(10.0))
    beta = pyro.sample("beta", dist.Laplace(torch.zeros(X.shape[1]), scale).to_event(1))
    with pyro.plate("data", len(X)):
        pyro.sample("y", dist.Normal(X @ beta, noise), obs=y)


def phantom(shape=(12, 9), width=1.0, noise=20.0, radius=3):
    return vb.problems.blurred(2000 * vb.problems.shepp_logan(shape), width, noise, radius)


def ridge(X, y, noise, prior):
    """The mean and covariance of a regression under Normal(0, prior) coefficients."""
    X, y, weight = X.double(), y.double(), torch.as_tensor(noise).double() ** -2
    covariance = torch.linalg.inv(X.T * weight @ X + torch.eye(X.shape[1]).double() / prior**2)
    return covariance @ (X.T * weight) @ y, covariance


def assert_gaussian(posterior, name, mean, covariance, tolerance=1e-6):
    assert_near(posterior.mean(name), mean, tolerance)
    assert_near(posterior.std(name), covariance.diagonal().sqrt(), tolerance)


def normal(name, *shape, scale=10.0):
    return pyro.sample(name, dist.Normal(torch.zeros(shape), scale).to_event(len(shape)))
