"""A posterior as a tree of plain values and arrays. Every key here is part of the format."""

from __future__ import annotations

import copyreg
from dataclasses import asdict
from typing import Any

import torch

from ..distributions import Bounds, Table, TruncatedNormal
from ..fragments import Bell, Grid, Marginal, Point, PowerGIG
from ..operators import describe, restore
from ..solvers import SOLVERS, Covariance, Rows, SingularError, Solver, System, plan_for
from ..tracing import Linear
from ._approximation import Approximation, stand_in
from ._archive import from_bytes, to_bytes
from ._contents import Contents, Record
from ._joint import Joint
from ._leave_one_out import LeaveOneOut
from ._validation import validate_approximation, validate_checks, validate_record

_DTYPES = {"float32": torch.float32, "float64": torch.float64}


def _encode_marginal(m: Marginal) -> list[Any]:
    if isinstance(m, PowerGIG):
        return ["gig", m.order, m.a, m.b, m.power]
    if isinstance(m, Grid):
        return ["grid", m.table.nodes, m.table.logs, m.table.cells, m.bounds.low, m.bounds.high]
    if isinstance(m, Bell):
        return ["normal", m.loc, m.scale, m.bounds.low, m.bounds.high]
    return ["point", m.mean()]


def _decode_marginal(kind: str, *args: Any) -> Marginal:
    if kind == "grid":
        return Grid(Table(*args[:3]), Bounds(*args[3:]))
    if kind == "normal":
        return Bell(args[0], args[1], Bounds(*args[2:]))
    return {"gig": PowerGIG, "point": Point}[kind](*args)


def _encode_solver(solver: Solver | None) -> list[Any]:
    """A user's own solver may not be there when the file is opened."""
    if solver is None or type(solver) not in SOLVERS.values():
        return ["auto", {}]
    return [solver.name, asdict(solver)]


def _encode_joint(joint: Joint) -> dict[str, Any]:
    precision, t = None, joint.truncated
    if joint.factory is not None:
        system, weights = joint.covariance.essentials()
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
        precision = {"grid": system.grid, "rows": sets}
    return {
        "parts": [[name, part.start, part.stop] for name, part in joint.parts.items()],
        "mean": joint.mean,
        "location": joint.location,
        "truncated": None if t is None else [t.loc, t.scale, t.low, t.high],
        "variance": joint.spread[0],
        "variance_error": joint.spread[1],
        "solver": _encode_solver(joint.solver),
        "precision": precision,
    }


def _decode_joint(entry: dict[str, Any]) -> Joint:
    (kind, options), precision = entry["solver"], entry["precision"]
    solver = None if kind == "auto" else SOLVERS[kind](**options)
    sets = [] if precision is None else precision["rows"]
    rows = [Rows(restore(part["operator"]), part["pool"], part["data"]) for part in sets]

    def factor() -> Covariance:
        system = System(rows, tuple(precision["grid"]), pivot_floor=0)
        try:
            return plan_for(system, solver).factor([part["weight"] for part in sets])
        except SingularError as error:  # only a checksum could have shown this at `load`
            raise ValueError(
                f"The saved precision of {list(parts)} is singular: the file is truncated or "
                "damaged, or the fit was barely identified. Copy it again, or fit anew."
            ) from error

    parts = {name: slice(start, stop) for name, start, stop in entry["parts"]}
    truncated = entry["truncated"] and TruncatedNormal(*entry["truncated"])
    joint = Joint(
        parts, entry["mean"], entry["location"], truncated, solver, factor if sets else None
    )
    joint.spread = entry["variance"], entry["variance_error"]
    return joint


def _encode_approximation(q: Approximation) -> dict[str, Any]:
    return {
        "sites": [
            [name, like.shape, str(like.dtype).removeprefix("torch.")]
            for name, like in q.like.items()
        ],
        "params": sorted(q.params),
        "marginals": [[name, *_encode_marginal(m)] for name, m in q.marginals.items()],
        "gaussians": [_encode_joint(joint) for joint in q.joints],
        "derived": [
            [name, [[site, describe(op)] for site, op in rows.terms.items()], rows.offset]
            for name, rows in q.derived.items()
        ],
        "drawn": sorted(q.drawn),
    }


def _decode_approximation(content: dict[str, Any]) -> Approximation:
    validate_approximation(content)
    return Approximation(
        {name: stand_in(shape, _DTYPES[dtype]) for name, shape, dtype in content["sites"]},
        frozenset(content["params"]),
        {name: _decode_marginal(*rest) for name, *rest in content["marginals"]},
        [_decode_joint(entry) for entry in content["gaussians"]],
        {
            name: Linear({site: restore(op) for site, op in terms}, offset)
            for name, terms, offset in content["derived"]
        },
        frozenset(content["drawn"]),
    )


def encode_posterior(posterior: Contents) -> dict[str, Any]:
    return {
        "fit": asdict(posterior.record),
        **_encode_approximation(posterior.q),
        "checks": [[name, vars(checks)] for name, checks in posterior.checks.items()],
    }


def decode_posterior(content: dict[str, Any]) -> Contents:
    content = {"drawn": [], "checks": [], **content}  # version 1 has neither
    validate_record(content["fit"])
    validate_checks(content["checks"])
    checks = {name: LeaveOneOut(**arrays) for name, arrays in content["checks"]}
    return Contents(_decode_approximation(content), Record(**content["fit"]), checks)


def _unpickle(data: bytes) -> Approximation:
    return from_bytes(data, "approximation", _decode_approximation)


def _pickle(q: Approximation) -> tuple[Any, tuple[bytes]]:
    """A guide's q holds closures, so it is pickled as it is saved."""
    return _unpickle, (to_bytes("approximation", _encode_approximation(q)),)


copyreg.pickle(Approximation, _pickle)
