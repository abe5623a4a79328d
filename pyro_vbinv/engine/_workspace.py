"""The fit that a guide holds, and when new arguments replace it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..solvers import Group
from ._fit import Fit, fingerprint, read
from .graph import Options


class Workspace:
    """A model with its options, and the fit under way for the data last given."""

    def __init__(self, model: Callable[..., Any], options: Options) -> None:
        self.model, self.options = model, options
        self.fit: Fit | None = None
        self._arguments: tuple[Any, Any, Any] | None = None

    def holds(self, args: Any, kwargs: Any) -> bool:
        """Whether the fit under way was made for these arguments."""
        return self._arguments is not None and self._arguments[0] == fingerprint((args, kwargs))

    def prepare(self, args: Any, kwargs: Any, reread: bool, group: Group | None = None) -> Fit:
        """The fit for these data: the one under way if they are the same, else a new one.

        `reread` traces the model even for known arguments, which notices a changed closure.
        """
        if self.fit is not None and not reread and self.holds(args, kwargs):
            return self.fit
        options = self.options if group is None else replace(self.options, group=group)
        key, fit = fingerprint((args, kwargs)), read(self.model, args, kwargs, options)[1]
        if self.fit is None or not _continues(fit, self.fit):
            self.fit = fit
        self._arguments = key, args, kwargs  # holding them keeps their ids unique
        return self.fit

    def adopt(self, fit: Fit) -> None:
        """Hold a fit that was made elsewhere, as by a stream."""
        self.fit, self._arguments = fit, None


def _continues(new: Fit, old: Fit) -> bool:
    """One process cannot tell whether the others' data are the same."""
    alone = new.graph.group.size == old.graph.group.size == 1
    return alone and new.signature == old.signature
