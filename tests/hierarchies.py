"""A small hierarchical model, and exact posteriors by dense grids in NumPy."""

import functools
import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import stats
from scipy.special import logsumexp

import pyro_vbinv as vb
from tests import helpers as h

RANDOM = np.random.RandomState(0)
GROUP, X = np.arange(30) % 6, RANDOM.randn(30)
Y = 1 + X + 0.4 * RANDOM.randn(6)[GROUP] + 0.6 * RANDOM.randn(30)
DATA = tuple(torch.tensor(a) for a in (GROUP, X, Y))
LOGS = np.linspace(-9, 2.5, 93)  # of a scale with mass near zero


class Exact:
    """For y ~ N(A z, sd) with z standard normal, where A and sd depend on a few parameters.

    Each axis is a grid and the parameter's log density along it. `parts` maps a point to A, sd, and
    each site as a matrix times z, or as a number.
    """

    def __init__(self, y, parts, *axes):
        logs, self.moments = [], {}
        for point in itertools.product(*(zip(*axis) for axis in axes)):
            values, priors = zip(*point)
            A, sd, sites = parts(*values)
            sd = np.broadcast_to(sd, y.shape)
            A, r = A / sd[:, None], y / sd
            covariance = np.linalg.inv(precision := np.eye(A.shape[1]) + A.T @ A)
            z = covariance @ (A.T @ r)
            misfit = (r - A @ z) @ (r - A @ z) + z @ z + np.linalg.slogdet(precision)[1]
            logs.append(sum(priors) - misfit / 2 - np.log(sd * np.sqrt(2 * np.pi)).sum())
            for name, B in sites.items():
                own = (B @ z, (B @ covariance * B).sum(1)) if np.ndim(B) else ([B], [0.0])
                self.moments.setdefault(name, []).append(own)
        self.evidence = logsumexp(logs) + sum(np.log(grid[1] - grid[0]) for grid, _ in axes)
        self.weights = np.exp(logs - logsumexp(logs))

    def site(self, name):
        means, variances = np.moveaxis(self.moments[name], 1, 0)
        mean = self.weights @ means
        return mean, np.sqrt(self.weights @ (variances + (means - mean) ** 2))

    def mass_below(self, name, ends):
        means, variances = np.moveaxis(self.moments[name], 1, 0)
        return self.weights @ stats.norm.cdf(np.ravel(ends), means, np.sqrt(variances))

    def assert_moments(self, name, mean, std, tolerance=0.04):
        exact, spread = self.site(name)
        assert np.abs((np.ravel(mean) - exact) / spread).max() < tolerance, name
        assert np.abs(np.ravel(std) / spread - 1).max() < tolerance, name

    def assert_matches(self, posterior, names=None):
        assert posterior.converged and abs(posterior.elbo - self.evidence) < 0.03
        for name in names or self.moments:
            self.assert_moments(name, posterior.mean(name).numpy(), posterior.std(name).numpy())


def in_logs(law, logs=LOGS):
    return logs, law.logpdf(np.exp(logs)) + logs


def evenly(law, low, high, count=60):
    grid = low + (high - low) * (np.arange(count) + 0.5) / count
    return grid, law.logpdf(grid)


def intercepts(group, x, y=None, centred=False):
    tau, noise = (
        pyro.sample("tau", dist.HalfNormal(1.0)),
        pyro.sample("noise", dist.HalfNormal(1.0)),
    )
    mu, b = h.normal("mu", scale=5.0), h.normal("b", scale=5.0)
    with pyro.plate("groups", 6):
        if centred:
            u = pyro.sample("u", dist.Normal(mu, tau))
        else:
            u = pyro.deterministic("u", mu + tau * pyro.sample("z", dist.Normal(0.0, 1.0)))
    pyro.deterministic("share", tau**2 / (tau**2 + noise**2))
    with pyro.plate("data", len(x)):
        pyro.sample("y", dist.Normal(u[..., group] + b * x, noise), obs=y)


@functools.cache
def exact_intercepts(y=tuple(Y)):
    def parts(log_tau, log_noise):
        tau, noise, eye = np.exp(log_tau), np.exp(log_noise), np.eye(8)
        mu, b = 5 * eye[:1], 5 * eye[1:2]
        u = mu + tau * eye[2:]
        A = u[GROUP] + X[:, None] * b
        sites = {"mu": mu, "b": b, "u": u, "contrast": u[:1] - u[1:2], "rows": A[:3]}
        share = tau**2 / (tau**2 + noise**2)
        return A, noise, {**sites, "tau": tau, "noise": noise, "share": share}

    half = stats.halfnorm()
    return Exact(np.array(y), parts, in_logs(half), in_logs(half, np.linspace(-1.4, 0.6, 21)))


@functools.cache
def fitted_intercepts():
    return vb.fit(intercepts, *DATA, progress=False)


SITES = ("tau", "noise", "mu", "b", "u", "share")
