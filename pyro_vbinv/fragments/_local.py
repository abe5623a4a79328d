"""A normal whose rows each have a scale of their own, merged with that scale's prior.

Together they are a scale mixture of normals, which expectation propagation treats as one density.
See guides/propagation.md.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from ..distributions import Table
from ..tracing import Latent, Monomial
from ._abilities import FreeFormPrior
from ._base import Fragment, Message, Term
from ._beliefs import Beliefs, Moments
from ._components import Components, LastResult, discretise
from ._marginals import Point, Tabulated
from ._normal import Normal
from ._propagation import Gain, NormalMixtureDensity

_LEAST_LOG_MASS = -36  # A local scale's table ends at nodes with less than this for every row.


class LocalScales(NormalMixtureDensity):
    """The factor `normal`, with the site `local` integrated out under its `prior`.

    That prior may depend on the `held` sites. The local site has no q of its own during the sweeps,
    and gets one afterwards from `local_marginal`. `scales[0]` is the normal's scale without it.
    """

    gain = Gain.ACCURACY

    def __init__(self, normal: Normal, local: Latent, prior: Fragment, held: set[str]) -> None:
        # There is no `Site` to initialise from, so the normal supplies the rows, counts and traits.
        vars(self).update(vars(normal))
        self.normal = normal
        self.local = local
        self.prior = prior
        self._held = sorted(held)
        powers = dict(normal.scale.powers)
        self._exponent = 2 * powers.pop(local.name).exponent  # The site's power in the variance.
        self.scales = (replace(normal.scale, powers=powers),)
        self._last_table = LastResult()

    def bound(self, q: Beliefs) -> Tensor:
        return self._on_own_rows().bound(q)

    def messages(self, q: Beliefs) -> Sequence[Message]:
        return self._on_own_rows().messages(q)

    def _on_own_rows(self) -> Normal:
        """Return the normal on this fragment's rows, which an integration may have replaced."""
        normal = copy.copy(self.normal)
        normal.rows = self.rows
        return normal

    def start_scale(self, spread: float) -> tuple[Monomial, float] | None:
        return self.scales[0], spread

    def _table(self, q: Beliefs) -> Table:
        """Tabulate the local site's prior on the real line, anew if the held sites have moved."""
        bounds = self.local.bounds

        def log_prior(t: Tensor) -> Tensor:
            values = bounds.constrain(t).expand(-1, self.size)
            if isinstance(self.prior, FreeFormPrior):
                return self.prior.log_prior(q, values) + bounds.log_slope(t)
            at_values = q.with_marginals({self.local.name: Point(values)})
            return self.prior.bound(at_values) + bounds.log_slope(t)

        key = [q.marginals[name].mean().tolist() for name in self._held]
        if key != self._last_table.key:
            self._last_table.value = discretise(log_prior, 1 / abs(self._exponent))
            self._last_table.key = key
        return self._last_table.value

    def _all_components(self, q: Beliefs) -> Components:
        """Return one component for each node of the table, in the table's order."""
        table = self._table(q)
        variances = self.local.bounds.constrain(table.nodes) ** self._exponent
        if variances.equal(variances[:, :1].expand_as(variances)):
            variances = variances[:, :1]
        parts = Components.centred(variances, table.logs + table.cells.log())
        return replace(parts, scale=q.moment(self.scales[0], -2).rsqrt())

    def components(self, q: Beliefs, cavity: Moments, *parameters: Tensor) -> Components:
        parts = self._all_components(q)
        if self._exponent < 0:  # The site is a precision, and `around` needs increasing variances.
            parts = replace(
                parts, variances=parts.variances.flip(0), log_weights=parts.log_weights.flip(0)
            )
        return parts.around(cavity)

    def log_density(self, q: Beliefs, z: Tensor, *parameters: Tensor) -> Tensor:
        # The density at a point is the mass under a cavity of no variance there.
        parts = self._all_components(q)
        zero = z.new_zeros(())
        return z.new_tensor([parts.given(Moments(row, zero))[0].logsumexp(0).tolist() for row in z])

    def tilted_terms(self, q: Beliefs, mean: Tensor, statistic: Tensor) -> Sequence[Term]:
        return [Term(-statistic / 2, self.scales[0], -2), Term(-1.0, self.scales[0], 0)]

    def local_marginal(self, q: Beliefs, cavity: Moments) -> Tabulated:
        """Return the local site's q, given the rows' cavities. A masked row keeps its prior."""
        table = self._table(q)
        parts = self._all_components(q)
        logs = parts.given(cavity)[0].where(self.count > 0, parts.log_weights).log_softmax(0)
        inside = (logs > _LEAST_LOG_MASS).any(1).nonzero()[:, 0]
        kept = slice(max(int(inside[0]) - 1, 0), int(inside[-1]) + 2)
        nodes, cells = (array.expand_as(logs)[kept] for array in (table.nodes, table.cells))
        return Tabulated(
            Table(nodes, logs[kept].clamp(min=-1e4) - cells.log(), cells), self.local.bounds
        )
