"""The models of models/_classics.py in NumPyro, for the environment that holds the peers."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr
from numpyro import deterministic, factor, sample
from numpyro.infer import MCMC, NUTS, init_to_median, init_to_uniform

jax.config.update("jax_enable_x64", True)
Data = Mapping[str, Any]


def normals(name: str, *shape: int, scale: Any = 1.0) -> jax.Array:
    return sample(name, dist.Normal(0.0, scale).expand(shape))


def improper(name: str, count: int) -> jax.Array:
    return sample(name, dist.ImproperUniform(dist.constraints.real, (), (count,)))


def epil(data: Data) -> None:
    beta = normals("beta", data["X"].shape[1], scale=100.0)
    tau1, tau2 = (sample(name, dist.Gamma(1e-3, 1e-3)) for name in ("tau1", "tau2"))
    u = normals("u", data["who"].max() + 1, scale=tau1**-0.5)
    v = normals("v", len(data["y"]), scale=tau2**-0.5)
    sample("y", dist.Poisson(jnp.exp(data["X"] @ beta + u[data["who"]] + v)), obs=data["y"])


def bym2(data: Data) -> None:
    count = len(data["y"])
    phi = improper("phi", count)
    factor("icar", -jnp.square(phi[data["i"]] - phi[data["j"]]).sum() / 2)
    sample("sum", dist.Normal(phi.sum(), 0.001 * count), obs=0.0)
    beta = normals("beta", 2, scale=5.0)
    sigma = sample("sigma", dist.HalfNormal())
    rho = sample("rho", dist.Beta(0.5, 0.5))
    mixed = jnp.sqrt(1 - rho) * normals("theta", count) + jnp.sqrt(rho / data["scaling"]) * phi
    rate = data["E"] * jnp.exp(beta[0] + beta[1] * data["x"] + sigma * mixed)
    sample("y", dist.Poisson(rate), obs=data["y"])


def tokyo(data: Data) -> None:
    tau = sample("tau", dist.Gamma(1, 5e-5))
    x = improper("x", len(data["y"]))
    sample("rw2", dist.Normal(jnp.roll(x, 1) - 2 * x + jnp.roll(x, -1), tau**-0.5), obs=0.0)
    factor("rank", -jnp.log(tau) / 2)
    sample("y", dist.Binomial(data["n"].astype(int), logits=x), obs=data["y"])


def meuse(data: Data) -> None:
    distances = np.linalg.norm(data["xy"][:, None] - data["xy"], axis=2)
    beta = normals("beta", 2, scale=10.0)
    sd = sample("sd", dist.HalfNormal())
    scaled = 3**0.5 * distances / sample("ell", dist.LogNormal(-1.0, 1.0))
    nugget = sample("nugget", dist.HalfNormal())
    covariance = sd**2 * (1 + scaled) * jnp.exp(-scaled) + nugget**2 * np.eye(len(distances))
    mean = beta[0] + beta[1] * data["sqrtdist"]
    sample("y", dist.MultivariateNormal(mean, covariance), obs=np.log(data["zinc"]))


def censored(data: Data) -> None:
    group = np.arange(len(data["cadmium"])) // 10
    beta = normals("beta", 2, scale=10.0)
    sigma, tau = (sample(name, dist.HalfNormal()) for name in ("sigma", "tau"))
    mean = beta[0] + beta[1] * data["sqrtdist"] + normals("u", group[-1] + 1, scale=tau)[group]
    is_low = data["cadmium"] < 0.4
    sample("y", dist.Normal(mean[~is_low], sigma), obs=np.log(data["cadmium"][~is_low]))
    factor("nd", log_ndtr((np.log(0.4) - mean[is_low]) / sigma).sum())


def volatility(data: Data) -> None:
    sigma = sample("sigma", dist.Exponential(50.0))
    nu = sample("nu", dist.Exponential(0.1))
    s0 = sample("s0", dist.Normal(0.0, 2.0))
    s = deterministic("s", s0 + sigma * jnp.cumsum(normals("z", len(data["y"]))))
    sample("y", dist.StudentT(nu, 0.0, jnp.exp(s)), obs=data["y"])


def co2(data: Data) -> None:
    count = len(data["y"])
    widths = {"s_level": 0.5, "s_slope": 0.05, "s_seas": 0.1, "noise": 0.5}
    s_level, s_slope, s_seas, noise = (sample(n, dist.HalfNormal(w)) for n, w in widths.items())
    start = sample("start", dist.Normal(345.0, 10.0))
    slope = normals("slope0", scale=0.5) + s_slope * jnp.cumsum(normals("zs", count))
    level = start + jnp.cumsum(slope + s_level * normals("zl", count))
    drift = s_seas * jnp.cumsum(normals("zm", count // 12, 12), 0)
    season = normals("month", 12, scale=3.0) + drift
    sample("y", dist.Normal(level + season.ravel(), noise), obs=data["y"])


def gam8(data: Data) -> None:
    mean = normals("a") + data["X"] @ normals("beta", data["X"].shape[1])
    for index, basis in enumerate(data["Z"]):
        tau = sample(f"tau{index}", dist.HalfNormal(0.5))
        mean = mean + basis @ (tau * normals(f"z{index}", basis.shape[1]))
    sample("y", dist.Normal(mean, sample("noise", dist.HalfNormal())), obs=data["y"])


def shrunk_scales(count: int) -> jax.Array:
    lam = sample("lam", dist.HalfCauchy().expand([count]))
    tau = sample("tau", dist.HalfCauchy(0.05))
    c2 = sample("c2", dist.InverseGamma(2.0, 2.0))
    return tau * jnp.sqrt(c2 * lam**2 / (c2 + tau**2 * lam**2))


def finnish(data: Data) -> None:
    count = data["X"].shape[1]
    beta = deterministic("beta", shrunk_scales(count) * normals("z", count))
    sample("y", dist.Normal(data["X"] @ beta, sample("noise", dist.HalfNormal())), obs=data["y"])


def finnish_centred(data: Data) -> None:
    count = data["X"].shape[1]
    beta = normals("beta", count, scale=shrunk_scales(count))
    sample("y", dist.Normal(data["X"] @ beta, sample("noise", dist.HalfNormal())), obs=data["y"])


def gamma(data: Data) -> None:
    beta = normals("beta", data["X"].shape[1], scale=10.0)
    shape = sample("shape", dist.LogNormal(3.0, 3.0))
    sample("y", dist.Gamma(shape, shape / jnp.exp(data["X"] @ beta)), obs=data["y"])


def ordinal(data: Data) -> None:
    beta = normals("beta", data["X"].shape[1], scale=2.0)
    first = normals("first", scale=3.0)
    gaps = sample("gaps", dist.HalfNormal(2.0).expand([int(data["y"].max()) - 1]))
    cuts = first + jnp.concatenate([jnp.zeros(1), jnp.cumsum(gaps)])
    sample("y", dist.OrderedLogistic(data["X"] @ beta, cuts), obs=data["y"].astype(int))


def categorical(data: Data) -> None:
    classes = int(data["y"].max()) + 1
    intercepts = normals("a", classes, scale=2.0)
    logits = intercepts + data["X"] @ normals("B", data["X"].shape[1], classes)
    sample("y", dist.Categorical(logits=logits), obs=data["y"].astype(int))


def weibull(data: Data) -> None:
    beta = normals("beta", data["X"].shape[1], scale=5.0)
    k = sample("k", dist.LogNormal(0.0, 0.5))
    u = normals("u", data["who"].max() + 1, scale=sample("sd", dist.HalfNormal()))
    scale = jnp.exp(data["X"] @ beta + u[data["who"]])
    is_seen = data["event"] > 0
    sample("t", dist.Weibull(scale[is_seen], k), obs=data["t"][is_seen])
    factor("alive", -((data["t"][~is_seen] / scale[~is_seen]) ** k).sum())


def lynx(data: Data) -> None:
    centres, widths = np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])
    theta = sample("theta", dist.TruncatedNormal(centres, widths, low=0.0))
    start = sample("z0", dist.LogNormal(np.log(10), 1.0).expand([2]))
    sigma = sample("sigma", dist.LogNormal(-1.0, 1.0).expand([2]))

    def growth(z: jax.Array) -> jax.Array:
        return z * jnp.stack([theta[0] - theta[1] * z[1], theta[3] * z[0] - theta[2]])

    def quarter(z: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        first = growth(z)
        second = growth(z + first / 8)
        third = growth(z + second / 8)
        z = z + (first + 2 * second + 2 * third + growth(z + third / 4)) / 24
        return z, z

    _, path = jax.lax.scan(quarter, start, length=4 * (len(data["y"]) - 1))
    years = jnp.concatenate([start[None], path[3::4]])
    sample("y", dist.LogNormal(jnp.log(years), sigma), obs=data["y"])


def mcycle(data: Data) -> None:
    def process(tag: str, basis: np.ndarray, frequencies: np.ndarray) -> jax.Array:
        sd = sample(f"sd{tag}", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 36.0)))
        ell = sample(f"ell{tag}", dist.InverseGamma(1.124909, 0.0177))
        spectrum = jnp.sqrt((2 * np.pi) ** 0.5 * ell) * jnp.exp(-((ell * frequencies) ** 2) / 4)
        return basis @ (sd * spectrum * normals(f"z{tag}", len(frequencies)))

    mean = sample("a", dist.StudentT(3.0, -13.0, 36.0)) + process("", data["B"], data["w"])
    log_noise = sample("a_s", dist.StudentT(3.0, 0.0, 10.0)) + process("_s", data["Bs"], data["ws"])
    sample("y", dist.Normal(mean, jnp.exp(log_noise)), obs=data["y"])


def toenail(data: Data) -> None:
    beta = normals("beta", data["X"].shape[1], scale=10.0)
    u = normals("u", data["who"].max() + 1, scale=sample("sd", dist.HalfNormal(10.0)))
    sample("y", dist.Bernoulli(logits=data["X"] @ beta + u[data["who"]]), obs=data["y"])


def run(name: str, data: Data, draws: int) -> dict[str, object]:
    """Make one chain of 1,000 + `draws` draws, and time it with its compilation."""
    model: Callable[[Data], None] = globals()[name.removesuffix("_factor")]
    # From random starts the predator and prey often end up in a wrong peak.
    kernel = NUTS(
        lambda: model(data), init_strategy=init_to_median if model is lynx else init_to_uniform
    )
    start = time.perf_counter()
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0))
    samples = {site: np.asarray(value) for site, value in mcmc.get_samples().items()}
    return {"seconds": time.perf_counter() - start, **samples}
