"""Smoothing of the kinks in a log density, in its gradient alone.

Each kink that a leapfrog step crosses adds an error to the energy, so a Laplace prior forces NUTS
to take short steps. Here every `abs` in the density keeps its value, but takes the gradient of the
Huber function. The chain stays exact, because leapfrog is reversible and preserves volume under any
force. See guides/sampling.md.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_ABSOLUTE = (torch.abs, Tensor.abs, Tensor.__abs__)
_DRAWS = 24  # So many draws from the guide locate the kinks, and measure their arguments' spreads.
_FEW_KINKS = 16  # Up to so many kinks cost a trajectory less than intercepting `abs` would.
_LARGEST_SHARE = 0.5  # The rounding reaches no further than so many standard deviations.
_ROUNDING_ERROR = 0.15  # The standard deviation of the rounding's error may reach so many nats.
_STALLED_RATIO = 16  # A rounding so many times wider than the step may be what keeps steps short.


class _ReplacingAbs(TorchFunctionMode):
    """A torch mode that calls `absolute` in place of `abs`, on real tensors that need gradients."""

    def __init__(self, absolute: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.absolute = absolute

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _ABSOLUTE and not kwargs and args[0].requires_grad and not args[0].is_complex():
            return self.absolute(args[0])
        return func(*args, **(kwargs or {}))


class Kinks:
    """Finds the absolute values in a log density, and chooses how widely to round each.

    They are told apart by the order in which the density evaluates them.

    Args:
        density: The log density, as a function of any one argument.
        values: The map to that argument from a vector that is roughly standard normal.
        size: The length of that vector.

    Attributes:
        share: The half-width of the rounding, in standard deviations of each argument. It is zero
            if nothing is rounded.
    """

    def __init__(
        self, density: Callable[[Any], Tensor], values: Callable[[Tensor], Any], size: int
    ) -> None:
        generator = torch.Generator().manual_seed(0)
        noise = torch.randn(_DRAWS, size, dtype=torch.float64, generator=generator)
        draws = (values(row.requires_grad_()) for row in noise)
        arguments = _abs_arguments(density, draws)
        # An element counts as a kink only if the draws fall on both sides of zero.
        num_kinks = sum(int(((z.amin(0) < 0) & (z.amax(0) > 0)).sum()) for z in arguments)
        self._spreads = [z.std(0).nan_to_num(0.0, 0.0).clamp(min=1e-30) for z in arguments]
        self.share = 0.0
        if num_kinks <= _FEW_KINKS:
            return
        # The error of rounding N kinks has a variance in proportion to N · share³. That gives both
        # the first guess, and the power by which the measured error corrects it.
        self.share = min(2 / num_kinks ** (1 / 3), _LARGEST_SHARE)
        errors = [self._rounding_error(density, values(row.requires_grad_())) for row in noise]
        allowed_ratio = (_ROUNDING_ERROR / torch.stack(errors).std()).nan_to_num(0.0).clamp(max=1)
        self.share *= float(allowed_ratio) ** (2 / 3)

    def _rounding_error(self, density: Callable[[Any], Tensor], values: Any) -> Tensor:
        """Return the change in the log density if its kinks are rounded in value too."""
        with self._replacing(_huber):
            rounded = density(values)
        return (rounded - density(values)).detach()

    def _replacing(self, absolute: Callable[[Tensor, Tensor], Tensor]) -> _ReplacingAbs:
        """Return a mode for one evaluation, in which `absolute(z, width)` replaces each `abs`."""
        spreads = iter(self._spreads)

        def replaced(z: Tensor) -> Tensor:
            spread = next(spreads, None)
            if spread is None or spread.shape != z.shape:
                return z.abs()
            return absolute(z, self.share * spread)

        return _ReplacingAbs(replaced)

    def rounded(self) -> AbstractContextManager[Any]:
        """Return a context for one evaluation, with the true value and a continuous gradient."""
        return self._replacing(_with_huber_slope) if self.share else nullcontext()

    def narrow_if_stalled(self, step_size: float) -> bool:
        """Halve the rounding if NUTS's steps are far shorter than it, and say whether they are."""
        is_stalled = self.share > _STALLED_RATIO * step_size
        if is_stalled:
            self.share /= 2
        return is_stalled


def _abs_arguments(density: Callable[[Any], Tensor], draws: Iterator[Any]) -> list[Tensor]:
    """Return the argument of each `abs` in the density, with the draws along a new first axis.

    The list is empty if the number or the shapes of the arguments differ between draws.
    """
    runs: list[list[Tensor]] = []

    def recorded(z: Tensor) -> Tensor:
        runs[-1].append(z.detach().clone())
        return z.abs()

    for draw in draws:
        runs.append([])
        with _ReplacingAbs(recorded):
            density(draw)
        if not runs[0] or [z.shape for z in runs[-1]] != [z.shape for z in runs[0]]:
            return []
    return [torch.stack(z) for z in zip(*runs)]


def _huber(z: Tensor, width: Tensor) -> Tensor:
    """Return |z|, with a parabola in place of the kink where |z| < width."""
    return z.abs() + (width - z.abs()).clamp(min=0).square() / (2 * width)


def _with_huber_slope(z: Tensor, width: Tensor) -> Tensor:
    """Return |z| exactly, but with the gradient of `_huber`."""
    value = z.detach()
    return value.abs() + (value / width).clamp(-1, 1) * (z - value)
