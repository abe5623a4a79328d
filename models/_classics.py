"""Classic models of applied statistics, in the spellings that are common, and their data files.

A file is JSON. It holds arrays under "data", and may hold under "references" each model's
"sites", with a "mean" and a "std" for each.
"""

import json
import math
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import pyro_vbinv as vb

Data = Mapping[str, Tensor]
Moments = dict[str, tuple[Tensor, Tensor]]  # Each site's flat means and standard deviations.


def _normals(name: str, *shape: int, scale: Any = 1.0) -> Tensor:
    return pyro.sample(name, dist.Normal(0.0, scale).expand(shape).to_event(len(shape)))


def _improper(name: str, count: int) -> Tensor:
    return pyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), (count,)))


def _half_normal(name: str, width: float = 1.0) -> Tensor:
    return pyro.sample(name, dist.HalfNormal(width))


def _observe(name: str, distribution: Any, value: Tensor) -> None:
    pyro.sample(name, distribution.to_event(), obs=value)


def _penalise(name: str, rows: Tensor, scale: Any) -> None:
    _observe(name, dist.Normal(rows, scale), torch.zeros(rows.shape))


def _group_effects(data: Data, scale: Tensor) -> Tensor:
    return _normals("u", int(data["who"].max()) + 1, scale=scale)[data["who"]]


def epil(data: Data) -> None:
    """Seizure counts with an effect for each patient and each visit (Breslow and Clayton, 1993)."""
    beta = _normals("beta", data["X"].shape[1], scale=100.0)
    tau1, tau2 = (pyro.sample(name, dist.Gamma(1e-3, 1e-3)) for name in ("tau1", "tau2"))
    u = _group_effects(data, tau1**-0.5)
    v = _normals("v", len(data["y"]), scale=tau2**-0.5)
    _observe("y", dist.Poisson((data["X"] @ beta + u + v).exp()), data["y"])


def bym2(data: Data, as_factor: bool = False) -> None:
    """Lip cancer in Scotland, with a spatial and an independent effect (Morris et al., 2019)."""
    count = len(data["y"])
    phi = _improper("phi", count)
    steps = phi[data["i"]] - phi[data["j"]]
    if as_factor:
        pyro.factor("icar", -steps.square().sum() / 2)
    else:
        _penalise("icar", steps, 1.0)
    _penalise("sum", phi.sum(), 0.001 * count)
    beta = _normals("beta", 2, scale=5.0)
    sigma = _half_normal("sigma")
    rho = pyro.sample("rho", dist.Beta(0.5, 0.5))
    mixed = (1 - rho).sqrt() * _normals("theta", count) + (rho / data["scaling"]).sqrt() * phi
    rate = data["E"] * (beta[0] + beta[1] * data["x"] + sigma * mixed).exp()
    _observe("y", dist.Poisson(rate), data["y"])


def tokyo(data: Data) -> None:
    """Days of rain, under a cyclic random walk of second order."""
    tau = pyro.sample("tau", dist.Gamma(1.0, 5e-5))
    x = _improper("x", len(data["y"]))
    _penalise("rw2", x.roll(1) - 2 * x + x.roll(-1), tau**-0.5)
    pyro.factor("rank", -tau.log() / 2)
    _observe("y", dist.Binomial(data["n"], logits=x), data["y"])


def meuse(data: Data) -> None:
    """Zinc in a flood plain, by kriging under a Matérn covariance."""
    distances = (data["xy"][:, None] - data["xy"]).norm(dim=2)
    beta = _normals("beta", 2, scale=10.0)
    sd = _half_normal("sd")
    scaled = 3**0.5 * distances / pyro.sample("ell", dist.LogNormal(-1.0, 1.0))
    nugget = _half_normal("nugget") ** 2 * torch.eye(len(distances))
    covariance = sd**2 * (1 + scaled) * (-scaled).exp() + nugget
    trend = beta[0] + beta[1] * data["sqrtdist"]
    _observe("y", dist.MultivariateNormal(trend, covariance), data["zinc"].log())


def censored(data: Data) -> None:
    """Cadmium in the same plain, where values under 0.4 ppm are only known to be so."""
    group = torch.arange(len(data["cadmium"])) // 10
    beta = _normals("beta", 2, scale=10.0)
    sigma, tau = _half_normal("sigma"), _half_normal("tau")
    mean = beta[0] + beta[1] * data["sqrtdist"] + _group_effects({"who": group}, tau)
    is_low = data["cadmium"] < 0.4
    _observe("y", dist.Normal(mean[~is_low], sigma), data["cadmium"][~is_low].log())
    pyro.factor("nd", torch.special.log_ndtr((math.log(0.4) - mean[is_low]) / sigma).sum())


def volatility(data: Data) -> None:
    """Daily returns with heavy tails, whose log scale is a random walk."""
    sigma = pyro.sample("sigma", dist.Exponential(50.0))
    nu = pyro.sample("nu", dist.Exponential(0.1))
    first = _normals("s0", scale=2.0)
    s = pyro.deterministic("s", first + sigma * _normals("z", len(data["y"])).cumsum(0))
    _observe("y", dist.StudentT(nu, 0.0, s.exp()), data["y"])


def co2(data: Data) -> None:
    """Monthly carbon dioxide, as a local linear trend and a season that drifts."""
    count = len(data["y"])
    widths = {"s_level": 0.5, "s_slope": 0.05, "s_seas": 0.1, "noise": 0.5}
    s_level, s_slope, s_seas, noise = (_half_normal(*own) for own in widths.items())
    start = pyro.sample("start", dist.Normal(345.0, 10.0))
    slope = _normals("slope0", scale=0.5) + s_slope * _normals("zs", count).cumsum(0)
    level = start + (slope + s_level * _normals("zl", count)).cumsum(0)
    season = _normals("month", 12, scale=3.0) + s_seas * _normals("zm", count // 12, 12).cumsum(0)
    _observe("y", dist.Normal(level + season.flatten(), noise), data["y"])


def gam8(data: Data) -> None:
    """An additive model with a penalised spline, and so a scale, for each of eight inputs."""
    mean = _normals("a") + data["X"] @ _normals("beta", data["X"].shape[1])
    for index, basis in enumerate(data["Z"]):
        tau = _half_normal(f"tau{index}", 0.5)
        mean = mean + basis @ (tau * _normals(f"z{index}", basis.shape[1]))
    _observe("y", dist.Normal(mean, _half_normal("noise")), data["y"])


def finnish(data: Data, centred: bool = False) -> None:
    """Regression under the regularised horseshoe."""
    count = data["X"].shape[1]
    lam = pyro.sample("lam", dist.HalfCauchy(1.0).expand([count]).to_event(1))
    tau = pyro.sample("tau", dist.HalfCauchy(0.05))
    c2 = pyro.sample("c2", dist.InverseGamma(2.0, 2.0))
    scales = tau * (c2 * lam**2 / (c2 + tau**2 * lam**2)).sqrt()
    if centred:
        beta = _normals("beta", count, scale=scales)
    else:
        beta = pyro.deterministic("beta", scales * _normals("z", count))
    _observe("y", dist.Normal(data["X"] @ beta, _half_normal("noise")), data["y"])


def gamma(data: Data) -> None:
    """Gamma regression with a log link and an unknown shape."""
    mean = (data["X"] @ _normals("beta", data["X"].shape[1], scale=10.0)).exp()
    shape = pyro.sample("shape", dist.LogNormal(3.0, 3.0))
    _observe("y", dist.Gamma(shape, shape / mean), data["y"])


def ordinal(data: Data) -> None:
    """Ordered answers to a survey, with an effect for each group if the data have groups."""
    score = data["X"] @ _normals("beta", data["X"].shape[1], scale=2.0)
    if "who" in data:
        score = score + _group_effects(data, _half_normal("sd"))
    first = _normals("first", scale=3.0)
    gaps = pyro.sample("gaps", dist.HalfNormal(2.0).expand([int(data["y"].max()) - 1]).to_event(1))
    cuts = first + torch.cat([torch.zeros(1), gaps.cumsum(0)])
    _observe("y", dist.OrderedLogistic(score, cuts), data["y"])


def categorical(data: Data) -> None:
    """The same answers without their order."""
    classes = int(data["y"].max()) + 1
    intercepts = _normals("a", classes, scale=2.0)
    logits = intercepts + data["X"] @ _normals("B", data["X"].shape[1], classes)
    _observe("y", dist.Categorical(logits=logits), data["y"])


def weibull(data: Data) -> None:
    """Times to infection, with a frailty for each patient. Some times are only lower bounds."""
    beta = _normals("beta", data["X"].shape[1], scale=5.0)
    k = pyro.sample("k", dist.LogNormal(0.0, 0.5))
    scale = (data["X"] @ beta + _group_effects(data, _half_normal("sd"))).exp()
    is_seen = data["event"] > 0
    _observe("t", dist.Weibull(scale[is_seen], k), data["t"][is_seen])
    survival = (-((data["t"][~is_seen] / scale[~is_seen]) ** k)).exp()
    _observe("alive", dist.Bernoulli(survival), torch.ones(survival.shape))


def lynx(data: Data) -> None:
    """Hares and lynxes under Lotka and Volterra's equations, in four Runge-Kutta steps a year."""
    theta = pyro.sample("theta", dist.HalfNormal(10.0).expand([4]).to_event(1).mask(False))
    prior = dist.Normal(torch.tensor([1, 0.05, 1, 0.05]), torch.tensor([0.5, 0.05, 0.5, 0.05]))
    pyro.factor("prior", prior.log_prob(theta).sum())
    z = pyro.sample("z0", dist.LogNormal(math.log(10), 1.0).expand([2]).to_event(1))
    sigma = pyro.sample("sigma", dist.LogNormal(-1.0, 1.0).expand([2]).to_event(1))

    def growth(z: Tensor) -> Tensor:
        return z * torch.stack([theta[0] - theta[1] * z[1], theta[3] * z[0] - theta[2]])

    quarters = [z]
    for _ in range(4 * (len(data["y"]) - 1)):
        first = growth(z)
        second = growth(z + first / 8)
        third = growth(z + second / 8)
        z = z + (first + 2 * second + 2 * third + growth(z + third / 4)) / 24
        quarters.append(z)
    _observe("y", dist.LogNormal(torch.stack(quarters[::4]).log(), sigma), data["y"])


def mcycle(data: Data) -> None:
    """Accelerations in a crash, with one process for their mean and one for their log noise."""

    def process(tag: str, basis: Tensor, frequencies: Tensor) -> Tensor:
        sd = pyro.sample(f"sd{tag}", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 36.0)))
        ell = pyro.sample(f"ell{tag}", dist.InverseGamma(1.124909, 0.0177))
        spectrum = ((2 * math.pi) ** 0.5 * ell).sqrt() * (-((ell * frequencies) ** 2) / 4).exp()
        return basis @ (sd * spectrum * _normals(f"z{tag}", len(frequencies)))

    mean = pyro.sample("a", dist.StudentT(3.0, -13.0, 36.0)) + process("", data["B"], data["w"])
    level = pyro.sample("a_s", dist.StudentT(3.0, 0.0, 10.0))
    noise = (level + process("_s", data["Bs"], data["ws"])).exp()
    _observe("y", dist.Normal(mean, noise), data["y"])


def toenail(data: Data) -> None:
    """Infections in a clinical trial, with an effect for each patient."""
    beta = _normals("beta", data["X"].shape[1], scale=10.0)
    logits = data["X"] @ beta + _group_effects(data, _half_normal("sd", 10.0))
    _observe("y", dist.Bernoulli(logits=logits), data["y"])


def counts_on_a_field(data: Data) -> None:
    """Counts on a grid, whose log rate is a Matérn field of unknown range and scale."""
    reach = pyro.sample("range", dist.LogNormal(2.0, 1.0))
    prior = vb.distributions.MaternField(data["y"].shape, reach, _half_normal("sd"))
    log_rate = _normals("level", scale=3.0) + pyro.sample("field", prior)
    _observe("y", dist.Poisson(log_rate.exp()), data["y"])


# Each model has the name of its data file.
MODELS: dict[str, tuple[Callable[[Data], None], str]] = {
    "epil": (epil, "epil"),
    "bym2": (bym2, "scotland"),
    "bym2_factor": (partial(bym2, as_factor=True), "scotland"),
    "tokyo": (tokyo, "tokyo"),
    "meuse": (meuse, "meuse"),
    "censored": (censored, "meuse"),
    "volatility": (volatility, "pound"),
    "co2": (co2, "co2"),
    "gam8": (gam8, "diabetes"),
    "finnish": (finnish, "diabetes"),
    "finnish_centred": (partial(finnish, centred=True), "diabetes"),
    "gamma": (gamma, "devolution"),
    "ordinal": (ordinal, "anes"),
    "categorical": (categorical, "anes"),
    "weibull": (weibull, "kidney"),
    "lynx": (lynx, "lynx"),
    "mcycle": (mcycle, "mcycle"),
    "toenail": (toenail, "toenail"),
}


def read(folder: Path, name: str) -> tuple[Data, Moments]:
    """Return a model's data, and its reference, which is empty if the file has none."""
    record = json.loads((folder / f"{MODELS[name][1]}.json").read_text())
    data = {
        key: torch.tensor(value, dtype=torch.long if key in ("who", "i", "j") else torch.float64)
        for key, value in record["data"].items()
    }
    sites = record["references"].get(name.partition("_")[0], {}).get("sites", {})
    return data, {
        site: (torch.tensor(own["mean"]).flatten(), torch.tensor(own["std"]).flatten())
        for site, own in sites.items()
    }


def moments(posterior: vb.Posterior, names: Any) -> Moments:
    """Return the moments of those of the named sites that the posterior has."""
    present = [name for name in names if name in posterior]
    return {n: (posterior.mean(n).flatten(), posterior.std(n).flatten()) for n in present}


def worst_errors(found: Moments, reference: Moments) -> tuple[float, float]:
    """Return the largest error of a mean, in standard deviations, and the largest of a std.

    The horseshoe's local scales and its slab are left out, as they have no finite variance.
    """
    names = sorted(found.keys() & reference.keys() - {"lam", "c2"})
    (mean, std), (true_mean, true_std) = (
        [torch.cat([side[name][part] for name in names]) for part in range(2)]
        for side in (found, reference)
    )
    shifts = (mean - true_mean).abs() / true_std
    return float(shifts.max()), float((std / true_std - 1).abs().max())


def simulated(name: str, size: int) -> tuple[Callable[[Data], None], Data, Data]:
    """Return a model, about `size` data from it, and the true values of some of its sites."""
    if name == "ordinal":
        X, who = torch.randn(size, 5), torch.arange(size) // 20
        truth = {"beta": torch.linspace(-1, 1, 5), "u": 0.7 * torch.randn(size // 20)}
        cuts = torch.tensor([-2.0, -0.5, 0.5, 2.0])
        y = dist.OrderedLogistic(X @ truth["beta"] + truth["u"][who], cuts).sample()
        return ordinal, {"X": X, "who": who, "y": y}, truth
    if name == "volatility":
        s = 0.03 * torch.randn(size).cumsum(0)
        return volatility, {"y": dist.StudentT(8.0, 0.0, s.exp()).sample()}, {"s": s}
    side = round(size**0.5)
    field = vb.distributions.MaternField((side, side), 10.0, 0.8).sample()
    return counts_on_a_field, {"y": torch.poisson((1 + field).exp())}, {"field": field}
