"""Read a parameter as an elementwise function of a site's predictor, as a variance of its mean.

The calls that made the parameter are followed back while they act element by element. They must end
in constants, in functions of hyperparameters, and in values that are a multiple of the predictor
plus a constant. It does not matter whether the model computed the predictor once or twice.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..operators import FLOAT, fixed_noise
from ._forms import Affine, Formula
from ._layers import ELEMENTWISE
from ._site import Site
from ._symbolic import Call, Symbolic
from ._tape import Tape

_JITTER = 0.1  # The relative spread of the test points.
_TOLERANCE = 1e-7  # A line may miss an element's values at them by this share of their size.
_MOST_CALLS = 200  # A longer formula is not followed.
_BROADCASTS = frozenset(["expand", "expand_as", "broadcast_to"])

_Evaluate = Callable[[Tensor, Sequence[Tensor]], Tensor]


class TrialPoints:
    """A few random values of all latent sites, near those at which they were traced."""

    count = 5

    def __init__(self, site: Site) -> None:
        self._points: list[dict[str, Tensor]] = [{} for _ in range(self.count)]
        for seed, (name, latent) in enumerate(site.latents.items()):
            value = latent.value.flatten().to(FLOAT)
            for point, noise in zip(self._points, fixed_noise(self.count, len(value), seed=seed)):
                is_free = latent.is_unknown and latent.bounds.low is None
                point[name] = value * (_JITTER * noise).exp() + _JITTER * is_free * noise.flip(0)

    def values(self, symbol: Symbolic) -> Tensor:
        """Return the symbol's flat value at each point."""
        tape = Tape([symbol], whole=True)
        return torch.stack([tape.values(point)[0].flatten() for point in self._points])


@dataclass(frozen=True, eq=False)
class PredictorFunction:
    """A function f(predictor, *parameters) that acts on each of a site's flat elements alone.

    Attributes:
        parameters: The functions of hyperparameters that enter it.
    """

    parameters: Sequence[Formula]
    _evaluate: _Evaluate

    def __call__(self, predictor: Tensor, *parameters: Tensor) -> Tensor:
        return self._evaluate(predictor, parameters)


def function_of_predictor(site: Site, value: Tensor, predictor: Tensor) -> PredictorFunction | None:
    """Return `value` as a function of `predictor`, or None if it has any other dependence."""
    if not (isinstance(value, Symbolic) and isinstance(predictor, Symbolic)):
        return None
    reader = _Reader(site, predictor)
    evaluate = reader.read(value)
    return None if evaluate is None else PredictorFunction(reader.parameters, evaluate)


class _Reader:
    """Turns symbols into functions of one predictor, and collects their parameters."""

    def __init__(self, site: Site, predictor: Symbolic) -> None:
        self.parameters: list[Formula] = []
        self._site = site
        self._predictor = predictor
        self._points = TrialPoints(site)
        self._calls = 0

    def read(self, symbol: Symbolic) -> _Evaluate | None:
        """Return the function that gives the symbol's flat values, if there is one."""
        if not symbol.linear:
            index = len(self.parameters)
            self.parameters.append(self._site.parameter(symbol))
            return lambda z, parameters: parameters[index]
        # A clamp looks like a line at most points, so the calls are followed as far as they go.
        return self._through_call(symbol) or self._with_shift(symbol) or self._as_line(symbol)

    def _flat(self, value: Tensor) -> Tensor:
        return value.expand(self._site.shape).flatten()

    def _through_call(self, symbol: Symbolic) -> _Evaluate | None:
        call = symbol.origin
        self._calls += 1
        if not isinstance(call, Call) or self._calls > _MOST_CALLS:
            return None
        if call.name in _BROADCASTS:
            return self.read(call.args[0])
        if call.name not in ELEMENTWISE:
            return None
        known = len(self.parameters)
        inputs = {id(own): part for own in call.symbols if (part := self.read(own)) is not None}
        if len(inputs) < len(call.symbols):
            del self.parameters[known:]
            return None

        def evaluate(z: Tensor, parameters: Sequence[Tensor]) -> Tensor:
            return call.run(
                lambda own: inputs[id(own)](z, parameters),
                lambda constant: self._flat(constant) if constant.dim() else constant,
            )

        return evaluate

    def _with_shift(self, symbol: Symbolic) -> _Evaluate | None:
        """Read an affine value to which a function of hyperparameters has been added."""
        form = symbol.form
        if not isinstance(form, Affine) or not isinstance(form.shift, Symbolic):
            return None
        line = self._as_line(symbol.standing_for(symbol.plain, replace(form, shift=None)))
        shift = None if line is None else self.read(form.shift)
        if line is None or shift is None:
            return None
        return lambda z, parameters: line(z, parameters) + shift(z, parameters)

    def _at_points(self, symbol: Symbolic) -> Tensor:
        values = self._points.values(symbol)
        return torch.stack([self._flat(own.reshape(symbol.shape)) for own in values])

    @cached_property
    def _predictor_at_points(self) -> Tensor:
        return self._at_points(self._predictor)

    def _as_line(self, symbol: Symbolic) -> _Evaluate | None:
        """Read a value that is slope · predictor + intercept, with constants for each element."""
        if symbol.origin is not None and symbol.origin is self._predictor.origin:
            return lambda z, parameters: z
        if not symbol.is_floating_point():
            return None
        x = self._predictor_at_points
        y = self._at_points(symbol)
        centred = x - x.mean(0)
        slope = (centred * (y - y.mean(0))).sum(0) / centred.square().sum(0).clamp(min=1e-300)
        intercept = (y - slope * x).mean(0)
        if not ((y - slope * x - intercept).abs() <= _TOLERANCE * y.abs().amax(0)).all():
            return None
        return lambda z, parameters: slope * z + intercept
