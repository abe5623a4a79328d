"""Blur and restore a photograph, with error bars (Maestrini, Aykroyd and Wand, section 5)."""

import _study as study

import pyro_vbinv as vb

args = study.options(__doc__, picture="camera", size=96, width=1.2, noise=20.0)
size = 24 if args.small else args.size
problem = vb.problems.blurred(
    2000 * vb.problems.picture(args.picture, (size, size)), args.width, args.noise, 3
)
model = vb.models.Deblurring(problem.operator)
guide = vb.AutoConjugate(model, solver="sparse")
posterior, seconds = study.timed(vb.CAVI(model, guide).run, problem.data)

print(f"{size} × {size} pixels in {seconds:.1f} s and {posterior.num_iterations} sweeps")
before, after = problem.error(problem.data), problem.error(posterior.mean("x"))
print(f"relative error: {before:.4f} before, {after:.4f} after")
print(f"noise level: {posterior.mean('noise'):.1f} found, {args.noise:.1f} true")
print(f"coverage of the 95 % intervals: {study.coverage(posterior, 'x', problem.truth):.1f} %")
vb.plots.image(posterior, truth=problem.truth, data=problem.data)
study.save(args.out, "deblurring")
