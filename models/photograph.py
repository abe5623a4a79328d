"""Restore a crop of a photograph that SciPy blurred, with error bars and nothing to tune."""

import _study as study
import numpy as np
import torch
from scipy import ndimage
from skimage import data, transform

import pyro_vbinv as vb

args = study.options(__doc__, picture="camera", size=96, noise=0.01)
size = 24 if args.small else args.size
picture = getattr(data, args.picture)() / 255
coloured = picture.ndim == 3
scene = transform.rescale(picture, 0.5, channel_axis=-1 if coloured else None)
psf, crop = np.eye(9) / 9, np.s_[24 : 24 + size, 60 : 60 + size]  # a diagonal camera shake
blurred = ndimage.convolve(scene, psf[..., None] if coloured else psf)[crop]
truth = torch.tensor(scene[crop])
y = torch.tensor(blurred) + args.noise * torch.randn(truth.shape)

posterior, seconds = study.timed(vb.fit, vb.models.Restoration(psf), y, progress=False)
posterior.summary()
print(f"\n{size} × {size} pixels in {seconds:.1f} s")
before, after = (study.psnr(estimate, truth) for estimate in (y, posterior.mean("x")))
print(f"PSNR: {before:.1f} dB before, {after:.1f} dB after")
print(f"noise level: {posterior.mean('noise'):.4f} found, {args.noise:.4f} true")
print(f"coverage of the 95 % intervals: {study.coverage(posterior, 'x', truth):.1f} %")
vb.plots.image(posterior, truth=truth, data=y)
study.save(args.out, "photograph")
