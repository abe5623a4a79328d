"""The state of a guide: its model, its options, its current fit, and the q that it samples.

The guide, the classes that fit it and the MCMC kernels all reach the fit through `Workspace`, which
decides whether new arguments continue the fit or replace it. It is pickled with its guide, so the
classes here keep their names, fields and module.
"""

from __future__ import annotations

import logging
import pickle
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from ..engine import Fit, Options, Task, fingerprint, read_fit, read_task
from ..posterior import Fitted, Posterior, contents, fitted_q, posterior_of
from ..solvers import Group
from ..tracing import ModelCall, latent_nodes
from ._layout import Layout

_LOG = logging.getLogger(__name__)


class Shown(NamedTuple):
    """The distribution that the guide currently samples from.

    Attributes:
        q: The fitted distribution.
        layout: The shapes and plates of its sites.
        data: The fingerprint of the data to which it was fitted, if that is known.
    """

    q: Fitted
    layout: Layout
    data: str | None = None


class Workspace:
    """Holds a model with its options, and the current fit, which is for the data last given.

    A copy holds no fit, because a factor graph is full of closures. It holds that fit's q instead,
    and a new fit to the same data starts from there.

    Attributes:
        model: The model, or None if it could not be pickled.
        whole: The model of an `AutoGuideList`, if `model` is only a part of it.
        fit: The current fit or integration, if there is one.
        is_copy: Whether the workspace was copied or unpickled, and so may be given its model again.
    """

    def __init__(self, model: Callable[..., Any] | None, options: Options) -> None:
        self.model = model
        self.options = options
        self.is_copy = False
        self.whole: Callable[..., Any] | None = None
        self.fit: Task | None = None
        # These are the fingerprint, the args and the kwargs for which `fit` was made.
        self._arguments: tuple[Any, Any, Any] | None = None
        self._shown: Shown | None = None
        self._shown_for: Any = None  # This is the state of a fit that `_shown` was made from.
        self._params_pending = False  # If set, the params must still be given the values in q.

    def call(self, args: Any, kwargs: Any) -> ModelCall:
        """Bind the model to these arguments."""
        if self.model is None:
            raise ValueError(
                "This guide's model could not be pickled with it. Give it again, by "
                "vb.CAVI(model, guide), or define the model at the top level of a module."
            )
        return ModelCall(self.model, args, kwargs)

    def holds(self, args: Any, kwargs: Any) -> bool:
        """Say whether the current fit was made for these arguments."""
        return self._arguments is not None and self._arguments[0] == fingerprint((args, kwargs))

    def prepare(self, args: Any, kwargs: Any, reread: bool, group: Group | None = None) -> Task:
        """Return the current fit if it is for these data, and otherwise replace it by a new one.

        `reread` traces the model even for known arguments, which notices a changed closure.
        `group` holds the processes of a distributed fit.
        """
        if self.fit is not None and not reread and self.holds(args, kwargs):
            return self.fit
        key = fingerprint((args, kwargs))
        call, options = self._call_and_options(args, kwargs)
        fit = read_task(call, options) if group is None else self.read(args, kwargs, group)
        if isinstance(fit, Fit):
            fit = self._resumed(fit)
        self.fit = fit
        # A fingerprint knows some objects only by their ids, which are unique while they are alive.
        self._arguments = (key, args, kwargs)
        return fit

    def _resumed(self, new: Fit) -> Fit:
        """Return a fit that keeps earlier progress on the same problem, or else `new` itself."""
        current = self.fit
        if isinstance(current, Fit) and _is_same_problem(new, current):
            # Deterministic sites have no density, so they may differ though the signatures agree.
            current.graph.derived = new.graph.derived
            current.graph.drawn = new.graph.drawn
            assert new.verifier is not None
            current.verifier = replace(new.verifier, graph=current.graph, sizes=current.sizes)
            return current
        if current is None and self._shown is not None and self._shown.data == new.identity.data:
            return new.anew(self._shown.q)
        return new

    def read(self, args: Any, kwargs: Any, group: Group | None = None) -> Fit:
        """Return a new fit for these arguments, which integrates nothing and is not kept."""
        call, options = self._call_and_options(args, kwargs)
        if group is not None:
            options = replace(options, group=group)
        _, fit = read_fit(call, options)
        return fit

    def refuse_integration(self, user: str) -> None:
        """Raise if the guide asks for an integration, which the class named `user` cannot do."""
        if self.options.integrate:
            raise ValueError(
                f"{user} cannot integrate {sorted(self.options.integrate)}. Make the guide without "
                "integrate=, or fit it with CAVI."
            )

    def _call_and_options(self, args: Any, kwargs: Any) -> tuple[ModelCall, Options]:
        """Return the call to trace, and the options with which to read it.

        A part of an `AutoGuideList` traces the whole model, but fits only its own sites.
        """
        call = self.call(args, kwargs)
        if self.whole is None:
            return call, self.options
        own_sites = frozenset(latent_nodes(call.sketch()))
        reading = replace(self.options.reading, own=own_sites)
        return replace(call, model=self.whole), replace(self.options, reading=reading)

    def adopt(self, fit: Fit) -> None:
        """Make current a fit that was made elsewhere, as by a stream or by `MultiStart`."""
        self.fit = fit
        self._arguments = None

    def posterior(self, progress: bool = True) -> Posterior:
        """Return the posterior of the current fit. The guide then samples from the same q."""
        assert self.fit is not None
        posterior = posterior_of(self.fit, progress)
        self._show(self.fit, contents(posterior).q)
        return posterior

    def _show(self, fit: Task, q: Fitted) -> None:
        """Let the guide sample from `q`, which was made from the present state of `fit`."""
        self._shown = Shown(q, Layout.of_graph(fit.graph), fit.identity.data)
        self._shown_for = _state(fit)
        self._params_pending = False

    def _latest(self) -> Shown | None:
        """Bring `_shown` up to date with the current fit, and return it."""
        fit = self.fit
        if fit is None:
            return self._shown
        if fit.started and self._shown_for is not _state(fit):
            self._show(fit, fitted_q(fit))
        elif not fit.started and self._shown_for is not None:
            # It was made from an earlier fit, which has since been replaced.
            self._shown = None
            self._shown_for = None
        return self._shown

    def shown(self, args: Any, kwargs: Any) -> Shown | None:
        """Return what the guide samples from, or None if it has yet to be fitted.

        That is the last sweep's q if there is one, and otherwise a copied q or one given as `init`.
        The first use of a copied or given q also sets the model's params to its values.
        """
        init = self.options.init
        if self._latest() is None and isinstance(init, Fitted):
            layout = Layout.of_model(self.call(args, kwargs), init)
            self._shown = None if layout is None else Shown(init, layout)
            self._params_pending = True
        if self._shown is not None and self._params_pending:
            q = self._shown.q
            for param in self._shown.layout.params:
                value = q.shaped(param.name, q.mean(param.name))
                param.assign(value.to(param.leaf))
            self._params_pending = False
        return self._shown

    def __getstate__(self) -> dict[str, Any]:
        """Keep the options and q, and the model too if it can be pickled."""
        model = self.model
        try:
            pickle.dumps(model)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            # Pyro's own guides are pickled without their models too.
            _LOG.debug("The guide is pickled without its model: %s", error)
            model = None
        return {"model": model, "options": self.options, "shown": self._latest()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Workspace.__init__(self, state["model"], state["options"])
        self._shown = state["shown"]
        self.is_copy = True
        self._params_pending = True

    def __deepcopy__(self, memo: dict[int, Any]) -> Workspace:
        """Share the options and q, and the model too unless the same deep copy has copied it."""
        model = memo.get(id(self.model), self.model)
        twin = Workspace(model, self.options)
        twin.__setstate__({"model": model, "options": self.options, "shown": self._latest()})
        return twin


def _state(fit: Task) -> Any:
    """Return the object that is replaced whenever the fit advances."""
    return fit.q if isinstance(fit, Fit) else fit.integral


def _is_same_problem(new: Fit, old: Fit) -> bool:
    """Say whether two fits are of the same model and data.

    Distributed fits never count as the same, since a process cannot see the others' data.
    """
    is_alone = new.graph.group.size == old.graph.group.size == 1
    return (
        is_alone
        and new.identity.data == old.identity.data
        and new.identity.signature == old.identity.signature
    )
