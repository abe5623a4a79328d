"""Convert a posterior to a tree of plain values and arrays, and back. See docs/format.md.

Every key and tag here, and the order within every list, is part of the saved format. Pickles hold
the same bytes as files do, and name `_unpickle` by its path, so that function must stay here.
"""

from __future__ import annotations

import copyreg
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import torch

from .._diagnostic import Diagnostic
from ..distributions import Bounds, Table, TruncatedNormal
from ..fragments import (
    Components,
    Marginal,
    Moments,
    Point,
    PowerGIG,
    Tabulated,
    TiltedMarginal,
    TransformedNormal,
)
from ..operators import describe, restore
from ..solvers import (
    SOLVERS,
    Bordered,
    CachedCovariance,
    Covariance,
    FactorCache,
    Iterative,
    Plan,
    Rows,
    SingularError,
    Solver,
    Spectral,
    System,
    Thinned,
    plan_for,
)
from ..tracing import Linear
from ._approximation import Approximation
from ._archive import from_bytes, to_bytes
from ._contents import Contents, Record
from ._empirical import Empirical
from ._fitted import Fitted, placeholder
from ._joint import Copula, Joint
from ._leave_one_out import LeaveOneOut
from ._mixture import Mixture
from ._sampled import Sampled
from ._stacking import stack_trees, unstack_trees
from ._validation import (
    validate_approximation,
    validate_checks,
    validate_computed,
    validate_diagnostics,
    validate_draws,
    validate_mixture,
    validate_record,
)

_DTYPES = {"float32": torch.float32, "float64": torch.float64}
_SOLVERS = {**SOLVERS, "thinned": Thinned, "bordered": Bordered}


def _encode_marginal(marginal: Marginal) -> list[Any]:
    """Return a tag for the marginal's family, followed by its parameters."""
    if isinstance(marginal, PowerGIG):
        return ["gig", marginal.order, marginal.a, marginal.b, marginal.power]
    if isinstance(marginal, Tabulated):
        return ["grid", *_encode_table(marginal.table), marginal.bounds.low, marginal.bounds.high]
    if isinstance(marginal, TransformedNormal):
        return ["normal", marginal.loc, marginal.scale, marginal.bounds.low, marginal.bounds.high]
    if isinstance(marginal, Sampled):
        return ["sampled", marginal.centre, marginal.spread, marginal.table]
    return ["point", marginal.mean()]


def _encode_table(table: Table) -> list[Any]:
    return [table.nodes, table.logs, table.cells]


def _decode_grid(nodes: Any, logs: Any, cells: Any, *bounds: Any) -> Tabulated:
    return Tabulated(Table(nodes, logs, cells), Bounds(*bounds))


def _decode_marginal(kind: str, *args: Any) -> Marginal:
    if kind == "grid":
        return _decode_grid(*args)
    if kind == "normal":
        loc, scale, *bounds = args
        return TransformedNormal(loc, scale, Bounds(*bounds))
    return {"gig": PowerGIG, "point": Point, "sampled": Sampled}[kind](*args)


def _encode_bijector(bijector: Bounds | Copula) -> list[Any]:
    """Return a tag for the kind of bijector, followed by its parameters."""
    if isinstance(bijector, Bounds):
        return ["interval", bijector.low, bijector.high]
    return ["copula", bijector.logged, bijector.loc, bijector.scale, *_encode_table(bijector.table)]


def _decode_bijector(kind: str, *args: Any) -> Bounds | Copula:
    if kind == "interval":
        return Bounds(*args)
    logged, loc, scale, *table = args
    return Copula(loc, scale, Table(*table), logged)


def _encode_solver(solver: Solver | None) -> list[Any]:
    """Return the solver's name and its options.

    A user's own solver is saved as "auto", since its class may be missing when the file is opened.
    """
    if type(solver) is Spectral:  # The variances are saved, so only solves are still needed.
        solver = Iterative()
    kind = next((name for name, known in _SOLVERS.items() if type(solver) is known), None)
    if solver is None or kind is None:
        return ["auto", {}]
    return [kind, asdict(solver)]


def _decode_solver(kind: str, options: dict[str, Any]) -> Solver | None:
    return None if kind == "auto" else _SOLVERS[kind](**options)


def _plan(solver: Solver | None, system: System) -> Plan:
    """Call `plan_for` with its arguments swapped, so that `partial` can bind the solver."""
    return plan_for(system, solver)


class _Once:
    """Converts each object only once, so that the operators which nodes share stay shared."""

    def __init__(self, convert: Callable[[Any], Any]) -> None:
        self._convert = convert
        # Each source is kept beside its result, so that no other object can take over its id.
        self._cache: dict[int, tuple[Any, Any]] = {}

    def __call__(self, source: Any) -> Any:
        if id(source) not in self._cache:
            self._cache[id(source)] = source, self._convert(source)
        return self._cache[id(source)][1]


def _encode_precision(covariance: Covariance, describe: _Once) -> dict[str, Any]:
    """Return the rows and weights from which the covariance can be factorised again."""
    system, weights = covariance.essentials()
    if system.group.size > 1:
        raise ValueError(
            "This posterior's precision is spread over several processes, and is too large for "
            "one of them to save. Save the arrays of mean(), std() and sample() instead."
        )
    sets = [
        {
            "operator": describe(rows.operator),
            "weight": weight,
            "pool": rows.pool,
            "data": rows.data,
        }
        for rows, weight in zip(system.rows, weights)
    ]
    return {"grid": system.grid, "rows": sets}


def _encode_truncated(marginals: TruncatedNormal) -> list[Any]:
    return [marginals.loc, marginals.scale, marginals.low, marginals.high]


def _encode_joint(joint: Joint, describe: _Once) -> dict[str, Any]:
    """Return a Gaussian block with its variances, so that summaries of a file need no solve."""
    precision = None if joint.factory is None else _encode_precision(joint.covariance, describe)
    variance, variance_error = joint.variance_and_error
    return {
        "parts": [[name, part.start, part.stop] for name, part in joint.parts.items()],
        "mean": joint.mean,
        "location": joint.location,
        "truncated": None if joint.truncated is None else _encode_truncated(joint.truncated),
        "variance": variance,
        "variance_error": variance_error,
        "solver": _encode_solver(joint.solver),
        "precision": precision,
    }


def _decode_joint(entry: dict[str, Any], restore: _Once, cache: FactorCache | None) -> Joint:
    """Rebuild a Gaussian block, whose precision is factorised only when it is first needed.

    The nodes of a mixture share a `cache`, which keeps only the latest few factors in memory.
    """
    solver = _decode_solver(*entry["solver"])
    precision = entry["precision"]
    sets = [] if precision is None else precision["rows"]
    rows = [Rows(restore(part["operator"]), part["pool"], part["data"]) for part in sets]
    parts = {name: slice(start, stop) for name, start, stop in entry["parts"]}

    def factor() -> Covariance:
        system = System(rows, tuple(precision["grid"]), pivot_floor=0)
        weights = [part["weight"] for part in sets]
        if cache is not None:
            return CachedCovariance(system, weights, joint.variance_and_error, cache)
        try:
            return plan_for(system, solver).factor(weights)
        except SingularError as error:  # Only a checksum could have shown this at `load`.
            raise ValueError(
                f"The saved precision of {list(parts)} is singular: the file is truncated or "
                "damaged, or the fit was barely identified. Copy it again, or fit anew."
            ) from error

    joint = Joint(
        parts=parts,
        mean=entry["mean"],
        location=entry["location"],
        truncated=TruncatedNormal(*entry["truncated"]) if entry["truncated"] else None,
        solver=solver,
        factory=factor if sets else None,
    )
    # This fills the cached property, which would otherwise factorise the precision.
    joint.variance_and_error = entry["variance"], entry["variance_error"]
    return joint


def _encode_approximation(q: Approximation, describe: _Once) -> dict[str, Any]:
    """Return one fit's q, except for its `computed` sites, which `_encode_fitted` adds."""
    return {
        "sites": [
            [name, like.shape, str(like.dtype).removeprefix("torch.")]
            for name, like in q.like.items()
            if name not in q.computed
        ],
        "params": sorted(q.params),
        "marginals": [[name, *_encode_marginal(m)] for name, m in q.marginals.items()],
        "gaussians": [_encode_joint(joint, describe) for joint in q.joints],
        "derived": [
            [name, [[site, describe(op)] for site, op in rows.terms.items()], rows.offset]
            for name, rows in q.derived.items()
        ],
        "drawn": sorted(q.drawn),
        "products": [
            [name, *tilted.cavity, tilted.loc, *vars(tilted.prior).values()]
            for name, tilted in q.products.items()
        ],
        "inclusion": [list(entry) for entry in q.inclusion.items()],
        "charts": [[name, *_encode_bijector(bijector)] for name, bijector in q.charts.items()],
    }


def _decode_approximation(
    content: dict[str, Any], restore: _Once, caches: Sequence[FactorCache | None]
) -> Approximation:
    """Rebuild one fit's q from validated content. `caches` has an entry for each block."""
    blocks = zip(content["gaussians"], caches)
    return Approximation(
        like={name: placeholder(shape, _DTYPES[dtype]) for name, shape, dtype in content["sites"]},
        params=frozenset(content["params"]),
        marginals={name: _decode_marginal(*rest) for name, *rest in content["marginals"]},
        joints=[_decode_joint(entry, restore, cache) for entry, cache in blocks],
        derived={
            name: Linear({site: restore(op) for site, op in terms}, offset)
            for name, terms, offset in content["derived"]
        },
        drawn=frozenset(content["drawn"]),
        products={
            name: TiltedMarginal(Moments(mean, variance), Components(*prior), loc)
            for name, mean, variance, loc, *prior in content.get("products", [])
        },
        inclusion=dict(content.get("inclusion", [])),
        charts={name: _decode_bijector(*rest) for name, *rest in content.get("charts", [])},
    )


def _encode_mixture(q: Mixture) -> dict[str, Any]:
    """Return a mixture, with whatever its nodes have in common stored once."""
    describe_once = _Once(describe)
    return {
        "nodes": stack_trees([_encode_approximation(part, describe_once) for part in q.parts]),
        "weights": q.weights,
        "log_densities": q.log_densities,
        "integrated": list(q.integrated),
        "held": list(q.held),
        "grids": [[name, q.reach[name], *_encode_marginal(m)] for name, m in q.grids.items()],
    }


def _decode_mixture(content: dict[str, Any]) -> Mixture:
    """Validate and rebuild a mixture."""
    nodes = unstack_trees(content["nodes"], len(content["weights"]))
    validate_mixture(content, nodes)
    caches = [
        FactorCache(len(entry["mean"]), partial(_plan, _decode_solver(*entry["solver"])))
        for entry in nodes[0]["gaussians"]
    ]
    restore_once = _Once(restore)
    parts = [_decode_approximation(node, restore_once, caches) for node in nodes]
    return Mixture(
        parts=parts,
        weights=content["weights"],
        log_densities=content["log_densities"],
        integrated=content["integrated"],
        held=content["held"],
        grids={name: _decode_grid(*arrays) for name, _reach, _kind, *arrays in content["grids"]},
        reach={name: reach for name, reach, *_ in content["grids"]},
        like=parts[0].like,
    )


def _encode_fitted(q: Any) -> dict[str, Any]:
    """Return a q of any kind. This estimates any `computed` marginal that is still missing."""
    if isinstance(q, Empirical):
        draws = [[name, values, q.std_errors.get(name)] for name, values in q.draws.items()]
        # The draws' own summaries stand in for the fit's, which may not even be finite.
        summaries = {name: q.elements(name).marginal for name in q.computed}
        return {**_encode_fitted(replace(q.fit, computed=summaries)), "draws": draws}  # type: ignore[type-var]
    computed = [
        [name, q.like[name].shape, *_encode_marginal(marginal)]
        for name, marginal in q.computed.items()
    ]
    if isinstance(q, Mixture):
        return {"mixture": _encode_mixture(q), "computed": computed}
    return {**_encode_approximation(q, _Once(describe)), "computed": computed}


def _decode_fitted(content: dict[str, Any]) -> Fitted:
    """Validate and rebuild a q of any kind."""
    q: Approximation | Mixture
    if "mixture" in content:
        q = _decode_mixture(content["mixture"])
    else:
        validate_approximation(content)
        q = _decode_approximation(content, _Once(restore), [None] * len(content["gaussians"]))
    entries = content.get("computed", [])
    validate_computed(entries, q.like)
    dtype = next(iter(q.like.values())).dtype
    like = {**q.like, **{name: placeholder(shape, dtype) for name, shape, *_ in entries}}
    computed = {name: _decode_marginal(*rest) for name, _, *rest in entries}
    q = replace(q, like=like, computed=computed)
    if "draws" not in content:
        return q
    sizes = {name: site.numel() for name, site in like.items() if name not in q.params}
    validate_draws(content["draws"], sizes, q.sampled)
    draws = {name: values for name, values, _ in content["draws"]}
    errors = {name: errors for name, _, errors in content["draws"] if errors is not None}
    return Empirical(q, draws, errors)


def encode_posterior(posterior: Contents) -> dict[str, Any]:
    """Return the posterior as the content of a file."""
    q = _encode_fitted(posterior.q)
    checks = [[name, vars(check)] for name, check in posterior.checks.items()]
    # The diagnostics come last, since encoding q and the checks may make solves that fail.
    diagnostics = posterior.diagnostics()
    record = {key: value for key, value in vars(posterior.record).items() if key != "diagnostics"}
    return {
        "fit": {**record, "notes": [diagnostic.message for diagnostic in diagnostics]},
        **q,
        "checks": checks,
        "diagnostics": [[diagnostic.code, list(diagnostic.sites)] for diagnostic in diagnostics],
    }


def decode_posterior(content: dict[str, Any]) -> Contents:
    """Return the posterior that the content of a file of any version holds."""
    content = {"drawn": [], "checks": [], **content}  # Version 1 has neither.
    validate_record(content["fit"])
    validate_checks(content["checks"])
    record = dict(content["fit"])
    messages = record.pop("notes")
    # Releases 0.1.0 and 0.2.0 kept only the messages.
    labels = content.get("diagnostics", [["unclassified", []] for _ in messages])
    validate_diagnostics(labels, len(messages))
    diagnostics = [Diagnostic(code, sites, text) for (code, sites), text in zip(labels, messages)]
    checks = {name: LeaveOneOut(**arrays) for name, arrays in content["checks"]}
    return Contents(
        _decode_fitted(content), Record(**record, diagnostics=tuple(diagnostics)), checks
    )


def _unpickle(data: bytes) -> Fitted:
    """Rebuild the q that `_pickle` stored."""
    return from_bytes(data, "approximation", _decode_fitted)


def _pickle(q: Fitted) -> tuple[Any, tuple[bytes]]:
    """Reduce a q to the bytes of the saved format, since it holds closures that pickle refuses."""
    return _unpickle, (to_bytes("approximation", _encode_fitted(q)),)


copyreg.pickle(Approximation, _pickle)
copyreg.pickle(Empirical, _pickle)
copyreg.pickle(Mixture, _pickle)
