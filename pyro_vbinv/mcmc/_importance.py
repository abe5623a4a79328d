"""The guide as a proposal: an independence sampler, and Pareto's k̂. See guides/sampling.md."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from ..cubature import tail_index
from ..guides import AutoConjugate, workspace_of
from ..operators import check_count
from ..posterior import Approximation
from ._kernel import Kernel, Target, Values, fitted


def _proposer(guide: AutoConjugate, args: Any, kwargs: Any) -> tuple[Target, Approximation]:
    target, q = fitted(guide, args, kwargs)
    if not isinstance(q, Approximation):
        raise ValueError(
            f"This guide fixes {target.graph.held} at nodes, so it has no joint density to weigh "
            "draws by. See Posterior.integration_error, or check the fit with GuidedNUTS."
        )
    return target, q


def _weighted(target: Target, q: Approximation, draws: Values) -> list[tuple[Values, float]]:
    """Each draw with its log importance weight."""
    weighted = []
    with torch.no_grad():
        for i, density in enumerate(q.log_prob(draws).tolist()):
            values = {name: draws[name][i] for name in q.sampled}
            weighted.append((values, float(target(values).nan_to_num(-math.inf)) - density))
    return weighted


def _proposals(target: Target, q: Approximation) -> Iterator[tuple[Values, float]]:
    size = sum(like.numel() for like in q.like.values())
    while True:
        yield from _weighted(target, q, q.draw(max(1, min(64, 2**22 // size))))


class IndependenceMH(Kernel):
    """Metropolis-Hastings with the guide as its proposal (Arridge et al., 6.4).

    It is exact, but useful only where the guide is close: with many unknowns under a sparsity
    prior it accepts almost nothing. A high `acceptance_rate` is itself evidence of a good fit.

    Args:
        model: The Pyro model.
        guide: Its `AutoConjugate`. It is fitted first if it has not been, on these data.
    """

    def __init__(self, model: Callable[..., Any], guide: AutoConjugate) -> None:
        workspace_of(guide, model)
        super().__init__(model, guide)
        self.guide, self._accepted, self._warmup = guide, [], 0  # type: ignore[var-annotated]

    @property
    def acceptance_rate(self) -> float:
        """The share of proposals accepted after warm-up. `MCMC.diagnostics` has it by chain."""
        counted = self._accepted[self._warmup :] or self._accepted
        return sum(counted) / max(len(counted), 1)

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        self._target, self._q = _proposer(self.guide, args, kwargs)
        self._stream, self._accepted, self._warmup = (
            _proposals(self._target, self._q),
            [],
            warmup_steps,
        )
        self._begin(self._target.graph, next(self._stream)[0])

    def _move_to(self, flat: Values) -> None:
        draws = {**self._q.draw(1), **{name: value[None] for name, value in flat.items()}}
        self._current = _weighted(self._target, self._q, draws)[0]

    def _transition(self) -> Values:
        proposal = next(self._stream)
        self._accepted.append(float(torch.rand(()).log()) < proposal[1] - self._current[1])
        self._current = proposal if self._accepted[-1] else self._current
        return self._current[0]

    def logging(self) -> dict[str, str]:
        return {
            "acc. rate": f"{sum(self._accepted[-100:]) / max(len(self._accepted[-100:]), 1):.2f}"
        }

    def diagnostics(self) -> dict[str, Any]:
        return {**super().diagnostics(), "acceptance rate": self.acceptance_rate}

    def cleanup(self) -> None:
        super().cleanup()
        self._stream = iter(())


def pareto_k(guide: AutoConjugate, *args: Any, num_samples: int = 2000, **kwargs: Any) -> float:
    """The Pareto k̂ of the guide's importance weights (Yao et al., 2018): a check without MCMC.

    Below 0.5 q is close to the whole posterior; above 0.7 it is not. It judges the joint
    distribution, so small errors in each of hundreds of unknowns add up to a large k̂ even where
    every marginal is good. It cannot see a mode that q misses.

    Args:
        guide: An `AutoConjugate`. It is fitted first if it has not been, on these data.
        args: The model's arguments.
        num_samples: Draws from the guide.
        kwargs: The model's keyword arguments.
    """
    check_count("num_samples", num_samples, 100)
    stream = _proposals(*_proposer(guide, args, kwargs))
    return tail_index(np.array([next(stream)[1] for _ in range(num_samples)]))
