"""The rule for normal data whose scale depends on their own mean. See guides/noise.md."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..distributions import LOG_2PI
from ..tracing import Site, function_of_predictor
from ._base import Fragment, Message
from ._beliefs import Beliefs, Moments


class VarianceFunction(Fragment):
    """The factor y ~ Normal(μ, σ(μ)), on the rows z = y − μ, by Fisher scoring.

    The bound is the log density at the rows' means, less half their variances times the Fisher
    information (1 + 2 σ′²) / σ². So the scale is never evaluated in the tails of q, where it may be
    undefined.

    Attributes:
        scale: The function σ, which may also depend on `parameters`.
    """

    rule = "normal with a variance that depends on its mean, by Fisher scoring"
    conjugate = False

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        d = site.distribution
        scale = function_of_predictor(site, d.scale, d.loc) if site.observed else None
        if scale is None or getattr(site.value, "sites", None):
            raise site.misfit(
                d.scale,
                "its scale",
                "a product of positive sites, or a function of each datum's own mean",
                "Write it as the exp of a value that is linear in Normal sites.",
            )
        self.rows = (site.rows(site.residual()),)
        self.data = site.constant(site.value).expand(self.size)
        self.scale = scale
        self.parameters = scale.parameters

    def bytes_per_row(self) -> float:
        return 4000.0 if self.parameters else 600.0

    @torch.enable_grad()
    def _scale_and_slope(self, mean: Tensor, parameters: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Return σ and σ′ at the data's `mean`, as functions that autograd can follow further."""
        is_followed = mean.requires_grad or any(p.requires_grad for p in parameters)
        mean = mean if mean.requires_grad else mean.detach().requires_grad_()
        scale = self.scale(mean, *parameters)
        (slope,) = torch.autograd.grad(scale.sum(), mean, create_graph=is_followed)
        return scale if is_followed else scale.detach(), slope

    def _terms(self, rows: Moments, *parameters: Tensor) -> Tensor:
        """Return the bound and the Fisher information of each row, stacked."""
        mean = self.data - rows.mean
        scale, slope = self._scale_and_slope(mean, parameters)
        is_defined = (scale > 0) & slope.isfinite()
        if rows.variance.any() and is_defined.any() and not is_defined.all():
            # A mean may stray from the domain on the way. The lowest scale in it then stands in.
            lowest = torch.where(is_defined, scale, torch.inf).argmin()
            inside = torch.where(is_defined, mean, mean[lowest].detach())
            scale, slope = self._scale_and_slope(inside, parameters)
        information = (1 + 2 * slope.square()) / scale.square()
        bound = -((rows.mean / scale).square() + LOG_2PI) / 2 - scale.log()
        if rows.variance.any():
            bound = bound - rows.variance * information / 2
        return torch.stack([bound, information])

    def _averaged(self, q: Beliefs, rows: Moments) -> Tensor:
        return q.average(lambda *own: self._terms(rows, *own), self.parameters, 10 * self.size)

    def bound(self, q: Beliefs) -> Tensor:
        return self._averaged(q, q.rows(self.rows[0]))[0]

    def messages(self, q: Beliefs) -> Sequence[Message]:
        mean, variance = q.rows(self.rows[0])
        with torch.enable_grad():
            mean = mean.detach().requires_grad_()
            bound, information = self._averaged(q, Moments(mean, variance))
            (gradient,) = torch.autograd.grad(bound.sum(), mean)
        weight = information.detach()
        if self.rows[0] in q.guesses:  # Guessed residuals say nothing of the scale.
            gradient = -weight * mean.detach()
        return [Message(weight, gradient)]
