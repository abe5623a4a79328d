"""Refuse work that would not fit in memory."""

from __future__ import annotations

import os
from contextlib import suppress
from functools import cache
from pathlib import Path


class TooLargeError(MemoryError, ValueError):
    """The problem does not fit in memory with the solver asked for."""


@cache
def budget() -> float:
    """Bytes that a solver may take: most of the machine's memory, or of the container's."""
    total = 16.0 * 2**30  # where the system does not say
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(ValueError, OSError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return 0.7 * total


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
