"""The chain prior of LS-APC (Tichý, Šmídl, Hofman and Stohl, 2016). See guides/ls-apc.md."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor
from torch.nn.functional import pad

from ..distributions import LOG_2PI, NonNegativeChain
from ..tracing import Monomial, Site
from ._abilities import Bilinear
from ._base import Message, Term
from ._beliefs import Beliefs
from ._registry import register_fragment


@register_fragment(NonNegativeChain)
class Chain(Bilinear):
    """Rows x_j + l_j x_(j+1) of precision υ_j, where l is Gaussian too.

    The tridiagonal block is spelled through fixed rows, the values x_j and the steps
    d_j = x_j − x_(j+1), since 2 x_j x_(j+1) = x_j² + x_(j+1)² − d_j².
    """

    rule = "LS-APC chain"
    signed = True

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        if self.count.dim():
            raise site.refusal("it is masked in part", "Sample only the chains that you need.")
        d, x = site.distribution, site.value
        links = replace(site, value=x[..., 1:])
        self.shape, self.precision = site.shape, site.scale(d.precision, "its precision")
        self.scales, self.improper = (self.precision,), f"NonNegativeChain({self.size})"
        coefficients = links.rows(d.coefficients, "its coefficients")
        self.rows = site.rows(x), links.rows(x[..., :-1] - x[..., 1:]), coefficients
        self.coefficient_rows = (coefficients,)

    def _moments(self, q: Beliefs) -> tuple[Tensor, ...]:
        """E[x_j²], E[x_j x_(j+1)], E[l] and E[l²], with the chain along the last dimension."""
        values, steps, l = (q.rows(rows) for rows in self.rows)
        links = (*self.shape[:-1], self.shape[-1] - 1)
        square = values.square.reshape(self.shape)
        cross = (square[..., :-1] + square[..., 1:] - steps.square.reshape(links)) / 2
        return square, cross, l.mean.reshape(links), l.square.reshape(links)

    def _energy(self, q: Beliefs) -> Tensor:
        square, cross, l, l_square = self._moments(q)
        return (square + pad(2 * l * cross + l_square * square[..., 1:], (0, 1))).flatten()

    def bound(self, q: Beliefs) -> Tensor:
        constant = math.log(4) - LOG_2PI
        return (q.log(self.precision) - q.moment(self.precision) * self._energy(q) + constant) / 2

    def terms(self, q: Beliefs) -> Sequence[Term]:
        return [Term(-self._energy(q) / 2, self.precision, 1), Term(0.5, self.precision, 0)]

    def messages(self, q: Beliefs) -> Sequence[Message]:
        square, cross, l, l_square = self._moments(q)
        precision = q.moment(self.precision).expand(self.size).reshape(self.shape)
        own = precision[..., :-1]
        values = (precision + pad(own * l, (0, 1)) + pad(own * (l + l_square), (1, 0))).flatten()
        steps, links = (-own * l).flatten(), own * square[..., 1:]
        return [
            Message(values, -values * q.rows(self.rows[0]).mean),
            Message(steps, -steps * q.rows(self.rows[1]).mean),
            Message(links.flatten(), -(own * cross + links * l).flatten()),
        ]

    def start_scale(self, spread: float) -> tuple[Monomial, float]:
        return self.precision**-0.5, spread
