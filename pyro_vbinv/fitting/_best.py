"""`vb.fit` and `vb.sample`, the entry points that choose the method for the user.

The engine makes the choices and runs the fit, and the package `chains` checks it or samples from
it. This module sorts the arguments, puts the result together and issues its warnings. See
docs/trust.md.
"""

from __future__ import annotations

import inspect
import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from .. import _thresholds as thresholds
from .._diagnostic import Diagnostic, warn
from ..chains import Samples, Scope, Standing, Verdict, check_fit, draw_samples, skipped
from ..engine import (
    EFFORTS,
    RunOptions,
    Task,
    best_options,
    doubts_unless_checked,
    fit_best,
    has_concave_predictors,
    has_exact_nodes,
    is_exact,
    is_external,
    is_picture,
    progress_bar,
)
from ..operators import check_count
from ..posterior import Posterior, contents, posterior_of, revised
from ..solvers import reporting_memory, without_full_collections
from ..tracing import ModelCall, NotConjugateError
from ._last_resort import by_chains, start_for_chains

_LOG = logging.getLogger(__name__)
_BAR_DELAY = 1.0  # Chains show their progress bar only after so many seconds.
# These diagnostics doubt only that q is the model's posterior, which draws of that settle.
_DOUBTS_OF_Q = frozenset(
    """not_converged narrow_scale nonlinear_map heavy_tails ep_raised_weights ep_fell_back
    integration_not_converged nodes_failed nodes_not_converged check_failed weak_data
    poor_chain divergences""".split()
)


class _Default(str):
    """A string default that an `is` test can tell from the same word passed by the caller."""


_NORMAL = _Default("normal")


def fit(
    model: Callable[..., Any],
    *args: Any,
    effort: str = _NORMAL,
    progress: bool = True,
    **kwargs: Any,
) -> Posterior:
    """Fit a model by the most accurate method that it allows at a fair cost, and check the fit.

    Heavy tails and weak binary or count data go to expectation propagation, and other mixing
    variables are integrated out, as by `collapsed=True`. A nonlinear map of many unknowns is
    linearised. Global sites that break conjugacy are integrated numerically, and so are the global
    scales, unless a fit is too costly to repeat.

    A fit that is not exact is then checked against the model's own density, by importance sampling
    and by short chains. If those have mixed and disagree with it, the result is theirs. The
    posterior's `check` says which answer it holds, and `summary()` says what was chosen and why. A
    result that needs care comes with a `FitWarning` for each of its `diagnostics`.

    A continuous model of moderate size that has no closed-form fit is answered by the chains alone.

    The result is the same on every call, and torch's global generator is left as it was.

    Example:
        ```python
        def model(y):
            noise = pyro.sample("noise", dist.HalfNormal(1.0))
            level = pyro.sample("level", dist.Normal(0.0, 10.0))
            with pyro.plate("data", len(y)):
                pyro.sample("y", dist.Normal(level, noise), obs=y)

        y = 3 + 0.5 * torch.randn(40)
        posterior = vb.fit(model, y)
        posterior.summary()
        low, high = posterior.interval("level")
        ```

    Args:
        model: A Pyro model.
        args: The model's arguments.
        effort: `"quick"`, `"normal"` or `"thorough"`. It trades time for the precision of the error
            bars and the depth of the check, which `"quick"` leaves out. If the model has a
            parameter of this name, the keyword goes to the model.
        progress: Show a progress bar, also for the posterior's later work where that is long.
        kwargs: The model's keyword arguments.
    """
    _require_model(model)
    if effort is not _NORMAL and _is_model_keyword(effort, model):
        kwargs["effort"] = effort
        effort = _NORMAL
    posterior = fit_without_warning(ModelCall(model, args, kwargs), effort, progress)
    warn(posterior.diagnostics)
    return posterior


@without_full_collections()
def fit_without_warning(call: ModelCall, effort: str, progress: bool) -> Posterior:
    """Do the work of `fit`, and leave it to the caller to announce the diagnostics."""
    try:
        task = fit_best(call, best_options(effort), RunOptions(progress=progress))
    except NotConjugateError as refusal:
        with progress_bar(progress, desc="chains", unit=" transitions", delay=_BAR_DELAY) as bar:
            posterior = by_chains(call, refusal, str(effort), bar.update, progress)
    else:
        posterior = posterior_of(task, progress)
        calls = call.external.forward
        verdict = _verdict(call, task, posterior, str(effort), progress)
        if call.external.forward > calls:
            counts = f"With the check, the solver had {call.external.describe()}."
            verdict = verdict._replace(remark=f"{verdict.remark} {counts}")
        posterior = _with_verdict(posterior, verdict)
    return posterior


@reporting_memory()
def _verdict(
    call: ModelCall, task: Task, posterior: Posterior, effort: str, progress: bool
) -> Verdict:
    """Check a fit, unless it is exact or the effort allows no check."""
    if is_exact(task):
        error = ", up to the error of its integration" if posterior.integrated else ""
        return Verdict("exact", f"This is the closed-form fit, which is exact{error}.")
    if effort == "quick":
        return skipped('effort="quick" makes no check. For one, drop that option')
    if effort == "normal" and is_picture(task):
        return skipped('chains on a picture take minutes. For a small one, use effort="thorough"')
    standing = Standing.EXACT_NODES if has_exact_nodes(task) else Standing.USUAL
    doubts = doubts_unless_checked(task)
    if doubts or any(found.code in _DOUBTS_OF_Q for found in posterior.diagnostics):
        standing = Standing.DOUBTED
    scope = Scope()
    if effort == "normal" and is_external(task):  # A solver may take very long at a wild point.
        scope = Scope(seeks_peaks=False, weighted_draws=thresholds.WEIGHTED_DRAWS_EXTERNAL)
    elif effort == "normal" and has_concave_predictors(task):
        scope = Scope(seeks_peaks=False)
    with progress_bar(progress, desc="check", unit=" transitions", delay=_BAR_DELAY) as bar:
        verdict = check_fit(call, contents(posterior).q, effort, standing, scope, bar.update)
    return (
        verdict
        if verdict.is_settled
        else verdict._replace(diagnostics=verdict.diagnostics + doubts)
    )


def _with_verdict(posterior: Posterior, verdict: Verdict) -> Posterior:
    """Return the posterior with the check's answer, and without the doubts that it has settled."""
    _LOG.debug("The check's outcome is '%s'. %s", verdict.outcome, verdict.remark)
    q, record, _ = contents(posterior)
    diagnostics = record.diagnostics
    converged = record.converged
    if verdict.is_settled:
        diagnostics = _doubts_of_the_model(posterior, verdict.covers_peaks)
        converged = converged or not diagnostics
    codes = {found.code for found in diagnostics}
    added = tuple(found for found in verdict.diagnostics if found.code not in codes)
    record = replace(
        record,
        converged=converged,
        diagnostics=diagnostics + added,
        remarks=[*record.remarks, verdict.remark],
        check=verdict.outcome,
    )
    return revised(posterior, verdict.q or q, record)


def _doubts_of_the_model(posterior: Posterior, covers_peaks: bool) -> tuple[Diagnostic, ...]:
    """Return the diagnostics that still hold for draws of the exact posterior."""
    settled = _DOUBTS_OF_Q | {"several_optima"} if covers_peaks else _DOUBTS_OF_Q
    return tuple(found for found in posterior.diagnostics if found.code not in settled)


@reporting_memory()
@without_full_collections()
def sample(
    model: Callable[..., Any],
    *args: Any,
    num_samples: int = 1000,
    init: Posterior | None = None,
    progress: bool = True,
    **kwargs: Any,
) -> Samples:
    """Draw from a model's exact posterior by MCMC, with many chains that start from its fit.

    The chains run Hamiltonian Monte Carlo as one batch, in coordinates that the fit has whitened.
    They tune themselves, and are thinned so that the draws are nearly independent. Params stay at
    the fit's values. Chains that have not mixed come with a `FitWarning`. To repeat the draws, call
    `pyro.set_rng_seed` first.

    Example:
        ```python
        def model(y):
            noise = pyro.sample("noise", dist.HalfNormal(1.0))
            level = pyro.sample("level", dist.Normal(0.0, 10.0))
            with pyro.plate("data", len(y)):
                pyro.sample("y", dist.Normal(level, noise), obs=y)

        y = 3 + 0.5 * torch.randn(40)
        posterior = vb.fit(model, y)
        samples = vb.sample(model, y, init=posterior)
        print(vb.compare(posterior, samples))
        ```

    Args:
        model: A Pyro model.
        args: The model's arguments.
        num_samples: The number of draws, of all chains together.
        init: A posterior of this model, from `vb.fit`, `CAVI` or a file. It changes the speed of
            the chains but not their target. By default `vb.fit` makes one.
        progress: Show a progress bar.
        kwargs: The model's keyword arguments.
    """
    _require_model(model)
    check_count("num_samples", num_samples)
    call = ModelCall(model, args, kwargs)
    if init is not None and not isinstance(init, Posterior):
        raise TypeError(
            f"init must be a Posterior, as vb.fit returns; got {type(init).__name__}. Leave it out "
            "to have the model fitted first."
        )
    try:
        if init is None:  # The chains make the fit's own check needless.
            task = fit_best(call, best_options(_NORMAL), RunOptions(progress=progress))
            init = posterior_of(task, progress)
        q = contents(init).q
    except NotConjugateError as refusal:
        q = start_for_chains(call, refusal, "thorough").q
    with progress_bar(progress, desc="chains", unit=" transitions", delay=_BAR_DELAY) as bar:
        samples, covers_peaks = draw_samples(call, q, num_samples, bar.update)
    codes = {found.code for found in samples.diagnostics}
    inherited = () if init is None else _doubts_of_the_model(init, covers_peaks)
    samples.diagnostics += tuple(found for found in inherited if found.code not in codes)
    warn(samples.diagnostics)
    return samples


def _require_model(model: Any) -> None:
    if not callable(model):
        raise TypeError(f"model must be a Pyro model function; got {type(model).__name__}.")


def _is_model_keyword(effort: Any, model: Callable[..., Any]) -> bool:
    """Say whether the keyword `effort` is meant for the model rather than for `fit`.

    That is so if the model has a parameter of that name, or if it takes `**kwargs` and the value
    is not one of the levels of effort.
    """
    function = model.forward if isinstance(model, torch.nn.Module) else model
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError) as error:
        _LOG.debug("The model has no readable signature, so fit() takes effort=: %s", error)
        return False
    takes_kwargs = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    is_level = isinstance(effort, str) and effort in EFFORTS
    return "effort" in parameters or (takes_kwargs and not is_level)
