"""Work under `pyro.infer.SVI`, whose optimiser has nothing to do here."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.trace_messenger import TraceMessenger


def param_capture() -> Any:
    """The handler by which a step of SVI collects the params to optimise; None outside one."""
    tracers = (handler for handler in _PYRO_STACK if isinstance(handler, TraceMessenger))
    return next((tracer for tracer in tracers if tracer.param_only), None)


def withhold(capture: Any, names: Collection[str]) -> None:
    """Keep fitted params from that step's optimiser, which could only make them worse."""
    collect = capture._pyro_post_param

    def collect_others(msg: dict[str, Any]) -> None:
        if msg["name"] in names:
            msg["value"] = msg["value"].detach()
        else:
            collect(msg)

    capture._pyro_post_param = collect_others
