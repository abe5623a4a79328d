"""Small fits whose models miss their data, one for each check against the data."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import ndimage, signal
from skimage import data

import pyro_vbinv as vb
from pyro_vbinv.models import Restoration
from pyro_vbinv.operators import ParallelBeam
from tests import helpers as h

CAMERA = data.camera().reshape(256, 2, 256, 2).mean((1, 3)) / 255
TIMES = np.linspace(-1, 1, 400)


def white(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def correlated(*shape, width=1.0):
    noise = ndimage.gaussian_filter(white(*shape), (width, width, 0)[: len(shape)])
    return noise / noise.std()


def gaussian(width, reach=6):
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    return np.outer(taps, taps) / taps.sum() ** 2


def moffat(shape, place, width=3.0):
    """A star of unit flux, from its formula."""
    squares = sum((index - at) ** 2 for index, at in zip(np.indices(shape), place))
    return 2 / (np.pi * width**2) * (1 + squares / width**2) ** -3


def quick(model, *args):
    return vb.fit(model, *args, effort="quick", progress=False)


def line(y, likelihood=None):
    def model():
        mean = h.normal("a") + h.normal("b") * torch.tensor(TIMES)
        fn = (
            likelihood(mean)
            if likelihood
            else dist.Normal(mean, pyro.sample("s", dist.HalfCauchy(1.0)))
        )
        pyro.sample("y", fn.to_event(1), obs=torch.tensor(y))

    return h.fit(model)


def line_through_a_curve():
    return line(0.3 * np.sin(40 * TIMES) + 0.2 * white(400))


def noise_that_grows():
    return line(5 * TIMES + (1.1 + TIMES) * white(400))


def overdispersed_counts():
    counts = 5.0 * np.random.default_rng(0).poisson(4 * np.exp(TIMES))
    return line(counts, lambda mean: dist.Poisson(mean.exp()))


def understated_noise():
    return quick(Restoration(noise=0.02), CAMERA[20:68, 60:108] + 0.08 * white(48, 48))


def narrow_psf():
    y = signal.convolve(CAMERA[30:106, 80:156], gaussian(1.6), "valid")
    return quick(Restoration(gaussian(1.0)), y + 0.005 * white(*y.shape))


def scan(truth, angles, detectors, side):
    y = ParallelBeam(truth.shape, angles, detectors) @ truth + 0.1 * torch.tensor(
        white(len(angles), detectors)
    )
    return quick(Restoration(operator=ParallelBeam((side, side), angles, detectors)), y)


def scan_of_a_wider_object():
    return scan(vb.problems.shepp_logan((41, 41)), np.arange(0, np.pi, 0.16), 21, 21)


def limited_angle():
    return scan(vb.problems.shepp_logan((24, 24)), np.arange(0, 1.6, 0.1), 34, 24)


def star_between_pixels():
    y = 600 * moffat((15, 15), (7.3, 7.4)) + 0.01 * white(15, 15)
    return h.fit(Restoration(moffat((7, 7), (3, 3)), noise=0.01), y, tol=0.02)


def one_lonely_datum():
    def model():
        x = h.normal("x", 2, scale=1e8)
        pyro.sample("y", dist.Normal(x[[0, 0, 1]], 1.0).to_event(1), obs=torch.ones(3))

    return h.fit(model)
