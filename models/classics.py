"""Classic models of applied statistics through `vb.fit`, against references.

`--data` names a folder with the files that _classics.py describes, and `--only` some models, with
commas between them. Where a file has no reference, long chains make one. Without `--data`, three
models are simulated with `--size` data each, and their intervals are compared with the truth.
"""

from pathlib import Path

import _classics as classics
import _study as study
import torch

import pyro_vbinv as vb

args = study.options(__doc__, data="", only="", size=10_000)


def against_reference(name: str) -> tuple[object, ...]:
    model = classics.MODELS[name][0]
    data, reference = classics.read(Path(args.data), name)
    posterior, seconds = study.timed(vb.fit, model, data, progress=False)
    if not reference:
        samples = vb.sample(model, data, init=posterior, num_samples=8000, progress=False)
        draws = {site: own.reshape(len(own), -1) for site, own in samples.get_samples().items()}
        reference = {site: (own.mean(0), own.std(0)) for site, own in draws.items()}
    shift, spread = classics.worst_errors(classics.moments(posterior, reference), reference)
    return name, posterior.check, f"{shift:.2f}", f"{spread:.0%}", seconds


def against_truth(name: str) -> tuple[object, ...]:
    model, data, truth = classics.simulated(name, 200 if args.small else args.size)
    effort = "quick" if args.small else "normal"
    posterior, seconds = study.timed(vb.fit, model, data, effort=effort, progress=False)
    site = max(truth, key=lambda own: torch.numel(truth[own]))
    return name, posterior.check, site, study.coverage(posterior, site, truth[site]), seconds


if args.data:
    rows = [against_reference(n) for n in (args.only.split(",") if args.only else classics.MODELS)]
    study.table(("model", "check", "worst mean, in stds", "worst std", "seconds"), rows)
else:
    rows = [against_truth(name) for name in ("ordinal", "volatility", "field")]
    study.table(("model", "check", "site", "% inside 95 % intervals", "seconds"), rows)
