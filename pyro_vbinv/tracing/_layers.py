"""A map made of linear and elementwise steps, whose Jacobian is a product of operators.

Operators keep their structure so, which the solvers need for large problems.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..operators import FLOAT, Identity, LinearOperator, add, compose, image_sources, scale, select
from ._forms import Affine
from ._linear import zeros
from ._symbolic import Call, Symbolic, widen
from ._table import derive
from ._tape import Tape

_MOST_STEPS = 40
ELEMENTWISE = frozenset(
    """add radd sub subtract rsub mul rmul multiply div divide true_divide truediv rdiv rtruediv neg
    pow rpow float_power square sqrt rsqrt reciprocal abs exp exp2 expm1 log log2 log10 log1p
    logaddexp sigmoid expit logit log_sigmoid softplus tanh sinh cosh asinh atanh sin cos tan asin
    acos atan atan2 erf erfc special_ndtr hypot relu elu gelu silu leaky_relu clamp clip clamp_min
    clamp_max minimum maximum where lerp gt ge lt le""".split()
)


@dataclass(frozen=True, eq=False)
class Layers:
    """The steps that depend on the unknowns, the last of which is the map's value.

    Attributes:
        linear: For each linear step its form, whose terms are those of its inputs that vary.
        constants: The values of the other inputs, which held sites decide.
    """

    steps: Sequence[Symbolic]
    linear: Mapping[Any, Affine]
    constants: Mapping[int, Tensor]

    @classmethod
    def of(cls, tape: Tape, held: Mapping[str, Tensor]) -> Layers | None:
        """None if any step is of another kind."""
        steps = [step for step in tape.steps if step.linear]
        if len(steps) > _MOST_STEPS or any(step.is_complex() for step in tape.steps):
            return None
        linear, constants = {}, dict[int, Tensor]()
        for step in steps:
            if not isinstance(call := step.origin, Call):
                continue
            known = [symbol for symbol in call.symbols if not symbol.linear]
            constants.update(zip(map(id, known), Tape(known, whole=True).values(held)))
            if any(
                s.origin is None and getattr(s.form, "shift", None) is not None
                for s in call.symbols
            ):
                return None
            if (form := _linear_form(call, step, constants)) is not None:
                linear[call] = form
            elif call.name not in ELEMENTWISE and not _has_jacobians(call):
                return None
        return cls(steps, linear, constants)

    def values(self, sites: Mapping[str, Tensor]) -> Tensor:
        """The map at a batch of flat values of the sites."""
        return self._forward(sites)[0][self.steps[-1].origin]

    def _forward(self, sites: Mapping[str, Tensor]) -> tuple[dict[Any, Tensor], dict[Any, Any]]:
        """Each step's results, and each elementwise step's inputs, with the batch first."""
        done: dict[Any, Tensor] = {}
        inputs: dict[Any, dict[int, Tensor]] = {}

        def current(symbol: Symbolic) -> Tensor:
            if not symbol.linear:
                return self.constants[id(symbol)][None]
            return _applied(symbol.form, sites) if symbol.origin is None else done[symbol.origin]

        for step in self.steps:
            if not isinstance(call := step.origin, Call):
                done[call] = sites[next(iter(step.sites))].reshape(-1, *step.shape)
            elif (form := self.linear.get(call)) is not None:
                flat = (current(s).reshape(-1, s.shape.numel()) for s in _varying(call))
                done[call] = _applied(form, dict(zip(form.terms, flat)))
            else:
                inputs[call] = {id(s): current(s) for s in call.symbols}
                if not _has_jacobians(call):
                    inputs[call] = {key: _aligned(own, step) for key, own in inputs[call].items()}
                done[call] = call.repeat(lambda symbol: inputs[call][id(symbol)])
        return done, inputs

    def jacobian(self, sites: Mapping[str, Tensor]) -> dict[str, LinearOperator]:
        """By site, for a batch of points.

        A step on linear inputs is averaged over them. A later one is taken at the mean of its
        inputs, so that a ratio such as the derivative of log(K exp x) stays a ratio.
        """
        inputs, done = self._forward(sites)[1], dict[Any, Mapping[str, LinearOperator]]()
        for step in filter(Symbolic.is_floating_point, self.steps):
            if not isinstance(call := step.origin, Call):
                done[call] = {name: Identity(tuple(step.shape)) for name in step.sites}
                continue
            form, parts = self.linear.get(call), dict[str, list[LinearOperator]]()
            if form is not None:
                outer = list(form.terms.values())
            elif _has_jacobians(call):
                outer = _own_jacobians(call, inputs[call])
            else:
                outer = _slopes(call, step, inputs[call])
            for operator, symbol in zip(outer, _varying(call)):
                own: Any = symbol.form
                for name, inner in done.get(symbol.origin, getattr(own, "terms", {})).items():
                    parts.setdefault(name, []).append(_times(operator, inner))
            done[call] = {name: add(own) for name, own in parts.items()}
        return dict(done[self.steps[-1].origin])


def _varying(call: Call) -> list[Symbolic]:
    return [symbol for symbol in call.symbols if symbol.linear and symbol.is_floating_point()]


def _has_jacobians(call: Call) -> bool:
    """Whether it images one set of point sources, whose operator knows its own derivatives."""
    return call.function is image_sources and [len(t.shape) for t in call.args[1:]] == [1, 2]


def _own_jacobians(call: Call, inputs: Mapping[int, Tensor]) -> list[LinearOperator]:
    """Those of the inputs that vary, at their means over the batch."""
    sources, *arguments = call.args
    means = [inputs[id(own)].mean(0) if id(own) in inputs else own for own in arguments]
    by_argument = dict(zip(map(id, arguments), sources.jacobians(*means)))
    return [by_argument[id(symbol)] for symbol in _varying(call)]


def _applied(form: Any, flat: Mapping[str, Tensor]) -> Tensor:
    images = (
        op.matvec(flat[name]).reshape(-1, *form.offset.shape) for name, op in form.terms.items()
    )
    return sum(images, form.offset)


def _aligned(batch: Tensor, step: Symbolic) -> Tensor:
    return batch.reshape(len(batch), *[1] * (len(step.shape) + 1 - batch.dim()), *batch.shape[1:])


def _times(outer: LinearOperator, inner: LinearOperator) -> LinearOperator:
    """A diagonal becomes a scaling of the rows, whose Gram diagonal stays exact."""
    factor = getattr(outer, "factor", None)
    if factor is not None and isinstance(getattr(outer, "inner", None), Identity):
        return scale(inner, factor)
    return compose(outer, inner)


def _linear_form(call: Call, step: Symbolic, constants: Mapping[int, Tensor]) -> Affine | None:
    names = {id(symbol): str(i) for i, symbol in enumerate(_varying(call))}
    if len(names) < sum(symbol.linear for symbol in call.symbols):  # it reads a comparison
        return None

    def fresh(symbol: Symbolic) -> Tensor:
        if id(symbol) not in names:
            return constants[id(symbol)]
        form = Affine({names[id(symbol)]: Identity(tuple(symbol.shape))}, zeros(symbol.shape))
        return symbol.make(widen(symbol.plain), form, frozenset(form.terms), True, None)

    form = derive(call.with_symbols(fresh), widen(step.plain))
    if not isinstance(form, Affine) or form.terms.keys() != set(names.values()):
        return None
    return Affine({name: form.terms[name] for name in names.values()}, form.offset)


@torch.enable_grad()
def _slopes(call: Call, step: Symbolic, inputs: Mapping[int, Tensor]) -> list[LinearOperator]:
    """For each input that varies, its broadcast to the result's shape times the derivative."""
    varying, given = _varying(call), dict(inputs)
    if not all(isinstance(symbol.form, Affine) for symbol in varying):
        given.update({id(symbol): given[id(symbol)].mean(0, keepdim=True) for symbol in varying})
    count = max(map(len, given.values()))
    for symbol in varying:
        given[id(symbol)] = given[id(symbol)].expand(count, *step.shape).clone().requires_grad_()
    total = call.repeat(lambda symbol: given[id(symbol)]).sum()
    slopes = torch.autograd.grad(total, [given[id(s)] for s in varying], allow_unused=True)
    operators = []
    for symbol, slope in zip(varying, slopes):
        copies = torch.arange(symbol.shape.numel()).reshape(symbol.shape).expand(step.shape)
        factor = torch.zeros((), dtype=FLOAT) if slope is None else slope.mean(0)
        # NaN is the slope in a branch that a `where` does not take.
        operators.append(scale(select(copies, tuple(symbol.shape)), factor.nan_to_num(0.0)))
    return operators
