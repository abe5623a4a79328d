"""How much of each unknown's posterior variance is due to the prior. See guides/residuals.md.

With the precision Q = D + P from the data and the prior, the covariance is Σ = Σ D Σ + Σ P Σ. The
first term is the noise that the data pass on, and the second is what they leave undetermined.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..engine import stacked
from ..operators import FLOAT, LinearOperator, select
from ..solvers import Covariance, in_progress
from ..tracing import Linear
from ._approximation import Approximation
from ._empirical import closed_form
from ._fitted import Fitted
from ._joint import CHUNK_ENTRIES, Joint
from ._mixture import Mixture

_EXACT_ENTRIES = 2e6  # Up to this product of elements and unknowns, each element gets a solve.
_DRAWS = 48  # Beyond it, each term is estimated from so many draws.
_DRAW_TOLERANCE = 5e-3


def prior_share(q: Fitted, name: str) -> Tensor:
    """Return the flat shares of a site. Of an integration, they are those of its heaviest node."""
    q.require_site(name)
    fitted = closed_form(q)
    part = fitted.parts[int(fitted.weights.argmax())] if isinstance(fitted, Mixture) else fitted
    assert isinstance(part, Approximation)
    rows = part.derived.get(name)
    names = {name} if rows is None else rows.terms.keys()
    joints = [own for own in part.joints if own.factory is not None and names & own.parts.keys()]
    if not joints:
        raise ValueError(
            f"Site '{name}' has no Gaussian q, so it has no share of the prior. Ask for one of the "
            f"unknowns {[site for own in part.joints if own.factory for site in own.parts]}."
        )
    if not all(any(rows.data for rows in joint.covariance.system.rows) for joint in joints):
        raise ValueError(
            f"This posterior does not keep the data's part in the precision of '{name}', as a file "
            "of the dense solver does not. Call prior_share on the fit itself, before saving it."
        )
    terms = [_variances(joint, _selection(joint, name, rows)) for joint in joints]
    by_data, by_prior = torch.stack(terms).sum(0)
    total = by_data + by_prior
    return torch.where(total > 0, by_prior / total, 0.0).clamp(0, 1)


def _selection(joint: Joint, name: str, rows: Linear | None) -> LinearOperator:
    """Return the operator that gives the site from the block's vector."""
    size = len(joint.mean)
    if rows is None:
        return select(torch.arange(size)[joint.parts[name]], (size,))
    return stacked(rows, joint.parts, size)


def _variances(joint: Joint, operator: LinearOperator) -> Tensor:
    """Return the two terms of the variance of each of the operator's rows, (2, rows)."""
    covariance = joint.covariance
    count = operator.shape[0]
    widest = max(count, covariance.size, *(len(weight) for weight in covariance.weights))
    step = max(1, CHUNK_ENTRIES // widest)
    if count * covariance.size <= _EXACT_ENTRIES:
        chunks = torch.eye(count, dtype=FLOAT).split(step)
        return torch.cat(
            [_exactly(covariance, operator.rmatvec(own)) for own in in_progress(chunks)], 1
        )
    generator = torch.Generator().manual_seed(0)
    total = torch.zeros(2, count, dtype=FLOAT)
    for batch in in_progress(torch.arange(_DRAWS).split(step)):
        for term, of_data in zip(total, (True, False)):
            draws = _partial_draws(covariance, len(batch), of_data, generator)
            term += operator.matvec(draws).square().sum(0) / _DRAWS
    return total


def _exactly(covariance: Covariance, vectors: Tensor) -> Tensor:
    solved = covariance.solve(vectors)
    terms = torch.zeros(2, len(vectors), dtype=FLOAT)
    for rows, weight in zip(covariance.system.rows, covariance.weights):
        terms[0 if rows.data else 1] += rows.operator.matvec(solved).square() @ weight.double()
    return terms


def _partial_draws(
    covariance: Covariance, count: int, of_data: bool, generator: torch.Generator
) -> Tensor:
    """Return draws of q for which only the data's rows, or only the others, are perturbed."""
    pull = torch.zeros(count, covariance.size, dtype=FLOAT)
    for rows, weight in zip(covariance.system.rows, covariance.weights):
        if rows.data == of_data:
            noise = torch.randn(count, len(weight), dtype=FLOAT, generator=generator)
            pull += rows.operator.rmatvec(noise * weight.clamp(min=0).sqrt())
    return covariance.rough_solve(pull, _DRAW_TOLERANCE)
