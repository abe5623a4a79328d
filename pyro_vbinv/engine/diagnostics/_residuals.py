"""Notice residuals that the model cannot account for. See guides/residuals.md.

A fit absorbs part of the noise, so even a right model leaves residuals that are too small and
anticorrelated. They are therefore compared with those of a replicate, which are the residuals that
the same weights would leave of data drawn from the model.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ... import _thresholds as thresholds
from ..._diagnostic import Diagnostic, diagnostic
from ...fragments import Fragment, Propagated, Whitened
from ...solvers import Covariance
from .._misfit import pearson_residuals
from ..graph import ClippedMarginals
from ..iteration import Fit, collapses
from ..updates import collect
from ._boundary import wrong_boundary
from ._result import Result

_LOG = logging.getLogger(__name__)
_LEAST_DATA = 100  # Fewer data show no pattern clearly enough.
_LEAST_COPIED = 2500  # A smaller picture may be all edges, and so rightly have high leverages.
_REPLICATED_DATA = 8000  # Replicates are drawn until they hold so many values,
_MOST_REPLICATES = 8  # or there are so many.
_SOLVE_TOLERANCE = 0.02
_STANDARD_ERRORS = 5  # A pattern must be this far from chance, and also large enough to matter.
_BAND_EDGES = 0.5 ** torch.arange(7.0, 1, -1)  # The octaves of frequency, in cycles per datum.
_LEAST_FREQUENCIES = 8  # A band with fewer is not examined.
_LEAST_RESIDUAL = 0.1  # Nor is one in which the fit leaves less than this share of the noise.
# Truncation lifts the mean of dark areas under a right model too, at frequencies below this.
_LEAST_TRUNCATED_FREQUENCY = 1 / 16
_MOST_CHANNELS = 4
_SIGNAL_BINS = 4
_MEDIAN_SQUARE = 0.455  # That of a standard normal variable.
_WHITE_RISE = (
    1.35  # Data are mostly white if their squared differences grow less with a doubled lag.
)
_CLIPPED = 3.0  # In the search for patterns, no residual counts as more than so many typical ones.


class _Residuals(NamedTuple):
    """One site's standardised residuals, and those of its replicates.

    Attributes:
        fragment: The likelihood.
        values: The residuals in the shape of the data, with zeros where those are masked.
        replicates: The same for each replicate, along a first dimension.
        seen: True at the data that count.
        fitted: The fitted mean of each datum, or any function that rises or falls with it.
    """

    fragment: Fragment
    values: Tensor
    replicates: Tensor
    seen: Tensor
    fitted: Tensor

    @property
    def site(self) -> str:
        return self.fragment.site

    @property
    def clipped(self) -> Tensor:
        """The residuals with any outliers cut short, so that those cannot feign a pattern."""
        limit = _CLIPPED * self.values[self.seen].square().mean().sqrt()
        return self.values.clamp(-limit, limit)


def misfit_of_data(result: Result) -> Iterator[Diagnostic]:
    """Report the most telling fault of each data site's residuals, if they have any."""
    fit = result.fit
    if fit.graph.group.size > 1 or fit.graph.options.streamed or not result.converged:
        return
    collapsed = {
        collapse.fragment.site for collapse in collapses(fit) if collapse.fragment.observed
    }
    for residuals in _all_residuals(fit):
        if residuals.site in collapsed:
            continue
        for check in (_copied, _correlated, _signal_dependent, _too_large):
            if (found := check(residuals, fit)) is not None:
                if not any(wrong_boundary(result)):  # That names the cause more exactly.
                    yield found
                break


def _all_residuals(fit: Fit) -> Iterator[_Residuals]:
    for index, block in fit.graph.main_blocks.items():
        covariance = fit.q.gaussians[index].covariance
        sets = {
            which: fragment
            for which, (rows, fragment) in enumerate(block.owners.items())
            if _has_enough_data(fit, fragment) and rows is fragment.rows[0]
        }
        if not sets or covariance is None or block.choice.solver.factorized:
            continue
        if isinstance(block.constraint, ClippedMarginals):  # That rule's means are biased upwards.
            continue
        count = min(
            math.ceil(_REPLICATED_DATA / min(f.size for f in sets.values())), _MOST_REPLICATES
        )
        replicates = _replicates(covariance, count)
        for which, fragment in sets.items():
            shape = fit.identity.measured[fragment.site]
            found = _standardised(fit, fragment)
            if found is not None:
                values, fitted = found
                seen = (fragment.count > 0) & values.isfinite()
                if seen.sum() < _LEAST_DATA:
                    continue
                yield _Residuals(
                    fragment,
                    values.where(seen, 0.0).reshape(shape),
                    (replicates[which] * seen).reshape(-1, *shape),
                    seen.reshape(shape),
                    fitted.reshape(shape),
                )


def _has_enough_data(fit: Fit, fragment: Fragment) -> bool:
    shape = fit.identity.measured.get(fragment.site)
    if shape is None or [len(rows) for rows in fragment.rows] != [shape.numel()]:
        return False
    return int((fragment.count > 0).expand(fragment.size).sum()) >= _LEAST_DATA


def _replicates(covariance: Covariance, count: int) -> list[Tensor]:
    """Return the residuals ε − √w A s of each set of rows, where Q s = Σ Aᵀ √w ε for white ε."""
    operators = [rows.operator for rows in covariance.system.rows]
    roots = [weight.double().clamp(min=0).sqrt() for weight in covariance.weights]
    generator = torch.Generator().manual_seed(0)
    noises = [
        torch.randn(count, op.shape[0], generator=generator, dtype=torch.float32)
        for op in operators
    ]
    pulls = (op.rmatvec(root * noise) for op, root, noise in zip(operators, roots, noises))
    had_failed = covariance.failed
    draws = covariance.rough_solve(sum(pulls, torch.zeros(())), _SOLVE_TOLERANCE)
    covariance.failed = had_failed  # No result of the fit depends on this solve.
    return [
        noise - root * rows.operator.matvec(draws) if rows.data else noise
        for rows, root, noise in zip(covariance.system.rows, roots, noises)
    ]


def _standardised(fit: Fit, fragment: Fragment) -> tuple[Tensor, Tensor] | None:
    """Return the flat residuals over their noise's standard deviation, and the fitted values.

    Under heavy-tailed noise each datum has its own variance, so an outlier's residual is not large.
    """
    rows = fragment.rows[0]
    mean = fit.q.rows(rows).mean.double()
    if not fragment.rows_are_residuals or isinstance(fragment, Propagated) or fragment.signed:
        if fit.verifier is None:
            return None
        return pearson_residuals(fit.verifier.call, fit.graph, fit.q, fragment.site)
    # The slope allows for noise whose mean is not zero, such as skewed noise.
    message = collect([fragment], fit.q)[rows]
    slope = message.shift - message.curvature * mean
    return -slope / message.weight.double().sqrt(), rows.offset - mean


def _copied(residuals: _Residuals, fit: Fit) -> Diagnostic | None:
    """Report a noise level so low that the fit follows nearly all of the noise.

    A stated level may rightly be so low. It is doubted only under a prior on differences, and if
    the data have white noise well above it.
    """
    site = residuals.site
    graph = fit.graph
    fragment = residuals.fragment
    learned = [
        name for scale in fragment.scales for name in scale.powers if name not in graph.local
    ]
    leverage = 1 - float(residuals.replicates[:, residuals.seen].square().mean())
    _LOG.debug("The data at '%s' have the mean leverage %.3f.", site, leverage)
    opening = (
        f"The fit copies the data at site '{site}': each datum decides {leverage:.0%} of its own "
        "fitted value, so the error bars may be far too narrow."
    )
    # Few data of many unknowns, as under binning or in a sparse scan, rightly have high leverages.
    rows = fragment.rows[0]
    is_pointwise = sum(own.estimate_nonzeros() for own in rows.terms.values()) <= len(rows)
    is_large = len(rows) >= _LEAST_COPIED
    if learned and is_pointwise and is_large and leverage > thresholds.COPIED_LEVERAGE:
        remedy = (
            "Noise that is correlated, as in a processed photograph, does this. State the noise "
            'level, or measure it with vb.measure_noise(y, kind="correlated"); for Restoration '
            'pass noise="correlated".'
        )
        return diagnostic("copies_data", [site, *learned], f"{opening} {remedy}")
    is_smooth = any(f.traits.ignores_level for f in graph.fragments)
    is_stated = fragment.traits.normal and not learned
    if not (is_smooth and is_stated and leverage > thresholds.COPIED_LEVERAGE_STATED):
        return None
    weight = collect([fragment], fit.q)[fragment.rows[0]].weight.reshape(residuals.seen.shape)
    data = fragment.rows[0].offset.reshape(weight.shape)
    excess = _white_variance(data, weight.where(residuals.seen, torch.nan))
    if not excess > thresholds.UNDERSTATED_VARIANCE:
        return None
    remedy = (
        f"The data seem to have white noise of {math.sqrt(excess):.2g} times the stated level. "
        "Check that level, or learn it."
    )
    return diagnostic("copies_data", [site], f"{opening} {remedy}")


def _white_variance(data: Tensor, weight: Tensor) -> float:
    """Return the variance of white noise that dominates the data, times their `weight`, or else 0.

    Under such noise, data that are two apart differ little more than neighbours do.
    """
    axis = max(range(data.dim()), key=lambda own: data.shape[own])
    data, weight = data.movedim(axis, 0), weight.movedim(axis, 0)
    near, far = (
        float(
            (
                (data[lag:] - data[:-lag]).square() / (1 / weight[lag:] + 1 / weight[:-lag])
            ).nanmedian()
        )
        for lag in (1, 2)
    )
    _LOG.debug("Differences have the median squares %.2f and %.2f.", near, far)
    return (2 * near - far) / _MEDIAN_SQUARE if far < _WHITE_RISE * near else 0.0


def _correlated(residuals: _Residuals, fit: Fit) -> Diagnostic | None:
    """Report a band of frequencies that has far more than its share of the residuals' power."""
    shape = residuals.values.shape
    both = torch.cat([residuals.clipped[None], residuals.replicates]).float()
    # A short axis holds channels, whose spectra are added up.
    axes = [1 + axis for axis, size in enumerate(shape) if size > _MOST_CHANNELS]
    if not axes:
        return None
    bands = _frequency_bands([both.shape[axis] for axis in axes])
    power = torch.fft.rfftn(both, dim=axes).abs().square_()
    power = power.movedim(axes, list(range(-len(axes), 0))).reshape(len(both), -1, len(bands))
    power = power.sum(1) / int(residuals.seen.sum())
    counts = torch.bincount(bands)
    observed = torch.bincount(bands, power[0]) / counts
    expected = torch.bincount(bands, power[1:].mean(0)) / counts
    is_usable = (counts >= _LEAST_FREQUENCIES) & (expected > _LEAST_RESIDUAL)
    least_frequency = _LEAST_TRUNCATED_FREQUENCY if fit.graph.is_truncated else 0.0
    if isinstance(residuals.fragment, Whitened):
        least_frequency = residuals.fragment.least_frequency
    is_usable[: int(_BAND_EDGES.le(least_frequency).sum()) * len(axes)] = False
    if is_usable.sum() < 2:
        return None
    ratios = (observed / expected)[is_usable]
    overall = (observed * counts)[is_usable].sum() / (expected * counts)[is_usable].sum()
    errors = ((1 + 1 / len(residuals.replicates)) / counts[is_usable]).sqrt()
    excess = ratios / max(float(overall), 1.0)  # A noise level that is too high does no such harm.
    surest = float((excess.log() - _STANDARD_ERRORS * errors / 2).max().exp())
    _LOG.debug(
        "The bands of '%s' have %s times the expected power, and surely %.2f.",
        residuals.site,
        ratios.double().round(decimals=1).tolist(),
        surest,
    )
    if not surest > thresholds.CORRELATED_POWER:
        return None
    of_noise = " If the noise itself is correlated, use vb.measure_noise."
    if isinstance(residuals.fragment, Whitened):
        of_noise = ""
    return diagnostic(
        "correlated_residuals",
        [residuals.site],
        f"The residuals at site '{residuals.site}' are correlated: at some frequencies they have "
        f"{float(excess.max()):.2g} times the power that the model expects, so the error bars are "
        "too narrow. Look at them with vb.plots.residuals. Check the forward model, such as the "
        "PSF, the rotation axis or an offset in the data, and compare rival models by how well "
        f"they predict data that you leave out.{of_noise}",
    )


def _frequency_bands(shape: Sequence[int]) -> Tensor:
    """Number the frequencies of a real FFT by their octave, and the axis that they lie nearest."""
    frequencies = [torch.fft.fftfreq(size, dtype=torch.float32) for size in shape[:-1]]
    frequencies.append(torch.fft.rfftfreq(shape[-1], dtype=torch.float32))
    sizes = torch.stack(torch.meshgrid(*frequencies, indexing="ij")).abs().flatten(1)
    largest, axis = sizes.max(0)
    return torch.bucketize(largest, _BAND_EDGES.to(largest)) * len(shape) + axis


def _signal_dependent(residuals: _Residuals, fit: Fit) -> Diagnostic | None:
    """Report residuals that are far larger at one end of the fitted values than at the other."""
    seen = residuals.seen
    step = 1 + int(seen.sum()) // (2 * _REPLICATED_DATA)
    order = residuals.fitted[seen][::step].argsort()
    observed = residuals.values[seen][::step][order].square()
    expected = residuals.replicates[:, seen][:, ::step][:, order].square().mean(0)
    count = len(order) // _SIGNAL_BINS
    ends = [observed[end] / expected[end].mean() for end in (slice(count), slice(-count, None))]
    low, high = sorted(ends, key=lambda end: float(end.mean()))
    _LOG.debug(
        "The variance at '%s' is %.2f and %.2f of the expected.",
        residuals.site,
        low.mean(),
        high.mean(),
    )
    if not (low.mean() > 0 and high.mean() > thresholds.UNEVEN_EXCESS):
        return None
    ratio = float(high.mean() / low.mean())
    # Rare events, such as small counts, have heavy tails, which the quiet end may not have shown.
    spread = max(float(high.var() / high.mean().square()), 2.0)
    error = math.sqrt(2 * spread * (1 + 1 / len(residuals.replicates)) / count)
    is_excess = math.log(high.mean()) > math.sqrt(spread / count) * _STANDARD_ERRORS / 2
    least = max(math.log(thresholds.UNEVEN_VARIANCE), _STANDARD_ERRORS * error)
    if not (is_excess and math.log(ratio) > least):
        return None
    remedy = "Correct the way in which the model's noise depends on the signal."
    if _has_one_noise_level(residuals.fragment):
        remedy = (
            "Let the noise's scale depend on the mean, or divide each datum and its row of the "
            'operator by its own noise level. For Restoration pass gain=, or noise="growing".'
        )
    return diagnostic(
        "signal_dependent_residuals",
        [residuals.site],
        f"The residuals at site '{residuals.site}' depend on the signal: their variance differs "
        f"{ratio:.2g}-fold between its lowest and its highest quarter, so some error bars are too "
        f"narrow. {remedy}",
    )


def _has_one_noise_level(fragment: Fragment) -> bool:
    scales = fragment.scales
    return bool(scales) and all(own.is_uniform and not own.coefficient.dim() for own in scales)


def _too_large(residuals: _Residuals, fit: Fit) -> Diagnostic | None:
    """Report residuals that are larger than the noise itself, of which a fit leaves only a part."""
    # Truncation lifts the mean of an empty background, which a learned noise level leaves out.
    if fit.graph.is_truncated and any(scale.powers for scale in residuals.fragment.scales):
        return None
    values = residuals.values[residuals.seen]
    mean_square = float(values.square().mean())
    expected = float(residuals.replicates[:, residuals.seen].square().mean())
    # A rough prior says little of how much noise the fit absorbs, so some is always allowed.
    ratio = mean_square / max(expected, thresholds.TRUSTED_RESIDUAL)
    error = float(values.square().std()) / (mean_square * math.sqrt(len(values)) or 1.0)
    _LOG.debug("The mean square at '%s' is %.2f, for %.2f.", residuals.site, mean_square, expected)
    if ratio <= thresholds.EXCESS_VARIANCE or math.log(ratio) < _STANDARD_ERRORS * error:
        return None
    fragment = residuals.fragment
    if any(scale.powers for scale in fragment.scales):
        remedy = "Give the noise level a wider prior."
    elif fragment.rows_are_residuals:
        remedy = "Check the stated noise level, or learn it."
    else:
        remedy = "For counts, check the gain, or allow for overdispersion."
    return diagnostic(
        "residuals_too_large",
        [residuals.site],
        f"The residuals at site '{residuals.site}' are {math.sqrt(ratio):.2g} times as large as "
        f"the model expects, so the error bars are too narrow. {remedy} Or correct the forward "
        "model.",
    )
