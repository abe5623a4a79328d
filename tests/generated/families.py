"""Random small non-Gaussian models. Nothing here uses the package.

Each family has a `model`, as a user would write it in Pyro, and beside it a `log_likelihood` in
NumPy. The latter takes a dictionary of arrays, with one row for each point and one column for each
element of the site, and returns one term for each point and datum.

No judged moment may be infinite or be set by a power-law tail. So a Cauchy prior, or a vague prior
on a scale, is used only if there are `SPARE` more data than unknowns.
"""

import hashlib

import numpy as np
import pyro
import pyro.distributions as dist
import torch
import torch.nn.functional as F
from pyro import poutine
from scipy.special import expit, gammaln

from tests.generated.priors import Prior, gamma, laplace, normal, softplus, student

SPARE = 8


class Problem:
    """A model with its data, and the choices that all families share."""

    # How many particles the reference starts with.
    particles = 600
    # The sites that have no variance, and are judged by the moments of their logs.
    in_logs = ()

    def __init__(self, seed):
        self.seed = seed
        self.random = np.random.RandomState(seed)
        self.features = []
        self.priors = {}
        # The values that made the data, by which the reference notices a peak that it has missed.
        self.truth = {}
        self.vague = False
        self.single = self.sometimes(0.25, "float32")
        self.plates = not self.sometimes(0.35, "to_event")
        self.n = self.pick(3, 4, 6, 8, 10, 12, 15, 20, 20, 25, 30, 30, 40, 50, 60)
        self.data = {name: self._stored(value) for name, value in self.build().items()}
        self._add_masked_rows()

    def __str__(self):
        return " ".join([type(self).__name__, f"n={self.n}", *self.features[::-1]])

    @property
    def dtype(self):
        return torch.float32 if self.single else torch.float64

    def _stored(self, values):
        if self.single:
            values = values.astype(np.float32)
        return values.astype(float)

    def _add_masked_rows(self):
        """Mixes in rows with a placeholder for y, which only the Pyro model sees."""
        self.rows = np.arange(self.n)
        self.seen = None
        if self.sometimes(0.15, "mask"):
            self.masks_by_handler = self.sometimes(0.5)
            extra = self.random.randint(self.n, size=1 + self.n // 5)
            order = self.random.permutation(self.n + len(extra))
            self.rows = np.concatenate([self.rows, extra])[order]
            self.seen = order < self.n

    def arguments(self):
        """The keyword arguments of `model`."""
        data = {name: value[self.rows] for name, value in self.data.items()}
        if self.seen is not None:
            data["y"][~self.seen] = 1
        return {
            name: torch.tensor(value, dtype=torch.long if name == "group" else self.dtype)
            for name, value in data.items()
        }

    def fingerprint(self):
        """A digest of all that decides the posterior, which ignores the last bits of the data."""
        numbers = [f"{x:.9g}" for value in self.data.values() for x in value.ravel()]
        priors = [(name, p.kind, p.arguments, p.shape) for name, p in self.priors.items()]
        return hashlib.sha256(repr((str(self), priors, numbers)).encode()).hexdigest()[:16]

    # Choices.

    def pick(self, *options):
        return options[self.random.randint(len(options))]

    def sometimes(self, chance, feature=None):
        happens = self.random.random_sample() < chance
        if happens and feature:
            self.features.append(feature)
        return happens

    def named(self, *options):
        """Picks an option, and lists it among the features."""
        self.features.append(self.pick(*options))
        return self.features[-1]

    def between(self, low, high):
        """A number that is uniform in the log."""
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def unit(self, name):
        if not self.sometimes(0.25):
            return 1.0
        unit = self.pick(1e-4, 1e-2, 1e2, 1e4, 1e6)
        self.features.append(f"{name}-unit={unit:g}")
        return unit

    def width(self, most=1000):
        """How many times wider the priors are than a typical value."""
        width = min(self.pick(0.3, 1, 1, 1, 2.5, 2.5, 2.5, 5, 10, 10, 100, 1000), most)
        self.features.append(f"width={width:g}")
        self.vague = width > 10
        return width

    @property
    def spare(self):
        """How many more data there are than unknowns so far."""
        return self.n - sum(np.size(value) for value in self.truth.values())

    def learns_shape(self, chance):
        """A shape near zero frees the mean as a large noise does, so it needs spare data too."""
        return (self.spare >= SPARE or not self.vague) and self.sometimes(chance, "learned-shape")

    def unknown(self, name, truth, prior):
        self.truth[name] = truth
        self.priors[name] = prior
        return truth

    def positive_prior(self, typical, width=1, kind=None, **options):
        kind = kind or self.pick("HalfNormal", "Exponential", "Gamma", "LogNormal", "Uniform")
        scale = typical * width
        arguments = {
            "HalfNormal": (1.5 * scale,),
            "HalfCauchy": (scale,),
            "Exponential": (1 / scale,),
            "Gamma": (2, 2 / scale),
            "LogNormal": (np.log(typical), 0.5 if width < 2 else 1),
            "Uniform": (0, 4 * scale),
        }
        return Prior(kind, arguments[kind], **options)

    def scale_prior(self, name, typical, spare):
        kinds = ["HalfNormal", "HalfNormal", "Exponential", "Gamma", "LogNormal", "Uniform"]
        widths = [1, 1, 2]
        if spare >= SPARE:
            kinds += ["HalfCauchy", "HalfCauchy"]
            widths += [5, 10, 100]
        kind = self.pick(*kinds)
        width = self.pick(*widths)
        self.features.append(f"{name}~{kind}*{width}")
        return self.positive_prior(typical, width, kind)

    def design(self, p, least_gap=1e-3, positive=False):
        """Columns of about unit size, of which two may be nearly equal."""
        self.features.append(f"p={p}")
        X = self.random.standard_normal((self.n, p))
        if positive:
            X = np.abs(X) + 0.05
        elif p and self.sometimes(0.25):
            X[:, -1] = self.random.permutation(self.n) % 2
        if p > 1 and self.sometimes(0.22):
            gap = max(self.pick(0.2, 0.05, 0.01, 1e-3), least_gap)
            self.features.append(f"twins={gap:g}")
            X[:, 1] = X[:, 0] * np.exp(gap * self.random.standard_normal(self.n))
        return X

    def regression(self, p, width, size=1.0, level=0.0, centre=0.0, spread=1.0):
        """Adds coefficients and most often an intercept. Returns X and the true predictor.

        The predictor varies by about `size` around `level`. The intercept's prior lies about
        `centre`, and is at least `spread` times `size` wide.
        """
        X = self.design(p)
        w = size * self.random.standard_normal(p) / np.sqrt(max(p, 2) / 2)
        has_intercept = p == 0 or abs(level) > size or self.sometimes(0.75)
        level = level if has_intercept else 0.0
        predictor = level + X @ w
        if p and has_intercept and self.sometimes(0.15, "x-offset"):
            offset = self.pick(3, 10) if self.single else self.pick(3, 10, 200)
            X[:, 0] += offset
            level -= offset * w[0]
            spread = max(spread, offset)
        if has_intercept:
            self.unknown("intercept", level, Prior("Normal", (centre, size * max(width, spread))))
        if p:
            unit = self.unit("x")
            columns = np.full(p, unit)
            if p > 1 and self.sometimes(0.12, "mixed-units"):
                columns *= 10.0 ** self.random.randint(3, size=p)
                self.vague = True
            kind = self.pick(*["Normal"] * 6, "Laplace", "StudentT")
            if kind != "Normal":
                self.features.append(f"w~{kind}")
            arguments = (0, size * width / unit)
            if kind == "StudentT":
                arguments = (7, *arguments)
            self.unknown("w", w / columns, Prior(kind, arguments, (p,)))
            X = X * columns
        return X, predictor

    def add_noise(self, noise):
        """Makes the scale of the noise a stated number or an unknown. Call it last."""
        self.noise = float(f"{noise:.3g}")
        if self.sometimes(0.4):
            self.features.append(f"noise={self.noise:g}")
        elif self.spare >= SPARE and self.sometimes(0.2):
            shape = self.pick(1, 0.1, 0.01)
            self.features.append(f"precision~Gamma({shape})")
            self.unknown("precision", noise**-2, Prior("Gamma", (shape, shape * noise**2)))
        else:
            self.unknown("noise", noise, self.scale_prior("noise", noise, self.spare))

    # Parts of the models and the densities.

    def sample_unknowns(self):
        return {name: prior.sample(name, self.plates) for name, prior in self.priors.items()}

    def observe(self, fn, y):
        if self.seen is not None:
            seen = torch.tensor(self.seen)
            if self.plates and self.masks_by_handler:
                with pyro.plate("data", len(y)), poutine.mask(mask=seen):
                    return pyro.sample("y", fn, obs=y)
            fn = fn.mask(seen)
        if not self.plates:
            return pyro.sample("y", fn.expand(y.shape).to_event(1), obs=y)
        with pyro.plate("data", len(y)):
            return pyro.sample("y", fn, obs=y)

    def torch_predictor(self, v, X):
        if "w" not in v:
            return v["intercept"]
        return v["intercept"] + X @ v["w"] if "intercept" in v else X @ v["w"]

    def predictor(self, v):
        if "w" not in v:
            return v["intercept"] + np.zeros(self.n)
        return v.get("intercept", 0.0) + v["w"] @ self.data["X"].T

    def noise_of(self, v):
        return v["precision"] ** -0.5 if "precision" in v else v.get("noise", self.noise)

    def log_conditional(self, v):
        """The log density of the data and of any site that is not in `priors`."""
        return self.log_likelihood(v).sum(1)

    def log_joint(self, v):
        terms = [prior.log_density(v[name]).sum(1) for name, prior in self.priors.items()]
        return sum(terms) + self.log_conditional(v)

    def marginal(self, v, rng):
        """The log likelihood of the sites in `priors`, and each other site's mean and variance."""
        return self.log_conditional(v), {}

    def symmetries(self):
        """Maps that keep the likelihood. Each gives some real sites a sign and then a shift."""
        return []


class Logistic(Problem):
    def build(self):
        level = self.pick(0, 0, 0.7, -1, -2.5)
        X, eta = self.regression(self.pick(0, 1, 1, 2, 2, 3, 4, 5, 7), self.width(), level=level)
        self.binomial = self.sometimes(0.4, "binomial")
        # Torch clamps a probability, which changes the posterior if the logits can be huge.
        self.by_probs = not self.vague and self.sometimes(0.2, "probs")
        trials = np.ones(self.n, dtype=int)
        if self.binomial:
            trials = self.random.randint(1, self.pick(5, 20, 200), self.n)
        y = self.random.binomial(trials, expit(eta))
        if self.sometimes(0.2, "separated"):
            y = trials * (eta > np.median(eta))
        return {"X": X, "trials": trials, "y": y}

    def model(self, X, trials, y):
        eta = self.torch_predictor(self.sample_unknowns(), X)
        chance = {"probs": torch.sigmoid(eta)} if self.by_probs else {"logits": eta}
        fn = dist.Binomial(trials, **chance) if self.binomial else dist.Bernoulli(**chance)
        self.observe(fn, y)

    def log_likelihood(self, v):
        eta = self.predictor(v)
        return self.data["y"] * eta - self.data["trials"] * softplus(eta)


class Counts(Problem):
    def build(self):
        self.dispersed = self.named("Poisson", "Poisson", "NegativeBinomial") != "Poisson"
        self.exposed = self.sometimes(0.4, "exposure")
        exposure = np.ones(self.n)
        level = self.pick(-1, 0, 1, 1, 2, 3, 5)
        unit = 1.0
        if self.exposed:
            unit = self.unit("exposure")
            exposure = unit * self.random.lognormal(0, 0.8, self.n)
        X, eta = self.regression(
            self.pick(0, 1, 1, 2, 2, 3, 4, 6),
            self.width(),
            size=0.6,
            level=level - np.log(unit),
            centre=-np.log(unit),
            spread=4,
        )
        mean = exposure * np.exp(eta)
        if self.dispersed:
            self.shape = self.pick(0.7, 2.0, 5.0, 20.0)
            if self.learns_shape(0.7):
                self.unknown("shape", self.shape, self.positive_prior(5, self.pick(1, 2, 4)))
            else:
                self.features.append(f"shape={self.shape:g}")
            mean = self.random.gamma(self.shape, mean / self.shape)
        y = self.random.poisson(mean)
        if self.sometimes(0.12, "all-zero"):
            y = 0 * y
        return {"X": X, "exposure": exposure, "y": y}

    def model(self, X, exposure, y):
        v = self.sample_unknowns()
        eta = self.torch_predictor(v, X)
        if not self.dispersed:
            self.observe(dist.Poisson(exposure * eta.exp() if self.exposed else eta.exp()), y)
            return
        if self.exposed:
            eta = eta + exposure.log()
        shape = v["shape"] if "shape" in v else torch.tensor(self.shape)
        self.observe(dist.NegativeBinomial(shape, logits=eta - shape.log()), y)

    def log_likelihood(self, v):
        eta = self.predictor(v) + np.log(self.data["exposure"])
        y = self.data["y"]
        if not self.dispersed:
            return y * eta - np.exp(eta)
        shape = v.get("shape", self.shape)
        odds = eta - np.log(shape)
        return gammaln(y + shape) - gammaln(shape) + y * odds - (y + shape) * softplus(odds)


class Mixed(Problem):
    """A generalised linear mixed model, with one random intercept for each group."""

    particles = 250
    nodes = 10

    def build(self):
        self.link = self.named("Bernoulli", "Binomial", "Poisson", "Poisson")
        self.form = self.named("centred", "zero-centred", "non-centred", "non-centred")
        self.groups = self.pick(3, 4, 5, 6, 8, 8, 10, 12, 15, 20)
        self.features.append(f"groups={self.groups}")
        self.n = min(60, self.groups * self.pick(1, 2, 3, 4, 6))
        group = np.arange(self.n) % self.groups
        if self.sometimes(0.3, "unbalanced"):
            group[self.groups :] = self.random.randint(self.groups, size=self.n - self.groups)
        self.members = np.eye(self.groups)[group]
        level = self.pick(-1, 0.5, 1.5, 3) if self.link == "Poisson" else self.pick(-1.5, 0, 0.8)
        p = self.pick(0, 0, 1, 1, 2, 3)
        X, eta = self.regression(p, self.width(100), size=0.7, level=level, spread=3)
        tau = self.pick(0.1, 0.3, 0.5, 1, 1, 2)
        eta = eta + self.random.normal(0, tau, self.groups)[group]
        trials = np.ones(self.n, dtype=int)
        if self.link == "Binomial":
            trials = self.random.randint(2, self.pick(6, 20, 60), self.n)
        if self.link == "Poisson":
            y = self.random.poisson(np.exp(eta))
            informative = y @ self.members > 0
        else:
            y = self.random.binomial(trials, expit(eta))
            informative = (y @ self.members > 0) & ((trials - y) @ self.members > 0)
        self.unknown("tau", tau, self.scale_prior("tau", 1, informative.sum() - p))
        return {"X": X, "group": group, "trials": trials, "y": y}

    def model(self, X, group, trials, y):
        v = self.sample_unknowns()
        if self.form == "non-centred":
            prior = dist.Normal(0.0, 1.0)
        elif self.form == "centred":
            prior = dist.Normal(v.pop("intercept", 0.0), v["tau"])
        else:
            prior = dist.Normal(0.0, v["tau"])
        if self.plates:
            with pyro.plate("groups", self.groups):
                effect = pyro.sample("effect", prior)
        else:
            effect = pyro.sample("effect", prior.expand([self.groups]).to_event(1))
        if self.form == "non-centred":
            effect = v["tau"] * effect
        eta = effect[group]
        if v.keys() & {"intercept", "w"}:
            eta = self.torch_predictor(v, X) + eta
        if self.link == "Poisson":
            self.observe(dist.Poisson(eta.exp()), y)
        elif self.link == "Binomial":
            self.observe(dist.Binomial(trials, logits=eta), y)
        else:
            self.observe(dist.Bernoulli(logits=eta), y)

    def _chart(self, v):
        """The site "effect" is loc + scale * u, where u is the group's deviation."""
        loc = v.get("intercept", 0.0) if self.form == "centred" else 0.0
        return loc, 1 / v["tau"] if self.form == "non-centred" else 1.0

    def _terms(self, eta):
        cumulant = np.exp(np.minimum(eta, 600)) if self.link == "Poisson" else softplus(eta)
        return self.data["y"] * eta - self.data["trials"] * cumulant

    def log_conditional(self, v):
        loc, scale = self._chart(v)
        eta = self.predictor(v) + ((v["effect"] - loc) / scale) @ self.members.T
        return normal(v["effect"], loc, scale * v["tau"]).sum(1) + self._terms(eta).sum(1)

    def _peaks(self, eta, tau):
        """Roughly each deviation's conditional mode and width, by Newton's method."""
        trials, members = self.data["trials"], self.members
        hits = self.data["y"] @ members
        if self.link == "Poisson":
            misses = np.inf
            guess = np.log(hits + 0.5) - np.log(np.exp(eta.clip(-600, 600)) @ members)
        else:
            misses = trials @ members - hits
            guess = np.log((hits + 0.5) / (misses + 0.5)) - eta @ (members / members.sum(0))
        u = guess / (1 + (1 / (hits + 0.5) + 1 / (misses + 0.5)) / tau**2)
        u = u.clip(np.where(misses == 0, 0, -np.inf), np.where(hits == 0, 0, np.inf))
        for _ in range(3):
            rate = np.exp(np.minimum(eta + u @ members.T, 600))
            if self.link == "Poisson":
                mean = variance = rate
            else:
                mean = trials * rate / (1 + rate)
                variance = mean / (1 + rate)
            curvature = variance @ members + tau**-2
            u = u + ((hits - mean @ members - u / tau**2) / curvature).clip(-2, 2)
        return u, curvature**-0.5

    def marginal(self, v, rng):
        """Integrates each group by a randomly shifted rule, so the likelihood has no bias.

        The nodes are quantiles of Student's t with two degrees of freedom.
        """
        eta = self.predictor(v)
        mode, width = self._peaks(eta, v["tau"])
        level = (np.arange(self.nodes)[:, None, None] + rng.random(mode.shape)) / self.nodes
        t = (2 * level - 1) / np.sqrt(2 * level * (1 - level))
        u = mode + width * t
        logs = np.stack([self._terms(eta + node @ self.members.T) @ self.members for node in u])
        logs += normal(u, 0, v["tau"]) + 1.5 * np.log(2 + t**2)
        top = logs.max(0)
        weights = np.exp(logs - top)
        total = weights.sum(0)
        mean = (weights * u).sum(0) / total
        variance = (weights * (u - mean) ** 2).sum(0) / total
        loc, scale = self._chart(v)
        value = (top + np.log(total * width / self.nodes)).sum(1)
        return value, {"effect": (loc + scale * mean, scale**2 * variance)}


class Linear(Problem):
    """A linear model with Gaussian noise, whose subclasses choose the coefficients' prior."""

    def finish(self, X, mean, size):
        noise = size * self.between(0.05, 1.5)
        if self.sometimes(0.3):
            level = self.pick(0, 0, 0, 100 if self.single else 1e4) * size
            if level:
                self.features.append("y-offset")
            prior = Prior("Normal", (level, 5 * size))
            mean = mean + self.unknown("intercept", level + size * self.random.normal(), prior)
        self.add_noise(noise)
        return {"X": X, "y": self.random.normal(mean, noise)}

    def model(self, X, y):
        v = self.sample_unknowns()
        self.observe(dist.Normal(self.torch_predictor(v, X), self.noise_of(v)), y)

    def log_likelihood(self, v):
        return normal(self.data["y"], self.predictor(v), self.noise_of(v))


class NonNegative(Linear):
    def build(self):
        p = self.pick(1, 2, 2, 3, 3, 4, 5, 6)
        size = self.unit("y")
        unit = self.unit("x")
        X = unit * self.design(p, positive=self.sometimes(0.6))
        typical = size / unit
        w = typical * self.random.gamma(2, 0.5, p)
        if self.sometimes(0.45, "at-bound"):
            w[self.random.permutation(p)[: (p + 1) // 2]] *= 1e-3
        kind = self.named("HalfNormal", "Exponential", "Gamma", "LogNormal", "Uniform")
        prior = self.positive_prior(typical, self.width(), kind, shape=(p,), knee=0.05 * typical)
        if kind == "Gamma" and self.sometimes(0.3, "shape=0.5"):
            prior.arguments = (0.5, prior.arguments[1] / 4)
        return self.finish(X, X @ self.unknown("w", w, prior), size)


class Sparse(Linear):
    def build(self):
        self.kind = self.named("Laplace", "Laplace", "Cauchy", "StudentT", "horseshoe")
        p = self.pick(2, 3, 4) if self.kind == "horseshoe" else self.pick(1, 2, 3, 3, 4, 5, 6)
        heavy = self.kind != "Laplace"
        if heavy:
            self.n = max(self.n, p + SPARE + 1)
        size = self.unit("y")
        unit = self.unit("x")
        X = unit * self.design(p, least_gap=0.2 if heavy else 1e-3)
        typical = size / unit
        w = typical * self.random.normal(0, 1.5, p) * (self.random.random_sample(p) < 0.5)
        scale = self.pick(0.03, 0.1, 0.3, 0.3, 1, 1, 10)
        self.features.append(f"width={scale:g}")
        if self.kind == "horseshoe":
            self.centred = not self.sometimes(0.5, "non-centred")
            self.in_logs = ("tau", "local")
            self.unknown("tau", scale * typical, Prior("HalfCauchy", (scale * typical,)))
            self.unknown("local", np.ones(p), Prior("HalfCauchy", (1,), (p,)))
        else:
            arguments = (0, scale * typical)
            if self.kind == "StudentT":
                arguments = (self.pick(2, 3, 4), *arguments)
            self.unknown("w", w, Prior(self.kind, arguments, (p,)))
        return self.finish(X, X @ w, size)

    def model(self, X, y):
        v = self.sample_unknowns()
        if self.kind == "horseshoe":
            scale = v["tau"] * v["local"]
            prior = dist.Normal(0.0, scale if self.centred else torch.ones(len(scale)))
            if self.plates:
                with pyro.plate("columns", len(scale)):
                    w = pyro.sample("w", prior)
            else:
                w = pyro.sample("w", prior.to_event(1))
            v["w"] = w if self.centred else scale * w
        self.observe(dist.Normal(self.torch_predictor(v, X), self.noise_of(v)), y)

    def log_conditional(self, v):
        if self.kind != "horseshoe":
            return super().log_conditional(v)
        scale = v["tau"] * v["local"]
        prior = normal(v["w"], 0, scale if self.centred else 1).sum(1)
        w = v["w"] if self.centred else scale * v["w"]
        return prior + super().log_conditional(v | {"w": w})

    def marginal(self, v, rng):
        """Integrates out the horseshoe's coefficients, which are Gaussian given the scales."""
        if self.kind != "horseshoe":
            return super().marginal(v, rng)
        X = self.data["X"]
        scale = v["tau"] * v["local"]
        gain = scale / self.noise_of(v)
        matrix = np.eye(X.shape[1]) + gain[:, :, None] * (X.T @ X) * gain[:, None, :]
        covariance, log_determinant = _invert(matrix)
        residual = (self.data["y"] - v.get("intercept", 0.0)) / self.noise_of(v)
        z = np.einsum("nij,nj->ni", covariance, gain * (residual @ X))
        misfit = self.log_likelihood(v | {"w": scale * z}).sum(1)
        value = misfit - 0.5 * (z**2).sum(1) - 0.5 * log_determinant
        unit = scale if self.centred else 1.0
        return value, {"w": (unit * z, unit**2 * np.einsum("nii->ni", covariance))}


def _invert(matrix):
    """The inverses and log determinants of matrices that are at least I. Overflow gives NaN."""
    log_determinant = 0.0
    for k in range(matrix.shape[1]):
        pivot = np.maximum(matrix[:, k, k], 1)
        column = matrix[:, k] / pivot[:, None]
        matrix = matrix - column[:, :, None] * matrix[:, None, k]
        matrix[:, k] = matrix[:, :, k] = column
        matrix[:, k, k] = -1 / pivot
        log_determinant = log_determinant + np.log(pivot)
    return -matrix, log_determinant


class Robust(Problem):
    def build(self):
        self.kind = self.named("StudentT", "StudentT", "Laplace", "Cauchy")
        p = min(self.pick(0, 1, 1, 2, 2, 3, 5), self.n // 3 - 1)
        size = self.unit("y")
        level = 0.0
        if self.sometimes(0.15, "y-offset"):
            level = size * (100 if self.single else 1e4)
        X, mean = self.regression(p, self.width(), size, level + 0.5 * size, centre=level)
        noise = size * self.between(0.05, 1)
        self.df = 1.0
        if self.kind == "StudentT":
            self.df = self.pick(2.0, 3.0, 4.0, 4.0, 7.0)
            if self.sometimes(0.2, "learned-df"):
                self.unknown("df", self.df, Prior("Gamma", (2, 0.1)))
            else:
                self.features.append(f"df={self.df:g}")
        y = mean + noise * self.random.standard_t(5, self.n)
        outliers = self.named("no-outliers", "few-outliers", "few-outliers", "many-outliers")
        if outliers != "no-outliers":
            share = 0.05 if outliers == "few-outliers" else self.random.uniform(0.25, 0.5)
            count = max(1, round(share * self.n))
            distance = noise * self.between(5, 60)
            if self.sometimes(0.5, "clustered"):
                y[:count] += distance
            else:
                y[:count] += distance * self.random.standard_normal(count)
        self.add_noise(noise)
        return {"X": X, "y": y}

    def model(self, X, y):
        v = self.sample_unknowns()
        arguments = (self.torch_predictor(v, X), self.noise_of(v))
        if self.kind == "StudentT":
            arguments = (v.get("df", self.df), *arguments)
        self.observe(getattr(dist, self.kind)(*arguments), y)

    def log_likelihood(self, v):
        if self.kind == "Laplace":
            return laplace(self.data["y"], self.predictor(v), self.noise_of(v))
        return student(self.data["y"], v.get("df", self.df), self.predictor(v), self.noise_of(v))


class GammaRegression(Problem):
    def build(self):
        self.link = self.named("log", "log", "log", "log", "identity", "inverse")
        unit = self.unit("y")
        self.shape = self.pick(0.7, 2.0, 2.0, 5.0, 10.0, 50.0)
        if self.link == "log":
            level = np.log(unit) + self.pick(0, 1, 3)
            p = self.pick(0, 1, 1, 2, 2, 3, 4, 6)
            X, eta = self.regression(p, self.width(), 0.6, level, centre=np.log(unit), spread=4)
            mean = np.exp(eta)
        else:
            p = self.pick(1, 2, 2, 3, 4)
            X = self.design(p, positive=True)
            typical = unit if self.link == "identity" else 1 / unit
            width = self.width(1000 if self.n >= p + 2 * SPARE else 2.5)
            prior = self.positive_prior(typical, width, shape=(p,), knee=0.1 * typical)
            eta = X @ self.unknown("w", typical * self.random.gamma(2, 0.5, p), prior)
            mean = eta if self.link == "identity" else 1 / eta
        if self.learns_shape(0.6):
            prior = self.positive_prior(self.shape, self.pick(1, 2, 10))
            self.unknown("shape", self.shape, prior)
        else:
            self.features.append(f"shape={self.shape:g}")
        return {"X": X, "y": self.random.gamma(self.shape, mean / self.shape)}

    def model(self, X, y):
        v = self.sample_unknowns()
        eta = self.torch_predictor(v, X)
        shape = v.get("shape", self.shape)
        if self.link == "inverse":
            rate = shape * eta
        else:
            rate = shape / (eta.exp() if self.link == "log" else eta)
        self.observe(dist.Gamma(shape, rate), y)

    def log_likelihood(self, v):
        eta = self.predictor(v)
        shape = v.get("shape", self.shape)
        if self.link == "log":
            return gamma(self.data["y"], shape, shape * np.exp(-eta))
        return gamma(self.data["y"], shape, shape * eta if self.link == "inverse" else shape / eta)


class Curve(Problem):
    def build(self):
        self.kind = self.named("decay", "growth", "Michaelis-Menten", "bump", "sinusoid")
        if self.kind in ("growth", "bump", "sinusoid"):
            self.n = max(self.n, 10)
        size = self.unit("y")
        span = self.pick(1, 5, 10) * self.unit("t")
        start = 0.0
        if self.kind in ("growth", "bump") and self.sometimes(0.25, "t-offset"):
            start = span * self.pick(5, 40)
        grid = np.arange(1, self.n + 1) / self.n
        self.regular = self.sometimes(0.6)
        if not self.regular:
            grid = np.sort(self.random.random_sample(self.n))
        width = max(1, self.width(100 if self.n >= 2 * SPARE else 2.5))
        height = size * self.between(0.5, 2)
        if self.sometimes(0.3, "signed"):
            self.unknown("height", height, Prior("Normal", (0, 2 * size * width)))
        else:
            self.unknown("height", height, self.positive_prior(size, width))
        self._add_shape(start, span, min(width, 10))
        if self.kind != "Michaelis-Menten" and self.sometimes(0.35, "baseline"):
            level = size * self.pick(0, 0, 100)
            prior = Prior("Normal", (level, size * width))
            self.unknown("baseline", level + 0.5 * size * self.random.normal(), prior)
        t = start + span * grid
        mean = self.curve(self.truth, t, np)
        noise = height * self.between(0.02, 0.25)
        self.add_noise(noise)
        return {"t": t, "y": self.random.normal(mean, noise)}

    def _add_shape(self, start, span, width):
        def positive(name, typical):
            truth = typical * self.between(0.5, 2)
            self.unknown(name, truth, self.positive_prior(typical, width))

        if self.kind == "decay":
            positive("rate", 2.5 / span)
        elif self.kind == "Michaelis-Menten":
            positive("half", 0.25 * span)
        elif self.kind == "sinusoid":
            self.particles = 2000
            frequency = 2 * np.pi / span * self.between(1, self.n / 5)
            # No prior's far tail may reach an exact alias, as that would set the variance.
            priors = [
                Prior("Normal", (frequency * self.between(0.9, 1.1), 0.15 * frequency)),
                Prior("Uniform", (0, frequency * self.between(1.3, 2.5))),
            ]
            if not self.regular:
                priors.append(Prior("LogNormal", (np.log(frequency * self.between(0.7, 1.4)), 0.5)))
            prior = self.pick(*priors)
            self.features.append(f"frequency~{prior.kind}")
            self.unknown("frequency", frequency, prior)
            self.unknown("phase", self.random.uniform(-2.5, 2.5), Prior("Uniform", (-np.pi, np.pi)))
        else:
            prior = self.pick(
                Prior("Normal", (start + span / 2, span * self.pick(0.2, 0.5))),
                Prior("Uniform", (start, start + span)),
            )
            self.unknown("centre", start + span * self.random.uniform(0.25, 0.75), prior)
            if self.kind == "growth":
                positive("rate", 8 / span)
            else:
                self.particles = 1200
                positive("spread", 0.12 * span)

    def symmetries(self):
        if self.kind != "sinusoid":
            return []
        maps = [{"phase": (1, 2 * np.pi * k)} for k in (-1, 1)]
        if not self.priors["height"].positive:
            maps += [{"height": (-1, 0), "phase": (1, np.pi * k)} for k in (-1, 1)]
        return maps

    def curve(self, v, t, library):
        """The mean, by NumPy or by torch."""
        if self.kind == "decay":
            mean = v["height"] * library.exp(-v["rate"] * t)
        elif self.kind == "growth":
            sigmoid = expit if library is np else torch.sigmoid
            mean = v["height"] * sigmoid(v["rate"] * (t - v["centre"]))
        elif self.kind == "Michaelis-Menten":
            mean = v["height"] * t / (v["half"] + t)
        elif self.kind == "bump":
            mean = v["height"] * library.exp(-0.5 * ((t - v["centre"]) / v["spread"]) ** 2)
        else:
            mean = v["height"] * library.sin(v["frequency"] * t + v["phase"])
        return mean + v["baseline"] if "baseline" in v else mean

    def model(self, t, y):
        v = self.sample_unknowns()
        self.observe(dist.Normal(self.curve(v, t, torch), self.noise_of(v)), y)

    def log_likelihood(self, v):
        return normal(self.data["y"], self.curve(v, self.data["t"], np), self.noise_of(v))


# Each map in torch and in NumPy, and the widest prior that it is given.
MAPS = {
    "tanh": (torch.tanh, np.tanh, 10),
    "exp": (torch.exp, np.exp, 100),
    "softplus": (F.softplus, softplus, 1000),
    "square": (torch.square, np.square, 1000),
    "relu": (torch.relu, lambda x: np.maximum(x, 0), 100),
    "sine": (torch.sin, np.sin, 2.5),
}


class NonlinearMap(Problem):
    particles = 1000

    def build(self):
        self.kind = self.named(*MAPS)
        _, function, widest = MAPS[self.kind]
        p = self.pick(1, 2, 3) if self.kind == "sine" else self.pick(1, 1, 2, 2, 3, 4, 6)
        width = self.width(widest if self.n >= p + SPARE else 2.5)
        X, eta = self.regression(p, width, size=0.8, level=self.random.uniform(-0.3, 0.8))
        self.gain = self.unit("y")
        noise = self.gain * self.between(0.03, 0.5)
        self.add_noise(noise)
        return {"X": X, "y": self.random.normal(self.gain * function(eta), noise)}

    def model(self, X, y):
        v = self.sample_unknowns()
        mean = MAPS[self.kind][0](self.torch_predictor(v, X))
        if self.gain != 1:
            mean = self.gain * mean
        self.observe(dist.Normal(mean, self.noise_of(v)), y)

    def log_likelihood(self, v):
        mean = self.gain * MAPS[self.kind][1](self.predictor(v))
        return normal(self.data["y"], mean, self.noise_of(v))

    def symmetries(self):
        has_intercept = "intercept" in self.priors
        if self.kind == "square":
            return [{name: (-1, 0) for name in ("intercept", "w") if name in self.priors}]
        if self.kind != "sine":
            return []
        # A column with two values, one of them zero, lets its coefficient turn by whole periods.
        last = self.data["X"][:, -1]
        shifts = [np.zeros(self.priors["w"].shape)]
        if len(set(last) | {0}) == 2:
            period = 2 * np.pi / last.max() * np.eye(len(shifts[0]))[-1]
            shifts += [period, -period]
        maps = []
        for shift in shifts:
            if has_intercept:
                for k in range(-4, 5):
                    sign = -1 if k % 2 else 1
                    maps.append({"intercept": (sign, np.pi * k), "w": (sign, shift)})
            else:
                maps.append({"w": (1, shift)})
        return maps


FAMILIES = (
    Logistic,
    Counts,
    Mixed,
    NonNegative,
    Sparse,
    Robust,
    GammaRegression,
    Curve,
    NonlinearMap,
)


def generate(seed):
    return FAMILIES[seed % len(FAMILIES)](seed)
