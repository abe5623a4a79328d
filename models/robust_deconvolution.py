"""Spikes behind a blur, with outliers in the data: Dumitru's noise models side by side."""

import _study as study
import torch

import pyro_vbinv as vb

args, truth = study.options(__doc__), torch.zeros(200)
truth[[20, 55, 63, 110, 150, 172]] = torch.tensor([8.0, -6.0, 5.0, 9.0, -7.0, 4.0])
problem, rows = vb.problems.blurred(truth, width=2.0, noise=0.03), []
problem.data[torch.randperm(200)[:12]] += 2 * torch.randn(12)
for likelihood, ax in zip(("normal", "laplace", "student_t"), study.panels(1, 3)):
    model = vb.models.SparseInversion(problem.operator, prior="horseshoe", likelihood=likelihood)
    posterior = study.fit(model, problem.data)
    rows.append((likelihood, problem.error(posterior.mean("x")), posterior.elbo))
    vb.plots.signal(posterior, truth=truth, data=problem.data, ax=ax).set_title(
        f"{likelihood} noise"
    )
study.table(("noise model", "relative error", "ELBO"), rows)
study.save(args.out, "robust_deconvolution")
