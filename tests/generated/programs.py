"""Random linear Gaussian models in plain Pyro and torch. Nothing here uses the package.

A program makes the same choices on every call, since they depend on its seed and on shapes alone.
"""

import random
from contextlib import ExitStack

import numpy as np
import pyro
import pyro.distributions as dist
import torch
import torch.nn.functional as F
from pyro import poutine

ROWS = 9


class Chance(random.Random):
    """Choices, and constants that are rounded to `stored` and then held in `dtype`."""

    def __init__(self, seed, stored, dtype):
        super().__init__(seed)
        self.numbers, self.stored, self.dtype = np.random.RandomState(seed % 2**32), stored, dtype

    def held(self, values):
        return torch.as_tensor(values, dtype=torch.float64).to(self.stored).to(self.dtype)

    def normal(self, *shape, times=1.0, plus=0.0):
        return self.held(plus + times * self.numbers.standard_normal(shape))

    def positive(self, *shape, times=1.0):
        return self.held(times * self.numbers.uniform(0.5, 2, shape))

    def mask(self, *shape):
        mask = self.numbers.random_sample(shape) < 0.7
        mask.flat[0] = True
        return torch.as_tensor(mask)

    def index(self, size, count):
        return torch.as_tensor(self.numbers.randint(size, size=count))

    def axis(self, x):
        return self.randrange(x.dim())


def _matrix(x, c):
    sides = [n for n in range(1, x.numel() + 1) if x.numel() % n == 0]
    return x.reshape(c.choice(sides), -1)


def _narrowed(x, c):
    axis = c.axis(x)
    start = c.randrange(x.shape[axis])
    return x.narrow(axis, start, c.randint(1, x.shape[axis] - start))


def _signal(x):
    return x.clone().reshape(1, 1, -1)


def _filtered(x, c):
    spectrum = torch.fft.fft(x.flatten())
    return torch.fft.ifft(spectrum * torch.complex(*c.normal(2, x.numel()))).real.clone()


VIEWS = [
    _matrix,
    _narrowed,
    lambda x, c: x[c.randrange(len(x))] if x.dim() > 1 else x[None],
    lambda x, c: x[..., ::2],
    lambda x, c: x.transpose(0, -1),
    lambda x, c: x.flatten(),
    lambda x, c: x.unsqueeze(c.axis(x)) if x.dim() < 3 else x.movedim(0, -1),
    lambda x, c: _matrix(x, c).diagonal(),
    lambda x, c: x.contiguous(),
    lambda x, c: x.to(x.dtype),
]
COPIES = [
    lambda x, c: x.clone(),
    lambda x, c: x * c.normal(*x.shape),
    lambda x, c: x / c.positive(x.shape[-1]),
    lambda x, c: 0.5 * x - c.normal(*x.shape, times=c.unit),
    lambda x, c: c.normal(times=c.unit) - x,
    lambda x, c: -x.flip(c.axis(x)),
    lambda x, c: x.roll(1, c.axis(x)),
    lambda x, c: x.cumsum(c.axis(x)),
    lambda x, c: x.diff(dim=-1, prepend=x[..., -1:]),
    lambda x, c: x.sum(c.axis(x), keepdim=True),
    lambda x, c: x - x.mean(),
    lambda x, c: x @ c.normal(x.shape[-1], 3),
    lambda x, c: c.normal(2, len(m := _matrix(x, c))) @ m,
    lambda x, c: torch.einsum("...i,ji->...j", x, c.normal(2, x.shape[-1])),
    lambda x, c: x[c.index(len(x), 3)],
    lambda x, c: x[c.mask(*x.shape)],
    lambda x, c: torch.where(c.mask(*x.shape), x, c.normal(times=c.unit)),
    lambda x, c: x.masked_fill(c.mask(*x.shape), 0.0) + x.flatten()[0],
    lambda x, c: F.pad(x, (1, 0)),
    lambda x, c: _matrix(x, c).tril(),
    lambda x, c: x.flatten()[:3].expand(2, -1).clone(),
    lambda x, c: F.linear(x, c.normal(2, x.shape[-1]), c.normal(2, times=c.unit)),
    lambda x, c: F.conv1d(_signal(x), c.normal(1, 1, 3), c.normal(1, times=c.unit), padding=1)[0],
    lambda x, c: F.avg_pool1d(_signal(x), 2, ceil_mode=True)[0],
    lambda x, c: F.interpolate(_signal(x), 5, mode="linear")[0],
    lambda x, c: x.new_zeros(3).index_add(0, c.index(3, x.numel()), x.flatten()),
    _filtered,
    lambda x, c: x.double().to(x.dtype).clone(),
]
# The table has no rule for the first, and the others are not linear.
STRANGE = [
    lambda x, c: torch.lerp(x.clone(), x.flip(0), 0.25),
    lambda x, c: x.clone().clamp(max=c.unit),
    lambda x, c: x + 1e-3 * x.clone().square() / c.unit,
    lambda x, c: x.clone().relu_().clone(),
]
PAIRS = [
    lambda x, other, c: x + other,
    lambda x, other, c: torch.sub(x, other, alpha=0.5),
    lambda x, other, c: torch.where(c.mask(*x.shape), x, other),
    lambda x, other, c: torch.cat([x, other], c.axis(x)),
    lambda x, other, c: torch.stack([x.flatten(), other.flatten()], -1),
]


def _set(x, index, value):
    x[index] = value


def _increase(x, index, value):
    x[index] += value


WRITES = [
    lambda x, other, c: x.copy_(other),
    lambda x, other, c: x.add_(other),
    lambda x, other, c: x.sub_(c.normal(times=3 * c.unit)),
    lambda x, other, c: x.mul_(c.normal(*x.shape)),
    lambda x, other, c: x.div_(c.positive()),
    lambda x, other, c: x.neg_(),
    lambda x, other, c: x[0].zero_(),
    lambda x, other, c: x[..., -1].fill_(other.flatten()[0]),
    lambda x, other, c: x.masked_fill_(~c.mask(*x.shape), c.normal(times=c.unit)),
    lambda x, other, c: x.index_add_(0, c.index(len(x), len(x)), other),
    lambda x, other, c: x.cumsum_(-1),
    lambda x, other, c: _set(x, c.randrange(len(x)), other[0]),
    lambda x, other, c: _set(x[-1:], (..., 0), c.normal(times=c.unit)),
    lambda x, other, c: _set(x, mask := c.mask(*x.shape), other[mask]),
    lambda x, other, c: _increase(x[..., 0:1], c.mask(*x[..., 0:1].shape), other.flatten()[-1]),
]


def _like(x, source):
    """A new tensor of x's shape, filled from `source`."""
    return source.flatten()[torch.arange(x.numel()) % source.numel()].reshape(x.shape)


class Program:
    """A model of (X, y, first). With `first` it has a second data site, which reads no row of X."""

    def __init__(self, seed):
        c = random.Random(seed)
        self.seed, self.dtype = seed, c.choice([torch.float32, torch.float64])
        single = self.dtype == torch.float32
        self.unit = 10.0 ** c.choice([0, 0, -6, -2, 3, 8])
        self.level = self.unit * c.choice([0, 0, 30] if single else [0, 0, 1e3, 1e6])
        self.solver = c.choice(["auto", "auto", "dense", "sparse", "dual"])
        self.side = None  # the second site's data, once they are drawn
        self.imputes = False

    def __call__(self, X, y=None, first=True):
        c = Chance(self.seed, self.dtype, X.dtype)
        c.unit = self.unit
        pool = self._unknowns(c)
        for _ in range(c.randint(1, 9)):
            self._operate(pool, c)
        pyro.deterministic("shown", c.choice(pool).clone())
        side = self._second_site(c.choice(pool).clone(), c, first)
        features = _like(X[0], torch.cat([part.flatten() for part in (pool[-1], c.choice(pool))]))
        mean = X @ features
        if side is not None:
            mean = mean + side.mean()
        with pyro.plate("rows", len(X)), poutine.scale(scale=c.choice([1.0, 1.0, 2.5])):
            pyro.sample("y", dist.Normal(mean, c.positive(times=self.unit / 2)), obs=y)

    def _unknowns(self, c):
        pool = []
        for name in "abc"[: c.randint(1, 3)]:
            shape = c.choice([(), (1,), (3,), (4,), (2, 3), (3, 2), (2, 1, 2)])
            loc = c.normal(*shape, times=self.unit, plus=self.level)
            if pool and c.random() < 0.3:
                loc = _like(loc, pool[0])
            prior, plates = (
                dist.Normal(loc, c.positive(*shape, times=3 * self.unit)),
                c.randint(0, len(shape)),
            )
            with ExitStack() as stack:
                for k in range(plates):
                    stack.enter_context(pyro.plate(f"{name}{k}", shape[k], dim=k - plates))
                value = pyro.sample(name, prior.to_event(len(shape) - plates))
            pool.append(torch.atleast_1d(value).clone())
        return pool

    def _operate(self, pool, c):
        x, kind = pool[-1] if c.random() < 0.6 else c.choice(pool), c.random()
        other = _like(x, c.choice(pool))
        if kind < 0.27:
            pool.append(c.choice(VIEWS)(x, c))
        elif kind < 0.55:
            pool.append(c.choice(COPIES)(x, c))
        elif kind < 0.62:
            pool.append(c.choice(PAIRS)(x, other, c))
        elif kind < 0.70:  # a constant buffer, with a view that is taken before the write
            buffer = c.choice(
                [torch.zeros(2, *x.shape, dtype=x.dtype), c.normal(2, *x.shape, times=c.unit)]
            )
            if x.requires_grad:  # autograd cannot write through old views of a constant
                buffer = buffer + 0 * x
            pool += [buffer.flatten(1), buffer.flatten()[1:]]
            c.choice(WRITES[:2])(buffer[1], x, c)
        elif kind < 0.99:
            c.choice(WRITES)(x, other, c)
        else:
            pool.append(c.choice(STRANGE)(x, c))

    def _second_site(self, mean, c, first):
        """Returns its imputed values, if the last site is to read them."""
        style = c.choice(["plain", "event", "method", "handler", "weights", "obs_mask", "imputed"])
        fn = dist.Normal(mean, c.positive(*mean.shape, times=self.unit / 2))
        seen, weights = c.mask(*mean.shape), c.positive(*mean.shape)
        if self.side is None:
            self.side = (mean + fn.scale * c.normal(*mean.shape)).detach().to(self.dtype)
        else:
            c.normal(*mean.shape)
        self.imputes = style == "imputed"
        if not first:
            return None
        data, options = self.side.to(mean.dtype), {}
        with ExitStack() as stack:
            if style == "event":
                fn = fn.to_event(mean.dim())
            elif style == "method":
                fn = fn.mask(seen).to_event(mean.dim())
            else:
                for k, size in enumerate(mean.shape):
                    stack.enter_context(pyro.plate(f"side{k}", size, dim=k - mean.dim()))
            if style == "handler":
                stack.enter_context(poutine.mask(mask=seen))
            elif style == "weights":
                stack.enter_context(poutine.scale(scale=weights))
            elif style in ("obs_mask", "imputed"):
                options["obs_mask"] = seen
            if style in ("method", "handler", "obs_mask", "imputed"):
                data = torch.where(seen, data, 77 * self.unit)
            value = pyro.sample("side", fn, obs=data, **options)
        return value if style == "imputed" else None

    def simulate(self):
        """Inputs and data, drawn from the model itself."""
        X = Chance(self.seed + 1, self.dtype, self.dtype).normal(ROWS + 3, 6)
        with torch.random.fork_rng():
            torch.manual_seed(self.seed)
            y = poutine.trace(self).get_trace(X).nodes["y"]["value"]
        return X[:ROWS], y[:ROWS], X[ROWS:]
