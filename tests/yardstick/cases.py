"""Varied fits that between them take every method, solver schedule and fallback.

Each case returns a posterior. All data come from seeded generators.
"""

from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import signal

import pyro_vbinv as vb
from pyro_vbinv.operators import fixed_noise as noise
from tests import helpers as h
from tests import hierarchies
from tests.posterior import skewed

vd, models = vb.distributions, vb.models
best = h.without_check()(partial(vb.fit, progress=False))  # The yardstick measures the engine.


def regression(n=40, p=5):
    X = noise(n, p)
    return X, 2 * X[:, 0] - 1.5 * X[:, 1] + 0.5 * noise(n, seed=1)


def with_prior(prior, n=40, p=5):
    X, y = regression(n, p)

    def model():
        beta = pyro.sample("beta", prior.expand([p]).to_event(1))
        pyro.sample("y", dist.Normal(X @ beta, 0.5).to_event(1), obs=y)

    return model


def with_likelihood(family, y):
    X = noise(len(y), 4) / 2

    def model():
        pyro.sample("y", family(X @ h.normal("beta", 4, scale=2.0)).to_event(1), obs=y)

    return model


def counts(rate):
    return torch.poisson(rate, torch.Generator().manual_seed(0))


def poisson_regression():
    y = counts((noise(60, 4).sum(1) / 2).exp())
    return with_likelihood(lambda z: dist.Poisson(z.exp()), y)


def logistic_regression():
    y = (noise(80, 4)[:, 0] + noise(80, seed=2) > 0).double()
    return with_likelihood(lambda z: dist.Bernoulli(logits=z), y)


def outliers():
    y = noise(60, 4)[:, 0] + 0.3 * noise(60, seed=3) + 5 * (torch.arange(60) < 5)
    return with_likelihood(lambda z: dist.StudentT(3.0, z, 0.3), y)


def nonlinear(function, level):
    A = noise(12, 12) / 3

    def model():
        x = h.normal("x", 12, scale=1.5)
        y = 0.5 * noise(12, seed=4).tanh()
        pyro.sample("y", dist.Normal(function(A @ x), level).to_event(1), obs=y)

    return model


def two_layers():
    X, y = regression()
    outer, inner = (pyro.sample(n, dist.HalfCauchy(torch.ones(5)).to_event(1)) for n in "ab")
    beta = pyro.sample("beta", dist.Normal(0.0, outer * inner).to_event(1))
    pyro.sample("y", dist.Normal(X @ beta, 0.5).to_event(1), obs=y)


def learned_width():
    t = torch.linspace(0, 1, 25)
    length = pyro.param("length", torch.tensor(0.3), dist.constraints.positive)
    kernel = (-((t[:, None] - t) / length).square()).exp() + 1e-4 * torch.eye(25)
    f = torch.linalg.cholesky(kernel) @ h.normal("z", 25, scale=1.0)
    pyro.sample("y", dist.Normal(f, 0.1).to_event(1), obs=(6 * t).sin() + 0.1 * noise(25))


def heavy_tailed_field():
    K, _, y = vb.problems.blurred(vb.problems.shepp_logan((12, 12)), width=0.8, noise=0.02)
    differences = vb.operators.Differences((12, 12))
    x = pyro.sample("x", vd.MarkovField(differences, dist.StudentT(3.0, 0.0, 1.0), 0.05))
    pyro.sample("y", dist.Normal(K @ x, 0.02).to_event(2), obs=y)


def scene(side):
    ramp = np.linspace(0, 1, side)
    return vb.problems.shepp_logan((side, side)).numpy() + 0.5 * ramp + 0.2


def deblurring(shape, width=0.7, radius=5, **options):
    K, _, y = vb.problems.blurred(vb.problems.shepp_logan(shape), width, 0.025, radius)
    return models.Deblurring(K, **options), y


def photograph(side, psf=None, level=0.03, **options):
    clean = scene(side) if psf is None else signal.convolve2d(scene(side), psf, "valid")
    return models.Restoration(psf, **options), clean + level * noise(*clean.shape).numpy()


def photon_counts(side):
    y = counts(torch.tensor(30 * scene(side) + 1))
    return models.Restoration(likelihood="poisson", background=1.0), y


def scan(side=36):
    beam = vb.operators.ParallelBeam((side, side), 14)
    y = beam @ vb.problems.shepp_logan((side, side))
    return models.Restoration(operator=beam, noise=0.05), y + 0.05 * noise(*y.shape)


def source_term():
    matrix, _, y = vb.problems.plume(60, 10)
    return models.LSAPC(matrix), y


def stream():
    X, y = regression(90)
    online = vb.OnlineCAVI(h.lasso, vb.AutoConjugate(h.lasso))
    return [online.update(*batch) for batch in zip(X.split(30), y.split(30))][-1]


def several_starts():
    model = models.SparseRegression(prior="horseshoe", noise=0.5)
    starts = vb.MultiStart(model, vb.AutoConjugate(model), starts=4, progress=False)
    return starts.run(*regression(12, 20)).best


CASES = {
    "ridge": lambda: best(with_prior(dist.Normal(0.0, 2.0))),
    "lasso by mean field": lambda: h.fit(h.lasso, *regression()),
    "lasso, plain sweeps": lambda: h.fit(h.lasso, *regression(), accelerate=False),
    "lasso, collapsed": lambda: h.fit(h.lasso, *regression(), collapsed=True),
    "lasso": lambda: best(h.lasso, *regression()),
    "lasso, quick": lambda: best(h.lasso, *regression(), effort="quick"),
    "wide lasso": lambda: h.fit(with_prior(dist.Laplace(0.0, 0.2), 20, 150)),
    "lasso, cut short": lambda: h.fit(h.lasso, *regression(), max_iter=2),
    "bounded mean": lambda: h.fit(with_prior(dist.Normal(0.0, 2.0)), bounds={"beta": (0, None)}),
    "non-negative": lambda: best(with_prior(dist.HalfNormal(2.0))),
    "horseshoe": lambda: best(with_prior(vd.Horseshoe(0.0, 0.3), 30, 12)),
    "horseshoe by mean field": lambda: h.fit(with_prior(vd.Horseshoe(0.0, 0.3), 30, 12)),
    "horseshoe with its scale": lambda: best(
        models.SparseRegression(prior="horseshoe", noise=0.5), *regression()
    ),
    "two layers of local scales": lambda: best(two_layers),
    "spike and slab": lambda: best(skewed.selection),
    "outliers": lambda: best(outliers()),
    "Poisson regression": lambda: best(poisson_regression()),
    "logistic regression": lambda: h.fit(logistic_regression()),
    "fluxes": lambda: best(skewed.fluxes),
    "fractions": lambda: best(skewed.fractions),
    "tanh": lambda: h.fit(nonlinear(torch.tanh, 0.15)),
    "sine": lambda: best(nonlinear(lambda z: (2 * z).sin() + 0.3 * z**2, 0.5)),
    "non-centred groups": lambda: best(hierarchies.intercepts, *hierarchies.DATA),
    "centred groups": lambda: best(hierarchies.intercepts, *hierarchies.DATA, True),
    "groups by mean field": lambda: h.fit(hierarchies.intercepts, *hierarchies.DATA, True),
    "a param in a kernel": lambda: best(learned_width),
    "source term, as published": lambda: h.fit(*source_term()),
    "source term": lambda: best(*source_term()),
    "heavy-tailed field": lambda: best(heavy_tailed_field),
    "small blur": lambda: best(*deblurring((14, 12), radius=2)),
    "blur with a warm-up": lambda: h.fit(*deblurring((58, 29))),
    "blur with a warm-up, integrated": lambda: best(*deblurring((58, 29))),
    "blur by probes": lambda: h.fit(*deblurring((40, 40), 1.0, 3), solver="iterative"),
    "wide blur": lambda: h.fit(*deblurring((84, 84), 2.0, 6)),
    "small photograph": lambda: best(*photograph(20)),
    "denoising": lambda: best(*photograph(64)),
    "shake": lambda: best(*photograph(68, np.eye(5) / 5, 0.01)),
    "non-negative picture": lambda: best(*photograph(48, nonnegative=True)),
    "photon counts": lambda: best(*photon_counts(48)),
    "sparse scan": lambda: best(*scan()),
    "stream": stream,
    "several starts": several_starts,
}
