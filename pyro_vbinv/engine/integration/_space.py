"""All held sites as one vector of unconstrained coordinates."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...operators import FLOAT
from ...tracing import Latent, ModelCall, NotConjugateError, any_value, latent_support, site_like
from ..planning import Bijector, PriorScan

Values = dict[str, Tensor]

_TEST_SHIFT = 0.1  # Supports are compared this far from the typical point, in each coordinate.
_LARGEST_VALUE = 1e150  # A point with a larger value gets no density, as squares would overflow.


class _StopRun(BaseException):
    """Ends a run of the model early. It is no `Exception`, so that no handler of errors sees it."""


class Space:
    """Maps between the held sites' values and one vector of unconstrained coordinates.

    The coordinates of the integrated sites come first, then those of the maximised ones.

    Attributes:
        names: The held sites, in that order.
        maximised: The params and point estimates among them.
        bijectors: For each site, the map from its coordinates to its values.
        parts: Each site's part of the vector.
        size: The length of the vector.
        integrated: How many of its coordinates are integrated.
        moving: The sites whose support depends on other held sites. Their bijectors are found
            anew at each point, by running the model.
    """

    def __init__(
        self, call: ModelCall, scan: PriorScan, latents: Mapping[str, Latent], points: Any
    ) -> None:
        self._call = call
        self._scan = scan
        held = [name for name in scan if name in latents and latents[name].held]
        self.maximised = [name for name in held if scan[name].is_param or name in points]
        integrated = [name for name in held if name not in self.maximised]
        self.names = [*integrated, *self.maximised]
        self.bijectors = {name: scan[name].chart for name in self.names}
        ends = [0, *itertools.accumulate(bijector.size for bijector in self.bijectors.values())]
        self.parts = {name: slice(a, b) for name, a, b in zip(self.names, ends, ends[1:])}
        self.size = ends[-1]
        self.integrated = ends[len(integrated)]
        for name in integrated:
            if not self.bijectors[name].has_jacobian:
                raise NotConjugateError(
                    f"Site '{name}' has a support that Pyro cannot map one to one to real "
                    "coordinates, so it cannot be integrated. Sample such coordinates instead: "
                    "angles for a direction, or LKJCholesky and scales for a covariance."
                )
        self.moving = self._find_moving()
        for name in self.names:  # The data may have narrowed a support from that of the prior.
            if name not in self.moving and self.bijectors[name].bounds is not None:
                self.bijectors[name] = Bijector(latents[name].support, latents[name].shape)

    def _find_moving(self) -> set[str]:
        """Return the sites whose bijector is another one at a second point."""
        bounds = [bijector.bounds for bijector in self.bijectors.values()]
        fixed = (b is None or b.is_positive or (b.low is None and b.high is None) for b in bounds)
        if len(bounds) == 1 or all(fixed):
            return set()
        point = torch.from_numpy(self.typical() + _TEST_SHIFT * self.units())
        there = self._bijectors_at(point)
        moving = set()
        for name, part in self.parts.items():
            free = point[None, part]
            if not there[name].values(free).equal(self.bijectors[name].values(free)):
                moving.add(name)
        return moving

    def _bijectors_at(self, point: Tensor) -> dict[str, Bijector]:
        """Return the bijectors at a point, from a run of the model as far as its last held site."""
        bijectors = {n: b for n, b in self.bijectors.items() if self._scan[n].is_param}

        def value_of(name: str) -> Tensor:
            bijector = bijectors[name]
            return bijector.values(point[None, self.parts[name]]).reshape(bijector.shape)

        def choose_value(message: dict[str, Any]) -> Tensor:
            name, prior = message["name"], message["fn"]
            if name in self.parts:
                bijectors[name] = Bijector(latent_support(prior), prior.shape())
                if len(bijectors) == len(self.bijectors):
                    raise _StopRun
                return value_of(name).to(site_like(prior))
            if name in self._scan:
                return self._scan[name].value.reshape(prior.shape()).to(site_like(prior))
            return any_value(prior)

        params = {name: value_of(name) for name in bijectors}
        with suppress(_StopRun):
            self._call.run(params, choose_value)
        return bijectors

    def units(self) -> np.ndarray:
        """Return, for each coordinate, the length of a step that the model can bear."""
        sites = [self._scan[name] for name in self.names]
        return np.repeat([site.unit for site in sites], [site.chart.size for site in sites])

    def typical(self) -> np.ndarray:
        """Return the coordinates of the typical point, which all priors allow."""
        return torch.cat([self._scan[name].typical for name in self.names]).numpy()

    def draws(self) -> np.ndarray:
        """Return the coordinates of draws from the priors, as (draws, size)."""
        return torch.cat([self._scan[name].draws for name in self.names], 1).numpy()

    @property
    def logarithmic(self) -> np.ndarray:
        """Which coordinates are the log of a distance from the only end of a support."""
        is_log = np.zeros(self.size, bool)
        for name, bijector in self.bijectors.items():
            bounds = bijector.bounds
            if bounds is not None:
                is_log[self.parts[name]] = (bounds.low is None) != (bounds.high is None)
        return is_log

    def with_values(self, point: np.ndarray, values: Mapping[str, Tensor]) -> np.ndarray:
        """Return a copy of `point`, moved to each of the flat `values` that lies in its support."""
        point = point.copy()
        for name in values.keys() & self.parts.keys():
            free = self.bijectors[name].coordinates(values[name][None])[0].numpy()
            point[self.parts[name]] = np.where(np.isfinite(free), free, point[self.parts[name]])
        return point

    def values(self, points: np.ndarray) -> tuple[Values, Tensor]:
        """Return each site's values, (points, elements), and the integrated sites' log Jacobian."""
        free = torch.from_numpy(points)
        if not self.moving:
            return self._constrain(self.bijectors, free)
        fixed = {name: b for name, b in self.bijectors.items() if name not in self.moving}
        by_point = [self._constrain({**self._bijectors_at(u), **fixed}, u[None]) for u in free]
        values = {name: torch.cat([one[name] for one, _ in by_point]) for name in self.names}
        return values, torch.cat([log_jacobian for _, log_jacobian in by_point])

    def _constrain(self, bijectors: Mapping[str, Bijector], free: Tensor) -> tuple[Values, Tensor]:
        """Return the result of `values`, for points that share their bijectors."""
        values = {name: bijectors[name].values(free[:, part]) for name, part in self.parts.items()}
        log_jacobian = torch.zeros(len(free), dtype=FLOAT)
        for name, part in self.parts.items():
            if name not in self.maximised:
                log_jacobian += bijectors[name].log_jacobian(free[:, part])
            log_jacobian[~(values[name].abs() < _LARGEST_VALUE).all(1)] = -math.inf
        return values, log_jacobian
