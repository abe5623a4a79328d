"""Fitting data that arrive in batches (Law and Zankin, 3.1). See guides/streaming.md."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..engine import FactorGraph, Fit, Options, Recentred, UnidentifiedError, ranges, read
from ..fragments import Beliefs, Fragment
from ..guides import AutoConjugate, workspace_of
from ..operators import check_count
from ..posterior import (
    Contents,
    Posterior,
    contents,
    decode_posterior,
    encode_posterior,
    posterior_of,
    read_archive,
    write_archive,
)
from ..tracing import Latent, NotConjugateError, Role, TracedModel
from ._map import estimates
from ._run import RunOptions, run_fit, takes_run_options, warn
from ._statistics import Key, Statistics, Summary, summarise
from ._stream import Stream, truncate


class OnlineCAVI:
    """Fits a model to a stream of batches, calling it with each.

    With Gaussian noise the result equals the fit to all data at once, and a batch costs the same
    however many came before. The priors are those that the model states for the first batch.

    Args:
        model: The Pyro model of one batch. Its latent sites must be the same for every batch.
        guide: Its `AutoConjugate`, which follows the stream.
        rank: Keep only this many directions of the data, in O(rank · p) memory: Algorithm 2 of
            Law and Zankin. The result is then approximate, and depends on the batches' order.
        approximate: Accept other likelihoods, by fixing each batch at its quadratic bound once
            it has been fitted. The result depends on the batches' order.
        **run: `max_iter`, `tol`, `accelerate` and `progress`, as for `CAVI`, for each batch. By
            default there is no bar, and `tol` is 1e-10 for an exact stream and 1e-4 otherwise.
    """

    @takes_run_options(progress=False)
    def __init__(
        self,
        model: Callable[..., Any],
        guide: AutoConjugate,
        *,
        rank: int | None = None,
        approximate: bool = False,
        **run: Any,
    ) -> None:
        self._workspace = workspace_of(guide, model)
        if rank is not None:
            check_count("rank", rank)
            if self._workspace.options.factorize:
                raise ValueError("rank= needs one joint q; make the guide without factorize=.")
        if run.get("tol") is None:
            run["tol"] = 1e-4 if rank or approximate else 1e-10
        self.model, self.guide, self._rank, self._approximate = model, guide, rank, approximate
        self._run, self._stream = RunOptions(**run), Stream()

    @property
    def num_rows(self) -> int:
        """How many data have been taken in."""
        return self._stream.rows

    @property
    def num_batches(self) -> int:
        """How many batches have been taken in."""
        return self._stream.batches

    def posterior(self) -> Posterior:
        """The posterior after the last batch."""
        if self._stream.posterior is None:
            raise ValueError("The stream has no posterior yet; call update() with a batch.")
        return self._stream.posterior

    def update(self, *args: Any, **kwargs: Any) -> Posterior:
        """Take in a batch, given as the model's arguments. A bad one raises and changes nothing."""
        stream, live = self._read(args, kwargs)
        earlier = None if stream.posterior is None else contents(stream.posterior)
        fit = self._fit(stream, self._workspace.options, live, earlier)
        try:
            notes = run_fit(fit, self._run)
        except UnidentifiedError as error:
            if live or self._rank:
                raise
            self._stream = stream
            raise UnidentifiedError(f"{error} The batch is kept, as later ones may help.") from None
        parts = _parts(fit.graph.latents)
        statistics = dict(stream.statistics)
        for fragment in live:
            _add(statistics, summarise(fragment, parts, _sizes(stream), fit.q))
        stream = replace(stream, statistics=statistics, posterior=posterior_of(fit, notes))
        self._stream = stream if self._rank is None else truncate(stream, fit, self._rank)
        self._workspace.adopt(fit)
        warn(notes)
        return self.posterior()

    def map(self, *, joint: bool = False) -> dict[str, Tensor]:
        """The estimate that `MAP` gives for the data so far."""
        if self._stream.model is None:
            raise ValueError("map() needs the model's priors; call update() with a batch first.")
        options = replace(self._workspace.options, point_unknowns=True, point_scales=joint)
        fit = self._fit(self._stream, options, [], None)
        warn(run_fit(fit, self._run))
        return estimates(fit)

    def _read(self, args: Any, kwargs: Any) -> tuple[Stream, list[Fragment]]:
        """The stream with this batch's exact statistics, and the fragments that have none."""
        traced, batch = read(self.model, args, kwargs, replace(self._workspace.options, init=None))
        graph, stream = batch.graph, self._stream
        _check_sites(traced, graph, stream)
        data = [f for f in graph.fragments if f.observed and f.size]
        if not any(fragment.rows for fragment in data):
            raise ValueError("The batch holds no data: pass at least one row, observed with obs=.")
        if stream.model is None:
            priors = [fragment for fragment in graph.fragments if not fragment.observed]
            model = TracedModel(traced.latents, derived=_fixed(traced, graph), dtype=traced.dtype)
            stream = replace(stream, model=model, priors=priors)
        statistics, formulas, live = dict(stream.statistics), dict(stream.formulas), []
        for fragment in data:
            exact = fragment.traits.normal
            key = next((key for key in statistics if key[0] == fragment.site), None)
            if key and not (fragment.rows or fragment.scales or fragment.parameters):  # a constant
                total = statistics[key].constant + float(fragment.total_bound(batch.q))
                statistics[key] = replace(statistics[key], constant=total)
                continue
            self._check_likelihood(fragment, exact, batch.q)
            formulas[fragment.site] = fragment.scales[0].formulas if fragment.scales else ()
            if exact:
                _add(statistics, summarise(fragment, _parts(graph.latents), _sizes(stream), None))
            else:
                live.append(fragment)
        rows = sum(int((f.count > 0).expand(f.size).sum()) for f in data if f.rows)
        stream = replace(stream, batches=stream.batches + 1, rows=stream.rows + rows)
        return replace(stream, statistics=statistics, formulas=formulas), live

    def _check_likelihood(self, fragment: Fragment, exact: bool, q: Beliefs) -> None:
        formulas = [formula for scale in fragment.scales for formula, _ in scale.formulas]
        varied = any(q.average(lambda value: value, [f]).numel() > 1 for f in formulas)
        learned = any(parameter.sites for parameter in fragment.parameters) or (
            not fragment.traits.scale_mixture
            and any(scale.powers or scale.formulas for scale in fragment.scales)
        )
        if varied or not exact and (learned or len(fragment.rows) != 1):
            remedy = "Fix its hyperparameters or use Normal noise, or fit all data with CAVI."
        elif not exact and not self._approximate:
            remedy = "Use Normal noise, or pass approximate=True."
        else:
            return
        raise NotConjugateError(
            f"Site '{fragment.site}' ({fragment.rule}) has no sufficient statistics, so it cannot "
            f"be streamed exactly. {remedy}"
        )

    def _fit(
        self, stream: Stream, options: Options, live: Sequence[Fragment], earlier: Contents | None
    ) -> Fit:
        assert stream.model is not None
        latents = stream.model.latents
        parts = _parts(latents)
        summaries = [
            Summary(key, data, parts, latents, stream.formulas.get(key[0], ()))
            for key, data in stream.statistics.items()
        ]
        anchor = None if stream.centre is None else Recentred(stream.centre)
        graph = FactorGraph(stream.model, [*stream.priors, *summaries, *live], options, anchor)
        # A fit to a few rows may have run its scales to zero, from where they do not return.
        sound = earlier is not None and not earlier.record.notes
        enough = self._rank or self._stream.rows > 2 * sum(b.size for b in graph.blocks)
        fit = Fit.of(graph, earlier.q if earlier and sound and enough else options.init)
        fit.data = f"a stream of {stream.rows} rows"
        return fit

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the stream's state, atomically and without pickle."""
        stream = self._stream
        content = {
            "statistics": [
                [site, scale, vars(data)] for (site, scale), data in stream.statistics.items()
            ],
            "posterior": stream.posterior and encode_posterior(contents(stream.posterior)),
            "options": {
                "rank": self._rank,
                "approximate": self._approximate,
                **vars(self._run),
            },
            **{name: getattr(stream, name) for name in ("centre", "batches", "rows")},
        }
        write_archive(path, "stream", content)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], model: Callable[..., Any], guide: AutoConjugate
    ) -> OnlineCAVI:
        """Resume a saved stream, with its options, for the same model and a new guide."""
        workspace_of(guide, model)

        def decode(content: dict[str, Any]) -> OnlineCAVI:
            online = cls(model, guide, **content["options"])
            statistics = {
                (site, tuple(map(tuple, scale))): Statistics(**data)
                for site, scale, data in content["statistics"]
            }
            posterior = content["posterior"] and Posterior(*decode_posterior(content["posterior"]))
            counts = content["batches"], content["rows"]
            online._stream = Stream(statistics, content["centre"], posterior, *counts)
            return online

        return read_archive(path, "stream", decode)


def _parts(latents: Mapping[str, Latent]) -> dict[str, slice]:
    """Each Gaussian site's columns in the statistics."""
    return ranges({name: site for name, site in latents.items() if site.role is Role.GAUSSIAN})


def _sizes(stream: Stream) -> dict[str, int]:
    assert stream.model is not None
    return {name: latent.shape.numel() for name, latent in stream.model.latents.items()}


def _fixed(traced: TracedModel, graph: FactorGraph) -> dict[str, Any]:
    """The deterministic sites that do not belong to one batch."""
    lengths = {fragment.size for fragment in graph.fragments if fragment.observed}
    return {name: entry for name, entry in traced.derived.items() if len(entry[0]) not in lengths}


def _add(statistics: dict[Key, Statistics], new: Any) -> None:
    for key, data in new:
        statistics[key] = (statistics[key].plus(data) if key in statistics else data).triangular()


def _check_sites(traced: TracedModel, graph: FactorGraph, stream: Stream) -> None:
    shapes = {name: tuple(latent.shape) for name, latent in graph.latents.items()}
    for name, latent in graph.latents.items():
        in_plate = any(frame.name in traced.data_frames for frame in latent.frames)
        if in_plate or (name in graph.local and graph.belongs_to_data(name)):
            raise NotConjugateError(
                f"Site '{name}' has one value for each row of the batch, so it cannot be streamed. "
                "Write the likelihood in its marginal form, and pass approximate=True."
            )
    if stream.model is not None:
        known = {name: tuple(latent.shape) for name, latent in stream.model.latents.items()}
    elif stream.posterior is not None:
        q = contents(stream.posterior).q
        known = {name: tuple(like.shape) for name, like in q.like.items() if name not in q.derived}
    else:
        return
    if list(shapes.items()) != [item for item in known.items() if item[0] in shapes] or (
        stream.model is None and shapes != known
    ):
        raise ValueError(
            f"This batch gives the latent sites {shapes}, but the stream has {known}. Every batch "
            "needs the same columns."
        )
