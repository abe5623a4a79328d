"""Store many trees of one structure as one, with all that they share stored once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._validation import expect


def stack_trees(trees: Sequence[Any]) -> dict[str, Any]:
    """A tree in which each level is a dict with one key, which says how it is stored."""
    first = trees[0]
    if all(tree is first for tree in trees):
        return {"same": first}
    if all(isinstance(tree, Tensor | np.ndarray) for tree in trees):
        arrays = [torch.as_tensor(tree) for tree in trees]
        if any((a.shape, a.dtype) != (arrays[0].shape, arrays[0].dtype) for a in arrays):
            return {"each": arrays}
        same = all(array.equal(arrays[0]) for array in arrays)
        return {"same": first} if same else {"stack": torch.stack(arrays)}
    if all(isinstance(tree, dict) and tree.keys() == first.keys() for tree in trees):
        parts = {key: stack_trees([tree[key] for tree in trees]) for key in first}
        return {"same": first} if _all_same(parts.values()) else {"dict": parts}
    if all(isinstance(tree, list | tuple) and len(tree) == len(first) for tree in trees):
        items = [stack_trees(column) for column in zip(*trees)]
        return {"same": first} if _all_same(items) else {"list": items}
    plain = all(isinstance(tree, str | int | float) and tree == first for tree in trees)
    return {"same": first} if plain else {"each": list(trees)}


def _all_same(parts: Any) -> bool:
    return all("same" in part for part in parts)


def unstack_trees(stacked: dict[str, Any], count: int) -> list[Any]:
    """What is stored once is the same object in every tree."""
    ((kind, content),) = stacked.items()
    if kind == "same":
        return [content] * count
    if kind == "dict":
        columns = [unstack_trees(part, count) for part in content.values()]
        return [dict(zip(content, row)) for row in zip(*columns)]
    if kind == "list":
        return [list(row) for row in zip(*(unstack_trees(part, count) for part in content))]
    expect(kind in ("stack", "each") and len(content) == count, "the number of nodes")
    return list(content)
