"""`vb.sample`, and `vb.fit` with its check, against NumPyro's NUTS on three latent Gaussian models.

Set MEASUREMENTS to a folder whose `statistics` holds epil.json, scotland.json and tokyo.json, each
with its arrays under the key "data". Every time is that of the first call in a new process.
Ours are short, and so are the median of three such runs, with different seeds.
"""

import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from _harness import Result, isolated, peer, row, timed
from torch import Tensor

import pyro_vbinv as vb
from pyro_vbinv.chains import effective_sample_size

Data = Mapping[str, Tensor]


def _normals(name: str, count: int, scale: Any = 1.0) -> Tensor:
    return pyro.sample(name, dist.Normal(0.0, scale).expand([count]).to_event(1))


def _improper(name: str, count: int) -> Tensor:
    return pyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), (count,)))


def _penalise(name: str, rows: Tensor, scale: Any) -> None:
    pyro.sample(name, dist.Normal(rows, scale).to_event(rows.dim()), obs=torch.zeros(rows.shape))


def _epil(data: Data) -> None:
    """Seizure counts with an effect for each patient and each visit (Breslow and Clayton, 1993)."""
    beta = _normals("beta", data["X"].shape[1], 100.0)
    tau1, tau2 = (pyro.sample(name, dist.Gamma(1e-3, 1e-3)) for name in ("tau1", "tau2"))
    u = _normals("u", int(data["who"].max()) + 1, tau1**-0.5)
    v = _normals("v", len(data["y"]), tau2**-0.5)
    rate = (data["X"] @ beta + u[data["who"]] + v).exp()
    pyro.sample("y", dist.Poisson(rate).to_event(1), obs=data["y"])


def _bym2(data: Data) -> None:
    """Lip cancer in Scotland, with a spatial and an independent effect (Morris et al., 2019)."""
    count = len(data["y"])
    phi = _improper("phi", count)
    _penalise("icar", phi[data["i"]] - phi[data["j"]], 1.0)
    _penalise("sum", phi.sum(), 0.001 * count)
    beta = _normals("beta", 2, 5.0)
    sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
    rho = pyro.sample("rho", dist.Beta(0.5, 0.5))
    theta = _normals("theta", count)
    effect = sigma * ((1 - rho).sqrt() * theta + (rho / data["scaling"]).sqrt() * phi)
    rate = data["E"] * (beta[0] + beta[1] * data["x"] + effect).exp()
    pyro.sample("y", dist.Poisson(rate).to_event(1), obs=data["y"])


def _tokyo(data: Data) -> None:
    """Days of rain, under a cyclic random walk of second order."""
    tau = pyro.sample("tau", dist.Gamma(1.0, 5e-5))
    x = _improper("x", len(data["y"]))
    _penalise("rw2", x.roll(1) - 2 * x + x.roll(-1), tau**-0.5)
    pyro.factor("rank", -tau.log() / 2)
    pyro.sample("y", dist.Binomial(data["n"], logits=x).to_event(1), obs=data["y"])


_CASES: dict[str, tuple[Callable[[Data], None], str]] = {
    "epil": (_epil, "epil"),
    "bym2": (_bym2, "scotland"),
    "tokyo": (_tokyo, "tokyo"),
}


def _arrays(case: str) -> dict[str, np.ndarray]:
    path = Path(os.environ["MEASUREMENTS"]) / "statistics" / f"{_CASES[case][1]}.json"
    data = json.loads(path.read_text())["data"]
    indices = ("who", "i", "j")
    return {key: np.array(value, int if key in indices else float) for key, value in data.items()}


def _call(case: str) -> tuple[Callable[[Data], None], Data]:
    return _CASES[case][0], {key: torch.from_numpy(value) for key, value in _arrays(case).items()}


def of_chains(chains: Mapping[str, Any], seconds: float) -> Result:
    """The moments and the least effective sample size of draws (chains, draws, ...), by site."""
    tensors = [torch.as_tensor(chains[name]) for name in sorted(chains)]
    joined = torch.cat([draws.reshape(*draws.shape[:2], -1) for draws in tensors], 2)
    std, mean = torch.std_mean(joined, (0, 1))
    least = float(effective_sample_size(joined).min())
    return {"seconds": seconds, "mean": mean.numpy(), "std": std.numpy(), "least": least}


def median_run(function: Callable[..., Result], *args: Any) -> Result:
    """The middle one of three runs, by the time for each effective draw if they make any."""
    runs = [isolated(function, *args, seed) for seed in range(3)]
    return sorted(runs, key=lambda run: run["seconds"] / run.get("least", 1))[1]


def sampled(model: Callable[..., Any], data: Any, seed: int) -> Result:
    """`vb.sample` on its defaults, with the fit that it starts from."""
    pyro.set_rng_seed(seed)
    samples, seconds = timed(lambda: vb.sample(model, data, progress=False))
    chains = samples.get_samples(group_by_chain=True)
    return of_chains({name: chains[name] for name in samples.ess}, seconds)


def _sampled(case: str, seed: int) -> Result:
    return sampled(*_call(case), seed)


def _fitted(case: str, seed: int) -> Result:
    def work() -> Result:
        posterior = vb.fit(*call, progress=False)
        names = sorted(posterior.sites)
        mean = torch.cat([posterior.mean(name).flatten() for name in names])
        std = torch.cat([posterior.std(name).flatten() for name in names])
        return {"mean": mean.numpy(), "std": std.numpy(), "check": posterior.check}

    pyro.set_rng_seed(seed)
    call = _call(case)
    result, seconds = timed(work)
    return {**result, "seconds": seconds}


def _apart(ours: Result, theirs: Result) -> str:
    shift = np.median(np.abs(ours["mean"] - theirs["mean"]) / theirs["std"])
    return f"std ratio {np.median(ours['std'] / theirs['std']):.3f}, means {shift:.2f} std apart"


def sampler_row(case: str, ours: Result, theirs: Result, target: str) -> None:
    """Print the ratio of the least effective sample sizes a second."""
    ratio = ours["least"] / ours["seconds"] / (theirs["least"] / theirs["seconds"])
    quality = f"least ESS {ours['least']:.0f} against {theirs['least']:.0f}; {_apart(ours, theirs)}"
    row(f"{case} by `vb.sample`, least ESS a second, NumPyro", ours, theirs, target, quality, ratio)


def latent_gaussian() -> None:
    if "MEASUREMENTS" not in os.environ:
        print("| latent Gaussian models | skipped, as MEASUREMENTS is not set |")
        return
    for case in _CASES:
        found = peer("numpyro_latent", case_name=case, **_arrays(case))
        gib, seconds = found.pop("gib"), found.pop("seconds")
        nuts = of_chains({name: draws[None] for name, draws in found.items()}, seconds)
        nuts["gib"] = gib
        sampler_row(case, median_run(_sampled, case), nuts, "3")
        ours = median_run(_fitted, case)
        quality = f"{ours['check']}; {_apart(ours, nuts)}"
        row(f"{case} by `vb.fit`, NumPyro", ours, nuts, "5", quality)
