"""Refuse work that would not fit in memory, and keep the rest from waiting for it."""

from __future__ import annotations

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any


class TooLargeError(MemoryError, ValueError):
    """The problem does not fit in memory with the solver asked for."""


@cache
def budget() -> float:
    """Bytes that a solver may take: most of the machine's memory, or of its control group's."""
    total = 16.0 * 2**30  # where the system does not say
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for path in _limit_files():
        with suppress(ValueError, OSError):  # no such file, or the word "max"
            total = min(total, int(path.read_text()))
    return 0.7 * total


def _limit_files() -> Iterator[Path]:
    """Of the process's control group and of each above it, in both versions of cgroups."""
    lines = ["0::/", "1:memory:/"]  # a container sees its own group as the root
    with suppress(ValueError, OSError):
        lines += Path("/proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines if line.count(":") > 1):
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            yield Path("/sys/fs/cgroup", controllers, folder, name)


def require(memory: float, solver: str) -> None:
    """Raise `TooLargeError` if `memory` bytes exceed the budget."""
    if memory > budget():
        remedy = (
            "fewer probes or a smaller problem"
            if solver == "iterative"
            else ('solver="iterative", or solver="auto" to get an exact one wherever it fits')
        )
        raise TooLargeError(
            f'solver="{solver}" needs about {memory / 2**30:,.1f} GiB of memory for this problem, '
            f"and {budget() / 2**30:.1f} GiB may be used. Use {remedy}."
        )


_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4  # the parameters of glibc's mallopt
_KEEPING = {_MMAP_MAX: 0, _TRIM_THRESHOLD: 2**31 - 1}
# Where glibc's own adjustment ends, once a program has freed a large array.
_USUAL = {_MMAP_MAX: 2**16, _MMAP_THRESHOLD: 2**25, _TRIM_THRESHOLD: 2**26}


class _Keepers:
    """Counts the callers, in all threads, who are inside `keeping_freed_blocks`."""

    count = 0
    lock = threading.Lock()


@cache
def _glibc() -> Any:
    """The C library, if it is glibc and the user has not tuned its allocator; else None."""
    tuned = any(name.startswith(("MALLOC_MMAP", "MALLOC_TRIM")) for name in os.environ)
    if tuned or "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", ""):
        return None
    try:
        library = ctypes.CDLL(None)
    except (OSError, TypeError):
        return None
    return library if hasattr(library, "gnu_get_libc_version") else None


@contextmanager
def keeping_freed_blocks() -> Iterator[None]:
    """Let the allocator reuse large temporaries inside the context, and free them at its end.

    glibc otherwise maps new pages for each, whose faults take up to half the time of a large fit.
    """
    if (library := _glibc()) is None:
        yield
        return
    with _Keepers.lock:
        _Keepers.count += 1
        for parameter, value in _KEEPING.items():
            library.mallopt(parameter, value)
    try:
        yield
    finally:
        with _Keepers.lock:
            _Keepers.count -= 1
            if not _Keepers.count:
                for parameter, value in _USUAL.items():
                    library.mallopt(parameter, value)
                return_freed_blocks()


def return_freed_blocks() -> None:
    """Hand the heap's free pages back to the system, where the C library is glibc.

    Small tensors that are kept split the holes that large temporaries leave, so that the next
    temporaries no longer fit. A long chain would otherwise grow by gigabytes.
    """
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
