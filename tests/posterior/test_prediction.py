"""Predictions through sites that the fit lacks."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_vbinv as vb
from tests import helpers as h


def stages(X, m=None, y=None, link=None, spread=1.0):
    beta = h.normal("beta", 5)
    with pyro.plate("n", len(X)):
        m = pyro.sample("m", dist.Normal(X @ beta, spread), obs=m)
        pyro.sample("y", (link or (lambda m: dist.Normal(3 * m + X @ beta, 0.1)))(m), obs=y)


def fitted():
    X, m = h.regression()
    return h.fit(stages, X, m, 3 * m + X[:, 0]), 0.3 * torch.randn(4, 5)


def test_an_earlier_stage_is_averaged_over_or_taken_as_known():
    posterior, new = fitted()
    z, y = posterior.linear("beta", new), posterior.predict(stages, new)["y"]
    h.assert_near(y.mean, 4 * z.mean, 1e-10)
    h.assert_near(y.variance, 16 * z.std**2 + 9 + 0.01, 1e-10)
    known = posterior.predict(stages, new, torch.ones(4))["y"]
    h.assert_near(known.mean, 3 + z.mean, 1e-10)
    h.assert_near(known.variance, z.std**2 + 0.01, 1e-10)


def test_counts_need_no_placeholder():
    posterior, new = fitted()
    z = posterior.linear("beta", new)
    y = posterior.predict(stages, new, link=lambda m: dist.Poisson(m.exp()))["y"]
    exact = dist.LogNormal(z.mean, (z.std**2 + 1).sqrt())
    h.assert_near(y.mean, exact.mean, 1e-10)
    h.assert_near(y.variance, exact.mean + exact.variance, 1e-10)


def test_a_param_that_the_fit_lacks_has_its_value_and_a_scale_is_refused():
    posterior, new = fitted()

    def shifted(m):
        return dist.Normal(m + pyro.param("c", torch.tensor(7.0)), 1.0)

    found = posterior.predict(stages, new, link=shifted)["y"].mean
    h.assert_near(found, 7 + posterior.linear("beta", new).mean, 1e-10)
    with pytest.raises(vb.NotConjugateError, match="'s'.*Predictive"):
        posterior.predict(lambda: stages(new, spread=pyro.sample("s", dist.HalfNormal(1.0))))
