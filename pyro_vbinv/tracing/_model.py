"""What tracing finds: the latent sites with their roles, and every sample statement."""

from __future__ import annotations

import enum
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyro
import torch
from torch import Tensor
from torch.distributions import constraints, transform_to

from ..distributions import Bounds
from ._rows import Linear
from ._site import Site


class Role(enum.Enum):
    GAUSSIAN = "an unknown that enters linearly"
    SCALE = "a positive site"
    OTHER = "any other hyperparameter"


class Param(NamedTuple):
    """Where a `pyro.param` keeps its value: in `leaf`, held by the store or by a module alone."""

    name: str
    leaf: Tensor
    constraint: Any
    in_store: bool

    @classmethod
    def of(cls, message: dict[str, Any]) -> Param:
        name, value, store = message["name"], message["value"], pyro.get_param_store()
        leaf = value.unconstrained() if hasattr(value, "unconstrained") else value
        if name in store and store[name].unconstrained() is leaf:
            return cls(name, leaf, store.get_state()["constraints"][name], True)
        return cls(name, leaf, message["kwargs"].get("constraint", constraints.real), False)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pyro hangs a weak reference on the leaf, which pickle cannot take."""
        return Param, tuple(self._replace(leaf=self.leaf.detach()))

    def assign(self, value: Tensor) -> None:
        leaf, store = self.leaf, pyro.get_param_store()
        if self.in_store:  # which may have been cleared since
            leaf = store.setdefault(self.name, value, self.constraint).unconstrained()
        # A module holds the leaf itself, which must therefore stay the same object. Its old memory
        # may be a tensor of the user's, and is left alone.
        leaf.data = transform_to(self.constraint).inv(value).contiguous()


@dataclass(frozen=True, eq=False)
class Latent:
    """A latent sample site, or a `pyro.param`."""

    name: str
    role: Role
    shape: torch.Size
    dtype: torch.dtype
    device: torch.device
    support: Any
    bounds: Bounds
    value: Tensor  # in float64: a param's current value, else any point of the support
    point: bool  # estimated as a point
    param: Param | None = None
    event_dim: int = 0
    frames: tuple[Any, ...] = ()
    held: bool = False  # at a point that an outer loop sets
    chart: Bounds | None = None  # the site's support, if the unknown is its coordinate on the line
    flux: bool = False  # the unknown is positive, and its prior's density is its only wall
    logged: bool = False  # and the site is its log

    @property
    def is_param(self) -> bool:
        return self.param is not None

    @property
    def is_unknown(self) -> bool:
        return self.role is Role.GAUSSIAN

    def stated(self, value: Tensor) -> Tensor:
        """A flat value of the unknown, as the model takes it."""
        return value.log() if self.logged else (self.chart or Bounds()).constrain(value)

    def unstated(self, value: Tensor) -> Tensor:
        """The inverse of `stated`."""
        return value.exp() if self.logged else (self.chart or Bounds()).unconstrain(value)

    def log_slope(self, value: Tensor) -> Tensor:
        """Of `stated`."""
        return -value.log() if self.logged else (self.chart or Bounds()).log_slope(value)

    @property
    def stated_bounds(self) -> Bounds:
        return Bounds() if self.logged else self.chart or self.bounds


@dataclass(frozen=True)
class Reading:
    """How to read a model.

    Attributes:
        points: Sites that are estimated as points.
        learn_params: Whether params are latent; otherwise they are constants.
        boxes: Whether a `Uniform` site that is used only as a location is one of the unknowns.
        own: The only latent sites to fit, if another guide has the rest.
        roles: Roles that are already settled.
        predicting: Whether a discrete site may lack its data.
        held: Sites and params that an outer loop sets, with their present values.
        following: Whether to record how the model depends on those, so that the one trace serves
            for all values. Otherwise they are plain constants, which any code can take.
        rates: Whether a non-negative site in a Poisson rate is one of the unknowns.
        curves: Whether nonlinear maps of the unknowns are linearised.
        predictors: Whether a density without a rule is read as a function of linear predictors.
        singles: Whether a bounded site of one element may then be among those.
        charted: Bounded sites whose coordinates on the real line are the unknowns.
        fluxes: Sites that are positive unknowns under a wide prior, or the logs of such.
        starts: The values at which sites are read, and curves first linearised, if not the usual.
    """

    points: Collection[str] = ()
    learn_params: bool = True
    boxes: bool = True
    own: Collection[str] | None = None
    roles: Mapping[str, Role] = field(default_factory=dict)
    predicting: bool = False
    held: Mapping[str, Tensor] = field(default_factory=dict)
    following: bool = True
    rates: bool = False
    curves: bool = False
    predictors: bool = False
    singles: bool = True
    charted: Collection[str] = ()
    fluxes: Collection[str] = ()
    starts: Mapping[str, Tensor] = field(default_factory=dict)


@dataclass
class TracedModel:
    """What one run of the model showed, in the model's order."""

    latents: dict[str, Latent] = field(default_factory=dict)
    sites: dict[str, Site] = field(default_factory=dict)
    settled: dict[str, Site] = field(default_factory=dict)  # those that held sites alone decide
    derived: dict[str, tuple[Linear, torch.Size]] = field(default_factory=dict)
    deterministic: dict[str, Tensor] = field(default_factory=dict)  # those that are not affine
    drawn: set[str] = field(default_factory=set)  # the derived sites that draws include
    remarks: list[Any] = field(default_factory=list)  # what sites' `infer` has for the summary
    missing: dict[str, Tensor] = field(default_factory=dict)  # made by obs_mask; integrated out
    foreign: dict[str, Tensor] = field(default_factory=dict)  # not to be fitted, at any value
    fixed: dict[str, Tensor] = field(default_factory=dict)  # params that a handler has set
    # By imputed site: a density for the elements that were observed, and that nothing reads.
    padding: dict[str, Site] = field(default_factory=dict)
    data_frames: set[str] = field(default_factory=set)  # the plates around observations
    dtype: torch.dtype = torch.float32  # the widest among the sites
