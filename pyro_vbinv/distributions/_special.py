"""Special functions that torch lacks: in logs, differentiable, and safe far into the tails."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import scipy  # loads scipy.special on first use
import torch
from torch import Tensor

from ..operators import FLOAT, opaque_call

LOG_2PI = math.log(2 * math.pi)
_SCIPY_FLOPS = 1e4  # One value of a special function from SciPy is worth about so many flops.


def anywhere(condition: Tensor) -> bool:
    """Whether any entry is true. Under `torch.vmap`, where `any` fails, it asks the whole batch."""
    return bool(torch._is_any_true(condition))


def via_scipy(function: Callable[..., Any], *args: Tensor) -> Tensor:
    """Apply a NumPy function to tensors, in float64 and outside autograd."""
    with np.errstate(all="ignore"):
        result = function(*(arg.detach().cpu().double().numpy() for arg in args))
    return torch.as_tensor(np.asarray(result), device=args[0].device)


def _differentiable(
    function: Callable[..., Any], partials: Callable[[], tuple[Callable[..., Tensor], ...]]
) -> Callable[..., Tensor]:
    """Give a NumPy function the derivatives `partials()`, themselves written in torch."""

    class Wrapped(torch.autograd.Function):
        @staticmethod
        def forward(*args: Tensor) -> Tensor:
            return opaque_call(partial(via_scipy, function), *args, flops=_SCIPY_FLOPS)

        @staticmethod
        def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
            ctx.save_for_backward(*inputs)
            ctx.save_for_forward(*inputs)
            ctx.set_materialize_grads(False)

        @staticmethod
        def backward(ctx: Any, grad: Tensor | None) -> Any:
            return tuple(
                grad * slope(*ctx.saved_tensors) if needed and grad is not None else None
                for slope, needed in zip(partials(), ctx.needs_input_grad)
            )

        @staticmethod
        def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
            pairs = zip(partials(), tangents)
            terms = [t * slope(*ctx.saved_tensors) for slope, t in pairs if t is not None]
            return sum(terms[1:], terms[0])

        @staticmethod
        def vmap(info: Any, dims: Any, *args: Tensor) -> tuple[Tensor, int]:
            leading = (a[None] if dim is None else a.movedim(dim, 0) for a, dim in zip(args, dims))
            return Wrapped.apply(*torch.broadcast_tensors(*leading)), 0

    return lambda *args: Wrapped.apply(*torch.broadcast_tensors(*(arg.double() for arg in args)))


def _slope(function: Callable[[Tensor], Tensor], at: Tensor, step: Tensor) -> Tensor:
    """A fourth-order central difference."""
    near = function(at + step) - function(at - step)
    return (8 * near - function(at + 2 * step) + function(at - 2 * step)) / (12 * step)


def _log_kve(order: np.ndarray, x: np.ndarray) -> np.ndarray:
    order = np.abs(order)
    result = np.array(np.log(scipy.special.kve(order, x)))
    lost = ~np.isfinite(result)
    if lost.any():
        v, z = order[lost], x[lost]
        r = np.hypot(v, z)
        t = (v / r) ** 2
        # Debye's uniform expansion holds wherever the order or the argument is large.
        series = (
            -(3 - 5 * t) / (24 * r)
            + (81 - 462 * t + 385 * t**2) / (1152 * r**2)
            - (30375 - 369603 * t + 765765 * t**2 - 425425 * t**3) / (414720 * r**3)
        )
        debye = 0.5 * np.log(np.pi / (2 * r)) - v**2 / (r + z) + v * np.arcsinh(v / z)
        small = scipy.special.gammaln(v) + v * np.log(2 / z) - np.log(2) + z
        result[lost] = np.where(z**2 < 1e-12 * v, small, debye + np.log1p(series))
    return result


log_kve: Callable[..., Tensor] = _differentiable(  # log(eˣ K_order(x))
    _log_kve,
    lambda: (
        lambda v, x: _slope(lambda u: log_kve(u, x), v, 1e-3 * (1 + 0.1 * v.detach().abs())),
        lambda v, x: -torch.expm1(log_kve(v.abs() - 1, x) - log_kve(v, x)) - v.abs() / x,
    ),
)


def log_gig_integral(order: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """log ∫ v^(order−1) exp(−(a v + b/v)/2) dv, where a or b may be zero; inf if it diverges."""
    order, a, b = torch.broadcast_tensors(order.double(), a.double(), b.double())
    both = (a > 0) & (b > 0)
    result = torch.full_like(a, math.inf)
    if anywhere(both):
        safe_a, safe_b = torch.where(both, a, 1.0), torch.where(both, b, 1.0)
        x = safe_a.sqrt() * safe_b.sqrt()
        bessel = math.log(2) + order / 2 * (safe_b.log() - safe_a.log()) + log_kve(order, x) - x
        result = torch.where(both, bessel, result)
    if anywhere(~both):
        rate, shape = torch.where(a > 0, a, b) / 2, torch.where(a > 0, order, -order)
        finite = ~both & (rate > 0) & (shape > 0)
        rate, shape = torch.where(finite, rate, 1.0), torch.where(finite, shape, 1.0)
        result = torch.where(finite, shape.lgamma() - shape * rate.log(), result)
    return result


def gig_moment(order: Tensor, a: Tensor, b: Tensor, power: float) -> Tensor:
    """E[v^power] under that density, without the cancellation of a difference of logs."""
    if not b.any():
        return _gamma_moment(order, a / 2, power)
    if not a.any():
        return _gamma_moment(-order, b / 2, -power)
    if not ((a > 0) & (b > 0)).all():
        return (log_gig_integral(order + power, a, b) - log_gig_integral(order, a, b)).exp()
    x = a.sqrt() * b.sqrt()
    return (power / 2 * (b.log() - a.log()) + log_kve(order + power, x) - log_kve(order, x)).exp()


def _gamma_moment(shape: Tensor, rate: Tensor, power: float) -> Tensor:
    if power == 1:
        return shape / rate
    ratio = via_scipy(lambda s: scipy.special.poch(s, power), shape)
    return torch.where(shape + power > 0, ratio * rate**-power, math.inf)


def gig_log_mean(order: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """E[log v] under that density."""
    gamma = order.abs().digamma() - ((a + b) / 2).log()
    limit, both = torch.where(a > 0, gamma, -gamma), (a > 0) & (b > 0)
    if not both.any():
        return limit
    x, step = a.sqrt() * b.sqrt(), 1e-3 * (1 + 0.1 * order.abs())
    slope = _slope(lambda u: log_kve(u, torch.where(both, x, 1.0)), order, step)
    return torch.where(both, (b.log() - a.log()) / 2 + slope, limit)


def _exp1_remainder(x: np.ndarray) -> np.ndarray:
    """1 / (eˣ E₁(x)) − x, by a continued fraction where the difference would cancel."""
    far, tail = np.maximum(x, 20.0), 0.0
    for k in range(14, 0, -1):
        tail = k * k / (far + 2 * k + 1 - tail)
    near = np.minimum(x, 20.0)
    return np.where(x < 20, np.exp(-near) / scipy.special.exp1(near) - near, 1 - tail)


exp1_remainder: Callable[..., Tensor] = _differentiable(
    _exp1_remainder, lambda: (lambda x: (r := exp1_remainder(x)) * (x + r) / x - 1,)
)


def _log_cylinder(order: np.ndarray, x: np.ndarray) -> np.ndarray:
    # The trapezoid rule in log t, on nodes that spread out from the integrand's peak.
    peak = 2 * order / (x + np.sqrt(x * x + 4 * order))
    width, total = (order + peak**2) ** -0.5, 0.0
    for u in np.arange(-4.6, 3.0, 0.09):
        shift = width * math.sinh(u)
        rise = np.expm1(shift)
        total += math.cosh(u) * np.exp(order * shift - peak * rise * (x + peak * (1 + rise / 2)))
    return np.log(0.09 * width * total) + order * np.log(peak) - peak * (x + peak / 2)


log_cylinder: Callable[..., Tensor] = _differentiable(
    _log_cylinder,  # log ∫ t^(order−1) exp(−x t − t²/2) dt = log Γ(order) e^(x²/4) D_−order(x)
    lambda: (
        lambda v, x: _slope(lambda u: log_cylinder(u, x), v, 1e-3 * v.detach()),
        lambda v, x: -(log_cylinder(v + 1, x) - log_cylinder(v, x)).exp(),
    ),
)


def student_log_pdf(df: Tensor, x: Tensor) -> Tensor:
    """The standard Student-t log density."""
    constant = ((df + 1) / 2).lgamma() - (df / 2).lgamma() - 0.5 * (math.pi * df).log()
    return constant - (df + 1) / 2 * (x.square() / df).log1p()


student_log_cdf: Callable[..., Tensor] = _differentiable(
    lambda df, x: np.log(np.maximum(scipy.special.stdtr(df, x), 1e-300)),
    lambda: (
        lambda df, x: _slope(lambda u: student_log_cdf(u, x), df, 1e-3 * df.detach()),
        lambda df, x: (student_log_pdf(df, x) - student_log_cdf(df, x)).exp(),
    ),
)


@cache
@torch.inference_mode(False)  # autograd cannot use what is made inside that mode
def hermite(count: int) -> tuple[Tensor, Tensor]:
    """Nodes and weights for the mean under a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return torch.tensor(nodes, dtype=FLOAT), torch.tensor(weights / weights.sum(), dtype=FLOAT)


@cache
@torch.inference_mode(False)  # autograd cannot use what is made inside that mode
def legendre(count: int) -> tuple[Tensor, Tensor]:
    """Nodes and weights for the mean over (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return torch.tensor((nodes + 1) / 2, dtype=FLOAT), torch.tensor(weights / 2, dtype=FLOAT)


def normal_pdf(x: Tensor) -> Tensor:
    """The standard normal density."""
    return (-0.5 * (x.square() + LOG_2PI)).exp()
