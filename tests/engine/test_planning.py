"""What the planner decides for `vb.fit` and for the guide, and how it says and logs that."""

import logging

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_vbinv as vb
from pyro_vbinv import _thresholds
from tests import helpers as h
from tests.engine.test_diagnostics import caught, groups
from tests.yardstick import cases


@h.without_check()
def best(model, *args, **options):
    return vb.fit(model, *args, progress=False, **options)


def many_scales():
    y = torch.arange(1.0, 11)[:, None] * cases.noise(10, 12)
    scale = pyro.sample("scale", dist.HalfNormal(torch.full((10, 1), 10.0)).to_event(2))
    u = pyro.sample("u", dist.Normal(torch.zeros(10, 12), scale).to_event(2))
    pyro.sample("y", dist.Normal(u, 0.1).to_event(2), obs=y)


def sparse_field():
    y = (torch.arange(36.0).reshape(6, 6) > 17) + 0.05 * cases.noise(6, 6)
    scale = pyro.sample("scale", dist.LogNormal(-3.0, 0.3))
    differences = vb.operators.Differences((6, 6))
    x = pyro.sample("x", vb.distributions.MarkovField(differences, dist.Cauchy(0.0, 1.0), scale))
    pyro.sample("y", dist.Normal(x, 0.05).to_event(2), obs=y)


def empty_background():
    truth = torch.zeros(120)
    truth[[30, 80]] = 40.0
    blur = vb.operators.GaussianBlur(120, 2.0)
    noise = pyro.sample("noise", dist.HalfNormal(1.0))
    x = pyro.sample("x", dist.Exponential(torch.full((120,), 0.1)).to_event(1))
    y = blur @ truth + 0.1 * cases.noise(120)
    pyro.sample("y", dist.Normal(blur @ x, noise).to_event(1), obs=y)


def lasso():
    return best(h.lasso, *cases.regression())


def with_patch(target, value, work):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(f"pyro_vbinv.{target}", value)
        return work()


def break_down(*args):
    raise FloatingPointError("it breaks down")


OBSTACLES = {
    'takes at least effort="normal"': lambda: best(h.lasso, *cases.regression(), effort="quick"),
    "too costly to repeat": lambda: with_patch("_thresholds.INTEGRATION_FLOPS", 1e9, lasso),
    "at most 8 dimensions": lambda: best(many_scales),
    "the prior of 'x' gives the bound many optima": lambda: best(sparse_field),
    "many unknowns lie at zero": lambda: best(empty_background),
    "expectation propagation did not settle": lambda: with_patch(
        "engine.iteration._propagation.Propagation._damped_step",
        break_down,
        cases.CASES["horseshoe with its scale"],
    ),
    "the plain fit did not converge": lambda: with_patch(
        "engine.iteration._ascent.Ascent._later_sweep",
        break_down,
        lambda: with_patch("_thresholds.MAX_NODES", _thresholds.MANY_NODES - 1, lasso),
    ),
}


@pytest.mark.parametrize("reason", OBSTACLES)
def test_each_reason_to_leave_a_scale_to_mean_field_is_given(reason):
    posterior = caught(OBSTACLES[reason])[0]
    method = next(line for line in posterior.summary().splitlines() if line.startswith("vb.fit"))
    assert reason in method.split("to mean field, as ")[1]
    assert posterior.integrated == []


def test_explain_and_summary_print_the_same_strategy():
    guide, posterior = h.fitted(h.lasso, *h.regression(), collapsed=True, tol=1e-4)
    strategy = guide.explain().splitlines()[-2:]
    assert strategy == posterior.summary().splitlines()[-2:]
    assert "collapsed the mixing variables of 'beta'" in strategy[0]
    assert "the tolerance is 0.0001, as asked" in strategy[1]


def test_sites_that_the_user_names_are_told_from_those_that_the_model_forces():
    assert "integrated 'tau', as asked" in h.fit(groups, integrate="tau").summary()


def test_decisions_and_fallbacks_are_logged_at_debug_level_and_summarised(caplog):
    with caplog.at_level(logging.DEBUG, "pyro_vbinv"):
        posterior = caught(OBSTACLES["expectation propagation did not settle"])[0]
    assert {record.levelno for record in caplog.records} == {logging.DEBUG}
    for words in ("Expectation propagation is used", "The solver of", "Fallback", "mean field"):
        assert words in caplog.text
    assert "Fallbacks: expectation propagation did not settle for 'beta'." in posterior.summary()


def test_an_interrupted_warm_up_goes_on_to_the_exact_finish(monkeypatch):
    model, y = cases.deblurring((58, 29))
    whole = h.fit(model, y)
    cavi = vb.CAVI(model, vb.AutoConjugate(model), progress=False)
    with monkeypatch.context() as patch:
        patch.setattr("pyro_vbinv.engine.planning.after_warm_up", interrupt)
        with pytest.raises(KeyboardInterrupt):
            cavi.run(y)
    assert cavi.posterior().solver == "iterative" and not cavi.posterior().converged
    resumed = cavi.run(y)
    assert resumed.solver == whole.solver == "sparse"
    h.assert_same(resumed, whole, 0.02)


def interrupt(*args):
    raise KeyboardInterrupt
