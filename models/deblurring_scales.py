"""The noise level and the prior's scale at 58 × 29, by three methods, against a long Gibbs chain.

The data are those of `accuracy.py`. Shifts are in the chain's standard deviations.
"""

import _study as study
from pyro.infer import MCMC
from pyro.ops.stats import effective_sample_size

import pyro_vbinv as vb

args = study.options(__doc__, draws=10000, picture="camera", width=0.7)
truth = 2000 * vb.problems.picture(args.picture, (12, 8) if args.small else (58, 29))
model = vb.models.Deblurring(vb.operators.GaussianBlur(truth.shape, args.width, 5))
y = vb.problems.blurred(truth, args.width, 50.0).data
draws = 100 if args.small else args.draws
mcmc = MCMC(vb.Gibbs(model), draws, draws // 20, disable_progbar=True)
seconds, chain = study.timed(mcmc.run, y)[1], mcmc.get_samples()
sizes = {
    name: round(float(effective_sample_size(chain[name][None]))) for name in ("noise", "scale")
}
print(f"Gibbs took {seconds:.0f} s, for effective sample sizes of {sizes}.\n")

rows = []
for method, (posterior, seconds) in {
    "mean field": study.timed(study.fit, model, y),
    "collapsed": study.timed(study.fit, model, y, collapsed=True),
    "vb.fit": study.timed(vb.fit, model, y, progress=False),
}.items():
    cells = []
    for name in sizes:
        mean, std = chain[name].mean(), chain[name].std()
        cells += [(posterior.mean(name) - mean) / std, posterior.std(name) / std]
    rows.append((method, *cells, (posterior.std("x") / chain["x"].std(0)).median(), seconds))
head = (f"{name} {what}" for name in sizes for what in ("shift", "std ratio"))
study.table(("method", *head, "pixels' median std ratio", "seconds"), rows)
