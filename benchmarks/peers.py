"""The peers' side of the benchmarks. It runs in their own environment: peers.py CASE FILE."""

import sys
import time

import numpy as np
from _memory import peak_gib


def cuqipy(path: str) -> dict[str, object]:
    """CUQIpy's README problem: hierarchical deconvolution under a Laplace field, 200 draws."""
    import cuqi

    np.random.seed(0)
    problem = cuqi.testproblem.Deconvolution2D(dim=256, phantom="cookie")
    blur, data, info = problem.get_components()
    start = time.perf_counter()
    d = cuqi.distribution.Gamma(1, 1e-4, name="d")
    s = cuqi.distribution.Gamma(1, 1e-4, name="s")
    x = cuqi.distribution.LMRF(0, lambda d: 1 / d, geometry=blur.domain_geometry, name="x")
    y = cuqi.distribution.Gaussian(blur @ x, lambda s: 1 / s, name="y")
    draws = cuqi.problem.BayesianProblem(y, x, d, s).set_data(y=data).sample_posterior(200)["x"]
    return {
        "mean": draws.mean().reshape(256, 256),
        "seconds": time.perf_counter() - start,
        "psf": problem.Miscellaneous["PSF"],
        "data": np.asarray(data).reshape(256, 256),
        "truth": np.asarray(info.exactSolution).reshape(256, 256),
    }


def bayespy(path: str) -> dict[str, object]:
    """ARD regression, stopped by the rule that `CAVI` uses."""
    from bayespy import nodes
    from bayespy.inference import VB

    given = dict(np.load(path))
    start = time.perf_counter()
    size = given["X"].shape[1]
    alpha = nodes.Gamma(*given["prior"], plates=(size,))
    beta = nodes.GaussianARD(0, alpha, shape=(size,))
    tau = nodes.Gamma(*given["noise_prior"])
    y = nodes.GaussianARD(nodes.SumMultiply("i,i", beta, given["X"]), tau)
    y.observe(given["y"])
    engine, mean, precision = VB(y, beta, alpha, tau), np.zeros(size), 1.0
    for _ in range(5000):
        engine.update(beta, alpha, tau, verbose=False)
        last, last_precision = mean, precision
        mean, precision = beta.get_moments()[0].copy(), float(tau.get_moments()[0])
        moved = np.linalg.norm(mean - last) / np.linalg.norm(mean)
        if max(moved, abs(precision / last_precision - 1)) < given["tol"]:
            break
    seconds = time.perf_counter() - start
    return {
        "mean": mean,
        "seconds": seconds,
        "elbo": engine.compute_lowerbound(),
        "sweeps": engine.iter,
    }


def bm3d(path: str) -> dict[str, object]:
    """BM3D on each picture, told the true noise level."""
    from bm3d import bm3d as denoise

    given, start = np.load(path), time.perf_counter()
    means = [denoise(picture, float(given["noise"])) for picture in given["noisy"]]
    return {"mean": np.stack(means), "seconds": (time.perf_counter() - start) / len(means)}


def numpyro(path: str) -> dict[str, object]:
    """One chain of 1,000 + 1,000 draws in float64, with its compilation but not its imports."""
    import jax
    import jax.numpy as jnp
    import numpyro.distributions as dist
    from numpyro import sample
    from numpyro.infer import MCMC, NUTS

    jax.config.update("jax_enable_x64", True)
    data = dict(np.load(path))

    def effects(mean: float, scale: float) -> jax.Array:
        if data["centred"]:
            return sample("u", dist.Normal(mean, scale).expand([int(data["J"])]))
        return mean + scale * sample("z", dist.Normal().expand([int(data["J"])]))

    def schools() -> None:
        theta = effects(sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5)))
        sample("y", dist.Normal(theta, data["sigma"]), obs=data["y"])

    def radon() -> None:
        alpha = effects(sample("mu", dist.Normal(0, 10)), sample("sigma_alpha", dist.HalfNormal()))
        slope, county = sample("beta", dist.Normal(0, 10)), data["county_idx"].astype(int) - 1
        mean = alpha[county] + slope * data["floor_measure"]
        sample("y", dist.Normal(mean, sample("sigma_y", dist.HalfNormal())), obs=data["log_radon"])

    def gp_counts() -> None:
        rho, alpha = sample("rho", dist.Gamma(25, 4)), sample("alpha", dist.HalfNormal(2))
        x = data["x"]
        kernel = alpha**2 * jnp.exp(-(((x[:, None] - x) / rho) ** 2) / 2) + 1e-10 * np.eye(len(x))
        f = jnp.linalg.cholesky(kernel) @ sample("z", dist.Normal().expand([len(x)]))
        sample("k", dist.Poisson(jnp.exp(f)), obs=data["k"])

    model = {"schools": schools, "radon": radon, "gp_counts": gp_counts}[str(data["case_name"])]
    start = time.perf_counter()
    mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws = {name: np.asarray(value) for name, value in mcmc.get_samples().items()}
    return {"seconds": time.perf_counter() - start, **draws}


def numpyro_classic(path: str) -> dict[str, object]:
    """One of the models of numpyro_models.py, whose name and number of draws are in the file."""
    import numpyro_models

    data = dict(np.load(path))
    return numpyro_models.run(str(data["case_name"]), data, int(data["draws"]))


def numpyro_deblurring(path: str) -> dict[str, object]:
    """`Deblurring`'s density, with the blur as one matrix for each axis. 500 + 1,000 draws."""
    import jax
    import jax.numpy as jnp
    import numpyro.distributions as dist
    from numpyro import factor, sample
    from numpyro.infer import MCMC, NUTS, init_to_value

    jax.config.update("jax_enable_x64", True)
    given = dict(np.load(path))
    y, down, across = given["y"], given["down"], given["across"]

    def model() -> None:
        noise, scale = (sample(name, dist.HalfCauchy(1e5)) for name in ("noise", "scale"))
        x = sample("x", dist.ImproperUniform(dist.constraints.real, (), y.shape))
        variation = sum(jnp.abs(jnp.diff(x, axis=axis)).sum() for axis in (0, 1))
        factor("field", -variation / scale - (y.size - 1) * jnp.log(scale))
        sample("y", dist.Normal(down @ x @ across.T, noise), obs=y)

    start = time.perf_counter()
    first = init_to_value(values={"x": y, "noise": y.std() / 10, "scale": y.std()})
    kernel = NUTS(model, init_strategy=first)
    mcmc = MCMC(kernel, num_warmup=500, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws = {name: np.asarray(value) for name, value in mcmc.get_samples().items()}
    return {"seconds": time.perf_counter() - start, **draws}


def nifty(path: str) -> dict[str, object]:
    """MGVI in five iterations, with 64 samples in the last; with compilation, without imports."""
    import jax
    import jax.numpy as jnp
    import nifty.re as jft

    jax.config.update("jax_enable_x64", True)
    given = dict(np.load(path))
    amplitude, blur, shape = given["amplitude"], given["blur"], given["y"].shape

    def log_flux(white: jax.Array) -> jax.Array:
        return given["level"] + jnp.fft.irfft2(jnp.fft.rfft2(white) * amplitude, shape)

    def rate(white: jax.Array) -> jax.Array:
        flux = jnp.exp(log_flux(white))
        return jnp.fft.irfft2(jnp.fft.rfft2(flux) * blur, shape) + given["background"]

    start, size = time.perf_counter(), given["y"].size
    model = jft.Model(rate, domain=jft.ShapeWithDtype(shape))
    first, second = jax.random.split(jax.random.key(0))
    samples, _ = jft.optimize_kl(
        jft.Poissonian(jnp.asarray(given["y"], int)).amend(model),
        0.1 * jax.random.normal(first, shape),
        key=second,
        n_total_iterations=5,
        n_samples=lambda iteration: 32 if iteration == 4 else 2,  # each is mirrored
        sample_mode="linear_resample",
        draw_linear_kwargs={"cg_kwargs": {"absdelta": 1e-5 * size, "maxiter": 100}},
        kl_kwargs={"minimize_kwargs": {"xtol": 1e-4, "absdelta": 1e-4 * size, "maxiter": 10}},
    )
    draws = np.stack([log_flux(white) for white in samples])
    return {"seconds": time.perf_counter() - start, "mean": draws.mean(0), "std": draws.std(0)}


if __name__ == "__main__":
    case, file = sys.argv[1:]
    cases = cuqipy, bayespy, bm3d, numpyro, numpyro_classic, numpyro_deblurring, nifty
    results = {f.__name__: f for f in cases}[case](file)
    np.savez(file, gib=peak_gib(), **results)  # type: ignore[arg-type]
