"""Refuse saved content whose parts disagree, before anything is built from it.

Each check mirrors an encoder in `_storage`. A failed check raises a `ValueError`, and content of
the wrong structure may raise any other error. `_archive` reports both as a damaged file.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..operators import FLOAT, described_shape
from ._archive import count_numbers
from ._sampled import SCORES

# The keys that the record of a fit has in every version, with the types that each may take.
_RECORD_TYPES = {
    "elbo": (float, int),
    "trace": (list,),
    "converged": (bool,),
    "solver": (str,),
    "exact_bound": (bool,),
    "notes": (list,),
    "improper": (list,),
    "data": (str,),
}
# For each family of marginal: how many parameters it has, and how many of the first are flat
# arrays with one entry for each element.
_MARGINAL_PARAMETERS = {"point": 1, "gig": 4, "normal": 4, "grid": 5}
_MARGINAL_ARRAYS = {"point": 1, "gig": 3, "normal": 2}
_BIJECTOR_PARAMETERS = {"interval": 2, "copula": 6}
# An operator's description can claim a size without holding any arrays. That size may be this
# multiple of the numbers that the content does hold, plus this allowance.
_SIZE_PER_NUMBER = 64
_SIZE_ALLOWANCE = 2**16


def expect(condition: Any, what: str) -> None:
    """Raise a `ValueError` unless the condition holds. `what` names the part that is checked."""
    if not condition:
        raise ValueError(f"{what} does not fit the rest")


def expect_array(array: Any, shape: Sequence[int], what: str, finite: bool = True) -> None:
    """Require a float64 tensor of that shape without NaN, and if `finite` without infinities."""
    expect(isinstance(array, Tensor) and array.dtype == FLOAT and array.shape == tuple(shape), what)
    expect(array.isfinite().all() if finite else not array.isnan().any(), what)


def _size(shape: Any, what: str) -> int:
    """Check that `shape` is a shape, and return its number of elements."""
    expect(isinstance(shape, list) and all(type(n) is int and n >= 0 for n in shape), what)
    return math.prod(shape)


def validate_record(record: Mapping[str, Any]) -> None:
    """Check the types in the record of a fit, and that its trace ends at its bound."""
    what = "the fit's record"
    expect(all(type(record[key]) in types for key, types in _RECORD_TYPES.items()), what)
    texts = [
        *record["notes"],
        *record["improper"],
        *record.get("remarks", []),
        record.get("check", ""),
    ]
    expect(all(isinstance(text, str) for text in texts), what)
    for key in ("integration_error", "nonlinearity"):
        expect(type(record.get(key)) in (float, type(None)), what)
    trace = record["trace"]
    expect(trace and all(type(elbo) in (float, int) for elbo in trace), "the bound")
    expect(trace[-1] == record["elbo"], "the bound")


def validate_diagnostics(labels: Any, count: int) -> None:
    """Check that there is one code, with its list of sites, for each of `count` messages."""
    expect(isinstance(labels, list) and len(labels) == count, "the list of diagnostics")
    for code, sites in labels:
        is_text = isinstance(sites, list) and all(isinstance(text, str) for text in [code, *sites])
        expect(is_text, "a diagnostic")


def validate_checks(checks: Sequence[Any]) -> None:
    """Check that each site's leave-one-out arrays have the shape of its boolean mask."""
    for name, arrays in checks:
        what = f"the checks of '{name}'"
        expect(isinstance(name, str) and arrays["seen"].dtype == torch.bool, what)
        expect(all(array.shape == arrays["seen"].shape for array in arrays.values()), what)


def validate_approximation(content: Mapping[str, Any]) -> None:
    """Check that every site of one fit has exactly one q, and that the q has the site's size."""
    sizes = {name: _size(shape, f"the shape of '{name}'") for name, shape, _ in content["sites"]}
    unknowns = [name for entry in content["gaussians"] for name, _, _ in entry["parts"]]
    _validate_names(content, sizes, unknowns)
    for name, kind, *arguments in content["marginals"]:
        _validate_marginal(kind, arguments, sizes[name], f"the q of '{name}'")
    for name, *arrays in content.get("products", []):
        what = f"the marginals of '{name}'"
        expect(name in unknowns, what)
        _validate_tilted(arrays, sizes[name], what)
    for name, probabilities in content.get("inclusion", []):
        what = f"the inclusion of '{name}'"
        expect_array(probabilities, probabilities.shape, what)
        expect(isinstance(name, str) and ((probabilities >= 0) & (probabilities <= 1)).all(), what)
    for name, kind, *arguments in content.get("charts", []):
        what = f"the map of '{name}'"
        expect(name in unknowns, what)
        _validate_bijector(kind, arguments, sizes[name], what)

    max_size = _SIZE_PER_NUMBER * count_numbers(content) + _SIZE_ALLOWANCE
    for entry in content["gaussians"]:
        _validate_joint(entry, sizes, max_size)
    for name, terms, offset in content["derived"]:
        what = f"the deterministic site '{name}'"
        expect_array(offset, (sizes[name],), what, finite=False)
        expect(terms, what)
        for site, operator in terms:
            is_empty = sizes.get(site) == 0
            expect(site in unknowns or is_empty, what)
            expect(described_shape(operator, max_size) == (sizes[name], sizes[site]), what)


def _validate_names(
    content: Mapping[str, Any], sizes: Mapping[str, int], unknowns: Sequence[str]
) -> None:
    """Check that the sites have distinct names, and that the other lists agree with them."""
    are_distinct = len(sizes) == len(content["sites"])
    are_strings = all(isinstance(name, str) for name in sizes)
    expect(sizes and are_distinct and are_strings, "the list of sites")
    others = [entry[0] for entry in (*content["marginals"], *content["derived"])]
    counts = Counter([*unknowns, *others])
    for name in {*sizes, *counts}:
        what = f"site '{name}'"
        expect(name in sizes, what)
        fewest = 1 if sizes[name] else 0  # A site with no elements needs no q.
        expect(fewest <= counts[name] <= 1, what)
    expect(set(content["params"]) <= sizes.keys(), "the list of params")
    expect(set(content["drawn"]) <= {entry[0] for entry in content["derived"]}, "the drawn sites")


def validate_mixture(content: Mapping[str, Any], nodes: Sequence[Any]) -> None:
    """Check that every node is a q of the same sites, in which the held ones are points."""
    for key in ("weights", "log_densities"):
        expect_array(content[key], (len(nodes),), "the nodes' weights")
    weights = content["weights"]
    expect((weights > 0).all() and abs(weights.sum() - 1) < 1e-9, "the nodes' weights")
    for node in nodes:
        validate_approximation(node)
        expect(_outline(node) == _outline(nodes[0]), "the list of sites")
    point_sizes = {
        name: len(arguments[0])
        for name, kind, *arguments in nodes[0]["marginals"]
        if kind == "point"
    }
    integrated = set(content["integrated"])
    expect(integrated <= set(content["held"]) <= point_sizes.keys(), "the list of integrated sites")
    for name, reach, kind, *arguments in content["grids"]:
        what = f"the q of '{name}'"
        expect(name in integrated and kind == "grid", what)
        expect_array(reach, (point_sizes[name],), what, finite=False)
        _validate_marginal(kind, arguments, point_sizes[name], what)


def _outline(node: Mapping[str, Any]) -> list[Any]:
    """Return the names and layout in a node's q, which all nodes must have in common."""
    points = [name for name, kind, *_ in node["marginals"] if kind == "point"]
    blocks = [entry["parts"] for entry in node["gaussians"]]
    extras = [
        entry[0] for key in ("products", "inclusion", "charts") for entry in node.get(key, [])
    ]
    return [extras, node["sites"], node["params"], node["drawn"], sorted(points), blocks]


def validate_computed(entries: Sequence[Any], others: Collection[str]) -> None:
    """Check the nonlinear deterministic sites, whose names must not be among the `others`."""
    for name, shape, kind, *arguments in entries:
        what = f"the deterministic site '{name}'"
        size = _size(shape, what)
        expect(isinstance(name, str) and name not in others, what)
        expect(kind in ("point", "sampled"), what)
        shapes = [[size]] if kind == "point" else [[size], [size], [len(SCORES), size]]
        for array, wanted in zip(arguments, shapes, strict=True):
            expect_array(array, wanted, what, finite=False)


def validate_draws(entries: Sequence[Any], sizes: Mapping[str, int], latent: Sequence[str]) -> None:
    """Check that each site has draws of its size, and that the latent ones have equally many."""
    expect(sorted(name for name, _, _ in entries) == sorted(sizes), "the list of draws")
    counts = {len(values) for name, values, _ in entries if name in latent}
    expect(len(counts) == 1, "the list of draws")
    for name, values, errors in entries:
        what = f"the draws of '{name}'"
        expect(0 < len(values) <= max(counts), what)
        expect_array(values, (len(values), sizes[name]), what, finite=name in latent)
        if name in latent and sizes[name]:
            expect_array(errors, (sizes[name],), what, finite=False)
        else:
            expect(errors is None, what)


def _validate_bounds(ends: Sequence[Any], size: int, what: str) -> None:
    """Check the ends of an interval, each of which may be missing or infinite."""
    for end in ends:
        if end is not None:
            expect_array(end, (size,), what, finite=False)


def _validate_marginal(kind: str, arguments: Sequence[Any], size: int, what: str) -> None:
    """Check the parameters of a marginal of `size` elements."""
    first = arguments[0]
    if kind in ("grid", "normal"):
        _validate_bounds(arguments[-2:], size, what)
    expect(len(arguments) == _MARGINAL_PARAMETERS.get(kind), what)
    if kind == "grid":
        for array in arguments[:3]:  # Each is (nodes, elements), with at least three nodes.
            expect_array(array, (max(len(first), 3), size), what, finite=False)
        return
    for array in arguments[: _MARGINAL_ARRAYS[kind]]:
        expect_array(array, (size,), what)
        # Only the first, which is a value, a location or an order, may be negative.
        expect(array is first or (array >= 0).all(), what)
    if kind == "gig":
        power = arguments[3]
        expect(type(power) in (float, int) and 0 < power < math.inf, what)


def _validate_bijector(kind: str, arguments: Sequence[Any], size: int, what: str) -> None:
    """Check the parameters of the map from a block's entries to a site of `size` elements."""
    expect(len(arguments) == _BIJECTOR_PARAMETERS.get(kind), what)
    if kind == "interval":
        _validate_bounds(arguments, size, what)
        return
    logged, loc, scale, *table = arguments
    expect(type(logged) is bool, what)
    _validate_marginal("grid", [*table, None, None], size, what)
    expect_array(loc, (size,), what)
    expect_array(scale, (size,), what)


def _validate_tilted(arrays: Sequence[Any], size: int, what: str) -> None:
    """Check a tilted marginal, which is a cavity times a mixture of normals."""
    mean, variance, loc, variances, log_weights, centres, scale = arrays
    for array in (mean, variance, loc):
        expect_array(array, (size,), what)
    # The prior's arrays must broadcast to (components, elements).
    for array in (variances, log_weights, centres, scale):
        expect_array(array, array.shape, what, finite=array is not log_weights)
        expect(array.dim() <= 2 and array.shape[-1:] in ((), (1,), (size,)), what)
        expect(array.shape[:-1] in ((), (1,), variances.shape[:1]), what)
    expect(variances.dim() == 2 and (variances > 0).all() and (variance >= 0).all(), what)


def _validate_joint(entry: Mapping[str, Any], sizes: Mapping[str, int], max_size: int) -> None:
    """Check a Gaussian block, whose sites must follow each other in its vector without gaps."""
    what = f"the Gaussian of {[name for name, _, _ in entry['parts']]}"
    size = 0
    for name, start, stop in entry["parts"]:
        expect(type(start) is int and type(stop) is int, what)
        expect(start == size and stop == size + sizes[name], what)
        size = stop
    for key in ("mean", "location", "variance", "variance_error"):
        expect_array(entry[key], (size,), what)
    expect(size and (entry["variance"] >= 0).all(), what)

    truncated = entry["truncated"]
    if truncated is None:
        expect(entry["mean"].equal(entry["location"]), what)
    else:
        expect(len(truncated) == 4, what)
        for array in truncated:
            expect_array(array, (size,), what, finite=False)

    precision = entry["precision"]
    if precision is None:  # The block is a point estimate.
        expect(truncated is None and not entry["variance"].any(), what)
        return
    expect(precision["rows"] and precision["grid"] and _size(precision["grid"], what) == size, what)
    for rows in precision["rows"]:
        count, columns = described_shape(rows["operator"], max_size)
        expect(columns == size and type(rows["data"]) is bool, what)
        expect_array(rows["weight"], (count,), what)
        if rows["pool"] is not None:
            expect_array(rows["pool"], (count,), what)
