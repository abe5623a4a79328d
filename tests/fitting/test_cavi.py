"""State: reuse, interleaving, interrupts and seeds."""

from functools import partial
from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_vbinv as vb
from pyro_vbinv.engine.updates import _sweep
from tests import helpers as h


def start(model=h.lasso):
    return vb.CAVI(model, vb.AutoConjugate(model), progress=False)


def test_a_guide_refits_for_other_data():
    cavi, first, second = start(), h.regression(), h.regression(25, 3)
    kept = cavi.run(*first)
    h.assert_same(cavi.run(*second), h.fit(h.lasso, *second), 1e-12)
    h.assert_same(kept, h.fit(h.lasso, *first), 1e-12)
    second[1].mul_(2)
    assert cavi.step(*second) == start().step(*second)


def test_a_changed_closure_is_noticed_by_run():
    X, y = h.regression()
    cavi = start(lambda: h.lasso(X, y))
    cavi.run()
    X = 2 * X
    h.assert_same(cavi.run(), h.fit(h.lasso, X, y), 1e-12)


def test_interleaved_fits_do_not_disturb_each_other():
    data, fits = [h.regression(), h.regression(20, 8)], [start(), start()]
    losses = [[cavi.step(*args) for cavi, args in zip(fits, data)] for _ in range(6)]
    for args, own in zip(data, zip(*losses)):
        assert [-loss for loss in own] == h.fit(h.lasso, *args).elbo_trace[:6]


def test_an_interrupt_leaves_the_last_sweep(monkeypatch):
    cavi, args, calls, real = start(), h.regression(), [], _sweep.update_scale

    def interrupted(*inner):
        calls.append(1)
        if len(calls) == 8:  # midway through the fourth sweep
            raise KeyboardInterrupt
        return real(*inner)

    monkeypatch.setattr(_sweep, "update_scale", interrupted)
    with pytest.raises(KeyboardInterrupt):
        cavi.run(*args)
    whole = h.fit(h.lasso, *args)
    assert cavi.posterior().elbo_trace == whole.elbo_trace[:3] and not cavi.posterior().converged
    assert cavi.guide(*args)["beta"].isfinite().all()
    h.assert_same(cavi.run(*args), whole, 1e-5)


@pytest.mark.parametrize("solver", ["dense", "low_rank", "iterative"])
def test_seeds_tensors_and_settings(solver, float32):
    args = h.regression()
    copies, state = [t.clone() for t in args], torch.get_rng_state()
    a, b = (h.fit(h.lasso, *args, solver=solver) for _ in range(2))
    assert torch.equal(torch.get_rng_state(), state) and all(map(torch.equal, args, copies))
    assert torch.get_default_dtype() == torch.float32 and torch.is_grad_enabled()
    assert torch.distributions.Distribution._validate_args and not pyro.get_param_store().keys()
    a.mean("beta").zero_()
    h.assert_same(a, b, 0)
    draws = [(pyro.set_rng_seed(1), posterior.sample(3))[1] for posterior in (a, b)]
    torch.testing.assert_close(*draws, rtol=0, atol=0)


@pytest.mark.parametrize("kind", ["CAVI", "DistributedCAVI", "MultiStart", "OnlineCAVI", "MAP"])
def test_every_way_to_run_checks_the_same_options(kind):
    make = partial(getattr(vb, kind), h.lasso, *[vb.AutoConjugate(h.lasso)] * (kind != "MAP"))
    with pytest.raises(TypeError, match=f"{kind}.*'tolerance'.*max_iter, tol,"):
        make(tolerance=1e-3)
    for name, bad in (("max_iter", 0), ("tol", -1)):
        with pytest.raises(ValueError, match=name):
            make(**{name: bad})


def test_a_second_run_answers_for_its_own_arguments():
    X, y = h.regression()

    def model(new, settings):
        beta = h.normal("beta", 5)
        pyro.sample("y", dist.Normal(X @ beta, settings.noise).to_event(1), obs=y)
        pyro.deterministic("forecast", new @ beta)

    cavi, settings, results = start(model), SimpleNamespace(noise=0.5), []
    for new in torch.randn(2, 3, 5):
        results.append((new, cavi.run(new, settings)))
    for new, posterior in results:
        h.assert_near(posterior.mean("forecast"), new @ posterior.mean("beta"), 1e-12)
    settings.noise = 2.0
    cavi.step(new, settings)
    h.assert_gaussian(cavi.posterior(), "beta", *h.ridge(X, y, 2.0, 10.0))
