"""Priors for the generated non-Gaussian models, each stated for Pyro and again in NumPy."""

from dataclasses import dataclass

import numpy as np
import pyro
import pyro.distributions as dist
from scipy.special import gammaln

REAL = ("Normal", "Laplace", "Cauchy", "StudentT")


def normal(x, loc, scale):
    return -0.5 * ((x - loc) / scale) ** 2 - np.log(scale) - 0.5 * np.log(2 * np.pi)


def laplace(x, loc, scale):
    return -np.abs(x - loc) / scale - np.log(2 * scale)


def student(x, df, loc, scale):
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - 0.5 * np.log(np.pi * df) - np.log(scale)
    return constant - (df + 1) / 2 * np.log(1 + ((x - loc) / scale) ** 2 / df)


def gamma(x, shape, rate):
    return shape * np.log(rate) - gammaln(shape) + (shape - 1) * np.log(x) - rate * x


def uniform(x, low, high):
    return np.where((low <= x) & (x <= high), -np.log(high - low), -np.inf)


def softplus(x):
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


# Each kind's normalised log density and its sampler, with the arguments of Pyro's class.
KINDS = {
    "Normal": (normal, lambda rng, size, loc, scale: rng.normal(loc, scale, size)),
    "Laplace": (laplace, lambda rng, size, loc, scale: rng.laplace(loc, scale, size)),
    "Cauchy": (
        lambda x, loc, scale: student(x, 1, loc, scale),
        lambda rng, size, loc, scale: loc + scale * rng.standard_cauchy(size),
    ),
    "StudentT": (
        student,
        lambda rng, size, df, loc, scale: loc + scale * rng.standard_t(df, size),
    ),
    "HalfNormal": (
        lambda x, scale: normal(x, 0, scale) + np.log(2),
        lambda rng, size, scale: np.abs(rng.normal(0, scale, size)),
    ),
    "HalfCauchy": (
        lambda x, scale: student(x, 1, 0, scale) + np.log(2),
        lambda rng, size, scale: scale * np.abs(rng.standard_cauchy(size)),
    ),
    "Exponential": (
        lambda x, rate: np.log(rate) - rate * x,
        lambda rng, size, rate: rng.exponential(1 / rate, size),
    ),
    "Gamma": (gamma, lambda rng, size, shape, rate: rng.gamma(shape, 1 / rate, size) + 1e-300),
    "LogNormal": (
        lambda x, loc, scale: normal(np.log(x), loc, scale) - np.log(x),
        lambda rng, size, loc, scale: rng.lognormal(loc, scale, size),
    ),
    "Uniform": (uniform, lambda rng, size, low, high: rng.uniform(low, high, size)),
}


@dataclass
class Prior:
    """The prior of one site, whose elements are independent.

    The reference samples a positive site in the log. If `knee` is given, it does so only below
    that value, so that the ridge between two near-equal columns stays straight.
    """

    kind: str
    arguments: tuple
    shape: tuple = ()
    knee: float | None = None

    def __post_init__(self):
        self.arguments = tuple(float(f"{value:.7g}") for value in self.arguments)

    @property
    def positive(self):
        return self.arguments[0] == 0 if self.kind == "Uniform" else self.kind not in REAL

    def sample(self, name, plates):
        """The Pyro statement."""
        fn = getattr(dist, self.kind)(*self.arguments)
        if not self.shape:
            return pyro.sample(name, fn)
        if not plates:
            return pyro.sample(name, fn.expand(self.shape).to_event(1))
        with pyro.plate(f"{name}_plate", *self.shape):
            return pyro.sample(name, fn)

    def log_density(self, x):
        return KINDS[self.kind][0](x, *self.arguments)

    def draw(self, rng, size):
        return KINDS[self.kind][1](rng, size, *self.arguments)

    def constrain(self, t):
        """The value at the real coordinate t, and the log of its derivative."""
        if not self.positive:
            return t, 0.0
        if self.knee is None:
            return np.exp(t), t
        ramp = softplus(t)
        return self.knee * ramp, np.log(self.knee) + t - ramp

    def unconstrain(self, x):
        if not self.positive:
            return x
        if self.knee is None:
            return np.log(x)
        return x / self.knee + np.log(-np.expm1(-x / self.knee))
