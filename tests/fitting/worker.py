"""One rank of the distributed tests: python worker.py FOLDER SCENARIO."""

import os
import sys

import pyro
import pyro.distributions as dist
import torch

import pyro_vbinv as vb

LIKELIHOODS = {
    "normal": lambda z, s: dist.Normal(z, s),
    "student": lambda z, s: dist.StudentT(3.0, z, s),
    "explicit": lambda z, s: dist.Normal(
        z, s * pyro.sample("v", dist.Exponential(torch.ones_like(z)).to_event(1)).sqrt()
    ),
    "poisson": lambda z, s: dist.Poisson(z.exp()),
    "logistic": lambda z, s: dist.Bernoulli(logits=z),
    "skew": lambda z, s: vb.distributions.SkewNormal(z, s, 2.0),
}
CASES = [(name, solver) for name in LIKELIHOODS for solver in ("dense", "iterative")]
SOME = [("explicit", "dense"), ("poisson", "iterative")]


def problem(name):
    def model(X, y=None):
        s = pyro.sample("s", dist.LogNormal(0.0, 1.0))
        scale = pyro.sample("scale", dist.HalfCauchy(1.0))
        beta = pyro.sample("beta", dist.Laplace(torch.zeros(4), scale).to_event(1))
        return pyro.sample("y", LIKELIHOODS[name](X @ beta, s).to_event(1), obs=y)

    torch.manual_seed(3)
    X = 0.5 * torch.randn(90, 4)
    return (
        model,
        X,
        pyro.condition(model, {"beta": torch.arange(4.0) - 1, "s": torch.tensor(0.5)})(X),
    )


def fit(name, solver, spoil=False):
    model, X, y = problem(name)
    tol = 1e-9 if solver == "dense" else 1e-4
    cavi = vb.DistributedCAVI(
        model, vb.AutoConjugate(model, solver=solver), tol=tol, timeout=20, progress=False
    )
    rows = slice(None) if cavi.world_size == 1 else (slice(35), slice(35, None))[cavi.rank]
    return cavi, (X[rows], y[rows] / (not (spoil and cavi.rank)))


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    folder, scenario = sys.argv[1:]
    if scenario in ("all", "some"):
        results = {}
        for case in CASES if scenario == "all" else SOME:
            cavi, args = fit(*case)
            p = cavi.run(*args)
            results[case] = {"elbo": p.elbo, **{n: (p.mean(n), p.std(n)) for n in ("beta", "s")}}
        torch.save(results, f"{folder}/{cavi.rank}.pt")
    else:
        cavi, args = fit("student", "dense", spoil=scenario == "bad data")
        cavi.step(*args)
        if cavi.rank == 1:
            os._exit(3)
        cavi.run(*args)
