"""58 × 29 deblurring against a dense loop, NUTS and SVI; and our samplers against NUTS."""

from collections.abc import Mapping
from typing import Any

import _latent
import _references
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from _harness import Result, error, fit, in_turns, isolated, peer, row, timed
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value
from pyro.ops.stats import effective_sample_size

import pyro_vbinv as vb


def _problem() -> tuple[Any, torch.Tensor]:
    """The data are of order one, which is what NUTS and SVI need."""
    K, _, y = vb.problems.blurred(vb.problems.picture("camera", (58, 29)), 0.7, 0.025, 5)
    return vb.models.Deblurring(K), y


def _start(y: torch.Tensor) -> Any:
    return init_to_value(values={"x": y.clone(), "noise": y.std() / 10, "scale": y.std()})


def _summary(posterior: vb.Posterior, seconds: float) -> Result:
    mean, std = posterior.mean("x").numpy(), posterior.std("x").numpy()
    return {"seconds": seconds, "mean": mean, "std": std}


def _ours(tol: float | None = None) -> Result:
    return _summary(*fit(*_problem(), tol=tol, repeats=7))


def _integrated() -> Result:
    model, y = _problem()

    def work() -> vb.Posterior:
        posterior = vb.fit(model, y, progress=False)
        posterior.std("x")
        return posterior

    return _summary(*timed(work, 3))


def _sampled(seed: int) -> Result:
    return _latent.sampled(*_problem(), seed)


def _dense_loop() -> Result:
    model, y = _problem()
    K, L = model.K.to_dense().numpy(), model.L.to_scipy()
    mean, seconds = timed(lambda: _references.maestrini(K, L, y.numpy().ravel(), 1e-3))
    return {"seconds": seconds, "mean": mean}


def _counts() -> tuple[Any, torch.Tensor]:
    """A hundred counts whose log rate has a Matérn prior."""
    t = torch.linspace(0, 1, 100)
    distance = 3**0.5 * (t[:, None] - t).abs() / 0.2
    root = torch.linalg.cholesky((1 + distance) * torch.exp(-distance))
    prior = dist.MultivariateNormal(torch.full_like(t, 2.0), scale_tril=root)

    def model(y: torch.Tensor) -> None:
        pyro.sample("y", dist.Poisson(pyro.sample("x", prior).exp()).to_event(1), obs=y)

    return model, torch.poisson(prior.sample().exp())


def _of_draws(draws: Mapping[str, Any], seconds: float) -> Result:
    x, ess = np.asarray(draws["x"]), {}
    for name, values in draws.items():  # a few elements at a time, or it takes gigabytes
        pieces = torch.as_tensor(values).reshape(1, len(x), -1).split(8, 2)
        ess[name] = torch.cat([effective_sample_size(piece) for piece in pieces])
    # An estimate below zero is that of draws so antithetic that the sum has cancelled.
    ess = {name: e.where(e > 0, torch.inf) for name, e in ess.items()}
    sizes = {
        "typical": float(ess["x"].median()),
        "least": min(float(e.min()) for e in ess.values()),
    }
    return {"seconds": seconds, "mean": x.mean(0), "std": x.std(0), **sizes}


def _chain(kind: str, warmup: int, draws: int, counts: bool = False) -> Result:
    model, y = _counts() if counts else _problem()
    kernel = {
        "NUTS": NUTS(model) if counts else NUTS(model, init_strategy=_start(y)),
        "GuidedNUTS": vb.GuidedNUTS(model, vb.AutoConjugate(model, collapsed=not counts)),
        "Gibbs": vb.Gibbs(model),
    }[kind]
    mcmc = MCMC(kernel, draws, warmup, disable_progbar=True)
    seconds = timed(lambda: mcmc.run(y))[1]
    return _of_draws(mcmc.get_samples(), seconds)


def _svi() -> Result:
    """Adam, with the rate cut each time that 200 steps gain under one nat, three times over."""
    model, y = _problem()
    guide = AutoNormal(model, init_loc_fn=_start(y), init_scale=0.03)

    def work() -> None:
        for rate in (1e-2, 3e-3, 1e-3):
            svi, best = SVI(model, guide, pyro.optim.Adam({"lr": rate}), Trace_ELBO()), np.inf
            while (loss := np.mean([svi.step(y) for _ in range(200)])) < best - 1:
                best = loss

    seconds = timed(work)[1]
    return {
        "seconds": seconds,
        "mean": guide.locs.x.detach().numpy(),
        "std": guide.scales.x.detach().numpy(),
    }


def _against(side: Result, chain: Result) -> str:
    shift = np.median(np.abs(side["mean"] - chain["mean"]) / chain["std"])
    return f"std ratio {np.median(side['std'] / chain['std']):.3f}, means {shift:.2f} std apart"


def _efficiency(case: str, ours: Result, theirs: Result, target: str) -> None:
    faster = theirs["seconds"] / ours["seconds"]
    typical, least = (faster * ours[key] / theirs[key] for key in ("typical", "least"))
    quality = (
        f"median ESS {ours['typical']:.0f} against {theirs['typical']:.0f}; "
        f"by the least, {ours['least']:.0f} against {theirs['least']:.0f}, {least:.2g} ×; "
        + _against(ours, theirs)
    )
    row(f"{case}, effective draws a second", ours, theirs, target, quality, typical)


def dense_loop() -> None:
    ours, theirs = in_turns(lambda: isolated(_ours, 1e-3), lambda: isolated(_dense_loop), rounds=3)
    settled = isolated(_ours, 1e-6)["mean"]
    errors = (error(side["mean"], settled) for side in (ours, theirs))
    quality = "means {:.0e} against {:.0e} from the fixed point".format(*errors)
    row("58 × 29, Algorithm 1 in NumPy", ours, theirs, "30", quality)


def _data() -> Result:
    down, across = (vb.operators.GaussianBlur((n,), 0.7, 5).to_dense().numpy() for n in (58, 29))
    model, y = _problem()
    assert np.allclose(np.kron(down, across), model.K.to_dense())
    return {"y": y.numpy(), "down": down, "across": across}


def numpyro() -> None:
    found = peer("numpyro_deblurring", **isolated(_data))
    nuts = _of_draws({name: found[name] for name in ("x", "noise", "scale")}, found["seconds"])
    nuts["gib"] = found["gib"]
    for case, run, target in (("`CAVI`", _ours, "100"), ("`vb.fit`", _integrated, "15")):
        ours = isolated(run)
        row(f"58 × 29 by {case}, NumPyro", ours, nuts, target, _against(ours, nuts))
    _efficiency("`Gibbs` there", isolated(_chain, "Gibbs", 100, 1000), nuts, "2")
    chains = {name: found[name][None] for name in ("x", "noise", "scale")}
    theirs = {**_latent.of_chains(chains, found["seconds"]), "gib": found["gib"]}
    _latent.sampler_row("58 × 29", _latent.median_run(_sampled), theirs, "2")


def guided_counts() -> None:
    ours, nuts = (isolated(_chain, kind, 500, 1000, True) for kind in ("GuidedNUTS", "NUTS"))
    _efficiency("`GuidedNUTS` on counts, Pyro's NUTS", ours, nuts, "10")


def pyro_peers() -> None:
    ours, nuts, svi = isolated(_ours), isolated(_chain, "NUTS", 200, 300), isolated(_svi)
    row("58 × 29, SVI with `AutoNormal`", ours, svi, "10", f"SVI: {_against(svi, nuts)}")
    guided = isolated(_chain, "GuidedNUTS", 200, 300)
    _efficiency("`GuidedNUTS` there, Pyro's NUTS", guided, nuts, "1")
