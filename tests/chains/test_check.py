"""The check of `vb.fit` leaves a right fit alone, corrects a wrong one, and says which it did."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_vbinv as vb
from pyro_vbinv import _thresholds as thresholds
from pyro_vbinv.operators import fixed_noise as noise
from tests import helpers as h
from tests.chains.test_sample import on_grid
from tests.posterior import skewed


def best(model, *args, **options):
    return vb.fit(model, *args, progress=False, **options)


def assert_right(posterior, name, mean, std, shift=0.08, spread=0.07):
    assert ((posterior.mean(name) - mean) / std).abs().max() < shift
    assert (posterior.std(name) / std - 1).abs().max() < spread


def two_clusters(unit=1.0, batched=True):
    y = unit * torch.tensor([0, 0.1, -0.1, 20, 20.1, 19.9])
    centre = pyro.sample("centre", dist.Normal(0.0, 30.0 * unit))
    if not batched:
        centre = torch.zeros(6).add_(centre)
    pyro.sample("y", dist.StudentT(4.0, centre, unit).expand([6]).to_event(1), obs=y)


def two_clusters_exactly():
    grid = torch.linspace(-60, 60, 6001)
    squares = (torch.tensor([0, 0.1, -0.1, 20, 20.1, 19.9]) - grid[:, None]) ** 2
    return on_grid(-(grid**2) / 1800 - 2.5 * (squares / 4).log1p().sum(1), grid)


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e6])
def test_a_missed_peak_is_found_in_any_units(unit, float32):
    posterior = best(two_clusters, unit)
    mean, std = two_clusters_exactly()
    assert posterior.check == "corrected" and "from the draws of" in posterior.summary()
    assert_right(posterior, "centre", unit * mean, unit * std)


@pytest.mark.slow
def test_a_model_that_cannot_be_batched_is_corrected_too():
    posterior = best(two_clusters, batched=False)
    assert posterior.check == "corrected"
    assert_right(posterior, "centre", *two_clusters_exactly(), shift=0.15)


def test_a_kink_that_the_linearisation_misses_is_corrected_without_its_warning():
    def model():
        x = h.normal("x", 4, scale=1.0)
        pyro.sample("y", dist.Normal(x.relu(), 0.1).to_event(1), obs=torch.zeros(4))

    grid = torch.linspace(-8, 8, 8001)
    posterior = best(model)
    assert posterior.converged and posterior.diagnostics == ()
    assert_right(posterior, "x", *on_grid(-(grid**2) / 2 - 50 * grid.relu() ** 2, grid))


@pytest.mark.slow
def test_a_group_scale_under_rows_that_nearly_coincide():
    times = torch.linspace(-1, 1, 5)
    y = torch.bernoulli(torch.sigmoid(4 * noise(120, 1) + 0.3 * times))

    def model():
        sd = pyro.sample("sd", dist.HalfNormal(10.0))
        logits = h.normal("u", 120, scale=sd)[:, None] + h.normal("slope", scale=1.0) * times
        pyro.sample("y", dist.Bernoulli(logits=logits).to_event(2), obs=y)

    sd, slope = torch.meshgrid(torch.linspace(2, 10, 50), torch.linspace(-1, 2, 30), indexing="ij")
    z = torch.linspace(-6, 6, 201)
    logits = (sd[..., None] * z)[..., None] + slope[..., None, None] * times
    groups = logits @ y.T - torch.nn.functional.softplus(logits).sum(-1, keepdim=True)
    density = (groups - z[:, None] ** 2 / 2).logsumexp(2).sum(-1) - sd**2 / 200 - slope**2 / 2
    posterior = best(model)
    assert posterior.check == "corrected"
    assert_right(posterior, "sd", *on_grid(density, sd), shift=0.12, spread=0.1)


def counts(size):
    X = noise(20 * size, size) / size**0.5
    y = torch.poisson((2 + X @ noise(size, seed=1) / 2).exp())

    def model():
        rate = (2 + X @ h.normal("beta", size, scale=1.0)).exp()
        pyro.sample("y", dist.Poisson(rate).to_event(1), obs=y)

    return model


@pytest.mark.parametrize("size", [3, 45])
def test_a_right_fit_is_confirmed_by_weights_and_kept_as_it_is(size):
    model = counts(size)
    checked, unchecked = best(model), best(model, effort="quick")
    assert (checked.check, unchecked.check) == ("confirmed", "skipped")
    assert "Importance sampling confirms" in checked.summary()
    assert "unchecked" in unchecked.summary()
    assert checked.std("beta").equal(unchecked.std("beta"))


def test_a_heavy_tail_that_draws_miss_does_not_overrule_the_integration():
    def model():
        rate = pyro.sample("rate", dist.LogNormal(0.0, 2.0))
        pyro.sample("y", dist.Normal(rate.log().tanh(), 30.0), obs=torch.tensor(0.0))

    posterior = best(model)
    assert posterior.check == "confirmed"
    assert posterior.std("rate") == pytest.approx(float(dist.LogNormal(0.0, 2.0).stddev), rel=0.1)


@pytest.mark.slow
def test_the_result_repeats_and_the_global_generator_is_left_alone():
    state = torch.get_rng_state()
    first = best(skewed.twins)
    assert torch.get_rng_state().equal(state)
    pyro.set_rng_seed(5)
    assert first.check == "corrected" and best(skewed.twins).std("x").equal(first.std("x"))


def test_exact_fits_and_guides_never_sample(monkeypatch):
    monkeypatch.setattr("pyro_vbinv.fitting._best.check_fit", None)
    X, y = h.regression()

    def model(centred):
        scale = pyro.sample("scale", dist.HalfNormal(1.0))
        beta = h.normal("beta", 5, scale=scale) if centred else scale * h.normal("z", 5, scale=1.0)
        pyro.sample("y", dist.Normal(X @ beta, 0.5).to_event(1), obs=y)

    assert [best(model, centred).check for centred in (True, False)] == ["exact"] * 2
    assert "exact" in best(model, True).summary()
    assert h.fit(h.lasso, X, y).check == "skipped"


def test_a_positive_frequency_is_not_taken_for_a_scale():
    times = torch.linspace(0, 5, 30)

    def model():
        wave = (pyro.sample("frequency", dist.LogNormal(1.0, 0.3)) * times).sin()
        mean = h.normal("height", scale=1.0) * wave
        pyro.sample("y", dist.Normal(mean, 0.2).to_event(1), obs=(3 * times).sin())

    assert best(model).check == "confirmed"


def test_a_model_beyond_the_budget_says_so(monkeypatch):
    monkeypatch.setitem(thresholds.CHECK_FLOPS, "normal", 1e6)
    posterior = best(counts(3))
    assert posterior.check == "skipped" and "too large" in posterior.summary()
    assert best(counts(3), effort="thorough").check == "confirmed"


@pytest.mark.slow
def test_a_picture_is_not_checked_at_normal_effort_and_says_so():
    picture = torch.arange(8.0).repeat(8, 1).sign() + 0.1 * noise(8, 8)
    posterior = best(vb.models.Restoration(noise=0.1), picture)
    assert posterior.check == "skipped" and 'use effort="thorough"' in posterior.summary()


def test_a_check_that_breaks_down_warns_and_keeps_the_fit(monkeypatch):
    def broken(*args):
        raise FloatingPointError("overflow")

    monkeypatch.setattr("pyro_vbinv.chains._check.survey", broken)
    with pytest.warns(vb.FitWarning, match="broke down.*overflow.*check_failed"):
        posterior = best(counts(3))
    assert posterior.check == "inconclusive" and posterior.std("beta").isfinite().all()


@pytest.mark.parametrize(
    "centre, phase, level", [(0.0, 1.0, 0.3), (4.0, 3.2, 0.3), (0.0, 1.0, 5.0)]
)
def test_an_angle_lies_on_the_turn_around_its_priors_centre(centre, phase, level):
    times = torch.linspace(0, 10, 30)
    y = (times + phase).sin() + level * noise(30)

    def model():
        angle = pyro.sample("angle", dist.VonMises(centre, 1.0))
        pyro.sample("y", dist.Normal((times + angle).sin(), level).to_event(1), obs=y)

    grid = centre + torch.linspace(-torch.pi, torch.pi, 4001)
    misfit = ((times + grid[:, None]).sin() - y).square().sum(1) / (2 * level**2)
    posterior = best(model)
    assert posterior.check == "confirmed"
    assert_right(posterior, "angle", *on_grid((grid - centre).cos() - misfit, grid))


def test_many_angles_about_latent_centres_are_linearised():
    seen = 4 + 0.3 * noise(20)

    def model():
        centres = pyro.sample("centres", dist.Normal(4.0, 0.1).expand([20]).to_event(1))
        angles = pyro.sample("angles", dist.VonMises(centres, 8.0).to_event(1))
        with pyro.plate("pairs", 2):
            mean, y = (torch.stack([a.sin(), a.cos()]) for a in (angles, seen))
            pyro.sample("y", dist.Normal(mean, 0.1).to_event(1), obs=y)

    with pytest.warns(vb.FitWarning, match="several_optima"):  # Those lie on other turns.
        posterior = h.fit(model)
    assert (posterior.mean("angles") - seen).cos().min() > 0.995


@pytest.mark.slow
def test_a_few_group_rates_are_approximated_and_checked_rather_than_integrated():
    counts = torch.tensor([2.0, 9, 4, 0, 14, 5, 7, 3])

    def model():
        shape = pyro.sample("shape", dist.Exponential(0.2))
        rates = pyro.sample("rates", dist.Gamma(shape, shape).expand([8]).to_event(1))
        pyro.sample("y", dist.Poisson(5 * rates).to_event(1), obs=counts)

    grid = torch.linspace(0.01, 80, 8000)
    shapes = grid[:, None]
    density = dist.GammaPoisson(shapes, shapes / 5).log_prob(counts).sum(1) - 0.2 * grid
    means = (shapes + counts) / (shapes + 5)
    mean = density.softmax(0) @ means
    square = density.softmax(0) @ (means**2 + means / (shapes + 5))
    posterior = best(model)
    assert posterior.integrated == ["shape"]
    assert_right(posterior, "shape", *on_grid(density, grid), shift=0.2, spread=0.14)
    assert_right(posterior, "rates", mean, (square - mean**2).sqrt(), shift=0.2, spread=0.14)


def test_a_latent_scale_that_a_distribution_keeps_to_itself_is_seen():
    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 0.5))
        u = pyro.sample("u", dist.MultivariateStudentT(4.0, torch.zeros(1), scale * torch.eye(1)))
        pyro.sample("y", dist.Normal(u, 1.0).to_event(1), obs=torch.tensor([3.0]))

    logs, u = torch.meshgrid(torch.linspace(-3, 3, 200), torch.linspace(-5, 9, 400), indexing="ij")
    density = dist.StudentT(4.0, 0.0, logs.exp()).log_prob(u) - 2 * logs**2 - (u - 3) ** 2 / 2
    assert_right(best(model), "scale", *on_grid(density, logs.exp()))


def test_a_plateau_far_below_the_peak_gets_its_share_of_a_vague_prior():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1e9))
        pyro.sample("y", dist.Normal(x.relu(), 1.0), obs=torch.tensor(6.4))

    # The ratio of the masses is that of half the prior's integral times the likelihood at zero.
    odds = 1e9 / 2 * math.exp(-(6.4**2) / 2)
    share = odds / (1 + odds)
    mean = -share * 1e9 * math.sqrt(2 / math.pi)
    posterior = best(model)
    assert_right(posterior, "x", mean, math.sqrt(share * 1e18 - mean**2))
    assert abs((posterior.sample(4000)["x"] < 0).double().mean() - share) < 0.04
