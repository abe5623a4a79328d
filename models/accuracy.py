"""Accuracy, coverage and time against exact MCMC at 58 × 29 (Maestrini et al., Table 2).

The data come from an untruncated blur of a photograph of peak 2000, with noise 50. The reference
is `Gibbs` on the same model. The paper reports 87 to 88 % accuracy and 93 to 95 % coverage.
"""

import itertools

import _study as study
import torch
from pyro.infer import MCMC

import pyro_vbinv as vb

args = study.options(__doc__, replicates=1, draws=5000, picture="camera")
truth = 2000 * vb.problems.picture(args.picture, (12, 8) if args.small else (58, 29))
rows = []
for width, radius in itertools.product((0.7, 0.8, 0.9), (None, 5)):
    model = vb.models.Deblurring(vb.operators.GaussianBlur(truth.shape, width, radius))
    results: dict[bool, list[list[float]]] = {False: [], True: []}
    for seed in range(args.replicates):
        y = vb.problems.blurred(truth, width, 50.0, seed=seed).data
        draws = 50 if args.small else args.draws
        mcmc = MCMC(vb.Gibbs(model), draws, draws // 10, disable_progbar=True)
        chain_seconds = study.timed(mcmc.run, y)[1]
        samples = mcmc.get_samples()
        for collapsed, found in results.items():
            posterior, seconds = study.timed(study.fit, model, y, collapsed=collapsed)
            x = vb.compare(posterior, {"x": samples["x"]})
            scale = 100 * (posterior.mean("scale") / samples["scale"].mean() - 1)
            measures = x.accuracy["x"].mean(), x.std_ratio["x"].median(), scale
            found.append(
                [
                    *map(float, measures),
                    study.coverage(posterior, "x", truth),
                    seconds,
                    chain_seconds,
                ]
            )
    for collapsed, found in results.items():
        rows.append(
            (
                width,
                radius or "none",
                "collapsed" if collapsed else "mean field",
                *torch.tensor(found).mean(0),
            )
        )
study.table(
    (
        "δ",
        "radius",
        "q",
        "accuracy %",
        "std ratio",
        "σₓ error %",
        "coverage %",
        "seconds",
        "Gibbs seconds",
    ),
    rows,
)
