"""Fragments written against the public contract alone do all that ours do."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_vbinv as vb
from pyro_vbinv import guides
from pyro_vbinv.guides import Message, Term, Traits
from tests import helpers as h


class Noise(dist.Normal):
    pass


class Prior(dist.Laplace):
    pass


class Scale(dist.LogNormal):
    pass


class NoiseRule(guides.Pooled, guides.Remarking):
    traits = Traits(normal=True, exact_conditionals=True)

    def __init__(self, site):
        super().__init__(site)
        self.rows, self.scales = [site.rows(site.residual())], [site.scale(site.distribution.scale)]

    def bound(self, q):
        energy = q.rows(self.rows[0]).square * q.moment(self.scales[0], -2)
        return -(energy + math.log(2 * math.pi)) / 2 - q.log(self.scales[0])

    def messages(self, q):
        weight = q.moment(self.scales[0], -2)
        return [Message(weight, -weight * q.rows(self.rows[0]).mean)]

    def terms(self, q):
        scale = self.scales[0]
        return [Term(-q.rows(self.rows[0]).square / 2, scale, -2), Term(-1.0, scale, 0)]

    def weight_pattern(self):
        return torch.ones(self.size)

    def remark(self, q):
        return f"The variances of '{self.site}' came as {q.rows(self.rows[0]).variance.numel()}."


class PriorRule(guides.Augmented):
    traits = Traits(scale_mixture=True, exact_conditionals=True)

    def __init__(self, site):
        super().__init__(site)
        self.rows, self.scales = [site.rows(site.residual())], [site.scale(site.distribution.scale)]

    def size_of_rows(self, q):
        return (q.rows(self.rows[0]).square * q.moment(self.scales[0], -2)).sqrt().clamp(min=1e-10)

    def precision(self, q):
        return q.draws[self] if self in q.draws else 1 / self.size_of_rows(q)

    def bound(self, q):
        return -self.size_of_rows(q) - math.log(2) - q.log(self.scales[0])

    def messages(self, q):
        weight = self.precision(q) * q.moment(self.scales[0], -2)
        return [Message(weight, -weight * q.rows(self.rows[0]).mean)]

    def terms(self, q):
        energy, scale = self.precision(q) * q.rows(self.rows[0]).square, self.scales[0]
        return [Term(-energy / 2, scale, -2), Term(-1.0, scale, 0)]

    def draw_auxiliary(self, q):
        return vb.distributions.InverseGaussian(1 / self.size_of_rows(q), 1.0).sample()


class ScaleRule(guides.FreeFormPrior):
    traits = Traits(exact_conditionals=True)

    def log_prior(self, q, values):
        return -(values.log().square() + math.log(2 * math.pi)) / 2 - values.log()

    def bound(self, q):
        return q.marginals[self.site].expect(lambda values: self.log_prior(q, values))


def regression(noise, prior, scale):
    def model(X, y):
        sigma, tau = (pyro.sample(name, scale(0.0, 1.0)) for name in ("sigma", "tau"))
        beta = pyro.sample("beta", prior(torch.zeros(5), tau).to_event(1))
        pyro.sample("y", noise(X @ beta, sigma).to_event(1), obs=y)

    return model


OWN, OURS = regression(Noise, Prior, Scale), regression(dist.Normal, dist.Laplace, dist.LogNormal)


@pytest.fixture(autouse=True)
def registered(own_registry):
    vb.register_fragment(Noise)(NoiseRule)
    vb.register_fragment(Prior)(PriorRule)
    vb.register_fragment(Scale, hyperprior=True)(ScaleRule)


def test_the_fit_its_checks_and_its_summary():
    data = h.regression()
    (guide, own), ours = h.fitted(OWN, *data), h.fit(OURS, *data)
    assert guide.explain().count("user-defined") == 4
    h.assert_same(own, ours, 1e-8)
    h.assert_near(own.leave_one_out().log_density, ours.leave_one_out().log_density, 1e-8)
    assert "The variances of 'y' came as 1." in own.summary()


def test_an_exact_stream():
    X, y = h.regression()
    online = vb.OnlineCAVI(OWN, vb.AutoConjugate(OWN))
    streamed = [online.update(*batch) for batch in zip(X.split(20), y.split(20))][-1]
    h.assert_same(streamed, h.fit(OURS, X, y, tol=1e-10), 1e-7)


def test_gibbs_draws_the_same_chain():
    data, chains = h.regression(), []
    for model in (OWN, OURS):
        pyro.set_rng_seed(1)
        chains.append(h.run_chain(vb.Gibbs(model), *data, draws=10, warmup=0).get_samples())
    torch.testing.assert_close(*chains)
