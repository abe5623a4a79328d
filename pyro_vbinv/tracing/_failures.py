"""Turn whatever goes wrong in reading a model into a refusal that names the site."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager

import torch

from ..solvers import is_out_of_memory
from ._forms import NotConjugateError, blaming


class UnknownKernel(TypeError):
    """The model has a site for an unknown blur, which must be estimated before it can be read."""

    def __init__(self, site: str) -> None:
        super().__init__(f"Site '{site}' is an unknown blur. Fit the model with vb.fit or CAVI.")
        self.site = site


# These mean something to the caller as they are. A singular matrix calls for other values.
_PASSING = (NotConjugateError, UnknownKernel, MemoryError, Warning, torch.linalg.LinAlgError)


def needs_naming(error: Exception, sites: Collection[str]) -> bool:
    """Whether `error` would leave the user without a clue to which of these sites caused it."""
    if isinstance(error, _PASSING) or is_out_of_memory(error):
        return False
    return isinstance(error, KeyError) or not any(f"'{name}'" in str(error) for name in sites)


def unreadable(subject: str, error: Exception, sites: Collection[str]) -> NotConjugateError:
    """The refusal of `subject`, to be raised from `error`. Holding some of `sites` may help."""
    cause = f"{type(error).__name__}: {error}".rstrip(": .")
    refusal = NotConjugateError(
        f"{subject} could not be read ({cause}). If Pyro itself can run this model, state that "
        "part with other operations or another distribution."
    )
    return blaming(refusal, frozenset(sites))


@contextmanager
def reading_site(name: str, sites: Collection[str] = ()) -> Iterator[None]:
    """The scope of any work on the site `name`, whose density depends on the latent `sites`."""
    try:
        yield
    except Exception as error:
        if not needs_naming(error, [name]):
            raise
        raise unreadable(f"Site '{name}'", error, {name, *sites}) from error
