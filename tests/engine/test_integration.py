"""Each spelling that integration serves, against a dense grid that shares no code with it."""

import numpy as np
import pyro
import pyro.contrib.gp as gp
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroSample
from scipy import ndimage, stats
from scipy.special import gammaln, logsumexp

import pyro_vbinv as vb
from pyro_vbinv.engine import Options, read_task
from pyro_vbinv.tracing import ModelCall
from tests import helpers as h
from tests import hierarchies as m
from tests.hierarchies import Exact, evenly, in_logs

T = np.linspace(0, 5, 12)
WAVE = np.sin(T) + 0.2 * np.random.RandomState(1).randn(12)
HALF, EYE = stats.halfnorm(), np.eye(12)


def observe(fn, y):
    pyro.sample("y", fn.to_event(len(fn.batch_shape)), obs=torch.tensor(y).to(fn.mean))


def half(name):
    return pyro.sample(name, dist.HalfNormal(1.0))


@pytest.mark.slow
def test_non_centred_effects():
    m.exact_intercepts().assert_matches(m.fitted_intercepts(), m.SITES)


@pytest.mark.slow_cases("0.0")
@pytest.mark.parametrize("centring", [None, 0.0, h.slow(0.5)])
def test_centred_and_reparametrised_effects(centring):
    model = m.intercepts
    if centring is not None:
        model = pyro.poutine.reparam(model, config={"u": LocScaleReparam(centring)})
    posterior = h.fit(model, *m.DATA, True, integrate=["tau", "noise"])
    m.exact_intercepts().assert_matches(posterior, m.SITES[:-1])


@pytest.mark.slow
def test_the_guide_integrates_only_what_it_would_refuse():
    assert h.fit(m.intercepts, *m.DATA, tol=1e-2).integrated == ["tau"]
    with pytest.raises(vb.NotConjugateError, match="vb.fit"):
        h.fit(m.intercepts, *m.DATA, integrate=())
    assert h.fit(h.lasso, *h.regression()).integrated == []


@pytest.mark.slow
@pytest.mark.parametrize("nested", [False, h.slow(True)])
def test_crossed_and_nested_groups_with_scales_written_as_exps(nested):
    other = m.GROUP // 2 if nested else np.arange(30) % 5

    def model():
        u = h.normal("g", scale=1.0).exp() * h.normal("u", 6, scale=1.0)
        v = h.normal("k", scale=1.0).exp() * h.normal("v", 5, scale=1.0)
        observe(dist.Normal(u[m.GROUP] + v[other], 0.6), m.Y - m.X)

    def parts(g, k):
        u, v = np.eye(11)[:6], np.eye(11)[6:]
        return np.exp(g) * u[m.GROUP] + np.exp(k) * v[other], 0.6, {"g": g, "k": k, "u": u, "v": v}

    axis = evenly(stats.norm(), -5, 4, 30)
    Exact(m.Y - m.X, parts, axis, axis).assert_matches(h.fit(model))


@settings(max_examples=5)
@given(st.integers(0, 1000), st.sampled_from([1e-6, 1.0, 1e5]), st.floats(0, 3))
def test_stated_errors_plus_an_unknown_extra_in_any_units(seed, unit, extra):
    random = np.random.RandomState(seed)
    stated = unit * random.uniform(0.3, 2, 12)
    y = np.hypot(stated, unit * extra) * random.randn(12)

    def model():
        s = pyro.sample("s", dist.HalfNormal(2 * unit))
        observe(
            dist.Normal(h.normal("mu", scale=3 * unit), (torch.tensor(stated) ** 2 + s**2).sqrt()),
            y,
        )

    def parts(log):
        mu = np.full((1, 1), 3 * unit)
        return mu.repeat(12, 0), np.hypot(stated, np.exp(log)), {"s": np.exp(log), "mu": mu}

    axis = in_logs(stats.halfnorm(scale=2 * unit), m.LOGS + np.log(unit))
    Exact(y, parts, axis).assert_matches(h.fit(model))


def kernel(length, library=np):
    t = library.asarray(T, dtype=getattr(length, "dtype", None))
    return library.exp(-(((t[:, None] - t) / length) ** 2) / 2) + 1e-4 * library.eye(12)


def process(spelling):
    length = pyro.sample("length", dist.LogNormal(0.0, 0.5))
    if spelling == "outside torch":
        length = torch.tensor(length.item())
    K, zero = kernel(length, torch), torch.zeros(12)
    if spelling == "marginal":
        return observe(dist.MultivariateNormal(zero, K + 0.04 * torch.eye(12)), WAVE)
    if spelling == "white noise":
        f = pyro.deterministic("f", torch.linalg.cholesky(K) @ h.normal("z", 12, scale=1.0))
    else:
        f = pyro.sample("f", dist.MultivariateNormal(zero, K))
    observe(dist.Normal(f, 0.2), WAVE)


def exact_process():
    def parts(log):
        root = np.linalg.cholesky(kernel(np.exp(log)))
        return root, 0.2, {"length": np.exp(log), "f": root}

    return Exact(WAVE, parts, evenly(stats.norm(0, 0.5), -2.5, 2.5))


@pytest.mark.slow_cases("outside torch-torch.float32")
@pytest.mark.parametrize("dtype", [torch.float32, h.slow(torch.float64)], ids=str)
@pytest.mark.parametrize("spelling", ["covariance", "white noise", "marginal", "outside torch"])
def test_gaussian_processes(spelling, dtype):
    torch.set_default_dtype(dtype)
    posterior = h.fit(process, spelling)
    exact_process().assert_matches(posterior, {"length", "f"} & set(posterior.sites))
    assert posterior.mean("length").dtype == dtype


def contributed():
    rbf = gp.kernels.RBF(1)
    del rbf.variance
    rbf.variance = 1.0
    regression = gp.models.GPRegression(torch.tensor(T), torch.tensor(WAVE), rbf, jitter=1e-4)
    del regression.noise
    regression.noise = 0.04
    return regression


def test_pyros_own_process_with_a_prior():
    regression = contributed()
    regression.kernel.lengthscale = PyroSample(dist.LogNormal(0.0, 0.5))
    posterior, name = h.fit(regression.model), "kernel.lengthscale"
    exact_process().assert_moments("length", posterior.mean(name), posterior.std(name))


def test_a_param_in_a_kernel_gets_the_highest_evidence():
    regression, lengths = contributed(), np.linspace(0.5, 3, 2501)
    logs = [stats.multivariate_normal(cov=kernel(l) + 0.04 * EYE).logpdf(WAVE) for l in lengths]
    posterior = h.fit(regression.model)
    assert posterior.elbo == pytest.approx(max(logs), abs=1e-4)
    assert regression.kernel.lengthscale.item() == pytest.approx(lengths[np.argmax(logs)], 2e-3)


@pytest.mark.slow
def test_a_latent_autoregression():
    def model():
        phi, x = pyro.sample("phi", dist.Uniform(-1.0, 1.0)), h.normal("e", 12, scale=0.5)
        states = [x[0]]
        for shock in x[1:]:
            states.append(phi * states[-1] + shock)
        observe(dist.Normal(pyro.deterministic("x", torch.stack(states)), 0.2), WAVE)

    def parts(phi):
        A = 0.5 * np.linalg.inv(EYE - phi * np.eye(12, k=-1))
        return A, 0.2, {"phi": phi, "x": A}

    Exact(WAVE, parts, evenly(stats.uniform(-1, 2), -1, 1, 200)).assert_matches(h.fit(model))


@pytest.mark.slow
def test_a_blur_width():
    def blur(width):
        return ndimage.gaussian_filter1d(np.eye(40), width, 0, mode="constant", radius=8)

    random = np.random.RandomState(0)
    y = blur(1.5) @ random.randn(40) + 0.05 * random.randn(40)

    def model():
        K = vb.operators.GaussianBlur(40, pyro.sample("width", dist.Uniform(0.5, 3.0)), 8)
        observe(dist.Normal(K @ h.normal("x", 40, scale=1.0), 0.05), y)

    axis = evenly(stats.uniform(0.5, 2.5), 0.5, 3.0, 100)
    exact = Exact(y, lambda w: (blur(w), 0.05, {"width": w, "x": np.eye(40)}), axis)
    exact.assert_matches(h.fit(model))


@pytest.mark.slow
def test_a_rotation_axis_from_a_scan_that_scikit_image_made():
    transform = pytest.importorskip("skimage.transform")
    degrees = np.arange(0, 180, 10.0)
    fine = transform.radon(vb.problems.shepp_logan((64, 64)).numpy(), degrees).T
    y = np.pad(fine, ((0, 0), (4, 12))).reshape(18, -1, 4).mean(2) / 4
    y += 0.02 * np.random.RandomState(0).randn(*y.shape)

    def model():
        K = beam(pyro.sample("axis", dist.Normal(9.5, 1.5)))
        observe(dist.Normal(K @ h.normal("x", 16, 16, scale=0.3), 0.05), y)

    def beam(axis):
        return vb.operators.ParallelBeam((16, 16), np.deg2rad(degrees), 20, axis)

    def parts(axis):
        return 0.3 * beam(axis).to_dense().numpy(), 0.05, {"axis": axis, "x": 0.3 * np.eye(256)}

    true = (4 + 32 - 1.5) / 4  # the grid lies around it; the fit starts a detector away
    exact = Exact(y.ravel(), parts, evenly(stats.norm(9.5, 1.5), true - 0.2, true + 0.2, 80))
    exact.assert_matches(h.fit(model))


@pytest.mark.slow
def test_two_peaks_of_a_frequency():
    """At these times the frequencies w and 2π/step − w give the same cosines."""
    y, top = np.cos(3 * T) + WAVE - np.sin(T), 2 * np.pi / T[1]

    def model():
        w = pyro.sample("w", dist.Uniform(0.0, top))
        observe(dist.Normal(h.normal("a", scale=1.0) * (w * torch.tensor(T)).cos(), 0.2), y)

    def parts(w):
        return np.cos(w * T)[:, None], 0.2, {"w": w, "a": np.eye(1)}

    Exact(y, parts, evenly(stats.uniform(0, top), 0, top, 2000)).assert_matches(h.fit(model))


def test_counts_in_groups():
    """Given tau the groups are independent, so each is one more integral."""
    counts, logs, u = np.array([3.0, 9, 14, 5, 22, 7]), m.LOGS, np.linspace(-7, 7, 701)

    def model():
        rate = (2 + half("tau") * h.normal("z", 6, scale=1.0)).exp()
        observe(dist.Poisson(rate), counts)

    rates = 2 + np.exp(logs)[:, None, None] * u
    each = counts[:, None] * rates - np.exp(rates) + stats.norm.logpdf(u)
    weights = np.exp((total := logsumexp(each, 2).sum(1) + in_logs(HALF)[1]) - logsumexp(total))
    mean = weights @ np.exp(logs)
    std, posterior = np.sqrt(weights @ np.exp(2 * logs) - mean**2), h.fit(model)
    assert abs(posterior.mean("tau") - mean) < 0.04 * std
    assert posterior.std("tau") == pytest.approx(std, 0.04)


def test_the_model_is_traced_a_few_times_and_not_once_for_each_node():
    calls = []
    posterior = h.fit(lambda: (calls.append(1), process("white noise")))
    assert len(calls) < 30 and posterior.integrated == ["length"]


@pytest.mark.parametrize(
    "options, error, words",
    [
        ({"integrate": ["tua"]}, ValueError, "integrate.*tua"),
        ({"integrate": "tau", "point_estimate": "tau"}, ValueError, "both name"),
    ],
)
def test_bad_options(options, error, words):
    with pytest.raises(error, match=words):
        h.fit(m.intercepts, *m.DATA, **options)


def test_more_than_36_dimensions_are_refused_by_name():
    def model():
        observe(dist.Normal(h.normal("u", 20) + h.normal("v", 20), 1.0), torch.ones(20))

    with pytest.raises(vb.NotConjugateError, match=r"'u' \(20\), 'v' \(20\).*36"):
        h.fit(model, integrate=["u", "v"])


def test_more_than_eight_dimensions_without_other_unknowns_are_left_to_chains():
    def model():
        lengths = pyro.sample("lengths", dist.LogNormal(torch.zeros(9), 1.0).to_event(1))
        x = torch.tensor(np.random.RandomState(0).randn(12, 9)) / lengths
        K = (-(x[:, None] - x).square().sum(2)).exp() + 0.1 * torch.eye(12)
        observe(dist.MultivariateNormal(torch.zeros(12), K), WAVE)

    with pytest.raises(vb.NotConjugateError, match=r"'lengths' \(9\).*at most 8.*vb.fit"):
        h.fit(model)


def test_the_fits_that_cannot_integrate_say_so():
    guide = vb.AutoConjugate(m.intercepts, integrate=["tau"])
    with pytest.raises(ValueError, match="OnlineCAVI cannot integrate"):
        vb.OnlineCAVI(m.intercepts, guide)
    with pytest.raises(ValueError, match="MultiStart cannot integrate"):
        vb.MultiStart(m.intercepts, guide)


@pytest.mark.parametrize("seed", [4, h.slow(17), h.slow(30), h.slow(35)])
def test_the_ridge_on_which_the_noise_takes_over_from_the_groups(seed):
    random = np.random.RandomState(seed)
    y = 1 + m.X + random.uniform(0.1, 1) * random.randn(6)[m.GROUP] + 0.6 * random.randn(30)
    posterior = h.fit(m.intercepts, *m.DATA[:2], torch.tensor(y), True, integrate=["tau", "noise"])
    for name in ("tau", "noise"):
        exact = m.exact_intercepts(tuple(y))
        exact.assert_moments(name, posterior.mean(name), posterior.std(name), 0.025)


@pytest.mark.parametrize("weight", [1.0, 2.5])
def test_the_evidence_under_a_laplace_prior_is_exact_for_independent_rows(weight):
    y, x, logs = np.array([0.1, -0.6, 1.5, 0.3, 4.0]), np.linspace(-12, 12, 9601), m.LOGS[45:]

    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 0.5))
        with pyro.poutine.scale(scale=weight):
            x = pyro.sample("x", dist.Laplace(torch.zeros(5), scale).to_event(1))
        observe(dist.Normal(x, 1.0), y)

    priors = weight * stats.laplace.logpdf(x, 0, np.exp(logs)[:, None, None])
    each = logsumexp(priors + stats.norm.logpdf(y[:, None] - x), 2) + np.log(x[1] - x[0])
    total = each.sum(1) + stats.norm.logpdf(logs, 0, 0.5) + np.log(logs[1] - logs[0])
    posterior = h.fit(model, integrate="scale", collapsed=True)
    assert posterior.elbo == pytest.approx(logsumexp(total), abs=0.01)
    h.assert_near(posterior.mean("scale"), np.exp(total - logsumexp(total)) @ np.exp(logs), 0.003)


def moments(logs, values):
    weights = np.exp(logs - logsumexp(logs))
    mean = (weights * values).sum()
    return mean, np.sqrt((weights * (values - mean) ** 2).sum())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The integration over")  # This L-shaped posterior is a hard one.
def test_a_marginal_has_no_tail_beyond_a_cliff():
    K = np.array(
        [
            [1.1397, 0.2587, 0.9305, 1.6383, 0.2461, 0.3104, 0.0778, 1.0331],
            [1.0833, 0.7699, 0.2731, 1.1324, 0.2559, 0.4663, 0.8598, 0.0044],
        ]
    ).T
    y = np.array([0.00689, 0.01058, 0.00589, 0.04556, -0.03398, 0.05536, -0.03734, -0.01186])

    def model():
        x = pyro.sample("x", dist.Gamma(torch.full((2,), 0.5), 0.5 / 0.3).to_event(1))
        observe(dist.Normal(torch.tensor(K) @ x, 0.03), y)

    # The prior is smooth in the roots of x.
    x = np.stack(np.meshgrid(*[(np.arange(400) + 0.5) / 800] * 2, indexing="ij"), -1) ** 2
    logs = -x.sum(-1) * 0.5 / 0.3 - ((x @ K.T - y) ** 2).sum(-1) / 2 / 0.03**2
    posterior = vb.fit(model, progress=False)
    draws = posterior.sample(20_000)["x"]
    for j in range(2):
        _, std = moments(logs, x[..., j])
        assert float(posterior.std("x")[j]) == pytest.approx(std, rel=0.05)
        assert float(draws[:, j].std()) == pytest.approx(std, rel=0.1)


@pytest.mark.slow
def test_a_real_site_keeps_the_long_tails_of_a_narrow_peak():
    def model():
        c = h.normal("c", scale=100.0)
        pyro.sample("y", dist.Normal(h.normal("a", scale=100.0) * c, 0.03), obs=torch.tensor(0.1))

    u = np.linspace(-16, 16, 20_001)
    c = 1e-4 * np.sinh(u)
    logs = stats.norm.logpdf(c, 0, 100) + stats.norm.logpdf(0.1, 0, np.hypot(0.03, 100 * c))
    _, std = moments(logs + np.log(np.cosh(u)), c)
    assert float(h.fit(model, integrate="c").std("c")) == pytest.approx(std, rel=0.03)


@pytest.mark.parametrize(
    ("prior", "reference"),
    [
        (lambda: dist.LogNormal(0.0, 4.0), stats.lognorm(4.0)),
        (lambda: dist.HalfNormal(1e6), stats.halfnorm(scale=1e6)),
        (lambda: dist.Pareto(0.01, 0.1), None),
    ],
)
def test_a_variance_is_infinite_only_if_the_posterior_has_none(prior, reference):
    y = np.array([0.5, -1.0, 0.8])[: 1 if reference is None else 3]

    def model():
        scale = pyro.sample("scale", prior())
        observe(dist.Normal(h.normal("x", len(y), scale=scale), 0.1), y)

    found = float(h.fit(model, integrate="scale").std("scale"))
    if reference is None:
        assert found == np.inf
        return
    s = np.exp(np.linspace(-20, 40, 6001))
    logs = stats.norm.logpdf(y, 0, np.hypot(0.1, s)[:, None]).sum(1) + reference.logpdf(s)
    assert found == pytest.approx(moments(logs + np.log(s), s)[1], rel=0.1)


def gamma_regression(shape):
    """A model, and the moments of its shape, whose flat intercept is integrated out exactly."""
    y = stats.gamma(shape, scale=50 / shape).rvs(24, random_state=0)

    def model():
        log_mean = h.normal("log_mean", scale=30.0)
        k = pyro.sample("k", dist.LogNormal(3.0, 3.0))
        observe(dist.Gamma(k, (k / log_mean.exp()).expand(24)), y)

    k = np.exp(np.linspace(0, 14, 3000))
    logs = k * np.log(y / y.sum()).sum() - 24 * gammaln(k) + gammaln(24 * k)
    return model, moments(logs - (np.log(k) - 3) ** 2 / 18, k)


@pytest.mark.slow_cases("True-20000.0", "True-250.0", "True-50.0")
@pytest.mark.parametrize("shape", [50.0, 250.0, 2e4])
@pytest.mark.parametrize("has_pilot", [True, False])
def test_gamma_regression_with_a_large_shape(shape, has_pilot):
    model, (mean, std) = gamma_regression(shape)
    if has_pilot:
        posterior = vb.fit(model, progress=False)
    else:
        posterior = h.fit(model, integrate="k", init={"k": shape})
    assert abs(float(posterior.mean("k")) - mean) < 0.03 * std
    assert float(posterior.std("k")) == pytest.approx(std, rel=0.03)


def test_a_failure_at_every_node_is_explained(monkeypatch):
    def fail(*args, **kwargs):
        raise FloatingPointError("it overflows")

    monkeypatch.setattr("pyro_vbinv.engine.integration._node.NodeFitter.fit", fail)
    model, (mean, std) = gamma_regression(50.0)
    with pytest.raises(ValueError, match="integration over 'k' failed: it overflows. Keep"):
        h.fit(model, integrate="k")
    with (
        pytest.warns(vb.FitWarning, match="Mean field took its place.*nodes_failed"),
        h.without_check(),
    ):
        posterior = vb.fit(model, progress=False)
    assert posterior.integrated == []
    assert abs(float(posterior.mean("k")) - mean) < 0.3 * std


@pytest.mark.slow
def test_many_strongly_correlated_sites():
    random = np.random.default_rng(0)
    X, y = random.normal(size=(14, 5)) @ (np.eye(5) + 1.5), random.normal(size=14)

    def model():
        beta = h.normal("beta", 5, scale=100.0)
        noise = pyro.sample("noise", dist.LogNormal(0.0, 100.0))
        observe(dist.Normal(torch.tensor(X) @ beta, noise), y)

    # Under these nearly flat priors, beta has a Student-t posterior with 9 degrees of freedom.
    mean, (squares,), *_ = np.linalg.lstsq(X, y, rcond=None)
    std = np.sqrt(np.linalg.inv(X.T @ X).diagonal() * squares / 7)
    posterior = h.fit(model, integrate=["beta", "noise"])
    assert np.abs((posterior.mean("beta").numpy() - mean) / std).max() < 0.05
    assert np.abs(posterior.std("beta").numpy() / std - 1).max() < 0.05


@pytest.mark.parametrize(
    "factor, is_scale",
    [
        (lambda share: (1 - share).sqrt() + 2 * share, True),
        (lambda share: (40 * share).cos(), False),
        (lambda share: 1 / (1 + (torch.linspace(0, 1, 30) - share) ** 2), False),
    ],
    ids=["variance", "phase", "position"],
)
def test_only_a_share_of_a_variance_is_searched_for_as_briefly_as_a_scale(factor, is_scale):
    y = vb.operators.fixed_noise(30)

    def model():
        share = pyro.sample("share", dist.Beta(2.0, 2.0))
        mean = factor(share) * h.normal("u", 30, scale=1.0)
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=y)

    task = read_task(ModelCall(model, (), {}), Options())
    assert task._has_only_amplitudes is is_scale
