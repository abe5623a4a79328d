"""What a case of advice is, and the small regression on which most refusals are tried.

That model has a coefficient b and a scale s. Its right answer comes from a grid over the two.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyro_vbinv as vb
from pyro_vbinv import _thresholds as thresholds

N = 80
T, NOISE = torch.tensor(np.random.RandomState(0).randn(2, N))
Y, SEEN = 0.7 * T + 0.8 * NOISE, torch.arange(N) % 5 > 0
COUNTS, BITS, PAIRS = Y.exp().round(), (Y > 0).double(), Y.reshape(-1, 2)
GAPS = np.where(SEEN, Y, np.nan)


class Advice(NamedTuple):
    """One piece of advice, with a call that gets it and a call that follows it.

    Attributes:
        words: They quote the piece, as it stands in the source.
        given: It raises an error, warns, or returns a posterior whose summary has the advice.
        followed: It does as the piece says, and asserts that the result is right.
        is_slow: Whether only the slow tier runs it.
    """

    words: str
    given: Callable
    followed: Callable
    is_slow: bool = False


def slow(*cases):
    return [case._replace(is_slow=True) for case in cases]


def alternatives(given, followers):
    """Return the cases of one message, from what follows each of its pieces."""
    return [Advice(words, given, followed) for words, followed in followers.items()]


def best(model, *args, **options):
    return vb.fit(model, *args, progress=False, **options)


def thoroughly(model, *args):
    """Fit at the highest effort, but with the budget for chains that is usual."""
    with mock.patch.dict(thresholds.CHECK_FLOPS, thorough=1.2e11):
        return best(model, *args, effort="thorough")


def sampled(model, *args, **options):
    return vb.sample(model, *args, progress=False, **options)


def quietly(call, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vb.FitWarning)
        return call(*args, **options)


def observe(fn, y=Y, name="y"):
    return pyro.sample(name, fn.to_event(len(fn.batch_shape)), obs=y)


def as_model(body):
    def model():
        s = pyro.sample("s", dist.LogNormal(0.0, 0.5))
        body(pyro.sample("b", dist.Normal(0.0, 2.0)), s)

    return model


def plain(b, s):
    observe(dist.Normal(b * T, s))


def normal(b, s):
    return dist.Normal(b * T, s).log_prob(Y)


def masked(b, s):
    return normal(b, s) * SEEN


def logistic(b, s):
    return dist.Bernoulli(logits=b * T).log_prob(BITS)


PLAIN = as_model(plain)
LOGISTIC = as_model(lambda b, s: observe(dist.Bernoulli(logits=b * T), BITS))


def moments(result, name):
    """Return a site's mean and std under a posterior, a sampler or draws by site."""
    if isinstance(result, vb.Posterior):
        return result.mean(name), result.std(name)
    draws = (result if isinstance(result, dict) else result.get_samples())[name]
    return draws.mean(0), draws.std(0)


def assert_right(result, exact=normal, shift=0.1, width=0.1, name="b"):
    """The coefficient has the moments that the grid gives under the log likelihoods `exact`."""
    b, logs = torch.meshgrid(
        torch.linspace(-0.5, 3.5, 121), torch.linspace(-1.2, 0.6, 37), indexing="ij"
    )
    density = exact(b[..., None], logs.exp()[..., None]).sum(-1)
    density = density - (b / 2) ** 2 / 2 - (logs / 0.5) ** 2 / 2
    weights, b = density.flatten().softmax(0), b.flatten()
    spread = (weights @ (b - weights @ b) ** 2).sqrt()
    mean, std = moments(result, name)
    assert abs(mean - weights @ b) < shift * spread and abs(std / spread - 1) < width


def assert_roughly_right(draws, exact=normal):
    """The same for the 150 draws of a short chain."""
    assert_right(draws, exact, 0.35, 0.25)


def assert_covers(result, name, truth, share=0.9):
    """This share of a site's true elements lie within three standard deviations of their means."""
    mean, std = moments(result, name)
    assert ((mean - torch.as_tensor(truth)).abs() < 3 * std).double().mean() >= share
