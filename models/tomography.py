"""Sparse-view CT, Dumitru's application, against filtered back-projection."""

import _study as study
import torch
from skimage.transform import iradon

import pyro_vbinv as vb

args = study.options(__doc__, size=127, views=24, noise=0.2)
size = 23 if args.small else args.size  # odd, so that scikit-image's centre is ours
truth = vb.problems.shepp_logan((size, size))
K = vb.operators.ParallelBeam(truth.shape, args.views)
problem = vb.problems.Problem(K, truth, K @ truth + args.noise * torch.randn(K.output_shape))

filtered = {
    name: torch.tensor(
        iradon(problem.data.T.numpy(), K.angles.rad2deg().numpy(), size, name, circle=False)
    )
    for name in ("ramp", "shepp-logan", "hann")
}
best = min(filtered, key=lambda name: problem.error(filtered[name]))
rows = [(f"back-projection, {best} filter (the best of three)", problem.error(filtered[best]), "")]
for prior in ("laplace", "cauchy"):
    posterior, seconds = study.timed(
        study.fit, vb.models.Deblurring(K, prior=prior, noise=args.noise), problem.data
    )
    rows.append(
        (f"{prior} field, {posterior.solver} solver", problem.error(posterior.mean("x")), seconds)
    )
study.table(("method", "relative error", "seconds"), rows)
axes = vb.plots.image(posterior, truth=truth, data=filtered[best])
axes[1].set_title("back-projection")
study.save(args.out, "tomography")
