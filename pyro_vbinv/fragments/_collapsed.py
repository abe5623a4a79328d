"""The Laplace and its kin with no mixing variable, in closed form. See guides/collapsed.md."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.special import log_ndtr

from ..distributions import normal_pdf
from ..tracing import Site
from ._abilities import Correcting
from ._base import Message, Term
from ._beliefs import Beliefs
from ._mixture import Mixing


class CollapsedLaplace(Correcting):
    """A standard log density c − l1 |z| − l2 z²/2 + tilt · z, averaged exactly over q(z)."""

    rule = "collapsed, in closed form"
    conjugate = False

    def __init__(self, site: Site, mixing: Mixing, *shape: Tensor) -> None:
        super().__init__(site)
        self.mixing, self.scale = mixing, site.scale(site.distribution.scale)
        self.rows, self.scales = (site.rows(site.residual()),), (self.scale,)
        self.parameters = [site.parameter(value, "a shape parameter") for value in shape]

    def _coefficients(self, q: Beliefs) -> Tensor:
        """(c, l1, l2, tilt), read off the mixing law, whose precision is l1/|z| + l2."""

        def read(*shape: Tensor) -> Tensor:
            zero, one, far = self.count.new_tensor([0.0, 1.0, torch.inf])
            l2 = self.mixing.expected_precision(far, *shape)
            l1 = self.mixing.expected_precision(one, *shape) - l2
            tilt = zero if self.mixing.tilt is None else self.mixing.tilt(*shape)
            parts = self.mixing.log_density(zero, *shape), l1, l2, tilt
            return torch.stack(torch.broadcast_tensors(*parts))

        return q.average(read, self.parameters)

    def _folded(self, q: Beliefs) -> tuple[Tensor, Tensor, Tensor]:
        """E|z|, E[sign z] and 2 E[δ(z)]."""
        mean, variance = q.rows(self.rows[0])
        std = variance.sqrt().clamp(min=1e-150)
        density, sign = 2 * normal_pdf(mean / std), torch.erf(mean / std * 0.5**0.5)
        return std * density + mean * sign, sign, density / std

    def bound(self, q: Beliefs) -> Tensor:
        total = self._coefficients(q)[0] - q.log(self.scale)
        for coefficient, scale, power in self.terms(q)[1:]:
            total = total + coefficient * q.moment(scale, power)
        return total

    def messages(self, q: Beliefs) -> Sequence[Message]:
        (_, l1, l2, tilt), (_, sign, kink) = self._coefficients(q), self._folded(q)
        rate, mean = q.moment(self.scale, -1), q.rows(self.rows[0]).mean
        ridge = l2 * q.moment(self.scale, -2) if l2.any() else 0.0
        return [Message(l1 * rate * kink + ridge, rate * (tilt - l1 * sign) - ridge * mean)]

    def terms(self, q: Beliefs) -> Sequence[Term]:
        (_, l1, l2, tilt), z = self._coefficients(q), q.rows(self.rows[0])
        linear = tilt * z.mean - l1 * self._folded(q)[0]
        terms = [Term(-1.0, self.scale, 0), Term(linear, self.scale, -1)]
        return [*terms, Term(-l2 * z.square / 2, self.scale, -2)] if l2.any() else terms

    def evidence_gap(self, q: Beliefs) -> Tensor:
        """Only the kink adds to it. In units of the row's std, each side is a normal integral."""
        (mean, variance), (size, sign, kink) = q.rows(self.rows[0]), self._folded(q)
        std = variance.sqrt().clamp(min=1e-150)
        rate = self.apply_counts(self._coefficients(q)[1] * q.moment(self.scale, -1))
        leverage = (rate * kink * variance).clamp(max=1 - 1e-6)
        root, sides = (1 - leverage).sqrt(), []
        for side in (1, -1):
            pull = rate * std * (sign - side) / root
            tail = log_ndtr(side * (pull + root * mean / std))
            sides.append(pull.square() / 2 + tail + rate * (size - side * mean))
        return torch.logaddexp(*sides) - root.log() - leverage / 2
