"""Deblurring against the first release, which is taken from git."""

from functools import partial
from typing import Any

import numpy as np
import torch
from _harness import ROOT, Result, error, fit, in_turns, isolated, released, row, script

import pyro_vbinv as vb

RELEASE = "20edff1"


def _problem(shape: tuple[int, int], width: float, radius: int, noise: float) -> Any:
    return vb.problems.blurred(vb.problems.picture("camera", shape).double(), width, noise, radius)


def _both(
    shape: tuple[int, int],
    width: float,
    radius: int,
    noise: float = 0.01,
    repeats: int = 2,
    rounds: int = 3,
) -> tuple[Result, Result]:
    y = _problem(shape, width, radius, noise).data.numpy()
    given = {"y": y, "width": width, "radius": radius, "repeats": repeats}
    with released(RELEASE) as folder:
        sides = (partial(script, "deblur.py", given, path) for path in (ROOT, folder))
        ours, theirs = in_turns(*sides, rounds=rounds)
    return ours, theirs


def _apart(side: Result, reference: Result) -> str:
    shift = np.abs(side["mean"] - reference["mean"]) / reference["std"]
    spread = np.abs(side["std"] / reference["std"] - 1)
    return (
        f"means {np.median(shift):.3f} std (worst {shift.max():.3f}), "
        f"stds {np.median(spread):.1%} (worst {spread.max():.1%})"
    )


def release_exact() -> None:
    ours, theirs = _both((58, 29), 0.7, 5, noise=0.025, repeats=7)
    row("58 × 29, the release", ours, theirs, "4", _apart(ours, theirs))
    ours, theirs = _both((96, 96), 1.5, 5)
    row("96 × 96, width 1.5, the release", ours, theirs, "6", _apart(ours, theirs))


def _exact() -> Result:
    problem = _problem((256, 256), 2.0, 6, 0.01)
    model = vb.models.Deblurring(problem.operator)
    near = fit(model, problem.data)[0]
    posterior = fit(model, problem.data, solver="sparse", init=near, tol=1e-3)[0]
    return {"mean": posterior.mean("x").numpy(), "std": posterior.std("x").numpy()}


def release_iterative() -> None:
    (ours, theirs), exact = _both((256, 256), 2.0, 6), isolated(_exact)
    parts = (
        f"{name}: {_apart(side, exact)}, bias {np.median(side['std'] / exact['std']) - 1:+.1%}"
        for name, side in (("ours", ours), ("the release", theirs))
    )
    row("256 × 256, the release", ours, theirs, "2.5", f"from the exact fit, {'; '.join(parts)}")


def release_megapixel() -> None:
    sides = _both((1024, 1024), 2.0, 6, repeats=1, rounds=1)
    truth = torch.as_tensor(vb.problems.picture("camera", (1024, 1024)))
    quality = "error {:.4f} against {:.4f}".format(*(error(side["mean"], truth) for side in sides))
    row("1024 × 1024, the release", *sides, "2.5, under 2 GiB", quality)
