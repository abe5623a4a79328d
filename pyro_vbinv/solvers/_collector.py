"""Keep Python's garbage collector from going through all objects again and again during a fit."""

from __future__ import annotations

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SELDOM = 1000  # A full collection then waits for so many of the middle generation, and not ten.


class _Callers:
    """Counts the callers, in all threads, who are inside `without_full_collections`."""

    count = 0
    lock = threading.Lock()
    thresholds: tuple[int, ...] = ()


@contextmanager
def without_full_collections() -> Iterator[None]:
    """Put off the collections of the oldest generation, and restore their threshold afterwards.

    A trace or an integration keeps many small objects, and so sets off such collections. Each
    visits all that torch has imported, for a fifth of a second. Young garbage is freed as usual.
    """
    with _Callers.lock:
        _Callers.count += 1
        if _Callers.count == 1:
            _Callers.thresholds = young, middle, old = gc.get_threshold()
            gc.set_threshold(young, middle, max(old, _SELDOM))
    try:
        yield
    finally:
        with _Callers.lock:
            _Callers.count -= 1
            if not _Callers.count:
                gc.set_threshold(*_Callers.thresholds)
