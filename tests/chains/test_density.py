"""The batched density is the model's own, in whichever way it has to be evaluated."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro.ops.stats import split_gelman_rubin

import pyro_vbinv as vb
from pyro_vbinv.chains import split_r_hat
from pyro_vbinv.chains._batched import BatchedDensity
from pyro_vbinv.chains._conditional_value import conditional_value
from pyro_vbinv.chains._maps import Shrinkage, SoftBounds
from pyro_vbinv.chains._proposals import ConditionalNormal, StudentMixture
from pyro_vbinv.chains._target import Target, _sparsified
from pyro_vbinv.operators import fixed_noise as noise
from pyro_vbinv.posterior import contents
from pyro_vbinv.tracing import ModelCall
from tests import helpers as h

BLUR = vb.operators.GaussianBlur((4,), 1.0)
ORDINAL = torch.tensor([2, 1])
NUMPY_DOUBLING = vb.operators.as_operator(np.eye(4) * 2)


def in_place(x):
    y = (1.0 * x).exp()
    copy = y.clone()
    z = 0.0 + y
    z.mul_(x)
    return (z - copy.square()).sum()


def branching(x):
    return -x.square().sum() if x[0] > 0 else -2 * x.square().sum()


def through_numpy(x):
    return -torch.from_numpy(x.numpy() ** 2).sum()


def often_singular(x):
    return torch.linalg.cholesky(torch.eye(2) + x[0] * (1 - torch.eye(2))).sum() + x.sum()


FUNCTIONS = {
    "plain": lambda x: -(x**1 * torch.ones(4) - 0).square().sum() / 2 + x.cumsum(0).sin()[2],
    "writes": in_place,
    "logits": lambda x: dist.Bernoulli(logits=3 * x).log_prob(torch.tensor([1.0, 0, 0, 1])).sum(),
    "operators": lambda x: -(BLUR @ (NUMPY_DOUBLING @ x)).abs().sum(),
    "scipy": lambda x: (
        vb.distributions.GeneralizedInverseGaussian(x[0], 1.0, x[1].exp())
        .log_prob(x[2:].exp())
        .sum()
    ),
    "buffer": lambda x: dist.OrderedLogistic(x[:2], x[2:].exp().cumsum(0)).log_prob(ORDINAL).sum(),
    "censored": lambda x: torch.special.log_ndtr(10 * x).sum(),
    "branch": branching,
    "singular": often_singular,
}


def one_by_one(function, points):
    values = torch.full((len(points),), -torch.inf)
    gradients = torch.zeros_like(points)
    for i, point in enumerate(points.clone().unbind()):
        try:
            values[i] = (value := function(point.requires_grad_())).detach()
        except torch.linalg.LinAlgError:
            continue
        gradients[i] = torch.autograd.grad(value, point)[0]
    return values, gradients


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_batch_gives_what_autograd_gives_at_each_point(name):
    with pyro.validation_enabled(False):
        density = BatchedDensity(FUNCTIONS[name], 0.1 * noise(3, 4))
        density.batch = 8
        points = noise(19, 4, seed=1)
        values, gradients = one_by_one(FUNCTIONS[name], points)
        together = density.both(points)
        apart = density.log_density(points), density.gradient(points)
    possible = values.isfinite()
    for found, forces in (together, apart):
        torch.testing.assert_close(found, values)
        torch.testing.assert_close(forces[possible], gradients[possible])
        assert forces.isfinite().all()  # Where there is no density, any force keeps HMC exact.
    assert density.is_batched == (name != "branch")
    assert values.isinf().any() == (name == "singular")
    assert name == "branch" or density.flops < 10 * density.cost.of(24)  # No loop was needed.
    assert density._replays or name in ("branch", "scipy")


def test_a_model_that_leaves_torch_has_a_density_but_no_gradient():
    density = BatchedDensity(through_numpy, noise(3, 4))
    points = noise(5, 4, seed=1)
    values, gradients = density.both(points)
    assert not density.has_gradient and not gradients.any()
    torch.testing.assert_close(values, -points.square().sum(1))


def test_rounded_kinks_change_the_gradient_near_them_and_never_the_density():
    density = BatchedDensity(lambda x: -x.abs().sum() + x.sgn().sum(), noise(3, 4))
    density.batch = 50
    points = noise(50, 4, seed=1)
    values, gradients = density.both(points)
    density.rounding.measured_count = 50
    density.gradient(points)
    density.rounding.share = 0.5
    assert density.log_density(points).equal(values) and gradients.equal(-points.sgn())
    assert density.both(points)[0].equal(values)
    torch.testing.assert_close(density.gradient(points), -(2 * points / points.std(0)).clamp(-1, 1))


@given(st.floats(-30, 30), st.floats(0.01, 5), st.sampled_from([(0, None), (None, 2), (-1, 2)]))
def test_soft_bounds_have_the_inverse_and_the_jacobian_that_they_state(free, width, ends):
    bounds = vb.distributions.Bounds(*(e if e is None else torch.tensor([1.0 * e]) for e in ends))
    soft = SoftBounds.of(bounds, torch.tensor([width]))
    points = torch.tensor([[width * free / 3 + 1e-3], [0.5]], requires_grad=True)
    values = soft.values(points)
    log_slopes = torch.autograd.grad(values.sum(), points)[0].log()[:, 0]
    assert ((values > soft.low) & (values < soft.high)).all()
    assert (log_slopes - soft.log_jacobian(points)).abs().max() < 1e-7
    torch.testing.assert_close(soft.coordinates(values), points, atol=1e-7, rtol=1e-7)


@given(st.floats(-3, 3), st.floats(-4, 4), st.floats(-4, 2), st.booleans())
def test_shrinkage_has_the_jacobian_that_it_states(position, log_precision, log_scale, has_pole):
    family = vb.distributions.Horseshoe if has_pole else dist.Cauchy
    one = torch.ones(1)
    quantiles = torch.tensor([[0.9], [1.2], [2.0]])
    shrinkage = Shrinkage.of(10**log_precision * one, 0 * one, one, quantiles, family(one, one))
    assert (shrinkage.squeeze > 0) == has_pole

    def gap(free, prior):
        ahead, behind = (shrinkage.apply(free + step, prior)[0] for step in (1e-6, -1e-6))
        return shrinkage.apply(free, prior)[1] - (ahead - behind).log().sum()

    here = gap((position + 0.01) * one, family(one, 10**log_scale * one))
    assert abs(here - gap(one, family(one, one))) < 5e-3


def hierarchy():
    mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    effects = pyro.sample("effects", dist.Normal(mean, spread).expand([3]).to_event(1))
    gain = pyro.sample("gain", dist.HalfNormal(2.0))
    y = torch.tensor([0.5, torch.nan, 2.0], dtype=effects.dtype)
    pyro.sample("y", dist.Normal(effects + gain, 0.5).mask(y.isfinite()).to_event(1), obs=y)


@pytest.mark.slow_cases("dtype1")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_target_is_the_stated_density_times_the_jacobian_of_its_map(dtype):
    torch.set_default_dtype(dtype)
    fit = vb.fit(hierarchy, progress=False)
    target = Target(ModelCall(hierarchy, (), {}), contents(fit).q)
    names = ["mean", "spread", "effects", "gain"]

    def values(white):
        return torch.cat(target.joint.values(target.whitening(white[None])[0], tuple(names)))

    def expected(white):
        mean, spread, *effects, gain = values(white)
        effects = torch.stack(effects)
        density = -(mean**2 + gain**2) / 8 - spread**2 / 2 - 3 * spread.log()
        density -= ((effects - mean) / spread).square().sum() / 2
        density -= 2 * ((effects[0] + gain - 0.5) ** 2 + (effects[2] + gain - 2) ** 2)
        return density + torch.autograd.functional.jacobian(values, white).slogdet()[1]

    points = noise(5, 6)
    found, gradients = target.both(points)
    assert list(target.joint.following) == ["effects"] and target.is_batched
    assert (found - torch.stack([expected(point) for point in points])).std() < 1e-6
    step = 1e-5 * noise(5, 6, seed=1)
    rises = target.log_density(points + step) - target.log_density(points - step)
    h.assert_near(rises / 2, (gradients * step).sum(1), 1e-4)


def mixture():
    roots = noise(2, 2, 2).tril(-1) + torch.diag_embed(0.5 + noise(2, 2, seed=1).abs())
    return StudentMixture(torch.tensor([0.3, 0.7]), 2 * noise(2, 2, seed=2), roots)


def conditional():
    locations, log_scales = 0.3 * noise(2, 3, 2)
    locations[1:, 0] = log_scales[1:, 0] = 0
    return ConditionalNormal(torch.tensor([0]), locations, log_scales, torch.tensor([0, 0.4]))


@pytest.mark.parametrize("make", [mixture, conditional])
def test_a_proposal_draws_from_its_density_and_pulls_gradients_back(make):
    proposal = make()
    points = proposal.draw(40_000, torch.Generator().manual_seed(0))
    narrow = dist.Normal(points.median(0).values, 0.5).to_event(1)
    weights = (narrow.log_prob(points) - proposal.log_density(points)).exp()
    assert abs(weights.mean() - 1) < 4 * weights.std() / 200 < 0.1

    standard = proposal.standardised(points[:5]).requires_grad_()
    again, pull_back = proposal.unstandardised(standard)
    total = (again.sin().sum(1) + proposal.log_jacobian(again)).sum()
    torch.testing.assert_close(again, points[:5])
    torch.testing.assert_close(pull_back(again.cos()), torch.autograd.grad(total, standard)[0])


def test_a_mixture_learns_two_unequal_clusters_from_weighted_points():
    points = 4 * noise(8000, 1)
    wanted = [0.2 * dist.Normal(-3.0, 0.3).log_prob(points).exp()]
    wanted.append(0.8 * dist.Normal(2.0, 1.0).log_prob(points).exp())
    weights = (sum(wanted) / dist.Normal(0.0, 4.0).log_prob(points).exp())[:, 0]
    fitted = StudentMixture(torch.ones(1), torch.zeros(1, 1), torch.full((1, 1, 1), 4.0))
    for _ in range(4):
        fitted = fitted.fitted_to(points, weights / weights.sum())
    assert fitted.weights[fitted.means[:, 0] < -2].sum() == pytest.approx(0.2, abs=0.03)


@pytest.mark.parametrize("correlation, is_sparse", [(0.5, True), (0.9999, False)])
def test_a_root_is_made_sparse_only_if_it_still_whitens(correlation, is_sparse):
    index = torch.arange(200)
    units = 10 ** (3 * noise(200))
    covariance = correlation ** (index[:, None] - index).abs()
    root = units[:, None] * torch.linalg.cholesky(covariance)
    sparse = _sparsified(root, most_entries=4000)
    assert (sparse is not None) == is_sparse
    if is_sparse:
        spreads = torch.linalg.svdvals(torch.linalg.solve(root, torch.tensor(sparse.toarray())))
        assert sparse.nnz < 2000 and (spreads - 1).abs().max() < 0.1


def test_a_recentred_site_follows_an_intercept_that_it_can_stand_in_for():
    """The data fix the intercept plus the process, so the two must move together at any scales."""
    frequencies = torch.arange(1.0, 13.0)
    basis = (frequencies * torch.linspace(0.5, 2.6, 40)[:, None]).sin()

    def model(y):
        length = pyro.sample("length", dist.LogNormal(-1.5, 0.5))
        z = pyro.sample("z", dist.Normal(torch.zeros(12), 1.0).to_event(1))
        process = basis @ (10 * (-length * frequencies).exp() * z)
        mean = pyro.sample("level", dist.Normal(0.0, 10.0)) + process
        pyro.sample("y", dist.Normal(mean, 0.05).to_event(1), obs=y)

    y = basis @ (10 * (-0.2 * frequencies).exp() * noise(12)) + 0.05 * noise(40, seed=1)
    posterior = vb.fit(model, y, progress=False, effort="quick")
    target = Target(ModelCall(model, (y,), {}), contents(posterior).q)
    recentring = target.joint.following["z"]
    moved_by = recentring.pull_slopes.any(0).nonzero().flatten().tolist()
    assert moved_by == [target.joint.parts["level"].start]

    # Draws of the coordinates fit the data about as well as the truth does.
    def misfit(point):
        values = target.joint.values(point, ("length", "z", "level"))
        length, z, level = values
        return (y - level - basis @ (10 * (-length * frequencies).exp() * z)).square().mean().sqrt()

    points = target.whitening(noise(30, target.size, seed=2))
    assert max(map(misfit, points)) < 0.1

    # The map's Jacobian is the one that the density counts.
    def log_volume(point):
        def values(at):
            return torch.cat(target.joint.values(at, ("length", "z", "level")))

        exact = torch.autograd.functional.jacobian(values, point).slogdet()[1]
        return exact - sum(target.joint._run(point)[1])

    torch.testing.assert_close(log_volume(points[0]), log_volume(points[1]))


@given(st.integers(1, 6), st.integers(0, 99))
def test_the_conditional_value_and_its_own_gradient(size, seed):
    root = noise(size, size, seed=seed)
    data, prior = root @ root.T, noise(size, seed=seed + 1).exp()
    scales, shift, white = inputs = noise(3, size, seed=seed + 2)
    value, log_jacobian = conditional_value(*inputs, data, prior)
    precision = (data * scales * scales[:, None] + prior.diag()).numpy()
    deviation = value.numpy() - np.linalg.solve(precision, shift.numpy())
    np.testing.assert_allclose(np.linalg.cholesky(precision).T @ deviation, white, atol=1e-9)
    np.testing.assert_allclose(log_jacobian, -np.linalg.slogdet(precision)[1] / 2)
    batch = torch.stack([inputs, inputs.flip(0)]).requires_grad_()
    assert torch.autograd.gradcheck(torch.vmap(lambda x: conditional_value(*x, data, prior)), batch)


@given(st.integers(1, 4), st.integers(4, 41), st.integers(0, 99))
def test_split_r_hat_is_pyros(chains, draws, seed):
    walks = noise(chains, draws, 3, seed=seed).cumsum(1)
    np.testing.assert_allclose(split_r_hat(walks), split_gelman_rubin(walks))
