"""Plain-text reports, such as the table of `Posterior.summary`."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

_MAX_LISTED_ELEMENTS = 12  # A summary gives a larger site one row of ranges.


class Text(str):
    """A string whose `repr` is the text itself, so that a notebook shows its lines unescaped."""

    def __repr__(self) -> str:
        return str(self)


def summary_rows(name: str, arrays: Sequence[Tensor]) -> list[tuple[str, ...]]:
    """Return a row for each element of a site, or one for a large site. The arrays are columns."""
    shape = arrays[0].shape
    columns = [array.flatten() for array in arrays]
    if shape.numel() > _MAX_LISTED_ELEMENTS:
        ranges = (f"{column.min():.4g} .. {column.max():.4g}" for column in columns)
        return [(f"{name} {tuple(shape)}", *ranges)]
    rows = []
    for i in range(shape.numel()):
        label = f"{name}[{i}]" if shape else name
        rows.append((label, *(f"{column[i]:.4g}" for column in columns)))
    return rows


def table(rows: Sequence[Sequence[str]]) -> str:
    """Format rows of cells as lines of text, in left-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
