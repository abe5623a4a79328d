"""The contract of an update rule."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators import compact
from ..tracing import Formula, Linear, Monomial, Site
from ._beliefs import Beliefs, Moments


class Message(NamedTuple):
    """To each row: the bound's derivatives −2 ∂/∂variance and ∂/∂mean."""

    weight: Tensor
    gradient: Tensor


class Term(NamedTuple):
    """To positive sites: coefficient · scale ** power, or coefficient · log scale for power 0."""

    coefficient: Tensor | float
    scale: Monomial
    power: float


class Fragment(ABC):
    """One factor of the model with its share of the bound.

    Every method answers per element of the site; the engine applies masks and `poutine.scale`.

    Attributes:
        rows: The rows through which it touches Gaussian sites, from `Site.rows`.
        scales: The scales that `terms` speaks to, from `Site.scale`.
        parameters: Other parameters, from `Site.parameter`. Their sites are fitted by
            differentiating `bound`.
        rule: A few words for `guide.explain()`.
        conjugate: True if following its messages in full never lowers the bound. Otherwise the
            engine damps them as needed.
        signed: Whether its weights can be negative.
        improper: Describes the factor if it lacks a normalising constant, else empty.
    """

    rows: Sequence[Linear] = ()
    scales: Sequence[Monomial] = ()
    parameters: Sequence[Formula] = ()
    rule = "user-defined"
    conjugate = True
    signed = False
    improper = ""

    _coefficient_rows: Sequence[Linear] = ()  # rows whose sites multiply the other rows' sites
    _if_local: Fragment | None = None  # takes its place if each element scales only one row
    _rugged = False  # whether it is known to give the bound many optima
    _has_conditionals = False  # whether Gibbs can sample from it
    _has_saddles = False  # whether an extrapolation that the bound cannot check may run to one
    _has_mode = True  # whether maximising over its own site gives anything of use
    _ignores_level = False  # whether a constant can be added to its site without changing it
    _tolerance = 0.0  # the least default `tol` for a fit that it is part of

    def __init__(self, site: Site) -> None:
        self.site, self.observed, self.size = site.name, site.observed, site.shape.numel()
        self.count = compact(site.count.expand(site.shape)).clone()
        self._located = hasattr(site.distribution, "loc")  # its rows are residuals, data less fit
        self._masked = not bool((self.count > 0).all())
        self._plain = self.count.dim() == 0 and float(self.count) == 1

    @abstractmethod
    def bound(self, q: Beliefs) -> Tensor:
        """E[log density] under `q`, or a lower bound on it that is tight for point masses."""

    def messages(self, q: Beliefs) -> Sequence[Message]:
        """One message for each entry of `rows`."""
        return ()

    def terms(self, q: Beliefs) -> Sequence[Term]:
        """The log density as a function of `scales`, with all else averaged."""
        return ()

    def _counted(self, values: Tensor | float) -> Tensor:
        if not isinstance(values, Tensor):
            values = self.count.new_full((), values)
        if self._plain:
            return values
        counted = values * self.count
        return torch.where(self.count > 0, counted, 0.0) if self._masked else counted

    def _total(self, q: Beliefs) -> Tensor:
        values = self._counted(self.bound(q))
        return values.sum() if values.numel() == self.size else values.sum() * self.size

    def _stiffness(self, q: Beliefs) -> float:
        """Its curvature in the rows' means over their weights, where the two differ."""
        return 1.0

    def _remark(self, q: Beliefs) -> str:
        """What `summary()` should say of it."""
        return ""

    def _pool(self) -> Tensor | None:
        """Fixed weights of which the messages' weights are always a multiple."""
        return None

    def _target(self) -> Tensor | None:
        """Roughly what A x is to be, for data: the start takes its scale from this."""
        return -self.rows[0].offset

    def _guess(self, rows: Linear, spread: float) -> Moments:
        """Moments from which to take the first messages, for rows of about this size."""
        return Moments(rows.offset.new_zeros(len(rows)), rows.offset.new_full((), spread**2))

    def _balance(self, spread: float) -> tuple[Monomial, float] | None:
        """A scale and the value that it should start from."""
        return (self.scales[0], spread) if self.scales and self.rows else None

    def _draw(self, q: Beliefs) -> Tensor | None:
        """Its auxiliary variables, drawn given everything else."""
        return None
