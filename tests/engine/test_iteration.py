"""Acceleration, damping and stopping."""

import pyro
import pyro.distributions as dist
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

import pyro_vbinv as vb
from pyro_vbinv.engine import Options, read
from pyro_vbinv.engine._converge import converge
from pyro_vbinv.engine.iteration import StoppingRule, Verdict
from pyro_vbinv.engine.iteration._acceleration import Acceleration
from pyro_vbinv.engine.iteration._anderson import Anderson
from pyro_vbinv.engine.iteration._damping import Damping
from pyro_vbinv.posterior import Approximation
from pyro_vbinv.solvers import Group
from pyro_vbinv.tracing import ModelCall
from tests import helpers as h
from tests.fragments.test_deblurring import Y, short


def test_acceleration_saves_sweeps():
    assert h.fit(short, Y).num_iterations < h.fit(short, Y, accelerate=False).num_iterations / 2


def test_warnings():
    with pytest.warns(vb.FitWarning, match="did not converge"):
        assert not h.fit(short, Y, max_iter=2).converged
    with pytest.warns(vb.FitWarning) as caught:
        flat = h.fit(short, h.phantom(noise=400.0).data, "rows")
    assert "went flat" in str(caught[0].message) and flat.mean("x").isfinite().all()
    sharp = vb.problems.blurred(torch.randn(400).cumsum(0).diff().cumsum(0).cumsum(0), 0, 0.1)
    with pytest.warns(vb.FitWarning, match="noise level.*zero.*State the noise level"):
        h.fit(vb.models.Deblurring(sharp.operator), sharp.data)


def test_the_stopping_rule_wants_its_streak_and_a_refined_solver():
    rule = StoppingRule(1e-6, needed=2)
    verdicts = [rule.judge(change, coarse=False) for change in (1e-7, 1e-3, 1e-7, 1e-7)]
    assert verdicts == [Verdict.GO_ON] * 3 + [Verdict.CONVERGED]
    assert [rule.judge(change, coarse=True) for change in (0.1, 0)] == [
        Verdict.GO_ON,
        Verdict.REFINE,
    ]


@given(st.floats(-2.9, -0.3))
def test_damping_finds_the_step_that_ends_an_oscillation(slope):
    """Under u -> slope · u, the step 1 / (1 − slope) lands on the fixed point."""
    damping, residual = Damping(Group()), torch.tensor([1.0, -2.0])
    damping.observe(residual)
    damping.observe(slope * residual)
    assert damping.length == pytest.approx(1 / (1 - slope))
    for _ in range(4):
        damping.observe(slope * residual)
    assert damping.length == 1


def test_damping_shortens_past_breakdowns_until_a_step_is_good():
    def attempt(length):
        if length > 0.3:
            raise FloatingPointError("overflow")
        return length

    assert Damping(Group()).search(attempt, lambda length: length < 0.1) == 1 / 16
    with pytest.raises(FloatingPointError, match="overflow"):
        Damping(Group()).search(lambda length: attempt(1), bool)


def accelerated(slopes, **options):
    """After a few plain steps of u -> slopes · u from ones; with the last point and its image."""
    acceleration, point = Acceleration(Anderson(Group(), 8), **options), torch.ones(len(slopes))
    for _ in range(len(slopes) + 1):
        start, point = point, torch.tensor(slopes) * point
        acceleration.history.record(start, point)
    return acceleration, start, point


def test_acceleration_solves_a_linear_map_and_pauses_after_failures():
    acceleration, *step = accelerated([0.9, 0.5], checked=True, patience=0.01)
    assert acceleration.propose(*step, change=0.1) is None
    assert acceleration.propose(*step, change=0.001).abs().max() < 1e-6
    for _ in range(3):
        acceleration.reject()
    points = [acceleration.propose(*step, change=0.001) for _ in range(3)]
    assert points[:2] == [None, None] and (points[2] - step[1]).abs().max() == pytest.approx(0.25)


@pytest.mark.parametrize("checked", [True, False])
def test_only_a_checked_acceleration_may_turn_back_to_a_saddle(checked):
    acceleration, *step = accelerated([1.1], checked=checked)
    assert (acceleration.propose(*step, change=0.1) is not None) == checked


def test_an_outer_loop_can_run_warm_fits_without_side_effects(capsys):
    X, y = h.regression()

    def model():
        noise = pyro.param("noise", torch.tensor(3.0), dist.constraints.positive)
        beta = pyro.sample("beta", dist.Laplace(torch.zeros(5), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(X @ beta, noise).to_event(1), obs=y)

    cold, sweeps = read(ModelCall(model, (), {}), Options())[1], []
    assert converge(cold, 100, None, True, sweeps.append) == ([], []) and cold.converged
    warm = cold.anew(Approximation.of(cold.graph, cold.q))
    converge(warm, 100, None, True, sweeps.append)
    assert len(warm.ascent.current.trace) < len(cold.ascent.current.trace) < len(sweeps)
    assert warm.ascent.current.trace[-1] == pytest.approx(cold.ascent.current.trace[-1], abs=1e-8)
    assert pyro.param("noise").item() == pytest.approx(3) and capsys.readouterr() == ("", "")


@pytest.mark.parametrize("solver, tolerance", [("dense", 1e-3), ("iterative", 0.15)])
@pytest.mark.parametrize("prior", ["differences", "centred"])
def test_an_offset_or_a_unit_changes_nothing_else(prior, solver, tolerance):
    y = (torch.arange(80) // 20 % 2) + 0.3 * torch.randn(80)

    def model(offset, unit):
        field = dist.Laplace(torch.full((80,), offset), 0.2 * unit).to_event(1)
        if prior == "differences":
            field = vb.distributions.MarkovField(
                vb.operators.Differences(80), dist.Laplace(0.0, 1.0), 0.05 * unit
            )
        pyro.sample(
            "y", dist.Normal(pyro.sample("x", field), 0.3 * unit).to_event(1), obs=unit * y + offset
        )

    exact = h.fit(model, 0.0, 1.0, tol=1e-10)
    for offset, unit in [(1e7, 1.0), (-3e-4, 1e-9)]:
        moved = h.fit(model, offset, unit, solver=solver)
        shift = ((moved.mean("x") - offset) / unit - exact.mean("x")) / exact.std("x")
        assert shift.abs().max() < tolerance
        h.assert_near(moved.std("x") / unit, exact.std("x"), tolerance)


def test_a_mean_that_never_moves_does_not_end_the_fit():
    def model():
        x = pyro.sample("x", dist.Laplace(0.0, 0.01))
        pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor(0.0))

    variance = scipy.optimize.brentq(lambda v: 1 / v - 1 - 100 / v**0.5, 1e-9, 1, xtol=1e-15)
    assert h.fit(model).std("x") == pytest.approx(variance**0.5, rel=1e-4)
