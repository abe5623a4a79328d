"""Calls that leave torch, which a recording of torch's operations must keep whole.

The batched sampler records the torch operations of a model once, and then replays them. Whatever
NumPy or SciPy computes in between would be recorded as a constant, so such calls announce
themselves here.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from torch import Tensor

# A listener takes the function, its arguments, and its flops for each number in the first of them.
Listener = Callable[[Callable[..., Tensor], Sequence[Tensor], float], Tensor]
_THREAD = threading.local()


def opaque_call(function: Callable[..., Tensor], *tensors: Tensor, flops: float) -> Tensor:
    """Return `function(*tensors)`, which costs `flops` for each number in the first tensor."""
    listener = getattr(_THREAD, "listener", None)
    return function(*tensors) if listener is None else listener(function, tensors, flops)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Hand this thread's opaque calls to `listener`, which must make them and return the result."""
    before = getattr(_THREAD, "listener", None)
    _THREAD.listener = listener
    try:
        yield
    finally:
        _THREAD.listener = before
