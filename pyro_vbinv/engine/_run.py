"""From a model and its data to a finished fit. Every entry point goes through these functions.

`read_task` reads the model and plans its fit, `run` carries the plan out, and `diagnose` then
checks the result. `fit_best` does the first two for `vb.fit`, whose plan may grow after a fit.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from tqdm.auto import tqdm

from .. import _thresholds as thresholds
from .._diagnostic import diagnostic
from ..operators import check_count, ordinary_tensors
from ..solvers import keeping_freed_blocks, reporting_memory
from ..tracing import ModelCall, TracedModel, quoted
from . import planning
from ._advice import second_opinion
from ._blind import with_kernels_fitted
from ._parts import check_shared_sites, refuse_parts
from .graph import FactorGraph, Options
from .integration import Integration, NodesFailed
from .iteration import (
    Fit,
    Iterate,
    Reason,
    checked_fit,
    follow_schedule,
    has_collapsed,
    restart_wider,
    screen_starts,
    search_further,
)
from .planning import ModelReader, Schedule, Strategy, resources_for

_LOG = logging.getLogger(__name__)
Task = Fit | Integration


@dataclass(frozen=True)
class RunOptions:
    """When to stop, and how to get there. `CAVI` documents each option."""

    max_iter: int = 5000
    tol: float | None = None
    accelerate: bool = True
    progress: bool = True

    def __post_init__(self) -> None:
        check_count("max_iter", self.max_iter)
        if self.tol is not None and not self.tol >= 0:
            raise ValueError(f"tol must be at least 0, or None for the default; got {self.tol}.")


def progress_bar(shown: bool, *args: Any, **kwargs: Any) -> Any:
    """Return a tqdm bar. One that is shown still heeds the environment's TQDM_DISABLE."""
    if not shown:
        kwargs["disable"] = True
    return tqdm(*args, **kwargs)


@reporting_memory()
@ordinary_tensors()
def read_fit(call: ModelCall, options: Options) -> tuple[TracedModel, Fit]:
    """Read a model with no site integrated, and return its trace and a checked fit at its start."""
    with options.group.together(), planning.advising_fit(call):
        traced, fragments, options = planning.read_without_integration(call, options)
    events = []
    if options.group.size > 1:
        refuse_parts(fragments, "spread over processes")
        events = check_shared_sites(traced, fragments, call, options)
    strategy = planning.plan_fit(FactorGraph(traced, fragments, options))
    fit = checked_fit(call, traced, strategy, options.init)
    fit.events += tuple(events)
    return traced, fit


@reporting_memory()
@ordinary_tensors()
def read_task(call: ModelCall, options: Options) -> Task:
    """Read a model, and return a plain fit or, if it must have one, an integration."""
    is_forbidden = options.integrate is not None or options.reading.own is not None
    if is_forbidden and not options.integrate:
        return with_kernels_fitted(partial(read_fit, options=options), call)[1]
    with planning.advising_fit(call):
        reader, required = _read(call, options)
    return _new_task(reader, planning.plan(reader, required))


def _read(call: ModelCall, options: Options) -> tuple[ModelReader, frozenset[str]]:
    return with_kernels_fitted(partial(planning.read_with_integration, options=options), call)


def _new_task(reader: ModelReader, strategy: Strategy) -> Task:
    return Integration(reader, strategy) if strategy.held else _new_fit(reader, strategy)


def _new_fit(reader: ModelReader, strategy: Strategy) -> Fit:
    traced, _ = reader.reading(frozenset())
    return checked_fit(reader.call, traced, strategy, reader.options.init)


@reporting_memory()
@ordinary_tensors()
def fit_best(call: ModelCall, options: Options, run_options: RunOptions) -> Task:
    """Read, plan and run a model under the preset of `vb.fit`."""
    with ExitStack() as allocator:
        # A large picture's reading frees just the blocks of memory that its sweeps ask for.
        allocator.enter_context(keeping_freed_blocks())
        reader, required = _read(call, options)
        strategy = planning.plan(reader, required)
        if strategy.schedule is not Schedule.SPECTRAL:
            allocator.close()
        with resources_for(strategy):
            return _run_best(reader, strategy, run_options)


def _run_best(reader: ModelReader, strategy: Strategy, options: RunOptions) -> Task:
    """Make the planned fit or its pilot, and then whatever further fit the planner asks for."""
    options = replace(options, max_iter=planning.most_sweeps(strategy, options.max_iter))
    first = _new_fit(reader, strategy) if strategy.needs_pilot else _new_task(reader, strategy)
    run(first, options)
    fit = first if isinstance(first, Fit) else first.centre
    if second := planning.plan_for_weak_data(reader, strategy, fit.graph, fit.q):
        if (propagated := _try_propagation(*second, first, options)) is not None:
            return propagated
        first.strategy = planning.after_failed_propagation(first.strategy)
    if not strategy.needs_pilot:
        return first
    fit.strategy = planning.after_pilot(fit.strategy, fit.q, fit.converged)
    if not fit.strategy.held:
        return fit
    try:
        return _integrate_around(fit, reader, fit.strategy, options)
    except NodesFailed as failure:
        return failure.falling_back_to(fit)


def _integrate_around(
    pilot: Fit | None, reader: ModelReader, strategy: Strategy, options: RunOptions
) -> Integration:
    integration = Integration(reader, strategy, pilot)
    _run_integration(integration, options)
    return integration


def _try_propagation(
    reader: ModelReader, strategy: Strategy, first: Task, options: RunOptions
) -> Task | None:
    """Fit weak data by expectation propagation after the `first` fit; return None if that fails."""
    task: Task
    try:
        if strategy.held:
            pilot = first if isinstance(first, Fit) else None
            task = _integrate_around(pilot, reader, strategy, options)
        else:
            task = _new_fit(reader, strategy)
            max_iter = min(options.max_iter, thresholds.WEAK_DATA_MOST_SWEEPS)
            run_one_start(task, replace(options, max_iter=max_iter))
    except (ArithmeticError, ValueError) as error:
        _LOG.debug("Expectation propagation for the weak data broke down: %s", error)
        return None
    return task if task.converged else None


@reporting_memory()
@ordinary_tensors()
def run(task: Task, options: RunOptions) -> None:
    """Run a fit or an integration to its end, with its strategy's starts and fallbacks."""
    with resources_for(task.strategy):
        if isinstance(task, Integration):
            _run_integration(task, options)
        else:
            _run_fit(task, options)


def _run_integration(integration: Integration, options: RunOptions) -> None:
    integration.strategy = integration.strategy.with_tol(options.tol)
    with progress_bar(options.progress, desc="integration", unit=" nodes") as bar:
        integration.run(options.max_iter, options.accelerate, bar.update)


def _run_fit(fit: Fit, options: RunOptions) -> None:
    is_new = not fit.started
    if is_new:
        screen_starts(fit, options.max_iter, options.accelerate)
    run_one_start(fit, options)
    if fit.stop is not None and fit.stop.reason is Reason.OUT_OF_SWEEPS:
        return  # Nothing has failed, and the next run goes on from here.
    if fit.graph.propagated and not fit.converged and _fall_back_to_mean_field(fit):
        run_one_start(fit, options)
    if is_new:
        run_quietly = partial(run_one_start, options=replace(options, progress=False))
        search_further(fit, run_quietly, options.max_iter, options.accelerate)
        restart_wider(fit, run_quietly)


@ordinary_tensors()
def run_one_start(fit: Fit, options: RunOptions) -> None:
    """Follow the fit's schedule from where it stands, check it, and store its params."""
    fit.strategy = fit.strategy.with_tol(options.tol)
    with _showing_sweeps(options.progress and fit.graph.group.rank == 0) as watch:
        try:
            follow_schedule(fit, options.max_iter, options.accelerate, watch)
            fit.check()
            fit.finished = True
        finally:
            fit.store_params()


def step(fit: Fit, accelerate: bool) -> None:
    """Make a single sweep with the solver that the fit has, and store its params."""
    fit.strategy = planning.without_warm_up(fit.strategy)
    fit.sweep(accelerate)
    if len(fit.last.trace) == 1:
        fit.check()
    fit.store_params()


@contextmanager
def _showing_sweeps(shown: bool) -> Iterator[Any]:
    """Yield a function that shows each sweep on a progress bar."""
    with progress_bar(shown, desc="CAVI", unit=" sweeps") as bar:

        def watch(last: Iterate) -> None:
            bar.set_postfix_str(f"ELBO {last.trace[-1]:.8g}, change {last.change:.1e}", False)
            bar.update()

        yield watch


def _fall_back_to_mean_field(fit: Fit) -> bool:
    """Put the fit at the start of mean field if that can take over from EP, and say whether."""
    if fit.verifier is None or has_collapsed(fit):
        return False
    other = read_fit(fit.verifier.call, planning.mean_field_options(fit.graph))[1]
    sites = {f.site for f in fit.graph.propagated} - {f.site for f in other.graph.propagated}
    if not sites:
        return False
    other.strategy = planning.with_mean_field(fit.strategy, other.graph, sites)
    other.identity = fit.identity  # The same data are to go on with this fit, and not start anew.
    message = (
        f"Expectation propagation did not settle for {quoted(sites)}, as happens where the "
        "posterior has several peaks. Mean field took its place, whose error bars may be several "
        f"times too narrow. {second_opinion(other.graph)}"
    )
    other.events += (diagnostic("ep_fell_back", sites, message),)
    fit.adopt(other)
    return True
