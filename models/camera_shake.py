"""Camera shake, removed with the measured PSF and with an unknown one.

With --data, the photographs of Levin et al. (2009): an .npz file with `shaken` (scenes, shakes,
rows, columns), `sharp`, and `psf0`, `psf1` and so on. Otherwise a simulated shake. A result is
judged at its best shift, in quarters of a pixel, without a border of 15 pixels.
"""

import itertools
from typing import Any

import _study as study
import numpy as np
from scipy import ndimage, signal
from skimage import data

import pyro_vbinv as vb

BORDER, FARTHEST = 15, 8
INSIDE = np.s_[BORDER:-BORDER, BORDER:-BORDER]


def score(posterior: vb.Posterior, sharp: Any) -> tuple[float, float]:
    """Return the PSNR, and the percentage of the pixels that their 95 % intervals hold."""
    mean, std = posterior.mean("x").numpy(), posterior.std("x").numpy()

    def error(shift: Any) -> Any:
        return (ndimage.shift(mean, shift, order=1) - sharp)[INSIDE]

    whole = itertools.product(range(-FARTHEST, FARTHEST + 1), repeat=2)
    rough = min(whole, key=lambda shift: (np.roll(mean, shift, (0, 1)) - sharp)[INSIDE].std())
    quarters = rough + np.mgrid[-1:1.1:0.25, -1:1.1:0.25].reshape(2, -1).T
    best = min(quarters, key=lambda shift: np.square(error(shift)).mean())
    held = np.abs(error(best)) < 1.96 * ndimage.shift(std, best, order=1)[INSIDE]
    return 10 * np.log10(255**2 / np.square(error(best)).mean()), 100 * held.mean()


args = study.options(__doc__, data="")
if args.data:
    file = np.load(args.data)
    cases = [
        (file["shaken"][scene, shake], file["sharp"][scene].astype(float), file[f"psf{shake}"])
        for scene, shake in np.ndindex(file["shaken"].shape[:2])
    ]
else:
    print("No --data was given, so the shake is simulated.")
    scene = data.camera()[::2, ::2].astype(float)
    scene = scene[20:124, 60:164] if args.small else scene
    y = signal.convolve(scene, np.eye(9) / 9, "valid")
    cases = [(y + np.random.default_rng(0).normal(0, 1, y.shape), scene[4:-4, 4:-4], np.eye(9))]

rows: list[tuple[Any, ...]] = []
axes = study.panels(5, len(cases), (2.2, 2.2)).reshape(5, -1)
for (y, sharp, psf), column in zip(cases, axes.T):
    known, blind = (
        study.timed(vb.fit, vb.models.Restoration(own), y, progress=False)
        for own in (psf, vb.models.UnknownPSF(len(psf) + 2))
    )
    rows.append((len(psf), *score(known[0], sharp), known[1], *score(blind[0], sharp), blind[1]))
    pictures = y, known[0].mean("x"), blind[0].mean("x"), psf**0.5, blind[0].mean("psf") ** 0.5
    for ax, picture in zip(column, pictures):
        ax.imshow(picture, cmap="gray", vmin=0, vmax=np.quantile(picture, 0.999))
        ax.set(xticks=[], yticks=[])
for ax, label in zip(
    axes[:, 0], ("shaken", "measured PSF", "unknown PSF", "measured", "estimated")
):
    ax.set_ylabel(label)
rows.append(("mean", *np.mean([row[1:] for row in rows], 0)))
study.table(
    ("width", "measured: dB", "% held", "seconds", "unknown: dB", "% held", "seconds"), rows
)
study.save(args.out, "camera_shake")
