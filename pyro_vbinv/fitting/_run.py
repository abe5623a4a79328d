"""The options of a run, and the run itself as a user sees it."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from tqdm.auto import tqdm

from ..engine import Fit, FitWarning, Iterate, converge
from ..operators import check_count
from ..posterior import boundary_notes

_F = TypeVar("_F", bound=Callable[..., None])


@dataclass(frozen=True)
class RunOptions:
    """When to stop, and how to get there. `CAVI` documents them."""

    max_iter: int = 5000
    tol: float | None = None
    accelerate: bool = True
    progress: bool = True

    def __post_init__(self) -> None:
        check_count("max_iter", self.max_iter)
        if self.tol is not None and not self.tol >= 0:
            raise ValueError(f"tol must be at least 0, or None for the default; got {self.tol}.")


def takes_run_options(**defaults: Any) -> Callable[[_F], _F]:
    """Spell a constructor's `**run` out as the fields of `RunOptions`, with any other defaults."""

    def decorate(constructor: _F) -> _F:
        stated = inspect.signature(constructor)
        *own, _ = stated.parameters.values()
        shared = [
            p.replace(kind=p.KEYWORD_ONLY, default=defaults.get(p.name, p.default))
            for p in inspect.signature(RunOptions).parameters.values()
        ]
        signature = stated.replace(parameters=[*own, *shared])

        @wraps(constructor)
        def construct(*args: Any, **kwargs: Any) -> None:
            if unknown := sorted(kwargs.keys() - signature.parameters.keys()):
                raise TypeError(
                    f"{type(args[0]).__name__}() got an unexpected keyword argument "
                    f"{unknown[0]!r}; it takes {', '.join(list(signature.parameters)[1:])}."
                )
            constructor(*args, **{**defaults, **kwargs})

        vars(construct)["__signature__"] = signature
        return cast(_F, construct)

    return decorate


def progress_bar(shown: bool, *args: Any, **kwargs: Any) -> Any:
    """A tqdm bar. One that is shown still heeds the environment's TQDM_DISABLE."""
    return tqdm(*args, **kwargs, **({} if shown else {"disable": True}))


def run_fit(fit: Fit, options: RunOptions) -> list[str]:
    """Sweep until the fit settles, store its params, and return what to warn of."""
    shown = options.progress and fit.graph.group.rank == 0
    with progress_bar(shown, desc="CAVI", unit=" sweeps") as bar:

        def watch(last: Iterate) -> None:
            bar.set_postfix_str(f"ELBO {last.trace[-1]:.8g}, change {last.change:.1e}", False)
            bar.update()

        try:
            outcome = converge(fit, options.max_iter, options.tol, options.accelerate, watch)
        finally:
            fit.store_params()
    with torch.no_grad():
        return [*outcome.findings, *boundary_notes(fit), *outcome.failure]


def warn(notes: list[str]) -> None:
    """Issue each note as a warning from the user's own line."""
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=3)
