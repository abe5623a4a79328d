"""Photographs at high ISO, denoised with no options and judged by the mean of 500 frames.

With --data, the photographs of Nam et al. (2016): an .npz file with `noisy` and `mean`, each
(photographs, rows, columns, 3), and their `names`. Otherwise a simulated camera, whose shot noise
has been smoothed as demosaicing would smooth it.
"""

from typing import Any

import _study as study
import numpy as np
from scipy import ndimage
from skimage import data

import pyro_vbinv as vb

args = study.options(__doc__, data="", shown=160)
if args.data:
    file = np.load(args.data)
    names, photographs, truths = file["names"], file["noisy"], file["mean"].astype(float)
else:
    print("No --data was given, so the camera is simulated.")
    side = 96 if args.small else 256
    names = ["rocket"]
    truths = data.rocket()[None, 150 : 150 + side, 260 : 260 + side].astype(float)
    grain = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=truths.shape), (0, 1, 1, 0)
    )
    photographs = (truths + np.sqrt(20 + truths / 2) * grain / grain.std()).round().clip(0, 255)

rows: list[tuple[Any, ...]] = []
axes = study.panels(4, len(names), (2.4, 2.4)).reshape(4, -1)
for name, y, truth, column in zip(names, photographs, truths, axes.T):
    posterior, seconds = study.timed(vb.fit, vb.models.Restoration(), y, progress=False)
    mean, std = posterior.mean("x").numpy(), posterior.std("x").numpy()
    gain = 20 * np.log10(np.linalg.norm(y - truth) / np.linalg.norm(mean - truth))
    held = 100 * np.mean(np.abs(mean - truth) < 1.96 * std)
    rows.append((name, gain, held, float(posterior.mean("noise")), (y - truth).std(), seconds))
    for ax, picture in zip(column, (y / 255, mean / 255, truth / 255, std / 10)):
        ax.imshow(picture[-args.shown :, -args.shown :].clip(0, 1))
        ax.set(xticks=[], yticks=[])
    column[0].set_title(name)
for ax, label in zip(axes[:, 0], ("photograph", "posterior mean", "truth", "posterior std")):
    ax.set_ylabel(label)
rows.append(("mean", *np.mean([row[1:] for row in rows], 0)))
study.table(("photograph", "gain in dB", "% held", "noise", "true noise", "seconds"), rows)
posterior.summary()
study.save(args.out, "camera_noise")
