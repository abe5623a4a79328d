"""The state of a stream, and its reduction to low rank. See guides/streaming.md."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..engine import Block, Fit, GaussianBlock, collect
from ..fragments import Fragment
from ..posterior import (
    Posterior,
    contents,
    decode_posterior,
    encode_posterior,
    expect,
    expect_array,
)
from ..solvers import Rows, System, conjugate_gradients
from ..tracing import TracedModel
from ._statistics import Key, Statistics, Summary


@dataclass(frozen=True)
class Stream:
    """Everything that the batches so far have left behind. It is replaced whole."""

    statistics: Mapping[Key, Statistics] = field(default_factory=dict)
    centre: Tensor | None = None
    posterior: Posterior | None = None
    batches: int = 0
    rows: int = 0
    probes: Mapping[str, list[float]] = field(default_factory=dict)  # of each label's formula
    # Read from the model again after `load`:
    model: TracedModel | None = None
    priors: Sequence[Fragment] = ()
    formulas: Mapping[str, Any] = field(default_factory=dict)  # by the label of their statistics
    repeated: Mapping[str, Any] = field(default_factory=dict)  # observed sites that never changed


def _is_plain_gaussian(block: Block) -> bool:
    return isinstance(block, GaussianBlock) and not block.constraint.truncates


def truncate(stream: Stream, fit: Fit, rank: int) -> Stream:
    """Keep the leading directions, and move the prior's centre so that the mean stays put."""
    if all(len(data.matrix) <= rank for data in stream.statistics.values()):
        return stream
    graph, q = fit.graph, fit.q
    if len(graph.blocks) != 1 or not _is_plain_gaussian(graph.blocks[0]):
        raise ValueError("rank= needs a model whose unknowns share one untruncated Gaussian q.")
    block, own = graph.blocks[0], q.gaussians[0]
    assert own.covariance is not None and stream.model is not None
    covariance, latents = own.covariance, stream.model.latents

    def squares(matrix: Tensor, offset: Tensor) -> Tensor:
        variances = [covariance.solve(row[None])[0] @ row for row in matrix]
        return (matrix @ own.mean + offset).square() + torch.stack(variances)

    statistics = {key: data.truncated(rank, squares) for key, data in stream.statistics.items()}
    # At the mean, the prior's pull must now balance that of the rows that remain.
    messages, pull = collect(stream.priors, q), torch.zeros_like(own.mean)
    for key, data in statistics.items():
        scale = Summary(key, data, block.parts, latents, stream.formulas.get(key[0], ())).scale
        pull -= (q.moment(scale, -2) * (data.matrix @ own.mean + data.offset)) @ data.matrix
    sets = [(r, op) for r, op in zip(block.rows, block.operators) if not block.owners[r].observed]
    for rows, operator in sets:
        weight, shift, _ = messages[rows]
        pull += operator.rmatvec((shift - weight * q.rows(rows).mean)[None])[0]
    prior = System([Rows(operator) for _, operator in sets], (block.size,))
    weights = [messages[rows].weight for rows, _ in sets]
    diagonal = prior.diagonal(weights)
    inverse = torch.where(diagonal > 0, 1 / diagonal, 0.0)
    solution = conjugate_gradients(
        lambda x: prior.times(weights, x), inverse.mul, -pull[None], 1e-8
    )
    return replace(stream, statistics=statistics, centre=solution.x[0])


def encode_stream(stream: Stream) -> dict[str, Any]:
    """As a tree of plain values and arrays. Every key here is part of the format."""
    if varied := [label for label in stream.formulas if label.endswith("(formula 2)")]:
        raise ValueError(
            f"The stream cannot be saved, as its batches differ in their noise formulas "
            f"({varied}), which are code. Save its posterior(), or fix their hyperparameters."
        )
    posterior = stream.posterior
    return {
        "statistics": [
            [site, scale, vars(data)] for (site, scale), data in stream.statistics.items()
        ],
        "posterior": None if posterior is None else encode_posterior(contents(posterior)),
        **{name: getattr(stream, name) for name in ("centre", "batches", "rows", "probes")},
    }


def decode_stream(content: Mapping[str, Any]) -> Stream:
    statistics = {
        (site, tuple(map(tuple, scale))): Statistics(**data)
        for site, scale, data in content["statistics"]
    }
    posterior = (
        None if content["posterior"] is None else Posterior(*decode_posterior(content["posterior"]))
    )
    widths = {data.matrix.shape[1] for data in statistics.values()}
    if posterior is not None:
        widths.add(sum(len(joint.mean) for joint in contents(posterior).q.joints))
    counts = content["batches"], content["rows"]
    expect(len(widths) <= 1 and all(type(n) is int and n >= 0 for n in counts), "the stream's size")
    expect(bool(statistics) == bool(counts[0]), "the number of batches")
    for (site, _), data in statistics.items():
        expect_array(data.offset, (len(data.matrix),), what := f"the statistics of '{site}'")
        expect_array(data.matrix, (len(data.offset), *widths), what)
        expect(math.isfinite(data.count + data.constant + data.discarded) and data.count >= 0, what)
    if content["centre"] is not None:
        expect_array(content["centre"], tuple(widths), "the prior's centre")
    return Stream(statistics, content["centre"], posterior, *counts, content.get("probes", {}))
