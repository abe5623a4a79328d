# %% [markdown]
# # Source terms
#
# Stations measure y = M x + noise. How much was released, and when? LS-APC keeps x non-negative
# and lets the data decide where it is zero and where it is smooth.

# %%
import pyro_vbinv as vb

M, truth, y = vb.problems.plume(measurements=120, steps=16, noise=1.0)


def fit(M):
    model = vb.models.LSAPC(M, alpha0=0.1, beta0=0.1)
    guide = vb.AutoConjugate(model, truncation="ep")
    return vb.MultiStart(model, guide, starts=3, tol=1e-4, progress=False).run(y)


# %% [markdown]
# The model can have several optima, so always fit from several starts; use a dozen or more on
# real data. Report the spread over the optima as well as the best one's interval.
# `truncation="ep"` is more accurate than the published rule, which is the default.

# %%
optima = fit(M)
print(optima)
total = optima.best.linear("x")
print("interval", total.interval(), "optima", optima.spread("x"), "true", truth.sum())
vb.plots.signal(optima.best, truth=truth)

# %% [markdown]
# The transport matrix is uncertain too. The bound ranks rivals.

# %%
shifted = vb.problems.plume(measurements=120, steps=16, shift=0.5).operator
print(vb.rank_models({"M": optima.best, "shifted": fit(shifted).best}))
