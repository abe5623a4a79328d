"""Models whose marginals are not the Gaussian's."""

import pyro
import pyro.distributions as dist
import torch

import pyro_vbinv as vb
from pyro_vbinv.operators import fixed_noise as noise
from tests import helpers as h

X, K = noise(12, 9), noise(12, 9, seed=1).abs()


def selection():
    x = pyro.sample("x", vb.distributions.SpikeAndSlab(0.3, torch.zeros(9), 1.0).to_event(1))
    pyro.sample("y", dist.Normal(X @ x, 0.5).to_event(1), obs=X[:, 0] + 0.4 * X[:, 1])


def fluxes():
    x = h.normal("x", 9, scale=2.0)
    pyro.sample("y", dist.Poisson(K @ x.exp()).to_event(1), obs=(30 * K[:, 0] + 3).round())


def fractions():
    x = pyro.sample("x", dist.Beta(torch.full((9,), 3.0), 3.0).to_event(1))
    pyro.sample("y", dist.Normal(X @ x**2, 0.1).to_event(1), obs=0.3 * X.sum(1))


TWIN_COLUMNS = [[1.0, 1.0], [0.02, -0.02]]


def twins(K=None, y=(5.0, 0.005)):
    """Either of two unknowns may explain the data, which the closed-form fit describes poorly."""
    x = pyro.sample("x", dist.Cauchy(torch.zeros(2), 0.3).to_event(1))
    pyro.deterministic("total", x.sum())
    pyro.deterministic("larger", x.max())
    mean = (torch.tensor(TWIN_COLUMNS) if K is None else K) @ x
    pyro.sample("y", dist.Normal(mean, 0.2).to_event(1), obs=y and torch.tensor(y))
