"""A rough Gaussian fit of any continuous model, from which chains can start without the engine.

A mode would be a poor start, as it may lie in the neck of a funnel. So the bound is maximised over
a few fixed draws (Giordano, Ingram and Broderick, 2024), in axes that the average curvature gives.
See guides/sampling.md.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _thresholds as thresholds
from ..distributions import LOG_2PI, Bounds
from ..engine import Bijector
from ..fragments import Marginal, Point, TransformedNormal
from ..operators import FLOAT, Matrix, fixed_noise, seeded
from ..posterior import Approximation, Joint, placeholder
from ..solvers import Backtracking, Dense, Rows, System
from ..tracing import ModelCall, batched, latent_nodes, latent_support, widen
from ._batched import BatchedDensity
from ._joint_density import JointDensity

_LOG = logging.getLogger(__name__)
_PAIRS = 8  # The bound is an average over so many pairs of opposite draws.
_FIRST_STD = 1e-3  # The fit starts with this standard deviation in every coordinate.
_START_SPREADS = 0.0, 0.1, 1.0, 3.0  # Its start is sought this far from the priors' centres,
_STARTS = 16  # among so many points at each distance.
_ROUNDS = 6  # The most times that the axes are turned and the bound is maximised.
_ROUND_STEPS = 60  # The most steps of L-BFGS in each round.
_SMALL_GAIN = 0.01  # They end with a step that gains fewer nats than this,
_SETTLED_GAIN = 1.0  # and the rounds with one that gains fewer than this.
_MEMORY = 10  # L-BFGS remembers so many steps.
_LEAST_CURVATURE = 0.1  # No axis gets a curvature below this share of what its length suggests.
_DIFFERENCE_STEP = 1e-6  # A gradient that autograd lacks takes differences over this step.
_SUMMARY_DRAWS = 200  # A site whose support is no box is summarised from so many draws.
_MOST_PARENTS = 16  # In a large model, so many bounded scalars are kept apart as global sites.
_LINE_SEARCH = Backtracking(trials=30)


class RoughFit(NamedTuple):
    """A Gaussian fit in unconstrained coordinates, and its estimate of the evidence bound."""

    q: Approximation
    bound: float


class _Gaussian(NamedTuple):
    """A normal over the coordinates, whose draws are `mean + noise @ axes`."""

    mean: Tensor
    axes: Tensor


def rough_fit(call: ModelCall) -> RoughFit:
    """Fit a model that has no discrete site and no learned param.

    Raises:
        ValueError: If no point with a finite density is found.
    """
    centred = _at_prior_centres(call)
    joint = JointDensity(call, centred)
    joint.following = dict(joint.confinable)
    start = _start(joint)
    density = BatchedDensity(joint, start + _FIRST_STD * fixed_noise(3, joint.size))
    density.batch = 2 * _PAIRS
    both = density.both if _has_true_gradient(density, start) else _by_differences(density)

    half = fixed_noise(_PAIRS, joint.size)
    noise = torch.cat([half, -half]) / half.square().mean(0).sqrt()
    fit = _Gaussian(start, _FIRST_STD * torch.eye(joint.size, dtype=FLOAT))
    bound = -math.inf
    for count in range(_ROUNDS):
        before = bound
        fit, bound = _maximised(both, _turned(both, fit, noise, count == 0), noise)
        _LOG.debug("The rough fit has the bound %.6g.", bound)
        if not bound - before > _SETTLED_GAIN:
            break
    if not math.isfinite(bound):
        raise ValueError("The model's density is not finite around any start.")
    return RoughFit(_as_approximation(joint, centred, fit), bound)


def _at_prior_centres(call: ModelCall) -> Approximation:
    """Return a narrow q of the right sites, which is all that `JointDensity` needs of a fit."""
    trace = call.sketch()
    latents = latent_nodes(trace)
    first = next(iter(latents.values()))["value"]
    values: dict[str, Tensor] = {name: node["value"] for name, node in latents.items()}
    marginals: dict[str, Marginal] = {}
    for name, value in values.items():
        flat = widen(value).flatten()
        bounds = Bijector(latent_support(latents[name]["fn"]), value.shape).bounds or Bounds()
        std = torch.full_like(flat, 0.1)
        marginals[name] = TransformedNormal(bounds.unconstrain(flat), std, bounds)
    computed: dict[str, Marginal] = {}
    params = set()
    for name, node in trace.nodes.items():
        is_param = node["type"] == "param"
        is_reported = is_param or node.get("infer", {}).get("_deterministic")
        if is_reported and isinstance(value := node["value"], Tensor) and not value.is_complex():
            values[name] = value
            (marginals if is_param else computed)[name] = Point(widen(value).double().flatten())
            params.update([name] if is_param else [])
    like = {name: placeholder(own.shape, first.dtype, first.device) for name, own in values.items()}
    return Approximation(like, frozenset(params), marginals, [], {}, computed=computed)


def _start(joint: JointDensity) -> Tensor:
    """Return the priors' centres, or if those have no density the best of some points nearby."""
    for seed, spread in enumerate(_START_SPREADS):
        points = joint.centre + spread * fixed_noise(
            _STARTS if spread else 1, joint.size, seed=seed
        )
        logs = torch.full((len(points),), -math.inf, dtype=FLOAT)
        for index, point in enumerate(points):
            try:
                with seeded():
                    logs[index] = joint(point).detach().nan_to_num(-math.inf, -math.inf, -math.inf)
            except (ArithmeticError, ValueError, RuntimeError) as error:
                _LOG.debug("The model fails at a start: %r", error)
        if logs.isfinite().any():
            return points[logs.argmax()]
    raise ValueError("The model's density is not finite at any start.")


_Both = Callable[[Tensor], tuple[Tensor, Tensor]]  # It gives log densities and their gradients.


def _has_true_gradient(density: BatchedDensity, point: Tensor) -> bool:
    """Say whether autograd's gradient is the density's. It is not if a value leaves torch."""
    if density.is_batched or len(point) > thresholds.MIXTURE_DIMENSIONS:
        return True
    steps = _DIFFERENCE_STEP * fixed_noise(1, len(point))
    ahead, behind = density.log_density(point + torch.cat([steps, -steps]))
    predicted = 2 * density.gradient(point[None])[0] @ steps[0]
    return bool((ahead - behind - predicted).abs() < 0.01 * predicted.abs())


def _by_differences(density: BatchedDensity) -> _Both:
    def both(points: Tensor) -> tuple[Tensor, Tensor]:
        logs = density.log_density(points)
        steps = _DIFFERENCE_STEP * torch.eye(points.shape[1], dtype=FLOAT)
        moved = torch.stack([density.log_density(points + step) for step in steps], 1)
        return logs, ((moved - logs[:, None]) / _DIFFERENCE_STEP).nan_to_num(0.0, 0.0, 0.0)

    return both


def _turned(both: _Both, fit: _Gaussian, noise: Tensor, is_first: bool) -> _Gaussian:
    """Return the normal with the axes of the curvature across one standard deviation of `fit`.

    The first fit only gets each coordinate's own width, since it may lie far from the mass.
    """
    ahead, behind = both(fit.mean + torch.cat([fit.axes, -fit.axes]))[1].chunk(2)
    curvature = (behind - ahead) @ fit.axes.T / 2
    if is_first:
        axes = fit.axes * curvature.diagonal().abs().clamp(min=_FIRST_STD**2).rsqrt()[:, None]
    else:
        values, vectors = torch.linalg.eigh((curvature + curvature.T) / 2)
        axes = (vectors * values.abs().clamp(min=_LEAST_CURVATURE).rsqrt()).T @ fit.axes

    def within_support(share: float) -> _Gaussian | None:
        is_finite = both(fit.mean + share * noise @ axes)[0].isfinite().all()
        return _Gaussian(fit.mean, share * axes) if is_finite else None

    return _LINE_SEARCH.search(within_support, 0.3 if is_first else 1.0) or fit


def _maximised(both: _Both, fit: _Gaussian, noise: Tensor) -> tuple[_Gaussian, float]:
    """Maximise the bound over the mean and the lengths of the axes, and return it too."""
    size = len(fit.mean)
    constant = float(torch.linalg.slogdet(fit.axes)[1]) + size * (LOG_2PI + 1) / 2

    def bound_and_gradient(point: Tensor) -> tuple[float, Tensor]:
        shift, log_lengths = point.chunk(2)
        offsets = noise * log_lengths.exp()
        logs, gradients = both(fit.mean + (shift + offsets) @ fit.axes)
        slopes = gradients @ fit.axes.T
        gradient = torch.cat([slopes.mean(0), (slopes * offsets).mean(0) + 1])
        return float(logs.mean() + log_lengths.sum()) + constant, gradient

    point, bound = _ascend(bound_and_gradient, torch.zeros(2 * size, dtype=FLOAT))
    shift, log_lengths = point.chunk(2)
    return _Gaussian(fit.mean + shift @ fit.axes, fit.axes * log_lengths.exp()[:, None]), bound


def _ascend(
    function: Callable[[Tensor], tuple[float, Tensor]], point: Tensor
) -> tuple[Tensor, float]:
    """Maximise by L-BFGS. Unlike SciPy's, it reads an infinite value as a step too long."""
    value, gradient = function(point)
    history: list[tuple[Tensor, Tensor]] = []
    for _ in range(_ROUND_STEPS):
        direction = _two_loop(gradient, history[-_MEMORY:])

        def attempt(length: float) -> tuple[Tensor, float, Tensor] | None:
            reached, slope = function(point + length * direction)  # noqa: B023
            return (length * direction, reached, slope) if reached > value else None  # noqa: B023

        if (found := _LINE_SEARCH.search(attempt)) is None:
            break
        step, reached, slope = found
        if step @ (gradient - slope) > 0:
            history.append((step, gradient - slope))
        gain = reached - value
        point, value, gradient = point + step, reached, slope
        if gain < _SMALL_GAIN:
            break
    return point, value


def _two_loop(gradient: Tensor, history: list[tuple[Tensor, Tensor]]) -> Tensor:
    """Return the direction of L-BFGS, from pairs of steps and of the falls in the gradient."""
    if not history:
        return gradient / gradient.abs().max().clamp(min=1)
    shares = []
    for step, fall in reversed(history):
        shares.append(step @ gradient / (step @ fall))
        gradient = gradient - shares[-1] * fall
    step, fall = history[-1]
    direction = gradient * (step @ fall) / (fall @ fall)
    for (step, fall), share in zip(history, reversed(shares)):
        direction = direction + step * (share - fall @ direction / (step @ fall))
    return direction


def _as_approximation(joint: JointDensity, centred: Approximation, fit: _Gaussian) -> Approximation:
    """Put most sites into one Gaussian block, and give the others marginals of their own.

    Those others are the sites whose support is no fixed box, and in a large model the bounded
    scalars, which the sampler then takes for the parents of funnels.
    """
    boxes: dict[str, Bounds] = {}
    for name, bijector in joint.bijectors.items():
        bounds = getattr(bijector, "bounds", None)
        if bounds is not None and name not in joint.confinable and bijector.size:
            boxes[name] = bounds
    bounded = [name for name, box in boxes.items() if box.low is not None or box.high is not None]
    parents = [name for name in bounded if joint.bijectors[name].size == 1][:_MOST_PARENTS]
    parents = parents if joint.size > thresholds.MIXTURE_DIMENSIONS else []

    marginals = {name: centred.marginals[name] for name in centred.params}
    stds = fit.axes.norm(dim=0)
    for name in parents:
        part = joint.parts[name]
        marginals[name] = TransformedNormal(fit.mean[part], stds[part], boxes.pop(name))
    if others := tuple(n for n in joint.bijectors if n not in boxes and n not in parents):
        points = fit.mean + fixed_noise(_SUMMARY_DRAWS, joint.size) @ fit.axes
        for name, values in zip(others, batched(lambda at: joint.values(at, others), points, 1)):
            marginals[name] = TransformedNormal(values.mean(0), values.std(0), Bounds())
    joints = [_block(joint, list(boxes), fit)] if boxes else []
    charts: Mapping[str, Bounds] = {name: boxes[name] for name in bounded if name in boxes}
    return Approximation(
        centred.like,
        centred.params,
        marginals,
        joints,
        {},
        computed=centred.computed,
        charts=charts,
    )


def _block(joint: JointDensity, names: list[str], fit: _Gaussian) -> Joint:
    """Return the Gaussian of these sites, given that all others are at their means."""
    parts = {}
    index: list[int] = []
    for name in names:
        own = range(joint.size)[joint.parts[name]]
        parts[name] = slice(len(index), len(index) + len(own))
        index += own
    rows = Rows(Matrix(torch.linalg.inv(fit.axes).T[:, index].contiguous().numpy()))
    plan = Dense().plan(System([rows], (len(index),), pivot_floor=0))
    covariance = plan.factor([torch.ones(joint.size, dtype=FLOAT)])
    return Joint(parts, fit.mean[index], fit.mean[index], None, Dense(), lambda: covariance)
