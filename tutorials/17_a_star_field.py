# %% [markdown]
# # A star field from a FITS file
#
# A telescope has taken a frame of stars on an uneven sky. How bright is each star, and where is it,
# to a fraction of a pixel?
#
# We first write such a file, with astropy. For your own, begin at the next cell.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from astropy.io import fits
from scipy import ndimage

import pyro_vbinv as vb


def star(side, place):
    squares = sum((index - at) ** 2 for index, at in zip(np.indices((side, side)), place))
    return 2 / (9 * np.pi) * (1 + squares / 9) ** -3


random = np.random.default_rng(0)
places = np.array([[10.3, 12.6], [14.8, 41.1], [30.5, 27.4], [44.2, 10.9], [47.7, 45.3]])
fluxes = np.array([2e3, 8e4, 2e4, 5e3, 4e4])
sky = 100 + 40 * np.sin(np.arange(56) / 18)
photons = random.poisson(sky + sum(flux * star(56, at) for flux, at in zip(fluxes, places)))
frame = fits.PrimaryHDU(
    (1000 + (photons + random.normal(0, 4, (56, 56))) / 1.6).round().astype("i4")
)
frame.header.update(GAIN=1.6, RDNOISE=4.0, BIAS=1000)
path = Path(tempfile.mkdtemp()) / "field.fits"
fits.HDUList([frame, fits.ImageHDU(star(21, (10, 10)), name="PSF")]).writeto(path)

# %% [markdown]
# A header gives the gain in electrons for each count, and the read noise in electrons. Ours are
# both in the units of the data, so the gain is the header's reciprocal. Rough positions are enough,
# and they are (row, column) from zero, where a catalogue has (x, y) and often counts from one.

# %%
image, header = fits.getdata(path, header=True)
smooth = ndimage.gaussian_filter(image - ndimage.median_filter(1.0 * image, 11), 1.0)
is_peak = (smooth == ndimage.maximum_filter(smooth, 7)) & (smooth > 15)
model = vb.models.Restoration(
    fits.getdata(path, "PSF"),
    gain=1 / header["GAIN"],
    offset=header["BIAS"],
    read_noise=header["RDNOISE"] / header["GAIN"],
    sources=np.argwhere(is_peak),
)
posterior = vb.fit(model, image)
flux, flux_std = posterior.mean("flux").numpy(), posterior.std("flux").numpy()
position = posterior.mean("position").numpy()
for (row, column), mean, std in zip(position, flux, flux_std):
    print(f"row {row:5.2f}, column {column:5.2f}: {mean:6.0f} ± {std:3.0f} electrons")

images = {"frame": np.log(image - 1000.0), "the sky without the stars": posterior.mean("x")}
for ax, (title, picture) in zip(plt.subplots(1, 2, figsize=(8, 4))[1], images.items()):
    ax.imshow(picture, cmap="gray")
    ax.set(title=title, xticks=[], yticks=[])

# %% [markdown]
# Brighter stars have larger error bars, as their own photons are their noise. Without `sources`, a
# star between pixels would have to be drawn on the grid, and would get a dark ring.
#
# ## Check it
#
# The sky should show no trace of the stars, and the errors should be about one standard deviation.

# %%
print("flux errors in standard deviations:", ((flux - fluxes) / flux_std).round(1))
print(f"the largest error of a position: {np.abs(position - places).max():.2f} pixels")
