"""A real CT scan from a sixth of its views, judged by how well it predicts the others.

With --data, one slice of a synchrotron scan of a tooth from github.com/tomopy/tomopy (Argonne
National Laboratory): an .npz file with `sinogram`, flat-field corrected and negative-logged, and
`degrees`. Otherwise a phantom that scikit-image projects, with its axis off the middle.
"""

import _study as study
import numpy as np
from scipy import ndimage
from skimage import transform

import pyro_vbinv as vb

args = study.options(__doc__, data="", binning=4, every=6, size=128)
size = 24 if args.small else args.size
if args.data:
    file = np.load(args.data)
    degrees, fine = file["degrees"].astype(float), file["sinogram"].astype(float)
else:
    print("No --data was given, so the scan is simulated.")
    degrees = np.arange(180.0)
    phantom = vb.problems.shepp_logan((args.binning * size,) * 2).numpy() / size
    fine = np.pad(
        transform.radon(phantom, degrees).T, ((0, 0), (2 * args.binning, 12 * args.binning))
    )
    fine += 0.01 * np.random.default_rng(0).standard_normal(fine.shape)
sinogram = fine.reshape(len(fine), -1, args.binning).mean(2)
angles, used = np.deg2rad(degrees), np.arange(len(degrees)) % args.every == 0
center, detectors = vb.operators.find_center(sinogram[used], angles[used]), sinogram.shape[1]
unbinned = center * args.binning + (args.binning - 1) / 2
print(f"axis at detector {center:.2f}, which is {unbinned:.1f} before binning\n")
seen, others = (
    vb.operators.ParallelBeam((size, size), angles[views], detectors, center)
    for views in (used, ~used)
)

models = {
    "Restoration": vb.models.Restoration(operator=seen),
    "first differences alone": vb.models.Restoration(operator=seen, order=1),
    "second differences alone": vb.models.Restoration(operator=seen, order=2),
    "Deblurring, Laplace": vb.models.Deblurring(seen),
    "Restoration, axis left in the middle": vb.models.Restoration(
        operator=vb.operators.ParallelBeam((size, size), angles[used], detectors)
    ),
}
fits, rows = {}, []
for name, model in models.items():
    fits[name], seconds = study.timed(study.fit, model, sinogram[used])
    error = np.sqrt(np.mean(((others @ fits[name].mean("x")).numpy() - sinogram[~used]) ** 2))
    rows.append((name, error, fits[name].leave_one_out().score, seconds))
study.table(("model", "RMS error on the other views", "predictive score", "seconds"), rows)
fits["Restoration"].summary()

centred = ndimage.shift(sinogram[used], (0, detectors // 2 - center), mode="nearest")
filtered = transform.iradon(centred.T, degrees[used], size, "hann", circle=False)
top, bottom = study.panels(2, 3, (4.2, 3.6))
vb.plots.image(fits["Restoration"], data=filtered, axes=top)[0].set_title("back-projection")
vb.plots.residuals(fits["Restoration"], axes=bottom)
study.save(args.out, "tooth")
