"""Hierarchical models, Gaussian processes and time series against posteriordb's references.

`--data` names a folder with a JSON file for each posterior of posteriordb (Magnusson et al., 2024).
A file holds `data` under Stan's names, and `reference`: each parameter's `mean` and `std`.
Without it the data are simulated, and the centred fit is the reference for the non-centred one.
"""

from pathlib import Path

import _study as study
import torch
from _hierarchies import MODELS, Data, read, simulated

import pyro_vbinv as vb

Reference = dict[str, torch.Tensor]
args = study.options(__doc__, data="")


def fit(name: str, data: Data, centred: bool) -> tuple[vb.Posterior, Reference]:
    model, options, _ = MODELS[name]
    posterior = vb.fit(model, data, centred, progress=False, **options)
    return posterior, {
        site: torch.stack([posterior.mean(site).flatten(), posterior.std(site).flatten()])
        for site in posterior.sites
    }


def row(name: str, data: Data, centred: bool, reference: Reference) -> tuple[object, ...]:
    (posterior, found), seconds = study.timed(fit, name, data, centred)
    ours, theirs = (torch.cat([side[site] for site in reference], 1) for side in (found, reference))
    shift, ratio = (ours[0] - theirs[0]).abs() / theirs[1], ours[1] / theirs[1]
    label, ratios = name.partition("-")[2], f"{ratio.min():.3f} to {ratio.max():.3f}"
    spelling = ("centred" if centred else "non-centred") if MODELS[name][2] else ""
    return label, spelling, len(posterior.integrated), f"{shift.max():.3f}", ratios, seconds


rows = []
for name, (_, _, two_spellings) in list(MODELS.items())[: 2 if args.small else None]:
    if args.data:
        data, reference = read(Path(args.data) / f"{name}.json")
        rows += [
            row(name, data, centred, reference) for centred in (True, False)[: 1 + two_spellings]
        ]
    elif two_spellings:
        data = simulated(name)
        rows.append(row(name, data, False, fit(name, data, True)[1]))
study.table(("model", "spelling", "sites integrated", "worst shift", "std ratio", "seconds"), rows)
