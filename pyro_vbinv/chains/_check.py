"""The check of a closed-form fit against the exact posterior of its model.

Importance weights come first. Where they do not confirm the fit, chains run until they confirm it,
or are precise enough to replace it, or have spent the budget. See guides/checking.md.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _thresholds as thresholds
from .._diagnostic import Diagnostic, diagnostic
from ..operators import ordinary_tensors
from ..posterior import Empirical, Fitted
from ..solvers import one_thread
from ..tracing import ModelCall, quoted
from ._ensemble import Ensemble, Run
from ._gaps import FittedMoments, Gaps
from ._importance import Survey, Weighted, survey
from ._statistics import Mixing, Moments
from ._target import Target

_LOG = logging.getLogger(__name__)
_SURVEY_SHARE = 0.6  # The share of the budget that may be spent before any chain runs.
_LEAST_EFFECTIVE_DRAWS = 500  # Importance weights settle a check only if they are worth so many.
# They are tried only if they are worth this share of their draws, by whether the proposal is a
# mixture. The few draws that a large model has had flatter it.
_LEAST_EFFICIENCY = {True: 0.1, False: 0.5}
_MOST_WEIGHTED_DRAWS = 8192
_FIRST_DRAWS = 20  # The chains are first judged after so many transitions,
_FIRST_TOTAL = 1200  # or after as many as give this number of draws in all.
_GROWTH = 1.4, 3.0  # Each further round multiplies their length by a factor in this range.
_SLOW_MIXING = 12.0  # Chains are tuned again if an effective draw takes so many transitions,
_MOST_RETUNINGS = 3  # at most so many times.
_MOST_ENTRIES = 2**22  # Chains that hold more numbers than this are thinned.
_MOST_DRAWS = 256  # So are chains that are longer than this.
_DOUBTFUL_GAP = 1.0  # Unmixed chains raise a warning if they differ by this multiple of the limits.
_TOO_LARGE = "the model is too large for this effort; vb.sample runs chains of any size"


class Verdict(NamedTuple):
    """What a check found.

    Attributes:
        outcome: One of the values of `Posterior.check`.
        remark: A sentence for the summary, which says which answer stands and why.
        q: The posterior that takes the fit's place, if any does.
        diagnostics: Any new reasons to distrust the answer.
        covers_peaks: Whether the check found several peaks, and weighed them against each other.
    """

    outcome: str
    remark: str
    q: Fitted | None = None
    diagnostics: tuple[Diagnostic, ...] = ()
    covers_peaks: bool = False


def skipped(reason: str) -> Verdict:
    """Return the verdict on a fit that is not checked."""
    return Verdict("skipped", f"This is the closed-form fit. It is unchecked, as {reason}.")


@ordinary_tensors()
def check_fit(
    call: ModelCall, q: Fitted, effort: str, is_doubted: bool, tick: Callable[[], Any]
) -> Verdict:
    """Check a fit, without a change to torch's global generator.

    Args:
        call: The model with its data.
        q: Its closed-form fit.
        effort: It sets the budget, and the precision of a correction.
        is_doubted: Whether the fit's own diagnostics speak against it, which raises the budget.
        tick: It is called after each transition of the chains.
    """
    if q.inclusion:
        return skipped("chains cannot cross between a spike and a slab; use Gibbs")
    if not 0 < sum(q.like[name].numel() for name in q.sampled) <= thresholds.CHECKED_SIZE[effort]:
        return skipped(_TOO_LARGE)
    with one_thread():
        target = Target(call, q)
    with target.resources():
        return _Check(target, q, effort, is_doubted, tick).verdict()


class _Reading(NamedTuple):
    """What chains show so far.

    Attributes:
        gaps: Their differences from the fit.
        mixing: How well each element has mixed.
        std_errors: The relative error of each element's standard deviation.
        divergent_share: The share of their draws that followed a divergence.
    """

    gaps: Gaps
    mixing: Mixing
    std_errors: Tensor
    divergent_share: float

    @property
    def have_mixed(self) -> bool:
        are_alike = bool(self.mixing.r_hat.max() <= thresholds.MIXED_R_HAT)
        return are_alike and self.divergent_share <= thresholds.DIVERGENT_SHARE

    @property
    def least_ess(self) -> float:
        return float(self.mixing.ess.minimum(self.mixing.spread_ess).min())

    def describe(self) -> str:
        return (
            f"least effective sample size {self.least_ess:.0f}, largest R-hat "
            f"{self.mixing.r_hat.max():.2f}, {self.divergent_share:.1%} divergent"
        )


class _Check:
    """One check, with the budget that it has left."""

    def __init__(
        self, target: Target, q: Fitted, effort: str, is_doubted: bool, tick: Callable[[], Any]
    ) -> None:
        self._target = target
        self._q = q
        self._fitted = FittedMoments(q)
        self._budget = thresholds.CHECK_FLOPS[effort]
        self._precision = thresholds.PRECISE_ERROR[effort]
        self._is_doubted = is_doubted
        self._tick = tick
        self._generator = torch.Generator().manual_seed(0)

    def _left(self, is_urgent: bool) -> float:
        factor = thresholds.CORRECTION_FACTOR if is_urgent else 1
        return factor * self._budget - self._target.flops

    def verdict(self) -> Verdict:
        """Return what the weights or the chains say, if either is affordable."""
        target = self._target
        if target.flops_for(thresholds.LEAST_WEIGHTS) > self._left(self._is_doubted):
            return skipped(_TOO_LARGE)
        found = survey(target, _SURVEY_SHARE * self._budget, self._generator)
        if not found.sample.effective_size:
            return skipped("the model has no finite density at the fit's draws")
        verdict = self._judge(found)
        if verdict is None:
            verdict = skipped(_TOO_LARGE)
        diagnostics = verdict.diagnostics + found.missed_peaks
        return verdict._replace(diagnostics=diagnostics, covers_peaks=found.covers_peaks)

    def _judge(self, found: Survey) -> Verdict | None:
        weighted = self._weigh(found)
        if weighted is not None and weighted.are_small:
            remark = f"Importance sampling confirms it, with gaps of {weighted.describe()}."
            return Verdict("confirmed", f"This is the closed-form fit. {remark}")
        differing = [] if weighted is None else weighted.differing()
        self._is_doubted |= bool(differing)
        if self._target.flops_for(thresholds.LEAST_GRADIENTS) <= self._left(self._is_doubted):
            return self._by_chains(found, weighted)
        if weighted is None or not differing:
            return None
        return _inconclusive("Chains would cost too much for this effort", differing, weighted)

    def _joined_values(self, points: Tensor) -> Tensor:
        values = self._target.values(points.flatten(0, -2), self._fitted.names)
        return torch.cat(list(values.values()), 1).unflatten(0, points.shape[:-1])

    def _weigh(self, found: Survey) -> Gaps | None:
        """Compare the fit with importance sampling, or return None if its weights are unreliable."""
        sample = found.sample
        efficiency = sample.effective_size / len(sample.points)
        wanted = thresholds.WEIGHTED_DRAWS / efficiency
        more = math.ceil(min(wanted, _MOST_WEIGHTED_DRAWS)) - len(sample.points)
        if efficiency < _LEAST_EFFICIENCY[found.proposal.allows_jumps]:
            return None
        if more > 0 and self._target.flops_for(more) < 2 * self._left(self._is_doubted):
            added = Weighted.draw(self._target, found.proposal, more, self._generator)
            sample = Weighted(*map(torch.cat, zip(sample, added)))
        size = sample.effective_size
        pareto_k = sample.pareto_k
        _LOG.debug("The weights are worth %.0f draws, and Pareto's k is %.2f.", size, pareto_k)
        if size < _LEAST_EFFECTIVE_DRAWS or not pareto_k < thresholds.TRUSTED_PARETO_K:
            return None
        is_kept = sample.weights > 0
        estimate = partial(Moments.of_weighted, weights=sample.weights[is_kept])
        return self._fitted.gaps(self._joined_values(sample.points[is_kept]), estimate)

    def _read(self, run: Run) -> _Reading:
        values = self._joined_values(run.points)
        mixing = Mixing.of(values)
        estimate = partial(Moments.of_chains, mixing=mixing)
        gaps = self._fitted.gaps(values, estimate)
        reading = _Reading(gaps, mixing, estimate(values).std_error, run.divergent_share)
        _LOG.debug(
            "After %.2g flops: %s; gaps of %s, with an error of %.2g.",
            self._target.flops,
            reading.describe(),
            gaps.describe(),
            gaps.error,
        )
        return reading

    def _run_chains(self, found: Survey) -> tuple[Run, _Reading]:
        """Run chains in rounds, until their reading is decisive or the budget is spent."""
        target = self._target
        ensemble = Ensemble(target, found, self._generator, self._tick)
        ensemble.warm_up()
        retunings = 0
        thinning = 1
        count = max(_FIRST_DRAWS, _FIRST_TOTAL // target.batch)
        run = None
        while True:
            before = target.flops
            latest = ensemble.run(count, thinning)
            draw_flops = (target.flops - before) / count
            run = latest if run is None else run.followed_by(latest)
            reading = self._read(run)
            growth, is_urgent = self._growth(reading)
            length = run.points.shape[1]
            affordable = int(self._left(is_urgent) / draw_flops)
            if growth <= 1 or affordable < length / 4:
                return run, reading

            draws = thinning * length * target.batch
            is_slow = (
                draws > _SLOW_MIXING * reading.least_ess
                or run.divergent_share > thresholds.DIVERGENT_SHARE
            )
            if is_slow and retunings < _MOST_RETUNINGS and affordable > 8 * length:
                retunings += 1
                ensemble.retune(run)
                run = None
                count = 2 * length
                continue
            count = min(
                math.ceil((min(max(growth, _GROWTH[0]), _GROWTH[1]) - 1) * length), affordable
            )
            if length + count > _MOST_DRAWS or run.points.numel() > _MOST_ENTRIES:
                run = run.thinned()
                thinning *= 2
                count = math.ceil(count / 2)

    def _growth(self, reading: _Reading) -> tuple[float, bool]:
        """Return by what factor the chains should grow, and whether that deserves the larger budget."""
        gaps = reading.gaps
        if not reading.have_mixed:
            is_urgent = self._is_doubted or bool(gaps.differing())
            return _GROWTH[1], is_urgent
        if gaps.are_small:
            return 1.0, False
        if gaps.error > self._precision:
            growth = (gaps.error / self._precision) ** 2
            is_needed = bool(gaps.differing())
            # Where the fit may yet be confirmed, a little more is often enough.
            return (
                growth if is_needed else min(growth, 2.0)
            ), is_needed or gaps.error > thresholds.USABLE_ERROR
        return (gaps.tail_error / (2 * self._precision)) ** 2, False

    def _by_chains(self, found: Survey, weighted: Gaps | None) -> Verdict:
        run, reading = self._run_chains(found)
        gaps = reading.gaps
        chains = f"{len(run.points)} chains ({reading.describe()})"
        if not reading.have_mixed or gaps.error > thresholds.USABLE_ERROR:
            cause = f"The {chains} have not mixed well enough to check the fit"
            if weighted is not None and weighted.differing():
                return _inconclusive(cause, weighted.differing(), weighted)
            return _inconclusive(cause, gaps.differing(_DOUBTFUL_GAP) or self._stuck(reading), gaps)
        is_precise = gaps.error <= self._precision
        if gaps.are_small or not (is_precise or gaps.differing(0.5)):
            if weighted is not None and weighted.differing():
                cause = f"The {chains} miss a part of the posterior that importance sampling finds"
                return _inconclusive(cause, weighted.differing(), weighted)
            remark = f"{chains} confirm it, with gaps of {gaps.describe()}."
            return Verdict("confirmed", f"This is the closed-form fit. {remark}")
        remark = (
            f"This answer is from the draws of {chains}. The closed-form fit, which is described "
            f"above, was off by {gaps.describe()}."
        )
        return Verdict("corrected", remark, self._empirical(run, reading))

    def _stuck(self, reading: _Reading) -> list[str]:
        """List the sites in which chains stay far apart, as they do on a posterior of hard shape."""
        is_stuck = reading.mixing.r_hat > thresholds.STUCK_R_HAT
        return [self._fitted.sites[i] for i in is_stuck.nonzero()[:, 0].tolist()]

    def _empirical(self, run: Run, reading: _Reading) -> Empirical:
        """Return the posterior of the chains' draws, with the deterministic sites at each."""
        q = self._q
        points = run.points.flatten(0, 1)
        points = points[torch.randperm(len(points), generator=self._generator)]
        latent_count = Empirical.draws_to_keep(len(self._fitted.sites), is_latent=True)
        draws = self._target.values(points[:latent_count], q.sampled)
        for name in q.like:
            if name not in draws and name not in q.params:
                count = Empirical.draws_to_keep(q.like[name].numel(), is_latent=False)
                draws |= self._target.values(points[: min(count, latent_count)], [name])
        sizes = [q.like[name].numel() for name in self._fitted.names]
        return Empirical(q, draws, dict(zip(self._fitted.names, reading.std_errors.split(sizes))))


def _inconclusive(cause: str, doubtful: Sequence[str], gaps: Gaps) -> Verdict:
    """Return the verdict of a check that failed, with a warning if any sites are `doubtful`."""
    remark = f"This is the closed-form fit. {cause}."
    if not doubtful:
        return Verdict("inconclusive", remark)
    message = (
        f"The fit of {quoted(set(doubtful))} may be wrong: draws of the exact posterior differ from "
        f"it by {gaps.describe()}. {cause}. Use tighter priors, or run vb.sample for longer."
    )
    return Verdict("inconclusive", remark, None, (diagnostic("check_failed", doubtful, message),))
