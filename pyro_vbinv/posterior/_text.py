"""Reports for people."""

from __future__ import annotations

from collections.abc import Sequence


class Text(str):
    """A report that shows as it prints."""

    def __repr__(self) -> str:
        return str(self)


def table(rows: Sequence[Sequence[str]]) -> str:
    """Left-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
