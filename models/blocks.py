"""The Blocks signal under no, moderate and large blur (Maestrini, Aykroyd and Wand, Figure 2)."""

import _study as study

import pyro_vbinv as vb

args, rows = study.options(__doc__), []
for width, ax in zip((0, 2, 5), study.panels(1, 3)):
    problem = vb.problems.blurred(vb.problems.blocks(100), width, noise=1.0)
    # Without blur the data cannot tell noise from signal, so its level is stated.
    model = vb.models.Deblurring(problem.operator, noise=None if width else 1.0)
    posterior = study.fit(model, problem.data, collapsed=True)
    errors = problem.error(problem.data), problem.error(posterior.mean("x"))
    rows.append((width, *errors, study.coverage(posterior, "x", problem.truth)))
    vb.plots.signal(posterior, truth=problem.truth, data=problem.data, ax=ax).set_title(
        f"δ = {width}"
    )
study.table(("δ", "error of the data", "error of the mean", "coverage %"), rows)
study.save(args.out, "blocks")
