"""The fluxes of stars that lie between pixels, on a sky that is not known.

With --data, a field from Spitzer's GLIMPSE survey: an .npz file with `image`, `psf`, the
catalogue's columns `x`, rows `y` and `flux_mJy`, and `mJy_per_unit`. Otherwise Moffat stars that
are drawn from their formula, at random places, and read out with a gain and read noise.
"""

from typing import Any

import _study as study
import numpy as np

import pyro_vbinv as vb

args = study.options(__doc__, data="", stars=100, width=3.0, seed=0)


def moffat(shape: tuple[int, int], place: Any) -> Any:
    """Return a star of unit flux."""
    squares = sum((index - at) ** 2 for index, at in zip(np.indices(shape), place))
    return 2 / (np.pi * args.width**2) * (1 + squares / args.width**2) ** -3


if args.data:
    file = np.load(args.data)
    y, places = file["image"], np.column_stack([file["y"], file["x"]])
    truth = file["flux_mJy"] / file["mJy_per_unit"]
    model = vb.models.Restoration(file["psf"], sources=places)
else:
    print("No --data was given, so the stars are simulated.")
    random = np.random.default_rng(args.seed)
    count = 5 if args.small else args.stars
    side = round(20 * count**0.5)
    places, flux = random.uniform(6, side - 7, (count, 2)), 10 ** random.uniform(2.7, 5, count)
    row, column = np.indices((side, side))
    sky = 100 + 30 * np.sin(row / 40) + 20 * column / side
    rate = sky + sum(own * moffat((side, side), place) for own, place in zip(flux, places))
    y = 100 + 2 * random.poisson(rate) + random.normal(0, 5, rate.shape)
    psf = moffat((25, 25), (12, 12))
    truth = flux * psf.sum()  # A flux is the light within the PSF's array.
    model = vb.models.Restoration(psf, gain=2, offset=100, read_noise=5, sources=places.round())

posterior, seconds = study.timed(vb.fit, model, y, progress=False)
found, std, scene = (
    own.numpy() for own in (posterior.mean("flux"), posterior.std("flux"), posterior.mean("x"))
)
shown = truth.argsort()[:: max(len(truth) // 9, 1)]
study.table(
    ("true flux", "found", "std"), [(truth[i], float(found[i]), float(std[i])) for i in shown]
)
print(f"median error {100 * np.median(np.abs(found / truth - 1)):.1f} %, in {seconds:.0f} s")
print(
    f"flux errors in stds, root mean square: {np.sqrt(np.mean(((found - truth) / std) ** 2)):.2f}"
)
if not args.data:
    moves = (posterior.mean("position").numpy() - places) / posterior.std("position").numpy()
    print(f"the same for positions: {np.sqrt(np.mean(moves**2)):.2f}")
    print(f"the deepest ring: {((scene - sky) / posterior.std('x').numpy()).min():.1f} stds")

left, middle, right = study.panels(1, 3, (4.6, 4.2))
for ax, title, picture in ((left, "data", y), (middle, "the scene without its sources", scene)):
    ax.imshow(np.arcsinh(picture - np.median(picture)), cmap="gray", vmin=-4, vmax=9)
    ax.set(title=title, xticks=[], yticks=[])
right.errorbar(truth, found / truth, std / truth, fmt=".")
right.set(xscale="log", xlabel="true flux", ylabel="found over true", ylim=(0.6, 1.4))
study.save(args.out, "star_field")
