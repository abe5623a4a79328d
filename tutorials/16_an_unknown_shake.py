# %% [markdown]
# # An unknown shake
#
# The camera moved during the exposure, and nobody measured how. Can the path of the shake and the
# sharp picture both be had from the one photograph?

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy import signal
from skimage import data

import pyro_vbinv as vb

time = np.linspace(0, 1, 500)
path = 5 + 4 * np.cos(3 * time), 1 + 8 * time**2
shake = np.histogram2d(*path, bins=11, range=[(-0.5, 10.5)] * 2)[0] / len(time)
scene = data.camera().reshape(256, 2, 256, 2).mean((1, 3))[20:190, 40:210]
photo = signal.convolve(scene, shake, "valid") + np.random.default_rng(0).normal(0, 1, (160, 160))

# %% [markdown]
# State only how far the blur may reach. Measure the streak of a small highlight, and add a few
# pixels.

# %%
posterior = vb.fit(vb.models.Restoration(vb.models.UnknownPSF((13, 13))), photo)
psf = posterior.mean("psf").numpy()
images = {"photograph": photo, "mean": posterior.mean("x"), "true shake": shake, "estimated": psf}
for ax, (title, image) in zip(plt.subplots(1, 4, figsize=(13, 3.5))[1], images.items()):
    ax.imshow(image, cmap="gray")
    ax.set(title=title, xticks=[], yticks=[])

# %% [markdown]
# A picture with no blur at all explains the photograph too, and is the most probable single answer.
# Variational Bayes avoids it, since it averages over the pictures that each PSF would allow. The
# data cannot tell where the streak lies in its frame, so the result may be shifted by some pixels.
#
# ## Check it
#
# The estimate should be one thin, connected streak. If it fills its frame or breaks into specks,
# the frame is too small or the picture has too few edges. Here we can also compare with the truth.

# %%
likeness = signal.correlate(psf, shake).max() / (np.linalg.norm(psf) * np.linalg.norm(shake))
print(f"likeness to the true shake, at the best shift: {likeness:.2f}")
print(f"the noise, with its allowance for the PSF's error: {posterior.mean('noise'):.1f}")
