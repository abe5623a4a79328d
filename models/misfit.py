"""Count how often the checks against the data warn, on right models and on wrong ones.

Each seed makes one problem: a crop of a photograph or a phantom, denoised, inpainted, deblurred,
counted or scanned. It is fitted by `Restoration` as it was made, and once more with a fault in the
PSF, the noise model or the grid.

    python models/misfit.py --first 0 --count 200 --only wrong
"""

import warnings
from typing import Any, NamedTuple

import _study as study
import numpy as np
import torch
from scipy import ndimage, signal
from skimage import color, data, transform

import pyro_vbinv as vb

PHOTOGRAPHS = (
    "camera astronaut coffee chelsea coins rocket moon brick grass text cell clock".split()
)
TASKS = "denoise", "inpaint", "blur", "shake", "counts", "scan"
MISLEADING = 0.7  # Intervals mislead if they hold less than this share of the truth.


class Problem(NamedTuple):
    """A model with its data, and the truth that "x" should match."""

    fault: str
    model: vb.models.Restoration
    args: tuple[Any, ...]
    truth: np.ndarray


def photograph(rng: np.random.Generator, side: int) -> Any:
    picture = getattr(data, rng.choice(PHOTOGRAPHS))() / 255
    picture = color.rgb2gray(picture) if picture.ndim == 3 else picture
    picture = transform.downscale_local_mean(picture, 2 if min(picture.shape) > 2.2 * side else 1)
    corners = [[rng.integers(size - side) for size in picture.shape] for _ in range(3)]
    return max((picture[i : i + side, j : j + side] for i, j in corners), key=np.std)


def gaussian(width: float) -> Any:
    taps = np.exp(-0.5 * (np.arange(-7, 8) / width) ** 2)
    return np.outer(taps, taps) / taps.sum() ** 2


def streak(length: float, angle: float) -> Any:
    psf = np.zeros((15, 15))
    for t in np.linspace(-length / 2, length / 2, 200):
        psf[round(7 + t * np.sin(angle)), round(7 + t * np.cos(angle))] += 1
    return psf / psf.sum()


def wrong_noise(
    rng: np.random.Generator, clean: Any, level: float
) -> tuple[str, Any, dict[str, Any]]:
    """Return the name of a fault of the noise, noise that has it, and the options of the model."""
    white = rng.normal(size=clean.shape)
    fault = rng.choice(["correlated", "growing", "understated"])
    if fault == "correlated":
        smooth = ndimage.gaussian_filter(white, rng.uniform(0.6, 1.5))
        return fault, level * smooth / smooth.std(), {}
    if fault == "growing":
        return fault, 2 * level * white * (0.05 + (clean - clean.min()) / np.ptp(clean)), {}
    return fault, level * white, {"noise": level / rng.uniform(2, 5)}


def scan(rng: np.random.Generator, is_wrong: bool) -> Problem:
    side = int(rng.choice([40, 48]))
    truth = vb.problems.shepp_logan((side, side)).numpy()
    if rng.random() < 0.5:
        inside = np.hypot(*(np.indices((side, side)) - (side - 1) / 2)) < side * rng.uniform(
            0.45, 0.7
        )
        truth = inside * (0.2 + photograph(rng, side))
    fault = rng.choice(["grid", "grid", "axis", "noise"]) if is_wrong else ""
    angles = np.linspace(0, np.pi, rng.integers(20, 50), endpoint=False)
    detectors = int(1.45 * side)
    K = vb.operators.ParallelBeam((side, side), angles, detectors)
    clean = (K @ torch.tensor(truth)).numpy()
    level = rng.uniform(0.005, 0.03) * clean.max()
    noise = level * rng.normal(size=clean.shape)
    options: dict[str, Any] = {}
    if fault == "noise":
        fault, noise, options = wrong_noise(rng, clean, level)
    y = clean + noise
    if fault == "grid":
        margin = int(rng.integers(side // 8, side // 4))
        truth = truth[margin:-margin, margin:-margin]
        cut = (detectors - len(truth)) // 2 * int(rng.random() < 0.5)
        y = y[:, cut : detectors - cut]
        K = vb.operators.ParallelBeam(truth.shape, angles, y.shape[1])
    if fault == "axis":
        K = vb.operators.ParallelBeam(
            (side, side), angles, detectors, center=detectors / 2 + rng.uniform(1, 3)
        )
    return Problem(fault, vb.models.Restoration(operator=K, **options), (y,), truth)


def problem(seed: int, is_wrong: bool) -> Problem:
    rng = np.random.default_rng(seed)
    task = TASKS[seed % len(TASKS)]
    if task == "scan":
        return scan(rng, is_wrong)
    scene = photograph(rng, int(rng.choice([64, 80, 96])) + 14)
    truth = scene[7:-7, 7:-7]
    width, length, angle = rng.uniform(0.8, 2), rng.uniform(5, 13), rng.uniform(0, np.pi)
    psf = {"blur": gaussian(width), "counts": gaussian(width), "shake": streak(length, angle)}.get(
        task
    )
    clean = truth if psf is None else signal.convolve(scene, psf, "valid").clip(0)
    level = rng.uniform(0.02, 0.1) if psf is None else 10 ** rng.uniform(-2.5, -1.7)
    mask = rng.random(truth.shape) < rng.uniform(0.5, 0.9) if task == "inpaint" else None
    fault = ""
    noise = level * rng.normal(size=clean.shape)
    options: dict[str, Any] = {}
    if is_wrong and psf is not None and rng.random() < 0.6:
        factor = rng.uniform(1.3, 2) ** rng.choice([-1, 1])
        fault = "wide PSF" if factor > 1 else "narrow PSF"
        psf = gaussian(width * factor)
        if task == "shake":
            fault, psf = (
                "other shake",
                streak(min(length * factor**0.5, 14), angle + rng.uniform(0, 0.6)),
            )
    elif is_wrong:
        fault, noise, options = wrong_noise(rng, clean, level)
    if task != "counts":
        return Problem(fault, vb.models.Restoration(psf, **options), (clean + noise, mask), truth)

    photons = 10 ** rng.uniform(1, 3)
    gain = rng.uniform(3, 10) if is_wrong and "PSF" not in fault else 1
    y = gain * rng.poisson(photons * clean + 1)
    model = vb.models.Restoration(psf, likelihood="poisson", background=gain)
    return Problem("gain" if gain > 1 else fault, model, (y,), gain * photons * truth)


def outcome(seed: int, is_wrong: bool) -> dict[str, Any]:
    """Fit one problem, and return its task, its fault, how often its intervals hold, and codes."""
    own = problem(seed, is_wrong)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vb.FitWarning)
        posterior = vb.fit(own.model, *own.args, progress=False)
        low, high = (end.numpy() for end in posterior.interval("x"))
    held = float(((low <= own.truth) & (own.truth <= high)).mean())
    codes = [found.code for found in posterior.diagnostics]
    return {
        "seed": seed,
        "task": TASKS[seed % len(TASKS)],
        "fault": str(own.fault),
        "held": round(held, 3),
        "codes": codes,
    }


def report(seeds: range, is_wrong: bool) -> None:
    outcomes = [outcome(seed, is_wrong) for seed in seeds]
    notable = [
        own for own in outcomes if own["held"] < MISLEADING or (own["codes"] and not is_wrong)
    ]
    study.table(("seed", "task", "fault", "held", "codes"), [[*own.values()] for own in notable])
    held = np.median([own["held"] for own in outcomes])
    print(f"In the median, the intervals hold {held:.2f} of the truth.")
    if not is_wrong:
        print(f"Of {len(seeds)} right models, {sum(bool(own['codes']) for own in outcomes)} warn.")
        return
    warned = sum(bool(own["codes"]) for own in notable)
    print(f"Of {len(seeds)} wrong models, {len(notable)} mislead, and {warned} of those warn.")


if __name__ == "__main__":
    args = study.options(__doc__, first=0, count=200, only="")
    for kind in [args.only] if args.only else ["right", "wrong"]:
        report(range(args.first, args.first + (1 if args.small else args.count)), kind == "wrong")
