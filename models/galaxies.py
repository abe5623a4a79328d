"""Galaxies in several bands, each with its own PSF and a map of its noise.

With --data, Subaru HSC's view of the COSMOS field: an .npz file with `images`, `variance` and
`psfs`, bands first. With --hubble, a file with `hsc`, its `psf`, and Hubble's sharper view of the
same field, `hst_on_hsc_grid`. Otherwise three simulated bands. Some data are held out as a test.
"""

import _study as study
import numpy as np
from scipy import signal

import pyro_vbinv as vb

args = study.options(__doc__, data="", hubble="")
random = np.random.default_rng(0)
if args.data:
    file = np.load(args.data)
    images, noise, psfs = file["images"], np.sqrt(file["variance"]), file["psfs"]
else:
    print("No --data was given, so the bands are simulated.")
    row, column = np.indices((48, 48))
    scene = 20 * np.exp(-np.hypot(row - 22, 2 * (column - 20)) / 3) + 30 * (
        np.hypot(row - 32, column - 31) < 1.5
    )
    taps = np.exp(-0.5 * (np.arange(-4, 5) / np.array([[1.0], [1.3], [1.6]])) ** 2)
    psfs = taps[:, :, None] * taps[:, None]
    images = np.stack(
        [
            signal.convolve(scene**own, psf / psf.sum(), "valid")
            for own, psf in zip((0.6, 0.8, 1), psfs)
        ]
    )
    noise = np.sqrt(0.05 + 0.05 * np.abs(images))
    images += noise * random.normal(size=images.shape)

is_used = random.random(images.shape) < 0.9
model = vb.models.Restoration(psfs, noise=noise, channel_axis=0)
posterior, seconds = study.timed(vb.fit, model, images, is_used, progress=False)
bands = zip(posterior.mean("scene").numpy(), psfs)
predicted = np.stack([signal.convolve(band, psf / psf.sum(), "valid") for band, psf in bands])
scores = ((images - predicted) / noise)[~is_used]
print(f"held-out data miss by {np.sqrt(np.mean(scores**2)):.2f} times their noise; {seconds:.0f} s")
axes = study.panels(3, len(images), (2.6, 2.8))
for column_of_axes, *pictures in zip(axes.T, images, posterior.mean("x"), posterior.std("x")):
    for ax, picture in zip(column_of_axes, pictures):
        ax.imshow(np.arcsinh(np.asarray(picture) / np.median(noise)), cmap="gray")
        ax.set(xticks=[], yticks=[])
for ax, label in zip(axes[:, 0], ("data", "posterior mean", "posterior std")):
    ax.set_ylabel(label)
study.save(args.out, "galaxies")

if args.hubble:
    file = np.load(args.hubble)
    restored = vb.fit(vb.models.Restoration(file["psf"]), file["hsc"], progress=False).mean("x")
    views = {"Subaru": file["hsc"], "restored": restored.numpy(), "Hubble": file["hst_on_hsc_grid"]}
    likeness = [np.corrcoef(own.ravel(), views["Hubble"].ravel())[0, 1] for own in views.values()]
    study.table(("view", "correlation with Hubble's"), list(zip(views, likeness)))
    for ax, (title, view) in zip(study.panels(1, 3), views.items()):
        ax.imshow(np.arcsinh(30 * view / view.sum() * view.size**0.5), cmap="gray")
        ax.set(title=title, xticks=[], yticks=[])
    study.save(args.out, "galaxies_hubble")
