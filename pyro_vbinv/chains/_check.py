"""The check of a closed-form fit against the exact posterior of its model.

Importance weights come first. Where they do not confirm the fit, chains run until they confirm it,
or are precise enough to replace it, or have spent the budget. See guides/checking.md.
"""

from __future__ import annotations

import enum
import logging
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch

from .. import _thresholds as thresholds
from .._diagnostic import Diagnostic, diagnostic
from ..operators import ordinary_tensors
from ..posterior import Empirical, Fitted
from ..solvers import one_thread
from ..tracing import ModelCall, quoted
from ._batched import VALUE_SHARE
from ._ensemble import Ensemble, divergences, least_flops, prefers_jumps
from ._gaps import FittedMoments, Gaps
from ._importance import Survey, Weighted, survey
from ._proposals import StudentMixture
from ._rounds import Aim, Budget, Reading, Rounds
from ._statistics import Moments
from ._target import Target

_LOG = logging.getLogger(__name__)
_SURVEY_SHARE = 0.6  # The share of the budget that may be spent before any chain runs.
# Importance weights are tried only if they are worth this share of their draws, by whether the
# proposal is a mixture. The few draws that a larger model has had flatter its proposal.
_LEAST_EFFICIENCY = {True: 0.1, False: 0.5}
_MOST_WEIGHTED_DRAWS = 8192
_RARE_TAIL_DRAWS = 30_000  # Chains need so many draws to show a tail that the weights hint at.
_TAIL_ROUNDS = 3  # The weights look into such a tail after so many refits of their proposal,
_TAIL_POINTS = 300  # each to so many effective draws at least,
_BULK_SQUARE = 2.0  # which count by this plus their largest squared distance, in stds.
_REMEDIES = {
    "normal": 'Use tighter priors, or effort="thorough".',
    "thorough": "Use tighter priors, or run longer chains with vb.sample.",
}
_TOO_LARGE = "the model is too large for this effort. For chains of any size, use vb.sample"


class Standing(enum.Enum):
    """What is known of a fit before its check.

    Attributes:
        DOUBTED: Its own diagnostics speak against it, so its check gets the larger budget.
        USUAL: Nothing speaks for or against it.
        EXACT_NODES: It is an accurate integration of exact fits, and can only have missed mass.
            Chains that have not mixed cast no doubt on it, unless they reach beyond it.
        ROUGH: It is only a start for chains, and can never be confirmed.
    """

    ROUGH = enum.auto()
    DOUBTED = enum.auto()
    USUAL = enum.auto()
    EXACT_NODES = enum.auto()


class Scope(NamedTuple):
    """How widely a check looks.

    Attributes:
        seeks_peaks: Whether scouts search the priors for peaks that the fit has missed.
        weighted_draws: The effective draws that importance sampling aims for.
    """

    seeks_peaks: bool = True
    weighted_draws: int = thresholds.WEIGHTED_DRAWS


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

    @property
    def is_settled(self) -> bool:
        """Whether the answer is known to agree with the exact posterior."""
        return self.outcome in ("exact", "confirmed", "corrected")


def skipped(reason: str) -> Verdict:
    """Return the verdict on a fit that is not checked."""
    return Verdict("skipped", f"This is the closed-form fit. It is unchecked, as {reason}.")


@ordinary_tensors()
def check_fit(
    call: ModelCall,
    q: Fitted,
    effort: str,
    standing: Standing,
    scope: Scope,
    tick: Callable[[], Any],
) -> Verdict:
    """Check a fit, without a change to torch's global generator.

    Args:
        call: The model with its data.
        q: Its closed-form fit.
        effort: It sets the budget, and the precision of a correction.
        standing: What is known of the fit already.
        scope: How widely to look.
        tick: It is called after each transition of the chains.
    """
    if q.inclusion:
        return skipped(
            "chains cannot cross between a spike and a slab. Check the fit with vb.Gibbs"
        )
    if not 0 < sum(q.like[name].numel() for name in q.sampled) <= thresholds.CHECKED_SIZE[effort]:
        return skipped(_TOO_LARGE)
    try:
        with one_thread():
            target = Target(call, q)
        with target.resources():
            return _Check(target, q, effort, standing, scope, tick).verdict()
    except Exception as error:  # Whatever a model does at the draws, its fit must not be lost.
        _LOG.debug("The check broke down.", exc_info=True)
        cause = f"The check broke down ({type(error).__name__}: {error})"
        found = diagnostic("check_failed", (), f"{cause}. Compare the fit with Pyro's NUTS.")
        return Verdict("inconclusive", f"This is the closed-form fit. {cause}.", None, (found,))


@ordinary_tensors()
def replace_fit(call: ModelCall, q: Fitted, effort: str, tick: Callable[[], Any]) -> Verdict:
    """Return the draws of chains that start from a rough fit, however close that proves to be."""
    with one_thread():
        target = Target(call, q)
    with target.resources():
        return _Check(target, q, effort, Standing.ROUGH, Scope(), tick).replacement()


class _Check:
    """One check, with the budget that it has left."""

    def __init__(
        self,
        target: Target,
        q: Fitted,
        effort: str,
        standing: Standing,
        scope: Scope,
        tick: Callable[[], Any],
    ) -> None:
        self._scope = scope
        self._target = target
        self._q = q
        self._fitted = FittedMoments(q)
        self._budget = Budget(target, thresholds.CHECK_FLOPS[effort])
        self._remedy = _REMEDIES[effort]
        self._has_exact_nodes = standing is Standing.EXACT_NODES
        self._doubts_itself = standing is Standing.DOUBTED
        self._aim = Aim(
            thresholds.PRECISE_ERROR[effort],
            is_doubted=standing in (Standing.DOUBTED, Standing.ROUGH),
            may_confirm=standing is not Standing.ROUGH,
        )
        self._tick = tick
        self._generator = torch.Generator().manual_seed(0)

    def verdict(self) -> Verdict:
        """Return what the weights or the chains say, if either is affordable."""
        target = self._target
        is_small = target.size <= thresholds.MIXTURE_DIMENSIONS
        weights_flops = VALUE_SHARE * target.flops_for(self._scope.weighted_draws)
        if weights_flops > self._budget.left(is_small or self._aim.is_doubted):
            return skipped(_TOO_LARGE)
        budget = _SURVEY_SHARE * self._budget.usual
        found = survey(target, budget, self._generator, self._scope.seeks_peaks)
        if not found.sample.effective_size:
            return skipped("the model has no finite density at the fit's draws")
        verdict = self._judge(found)
        diagnostics = verdict.diagnostics + found.missed_peaks
        return verdict._replace(diagnostics=diagnostics, covers_peaks=found.covers_peaks)

    def replacement(self) -> Verdict:
        """Return the chains' draws, with a diagnostic if they fall short."""
        target = self._target
        found = survey(target, _SURVEY_SHARE * self._budget.usual, self._generator)
        only_jumps = prefers_jumps(target, found, self._budget.left(is_urgent=True))
        reading = self._run_chains(found, only_jumps)
        remark = f"This answer is from the draws of {reading.describe()}."
        diagnostics = found.missed_peaks + self._doubts_of_chains(reading)
        return Verdict("sampled", remark, self._empirical(reading), diagnostics, found.covers_peaks)

    def _doubts_of_chains(self, reading: Reading) -> tuple[Diagnostic, ...]:
        """Return the reasons to distrust chains whose draws are the answer."""
        diagnostics: tuple[Diagnostic, ...] = ()
        is_vague = reading.gaps.errors.amax(0) > thresholds.USABLE_ERROR
        if poor := reading.gaps.named(is_vague | ~(reading.mixing.r_hat <= thresholds.MIXED_R_HAT)):
            message = (
                f"The {reading.describe()} have not mixed well in {quoted(poor)}, so their answer "
                f"may be wrong. {self._remedy}"
            )
            diagnostics += (diagnostic("poor_chain", poor, message),)
        if reading.may_miss_mass:
            diagnostics += (divergences(reading.run),)
        return diagnostics

    def _judge(self, found: Survey) -> Verdict:
        weighted = self._weigh(found)
        if weighted is not None and (weighted.rest_on_tails or weighted.hint_at_rare_tail):
            closer = self._weigh(self._leaning_to_tails(found)) or weighted
            if weighted.hint_at_rare_tail or closer.hint_at_rare_tail:
                self._aim = self._aim._replace(least_draws=_RARE_TAIL_DRAWS)
            weighted = closer
        if weighted is not None and weighted.are_small:
            return _confirmed("Importance sampling confirms", weighted)
        if weighted is not None and weighted.differing(0.5):
            self._aim = self._aim._replace(is_doubted=True)
        left = self._budget.left(found.proposal.allows_jumps or self._aim.is_doubted)
        only_jumps = prefers_jumps(self._target, found, left)
        if not only_jumps and least_flops(self._target) > left:
            if weighted is None:
                return skipped(_TOO_LARGE)
            return self._inconclusive("Chains would cost too much at this effort", weighted, [])
        return self._by_chains(self._run_chains(found, only_jumps), weighted)

    def _run_chains(self, found: Survey, only_jumps: bool) -> Reading:
        ensemble = Ensemble(self._target, found, self._generator, self._tick, only_jumps)
        return Rounds(self._budget, self._fitted, self._aim).run(ensemble)

    def _weigh(self, found: Survey) -> Gaps | None:
        """Compare the fit with importance sampling, or return None if that is unreliable."""
        sample = found.sample
        if sample.efficiency < _LEAST_EFFICIENCY[found.proposal.allows_jumps]:
            return None
        wanted = min(self._scope.weighted_draws / sample.efficiency, _MOST_WEIGHTED_DRAWS)
        more = math.ceil(wanted) - len(sample.points)
        if more > 0 and VALUE_SHARE * self._target.flops_for(more) < self._budget.left(
            is_urgent=True
        ):
            added = Weighted.draw(self._target, found.proposal, more, self._generator)
            sample = Weighted(*map(torch.cat, zip(sample, added)))
        if not sample.is_reliable:
            return None
        is_kept = sample.weights > 0
        estimate = partial(Moments.of_weighted, weights=sample.weights[is_kept])
        gaps = self._fitted.gaps(
            self._fitted.values_at(self._target, sample.points[is_kept]), estimate
        )
        _LOG.debug(
            "The weights give gaps of %s, with an error of %.2g.", gaps.describe(), gaps.error
        )
        return gaps

    def _leaning_to_tails(self, found: Survey) -> Survey:
        """Refit a mixture to the draws that make up the variances, and return many draws of it."""
        proposal = found.proposal
        flops = (_TAIL_ROUNDS + 1) * VALUE_SHARE * self._target.flops_for(_MOST_WEIGHTED_DRAWS)
        if not isinstance(proposal, StudentMixture) or flops > self._budget.left(is_urgent=True):
            return found
        sample = Weighted.draw(self._target, proposal, _MOST_WEIGHTED_DRAWS, self._generator)
        for _ in range(_TAIL_ROUNDS):
            points = sample.points[sample.weights > 0]
            weights = sample.weights[sample.weights > 0]
            values = self._fitted.values_at(self._target, points)
            moments = Moments.of_weighted(values, weights)
            squares = ((values - moments.mean) / moments.std).square().nan_to_num(0.0).amax(1)
            leaning = Weighted(points, weights.log() + (_BULK_SQUARE + squares).log())
            proposal = proposal.fitted_to(points, leaning.tempered(_TAIL_POINTS), keeps_rare=True)
            sample = Weighted.draw(self._target, proposal, _MOST_WEIGHTED_DRAWS, self._generator)
        return found._replace(proposal=proposal, sample=sample)

    def _by_chains(self, reading: Reading, weighted: Gaps | None) -> Verdict:
        """Return the verdict of chains, given that of the weights if those were reliable."""
        gaps = reading.gaps
        chains = reading.describe()
        is_vague = gaps.error > thresholds.USABLE_ERROR and not gaps.are_small
        # Chains that have mixed are better than a fit which doubts itself and is surely off.
        is_refuted = self._doubts_itself and bool(gaps.differing())
        if not reading.have_mixed or ((reading.may_miss_mass or is_vague) and not is_refuted):
            cause = f"The {chains} have not mixed well enough to settle it"
            if weighted is not None and weighted.differing():
                return self._inconclusive(cause, weighted, [])
            stuck = gaps.named(reading.mixing.r_hat > thresholds.STUCK_R_HAT)
            return self._inconclusive(cause, gaps, stuck)
        if gaps.are_small or (gaps.error > self._aim.precision and not gaps.differing(0.5)):
            if weighted is not None and weighted.differing():
                cause = f"The {chains} seldom reach a tail that importance sampling finds"
                return self._inconclusive(cause, weighted, [])
            return _confirmed(f"{chains} confirm", gaps)
        remark = (
            f"This answer is from the draws of {chains}. The closed-form fit, which is described "
            f"above, was off by {gaps.describe()}."
        )
        return Verdict(
            "corrected", remark, self._empirical(reading), self._doubts_of_chains(reading)
        )

    def _inconclusive(self, cause: str, gaps: Gaps, stuck: list[str]) -> Verdict:
        """Return the verdict of a failed check, with a warning if there is reason to doubt.

        That is so where the draws differ from the fit, or the chains are `stuck` apart.
        """
        remark = f"This is the closed-form fit. {cause}."
        doubtful = gaps.named(gaps.is_beyond) if self._has_exact_nodes else gaps.differing() + stuck
        if not doubtful:
            return Verdict("inconclusive", remark)
        message = (
            f"The fit of {quoted(set(doubtful))} may be wrong, as draws of the exact posterior "
            f"differ from it by {gaps.describe()}. {cause}. {self._remedy}"
        )
        found = diagnostic("check_failed", doubtful, message)
        return Verdict("inconclusive", remark, None, (found,))

    def _empirical(self, reading: Reading) -> Empirical:
        """Return the posterior of the chains' draws, with the deterministic sites at each."""
        q = self._q
        points = reading.run.points.flatten(0, 1)
        points = points[torch.randperm(len(points), generator=self._generator)]
        points = points[: Empirical.draws_to_keep(len(self._fitted.sites), is_latent=True)]
        draws = self._target.values(points, q.sampled)
        for name in q.like:
            if name not in draws and name not in q.params:
                count = Empirical.draws_to_keep(q.like[name].numel(), is_latent=False)
                draws |= self._target.values(points[:count], [name])
        names = self._fitted.names
        errors = reading.gaps.std_errors.split([q.like[name].numel() for name in names])
        return Empirical(q, draws, dict(zip(names, errors)))


def _confirmed(subject: str, gaps: Gaps) -> Verdict:
    remark = f"This is the closed-form fit. {subject} it, with gaps of {gaps.describe()}."
    return Verdict("confirmed", remark)
