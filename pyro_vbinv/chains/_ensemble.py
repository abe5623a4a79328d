"""Many chains of Hamiltonian Monte Carlo (HMC), which run as one batch and are tuned together.

All chains take the same number of leapfrog steps, so that none waits for another, but each draws
its own step size. Where the proposal is close to the target, they also jump to independent draws
of it. See guides/sampling.md.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _thresholds as thresholds
from .._diagnostic import Diagnostic, diagnostic
from ..operators import FLOAT
from ._importance import Survey, Weighted
from ._proposals import normal_noise
from ._target import Target

_LOG = logging.getLogger(__name__)
_DIVERGENT_ERROR = 1000.0  # A trajectory has diverged if its energy errs by so many nats.
_ACCEPTANCE = 0.8, 0.93  # The acceptance rate that is aimed for, without and with divergences.
_JITTER = 0.15, 0.6  # The mean amount by which the log of a chain's step size is lowered, likewise.
_MANY_DIVERGENCES = 0.02  # At this share of divergences, those take their second values.
_STEP_GAIN = 1.0  # The log step size moves by this times the error in the acceptance rate.
_LATE_STEP_GAIN = 0.4  # The few chains of a large model give a noisy rate, so this one takes over.
_DURATIONS = 1.5, 10.0  # The least and the most time that trajectories cover on average.
_SHORTEST = 1.2  # No trajectory is planned to cover less.
_MOST_STEPS = {False: 64, True: 20}  # The most leapfrog steps, by whether chains can jump too.
# One minus the lag-one correlation that the slowest coordinate should reach.
_GOOD_MOVE = 0.25
_JUMP_CANDIDATES = 2, 16  # A jump chooses among the current point and so many draws.
_ROUNDING = 0.9  # Kinks are rounded over this multiple of the step size,
_TRIAL_STEPS = 8  # if a trial of so many steps favours that.
_WARM_UP = 8, 6, 10  # The transitions of each stage of the warm-up.
_RETUNING = 6  # After a later refit, the step size adapts for so many transitions.
_COVERAGE_DRAWS = 4096  # So many weights show whether the proposal covers the target.
_FEWEST_GRADIENTS = 10_000  # The shortest useful run takes so many gradients,
_FEWEST_BATCHES = 300  # in at least so many batches.
# Smaller steps than this cannot cover the shortest time, so HMC is given up if jumps can do alone.
_FUTILE_STEP = _SHORTEST / _MOST_STEPS[True]
_JUMP_EFFICIENCY = 0.05  # Jumps alone mix well if the proposal's draws are worth this share.
_REFIT_DRAWS = 4096  # The proposal is refitted to at most so many draws.


class Run(NamedTuple):
    """Successive states of all chains.

    Attributes:
        points: The draws, as (chains, draws, size).
        gradients: The target's gradients at them.
        divergences: For each draw, whether the last trajectory before it diverged.
    """

    points: Tensor
    gradients: Tensor
    divergences: Tensor

    @property
    def divergent_share(self) -> float:
        return float(self.divergences.double().mean())

    def thinned(self) -> Run:
        """Return every second draw."""
        return Run(*(array[:, 1::2] for array in self))

    def followed_by(self, other: Run) -> Run:
        return Run(*(torch.cat(pair, 1) for pair in zip(self, other)))


class Ensemble:
    """A batch of chains, with the settings that they share.

    Args:
        target: The density to sample.
        start: The proposal, and the weighted draws among which the chains' starts are chosen.
        generator: The source of all randomness.
        tick: It is called after each transition.
        only_jumps: Whether to do without HMC, whose gradients may be too costly or be lacking.

    Attributes:
        step_size: The longest leapfrog step, in standard coordinates.
        duration: The mean time that a trajectory covers.
        transition_flops: What a transition of all chains has cost in the latest run.
    """

    def __init__(
        self,
        target: Target,
        start: Survey,
        generator: torch.Generator,
        tick: Callable[[], Any],
        only_jumps: bool = False,
    ) -> None:
        self._target = target
        self._proposal = start.proposal
        self._generator = generator
        self._tick = tick
        self._efficiency = start.sample.efficiency
        self._only_jumps = start.proposal.allows_jumps and (only_jumps or not target.has_gradient)
        self.step_size = min(0.7, 1.3 * target.size**-0.25)
        self.duration = _DURATIONS[0]
        self.transition_flops = 0.0
        self._caution = 0.0  # It rises from zero to one with the share of divergences.
        weights = start.sample.tempered(min(target.batch / 2, len(start.sample.points) / 4))
        picks = torch.multinomial(weights, target.batch, True, generator=generator)
        self._move_to(start.sample.points[picks])
        self._rounds_kinks = False
        self._gain = _STEP_GAIN
        self._last_diverged: set[int] = set()

    def _move_to(self, points: Tensor) -> None:
        self._points = points
        self._log_densities, self._gradients = self._target.both(points)

    def _uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, dtype=FLOAT, generator=self._generator)

    @property
    def is_tunable(self) -> bool:
        """Whether `retune` can change anything, which it cannot for chains that only jump."""
        return not self._only_jumps

    def keep(self, count: int) -> None:
        """Go on with only so many of the chains, which may repeat some of them."""
        self._target.batch = count
        self._move_to(self._points[torch.arange(count) % len(self._points)])

    def warm_up(self) -> None:
        """Tune the chains, and refit the proposal to their draws."""
        if not self._only_jumps:
            self._try_rounding()
        for stage, count in enumerate(_WARM_UP):
            if self._only_jumps:
                break
            run = self.run(count, adapt=True)
            if stage == 0:
                self._replace_stuck(run)
            else:
                self._learn_from(run)
        self._replace_stuck(self.run(_RETUNING, adapt=True))

    def _try_rounding(self) -> None:
        """Round the kinks over about one step from now on, if a trial shows smaller energy errors.

        It may not, since some formulas for smooth functions have kinks that cancel.
        """
        target = self._target
        if not target.has_kinks(self._proposal.draw(target.batch, self._generator)):
            return
        step_size = self.step_size / 2
        momenta = normal_noise(target.batch, target.size, self._generator)
        sizes = momenta.new_full((len(momenta), 1), step_size)
        spreads = []
        for share in (0.0, _ROUNDING * step_size):
            target.round_kinks(share)
            self._move_to(self._points)
            errors = self._trajectory(momenta, sizes, _TRIAL_STEPS)[-1]
            spreads.append(float((errors - errors.median()).abs().median()))
        self._rounds_kinks = spreads[1] < spreads[0]
        _LOG.debug("The energy errs by %.2g with kinks, and by %.2g without.", *spreads)
        if self._rounds_kinks:
            self.step_size = step_size
        else:
            target.round_kinks(0.0)
            self._move_to(self._points)

    def retune(self, run: Run) -> None:
        """Learn from a run that mixed poorly. Earlier draws must not be pooled with later ones."""
        self._learn_from(run)
        self.run(_RETUNING, adapt=True)

    def may_miss_mass(self, run: Run) -> bool:
        """Say whether the run's divergences point to a narrow region that the chains do not enter.

        Trajectories also diverge at a mere cliff, as under separated binary data. That is taken to
        be the cause if the proposal covers the target well, since jumps need no trajectory.
        """
        if run.divergent_share <= thresholds.DIVERGENT_SHARE:
            return False
        if not self._proposal.allows_jumps:
            return True
        sample = Weighted.draw(self._target, self._proposal, _COVERAGE_DRAWS, self._generator)
        return not sample.is_reliable

    def _replace_stuck(self, run: Run) -> None:
        """Copy other chains over those that lie so far out that they have not moved in a run."""
        has_moved = (run.points[:, 0] != run.points[:, -1]).any(1)
        if has_moved.any() and not has_moved.all():
            picks = torch.multinomial(
                has_moved.double(), len(has_moved), True, generator=self._generator
            )
            self._move_to(torch.where(has_moved[:, None], self._points, self._points[picks]))

    def _learn_from(self, run: Run) -> None:
        """Refit the proposal, and lengthen the trajectories if some coordinate moves slowly."""
        if self._only_jumps:  # The draws are the proposal's own, and hold nothing new.
            return
        if not self._proposal.allows_jumps:
            self._gain = _LATE_STEP_GAIN
        points = run.points
        standard = self._proposal.standardised(points.flatten(0, 1)).reshape(points.shape)
        moves = standard.diff(dim=1).abs().mean((0, 1))
        gaps = (standard - standard.roll(1, 0)).abs().mean((0, 1))
        slowest = float((moves / gaps).nan_to_num(1.0).min()) ** 2
        duration = self.duration * min(2.0, math.sqrt(_GOOD_MOVE / max(slowest, 1e-6)))
        self.duration = min(max(duration, _DURATIONS[0]), _DURATIONS[1])

        stride = math.ceil(points[..., 0].numel() / _REFIT_DRAWS)
        draws = (array[:, ::stride].flatten(0, 1) for array in (points, run.gradients))
        self._proposal = self._proposal.refitted(*draws)
        _LOG.debug(
            "Chains: step %.2g, duration %.2g, slowest move %.2g, caution %.2g.",
            self.step_size,
            self.duration,
            slowest,
            self._caution,
        )

    def run(self, count: int, thinning: int = 1, adapt: bool = False) -> Run:
        """Make `count` draws with each chain, each after `thinning` transitions."""
        before = self._target.flops
        states = []
        for _ in range(count):
            has_diverged = torch.zeros(len(self._points), dtype=torch.bool)
            for _ in range(thinning):
                if self._proposal.allows_jumps:
                    self._jump()
                if not self._only_jumps:
                    has_diverged = self._follow_trajectory(adapt)
                self._tick()
            states.append((self._points, self._gradients, has_diverged))
        self.transition_flops = (self._target.flops - before) / (count * thinning)
        return Run(*(torch.stack(arrays, 1) for arrays in zip(*states)))

    def _jump(self) -> None:
        """Choose among each chain's point and some independent draws, by their importance weights.

        This is iterated sampling importance resampling (Andrieu, Lee and Vihola, 2018).
        """
        chains = len(self._points)
        candidates = math.ceil(1 / self._efficiency) if self._only_jumps else 0
        candidates = min(max(candidates, _JUMP_CANDIDATES[0]), _JUMP_CANDIDATES[1])
        others = Weighted.draw(self._target, self._proposal, candidates * chains, self._generator)
        own = self._log_densities - self._proposal.log_density(self._points)
        log_weights = torch.cat([own, others.log_weights]).reshape(-1, chains)
        gumbel = -(-self._uniform(*log_weights.shape).log()).log()
        picks = (log_weights + gumbel).argmax(0) * chains + torch.arange(chains)
        points = torch.cat([self._points, others.points])[picks]
        if self._only_jumps:
            self._points = points
            self._log_densities = log_weights.flatten()[picks] + self._proposal.log_density(points)
        else:
            self._move_to(points)

    def _follow_trajectory(self, adapt: bool) -> Tensor:
        """Make one transition of HMC, and return which chains' trajectories diverged."""
        chains = len(self._points)
        jitter = _between(_JITTER, self._caution)
        sizes = self.step_size * self._uniform(chains, 1) ** jitter
        # A fixed time would bring some coordinates back to where they started.
        duration = _between((_SHORTEST, 2 * self.duration - _SHORTEST), float(self._uniform()))
        steps = min(
            max(round(duration * (1 + jitter) / self.step_size), 1),
            _MOST_STEPS[self._proposal.allows_jumps],
        )
        momenta = normal_noise(chains, self._target.size, self._generator)

        points, log_densities, gradients, errors = self._trajectory(momenta, sizes, steps)
        is_accepted = self._uniform(chains).log() < -errors
        self._points = torch.where(is_accepted[:, None], points, self._points)
        self._gradients = torch.where(is_accepted[:, None], gradients, self._gradients)
        self._log_densities = torch.where(is_accepted, log_densities, self._log_densities)

        has_diverged = errors > _DIVERGENT_ERROR
        if adapt:
            self._adapt(float((-errors).clamp(max=0).exp().mean()), has_diverged)
        else:
            diverged = set(has_diverged.nonzero()[:, 0].tolist())
            if diverged & self._last_diverged:  # That chain is in a region too stiff for its steps.
                self._caution = 1.0
            self._last_diverged = diverged
        return has_diverged

    def _energies(self, points: Tensor, log_densities: Tensor, momenta: Tensor) -> Tensor:
        return momenta.square().sum(1) / 2 - log_densities - self._proposal.log_jacobian(points)

    def _trajectory(
        self, momenta: Tensor, sizes: Tensor, steps: int
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the points, log densities, gradients and energy errors after leapfrog steps."""
        before = self._energies(self._points, self._log_densities, momenta)
        standard = self._proposal.standardised(self._points)
        _, pull_back = self._proposal.unstandardised(standard)
        momenta = momenta.addcmul(sizes, pull_back(self._gradients), value=0.5)
        for step in range(1, steps + 1):
            standard = standard.addcmul(sizes, momenta)
            points, pull_back = self._proposal.unstandardised(standard)
            if step < steps:
                momenta.addcmul_(sizes, pull_back(self._target.gradient(points)))
        log_densities, gradients = self._target.both(points)
        momenta.addcmul_(sizes, pull_back(gradients), value=0.5)
        errors = self._energies(points, log_densities, momenta) - before
        return points, log_densities, gradients, errors.nan_to_num(math.inf, math.inf, -math.inf)

    def _adapt(self, acceptance: float, has_diverged: Tensor) -> None:
        """Move the step size towards the acceptance rate, which is higher amid divergences."""
        alarm = min(float(has_diverged.double().mean()) / _MANY_DIVERGENCES, 2.0)
        self._caution = min(self._caution + (alarm - self._caution / 2) / 8, 1.0)
        error = acceptance - _between(_ACCEPTANCE, self._caution)
        self.step_size *= math.exp(self._gain * error)
        if self._rounds_kinks:
            self._target.round_kinks(_ROUNDING * self.step_size)
            self._move_to(self._points)
        # Poles in the density leave HMC with steps too short to be worth their cost.
        is_futile = self.step_size < _FUTILE_STEP and self._efficiency > _JUMP_EFFICIENCY
        self._only_jumps |= is_futile and self._proposal.allows_jumps


def divergences(run: Run) -> Diagnostic:
    """Return the diagnostic of a run that `Ensemble.may_miss_mass`."""
    message = (
        f"{run.divergent_share:.1%} of the trajectories diverged, so the chains may miss a narrow "
        "part of the posterior. Use tighter priors."
    )
    return diagnostic("divergences", (), message)


def least_flops(target: Target) -> float:
    """Return about what the shortest useful run of HMC costs."""
    return target.flops_for(max(_FEWEST_GRADIENTS, _FEWEST_BATCHES * target.batch))


def prefers_jumps(target: Target, start: Survey, budget: float) -> bool:
    """Say whether HMC would overrun the budget, where jumps alone would mix well."""
    jumps_well = start.proposal.allows_jumps and start.sample.efficiency > _JUMP_EFFICIENCY
    return jumps_well and least_flops(target) > budget


def _between(ends: tuple[float, float], share: float) -> float:
    return ends[0] + share * (ends[1] - ends[0])
