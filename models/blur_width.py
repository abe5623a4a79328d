"""How a learned blur width depends on the prior. Maestrini et al. suggest learning it.

SciPy blurs two signals by a width of 2. The data show only how smooth the blurred signal is, and
the prior decides how much of that was the signal's own.
"""

from functools import partial

import _study as study
import pyro
import pyro.distributions as dist
import torch
from scipy import ndimage

import pyro_vbinv as vb

args = study.options(__doc__)
size = 40 if args.small else 200
SIGNALS = {
    "steps": vb.problems.blocks(size),
    "a photograph's row": vb.problems.picture("camera", (size, size))[size // 2],
}
PRIORS = {
    "normal first differences": (1, dist.Normal(0.0, 1.0)),
    "normal second differences": (2, dist.Normal(0.0, 1.0)),
    "Laplace first differences": (1, dist.Laplace(0.0, 1.0)),
}


def model(order: int, base: dist.Distribution, y: torch.Tensor) -> None:
    width = pyro.sample("width", dist.Uniform(0.3, 5.0))
    noise, scale = (pyro.sample(name, dist.HalfCauchy(10.0)) for name in ("noise", "scale"))
    L = vb.operators.Differences(size, order)
    x = pyro.sample("x", vb.distributions.MarkovField(L, base, scale))
    K = vb.operators.GaussianBlur(size, width, radius=15)
    pyro.sample("y", dist.Normal(K @ x, noise).to_event(1), obs=y)


rows = []
for name, truth in list(SIGNALS.items())[: 1 if args.small else None]:
    y = torch.tensor(ndimage.gaussian_filter1d(truth.numpy(), 2.0, mode="constant"))
    y += 0.02 * truth.std() * torch.randn(size)
    for prior, settings in list(PRIORS.items())[: 1 if args.small else None]:
        posterior = vb.fit(partial(model, *settings), y, progress=False)
        rows.append((name, prior, f"{posterior.mean('width'):.2f} ± {posterior.std('width'):.2f}"))
study.table(("signal", "prior", "width"), rows)
