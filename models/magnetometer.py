"""A gradiometer survey with skewed noise and a horseshoe field (Maestrini et al., S.5)."""

import _study as study
import pyro
import pyro.distributions as dist
import torch

import pyro_vbinv as vb
from pyro_vbinv import distributions as vd

args = study.options(__doc__, skewness=4.0)
truth = torch.zeros(40, 20)  # susceptibility, in thousandths
truth[6:9, 2:18] = truth[9:26, 15:18] = 1.5  # a ditch
truth[16:21, 4:9], truth[30:35, 9:14] = 2.5, 2.0  # two pits
truth = truth[::2, ::2] if args.small else truth
K = vb.operators.Magnetometer(truth.shape, field=48.0)
L = vb.operators.Differences(truth.shape)
y = vd.SkewNormal(K @ truth, 0.5, args.skewness).sample()


def model(y: torch.Tensor) -> None:
    variance = pyro.sample("variance", vd.InverseChi2(0.01, 0.01))
    skewness = pyro.sample("skewness", dist.Normal(0.0, 10.0))
    scale = pyro.sample("scale", dist.HalfCauchy(1e5))
    x = pyro.sample("x", vd.MarkovField(L, vd.Horseshoe(), scale))
    pyro.sample("y", vd.SkewNormal(K @ x, variance.sqrt(), skewness).to_event(2), obs=y)


posterior, seconds = study.timed(study.fit, model, y, tol=1e-4)
found, (low, high) = posterior.mean("x") > 0.75, posterior.interval("skewness")
print(f"{posterior.num_iterations} sweeps, {seconds:.1f} s")
print(f"relative error {vb.problems.Problem(K, truth, y).error(posterior.mean('x')):.3f}")
print(f"cells rightly called feature or soil: {100 * (found == (truth > 0)).double().mean():.1f} %")
print(f"skewness {posterior.mean('skewness'):.2f} ({low:.2f} to {high:.2f}), true {args.skewness}")
print(f"noise scale {posterior.mean('variance').sqrt():.3f}, true 0.5")
vb.plots.image(posterior, truth=truth, data=y)
study.save(args.out, "magnetometer")
