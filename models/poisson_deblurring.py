"""Two blobs under a periodic blur and Poisson noise, 128 × 128 (Arridge et al., Figure 13)."""

import _study as study
import torch

import pyro_vbinv as vb

args = study.options(__doc__)
n = 24 if args.small else 128
u, v = torch.meshgrid(*[torch.linspace(0, 1, n)] * 2, indexing="ij")
truth = (
    3 * (-((u - 0.35) ** 2 + (v - 0.3) ** 2) / 0.02).exp()
    + 4 * (-((u - 0.65) ** 2 + (v - 0.7) ** 2) / 0.01).exp()
)
K = vb.operators.GaussianBlur((n, n), 1.5**0.5, boundary="periodic")
problem = vb.problems.Problem(K, truth, torch.poisson((K @ truth).exp()))
model = vb.models.PoissonInversion(K, prior="h1", alpha=1 / 0.06)
posterior, seconds = study.timed(study.fit, model, problem.data)
mode = vb.MAP(model, progress=False).run(problem.data)["x"]

print(f"{posterior.solver} solver, {posterior.num_iterations} sweeps, {seconds:.1f} s")
print(
    f"relative error: mean {problem.error(posterior.mean('x')):.4f}, MAP {problem.error(mode):.4f}"
)
print(f"coverage of the 95 % intervals: {study.coverage(posterior, 'x', truth):.1f} %")
vb.plots.image(posterior, truth=truth, data=problem.data)
study.save(args.out, "poisson_deblurring")
