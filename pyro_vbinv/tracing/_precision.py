"""Run a float32 model in float64, wherever a latent value enters."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ._in_place import target_of
from ._symbolic import map_tensors

_WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}


class Float64(TorchFunctionMode):
    """Widens the other arguments of a call that has one in float64.

    Work on float32 constants alone stays as it is, so that they are the constants that were traced.

    Args:
        measures: Whether to keep `rounded` up to date, which `torch.vmap` does not allow.

    Attributes:
        single: Whether any float32 number took part.
        rounded: The largest float64 number that the model itself put into float32.
    """

    def __init__(self, measures: bool = True) -> None:
        super().__init__()
        self._measures = measures
        self.single = False
        self.rounded = 0.0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, dtypes = kwargs or {}, set()
        for argument in (*args, *kwargs.values()):  # this runs for every call into torch
            if isinstance(argument, Tensor):
                dtypes.add(argument.dtype)
            elif not isinstance(argument, int | float):
                map_tensors(lambda tensor: dtypes.add(tensor.dtype), argument)
        if dtypes.isdisjoint(_WIDER.values()):
            return func(*args, **kwargs)
        if not dtypes.isdisjoint(_WIDER):
            args, kwargs = self._converted(target_of(func, args, kwargs), (args, kwargs))
        result = func(*args, **kwargs)
        if isinstance(result, Tensor) and result.dtype in _WIDER:
            self._note(result)
        return result

    def _converted(self, target: Tensor | None, arguments: Any) -> Any:
        """Widened, unless the call writes into a narrow `target`."""

        def convert(tensor: Tensor) -> Tensor:
            if target is not None and target.dtype in _WIDER:
                narrow = {wide: narrow for narrow, wide in _WIDER.items()}.get(tensor.dtype)
                return tensor if narrow is None else self._note(tensor.to(narrow))
            self.single |= tensor.dtype in _WIDER
            return tensor.to(_WIDER[tensor.dtype]) if tensor.dtype in _WIDER else tensor

        return map_tensors(convert, arguments)

    def _note(self, narrow: Tensor) -> Tensor:
        self.single = True
        if self._measures and narrow.numel() and narrow.layout == torch.strided:
            self.rounded = max(self.rounded, float(narrow.abs().nan_to_num(0.0, 0.0).max()))
        return narrow
