"""Find the sites that are small enough to be held, and where their priors put them.

The planner chooses among these sites, and an integration starts its search from their values.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...operators import FLOAT, fixed_noise, ordinary_tensors, seeded
from ...tracing import ModelCall, Param, central_value, latent_support, site_like, widen
from ._bijector import Bijector

_LOG = logging.getLogger(__name__)
_MAX_ELEMENTS = 36  # A larger site has too many coordinates, whatever its support.
_DRAWS = 256  # The draws that are kept of each prior.
_ATTEMPTS = 6  # The runs of the model, at other values each, before the scan gives up.
# A typical point has coordinates near this, away from values at which terms would vanish.
_TYPICAL_COORDINATE = 0.3
_TYPICAL_JITTER = 0.05  # They differ by about this much, so that no two terms cancel.
_FARTHEST_COORDINATE = 20.0  # This stands for a param that lies on an end of its support.
_VAGUE_SPREAD = 3  # The spread of the coordinates that stand in for draws of an improper prior.


class Candidate(NamedTuple):
    """A site that could be held.

    Attributes:
        chart: The bijector from unconstrained coordinates to its values.
        typical: The coordinates of a point that its prior allows.
        draws: The coordinates of draws from its prior, (draws, size). Those of a param, which has
            no prior, are scattered around its value.
        unit: The length of a step in the coordinates that the model can be expected to bear.
    """

    chart: Bijector
    typical: Tensor
    draws: Tensor
    is_param: bool
    unit: float = 1.0

    @property
    def value(self) -> Tensor:
        """The site's flat value at the typical point."""
        return self.chart.values(self.typical[None])[0]

    def moved_to(self, value: Tensor) -> Candidate:
        """Return the candidate with another typical value, to whose size its steps are scaled."""
        typical = self.chart.coordinates(value.reshape(1, -1).to(FLOAT))[0]
        unit = min(1.0, float(typical.abs().max() / self.typical.abs().max()))
        return self._replace(typical=typical, unit=unit)


PriorScan = Mapping[str, Candidate]


def dimensions(scan: PriorScan, names: Iterable[str]) -> int:
    """Count the unconstrained coordinates of these sites."""
    return sum(scan[name].chart.size for name in names)


@ordinary_tensors()
def scan_priors(call: ModelCall, starts: Mapping[str, Tensor]) -> PriorScan:
    """Return the candidates by name, in the model's order. Torch's generator is left as it was.

    Any `starts` take the place of those sites' typical values.
    """
    for attempt in range(_ATTEMPTS):
        try:
            with seeded(attempt):
                return _scan_once(call, starts, at_random=attempt > 0)
        except torch.linalg.LinAlgError as error:  # A kernel may be singular at some values.
            _LOG.debug("The model fails at one draw of its global sites: %s", error)
            failure = error
    raise ValueError(
        f"The model fails at each of six draws of its global sites: {failure} Add more jitter to "
        "the diagonal, or compute the kernel in float64."
    ) from failure


def _scan_once(call: ModelCall, starts: Mapping[str, Tensor], at_random: bool) -> PriorScan:
    """Run the model with each small site at a typical point, or at a draw from its prior."""
    candidates: dict[str, Candidate] = {}

    def choose_value(message: dict[str, Any]) -> Tensor:
        name, prior = message["name"], message["fn"]
        is_small = 0 < prior.shape().numel() <= _MAX_ELEMENTS
        if prior.support.is_discrete or not is_small or central_value(prior).is_complex():
            return starts[name] if name in starts else central_value(prior)
        bijector = Bijector(latent_support(prior), prior.shape())
        like = site_like(prior)
        draws = _prior_draws(prior, bijector)
        # The typical point is kept between the prior's first and last deciles.
        low, high = draws.sort(0).values[[_DRAWS // 10, -_DRAWS // 10]]
        jitter = _TYPICAL_JITTER * fixed_noise(bijector.size, seed=len(candidates))
        typical = (_TYPICAL_COORDINATE + jitter).clamp(low, high)
        candidates[name] = Candidate(bijector, draws[0] if at_random else typical, draws, False)
        if name in starts:
            candidates[name] = candidates[name].moved_to(widen(starts[name]))
        return candidates[name].value.reshape(like.shape).to(like)

    nodes = call.run({}, choose_value).nodes
    for name, node in nodes.items():
        if node["type"] == "param" and not node["infer"]["fixed"]:
            value = widen(node["value"])
            if 0 < value.numel() <= _MAX_ELEMENTS:
                candidates[name] = _param_candidate(Param.of(node).constraint, value)
    return {name: candidates[name] for name in nodes if name in candidates}


def _param_candidate(constraint: Any, value: Tensor) -> Candidate:
    bijector = Bijector(constraint, value.shape)
    current = bijector.coordinates(value.reshape(1, -1))[0]
    current = current.nan_to_num(0.0, _FARTHEST_COORDINATE, -_FARTHEST_COORDINATE)
    return Candidate(bijector, current, current + fixed_noise(_DRAWS, bijector.size), True)


def _prior_draws(prior: Any, bijector: Bijector) -> Tensor:
    """Return the coordinates of draws from a prior, with vague ones where it gives none."""
    vague = _VAGUE_SPREAD * torch.randn(_DRAWS, bijector.size, dtype=FLOAT)
    try:
        free = bijector.coordinates(widen(prior.sample((_DRAWS,))).reshape(_DRAWS, -1))
    except (NotImplementedError, ValueError) as error:  # An improper prior has no draws.
        _LOG.debug("Vague values replace the draws of a %s: %r", type(prior).__name__, error)
        return vague
    return torch.where(free.isfinite(), free, vague)
