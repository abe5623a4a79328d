"""Run chains in rounds, until they confirm a fit, can replace it, or have spent their budget.

See guides/checking.md.
"""

from __future__ import annotations

import logging
import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _thresholds as thresholds
from ._ensemble import Ensemble, Run
from ._gaps import FittedMoments, Gaps, without_boundless_tails
from ._statistics import Mixing, Moments
from ._target import Target

_LOG = logging.getLogger(__name__)
_FIRST_DRAWS = 20  # The chains are first judged after so many transitions,
_FIRST_TOTAL = 1200  # or after as many as give this number of draws in all,
_FIRST_SHARE = 0.3  # as far as this share of the budget allows.
_GROWTH = 1.4, 3.0  # Each further round multiplies their length by a factor in this range.
_SLOW_MIXING = 12.0  # Chains are tuned again if an effective draw takes so many transitions,
_RETUNING_GROWTH = 2.0  # if they would otherwise have to grow by this factor,
_MOST_RETUNINGS = 3  # and at most so many times.
_HOPELESS_R_HAT = 1.6  # Chains that are left with this R-hat after a retuning are given up.
_MOST_ENTRIES = 2**23  # Chains that hold more numbers than this are thinned.
_MOST_DRAWS = 2**16  # So are chains with more draws than this in all.


class Budget(NamedTuple):
    """The flops that the evaluations of a target may usually take, after those `spent_before`."""

    target: Target
    usual: float
    spent_before: float = 0.0

    def left(self, is_urgent: bool) -> float:
        """Return the flops that are left, of the larger budget if the need is urgent."""
        factor = thresholds.CORRECTION_FACTOR if is_urgent else 1
        return factor * self.usual - (self.target.flops - self.spent_before)


class Aim(NamedTuple):
    """What chains are run for.

    Attributes:
        precision: The Monte Carlo error, in standard deviations, at which they can replace the fit.
        is_doubted: Whether there is reason to doubt the fit, which makes more draws urgent.
        may_confirm: Whether they may stop as soon as they agree with the fit.
        least_draws: They make at least so many draws in all, if those are affordable.
    """

    precision: float
    is_doubted: bool
    may_confirm: bool = True
    least_draws: int = 0


class Reading(NamedTuple):
    """What chains show so far.

    Attributes:
        run: Their draws.
        gaps: Their differences from the fit.
        mixing: How well each element has mixed.
        may_miss_mass: Whether their divergences point to a region that they do not enter.
    """

    run: Run
    gaps: Gaps
    mixing: Mixing
    may_miss_mass: bool

    @property
    def have_mixed(self) -> bool:
        return bool(self.mixing.r_hat.max() <= thresholds.MIXED_R_HAT)

    @property
    def least_ess(self) -> float:
        return float(self.mixing.ess.minimum(self.mixing.spread_ess).min())

    def describe(self) -> str:
        return (
            f"{len(self.run.points)} chains (least effective sample size {self.least_ess:.0f}, "
            f"largest R-hat {self.mixing.r_hat.max():.2f}, "
            f"{self.run.divergent_share:.1%} divergent)"
        )


class Rounds:
    """Decides after each round whether chains are tuned again, run on, or stop."""

    def __init__(self, budget: Budget, fitted: FittedMoments, aim: Aim) -> None:
        # A costly survey must not leave the chains, whose draws may be the answer, too short.
        self._budget = budget._replace(spent_before=budget.target.flops)
        self._target = budget.target
        self._fitted = fitted
        self._aim = aim

    def run(self, ensemble: Ensemble) -> Reading:
        """Run chains in rounds, until their reading is decisive or the budget is spent."""
        target = self._target
        ensemble.warm_up()
        retunings = 0
        thinning = 1
        affordable = int(
            _FIRST_SHARE * self._budget.left(is_urgent=True) / ensemble.transition_flops
        )
        count = max(_FIRST_DRAWS, min(_FIRST_TOTAL // target.batch, affordable))
        run = None
        earlier: list[Tensor] = []  # The sites' values at the draws of earlier rounds, if any.
        while True:
            latest = ensemble.run(count, thinning)
            draw_flops = thinning * ensemble.transition_flops
            run = latest if run is None else run.followed_by(latest)
            values = torch.cat([*earlier, self._fitted.values_at(target, latest.points)], 1)
            earlier = [values]
            reading = self._read(ensemble, run, values)
            growth, is_urgent = self._growth(reading)
            length = run.points.shape[1]
            affordable = int(self._budget.left(is_urgent or reading.may_miss_mass) / draw_flops)

            if retunings and reading.mixing.r_hat.max() > _HOPELESS_R_HAT:
                return reading
            is_slow = thinning * length * target.batch > _SLOW_MIXING * reading.least_ess
            needs_tuning = ensemble.is_tunable and (
                reading.may_miss_mass or (is_slow and growth > _RETUNING_GROWTH)
            )
            if needs_tuning and retunings < _MOST_RETUNINGS and affordable > 6 * length:
                retunings += 1
                ensemble.retune(run)
                run, earlier = None, []
                count = math.ceil(_GROWTH[0] * length)
                continue
            # Chains that still diverge cannot confirm a fit, but they can replace a refuted one.
            is_refuted = self._aim.is_doubted and bool(reading.gaps.differing())
            is_futile = reading.may_miss_mass and retunings and not is_refuted
            if growth <= 1 or is_futile or affordable < length / 4:
                return reading
            growth = min(max(growth, _GROWTH[0]), _GROWTH[1])
            count = min(math.ceil((growth - 1) * length), affordable)
            if growth * length * target.batch > min(_MOST_DRAWS, _MOST_ENTRIES / target.size):
                run, earlier = run.thinned(), [values[:, 1::2]]
                thinning *= 2
                count = math.ceil(count / 2)

    def _read(self, ensemble: Ensemble, run: Run, values: Tensor) -> Reading:
        tamed, is_boundless = without_boundless_tails(values)
        mixing = Mixing.of(tamed)
        gaps = self._fitted.gaps(values, partial(Moments.of_chains, mixing=mixing))
        gaps = gaps._replace(errors=torch.where(is_boundless, mixing.ess.rsqrt(), gaps.errors))
        reading = Reading(run, gaps, mixing, ensemble.may_miss_mass(run))
        _LOG.debug(
            "After %.2g flops, %s give gaps of %s, with an error of %.2g.",
            self._target.flops,
            reading.describe(),
            gaps.describe(),
            gaps.error,
        )
        return reading

    def _growth(self, reading: Reading) -> tuple[float, bool]:
        """Return the factor by which the chains should grow, and whether that is urgent."""
        gaps = reading.gaps
        if not reading.have_mixed:
            excess = (float(reading.mixing.r_hat.max()) - 1) / (thresholds.MIXED_R_HAT - 1)
            is_stuck = bool(reading.mixing.r_hat.max() > thresholds.STUCK_R_HAT)
            return 1.2 * excess, is_stuck or self._aim.is_doubted or bool(gaps.differing())
        draws = reading.run.divergences.numel()
        if draws < self._aim.least_draws:
            return self._aim.least_draws / draws, self._aim.is_doubted
        if gaps.are_small and self._aim.may_confirm:
            return 1.0, False
        if gaps.error <= self._aim.precision:
            # The fit will be corrected. What is left of the usual budget makes that finer.
            error = max(2 * gaps.error, float(gaps.std_errors.max()))
            return (error / self._aim.precision) ** 2, False
        growth = (gaps.error / self._aim.precision) ** 2
        if gaps.differing():
            return growth, True
        # The fit may yet be confirmed, for which a little more is often enough.
        is_open = gaps.seem_large or gaps.error > thresholds.USABLE_ERROR
        return min(growth, 2.0), self._aim.is_doubted or is_open
