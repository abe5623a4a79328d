"""Counts under a log link (Arridge, Ito, Jin and Zhang). See guides/poisson.md."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..tracing import Linear, Link, Site
from ._base import Fragment, Message
from ._beliefs import Beliefs, Moments
from ._quadrature import likelihood
from ._registry import register_fragment


class Poisson(Fragment):
    """y ~ Poisson(exp z), whose expected log density is y m − exp(m + v/2) − log y!."""

    rule = "Poisson, Newton steps on the exact bound"
    conjugate = False

    def __init__(self, site: Site, rows: Linear) -> None:
        super().__init__(site)
        self.rows, self.data = (rows,), site.constant(site.value).expand(self.size)
        # Measured from log y, the bound has no large terms to cancel when counts are large.
        self.centre = (self.data + 0.5).log()
        self.constant = self.data * self.centre - self.centre.exp() - (self.data + 1).lgamma()

    def bound(self, q: Beliefs) -> Tensor:
        mean, variance = q.rows(self.rows[0])
        excess = (mean - self.centre + variance / 2).expm1()
        return self.data * (mean - self.centre) - (self.data + 0.5) * excess + self.constant

    def messages(self, q: Beliefs) -> Sequence[Message]:
        mean, variance = q.rows(self.rows[0])
        rate = (mean + variance / 2).clamp(max=200).exp()
        return [Message(rate, self.data - rate)]

    def start_target(self) -> Tensor:
        return self.centre - self.rows[0].offset

    def start_moments(self, rows: Linear, spread: float) -> Moments:
        return Moments(self.centre, self.centre.new_zeros(()))


@register_fragment(torch.distributions.Poisson)
def _build(site: Site) -> Fragment:
    link = getattr(site.distribution.rate, "form", None)
    if not (isinstance(link, Link) and link.function == "exp"):
        return likelihood(site)
    unexposed = (link.inner.form.offset == -torch.inf) & (site.value.cpu() == 0)
    site = replace(site, count=torch.where(unexposed, 0.0, site.count))
    rows, shift = site.shifted_rows(link.inner, "its log rate")
    return Poisson(site, rows) if shift is None else likelihood(site)
