"""The base class of the MCMC kernels, and the log density that the guided ones target.

The kernels work on flat float64 tensors on the CPU. `Kernel` converts those to and from the shapes,
dtype and devices in which `pyro.infer.MCMC` holds the model's sites.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from ..engine import FactorGraph
from ..guides import AutoConjugate, fit_quietly, workspace_of
from ..operators import GLOBAL_STATE
from ..posterior import Fitted, fitted_q, placeholder
from ..solvers import return_freed_blocks
from ..tracing import ModelCall, site_log_density, unvalidated

Values = dict[str, Tensor]
_TRIM_EVERY = 200  # After so many transitions, the heap's free pages go back to the system.


@dataclass(frozen=True)
class Target:
    """The model's joint log density, as a function of the latent sites' flat values.

    It runs the user's own model, and so does not depend on the fragments being right. Params stay
    at their values in the store.
    """

    call: ModelCall
    graph: FactorGraph

    def __call__(self, flat: Mapping[str, Tensor]) -> Tensor:
        graph = self.graph
        latents = graph.latents
        values = {
            name: value.reshape(latents[name].shape).to(latents[name].device, latents[name].dtype)
            for name, value in flat.items()
        }
        nodes = self.call.run({**graph.given, **values}).nodes
        sites = dict.fromkeys(
            [*(f.site for f in graph.fragments if f.site in nodes), *graph.settled]
        )
        with unvalidated():
            parts = [site_log_density(nodes[name]) for name in sites]
            # The model never reads an imputed site where its data were observed. Those elements
            # get a density of their own, which keeps the target proper.
            for name, site in graph.padding.items():
                parts.append(site.distribution.log_prob(values[name].cpu()) * site.count)
        return torch.stack([part.sum(dtype=torch.float64).cpu() for part in parts]).sum()


class Kernel(MCMCKernel):
    """A kernel that exchanges values with `pyro.infer.MCMC` in the model's own space.

    A subclass keeps the chain's state itself. It supplies `_move_to`, `_transition`, and a `setup`
    that calls `_begin`.

    Attributes:
        transforms: It is empty, which tells `MCMC` that the draws need no map into their supports.
    """

    def __init__(self, model: Callable[..., Any], *arguments: Any, **options: Any) -> None:
        """Record the subclass's other arguments, from which a copy of the kernel is rebuilt."""
        super().__init__()
        self._recipe = arguments, options
        self.model = model
        self.transforms: dict[str, Any] = {}
        self._initial: Values | None = None
        self._last: Values | None = None
        self._draws = itertools.count(1)

    def __getstate__(self) -> dict[str, Any]:
        """Keep only the constructor's arguments and the start, since `setup` builds closures."""
        return {"model": self.model, "recipe": self._recipe, "initial": self._initial}

    def __setstate__(self, state: dict[str, Any]) -> None:
        arguments, options = state["recipe"]
        type(self).__init__(self, state["model"], *arguments, **options)
        self._initial = state["initial"]

    def diagnostics(self) -> dict[str, Any]:
        return {"divergences": []}  # ArviZ asks every kernel for these.

    @property
    def initial_params(self) -> Values | None:
        return self._initial

    @initial_params.setter
    def initial_params(self, params: Values) -> None:
        self._initial = params

    def cleanup(self) -> None:
        self._initial = None
        self._last = None

    def sample(self, params: Values) -> Values:
        """Take one transition from `params`, and return the new draw."""
        if params is not self._last:
            self._move_to(flattened(params))
        with GLOBAL_STATE:  # A transition uses Pyro's handlers and torch's global generator.
            self._last = self._shaped(self._transition())
        if next(self._draws) % _TRIM_EVERY == 0:
            return_freed_blocks()
        return self._last

    def _begin(self, like: Mapping[str, Tensor], start: Mapping[str, Tensor]) -> None:
        """Start the chain at `start`, except at the sites whose initial values the user gave.

        `like` has a tensor in the shape, dtype and device of each sample site.
        """
        self._like = like
        self._initial = {**self._shaped(start), **(self._initial or {})}

    def _shaped(self, flat: Mapping[str, Tensor]) -> Values:
        """Return the sample sites' values in the model's own shapes, dtype and devices."""
        return {name: flat[name].reshape(like.shape).to(like) for name, like in self._like.items()}

    def _move_to(self, flat: Values) -> None:
        """Set the chain's state to these flat values."""
        raise NotImplementedError

    def _transition(self) -> Mapping[str, Tensor]:
        """Advance the chain by one step, and return its flat values."""
        raise NotImplementedError


def sites_of(graph: FactorGraph) -> Values:
    """Return a placeholder in the shape, dtype and device of each latent sample site."""
    sites = (site for site in graph.latents.values() if not site.is_param)
    return {site.name: placeholder(site.shape, graph.dtype, site.device) for site in sites}


def flattened(values: Mapping[str, Tensor]) -> Values:
    """Return the values as flat float64 tensors on the CPU, without gradients."""
    return {name: value.detach().cpu().double().flatten() for name, value in values.items()}


def target_and_q(guide: AutoConjugate, args: Any, kwargs: Any) -> tuple[Target, Fitted]:
    """Return the model's density and the guide's q for these data, fitting the guide if needed."""
    workspace = workspace_of(guide)
    fit = workspace.prepare(args, kwargs, reread=False)
    if not fit.started:
        fit_quietly(fit)
    q = fitted_q(fit)
    integrated = getattr(q, "integrated", ())
    if points := [n for n in q.sampled if fit.graph.is_point(n) and n not in integrated]:
        raise ValueError(
            f"The guide has only point estimates of {points}, which cannot lead a sampler. Make "
            "it without point_estimate=."
        )
    return Target(workspace.call(args, kwargs), fit.graph), q
