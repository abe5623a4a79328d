"""Fit a model whose blur is unknown, in two stages. See guides/instruments.md.

The PSF's q comes from blind deconvolution of the data. The rest of the model is then read with the
PSF at its mean, which makes it an ordinary one.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..calibration import KernelPosterior, fit_kernel
from ..operators import convolve, seeded
from ..tracing import ModelCall, NotConjugateError, UnknownKernel, central_value, unwrap

_LOG = logging.getLogger(__name__)
_Read = TypeVar("_Read")
_STRAY_LIGHT = 1e-4  # The taps that were dropped share this much of the light.
_LEAST_CONCENTRATION = 0.2  # A Gamma with less would give draws that underflow.
_REMARK = (
    "The PSF '{}' was estimated first, by variational blind deconvolution, and the rest was fitted "
    "at its mean. The picture is known only up to a shift."
)


def with_kernels_fitted(read: Callable[[ModelCall], _Read], call: ModelCall) -> _Read:
    """Return `read(call)`, after estimating each unknown blur that the reading comes upon."""
    while True:
        try:
            return read(call)
        except UnknownKernel as found:
            name = found.site
        _LOG.debug("The blur '%s' is estimated before the model is read.", name)
        kernel = fit_kernel(*_blurred_picture(call, name))
        call = replace(call, model=_AtKernel(call.model, name, kernel))


@dataclass(frozen=True, eq=False)
class _AtKernel:
    """A model whose PSF has its fitted q for a prior, while later sites see only its mean."""

    model: Callable[..., Any]
    name: str
    kernel: KernelPosterior

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with _KernelMessenger(self.name, self.kernel):
            return self.model(*args, **kwargs)


class _KernelMessenger(Messenger):
    """Does the work of `_AtKernel`. As the innermost handler, it acts first and last."""

    def __init__(self, name: str, kernel: KernelPosterior) -> None:
        super().__init__()
        self._name = name
        self._mean, self._std = (torch.from_numpy(own).double() for own in kernel)

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        if msg["name"] != self._name:
            return
        like = msg["fn"].mean
        mean = (1 - _STRAY_LIGHT) * self._mean + _STRAY_LIGHT / self._mean.numel()
        concentration = (mean / self._std).square().clamp(min=_LEAST_CONCENTRATION)
        msg["fn"] = dist.Gamma(concentration.to(like), (concentration / mean).to(like)).to_event(2)
        msg["infer"] = {**msg["infer"], "remarks": [_REMARK.format(self._name)]}
        self._mean = self._mean.to(like)

    def _pyro_post_sample(self, msg: dict[str, Any]) -> None:
        if msg["name"] == self._name:
            msg["value"] = self._mean.clone()


class _Convolutions(TorchFunctionMode):
    """Collects the results of `convolve` whose PSF is being differentiated."""

    def __init__(self) -> None:
        super().__init__()
        self.results: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func is convolve and args[0].requires_grad:
            self.results.append(result)
        return result


def _blurred_picture(call: ModelCall, name: str) -> tuple[Any, Any, tuple[int, int]]:
    """Return the grey picture that the site `name` has blurred, its mask, and the blur's shape.

    The model may rearrange or scale the convolution before it is observed. The gradient of the
    data's mean undoes that, and so lays the data out as the convolution is.
    """
    shapes = []

    def fill(message: dict[str, Any]) -> Tensor:
        if message["name"] != name:
            return central_value(message["fn"])
        shapes.append(tuple(message["fn"].event_shape))
        return message["fn"].mean.clone().requires_grad_()

    with seeded(), torch.enable_grad():
        with _Convolutions() as convolutions:
            nodes = call.run({}, fill).nodes.values()
        observed = [
            n for n in nodes if n.get("is_observed") and not n["infer"].get("_deterministic")
        ]
        users = [node for node in observed if _mean_of(node).requires_grad]
        if len(users) != 1 or len(convolutions.results) != 1:
            raise _refusal(name)
        (node,), (blurred,) = users, convolutions.results
        mean = _mean_of(node)
        if mean.shape != node["value"].shape or mean.numel() < blurred.numel():
            raise _refusal(name)
        distribution, count = unwrap({**node, "value": node["infer"]["data"]})
        seen = (count > 0).to(mean.device).expand(mean.shape)
        if hasattr(distribution, "whitening"):
            seen = seen & distribution.whitening.seen.to(mean.device)
        data = torch.where(seen, node["value"], 0).to(mean)
        pulled = [
            torch.autograd.grad(mean, blurred, own, retain_graph=True, allow_unused=True)[0]
            for own in (data, seen.to(mean))
        ]
    if pulled[0] is None or not pulled[1].any():
        raise _refusal(name)
    total, weight = (own.reshape(-1, *own.shape[-2:]).double().cpu() for own in pulled)
    is_seen = (weight != 0).all(0)
    return (total / weight).mean(0).where(is_seen, 0.0).numpy(), is_seen.numpy(), shapes[0]


def _mean_of(node: dict[str, Any]) -> Tensor:
    distribution, _ = unwrap({**node, "value": node["infer"]["data"]})
    return distribution.loc if hasattr(distribution, "loc") else distribution.mean


def _refusal(name: str) -> NotConjugateError:
    return NotConjugateError(
        f"The blur '{name}' can be estimated only if it is the PSF in one call of "
        "vb.operators.convolve, and each pixel of the result gives the mean of a datum at one "
        "site. Write the model in that form."
    )
