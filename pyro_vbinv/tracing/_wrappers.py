"""Follow symbols through `torch.vmap`, TorchScript and `autograd.Function`, below dispatch.

None offers a hook, so their entry points are replaced while a model is traced. Other threads,
and calls that the tracer makes itself, are passed on unchanged.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ._dispatch import dispatch
from ._external import (
    EXTERNAL,
    EXTERNAL_WITH_JACOBIAN,
    ExternalCalls,
    has_free_backward,
    intercepting_functions,
    unhooked,
)
from ._forms import NotConjugateError
from ._memory import Memory
from ._symbolic import Call, map_tensors, plain, sites_in


@contextmanager
def following_wrappers(memory: Memory, external: ExternalCalls) -> Iterator[None]:
    """The scope of a traced run. The caller must hold `GLOBAL_STATE`."""
    hooks: list[tuple[Any, str, Callable[..., Any]]] = [
        (sys.modules.get("torch._functorch.apis"), "vmap_impl", _looped),
        (torch.jit.ScriptFunction, "__call__", partial(_as_one_operation, "script", memory)),
        (torch.ScriptMethod, "__call__", partial(_as_one_operation, "script", memory)),
    ]
    with ExitStack() as stack:
        for owner, name, reader in hooks:
            if hasattr(owner, name):  # if a later torch moves it, the model is refused as misread
                stack.enter_context(_replaced(owner, name, reader, memory))
        stack.enter_context(intercepting_functions(partial(_function, memory, external)))
        if "torch._dynamo" in sys.modules and hasattr(torch.compiler, "set_stance"):
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        yield


@contextmanager
def _replaced(owner: Any, name: str, reader: Callable[..., Any], memory: Memory) -> Iterator[None]:
    """Let `reader` take the model's calls of an attribute, with the original as first argument."""
    original, thread = getattr(owner, name), threading.get_ident()
    stored = vars(owner)[name]

    def replacement(*args: Any, **kwargs: Any) -> Any:
        if threading.get_ident() != thread or memory.is_busy:
            return original(*args, **kwargs)
        return reader(original, *args, **kwargs)

    setattr(owner, name, replacement)
    try:
        yield
    finally:
        setattr(owner, name, stored)


def _looped(
    original: Callable[..., Any],
    function: Callable[..., Any],
    in_dims: Any,
    out_dims: Any,
    randomness: str,
    chunk_size: int | None,
    /,
    *args: Any,
    **kwargs: Any,
) -> Any:
    """Compute what `torch.vmap` does by a loop, whose every step the tracer sees."""
    inputs, structure = pytree.tree_flatten(args)
    dims = _for_each_leaf(in_dims, structure)
    slices = {i: inputs[i].unbind(dim) for i, dim in enumerate(dims) if dim is not None}
    results = []
    for picked in zip(*slices.values(), strict=True):
        own = dict(zip(slices, picked))
        leaves = [own.get(i, whole) for i, whole in enumerate(inputs)]
        results.append(function(*pytree.tree_unflatten(leaves, structure), **kwargs))
    if not results:
        return original(function, in_dims, out_dims, randomness, chunk_size, *args, **kwargs)
    structure = pytree.tree_structure(results[0])
    if isinstance(results[0], Tensor) and isinstance(out_dims, tuple):
        (out_dims,) = out_dims
    columns = zip(*map(pytree.tree_leaves, results))
    stacked = [
        column[0] if dim is None else torch.stack(column, dim)
        for column, dim in zip(columns, _for_each_leaf(out_dims, structure))
    ]
    return pytree.tree_unflatten(stacked, structure)


def _for_each_leaf(dims: Any, structure: Any) -> list[Any]:
    found = pytree._broadcast_to_and_flatten(dims, structure)
    if found is None:
        raise ValueError(f"vmap's dimensions {dims} do not fit its inputs or outputs")
    return found


def _function(memory: Memory, external: ExternalCalls, function: Any, /, *args: Any) -> Any:
    """Trace through a `torch.autograd.Function`, or if it leaves torch record it as one call."""
    if memory.is_busy or not sites_in(map_tensors(memory.current, args)):
        return external.apply(function, *args)
    with suppress(NotConjugateError):
        return unhooked(function, *args)
    name = EXTERNAL_WITH_JACOBIAN if has_free_backward(function) else EXTERNAL
    return _as_one_operation(name, memory, external.apply, function, *args)


def _as_one_operation(
    name: str,
    memory: Memory,
    original: Callable[..., Any],
    script: Any,
    /,
    *args: Any,
    **kwargs: Any,
) -> Any:
    """Record a call of `script` as one operation, whose inside stays unseen."""
    args, kwargs = map_tensors(memory.current, (args, kwargs))
    dtypes = [getattr(leaf, "dtype", None) for leaf in pytree.tree_leaves((args, kwargs))]

    def run(*args: Any, **kwargs: Any) -> Any:
        """Its constants keep their dtype, so it gets its arguments in the model's own."""
        leaves, structure = pytree.tree_flatten((args, kwargs))
        own = [
            plain(a).to(dtype) if isinstance(a, Tensor) else a for a, dtype in zip(leaves, dtypes)
        ]
        narrowed = any(getattr(a, "dtype", None) != dtype for a, dtype in zip(leaves, dtypes))
        args, kwargs = pytree.tree_unflatten(own, structure)
        result = original(script, *args, **kwargs)
        return map_tensors(_as_double, result) if narrowed else result

    call = Call(name, run, args, kwargs)
    if not call.symbols:
        return original(script, *args, **kwargs)
    with memory.paused():
        return dispatch(call)


def _as_double(value: Tensor) -> Tensor:
    return value.double() if value.is_floating_point() else value
