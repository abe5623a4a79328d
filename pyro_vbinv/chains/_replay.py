"""Record the torch operations of a function once, and replay them without the Python around them.

A small model spends nearly all its time in Pyro's handlers, `torch.vmap` and autograd. A recording
holds only the operations that reached torch's kernels, those of the backward pass included. The
ones that do not depend on the input are done once, and those that no output needs are dropped.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .. import _thresholds as thresholds
from ..operators import listening

# It takes the number of a call among those like it, and the tensor whose sign that call asks for.
Sign = Callable[[int, Tensor], Tensor]

_ATEN = torch.ops.aten
_MATRIX_FLOPS = 3e4  # Each matrix of a batch costs a call into LAPACK, which is worth so much.
_SIGN = _ATEN.sgn.default._op
_NEUTRAL = {_ATEN.add: 0, _ATEN.sub: 0, _ATEN.mul: 1, _ATEN.div: 1, _ATEN.pow: 1}
_METHODS = {_ATEN.view: Tensor.view, _ATEN.expand: Tensor.expand, _ATEN.permute: Tensor.permute}
_PRODUCTS = {_ATEN.mm, _ATEN.bmm, _ATEN.mv, _ATEN.addmm, _ATEN.linalg_solve_triangular}
_FACTORISATIONS = {_ATEN.linalg_cholesky_ex, _ATEN._linalg_solve_ex, _ATEN.linalg_lu_factor_ex}


class _Step(NamedTuple):
    """One line of a recording.

    Attributes:
        function: What it calls.
        arguments: The Python source of the arguments.
        target: That of what the result is assigned to.
        reads: The variables that it reads.
        writes: The variables that take its results.
        has_effect: Whether it writes into an argument or checks one, and so is always needed.
        flops: What its arithmetic is worth.
    """

    function: Callable[..., Any]
    arguments: str
    target: str
    reads: tuple[str, ...]
    writes: tuple[str, ...]
    has_effect: bool
    flops: float


@dataclass(frozen=True)
class Program:
    """A function of one tensor of fixed shape, compiled from a recording.

    Attributes:
        run: The function. It returns a tuple of tensors.
        calls: The number of torch operations that it makes.
        arithmetic: The flops that those are worth, without the overhead of calling them.
    """

    run: Callable[[Tensor], tuple[Tensor, ...]]
    calls: int
    arithmetic: float


class Recording(TorchDispatchMode):
    """Runs `function(example)`, and notes each operation that depends on that tensor.

    The function's control flow and any numbers that it takes out of torch are fixed at those of the
    example, so a caller should compare a program with the function at another input.

    Attributes:
        results: The tensors that the function returned.
        is_complete: Whether no number that depends on the input was seen to leave torch.
    """

    def __init__(self, function: Callable[[Tensor], Sequence[Tensor]], example: Tensor) -> None:
        super().__init__()
        self._steps: list[_Step] = []
        self._constants: dict[str, Any] = {}
        self._variables = {id(example): "x"}
        self._alive = [example]  # No new tensor can take the id of one that is kept here.
        self._skipped_copies: list[Tensor] = []
        self._factors: dict[int, Tensor] = {}  # Cholesky factors, by the id of their error codes.
        self._is_paused = False
        self.is_complete = True
        with self, listening(self._opaque_call):
            self.results = function(example)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Skipping torch's compiler would import it, which takes seconds.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        is_constant = func.overloadpacket is _ATEN.ones_like  # Autograd starts with this.
        if self._is_paused or is_constant or not self._reads([*args, *kwargs.values()]):
            return result
        if isinstance(result, bool | int | float | complex):
            self.is_complete = False
        elif func.overloadpacket is _ATEN._linalg_check_errors and id(args[0]) in self._factors:
            self._note(_spoil_failures, [self._factors[id(args[0])], args[0]], {}, None, True, 0.0)
        elif not kwargs and (same := self._unchanged_argument(func, args, result)) is not None:
            self._name(result, self._variables[id(same)])
            if not func.is_view:
                self._skipped_copies.append(result)
        else:
            if func._schema.is_mutable:
                self._make_copies_of(args[0])
            if func.overloadpacket is _ATEN.linalg_cholesky_ex:
                self._factors[id(result[1])] = result[0]
            has_effect = func._schema.is_mutable or result is None
            flops = 0.0 if func.is_view else _flops(func, args, result)
            self._note(*_quickest_form(func, args, result), kwargs, result, has_effect, flops)
        return result

    def _unchanged_argument(self, func: Any, args: Sequence[Any], result: Any) -> Tensor | None:
        """Return the variable that an operation merely hands on, as a product with ones does."""
        operation = func.overloadpacket
        candidates = []
        if func.is_view or operation is _ATEN.clone:
            candidates.append(args[0])
        elif operation in _NEUTRAL and len(args) == 2:
            orders = [args, args[::-1]] if operation in (_ATEN.add, _ATEN.mul) else [args]
            for kept, other in orders:
                is_fixed = id(other) not in self._variables
                if is_fixed and (torch.as_tensor(other) == _NEUTRAL[operation]).all():
                    candidates.append(kept)
        variables = (value for value in candidates if id(value) in self._variables)
        return next((value for value in variables if _has_same_layout(result, value)), None)

    def _make_copies_of(self, target: Any) -> None:
        """Make the skipped copies that share a variable with a tensor that is now written to."""
        variable = self._variables.get(id(target))
        shared = [copy for copy in self._skipped_copies if self._variables[id(copy)] == variable]
        for copy in shared:
            self._note(torch.clone, [copy], {}, copy, False, 0.0)
        made = set(map(id, shared))
        self._skipped_copies = [copy for copy in self._skipped_copies if id(copy) not in made]

    def _opaque_call(
        self, function: Callable[..., Tensor], tensors: Sequence[Tensor], flops: float
    ) -> Tensor:
        self._is_paused = True
        try:
            with listening(None):
                result = function(*tensors)
        finally:
            self._is_paused = False
        if self._reads(tensors):
            self._note(function, tensors, {}, result, False, flops * tensors[0].numel())
        return result

    def _reads(self, arguments: Sequence[Any]) -> list[str]:
        """List the variables among some arguments, which may be nested in lists."""
        names = []
        for argument in arguments:
            if isinstance(argument, list | tuple):
                names += self._reads(argument)
            elif id(argument) in self._variables:
                names.append(self._variables[id(argument)])
        return names

    def _name(self, value: Any, variable: str | None = None) -> str:
        """Give a result the name of a variable, by default a new one, and return that name."""
        variable = variable or f"v{len(self._alive)}"
        self._alive.append(value)
        if isinstance(value, Tensor):
            self._variables[id(value)] = variable
        return variable

    def _source(self, value: Any) -> str:
        """Return the Python expression that stands for an argument."""
        if id(value) in self._variables:
            return self._variables[id(value)]
        if isinstance(value, list | tuple) and self._reads(value):
            return f"[{', '.join(map(self._source, value))}]"
        name = f"c{len(self._constants)}"
        self._constants[name] = value
        return name

    def _note(
        self,
        function: Callable[..., Any],
        args: Sequence[Any],
        kwargs: dict[str, Any],
        result: Any,
        has_effect: bool,
        flops: float,
    ) -> None:
        reads = tuple(self._reads([*args, *kwargs.values()]))
        arguments = [self._source(argument) for argument in args]
        arguments += [f"{key}={self._source(value)}" for key, value in kwargs.items()]
        if isinstance(result, list | tuple):
            writes = tuple(map(self._name, result))
            target = f"[{', '.join(writes)}]"
        else:
            target = self._name(result)
            writes = (target,)
        step = _Step(function, ", ".join(arguments), target, reads, writes, has_effect, flops)
        self._steps.append(step)

    def _steps_for(self, outputs: Sequence[Tensor]) -> list[int]:
        """Return the indices of the steps that lead to these results, the last one first."""
        needed = set(self._reads(outputs))
        indices = []
        for index, step in reversed(list(enumerate(self._steps))):
            if step.has_effect or not needed.isdisjoint(step.writes):
                needed.update(step.reads)
                indices.append(index)
        return indices

    def program(self, outputs: Sequence[Tensor], sign: Sign | None = None) -> Program:
        """Compile the steps that lead to these of the `results`.

        `sign` takes the place of the derivative of `abs`, wherever the first result is unaffected.
        """
        exact = set(self._steps_for(self.results[:1]))
        signs = [
            i for i, step in enumerate(self._steps) if step.function is _SIGN and i not in exact
        ]
        used = set(self._reads(outputs))
        lines = [f"return {', '.join(map(self._source, outputs))},"]
        indices = self._steps_for(outputs)
        for index in indices:
            step = self._steps[index]
            function = step.function
            if sign is not None and index in signs:
                function = partial(sign, signs.index(index))
            # Going backwards, a variable is first met at its last use, and is freed after it.
            if last_used := sorted(set(step.reads) - used):
                lines.append(f"del {', '.join(last_used)}")
            lines.append(f"{step.target} = {self._source(function)}({step.arguments})")
            used.update(step.reads)
        scope = dict(self._constants)
        exec("def run(x):\n    " + "\n    ".join(reversed(lines)), scope)
        return Program(scope["run"], len(indices), sum(self._steps[i].flops for i in indices))


def _spoil_failures(factors: Tensor, error_codes: Tensor) -> None:
    """Fill each Cholesky factor that failed with NaN, where torch would fail the whole batch."""
    factors.masked_fill_((error_codes != 0)[..., None, None], torch.nan)


def _quickest_form(func: Any, args: Sequence[Any], result: Any) -> tuple[Any, Sequence[Any]]:
    """Return the callable and the arguments by which Python makes an operation soonest."""
    operation = func.overloadpacket
    if operation in _METHODS:
        return _METHODS[operation], args
    is_arithmetic = operation in _NEUTRAL and operation is not _ATEN.pow and len(args) == 2
    if is_arithmetic and isinstance(args[1], int | float) and args[0].is_floating_point():
        # A Python number would be wrapped in a new tensor at every call.
        return getattr(torch, operation.__name__), (args[0], result.new_tensor(args[1]))
    return func._op, args


def _has_same_layout(result: Any, source: Tensor) -> bool:
    def layout(tensor: Tensor) -> tuple[Any, ...]:
        place = tensor.shape, tensor.stride(), tensor.storage_offset()
        return *place, tensor.dtype, tensor.is_conj(), tensor.is_neg()

    return isinstance(result, Tensor) and layout(result) == layout(source)


def _flops(func: Any, args: Sequence[Any], result: Any) -> float:
    """Estimate what an operation is worth, from the sizes of its result and its arguments."""
    results = result if isinstance(result, list | tuple) else [result]
    sizes = [value.numel() for value in (*results, args[0]) if isinstance(value, Tensor)]
    flops = thresholds.ELEMENT_FLOPS * max(sizes, default=0)
    if func.overloadpacket in _PRODUCTS:
        left = args[1] if func.overloadpacket is _ATEN.addmm else args[0]
        flops += 2.0 * results[0].numel() * left.shape[-1]
    elif func.overloadpacket in _FACTORISATIONS:
        flops += args[0].numel() * args[0].shape[-1]
    if func.overloadpacket in (*_FACTORISATIONS, _ATEN.linalg_solve_triangular, _ATEN.bmm):
        flops += _MATRIX_FLOPS * results[0].shape[:-2].numel()
    return flops
