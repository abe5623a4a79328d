"""A hollow fluorescent bead under a widefield microscope, whose noise grows with the light.

With --data, a stack from github.com/hammerlab/flowdec: an .npz file with `stack` and its `psf`.
Otherwise a simulated one. The result is judged by how dark the bead's middle comes out.
"""

import _study as study
import numpy as np
from scipy import signal

import pyro_vbinv as vb

args = study.options(__doc__, data="")
if args.data:
    file = np.load(args.data)
    stack, psf = file["stack"], file["psf"]
else:
    print("No --data was given, so the stack is simulated.")
    radius = np.linalg.norm(np.indices((18, 22, 22)).T - [8.5, 10.5, 10.5], axis=-1).T
    depth, row, column = np.ogrid[-2:3, -2:3, -2:3]
    psf = np.exp(-(depth**2 / 4 + row**2 / 2 + column**2 / 2))
    light = signal.convolve(20 + 500 * (np.abs(radius - 4) < 1), psf / psf.sum(), "valid")
    stack = 1.0 * np.random.default_rng(0).poisson(light)

model = vb.models.Restoration(psf, nonnegative=True, noise="growing")
posterior, seconds = study.timed(vb.fit, model, stack, progress=False)
posterior.summary()
volumes = {"data": stack, "posterior mean": posterior.mean("x").numpy()}
is_bright = stack > (stack.max() + stack.min()) / 2
middle = tuple(np.argwhere(is_bright).mean(0).round().astype(int))
rows = [(name, float(own[middle] / own[middle[0]].max())) for name, own in volumes.items()]
study.table(("", "the middle over the shell"), rows)
print(f"{seconds:.1f} s")
for axes, (name, volume) in zip(study.panels(2, 2).T, volumes.items()):
    for ax, section in zip(axes, (volume[middle[0]], volume[:, middle[1]])):
        ax.imshow(section, cmap="gray")
        ax.set(title=name, xticks=[], yticks=[])
study.save(args.out, "bead")
