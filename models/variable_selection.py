"""Five normal-GIG priors at n = 100, p = 1000 (Law and Zankin, Table 3).

The paper gives no hyperparameters. Ours are fixed below, the noise variance 3 is known, and a
coefficient is selected if its 95 % interval excludes zero, or its mode exceeds 0.01.
"""

from typing import Any

import _study as study
import pyro
import pyro.distributions as dist
import torch

import pyro_vbinv as vb
from pyro_vbinv import distributions as vd

args = study.options(__doc__, replicates=20)
PRIORS = {  # the prior, and the paper's MSE for the mean and the mode, and its coverage
    "lasso, λ = 15": (dist.Laplace(0.0, 1 / 15), 0.012, 0.009, 99.42),
    "Jeffreys": (vd.Jeffreys(), 0.011, 0.006, 99.49),
    "Student-t, ν = −0.25, δ = 0.01": (
        vd.GeneralizedHyperbolic(-0.25, 0.01, 0.0),
        0.007,
        0.004,
        100.0,
    ),
    "normal-gamma, ν = 0.05, λ = 1": (vd.NormalGamma(0.05, 1.0), 0.016, 0.011, 99.30),
    "NIG, δ = 0.02, λ = 0.5": (vd.NormalInverseGaussian(0.02, 0.5), 0.022, 0.018, 99.40),
}
size = 300 if args.small else 1000
truth = torch.zeros(size)
truth[:300:50] = torch.tensor([-3.5, -2.5, -1.5, 1.5, 2.5, 3.5])


def model(X: torch.Tensor, y: torch.Tensor, prior: Any) -> None:
    beta = pyro.sample("beta", prior.expand([size]).to_event(1))
    pyro.sample("y", dist.Normal(X @ beta, 3**0.5).to_event(1), obs=y)


def scores(X: torch.Tensor, estimate: torch.Tensor, selected: torch.Tensor) -> list[float]:
    false, missed = (selected & (truth == 0)).sum(), (~selected & (truth != 0)).sum()
    errors = (estimate - truth).square().mean(), (X @ (estimate - truth)).square().mean()
    return [float(v) for v in (*errors, false / selected.sum().clamp(min=1), missed / 6)]


results: dict[str, list[list[float]]] = {name: [] for name in PRIORS}
for _replicate in range(1 if args.small else args.replicates):
    X = (
        0.1**0.5 * torch.randn(100, size // 50, 50) + 0.9**0.5 * torch.randn(100, size // 50, 1)
    ).flatten(1)
    y = X @ truth + 3**0.5 * torch.randn(100)
    for name, (prior, _, _, _) in PRIORS.items():
        posterior, seconds = study.timed(study.fit, model, X, y, prior, tol=1e-4)
        mode = vb.MAP(model, tol=1e-4, progress=False).run(X, y, prior)["beta"]
        low, high = posterior.interval("beta")
        of_mean = scores(X, posterior.mean("beta"), low * high > 0)
        covered = study.coverage(posterior, "beta", truth)
        results[name].append([*of_mean, covered, seconds, *scores(X, mode, mode.abs() > 0.01)])

rows = []
for name, (_, paper_mean, paper_mode, paper_coverage) in PRIORS.items():
    m = torch.tensor(results[name]).mean(0)
    rows.append((name, "mean", m[0], paper_mean, *m[1:5], paper_coverage, m[5]))
    rows.append(("", "MAP", m[6], paper_mode, *m[7:], "", "", ""))
study.table(
    ("prior", "", "MSE", "paper", "MPE", "FDR", "FNR", "coverage %", "paper", "seconds"), rows
)
