"""What tracing finds: the latent sites with their roles, and every sample statement."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..distributions import Bounds
from ._site import Linear, Site


class Role(enum.Enum):
    GAUSSIAN = "an unknown that enters linearly"
    SCALE = "a positive site"
    OTHER = "any other hyperparameter"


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
    is_param: bool = False
    event_dim: int = 0
    frames: tuple[Any, ...] = ()


@dataclass
class TracedModel:
    """What one run of the model showed, in the model's order."""

    latents: dict[str, Latent] = field(default_factory=dict)
    sites: dict[str, Site] = field(default_factory=dict)
    derived: dict[str, tuple[Linear, torch.Size]] = field(default_factory=dict)
    drawn: set[str] = field(default_factory=set)  # the derived sites that draws include
    missing: dict[str, Tensor] = field(default_factory=dict)  # made by obs_mask; integrated out
    data_frames: set[str] = field(default_factory=set)  # the plates around observations
    dtype: torch.dtype = torch.float32  # the widest among the sites
