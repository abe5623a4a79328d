"""58 × 29 deblurring against a dense loop, NUTS and SVI; and our samplers against NUTS."""

from typing import Any

import _references
import numpy as np
import pyro
import torch
from _harness import Result, error, fit, isolated, row, timed
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value

import pyro_vbinv as vb


def _problem() -> tuple[Any, torch.Tensor]:
    """The data are of order one, which is what NUTS and SVI need."""
    K, _, y = vb.problems.blurred(vb.problems.picture("camera", (58, 29)), 0.7, 0.025, 5)
    return vb.models.Deblurring(K), y


def _start(y: torch.Tensor) -> Any:
    return init_to_value(values={"x": y.clone(), "noise": y.std() / 10, "scale": y.std()})


def _ours() -> Result:
    posterior, seconds = fit(*_problem(), repeats=3)
    return {
        "seconds": seconds,
        "mean": posterior.mean("x").numpy(),
        "std": posterior.std("x").numpy(),
    }


def _dense_loop() -> Result:
    model, y = _problem()
    K, L = model.K.to_dense().numpy(), model.L.to_scipy()
    mean, seconds = timed(lambda: _references.maestrini(K, L, y.numpy().ravel(), 1e-6))
    return {"seconds": seconds, "mean": mean}


def _chain(kind: str) -> Result:
    model, y = _problem()
    kernel, draws, warmup = {
        "NUTS": (NUTS(model, init_strategy=_start(y)), 1000, 500),
        "GuidedNUTS": (vb.GuidedNUTS(model, vb.AutoConjugate(model, collapsed=True)), 150, 40),
        "Gibbs": (vb.Gibbs(model), 1000, 100),
    }[kind]
    mcmc = MCMC(kernel, draws, warmup, disable_progbar=True)
    seconds, x = timed(lambda: mcmc.run(y))[1], mcmc.get_samples()["x"]
    ess = vb.compare(fit(model, y)[0], mcmc).ess
    summary = {"mean": x.mean(0).numpy(), "std": x.std(0).numpy()}
    return {
        "seconds": seconds,
        "pixel": float(ess["x"].median()),
        "least": min(float(e.min()) for e in ess.values()),
        **summary,
    }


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


def dense_loop() -> None:
    ours, theirs = isolated(_ours), isolated(_dense_loop)
    quality = f"means differ by {error(ours['mean'], theirs['mean']):.0e}"
    row("58 × 29, Algorithm 1 in NumPy", ours, theirs, "15", quality)


def pyro_peers() -> None:
    ours, nuts, svi = isolated(_ours), isolated(_chain, "NUTS"), isolated(_svi)

    def against_nuts(side: Result) -> str:
        shift = np.median(np.abs(side["mean"] - nuts["mean"]) / nuts["std"])
        return f"std ratio {np.median(side['std'] / nuts['std']):.2f}, mean off by {shift:.2f} std"

    row("58 × 29, NUTS, 500 + 1,000 draws", ours, nuts, "500", against_nuts(ours))
    row("58 × 29, SVI with `AutoNormal`", ours, svi, "10", f"SVI against NUTS: {against_nuts(svi)}")
    for kind in ("GuidedNUTS", "Gibbs"):
        side = isolated(_chain, kind)
        gain = {
            key: side[key] / side["seconds"] * nuts["seconds"] / nuts[key]
            for key in ("pixel", "least")
        }
        quality = f"median pixel ESS {side['pixel']:.0f} against {nuts['pixel']:.0f}"
        quality += f"; by least ESS {gain['least']:.1f} ×"
        row(f"`{kind}`, ESS per second against NUTS", side, nuts, "10", quality, gain["pixel"])
