"""Give each way to run a fit the same options."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from ..engine import RunOptions

_F = TypeVar("_F", bound=Callable[..., None])


def takes_run_options(**defaults: Any) -> Callable[[_F], _F]:
    """Spell a constructor's `**run` out as the fields of `RunOptions`, with any other defaults."""

    def decorate(constructor: _F) -> _F:
        stated = inspect.signature(constructor)
        *own, _ = stated.parameters.values()
        shared = [
            p.replace(kind=p.KEYWORD_ONLY, default=defaults.get(p.name, p.default))
            for p in inspect.signature(RunOptions).parameters.values()
        ]
        signature = stated.replace(parameters=[*own, *shared])

        @wraps(constructor)
        def construct(*args: Any, **kwargs: Any) -> None:
            if unknown := sorted(kwargs.keys() - signature.parameters.keys()):
                raise TypeError(
                    f"{type(args[0]).__name__}() got an unexpected keyword argument "
                    f"{unknown[0]!r}; it takes {', '.join(list(signature.parameters)[1:])}."
                )
            constructor(*args, **{**defaults, **kwargs})

        vars(construct)["__signature__"] = signature
        return cast(_F, construct)

    return decorate
