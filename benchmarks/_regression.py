"""Wide regressions, and streams."""

from typing import Any

import _references
import pyro
import pyro.distributions as dist
import torch
from _harness import Result, error, fit, isolated, peer, row, timed

import pyro_vbinv as vb

ARD_PRIOR, NOISE_PRIOR, ARD_TOL = (1e-3, 1e-3), (100.0, 300.0), 1e-3


def _design() -> tuple[torch.Tensor, torch.Tensor]:
    """Law and Zankin's, n = 100 and p = 1000."""
    torch.manual_seed(0)
    own, common = (torch.randn(100, 20, n, dtype=torch.float64) for n in (50, 1))
    X = (0.1**0.5 * own + 0.9**0.5 * common).flatten(1)
    signal = X[:, :300:50] @ X.new_tensor([-3.5, -2.5, -1.5, 1.5, 2.5, 3.5])
    return X, signal + 3**0.5 * torch.randn_like(signal)


def _ard_model(X: torch.Tensor, y: torch.Tensor) -> None:
    tau = pyro.sample("tau", dist.Gamma(*NOISE_PRIOR))
    alpha = pyro.sample("alpha", dist.Gamma(*ARD_PRIOR).expand([X.shape[1]]).to_event(1))
    beta = pyro.sample("beta", dist.Normal(0.0, alpha.rsqrt()).to_event(1))
    pyro.sample("y", dist.Normal(X @ beta, tau.rsqrt()).to_event(1), obs=y)


def _ours(name: str) -> Result:
    lasso = vb.models.SparseRegression(noise=3**0.5, scale=1 / 15, intercept=False)
    model, tol = (_ard_model, ARD_TOL) if name == "ard" else (lasso, 1e-6)
    posterior, seconds = fit(model, *_design(), tol=tol, repeats=3)
    return {"seconds": seconds, "mean": posterior.mean("beta").numpy(), "elbo": posterior.elbo}


def _literal_lasso() -> Result:
    X, y = (part.numpy() for part in _design())
    mean, seconds = timed(lambda: _references.law_zankin(X, y, 3**0.5, 15.0, 1e-6), 3)
    return {"seconds": seconds, "mean": mean}


def _stream(batches: int, rows: int, size: int, rank: int | None) -> Result:
    known: dict[str, Any] = {"noise": 1.0, "scale": 0.01, "intercept": False} if rank else {}
    model, beta = vb.models.SparseRegression(**known), torch.zeros(size)
    beta[:5] = 1.0
    online, seconds = vb.OnlineCAVI(model, vb.AutoConjugate(model), rank=rank), 0.0
    for _ in range(batches):
        X = torch.randn(rows, size, dtype=torch.float32).double()
        batch = X, X @ beta + torch.randn(rows)
        seconds += timed(lambda: online.update(*batch))[1]  # noqa: B023
    return {"seconds": seconds, "error": error(online.posterior().mean("beta"), beta)}


def lasso() -> None:
    ours, theirs = isolated(_ours, "lasso"), isolated(_literal_lasso)
    quality = f"means differ by {error(ours['mean'], theirs['mean']):.0e}"
    row("lasso, n = 100, p = 1000, Algorithm 1 in NumPy", ours, theirs, "15", quality)


def bayespy() -> None:
    X, y = _design()
    ours = isolated(_ours, "ard")
    theirs = peer(
        "bayespy", X=X.numpy(), y=y.numpy(), prior=ARD_PRIOR, noise_prior=NOISE_PRIOR, tol=ARD_TOL
    )
    quality = f"ELBO {ours['elbo']:.2f} against {theirs['elbo']:.2f}"
    row("ARD, n = 100, p = 1000, BayesPy", ours, theirs, "100", quality)


def streaming() -> None:
    long, short = (isolated(_stream, batches, 20_000, 100, None) for batches in (500, 50))
    quality = f"error {long['error']:.1e} against {short['error']:.1e}"
    row(
        "10 million rows at p = 100, time over 1 million",
        long,
        short,
        "10, flat memory",
        quality,
        long["seconds"] / short["seconds"],
    )
    small, medium, large = (isolated(_stream, 4, 10, size, 10) for size in (10**4, 10**5, 10**6))
    for name, a, b in (("10⁵ over 10⁴", medium, small), ("10⁶ over 10⁵", large, medium)):
        row(f"`rank=10`, 4 batches, p = {name}", a, b, "10", "", a["seconds"] / b["seconds"])
