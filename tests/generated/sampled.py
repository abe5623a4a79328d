"""The posterior moments of a generated non-Gaussian model, in NumPy alone.

A run finds the posterior by tempered sequential Monte Carlo from the prior, adapts a mixture of
Student's t to it, and takes its moments by importance sampling. The proposal also holds the prior
and the tempered posteriors, which cover the minor peaks and plateaus that the particles have left.
Two independent runs are repeated with more effort until they agree.
"""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

# Raise this after a change to a density or to the method, so that stored references are remade.
VERSION = 3
EFFORTS = (1, 3, 9, 27)
# The limits on the pooled standard error and on half the runs' difference. Both are in standard
# deviations for a mean, and relative for a standard deviation.
STANDARD_ERROR = 0.012
DIFFERENCE = 0.02
# A standard deviation is set by a far tail if this share of the variance lies this far out.
FAR_SHARE = 0.3
FAR = 15
# The degrees of freedom of the mixture's components.
DF = 6


@dataclass
class Reference:
    """Each site's flattened moments. `doubt` is empty, or says why they are unresolved."""

    mean: dict
    std: dict
    error: float
    doubt: str
    effort: int
    seconds: float


def _normalised(logs):
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def _resample(weights, count, rng):
    spots = (np.arange(count) + rng.random()) / count
    return np.minimum(np.searchsorted(weights.cumsum(), spots), len(weights) - 1)


class Target:
    """A problem's density over the stacked real coordinates of its sites."""

    def __init__(self, problem, rng):
        self.problem = problem
        self.rng = rng
        self.columns = {}
        start = 0
        for name, prior in problem.priors.items():
            stop = start + int(np.prod(prior.shape))
            self.columns[name] = slice(start, stop)
            start = stop
        self.size = start

    def stack(self, values):
        priors = self.problem.priors
        return np.hstack([prior.unconstrain(values[name]) for name, prior in priors.items()])

    def draw(self, count):
        values = {
            name: self.problem.priors[name].draw(self.rng, (count, part.stop - part.start))
            for name, part in self.columns.items()
        }
        return self.stack(values)

    def evaluate(self, points):
        """The log prior, the log likelihood, and each site's mean and variance at each point."""
        values = {}
        log_prior = 0.0
        for name, prior in self.problem.priors.items():
            values[name], log_slope = prior.constrain(points[:, self.columns[name]])
            log_prior = log_prior + (prior.log_density(values[name]) + log_slope).sum(1)
        log_likelihood, sites = self.problem.marginal(values, self.rng)
        for name, value in values.items():
            shown = np.log(value) if name in self.problem.in_logs else value
            sites[name] = (shown, np.zeros_like(value))
        self.sizes = {name: mean.shape[1] for name, (mean, _) in sites.items()}
        log_prior = np.where(np.isfinite(log_prior), log_prior, -np.inf)
        log_likelihood = np.where(np.isfinite(log_likelihood), log_likelihood, -np.inf)
        return log_prior, log_likelihood, sites


class Mixture:
    """A mixture of multivariate t distributions."""

    def __init__(self, weights, centres, roots):
        self.weights = weights / weights.sum()
        self.centres = centres
        self.roots = roots
        self.inverses = np.linalg.inv(roots)

    @classmethod
    def join(cls, parts):
        """Joins pairs of a share and a mixture."""
        return cls(
            np.concatenate([share * part.weights for share, part in parts]),
            np.concatenate([part.centres for _, part in parts]),
            np.concatenate([part.roots for _, part in parts]),
        )

    @classmethod
    def fit(cls, points, weights, components, steps, rng):
        """Fits by expectation maximisation, from centres chosen as in k-means++."""
        size = points.shape[1]
        offsets = points - weights @ points
        spread = (offsets.T * weights) @ offsets
        white = offsets / np.sqrt(spread.diagonal() + 1e-300)
        distances = []
        chance = weights
        for _ in range(components):
            centre = white[_resample(chance / chance.sum(), 1, rng)]
            distances.append(((white - centre) ** 2).sum(1))
            chance = weights * (np.min(distances, 0) + 1e-12)
        shares = np.eye(components)[:, np.argmin(distances, 0)]
        covariances = np.tile(spread, (components, 1, 1))
        for step in range(steps):
            shares = shares * weights + 1e-300
            mass = shares.sum(1)
            shares /= mass[:, None]
            centres = shares @ points
            offsets = points.T - centres[:, :, None]
            scatter = (offsets * shares[:, None]) @ offsets.transpose(0, 2, 1)
            # A component with few points keeps most of its last covariance.
            inertia = (size / (size + 0.5 / (shares**2).sum(1)))[:, None, None]
            covariances = (1 - inertia) * scatter + inertia * covariances
            covariances += np.eye(size) * (1e-12 * covariances + 1e-100)
            mixture = cls(mass + 0.05 / components, centres, np.linalg.cholesky(covariances))
            if step < steps - 1:
                logs = mixture._components(points)
                shares = np.exp(logs - logs.max(0))
                shares /= shares.sum(0)
        return mixture

    def _components(self, points):
        size = points.shape[1]
        white = self.inverses @ (points.T - self.centres[:, :, None])
        constant = gammaln((DF + size) / 2) - gammaln(DF / 2) - size / 2 * np.log(DF * np.pi)
        heights = constant + np.log(self.weights) - np.log(np.einsum("kii->ki", self.roots)).sum(1)
        distances = np.einsum("kin,kin->kn", white, white)
        return heights[:, None] - (DF + size) / 2 * np.log(1 + distances / DF)

    def log_density(self, points):
        logs = self._components(points)
        top = logs.max(0)
        return top + np.log(np.exp(logs - top).sum(0))

    def draw(self, count, rng):
        which = rng.permutation(_resample(self.weights, count, rng))
        z = rng.standard_normal((count, self.centres.shape[1]))
        z /= np.sqrt(rng.chisquare(DF, (count, 1)) / DF)
        return self.centres[which] + np.einsum("nij,nj->ni", self.roots[which], z)


class Draws(NamedTuple):
    """Weighted points, with the conditional mean and variance of every element at each."""

    points: np.ndarray
    log_density: np.ndarray
    log_weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    @classmethod
    def join(cls, parts):
        return cls(*(np.concatenate(field) for field in zip(*parts)))


class Moments:
    """The estimates from some draws, with their largest standard error."""

    def __init__(self, draws):
        self.weights = weights = _normalised(draws.log_weights)
        self.mean = weights @ draws.means
        offsets = draws.means - self.mean
        squares = offsets**2 + draws.variances
        self.std = np.sqrt(weights @ squares)
        # These are in units of each element's variance.
        self.squares = squares / self.std**2
        of_mean = weights**2 @ (offsets / self.std) ** 2
        of_std = weights**2 @ (self.squares - 1) ** 2 / 4
        self.error = np.sqrt(np.max([of_mean, of_std]))
        self.far_share = (weights @ (self.squares * (self.squares > FAR**2))).max()


class Run:
    """One of the two independent estimates. It keeps what it has found at lower efforts."""

    def __init__(self, problem, rng):
        self.rng = rng
        self.target = Target(problem, rng)
        self.found = self._near_truth()

    def _near_truth(self, count=100, sweeps=50):
        """A mixture for the peak around the values that made the data, which tempering can miss.

        That happens where a tight prior lets a large noise level explain the data until late.
        """
        rng = self.rng
        truth = self.target.problem.truth
        centre = self.target.stack({name: np.reshape(x, (1, -1)) for name, x in truth.items()})
        widths = np.subtract(*np.quantile(self.target.draw(count), [0.75, 0.25], axis=0))
        points = centre + 1e-5 * widths * rng.standard_normal((count, self.target.size))
        state = [points, *self.target.evaluate(points)[:2]]
        if not np.isfinite(state[1] + state[2]).all():
            return []
        for _ in range(sweeps):
            jumps = state[0][rng.permutation(count)] - state[0][rng.permutation(count)]
            self._accept(state, state[0] + rng.choice([2, 0.7, 0.2], (count, 1)) * jumps, 1.0, 0.0)
        return [Mixture.fit(state[0], np.full(count, 1 / count), 1, 1, rng)]

    def _temper(self, count, sweeps):
        """Returns the last particles, and a mixture for each temperature."""
        rng = self.rng
        points = self.target.draw(count)
        if not np.isfinite(self.target.evaluate(points)[1]).any():  # The data rule them all out.
            points = self.found[0].draw(count, rng)
        state = [points, *self.target.evaluate(points)[:2]]
        power = 0.0
        stages = []
        lagging = False
        for _ in range(400):
            if power == 1 and not lagging:
                break
            step = 0.0 if lagging else self._next_step(state[2], 1 - power)
            weights = _normalised(step * state[2])
            power = 1.0 if step == 1 - power else power + step
            mixture = Mixture.fit(state[0], weights, 2 + sweeps, 3, rng)
            if not lagging:
                stages.append(mixture)
            chosen = _resample(weights, count, rng)
            state = [part[chosen] for part in state]
            before = state[2].mean()
            for _ in range(sweeps):
                proposed = mixture.draw(count, rng)
                bias = mixture.log_density(proposed) - mixture.log_density(state[0])
                self._accept(state, proposed, power, bias)
                # Differential evolution follows thin ridges, and jumps between peaks.
                jumps = state[0][rng.permutation(count)] - state[0][rng.permutation(count)]
                lengths = rng.choice([1, 0.5, 0.2, 0.05], (count, 1))
                self._accept(state, state[0] + lengths * jumps, power, 0.0)
            # Particles that still climb, as they do down a funnel, stay at this temperature.
            lagging = power * (state[2].mean() - before) > np.sqrt(self.target.size / count)
        return state[0], stages

    @staticmethod
    def _next_step(log_likelihood, most):
        """The step in the power that halves the effective number of live particles."""
        live = log_likelihood[np.isfinite(log_likelihood)]

        def is_safe(step):
            return 1 / (_normalised(step * live) ** 2).sum() > len(live) / 2

        if is_safe(most):
            return most
        low, high = -700.0, np.log(most)
        for _ in range(14):
            middle = (low + high) / 2
            low, high = (middle, high) if is_safe(np.exp(middle)) else (low, middle)
        return np.exp(low)

    def _accept(self, state, proposed, power, bias):
        log_prior, log_likelihood, _ = self.target.evaluate(proposed)
        gain = log_prior - state[1] + power * (log_likelihood - state[2]) - bias
        taken = np.log(self.rng.random(len(gain))) < gain
        for part, new in zip(state, (proposed, log_prior, log_likelihood)):
            part[taken] = new[taken]

    def _with_images(self, core):
        """Adds copies of the components at the peaks that the likelihood's symmetries imply."""
        maps = self.target.problem.symmetries()
        if not maps:
            return core
        at_core = self.target.evaluate(core.centres)[0]
        images = []
        for symmetry in maps:
            signs = np.ones(self.target.size)
            shifts = np.zeros(self.target.size)
            for name, (sign, shift) in symmetry.items():
                signs[self.target.columns[name]] = sign
                shifts[self.target.columns[name]] = shift
            centres = signs * core.centres + shifts
            odds = np.exp(np.minimum(self.target.evaluate(centres)[0] - at_core, 0))
            kept = odds > 1e-8
            roots = np.outer(signs, signs) * core.roots
            images.append(((core.weights * odds**0.25)[kept], centres[kept], roots[kept]))
        weights, centres, roots = map(np.concatenate, zip(*images))
        if not len(weights):
            return core
        return Mixture.join([(1, core), (min(weights.sum(), 1), Mixture(weights, centres, roots))])

    def _draw(self, mixture, count):
        """Importance sampling in batches, a twentieth of each from the prior."""
        batches = []
        for _ in range(-(-count // 1000)):
            points = np.vstack([mixture.draw(950, self.rng), self.target.draw(50)])
            log_prior, log_likelihood, sites = self.target.evaluate(points)
            proposal = np.logaddexp(
                np.log(0.95) + mixture.log_density(points), np.log(0.05) + log_prior
            )
            density = log_prior + log_likelihood
            means, variances = (np.hstack(part) for part in zip(*sites.values()))
            batches.append(Draws(points, density, density - proposal, means, variances))
        draws = Draws.join(batches)
        live = draws.log_weights > np.nanmax(draws.log_weights) - 60
        return Draws(*(field[live] for field in draws))

    def sample(self, effort):
        level = EFFORTS.index(effort)
        count = self.target.problem.particles * 2**level
        particles, stages = self._temper(count, sweeps=1 + level)
        components = 6 + 6 * level
        first = Mixture.fit(particles, np.full(count, 1 / count), components, 6, self.rng)
        core = first
        # The late temperatures lie closest together, so most of those kept are late.
        back = {min(k, len(stages)) for k in (2, 3, 4, 6, 9, 14, 20)}
        defence = [(0.25 / len(back), stages[-k]) for k in sorted(back)]
        defence += [(0.15 / len(self.found), old) for old in self.found]
        pool = []
        for _ in range(2 + level):
            proposal = Mixture.join([(0.6, self._with_images(core)), *defence])
            pool.append(self._draw(proposal, 2000 * 2**level))
            draws = Draws.join(pool)
            moments = Moments(draws)
            # The best proposal for a variance leans towards the points that make it up.
            weights = moments.weights * np.sqrt(16 + np.nan_to_num(moments.squares).max(1) ** 2)
            weights = np.minimum(weights / weights.sum(), 0.02)
            chosen = _resample(weights / weights.sum(), 1500 * 2**level, self.rng)
            chosen, repeats = np.unique(chosen, return_counts=True)
            core = Mixture.fit(
                draws.points[chosen], repeats / repeats.sum(), components, 6, self.rng
            )
        self.found.append(core)
        proposal = Mixture.join([(0.8, self._with_images(core)), (0.15, first), *defence])
        return self._draw(proposal, 10000 * effort)


def _doubt(pooled, difference, has_missed_peak):
    if has_missed_peak:
        return "missed peak"
    if not (pooled.error <= STANDARD_ERROR and difference <= DIFFERENCE):
        return "runs disagree"
    return ""


@np.errstate(all="ignore")
def reference(problem, efforts=EFFORTS, stream=0):
    """The moments of every latent site. Another `stream` gives an independent estimate."""
    started = time.process_time()
    runs = [Run(problem, np.random.default_rng([problem.seed, stream, k])) for k in range(2)]
    target = runs[0].target
    truth = target.stack({name: np.reshape(x, (1, -1)) for name, x in problem.truth.items()})
    at_truth = sum(target.evaluate(truth)[:2])[0]
    for effort in efforts:
        draws = [run.sample(effort) for run in runs]
        one, other = map(Moments, draws)
        both = Draws.join(draws)
        pooled = Moments(both)
        gaps = np.abs([one.mean - other.mean, one.std - other.std]) / pooled.std
        difference = gaps.max() / 2
        doubt = _doubt(pooled, difference, at_truth > both.log_density.max() + 3)
        # More effort would only measure a far tail better, and such a posterior is not judged.
        if not doubt or min(one.far_share, other.far_share) > 2 * FAR_SHARE:
            break
    if pooled.far_share > FAR_SHARE:
        doubt = "far tail"
    cuts = np.cumsum(list(target.sizes.values()))[:-1]

    def by_site(values):
        return {name: part.tolist() for name, part in zip(target.sizes, np.split(values, cuts))}

    error = float(max(pooled.error, difference))
    seconds = time.process_time() - started
    return Reference(by_site(pooled.mean), by_site(pooled.std), error, doubt, effort, seconds)
