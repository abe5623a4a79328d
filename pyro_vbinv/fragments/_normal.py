"""The conjugate rule for normal factors, which may be multivariate or truncated.

A multivariate normal is whitened into independent rows. A truncated one is a normal times a
constant, and the unknowns' block keeps its bounds. See guides/gaussian.md.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from ..distributions import LOG_2PI, TruncatedNormal
from ..operators import Matrix
from ..tracing import Linear, Monomial, Site, Symbolic, plain, widen
from ._abilities import Pooled
from ._base import Fragment, Message, Term, Traits
from ._beliefs import Beliefs
from ._power import PowerFactor
from ._registry import register_fragment
from ._variance_function import VarianceFunction

# Each way to state a multivariate normal's matrix, with the power that turns it into a scale.
_POWERS = {"covariance_matrix": 0.5, "precision_matrix": -0.5, "scale_tril": 1.0}


class Normal(Pooled):
    """The factor z + drift ~ Normal(0, scale) on rows z, where scale and drift are monomials.

    Attributes:
        drift: The monomials drift/scale² and drift²/scale² that appear when the square is expanded,
            or None if there is no drift.
    """

    rule = "conjugate normal"

    def __init__(
        self, site: Site, rows: Linear, scale: Monomial, drift: Monomial | None = None
    ) -> None:
        super().__init__(site)
        self.rows = (rows,)
        self.scale = scale
        self.scales = (scale,)
        self.traits = Traits(normal=drift is None, exact_conditionals=True)
        self.rows_are_residuals = True
        self._has_elementwise_scale = any(
            index is None and site.latents[name].shape.numel() > 1
            for name, (index, _) in scale.powers.items()
        )
        self.drift = None
        if drift is not None:
            self.drift = drift * scale**-2, drift**2 * scale**-2
            self.scales = (scale, *self.drift)

    def bound(self, q: Beliefs) -> Tensor:
        z = q.rows(self.rows[0])
        energy = q.moment(self.scale, -2) * z.square
        if self.drift is not None:
            energy = energy + 2 * z.mean * q.moment(self.drift[0]) + q.moment(self.drift[1])
        return -0.5 * energy - (q.log(self.scale) + LOG_2PI / 2)

    def messages(self, q: Beliefs) -> Sequence[Message]:
        weight = q.moment(self.scale, -2)
        gradient = -weight * q.rows(self.rows[0]).mean
        if self.drift is not None:
            gradient = gradient - q.moment(self.drift[0])
        return [Message(weight, gradient)]

    def terms(self, q: Beliefs) -> Sequence[Term]:
        z = q.rows(self.rows[0])
        terms = [Term(-0.5 * z.square, self.scale, -2), Term(-1.0, self.scale, 0)]
        if self.drift is not None:
            terms += [Term(-z.mean, self.drift[0], 1), Term(-0.5, self.drift[1], 1)]
        return terms

    def weight_pattern(self) -> Tensor | None:
        if not self.scale.is_uniform or self._has_elementwise_scale:
            return None
        return self.apply_counts(self.scale.coefficient**-2).expand(self.size)


def normal(site: Site, residual: Tensor, scale: Tensor) -> Normal:
    """Build the fragment for residual ~ Normal(0, scale)."""
    rows, shift = site.shifted_rows(residual)
    if isinstance(getattr(shift, "form", None), Monomial):
        return Normal(site, rows, site.scale(scale), site.scale(shift))
    return Normal(site, rows if shift is None else site.rows(residual), site.scale(scale))


@register_fragment(td.Normal)
def _univariate(site: Site) -> Fragment:
    if getattr(site.distribution.scale, "linear", False):
        return VarianceFunction(site)
    return normal(site, site.residual(), site.distribution.scale)


@register_fragment(td.HalfNormal)
def _half(site: Site) -> Sequence[Fragment]:
    return [normal(site, site.value, site.distribution.scale), PowerFactor(site, [], math.log(2))]


@register_fragment(TruncatedNormal)
def _truncated(site: Site) -> Sequence[Fragment]:
    """Build the untruncated normal, and the constant by which truncation raises its density."""
    d = site.distribution
    loc, low, high = (
        site.constant(getattr(d, name), f"`{name}`") for name in ("loc", "low", "high")
    )
    scale = torch.ones_like(loc)
    if not all(((end == loc) | end.isinf()).all() for end in (low, high)):
        # Only a cut at the centre leaves a mass that does not depend on the scale.
        scale = site.constant(d.scale, "the scale of a normal that is not cut at its centre")
    truncated = TruncatedNormal(loc, scale, low, high)
    point = loc.clamp(low, high)
    constant = truncated.log_prob(point) - td.Normal(loc, scale).log_prob(point)
    return [normal(site, site.residual(), d.scale), PowerFactor(site, [], constant)]


@register_fragment(td.MultivariateNormal, td.LowRankMultivariateNormal)
def _multivariate(site: Site) -> Sequence[Fragment]:
    """Whiten the rows by the constant part of the matrix. What is left of it must be a scale."""
    d = site.distribution
    name = next((name for name in _POWERS if name in vars(d)), "covariance_matrix")
    matrix = getattr(d, name)
    if not isinstance(matrix, Symbolic) and matrix.dtype != torch.float64:
        # The rounding of the distribution's own Cholesky factor is part of the model's density.
        name = "scale_tril"
        matrix = d.scale_tril
    form: Any = matrix.form if isinstance(matrix, Symbolic) else Monomial(widen(matrix).double())

    if isinstance(form, Monomial) and not getattr(matrix, "varies", False):
        known = form.coefficient
        if known.count_nonzero() == known.diagonal(0, -2, -1).count_nonzero():
            return [normal(site, site.residual(), matrix.diagonal(0, -2, -1) ** _POWERS[name])]
        first = known.flatten(0, -2)[: known.shape[-1]]  # This is the batch's first matrix.
        if form.is_uniform and not (known != first).any():
            return _whitened_with_scale(site, name, matrix, first)
    if not isinstance(matrix, Symbolic) or matrix.known:
        return _whitened(site, d.scale_tril)
    raise site.refusal(
        f"its {name} is not one known matrix times a scale",
        "Write it as scale**2 * C with a constant C, or as a diagonal matrix.",
    )


def _whitened_with_scale(
    site: Site, name: str, matrix: Tensor, known: Tensor
) -> Sequence[Fragment]:
    """Build a normal whose parameter `name` is `matrix`, a multiple of the one matrix `known`."""
    root = known.tril() if name == "scale_tril" else torch.linalg.cholesky(known)
    if name == "precision_matrix":
        whiten = root.T
    else:
        identity = torch.eye(len(root), dtype=root.dtype)
        whiten = torch.linalg.solve_triangular(root, identity, upper=False)
    scale = (matrix[..., :1, 0] / known[0, 0]) ** _POWERS[name]
    residual = Matrix(whiten.numpy()) @ site.residual()
    log_det = whiten.diagonal().abs().log().mean()  # Each element takes an equal share.
    return [normal(site, residual, scale), PowerFactor(site, [], log_det)]


def _whitened(site: Site, root: Tensor) -> Sequence[Fragment]:
    """Build a normal from Cholesky factors that are constant or depend only on held sites."""
    distinct: Any = tuple(slice(None) if step else slice(1) for step in plain(root).stride()[:-2])
    root = root[distinct].double()  # This drops the copies that broadcasting made.
    identity = torch.eye(root.shape[-1], dtype=torch.float64, device=root.device)
    whiten = torch.linalg.solve_triangular(root, identity, upper=False)
    residual = site.residual()
    if whiten.shape[:-2].numel() == 1:
        residual = residual @ whiten.reshape(identity.shape).T
    else:
        residual = (whiten @ residual[..., None])[..., 0]
    logs = site.parameter(root.diagonal(0, -2, -1).abs().log())
    one = torch.ones((), dtype=torch.float64)
    return [normal(site, residual, one), PowerFactor(site, [], torch.neg, [logs])]
