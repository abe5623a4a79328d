"""`Restoration` on photographs that SciPy degraded, against scikit-image tuned on the truth."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from _harness import Result, isolated, peer, row, timed
from _scenes import gaussian
from scipy import ndimage
from skimage import color, data, restoration, transform

import pyro_vbinv as vb

NAMES = ("camera", "rocket", "grass", "clock")
CROP = np.s_[24:120, 60:156]
PAD = 24


class Task(NamedTuple):
    noise: float
    psf: np.ndarray | None
    seen: float  # the share of the pixels
    target: str


TASKS = {
    "denoising": Task(0.08, None, 1.0, "+0.15 dB"),
    "Gaussian blur": Task(0.01, gaussian(1.5), 1.0, "+0.7 dB"),
    "even shake": Task(0.01, np.eye(9) / 9, 1.0, "+4.5 dB"),
    "fading shake": Task(0.01, np.diag(np.arange(9.0, 0, -1)) / 45, 1.0, "+4.5 dB"),
    "half missing": Task(0.02, None, 0.5, "+0.5 dB"),
}


def _psnr(estimate: Any, truth: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((np.asarray(estimate) - truth) ** 2)))


def _degraded(name: str, task: Task) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The truth, the data and the mask. The whole scene is degraded, and then cropped."""
    picture = getattr(data, name)() / 255
    scene = transform.rescale(color.rgb2gray(picture) if picture.ndim == 3 else picture, 0.5)
    blurred, random = scene, np.random.default_rng(0)
    if task.psf is not None:
        blurred = ndimage.convolve(scene, task.psf)
    y = blurred[CROP] + task.noise * random.standard_normal((96, 96))
    return scene[CROP], y, random.random(y.shape) < task.seen


def _candidates(task: Task, y: np.ndarray, mask: np.ndarray) -> list[np.ndarray]:
    """What scikit-image offers for the task, over a range of its settings."""
    if task.seen < 1:
        return [restoration.inpaint_biharmonic(y * mask, ~mask)]
    results = []
    for padded in (np.pad(y, PAD, "symmetric"), np.pad(y, PAD, "edge")):
        if task.psf is None:
            weights = np.geomspace(0.01, 0.5, 25)
            results += [restoration.denoise_tv_chambolle(padded, weight) for weight in weights]
            continue
        for balance in np.geomspace(1e-4, 3, 25):
            results.append(restoration.wiener(padded, task.psf, balance, clip=False))
        for steps in (2, 5, 10, 20, 40, 80):
            results.append(restoration.richardson_lucy(padded.clip(1e-6), task.psf, steps, False))
    return [result[PAD:-PAD, PAD:-PAD] for result in results]


def _ours(task: Task, truth: np.ndarray, y: np.ndarray, mask: np.ndarray) -> Result:
    def work() -> vb.Posterior:
        posterior = vb.fit(model, y, mask if task.seen < 1 else None, progress=False)
        posterior.std("x")
        return posterior

    model = vb.models.Restoration(task.psf)
    posterior, seconds = timed(work)
    low, high = (end.numpy() for end in posterior.interval("x"))
    return {
        "psnr": _psnr(posterior.mean("x"), truth),
        "noise": float(posterior.mean("noise")) / task.noise,
        "coverage": 100 * float(np.mean((low <= truth) & (truth <= high))),
        "seconds": seconds,
    }


def _theirs(task: Task, truth: np.ndarray, y: np.ndarray, mask: np.ndarray) -> Result:
    results, seconds = timed(lambda: _candidates(task, y, mask))
    return {"psnr": max(_psnr(result, truth) for result in results), "seconds": seconds}


def _over_pictures(side: Callable[..., Result], task: Task) -> Result:
    results = [side(task, *_degraded(name, task)) for name in NAMES]
    lists = {key: np.array([result[key] for result in results]) for key in results[0]}
    return {**lists, "seconds": lists["seconds"].mean()}


def _spread(values: np.ndarray, form: str) -> str:
    return f"{values.mean():{form}} ({', '.join(f'{value:{form}}' for value in values)})"


def photographs() -> None:
    for title, task in TASKS.items():
        ours, theirs = (isolated(_over_pictures, side, task) for side in (_ours, _theirs))
        gains = ours["psnr"] - theirs["psnr"]
        quality = (
            f"{ours['psnr'].mean():.2f} dB, over the peer {_spread(gains, '+.2f')}; "
            f"noise over true {_spread(ours['noise'], '.2f')}; "
            f"intervals hold {_spread(ours['coverage'], '.0f')} %"
        )
        row(f"{title}, against scikit-image", ours, theirs, task.target, quality)
        if title == "denoising":
            truths, noisy, _ = zip(*(_degraded(name, task) for name in NAMES))
            other = peer("bm3d", noisy=noisy, noise=task.noise)
            gaps = ours["psnr"] - [_psnr(*pair) for pair in zip(other["mean"], truths)]
            row("denoising, against BM3D", ours, other, "", f"{_spread(gaps, '+.2f')} dB")
