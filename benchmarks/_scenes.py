"""The whole frames that `_frames.py` restores: simulated by SciPy, or real measurements."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import signal
from skimage import color, data, transform

import pyro_vbinv as vb


class Scene(NamedTuple):
    """What `restore.py` is given, and what its result is judged by."""

    given: dict[str, Any]
    truth: np.ndarray


def gaussian(width: float, reach: int | None = None) -> np.ndarray:
    reach = round(4 * width) if reach is None else reach
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    return np.outer(taps, taps) / taps.sum() ** 2


def moffat(side: int) -> np.ndarray:
    """A telescope's PSF, which is not separable and has wide wings."""
    offsets = np.arange(side) - side // 2
    psf = (1 + (offsets[:, None] ** 2 + offsets**2) / (side / 8) ** 2) ** -3.0
    return psf / psf.sum()


def photograph(side: int) -> np.ndarray:
    """A square of real detail: part of `camera`, or a mosaic of photographs at their own size."""
    if side <= 190:
        return (data.camera()[::2, ::2] / 255)[24:, 60:][:side, :side]
    if side <= 300:
        return (data.camera() / 255)[40:, 120:][:side, :side]
    tiles = [data.camera() / 255, color.rgb2gray(data.astronaut()), data.moon() / 255]
    tiles += [data.brick() / 255, color.rgb2gray(data.immunohistochemistry())]
    count = -(-side // 512)
    rows = [[tiles[(2 * i + j) % len(tiles)] for j in range(count)] for i in range(count)]
    return np.block(rows)[:side, :side]


def _framed(scene: np.ndarray, psf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The blurred frame, which holds light from outside it, and the scene under it."""
    kernel = psf.reshape(psf.shape + (1,) * (scene.ndim - 2))
    blurred = signal.fftconvolve(scene, kernel, "valid", axes=(0, 1))
    reach = len(psf) // 2
    return blurred, scene[reach:, reach:][: len(blurred), : blurred.shape[1]]


def _noisy(clean: np.ndarray, noise: float) -> np.ndarray:
    return clean + noise * np.random.default_rng(0).standard_normal(clean.shape)


def blurred(side: int, psf: np.ndarray) -> Scene:
    clean, truth = _framed(photograph(side + len(psf) - 1), psf)
    return Scene({"y": _noisy(clean, 0.01), "psf": psf}, truth)


def colour() -> Scene:
    psf = gaussian(1.5)
    clean, truth = _framed(np.pad(data.astronaut() / 255, [(6, 6), (6, 6), (0, 0)], "reflect"), psf)
    return Scene({"y": _noisy(clean, 0.01), "psf": psf}, truth)


def denoising(side: int) -> Scene:
    truth = photograph(side)
    return Scene({"y": _noisy(truth, 0.08)}, truth)


def inpainting(side: int) -> Scene:
    truth = photograph(side)
    mask = np.random.default_rng(1).random(truth.shape) < 0.5
    return Scene({"y": _noisy(truth, 0.02), "mask": mask}, truth)


def counts(side: int) -> Scene:
    psf = gaussian(1.8, 6)
    scene = photograph(side + len(psf) - 1)
    rate, truth = _framed(scene * 50 / scene.mean(), psf)
    y = np.random.default_rng(0).poisson(rate.clip(0) + 1)
    return Scene({"y": y, "psf": psf, "likelihood": "poisson", "background": 1.0}, truth)


def scan(side: int) -> Scene:
    """scikit-image projects a phantom from a quarter as many views as it has columns."""
    truth = transform.resize(data.shepp_logan_phantom(), (side, side))
    degrees = np.linspace(0, 180, max(side // 4, 8), endpoint=False)
    clean = transform.radon(truth, degrees).T
    given = {"angles": np.deg2rad(degrees), "center": side // 2, "shape": truth.shape}
    return Scene({"y": _noisy(clean, 0.01 * clean.std()), **given}, truth)


def measurements(name: str) -> Any:
    """The arrays of a file in the folder that MEASUREMENTS names, or None if it is absent."""
    path = Path(os.environ.get("MEASUREMENTS", ""), f"{name}.npz")
    if not path.exists():
        print(f"Skipped: set MEASUREMENTS to the folder that holds {name}.npz.")
        return None
    return np.load(path)


def shake(file: Any, scene: int, kernel: int) -> Scene:
    given = {"y": file["shaken"][scene, kernel], "psf": file[f"psf{kernel}"], "noise": 2.0}
    return Scene(given, file["sharp"][scene].astype(float))


def tooth(file: Any) -> tuple[Scene, vb.operators.ParallelBeam]:
    """Sixty views, binned by two. The truth is the other views, which the operator predicts."""
    sinogram = file["sinogram"].astype(float).reshape(len(file["degrees"]), -1, 2).mean(2)
    angles = np.deg2rad(file["degrees"].astype(float))
    used = np.isin(np.arange(len(angles)), np.arange(0, 180, 3))
    center = vb.operators.find_center(sinogram[used], angles[used])
    given = {"y": sinogram[used], "angles": angles[used], "center": center, "shape": (256, 256)}
    others = vb.operators.ParallelBeam((256, 256), angles[~used], sinogram.shape[1], center)
    return Scene(given, sinogram[~used]), others


def bead(file: Any) -> dict[str, Any]:
    return {"y": file["stack"], "psf": file["psf"], "nonnegative": True}
