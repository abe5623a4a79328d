"""Run a model at given values, as Pyro itself would."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..operators import as_pairs, as_tensor, from_pairs, is_complex
from ._checks import unvalidated


class _Substitute(Messenger):
    """Gives latent sites and params fixed values, and turns data into tensors."""

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.values = values

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        if msg["name"] in self.values:
            msg["value"] = self.values[msg["name"]]
        elif msg["value"] is not None and not site_is_subsample(msg):
            data, name = msg["value"], f"The data at site '{msg['name']}'"
            msg["value"] = (
                from_pairs(as_pairs(data, name)) if is_complex(data) else as_tensor(data, name)
            )

    def _pyro_post_param(self, msg: dict[str, Any]) -> None:
        msg["value"] = self.values.get(msg["name"], msg["value"])


def run_at(model: Callable[..., Any], args: Any, kwargs: Any, values: Mapping[str, Tensor]) -> Any:
    """Pyro's own trace of the model at `values`, hidden from outer handlers."""
    with poutine.block(), unvalidated(), poutine.trace() as recorder, _Substitute(values):
        model(*args, **kwargs)
    return recorder.trace
