"""One of two processes that are refused in several ways, and then follow the advice."""

import json
import sys

import pyro
import pyro.distributions as dist
import torch

import pyro_vbinv as vb
from tests import helpers as h
from tests.advice.case import N, T, Y, as_model, observe


def model_of(form, rows):
    def body(b, s):
        mean = b * T[rows]
        if form == "own effects":
            with pyro.plate("data", len(rows)):
                u = pyro.sample("u", dist.Normal(mean, s))
                return pyro.sample("y", dist.Normal(u, 1e-3), obs=Y[rows])
        if form == "bounded":
            top = pyro.sample("top", dist.LogNormal(2.0, 1.0))
            observe(dist.Uniform(0.5, top).expand([len(rows)]), torch.ones(len(rows)), "z")
        if form in ("uneven", "even"):
            h.normal("c", len(rows) if form == "uneven" else 3)
        observe(dist.Normal(mean, s), Y[rows])

    return as_model(body)


def outcome(form):
    """Return the refusal of this form of the model, or else draws of its coefficient."""
    rank = int(torch.distributed.get_rank())
    model = model_of(form, torch.arange(N).split(50)[rank])
    cavi = vb.DistributedCAVI(model, vb.AutoConjugate(model), timeout=20, progress=False)
    try:
        posterior = cavi.run()
    except vb.NotConjugateError as error:
        return str(error)
    return [float(posterior.mean("b")), float(posterior.std("b"))]


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    torch.distributed.init_process_group("gloo")
    found = {form: outcome(form) for form in ("own effects", "plain", "uneven", "even", "bounded")}
    with open(f"{sys.argv[1]}/{torch.distributed.get_rank()}.json", "w") as file:
        json.dump(found, file)
