"""Forward models outside torch, many integrated scales, and the last resort with its advice."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import pyro_vbinv as vb
from pyro_vbinv import _thresholds as thresholds
from pyro_vbinv.engine.integration._marginal import MarginalPosterior
from pyro_vbinv.operators import ForwardModel
from tests import helpers as h

DESIGN = np.random.default_rng(0).normal(size=(40, 10)) / 3
DATA = torch.tensor(np.sinh(DESIGN.sum(1) / 2) + 0.05 * np.random.default_rng(1).normal(size=40))


def solve(x):
    return np.sinh(DESIGN @ x)


def jacobian(x):
    return np.cosh(DESIGN @ x)[:, None] * DESIGN


class Solver(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.x = x.detach().numpy().copy()
        return torch.from_numpy(solve(ctx.x))

    @staticmethod
    def backward(ctx, slope):
        return torch.from_numpy(jacobian(ctx.x).T @ slope.numpy())


def inverse_problem(forward):
    x = h.normal("x", 10, scale=1.0)
    pyro.sample("y", dist.Normal(forward(x), 0.05).to_event(1), obs=DATA)


def assert_as_in_torch(posterior):
    expected = h.fit(inverse_problem, lambda x: (torch.tensor(DESIGN) @ x).sinh())
    assert ((posterior.mean("x") - expected.mean("x")).abs() < 0.1 * expected.std("x")).all()
    np.testing.assert_allclose(posterior.std("x"), expected.std("x"), rtol=0.02)


@pytest.mark.parametrize(
    "forward",
    [
        Solver.apply,
        ForwardModel(solve, jacobian=jacobian),
        ForwardModel(solve, adjoint=lambda x, v: jacobian(x).T @ v),
        ForwardModel(solve),
    ],
    ids=["function", "jacobian", "adjoint", "differences"],
)
def test_a_solver_outside_torch_is_fitted_as_the_same_map_in_torch(forward):
    assert_as_in_torch(h.fit(inverse_problem, forward))


def test_the_calls_of_a_solver_are_few_and_reported():
    forward = ForwardModel(solve, jacobian=jacobian)
    vb.fit(inverse_problem, forward, effort="quick", progress=False)
    assert 0 < forward.calls["jacobian"] <= forward.calls["function"] < 400
    posterior = vb.fit(inverse_problem, forward, progress=False)
    assert posterior.check == "confirmed"
    assert "the solver had" in str(posterior.summary())


def test_a_solver_that_fails_at_wild_points_has_those_rejected():
    failures = []

    def fragile(x):
        if np.abs(DESIGN @ x).max() > 1.15 * float(DATA.abs().max().asinh()):
            failures.append(x)
            raise RuntimeError("The solver diverged.")
        return solve(x)

    assert_as_in_torch(h.fit(inverse_problem, ForwardModel(fragile, jacobian=jacobian)))
    assert failures


@pytest.mark.slow_cases("normal-False", "normal-True")
@pytest.mark.parametrize("has_offset", [False, True])
@pytest.mark.parametrize("effort", ["quick", "normal"])
def test_a_solver_of_few_unknowns_is_integrated_as_a_grid_says(effort, has_offset):
    """Its unknown is integrated and not linearised. The solver fails far from the answer."""
    t = np.linspace(0, 3, 12)
    y = np.exp(-t) + 0.05 * np.random.default_rng(0).normal(size=12)

    def decay(log_rate):
        if abs(log_rate).max() > 1.5:
            raise RuntimeError("The solver diverged.")
        return np.exp(-np.exp(log_rate) * t)

    def model(forward):
        mean = forward(h.normal("log_rate", 1, scale=0.7))
        if has_offset:
            mean = mean + pyro.sample("offset", dist.Normal(0.0, 0.1))
        pyro.sample("y", dist.Normal(mean, 0.05).to_event(1), obs=torch.tensor(y))

    grid = np.linspace(-1, 1, 801)
    noise = stats.multivariate_normal(cov=0.05**2 * np.eye(12) + has_offset * 0.1**2)
    logs = noise.logpdf(y - decay(grid[:, None])) + stats.norm.logpdf(grid, 0, 0.7)
    mean = special.softmax(logs) @ grid
    std = np.sqrt(special.softmax(logs) @ (grid - mean) ** 2)
    posterior = vb.fit(model, ForwardModel(decay), effort=effort, progress=False)
    assert float(posterior.mean("log_rate")) == pytest.approx(mean, abs=0.03 * std)
    assert float(posterior.std("log_rate")) == pytest.approx(std, rel=0.03)


def test_a_solver_that_never_works_shows_its_own_error():
    with pytest.raises(ZeroDivisionError):
        vb.fit(inverse_problem, ForwardModel(lambda x: 1 / 0), progress=False)


def test_a_jacobian_of_the_wrong_shape_is_named():
    forward = ForwardModel(solve, jacobian=lambda x: jacobian(x).T)
    with pytest.raises(TypeError, match="a row for each output"):
        forward(torch.zeros(10, requires_grad=True)).sum().backward()


@pytest.mark.parametrize("count", [4, h.slow(12)])
def test_many_scales_are_integrated_as_each_is_on_its_own_grid(count):
    y = torch.linspace(0.7, 3, count)[:, None] * torch.randn(count, 8)

    def model():
        scales = pyro.sample("scales", dist.LogNormal(torch.zeros(count), 0.8).to_event(1))
        effects = scales[:, None] * h.normal("z", count, 8, scale=1.0)
        pyro.sample("y", dist.Normal(effects, 0.5).to_event(2), obs=y)

    grid = np.exp(np.linspace(-5, 4, 600))
    logs = stats.norm.logpdf(y[..., None], 0, np.hypot(grid, 0.5)).sum(1)
    weights = special.softmax(logs + stats.norm.logpdf(np.log(grid), 0, 0.8), 1)
    mean = weights @ grid
    std = np.sqrt(weights @ grid**2 - mean**2)
    posterior = h.fit(model)
    assert list(posterior.integrated) == ["scales"]
    assert np.abs((posterior.mean("scales").numpy() - mean) / std).max() < 0.1
    np.testing.assert_allclose(posterior.std("scales"), std, rtol=0.1)


def branching(size=40):
    """Independent normals, in code that takes a large site out of torch for a branch."""
    x = h.normal("x", size, scale=1.0)
    noise = 1.0 if x.norm().item() < 1e3 else 2.0
    pyro.sample("y", dist.Normal(x, noise).to_event(1), obs=torch.ones(size))


@pytest.mark.slow
def test_chains_answer_a_refused_model_as_its_refusal_advises(tmp_path):
    with pytest.raises(vb.NotConjugateError, match=r"Or use vb\.fit"):
        h.fit(branching)
    state = torch.get_rng_state()
    posterior = vb.fit(branching, progress=False)
    assert torch.get_rng_state().equal(state)
    assert posterior.check == "sampled" and "chains took over" in str(posterior.summary())
    assert "vb.fit" not in str(posterior.summary())
    np.testing.assert_allclose(posterior.mean("x"), 0.5, atol=0.15 * 0.5**0.5)
    np.testing.assert_allclose(posterior.std("x"), 0.5**0.5, rtol=0.12)
    posterior.save(tmp_path / "fit")
    opened = vb.Posterior.load(tmp_path / "fit")
    assert opened.check == "sampled"
    h.assert_same(opened, posterior, 1e-10)
    with pytest.raises(ValueError, match="chains"):
        vb.rank_models({"one": posterior, "other": opened})


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["simplex", "correlation"])
def test_the_last_resort_mixes_on_a_support_that_is_no_box(kind):
    """Under LKJ(η) in d dimensions, a factor's lower elements have variance 1/(2η + d − 1)."""
    prior, elements = dist.LKJCholesky(10, 2.0), torch.ones(10, 10).tril(-1) > 0
    mean, std = 0.0, 13**-0.5
    if kind == "simplex":
        prior, elements = dist.Dirichlet(torch.full((45,), 5.0)), slice(None)
        mean, std = 1 / 45, float(prior.stddev[0])
    posterior = vb.fit(lambda: (h.normal("b"), pyro.sample("x", prior)), progress=False)
    assert posterior.check == "sampled"
    np.testing.assert_allclose(posterior.mean("x")[elements], mean, atol=0.15 * std)
    np.testing.assert_allclose(posterior.std("x")[elements], std, rtol=0.12)


@pytest.mark.slow
def test_a_linearised_fit_that_drifts_is_soon_replaced_by_right_chains():
    """Under two-parameter item response, the sweeps drive one discrimination ever higher."""
    noise = vb.operators.fixed_noise
    y = (noise(60, 1) - noise(10, seed=1) + 1.7 * noise(60, 10, seed=2) > 0).double()

    def model():
        slopes = pyro.sample("a", dist.LogNormal(0.0, 0.4).expand([10]).to_event(1))
        logits = slopes * (h.normal("t", 60, 1, scale=1.0) - h.normal("d", 10, scale=1.0))
        pyro.sample("y", dist.Bernoulli(logits=logits).to_event(2), obs=y)

    posterior = vb.fit(model, progress=False)
    assert posterior.check == "corrected"
    assert len(posterior.elbo_trace) <= thresholds.SWEEPS_BEFORE_CHAINS
    chain = h.run_chain(pyro.infer.NUTS(model, max_tree_depth=4), draws=600, warmup=100)
    h.assert_matches_chain(posterior, chain.get_samples(), "a", 0.15, (0.9, 1.1), 0.9)


@pytest.mark.slow
def test_many_shares_of_a_variance_are_held_beside_a_linear_model():
    """That is the R2-D2 prior. A node that linearised the total's share would have no gradient."""
    X, y = h.regression(60, 12)

    def model():
        shares = pyro.sample("shares", dist.Dirichlet(torch.full((12,), 0.5)))
        explained = pyro.sample("explained", dist.Beta(2.0, 2.0))
        scales = (shares * explained / (1 - explained)).sqrt()
        beta = pyro.deterministic("beta", scales * h.normal("z", 12, scale=1.0))
        pyro.sample("y", dist.Normal(X @ beta, 0.5).to_event(1), obs=y)

    posterior = vb.fit(model, progress=False)
    assert set(posterior.integrated) == {"shares", "explained"}
    np.testing.assert_allclose(posterior.mean("beta").flatten()[:2], [2.0, -1.5], atol=0.25)


def test_angles_have_no_residuals_to_doubt():
    X = torch.randn(200, 2)
    y = dist.VonMises(X @ torch.tensor([0.4, -0.2]), 4.0).sample()

    def model():
        fn = dist.VonMises(X @ h.normal("b", 2, scale=0.5), 4.0)
        pyro.sample("y", fn.to_event(1), obs=y)

    assert h.fit(model).diagnostics == ()


@pytest.mark.slow
def test_a_model_too_large_for_the_last_resort_is_answered_at_the_advised_effort(monkeypatch):
    monkeypatch.setitem(thresholds.SAMPLED_SIZE, "normal", 39)
    monkeypatch.setitem(thresholds.PRECISE_ERROR, "thorough", thresholds.PRECISE_ERROR["normal"])
    with pytest.raises(vb.NotConjugateError, match='effort="thorough"') as caught:
        vb.fit(branching, progress=False)
    assert "vb.fit" not in str(caught.value)
    assert vb.fit(branching, effort="thorough", progress=False).check == "sampled"


def test_no_call_is_advised_for_a_model_that_chains_cannot_take():
    def discrete():
        state = pyro.sample("state", dist.Bernoulli(0.5))
        pyro.sample("y", dist.Normal(state, 1.0), obs=torch.tensor(0.3))

    for call in (h.fit, vb.fit, vb.sample):
        with pytest.raises(vb.NotConjugateError, match="'state'") as caught:
            call(discrete)
        assert "vb.fit" not in str(caught.value)


def test_a_prior_that_is_masked_and_restated_as_a_factor_is_checked():
    def model():
        rate = pyro.sample("rate", dist.HalfNormal(torch.ones(2)).to_event(1).mask(False))
        pyro.factor("prior", dist.Normal(1.0, 0.3).log_prob(rate).sum())
        pyro.sample("y", dist.Normal(rate.square(), 0.2).to_event(1), obs=torch.ones(2))

    assert vb.fit(model, progress=False).check == "confirmed"


@pytest.mark.slow
def test_a_recursion_in_a_loop_is_integrated_as_its_marginal_likelihood_says():
    y = torch.sin(torch.arange(40.0) / 4)

    def model():
        memory = pyro.sample("memory", dist.Uniform(0.0, 1.0))
        shocks = h.normal("shocks", 40, scale=0.3)
        path = [shocks[0] + 1]
        for t in range(1, 40):
            path.append(memory * path[-1] + shocks[t])
        pyro.sample("y", dist.Normal(torch.stack(path), 0.5).to_event(1), obs=y)

    def log_evidence(memory):
        lags = np.subtract.outer(np.arange(40), np.arange(40))
        response = np.tril(memory ** np.abs(lags))
        covariance = 0.3**2 * response @ response.T + 0.5**2 * np.eye(40)
        return stats.multivariate_normal.logpdf(y, response[:, 0], covariance)

    grid = np.linspace(0.001, 0.999, 500)
    weights = special.softmax([log_evidence(memory) for memory in grid])
    mean = weights @ grid
    std = np.sqrt(weights @ (grid - mean) ** 2)
    posterior = vb.fit(model, effort="quick", progress=False)
    assert abs(posterior.mean("memory") - mean) < 0.05 * std
    assert abs(posterior.std("memory") / std - 1) < 0.05


@pytest.mark.slow
def test_a_long_loop_of_few_unknowns_is_integrated_as_its_formula_on_a_grid():
    y = torch.tensor([1.5, 2.3, 3.2, 5.1, 7.3])

    def model():
        rate = pyro.sample("rate", dist.LogNormal(-1.0, 1.0))
        size = pyro.sample("size", dist.LogNormal(0.0, 1.0))
        path = []
        for _ in range(100):
            size = size + size * rate / 20
            path.append(size)
        pyro.sample("y", dist.Normal(torch.stack(path[19::20]), 0.2).to_event(1), obs=y)

    rate, size = np.meshgrid(np.linspace(0.25, 0.6, 300), np.linspace(0.5, 1.6, 300))
    paths = size[..., None] * (1 + rate[..., None] / 20) ** np.arange(20, 101, 20)
    logs = stats.norm.logpdf(y.numpy(), paths, 0.2).sum(-1)
    logs += stats.lognorm.logpdf(rate, 1, scale=np.exp(-1)) + stats.lognorm.logpdf(size, 1)
    weights = special.softmax(logs)
    posterior = vb.fit(model, effort="quick", progress=False)
    for name, grid in ("rate", rate), ("size", size):
        mean = (weights * grid).sum()
        std = np.sqrt((weights * (grid - mean) ** 2).sum())
        assert abs(posterior.mean(name) - mean) < 0.05 * std
        assert abs(posterior.std(name) / std - 1) < 0.05


def test_the_gradient_of_the_evidence_is_that_of_the_marginal_likelihood(monkeypatch):
    design = torch.tensor(DESIGN)

    def model():
        inner, outer, noise = (pyro.sample(n, dist.LogNormal(0.0, 1.0)) for n in "abc")
        x = h.normal("x", 5, scale=inner)
        z = h.normal("z", 5, scale=1.0)
        mean = design @ torch.cat([x, outer * z])
        pyro.sample("y", dist.Normal(mean, noise).to_event(1), obs=DATA)

    def exact(point):
        logs = torch.tensor(point, requires_grad=True)
        variances = (2 * logs).exp()
        covariance = design * variances[:2].repeat_interleave(5) @ design.T
        covariance = covariance + variances[2] * torch.eye(40)
        total = dist.MultivariateNormal(0 * DATA, covariance).log_prob(DATA) - logs @ logs / 2
        return torch.autograd.grad(total, logs)[0].numpy()

    seen = []
    original = MarginalPosterior._gradient

    def watched(density, point):
        order = [density.space.parts[name].start for name in "abc"]
        gradient = original(density, point)
        seen.append((point[order], gradient[order]))
        return gradient

    monkeypatch.setattr(MarginalPosterior, "_gradient", watched)
    vb.fit(model, progress=False)
    assert len(seen) > 3
    for point, gradient in seen:
        np.testing.assert_allclose(gradient, exact(point), rtol=1e-3, atol=1e-3)
