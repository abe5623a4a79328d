"""Ordinary Pyro and torch code is read as what it is, or refused with the reason."""

import pyro
import pyro.distributions as dist
import pytest
import torch
import torch.nn.functional as F
from pyro import poutine
from pyro.infer import Predictive
from pyro.nn import PyroModule, PyroSample

import pyro_vbinv as vb
from pyro_vbinv.operators import fixed_noise as noise
from tests import helpers as h

A, B, IMAGE = noise(7, 12), noise(4, 5, seed=1), noise(2, 1, 3, 3, seed=2)
INDEX = torch.tensor([3, 0, 3, 11, 5])


def written(x):
    out = torch.zeros(15)
    out[2:14] = x
    out[0] = x[3] - 1
    out[1:3] += 2 * x[:2]
    return out


def accumulated(x):
    total = torch.ones(7)
    total += A @ x
    total *= 2
    return total


LINEAR = {
    "matmul": lambda x: A @ x,
    "right matmul": lambda x: x @ A.T,
    "mv and dot": lambda x: torch.mv(A, x) + x.dot(A[0]),
    "mm": lambda x: A.mm(x[:, None]).squeeze(-1),
    "both sides": lambda x: B.T @ x.reshape(4, 3) @ A[:3],
    "batched": lambda x: torch.bmm(x.reshape(2, 2, 3), A[:6].reshape(2, 3, 12)),
    "stacked matrices": lambda x: A[:6].reshape(2, 3, 12) @ x,
    "einsum": lambda x: torch.einsum("ij,jk->ki", x.view(3, 4), B),
    "tensordot": lambda x: torch.tensordot(A.reshape(7, 3, 4), x.view(3, 4)),
    "linear": lambda x: F.linear(B.T, x[:8].view(2, 4), x[8:10]),
    "addmv": lambda x: torch.addmv(x[:7], A, x, alpha=2),
    "sum of products": lambda x: (A * x).sum(-1),
    "means": lambda x: x.view(3, 4).mean(0, keepdim=True) - x.mean() + x.sum() / 3,
    "indexing": lambda x: x[INDEX] - x[::3][1] + x[A[0] > 0][0],
    "cat": lambda x: torch.cat([x[:3], torch.ones(2), -x, 1 - x[4:]]),
    "stack": lambda x: torch.stack([x, x.flip(0), x.roll(2)], -1).permute(1, 0),
    "unbind": lambda x: sum(k * part for k, part in enumerate(x.view(3, 4))),
    "chunk": lambda x: x.chunk(2)[0] - x.split(6)[1],
    "diff": lambda x: torch.diff(x.view(3, 4), dim=0),
    "cumsum": lambda x: x.cumsum(0) * 0.3,
    "where": lambda x: torch.where(A[0] > 0, x, 2.0).masked_fill(A[1] > 0, 1.0),
    "conv1d": lambda x: F.conv1d(x[None, None], A[:1, None, :3], x[:1], padding=1),
    "conv2d": lambda x: F.conv2d(F.pad(x.view(1, 1, 3, 4), (1, 1, 1, 1), "reflect"), IMAGE),
    "pool": lambda x: F.avg_pool1d(F.pad(x, (1, 1), value=3.0)[None], 2),
    "interpolate": lambda x: F.interpolate(x.view(1, 1, 12), 20, mode="linear"),
    "sparse": lambda x: A.relu().to_sparse() @ x,
    "sparse mm": lambda x: torch.sparse.mm(A.relu().to_sparse(), x.unsqueeze(1)),
    "index_add": lambda x: torch.ones(12).index_add(0, INDEX, x[:5]),
    "solve": lambda x: torch.linalg.solve(A[:, :7], x[:7]),
    "operators": lambda x: vb.operators.Differences(4) @ (vb.operators.Haar(4) @ x.view(3, 4)),
    "casts": lambda x: x.double().contiguous().clone().type_as(A).expand_as(A) + x.new_ones(12),
    "fft": lambda x: torch.fft.irfft(torch.fft.rfft(x + 1) * torch.fft.rfft(A[0])),
    "fft2": lambda x: torch.fft.ifft2(torch.fft.fft2(x.view(3, 4)) / (2 + 1j)).real,
    "written": written,
    "accumulated": accumulated,
}


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_linear_code_gives_the_exact_gaussian_posterior(name, solver):
    function, zero = LINEAR[name], torch.zeros(12)
    matrix = torch.stack([(function(e) - function(zero)).flatten() for e in torch.eye(12)], 1)
    y = torch.randn_like(function(zero))

    def model():
        x = pyro.sample("x", dist.Normal(zero, 2.0).to_event(1))
        pyro.sample("y", dist.Normal(function(x), 0.5).to_event(y.dim()), obs=y)

    posterior = h.fit(model, solver=solver)
    covariance = torch.linalg.inv(4 * matrix.T @ matrix + torch.eye(12) / 4)
    residual = (y - function(zero)).flatten()
    h.assert_near(posterior.mean("x"), 4 * covariance @ matrix.T @ residual, 1e-9)
    h.assert_near(posterior["x"].covariance_matrix, covariance, 1e-9)
    marginal = dist.MultivariateNormal(
        0 * residual, 4 * matrix @ matrix.T + torch.eye(y.numel()) / 4
    )
    assert posterior.elbo == pytest.approx(float(marginal.log_prob(residual)), rel=1e-9)


def mixed_model(X, group, y):
    sigma = pyro.sample("sigma", dist.HalfNormal(2.0))
    tau = pyro.sample("tau", dist.Gamma(2.0, 2.0))
    mu = pyro.sample("mu", dist.ImproperUniform(dist.constraints.real, (), ()))
    beta = pyro.sample("beta", dist.MultivariateNormal(torch.zeros(2), torch.eye(2) + 0.5))
    with pyro.plate("groups", 6):
        u = pyro.sample("u", dist.Normal(mu, tau**-0.5))
        spread = pyro.sample("spread", dist.LogNormal(0.0, 0.3))
    mean = pyro.deterministic("fit", X @ beta + u[group])
    with pyro.plate("data", len(X)):
        pyro.sample("y", dist.Normal(mean, sigma * spread[group]), obs=y)


@pytest.mark.parametrize("factorize", [False, True])
def test_hierarchical_model(factorize, capsys, draws, reference):
    X, y = h.regression(90, 2)
    group = torch.arange(90) % 6
    args = X, group, y + torch.randn(6)[group] + 3
    guide, posterior = h.fitted(mixed_model, *args, factorize=factorize)
    h.assert_elbo(mixed_model, guide, posterior, *args, count=draws)
    own = posterior.sample(20_000)
    h.assert_near(posterior.std("fit"), (own["beta"] @ X.T + own["u"][:, group]).std(0), 0.03)
    text = guide.explain()
    assert ("joint over mu, beta, u" in text) != factorize
    assert all(word in capsys.readouterr().out + text for word in ("quadrature", "Gamma", "dense"))
    samples = reference(vb.Gibbs(mixed_model), *args, draws=500, warmup=50)
    h.assert_matches_chain(posterior, samples, "u")


def test_module_condition_and_sequential_plate():
    class Net(PyroModule):
        def __init__(self):
            super().__init__()
            self.layer = PyroModule[torch.nn.Linear](5, 1)
            self.layer.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 5]).to_event(2))
            self.layer.bias = PyroSample(dist.Normal(0.0, 1.0).expand([1]).to_event(1))

        def forward(self, X):
            mean = self.layer(X).squeeze(-1)
            for i in pyro.plate("halves", 2):
                pyro.sample(f"y{i}", dist.Normal(mean[i::2], 0.5).to_event(1))

    X, y = h.regression()
    posterior = h.fit(pyro.condition(Net(), {"y0": y[::2], "y1": y[1::2]}), X)
    design = F.pad(X, (0, 1), value=1.0)
    expected = torch.linalg.solve(4 * design.T @ design + torch.eye(6), 4 * design.T @ y)
    h.assert_near(posterior.mean("layer.weight"), expected[:5], 1e-9)


@pytest.mark.parametrize("how", ["poutine", "method", "obs_mask"])
@pytest.mark.parametrize("noise_model", [dist.Normal, dist.Laplace])
def test_masks_equal_dropping_the_rows(how, noise_model):
    def model(X, y, keep=None):
        sigma = pyro.sample("sigma", dist.HalfCauchy(1.0))
        beta = pyro.sample("beta", dist.Normal(torch.zeros(5), 1.0).to_event(1))
        fn = noise_model(beta @ X.T, sigma)
        with pyro.plate("data", len(X)):
            if keep is not None and how == "poutine":
                with poutine.mask(mask=keep):
                    return pyro.sample("y", fn, obs=y)
            fn = fn.mask(keep) if keep is not None and how == "method" else fn
            return pyro.sample("y", fn, obs=y, obs_mask=keep if how == "obs_mask" else None)

    X, y = h.regression()
    keep = torch.rand(40) > 0.3
    guide, masked = h.fitted(model, X, torch.where(keep, y, torch.nan), keep, tol=1e-10)
    dropped = h.fit(model, X[keep], y[keep], tol=1e-10)
    h.assert_same(masked, dropped, 1e-7)
    assert masked.elbo == pytest.approx(dropped.elbo)
    assert Predictive(model, guide=guide, num_samples=2)(X, y, keep)["y"].isfinite().all()


def test_poutine_scale_equals_repeating_the_data():
    def model(X, y, weight):
        sigma = pyro.sample("sigma", dist.HalfCauchy(1.0))
        beta = pyro.sample("beta", dist.Laplace(torch.zeros(5), 1.0).to_event(1))
        with poutine.scale(scale=weight):
            pyro.sample("y", dist.StudentT(4.0, X @ beta, sigma).to_event(1), obs=y)

    X, y = h.regression()
    h.assert_same(h.fit(model, X, y, 3.0), h.fit(model, X.repeat(3, 1), y.repeat(3), 1.0), 1e-5)


@pytest.mark.parametrize(
    "form", ["covariance_matrix", "precision_matrix", "scale_tril", "diagonal"]
)
def test_correlated_noise_with_an_unknown_level(form, draws):
    X, y = h.regression(20)
    known = 0.6 ** (torch.arange(20.0)[:, None] - torch.arange(20.0)).abs()

    def model():
        variance = pyro.sample("variance", dist.InverseGamma(3.0, 1.0))
        local = pyro.sample("local", dist.Gamma(3.0, 3.0).expand([5]).to_event(1))
        beta = pyro.sample("beta", dist.MultivariateNormal(torch.zeros(5), torch.diag(local)))
        matrix = {
            "covariance_matrix": variance * known,
            "precision_matrix": known.inverse() / variance,
            "scale_tril": variance.sqrt() * torch.linalg.cholesky(known),
            "diagonal": variance * torch.eye(20),
        }[form]
        name = "covariance_matrix" if form == "diagonal" else form
        pyro.sample("y", dist.MultivariateNormal(X @ beta, **{name: matrix}), obs=y)

    h.assert_elbo(model, *h.fitted(model), count=draws)


@pytest.mark.parametrize(
    "likelihood, words",
    [
        (lambda x, s: dist.Normal(x.tanh() + 1, s), "'y'.*'x'.*`tanh`"),
        (lambda x, s: dist.Normal(x**2, s), "'y'.*`pow`"),
        (lambda x, s: dist.Normal(x.exp(), s), "'y'.*`exp`"),
        (lambda x, s: dist.Normal(x * x.flip(0), s), "'y'.*`mul`"),
        (lambda x, s: dist.Normal(1 + s * x, 1.0), "'y'.*non-centred.*centred form"),
        (lambda x, s: dist.Normal(x, s + 1), "'y'.*scale.*'s'"),
        (lambda x, s: dist.Normal(x, x.flip(0).exp()), "'y'.*scale"),
        (lambda x, s: dist.Normal(x if x[0] > 0 else -x, s), "'x'.*`bool`"),
        (lambda x, s: dist.Normal(vb.operators.GaussianBlur(3, s) @ x, 1.0), "'s'.*`float`"),
        (lambda x, s: dist.Poisson(x.abs()), "'y'.*`abs`"),
        (lambda x, s: dist.Normal(x + torch.randn(3), s), "'y' was misread"),
    ],
)
def test_refusals_name_the_site_and_the_cause(likelihood, words):
    def model():
        s = pyro.sample("s", dist.HalfCauchy(1.0))
        x = pyro.sample("x", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        pyro.sample("y", likelihood(x, s).to_event(1), obs=torch.ones(3))

    with pytest.raises(vb.NotConjugateError, match=words):
        h.fit(model, integrate=(), linearize=False)


def test_discrete_sites_factors_and_subsampling_are_refused():
    def model(kind):
        pyro.sample("x", dist.Normal(0.0, 1.0))
        if kind == "discrete":
            pyro.sample("k", dist.Bernoulli(0.5))
        if kind == "factor":
            pyro.factor("penalty", -h.normal("z", 50).sort().values[0].floor())
        if kind == "subsample":
            pyro.plate("data", 10, 5)

    for kind in ("discrete", "factor", "subsample"):
        with pytest.raises(vb.NotConjugateError, match=kind):
            h.fit(model, kind)


@pytest.mark.parametrize(
    "spoil, words",
    [
        (lambda y: y.index_fill(0, INDEX, torch.nan), "'y'.*NaN.*mask"),
        (lambda y: y.index_fill(0, INDEX, torch.inf), "'y'.*infinity"),
        (lambda y: y[:-1], "'y'.*shape"),
        (lambda y: y[:, None], "'y'.*shape"),
    ],
)
def test_bad_data_name_the_site(spoil, words):
    X, y = h.regression()
    with pytest.raises(ValueError, match=words):
        h.fit(h.lasso, X, spoil(y))
