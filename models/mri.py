"""Parallel MRI: a complex image from under half of k-space, through four coils.

NumPy simulates the scan on a grid twice as fine, so the data hold detail that the operator lacks.
"""

from collections.abc import Callable

import _study as study
import numpy as np
import torch
from skimage import data, transform

import pyro_vbinv as vb

args = study.options(__doc__, size=128, coils=4, noise=0.01)
size, random = 24 if args.small else args.size, np.random.default_rng(0)


def scanner(side: int) -> tuple[np.ndarray, np.ndarray]:
    """A smooth phase, and the sensitivities of coils on a ring."""
    down, right = np.meshgrid(*[2 * (np.arange(side) - side // 2) / side] * 2, indexing="ij")
    places = 1.4 * np.exp(2j * np.pi * np.arange(args.coils) / args.coils)
    maps = 1 / (right + 1j * down - places[:, None, None])
    return np.exp(1j * (1.5 * down + right**2)), maps / np.linalg.norm(maps, axis=0)


def centred(transformation: Callable[..., np.ndarray], array: np.ndarray) -> np.ndarray:
    shifted = np.fft.ifftshift(array, (-2, -1))
    return np.fft.fftshift(transformation(shifted, norm="ortho"), (-2, -1))


phase, fine_maps = scanner(2 * size)
fine = transform.resize(data.shepp_logan_phantom(), phase.shape) * phase
band = np.s_[..., size // 2 : size // 2 + size, size // 2 : size // 2 + size]
truth = centred(np.fft.ifft2, centred(np.fft.fft2, fine)[band] / 2)  # a full, noiseless scan
kspace = centred(np.fft.fft2, fine * fine_maps)[band] / 2
kspace += args.noise * (random.standard_normal((*kspace.shape, 2)) @ [1, 1j])
lines = (np.abs(np.arange(size) - size // 2) <= size // 16) | (random.random(size) < 0.22)
mask, maps = np.broadcast_to(lines[:, None], (size, size)), scanner(size)[1]

K = vb.operators.Fourier((size, size), mask, maps)
posterior, seconds = study.timed(study.fit, vb.models.Restoration(operator=K), kspace[:, mask])
posterior.summary()
image = torch.view_as_complex(posterior.mean("x")).numpy()
filled = (K.T @ kspace[:, mask]).numpy()


def error(estimate: np.ndarray) -> float:
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


A = K.T @ K
ridge = []
for weight in np.geomspace(1e-3, 1e-1, 5):
    step = np.zeros_like(filled)
    for _ in range(200):  # the operator's norm is at most one, so plain gradient steps converge
        step += filled - (A @ step).numpy() - weight * step
    ridge.append(error(step))
print(f"\n{100 * mask.mean():.0f} % of k-space, {seconds:.1f} s")
rows = [("zero filling", error(filled)), ("SENSE, best ridge", min(ridge))]
study.table(("method", "relative error"), [*rows, ("Restoration", error(image))])
print(f"noise level: {posterior.mean('noise'):.4f} found, {args.noise:.4f} true")
coverage = study.coverage(posterior, "x", torch.view_as_real(torch.tensor(truth)))
print(f"coverage of the 95 % intervals: {coverage:.1f} %")

pictures = {
    "truth": np.abs(truth),
    "zero filling": np.abs(filled),
    "mean": np.abs(image),
    "standard deviation": posterior.std("x").norm(dim=-1),
}
for ax, (title, values) in zip(study.panels(1, 4, (3.6, 3.2)), pictures.items()):
    ax.figure.colorbar(ax.imshow(values, cmap="magma" if "dev" in title else "gray"), ax=ax)
    ax.set(title=title, xticks=[], yticks=[])
study.save(args.out, "mri")
