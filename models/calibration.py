"""Simulation-based calibration of `vb.fit` on a random-intercept model (Talts et al., 2018).

Each replicate draws the unknowns from the prior and data from the model, and ranks the truth among
99 draws of the posterior. If the posterior is right, the ranks are uniform.
"""

import warnings

import _study as study
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import stats

import pyro_vbinv as vb

args = study.options(__doc__, replicates=500)
GROUP, DRAWS, BINS = torch.arange(8).repeat_interleave(torch.arange(8) % 4 + 2), 99, 10


def model(y: torch.Tensor | None = None) -> None:
    mu = pyro.sample("mu", dist.Normal(0.0, 2.0))
    tau, noise = (
        pyro.sample("tau", dist.HalfNormal(1.0)),
        pyro.sample("noise", dist.HalfNormal(1.0)),
    )
    with pyro.plate("groups", 8):
        u = pyro.sample("u", dist.Normal(mu, tau))
    with pyro.plate("data", len(GROUP)):
        pyro.sample("y", dist.Normal(u[GROUP], noise), obs=y)


SITES = ("mu", "tau", "noise", "u")
ranks: dict[str, list[list[int]]] = {"vb.fit": [], "mean field": []}
for _ in range(10 if args.small else args.replicates):
    truth = {
        n: site.get("value") for n, site in pyro.poutine.trace(model).get_trace().nodes.items()
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vb.FitWarning)  # it says what this study shows
        plain = study.fit(model, truth["y"], tol=1e-3)
    for found, posterior in zip(ranks.values(), (vb.fit(model, truth["y"], progress=False), plain)):
        draws = posterior.sample(DRAWS)
        found.append([int((draws[n] < truth[n]).sum(0).flatten()[0]) for n in SITES])

rows, axes = [], study.panels(2, len(SITES), (2.6, 2.2))
for (method, found), line in zip(ranks.items(), axes):
    for site, own, ax in zip(SITES, np.array(found).T, line):
        counts = ax.hist(own, bins=BINS, range=(0, DRAWS + 1))[0]
        ax.set_title(f"{site}, {method}")
        inside = 100 * ((own >= 5) & (own < 95)).mean()
        rows.append((method, site, float(stats.chisquare(counts).pvalue), float(inside)))
study.table(("method", "site", "p of uniform ranks", "90 % intervals hold"), rows)
study.save(args.out, "calibration")
