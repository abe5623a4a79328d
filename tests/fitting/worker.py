"""One rank of the distributed tests: python worker.py FOLDER SCENARIO."""

import os
import sys
import warnings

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


def objection(kind):
    """What is said of a model whose sites the processes cannot share as it means them."""

    def model(y):
        mean = pyro.sample("b", dist.Normal(0.0, 1.0)).expand(len(y))
        if kind == "plate":
            with pyro.plate("data", len(y)):
                return pyro.sample(
                    "y", dist.Normal(pyro.sample("u", dist.Normal(mean, 1.0)), 1.0), obs=y
                )
        if kind == "penalty":
            pyro.sample("small", dist.Normal(mean[0], 1.0), obs=torch.zeros(()))
        else:
            mean = pyro.sample("u", dist.Normal(mean, 1.0).to_event(1))
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=y)

    cavi = vb.DistributedCAVI(model, vb.AutoConjugate(model), timeout=20, progress=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error", vb.FitWarning)
        try:
            cavi.run(torch.arange(4.0 + cavi.rank * (kind == "uneven")) + cavi.rank)
        except (vb.NotConjugateError, vb.FitWarning) as error:
            return f"{type(error).__name__}: {error}"
    return "nothing"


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
            if cavi.rank == 0:  # alone
                p.save(f"{folder}/{'-'.join(case)}.npz")
        torch.save(results, f"{folder}/{cavi.rank}.pt")
        with open(f"{folder}/{cavi.rank}.txt", "w") as file:
            file.write("\n".join(map(objection, ("plate", "uneven", "event", "penalty"))))
    else:
        cavi, args = fit("student", "dense", spoil=scenario == "bad data")
        cavi.step(*args)
        if cavi.rank == 1:
            os._exit(3)
        cavi.run(*args)
