"""The Pyro guide."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import pyro
import pyro.distributions as dist
from pyro import poutine
from pyro.infer.autoguide import AutoGuide
from torch import Tensor

from ..engine import Fit, FitWarning, Options, Workspace, advance
from ..fragments import Point
from ..operators import broadcast_shapes
from ..posterior import Approximation, Elementwise, as_start, stand_in
from ..solvers import Solver, as_solver
from ..tracing import unvalidated
from ._explain import explain


class AutoConjugate(AutoGuide):
    """A guide that reads the model and assembles closed-form updates for it. Fit it with `CAVI`.

    Example:
        >>> guide = AutoConjugate(model)
        >>> posterior = CAVI(model, guide).run(y)

    Args:
        model: A Pyro model.
        solver: `"auto"`, `"dense"`, `"dual"`, `"sparse"`, `"low_rank"`, `"diagonal"`,
            `"iterative"`, or one of `vb.solvers` with its options.
        collapsed: Integrate the mixing variables of marginal-form priors and noise models out.
            Error bars are then closer to exact, and the fit somewhat slower.
        point_estimate: Sites to maximise over in place of giving them a q.
        init: Starting means by site name, or a `Posterior` from which to warm-start.
        factorize: Give each Gaussian site a q of its own. By default they share one.
        bounds: `{site: (low, high)}`, box constraints on a Gaussian site's mean.
        truncation: How to approximate q(x) for non-negative unknowns: `"ep"` (expectation
            propagation) or `"marginal"`, the cruder rule that LS-APC was published with.
            `"auto"` is `"marginal"` for a `NonNegativeChain` and `"ep"` otherwise, but keeps an
            empty background from inflating the noise level; see guides/ls-apc.md.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        solver: str | Solver = "auto",
        collapsed: bool = False,
        point_estimate: Iterable[str] = (),
        init: Any = None,
        factorize: bool = False,
        bounds: Mapping[str, tuple[Any, Any]] | None = None,
        truncation: str = "auto",
    ) -> None:
        if truncation not in ("auto", "ep", "marginal"):
            raise ValueError(f'truncation must be "auto", "ep" or "marginal"; got {truncation!r}.')
        if not callable(model):
            raise TypeError(f"model must be a Pyro model function; got {type(model).__name__}.")
        super().__init__(model)
        points = frozenset([point_estimate] if isinstance(point_estimate, str) else point_estimate)
        options = Options(
            as_solver(solver),
            collapsed,
            points,
            factorize,
            as_start(init),
            bounds or {},
            truncation,
        )
        self._workspace = Workspace(model, options)
        self._cached: tuple[Any, Approximation] | None = None

    def _fit_for(self, args: Any, kwargs: Any) -> Fit:
        """Without arguments, whichever fit is under way."""
        fit = self._workspace.fit
        return fit if fit and not (args or kwargs) else self._workspace.prepare(args, kwargs, False)

    def _approximation(self, args: Any, kwargs: Any) -> tuple[Fit, Approximation]:
        fit = self._workspace.fit
        if fit is None or not fit.started:
            fit = self._fit_for(args, kwargs)
            advance(fit, accelerate=False)
            warnings.warn(
                "The guide has not been fitted, and shows its first sweep. Fit it with "
                "vb.CAVI(model, guide).run(...).",
                FitWarning,
                stacklevel=3,
            )
        if self._cached is None or self._cached[0] is not fit.q:
            self._cached = fit.q, Approximation.of(fit.graph, fit.q)
        return fit, self._cached[1]

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Sample every latent site from the fitted q. The arguments matter only before a fit."""
        fit, q = self._approximation(args, kwargs)
        latents = {name: fit.graph.latents[name] for name in q.sampled}
        values = {}
        for i, joint in enumerate(q.joints):
            if joint.factory is None:
                whole = joint.mean
            else:
                name = f"_{self._pyro_name}_gaussian_{i}"
                whole = pyro.sample(name, joint.whole(), infer={"is_auxiliary": True})
            values.update({name: whole[..., part] for name, part in joint.parts.items()})
        frames = {frame.name: frame for latent in latents.values() for frame in latent.frames}
        plates = {name: pyro.plate(name, f.size, dim=f.dim) for name, f in frames.items()}
        result = {}
        for name, latent in latents.items():
            like, marginal = (
                stand_in(latent.shape, latent.dtype, latent.device),
                q.marginals.get(name),
            )
            if marginal is None or isinstance(marginal, Point):
                flat = marginal.value if marginal else values.get(name, like.flatten())
                # Outer plates' dimensions end in ones, which the site's own batch takes over.
                shape = broadcast_shapes(flat.shape[:-1] + (1,) * latent.event_dim, latent.shape)
                fn = dist.Delta(flat.reshape(shape).to(like, copy=True), event_dim=latent.event_dim)
            else:
                fn = Elementwise(marginal, like).to_event(latent.event_dim)
            with ExitStack() as stack:
                for frame in latent.frames:
                    stack.enter_context(plates[frame.name])
                result[name] = pyro.sample(name, fn)
        if fit.graph.missing:  # values left out by obs_mask follow the model given the rest
            with poutine.block(expose=list(fit.graph.missing)), unvalidated():
                poutine.condition(self.model, result)(*args, **kwargs)
        return result

    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Each latent site's marginal medians."""
        return {name: value[0] for name, value in self.quantiles([0.5], *args, **kwargs).items()}

    def quantiles(self, quantiles: Sequence[float], *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Each latent site's marginal quantiles, stacked along a new first dimension."""
        if not all(0 < level < 1 for level in quantiles):
            raise ValueError(f"quantiles must lie between 0 and 1; got {quantiles}.")
        q = self._approximation(args, kwargs)[1]
        return {name: q.shaped(name, q.quantiles(name, quantiles)) for name in q.sampled}

    def explain(self, *args: Any, **kwargs: Any) -> str:
        """Print and return each site's q family and rule, and the solver with the reason for it.

        Before a fit, pass the model's arguments.
        """
        text = explain(self._fit_for(args, kwargs))
        print(text)
        return text


def workspace_of(guide: AutoConjugate, model: Callable[..., Any] | None = None) -> Workspace:
    """Where the guide keeps its fit. Refuses a guide that is not ours, or not `model`'s."""
    if not isinstance(guide, AutoConjugate):
        raise TypeError(f"guide must be a vb.AutoConjugate; got {type(guide).__name__}.")
    if model is not None and guide.model != model:
        raise ValueError("guide was made for another model; pass vb.AutoConjugate(model).")
    return guide._workspace
