# %% [markdown]
# # Checking against MCMC
#
# A variational fit is an approximation. Before its error bars go into a paper: how far are they
# from those of the exact posterior?
#
# Cut the problem down until a sampler is quick, keeping its blur, noise and prior. The same model
# object then runs under both.

# %%
import matplotlib.pyplot as plt
import pyro
from pyro.infer import MCMC

import pyro_vbinv as vb

pyro.set_rng_seed(0)
K, truth, y = vb.problems.blurred(vb.problems.picture("camera", (16, 16)), width=0.8, noise=0.03)
model = vb.models.Deblurring(K, noise=0.03)
fits = {"mean field": vb.CAVI(model, vb.AutoConjugate(model)).run(y), "vb.fit": vb.fit(model, y)}

# %% [markdown]
# This model is conditionally conjugate, so `Gibbs` samples it exactly. For any other, take
# `vb.sample(model, y)`, whose result `vb.compare` takes too.

# %%
mcmc = MCMC(vb.Gibbs(model), num_samples=3000, warmup_steps=200, disable_progbar=True)
mcmc.run(y)
axes = plt.subplots(2, 2, figsize=(9, 5.5), sharex="col", layout="tight")[1]
for (title, fit), (left, right) in zip(fits.items(), axes):
    vb.plots.density(fit, mcmc, "x", (8, 3), ax=left).set_title(title)
    vb.plots.density(fit, mcmc, "scale", ax=right).set_title(title)

# %% [markdown]
# The grey histograms are the exact posterior. For a pixel, on the left, both fits are close. For
# the prior's scale, on the right, mean field is too narrow and sits too high, while `vb.fit`
# follows the histogram.
#
# ## Check every unknown
#
# Read the last two columns first, since a poor chain can judge nothing: the effective sample size
# should be in the hundreds, and R-hat below 1.05. Accuracy is the overlap of the two densities. The
# chain's own noise keeps it to 97 or 98 at best.

# %%
for title, fit in fits.items():
    print(title, vb.compare(fit, mcmc), "", sep="\n")

# %% [markdown]
# Mean field's error bars on the pixels are about a tenth too narrow, and those of `vb.fit` within a
# few percent. If this were your problem, you could report `vb.fit` at full size.
