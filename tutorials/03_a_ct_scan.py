# %% [markdown]
# # A CT scan from few views
#
# To spare the sample, a scan took 20 views where 100 would be usual, and the rotation axis missed
# the middle of the detector. What is inside, and how dense is the faint inclusion near the top?
#
# scikit-image makes the sinogram, on a grid twice as fine as ours. With a scan of your own, start
# from −log(transmission), with the angles along the first axis.

# %%
import matplotlib.pyplot as plt
import numpy as np
from skimage import transform

import pyro_vbinv as vb

fine, degrees = vb.problems.shepp_logan((126, 126)).numpy(), np.arange(0, 180, 9.0)
truth = transform.downscale_local_mean(fine, 2)
sinogram = transform.downscale_local_mean(transform.radon(fine, degrees).T, (1, 2)) / 2
sinogram = np.pad(sinogram, ((0, 0), (1, 8)))
sinogram += np.random.default_rng(0).normal(0, 0.1, sinogram.shape)

# %% [markdown]
# ## Find the axis, then fit
#
# A wrong axis smears every edge into an arc, so find it first. `Restoration` does the rest.

# %%
angles = np.deg2rad(degrees)
center = vb.operators.find_center(sinogram, angles)
K = vb.operators.ParallelBeam((63, 63), angles, detectors=72, center=center)
posterior = vb.fit(vb.models.Restoration(operator=K), sinogram)
posterior.summary()

filtered = transform.iradon(sinogram[:, 1:64].T, degrees)
images = {"truth": truth, "filtered back-projection": filtered, "mean": posterior.mean("x")}
axes = plt.subplots(1, 4, figsize=(12, 3.2), layout="constrained")[1]
for ax, (title, image) in zip(axes, images.items()):
    ax.imshow(image, cmap="gray", vmin=0, vmax=0.5)
    ax.set(title=title, xticks=[], yticks=[])
plt.colorbar(axes[3].imshow(posterior.std("x"), cmap="magma"))
axes[3].set(title="standard deviation", xticks=[], yticks=[])

# %% [markdown]
# Back-projection fills the gaps between the views with streaks, which mottle the inclusion. The
# posterior mean is nearly free of them. The standard deviation is largest on the bright rim, whose
# exact place 20 views leave open, and next to nothing in the empty corners. The three small spots
# near the bottom are not resolved.
#
# ## The inclusion

# %%
inside = np.zeros((63, 63))
inside[17:23, 28:35] = 1 / 42
density = posterior.linear("x", inside)
print(f"{density.mean:.3f} ± {density.std:.3f}; true {(inside * truth).sum():.3f}")

# %% [markdown]
# ## Check the fit
#
# Each ray is predicted from all the others. Compare a fit that leaves the axis in the middle.

# %%
careless = vb.operators.ParallelBeam((63, 63), angles, detectors=72)
fits = {"axis found": posterior}
fits["axis in the middle"] = vb.fit(vb.models.Restoration(operator=careless), sinogram)
for fit in fits.values():
    vb.plots.residuals(fit)
print(vb.rank_models(fits, by="predictive"))

# %% [markdown]
# With the right axis, above, the residuals follow the line. They come in short runs along a view,
# since with so few views a ray is predicted mostly by its neighbours. With the wrong axis they draw
# the outline of the object, the fit comes with a warning, and the predictive score is far lower.
