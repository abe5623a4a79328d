"""Repeat the part of a traced run that depends on hyperparameters, at other values of them."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor

from .. import _thresholds as thresholds
from ..operators import FLOAT, Matrix, apply_operator, ignoring_warnings
from ..replay import batchable
from ._forms import Affine, NotConjugateError
from ._symbolic import Call, Symbolic, is_uniform, quoted, widen
from ._table import Passage, derive, operation

_LOG = logging.getLogger(__name__)
_SPARSE_SHARE = 0.1  # A matrix with a smaller share of entries is kept sparse.
_ARITHMETIC = [operation(name) for name in "add sub rsub mul div rdiv pow sqrt to expand".split()]
_WIDE = {torch.float32: torch.float64, torch.complex64: torch.complex128}


class Tape:
    """The calls that lead to some symbols, each once and in order. Numbers are in float64.

    Unless it is `whole`, it leaves out those that only Gaussian sites would change.
    """

    def __init__(self, outputs: Sequence[Symbolic], whole: bool = False) -> None:
        self._outputs, self._wide = list(outputs), dict[int, Symbolic]()
        self._steps: dict[Any, Symbolic] = {}
        pending = [(symbol, False) for symbol in outputs]
        while pending:  # a model's loop is deeper than Python's recursion limit
            symbol, ready = pending.pop()
            if ready:
                self._steps.setdefault(symbol.origin, symbol)
            elif symbol.origin is not None and symbol.origin not in self._steps:
                inputs = symbol.origin.symbols if isinstance(symbol.origin, Call) else []
                needed = (s for s in inputs if whole or _needs(symbol, s))
                pending += [(symbol, True), *((s, False) for s in needed)]

    def __len__(self) -> int:
        return len(self._steps)

    @property
    def steps(self) -> list[Symbolic]:
        """The result of each call, and each site that they read."""
        return list(self._steps.values())

    @cached_property
    def _whole(self) -> Tape | None:
        """The whole tape of one affine output, if autograd finds its matrix sooner than a trace.

        That is so for a long loop over small tensors, as a recursion in time is.
        """
        output, *others = self._outputs
        form = output.form
        if others or not isinstance(form, Affine) or form.shift is not None or not form.terms:
            return None
        varying = sum(step.varies for step in self.steps)
        if varying <= thresholds.TRACED_CALLS or not output.plain.is_floating_point():
            return None
        whole = Tape([output], whole=True)
        work = output.plain.numel() * sum(step.plain.numel() for step in whole.steps)
        return whole if work <= thresholds.TRACED_CALL_WORK * varying else None

    def values(self, sites: Mapping[str, Tensor]) -> list[Any]:
        """The outputs as numbers, given all their sites."""
        done: dict[Any, Any] = {}

        def current(symbol: Symbolic) -> Any:
            return _affine_value(symbol, sites) if symbol.origin is None else done[symbol.origin]

        for origin in self._steps:
            done[origin] = _repeated(origin, current) if isinstance(origin, Call) else origin(sites)
        return [current(symbol) for symbol in self._outputs]

    def symbols(self, held: Mapping[str, Tensor]) -> list[Any]:
        """The outputs as they would have been traced with the held sites at these constants."""
        if self._outputs and self._whole is not None:
            try:
                return [_by_jacobian(self._whole, self._outputs[0], held)]
            except RuntimeError as error:
                _LOG.debug("Autograd gives no Jacobian of a long tape: %s", error)
                self._whole = None
        done: dict[Any, Any] = {}

        def current(symbol: Symbolic) -> Any:
            if symbol.origin in done and (symbol.known or symbol.varies):
                return done[symbol.origin]
            if id(symbol) not in self._wide:
                self._wide[id(symbol)] = symbol.standing_for(widen(symbol.plain))
            return self._wide[id(symbol)]

        for origin, symbol in self._steps.items():
            if not symbol.known:
                if symbol.varies:
                    done[origin] = _derived(_renewed(origin, current), symbol)
            elif isinstance(origin, Call):
                done[origin] = origin.repeat(current)
            else:
                done[origin] = origin(held)
        return [current(symbol) for symbol in self._outputs]


@torch.enable_grad()
def _by_jacobian(whole: Tape, like: Symbolic, held: Mapping[str, Tensor]) -> Symbolic:
    """Return an affine symbol at other held values, with its matrices from one backward pass."""
    assert isinstance(like.form, Affine)
    terms = like.form.terms
    zeros = {n: torch.zeros(op.shape[1], dtype=FLOAT).requires_grad_() for n, op in terms.items()}
    (value,) = whole.values({**held, **zeros})
    identity = torch.eye(value.numel()).to(value)
    pull_back = partial(torch.autograd.grad, value.flatten(), list(zeros.values()))
    with ignoring_warnings("There is a performance drop"):
        jacobians = torch.vmap(pull_back)(identity)
    matrices = {name: _as_matrix(jacobian) for name, jacobian in zip(terms, jacobians)}
    form = Affine(matrices, value.detach().to("cpu", FLOAT))
    return like.make(widen(like.plain), form, like.sites - like.held, like.linear, None)


def _as_matrix(entries: Tensor) -> Matrix:
    is_sparse = entries.count_nonzero() < _SPARSE_SHARE * entries.numel()
    return Matrix(sp.csr_matrix(entries.numpy()) if is_sparse else entries.numpy())


def is_scalar_arithmetic(step: Symbolic) -> bool:
    """Whether a step is one number, perhaps broadcast, that is a site or comes from arithmetic."""
    is_arithmetic = not isinstance(step.origin, Call) or operation(step.origin.name) in _ARITHMETIC
    return is_arithmetic and is_uniform(step)


def batched(function: Callable[[Tensor], list[Tensor]], batch: Tensor, most: int) -> list[Tensor]:
    """The stacked results for each entry of `batch`, if possible `most` of them at a time."""
    if len(batch) > 1 and most > 1:
        for form in function, batchable(function, fills_buffers=True):
            try:
                with ignoring_warnings("There is a performance drop"):
                    return list(torch.vmap(form, chunk_size=most)(batch))
            except torch.linalg.LinAlgError:
                raise
            except RuntimeError:  # such as a write into a constant, or a result of varying shape
                pass
    return [torch.stack(column) for column in zip(*map(function, batch))]


def _repeated(call: Call, current: Callable[[Symbolic], Any]) -> Any:
    """In double precision, whatever the call casts to."""
    result = call.repeat(current)
    wide = _WIDE.get(result.dtype)
    if wide is None:
        return result
    cast = operation(call.name).real is Passage.UNCHANGED and isinstance(call.args[0], Symbolic)
    return (current(call.args[0]) if cast and result.is_complex() else result).to(wide)


def _affine_value(symbol: Symbolic, sites: Mapping[str, Tensor]) -> Tensor:
    if not isinstance(form := symbol.form, Affine):
        raise NotConjugateError(f"A function of {quoted(symbol.sites)} cannot be repeated.")
    images = (apply_operator(op, sites[n].reshape(op.input_shape)) for n, op in form.terms.items())
    value = sum((image.reshape(form.offset.shape) for image in images), form.offset)
    shift = form.shift
    if isinstance(shift, Symbolic):
        shift = Tape([shift], whole=True).values(sites)[0]
    return value if shift is None else value + shift


def _needs(symbol: Symbolic, argument: Symbolic) -> bool:
    return not symbol.linear or argument.known or argument.varies


def _renewed(call: Call, current: Callable[[Symbolic], Any]) -> Call:
    """The call on its current arguments. It keeps its operators, unless held sites enter those."""
    renewed = call.with_symbols(current)
    if any(symbol.known for symbol in call.symbols):
        return renewed
    return replace(renewed, operators=call.operators)


def _derived(call: Call, like: Symbolic) -> Symbolic:
    wide = widen(like.plain)
    if type(form := derive(call, wide)) is not type(like.form) or form is None:
        raise NotConjugateError(
            f"`{call.name}` changes its kind with the value of {quoted(like.held)}. Keep what "
            "multiplies a rate positive."
        )
    return like.make(wide, form, like.sites - like.held, like.linear, None)
