"""`MultiStart`, which fits one model from several starts, and its result `Optima`.

This module makes the starts and presents the result. The engine's `rank_optima` runs them and
decides which ended at the same optimum. See guides/selection.md.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._diagnostic import Diagnostic, diagnostic, warn
from ..engine import Fit, RunOptions, Start, progress_bar, rank_optima, run_one_start
from ..guides import AutoConjugate, workspace_of
from ..operators import FLOAT, check_count
from ..posterior import Posterior, as_start, contents, posterior_of, table
from ._cavi import takes_run_options

_SCALE_RANGE = 1000  # A random start multiplies or divides each scale by at most this factor.


@dataclass(frozen=True, repr=False)
class Optima:
    """The distinct optima that several starts reached, best bound first. It prints as a table.

    Example:
        ```python
        X = torch.randn(50, 3)
        y = 2 * X[:, 0] + 0.5 * torch.randn(50)
        model = vb.models.SparseRegression()
        optima = vb.MultiStart(model, vb.AutoConjugate(model), starts=3).run(X, y)
        print(optima.counts)  # This model has one optimum, which all three starts reach.
        print(optima.means("beta"), optima.spread("beta"))
        ```

    Attributes:
        posteriors: The best fit at each optimum. Those that did not converge come last.
        counts: How many starts ended at each optimum.
    """

    posteriors: list[Posterior]
    counts: list[int]

    @property
    def best(self) -> Posterior:
        """The fit with the highest bound, among those that converged if any did."""
        return self.posteriors[0]

    def means(self, name: str) -> Tensor:
        """Return the site's mean at each optimum, along a new first dimension."""
        return torch.stack([posterior.mean(name) for posterior in self.posteriors])

    def spread(self, name: str, weights: Any = None) -> tuple[Tensor, Tensor]:
        """Return the least and greatest mean of `Posterior.linear(name, weights)` over optima."""
        values = torch.stack(
            [posterior.linear(name, weights).mean for posterior in self.posteriors]
        )
        return values.amin(0), values.amax(0)

    def __repr__(self) -> str:
        names = [name for joint in contents(self.best).q.joints[-1:] for name in joint.parts]
        rows = [("ELBO", "starts", "converged", *(f"sum of {name}" for name in names))]
        for posterior, count in zip(self.posteriors, self.counts):
            totals = (f"{posterior.mean(name).sum():.5g}" for name in names)
            rows.append((f"{posterior.elbo:.2f}", str(count), str(posterior.converged), *totals))
        return table(rows)


class MultiStart:
    """Runs `CAVI` from several starts, and leaves the guide at the best bound.

    Unless the starts are listed, the first is the guide's own. The others multiply each scale by a
    random factor between 1/1000 and 1000, and start a chain's coefficients between −1 and 0.

    Example:
        ```python
        X = torch.randn(50, 3)
        y = 2 * X[:, 0] + 0.5 * torch.randn(50)
        model = vb.models.SparseRegression()
        optima = vb.MultiStart(model, vb.AutoConjugate(model), starts=3).run(X, y)
        posterior = optima.best
        ```

    Args:
        model: The Pyro model.
        guide: Its `AutoConjugate`.
        starts: The number of starts, or a list of `init` mappings.
        seed: The seed of the random starts. Torch's global generator is not used.
        **run: `max_iter`, `tol`, `accelerate` and `progress`, as for `CAVI`.
            The bar counts the starts.
    """

    @takes_run_options()
    def __init__(
        self,
        model: Callable[..., Any],
        guide: AutoConjugate,
        *,
        starts: int | Sequence[Mapping[str, Any]] = 12,
        seed: int = 0,
        **run: Any,
    ) -> None:
        self._workspace = workspace_of(guide, model)
        self._workspace.refuse_integration("MultiStart")
        check_count("starts", len(starts) if isinstance(starts, Sequence) else starts)
        self.model = model
        self.guide = guide
        self._starts = starts
        self._seed = seed
        self._run = RunOptions(**run)

    def _inits(self, fit: Fit) -> Sequence[Start]:
        """Return the `init` of each start. Random ones are spread around the start of `fit`."""
        if isinstance(self._starts, Sequence):
            return [as_start(init) for init in self._starts]
        generator = torch.Generator().manual_seed(self._seed)
        random_inits = [_random_init(fit, generator) for _ in range(self._starts - 1)]
        return [self._workspace.options.init, *random_inits]

    def run(self, *args: Any, **kwargs: Any) -> Optima:
        """Fit from every start, and issue a `FitWarning` if they reach different optima."""
        origin = self._workspace.read(args, kwargs)
        quiet = replace(self._run, progress=False)
        inits = progress_bar(self._run.progress, self._inits(origin), "starts")

        def run(fit: Fit) -> None:
            fit.strategy = fit.strategy.for_one_start()
            run_one_start(fit, quiet)

        optima = rank_optima(map(origin.anew, inits), run)
        best = optima[0].fit
        if len(optima) > 1:
            best.events += (_several_optima([optimum.fit for optimum in optima]),)
        self._workspace.adopt(best)
        best.store_params()
        posteriors = [posterior_of(optimum.fit, self._run.progress) for optimum in optima]
        if sum(optimum.fit.converged for optimum in optima) < 2:
            best.events = ()  # Starts that were cut short cast no doubt on a later run.
        warn(posteriors[0].diagnostics)
        return Optima(posteriors, [optimum.count for optimum in optima])


def _random_init(fit: Fit, generator: torch.Generator) -> dict[str, Tensor]:
    """Draw a log-uniform multiple of each scale's start, and a uniform value for coefficients."""
    graph = fit.graph
    init = {}
    for name, latent in graph.latents.items():
        uniform = torch.rand((), dtype=FLOAT, generator=generator)
        if name in graph.scales and latent.bounds.is_positive:
            geometric_mean = fit.q.marginals[name].moment(0).exp().reshape(latent.shape)
            init[name] = geometric_mean * _SCALE_RANGE ** (2 * uniform - 1)
        elif name in graph.coefficients:
            init[name] = -uniform
    return init


def _several_optima(fits: Sequence[Fit]) -> Diagnostic:
    sites = [name for block in fits[0].graph.main_blocks.values() for name in block.parts]
    return diagnostic(
        "several_optima",
        sites,
        f"The starts reached {len(fits)} different optima, and the best one's error bars do not "
        "cover that spread. Print the result of this run, or call its spread().",
    )
