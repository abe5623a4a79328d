"""The models of posteriordb (Magnusson et al., 2024) that mean field gets wrong or refuses.

Each takes its data as tensors under posteriordb's names, and `centred` picks the spelling.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

Data = dict[str, Any]


def _effects(name: str, mean: Tensor, scale: Tensor, count: int, centred: bool) -> Tensor:
    with pyro.plate(f"{name}_groups", count):
        if centred:
            return pyro.sample(name, dist.Normal(mean, scale))
        return pyro.deterministic(
            name, mean + scale * pyro.sample(f"{name}_raw", dist.Normal(0, 1))
        )


def eight_schools(data: Data, centred: bool) -> None:
    mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
    theta = _effects("theta", mu, tau, data["J"], centred)
    pyro.sample("y", dist.Normal(theta, data["sigma"]).to_event(1), obs=data["y"])


def _by_county(name: str, data: Data, centred: bool) -> Tensor:
    mean = pyro.sample(f"mu_{name}", dist.Normal(0.0, 10.0))
    scale = pyro.sample(f"sigma_{name}", dist.HalfNormal(1.0))
    return _effects(name, mean, scale, data["J"], centred)[data["county_idx"].long() - 1]


def radon(data: Data, centred: bool, columns: tuple[str, ...] = (), slopes: bool = False) -> None:
    mean = _by_county("alpha", data, centred)
    if slopes:
        mean = mean + _by_county("beta", data, centred) * data["floor_measure"]
    elif columns:
        beta = pyro.sample("beta", dist.Normal(torch.zeros(len(columns)), 10.0).to_event(1))
        mean = mean + torch.stack([data[column] for column in columns], 1) @ beta
    noise = pyro.sample("sigma_y", dist.HalfNormal(1.0))
    pyro.sample("y", dist.Normal(mean, noise).to_event(1), obs=data["log_radon"])


def _kernel(x: Tensor) -> Tensor:
    rho, alpha = (
        pyro.sample("rho", dist.Gamma(25.0, 4.0)),
        pyro.sample("alpha", dist.HalfNormal(2.0)),
    )
    return alpha**2 * torch.exp(-(((x[:, None] - x) / rho) ** 2) / 2)


def _process(covariance: Tensor, centred: bool) -> Tensor:
    zero = torch.zeros(len(covariance))
    covariance = covariance + 1e-10 * torch.eye(len(zero))
    if centred:
        return pyro.sample("f", dist.MultivariateNormal(zero, covariance))
    white = pyro.sample("f_raw", dist.Normal(zero, 1.0).to_event(1))
    return pyro.deterministic("f", torch.linalg.cholesky(covariance) @ white)


def gp_regression(data: Data, centred: bool) -> None:
    """Centred, it has the process integrated out, as in posteriordb."""
    covariance, sigma = _kernel(data["x"]), pyro.sample("sigma", dist.HalfNormal(1.0))
    if centred:
        total = covariance + sigma * torch.eye(data["N"])
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(data["N"]), total), obs=data["y"])
    else:
        f = _process(covariance, centred)
        pyro.sample("y", dist.Normal(f, sigma.sqrt()).to_event(1), obs=data["y"])


def gp_counts(data: Data, centred: bool) -> None:
    f = _process(_kernel(data["x"]), centred)
    pyro.sample("k", dist.Poisson(f.exp()).to_event(1), obs=data["k"])


def arma(data: Data, centred: bool) -> None:
    mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
    phi, theta = (pyro.sample(name, dist.Normal(0.0, 2.0)) for name in ("phi", "theta"))
    sigma, means = pyro.sample("sigma", dist.HalfCauchy(2.5)), [mu + phi * mu]
    for last in data["y"][:-1]:
        means.append(mu + phi * last + theta * (last - means[-1]))
    pyro.sample("y", dist.Normal(torch.stack(means), sigma).to_event(1), obs=data["y"])


def garch(data: Data, centred: bool) -> None:
    mu = pyro.sample("mu", dist.ImproperUniform(constraints.real, (), ()))
    alpha0 = pyro.sample("alpha0", dist.ImproperUniform(constraints.positive, (), ()))
    alpha1 = pyro.sample("alpha1", dist.Beta(1.0, 2.0))  # with the next, flat on the triangle
    beta1 = pyro.sample("beta1", dist.Uniform(0.0, 1 - alpha1))
    variances = [torch.tensor(data["sigma1"] ** 2)]
    for last in data["y"][:-1]:
        variances.append(alpha0 + alpha1 * (last - mu) ** 2 + beta1 * variances[-1])
    pyro.sample("y", dist.Normal(mu, torch.stack(variances).sqrt()).to_event(1), obs=data["y"])


# By file: the model, its further arguments, and whether it has a second spelling.
MODELS: dict[str, tuple[Callable[..., None], dict[str, Any], bool]] = {
    "eight_schools-eight_schools_noncentered": (eight_schools, {}, True),
    "radon_mn-radon_partially_pooled_centered": (radon, {}, True),
    "radon_mn-radon_variable_intercept_centered": (radon, {"columns": ("floor_measure",)}, True),
    "radon_mn-radon_hierarchical_intercept_centered": (
        radon,
        {"columns": ("log_uppm", "floor_measure")},
        True,
    ),
    "radon_mn-radon_variable_intercept_slope_centered": (radon, {"slopes": True}, True),
    "gp_pois_regr-gp_regr": (gp_regression, {}, True),
    "gp_pois_regr-gp_pois_regr": (gp_counts, {}, True),
    "arma-arma11": (arma, {}, False),
    "garch-garch11": (garch, {}, False),
}


def read(path: Path) -> tuple[Data, dict[str, Tensor]]:
    """A file's data, and each site's reference as (mean and std, elements)."""
    file, columns = json.loads(path.read_text()), dict[str, list[list[float]]]()
    for label, own in file["reference"].items():
        columns.setdefault(label.partition("[")[0], []).append([own["mean"], own["std"]])
    data = {
        name: torch.tensor(value, dtype=torch.get_default_dtype())
        if isinstance(value, list)
        else value
        for name, value in file["data"].items()
    }
    return data, {name: torch.tensor(own).T for name, own in columns.items()}


def simulated(name: str) -> Data:
    """Stands in for a file of eight schools, radon or the Gaussian processes, at the same size."""
    generator = torch.Generator().manual_seed(0)

    def normal(count: int) -> Tensor:
        return torch.randn(count, generator=generator)

    if name.startswith("eight_schools"):
        sigma = torch.linspace(9, 18, 8)
        return {"J": 8, "sigma": sigma, "y": 5 + 4 * normal(8) + sigma * normal(8)}
    if name.startswith("gp"):
        x = torch.linspace(-10, 10, 11)
        f = 3 + 1.5 * (x / 3).sin()
        return {"N": 11, "x": x, "y": f + normal(11), "k": torch.poisson(f.exp(), generator)}
    county = torch.multinomial(normal(85).exp(), 919, replacement=True, generator=generator)
    floor, uranium = (normal(919) > 1).to(normal(1)), 0.4 * normal(85)[county]
    level = 1.5 + 0.7 * uranium + 0.2 * normal(85)[county] - 0.7 * floor + 0.75 * normal(919)
    columns = {"floor_measure": floor, "log_uppm": uranium, "log_radon": level}
    return {"J": 85, "county_idx": county + 1.0, **columns}
