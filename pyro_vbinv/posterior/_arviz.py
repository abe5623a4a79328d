"""A posterior's draws for ArviZ, with the pointwise log likelihood that `arviz.loo` needs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..engine import FactorGraph, Fit, State, Verifier, fingerprint
from ..operators import ordinary_tensors
from ..solvers import in_progress
from ..tracing import (
    ModelCall,
    NotConjugateError,
    central_value,
    site_log_density,
    unvalidated,
    unwrap,
)
from ._extras import require_extra

# ArviZ's groups by name, each of which maps the names of sites to arrays.
Groups = dict[str, dict[str, Tensor]]
_CHANGED = (
    "The model or its data have changed since the fit, so they no longer give its log likelihood. "
    "Fit again, or pass log_likelihood=False."
)


@dataclass(frozen=True)
class Likelihood:
    """The model and the data of a fit, which a posterior keeps in memory but never in a file.

    Attributes:
        verifier: It holds the call of the model, and checks that this still matches the graph.
        graph: The factor graph of the fit.
        q: The state in which the fit ended.
        sites: The names of the data sites.
        unverified: A fingerprint of the log densities that the verifier does not check, by which a
            later change in their data is noticed.
    """

    verifier: Verifier
    graph: FactorGraph
    q: State
    sites: Sequence[str]
    unverified: Any

    @classmethod
    def of(cls, fit: Fit) -> Likelihood | None:
        """Return the likelihood of a fit, or None if this process does not have all its data."""
        if fit.verifier is None or fit.graph.group.size > 1:
            return None
        unverified = _fingerprint_unverified(fit.verifier.call, fit.graph, fit.q)
        return cls(fit.verifier, fit.graph, fit.q, list(fit.identity.measured), unverified)

    @ordinary_tensors()
    def groups(self, draws: Mapping[str, Tensor]) -> Groups:
        """Return ArviZ's groups of the data, and of their log likelihood at each of the `draws`."""
        self._require_unchanged()
        graph = self.graph
        draws = {name: own.to(graph.latents[name].dtype) for name, own in draws.items()}
        return _groups(self.verifier.call, self.sites, draws, graph.given)

    def _require_unchanged(self) -> None:
        """Raise a `ValueError` if the model or its data are no longer those that were fitted."""
        try:
            self.verifier.near(self.graph, self.q)
        except NotConjugateError as error:
            raise ValueError(_CHANGED) from error
        if _fingerprint_unverified(self.verifier.call, self.graph, self.q) != self.unverified:
            raise ValueError(_CHANGED)


class UnreadLikelihood:
    """The same for a model that the engine has not read, since chains alone have answered it."""

    def __init__(self, call: ModelCall) -> None:
        self._call = call
        self._fingerprint = self._densities()[1]

    @ordinary_tensors()
    def _densities(self) -> tuple[list[str], Any]:
        """Return the data sites, and a fingerprint of their densities at the priors' centres."""
        nodes = {
            name: node
            for name, node in self._call.sketch().nodes.items()
            if node.get("infer", {}).get("data") is not None and node["value"].numel()
            if not node["infer"].get("_deterministic")
        }
        with unvalidated():
            return list(nodes), [fingerprint(site_log_density(node)) for node in nodes.values()]

    @ordinary_tensors()
    def groups(self, draws: Mapping[str, Tensor]) -> Groups:
        """Return what `Likelihood.groups` does."""
        sites, now = self._densities()
        if now != self._fingerprint:
            raise ValueError(_CHANGED)
        return _groups(self._call, sites, draws, {})


def _groups(
    call: ModelCall, sites: Sequence[str], draws: Mapping[str, Tensor], given: Mapping[str, Tensor]
) -> Groups:
    """Run the model at each draw, with the `given` values for its other sites."""
    densities: dict[str, list[Tensor]] = {name: [] for name in sites}
    count = len(next(iter(draws.values())))
    for i in in_progress(range(count)):
        values = {name: draws[name][i] for name in draws}
        nodes = call.run({**given, **values}).nodes
        with unvalidated():
            for name, by_draw in densities.items():
                by_draw.append(site_log_density(nodes[name]))

    groups: Groups = {"log_likelihood": {}, "observed_data": {}}
    for name, by_draw in densities.items():
        density = torch.stack(by_draw)
        data = nodes[name]["value"]  # The data are the same in every run, so the last serves.
        if (seen := _seen(nodes[name], by_draw[0].shape)) is not None:
            data = data.expand(*seen.shape, *data.shape[seen.dim() :])[seen]
            density = density[:, seen]
        if density.numel():
            groups["log_likelihood"][name] = density[None]  # The first axis is the one chain.
            groups["observed_data"][name] = data
    return groups


@ordinary_tensors()
def _fingerprint_unverified(call: ModelCall, graph: FactorGraph, q: State) -> Any:
    """Return a fingerprint of the log densities that depend only on held sites, or None if none do.

    Those densities have no fragments, so the verifier cannot check them. They are evaluated with
    the held sites at their values in q.
    """
    if not graph.settled:
        return None
    held = {name: graph.latents[name] for name in graph.held}
    values = {
        name: q.marginals[name].mean().reshape(site.shape).to(site.device, site.dtype)
        for name, site in held.items()
    }
    nodes = call.run({**graph.given, **values}, lambda message: central_value(message["fn"])).nodes
    with unvalidated():
        return fingerprint([site_log_density(nodes[name]).float() for name in graph.settled])


def _seen(node: dict[str, Any], shape: torch.Size) -> Tensor | None:
    """Return which terms of a site's log density are unmasked, or None if they all are."""
    distribution, count = unwrap({**node, "value": node["infer"]["data"]})
    count = count.reshape(count.shape[: count.dim() - len(distribution.event_shape)])
    return None if count.all() else (count > 0).expand(shape)


def to_arviz(groups: Groups) -> Any:
    """Return the groups as an `InferenceData` for ArviZ 0.23, or as a `DataTree` for 1.x."""
    arviz = require_extra("arviz", "arviz")
    arrays = {
        group: {name: value.numpy(force=True) for name, value in tensors.items()}
        for group, tensors in groups.items()
        if tensors
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**arrays)
    return arviz.from_dict(arrays)
