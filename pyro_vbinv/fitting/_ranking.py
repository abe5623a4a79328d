"""The ranking of rival models of the same data.

Models are ranked by their bounds on the evidence, or by their leave-one-out predictive scores.
See guides/selection.md.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._diagnostic import diagnostic, warn
from ..operators import FLOAT, as_constant, fixed_noise
from ..posterior import Posterior, contents, error_of_sum, table

_ERROR_DRAWS = 4000  # These give a probability to about 0.005.


@dataclass(frozen=True, repr=False)
class Ranking:
    """The result of `rank_models`, with the best model first. It prints as a table.

    Example:
        ```python
        X = torch.randn(50, 3)
        y = 2 * X[:, 0] + 0.5 * torch.randn(50)
        fits = {}
        for noise in (0.3, 0.5, 1.0):
            model = vb.models.SparseRegression(noise=noise)
            fits[noise] = vb.CAVI(model, vb.AutoConjugate(model)).run(X, y)
        ranking = vb.rank_models(fits)
        print(ranking.best, ranking.probability)
        ```

    Attributes:
        elbo: Each model's bound.
        probability: Each model's posterior probability, with its bound taken as the log evidence.
            Under `by="predictive"` the predictive score is taken instead, and the result is
            averaged over the uncertainty of the scores.
        score: Each model's predictive score. It is empty unless they were ranked by that.
        score_error: The standard error of the difference between each score and the best model's.
    """

    elbo: dict[Any, float]
    probability: dict[Any, float]
    score: dict[Any, float] = field(default_factory=dict)
    score_error: dict[Any, float] = field(default_factory=dict)

    @property
    def best(self) -> Any:
        """The key of the most probable model."""
        return next(iter(self.probability))

    def __repr__(self) -> str:
        columns = {"ELBO": self.elbo}
        if self.score:
            columns = {"predictive score": self.score, "error of its gap": self.score_error}
        rows = [
            (str(key), *(f"{column[key]:.2f}" for column in columns.values()), f"{p:.3g}")
            for key, p in self.probability.items()
        ]
        return table([("model", *columns, "probability"), *rows])


def rank_models(
    posteriors: Mapping[Any, Posterior] | Sequence[Posterior],
    prior: Any = None,
    *,
    by: str = "elbo",
) -> Ranking:
    """Rank fits of the same data by their bounds (Tichý et al., 2016), or by their predictions.

    It returns a `Ranking`, and raises a `ValueError` if the fits' data differ. Bounds are also
    refused if the models have different improper priors, whose missing constants would decide the
    outcome.

    Example:
        ```python
        X = torch.randn(50, 3)
        y = 2 * X[:, 0] + 0.5 * torch.randn(50)
        fits = {}
        for noise in (0.3, 0.5, 1.0):
            model = vb.models.SparseRegression(noise=noise)
            fits[noise] = vb.CAVI(model, vb.AutoConjugate(model)).run(X, y)
        print(vb.rank_models(fits, by="predictive"))
        ```

    Args:
        posteriors: The fits by any key, such as a blur width, or in a list.
        prior: The models' prior probabilities, in the same order. By default they are equal.
        by: `"elbo"`, or `"predictive"` for the score of `Posterior.leave_one_out`, which compares
            any priors.
    """
    if by not in ("elbo", "predictive"):
        raise ValueError(f'by must be "elbo" or "predictive"; got {by!r}.')
    fits: dict[Hashable, Posterior] = dict(
        posteriors if isinstance(posteriors, Mapping) else enumerate(posteriors)
    )
    _check_comparable(fits, by_bound=by == "elbo")
    weights = as_constant([1.0] * len(fits) if prior is None else prior, "prior")
    if weights.shape != (len(fits),) or not (weights > 0).all():
        raise ValueError(f"prior must hold {len(fits)} positive numbers, one for each model.")
    if by == "predictive":
        pointwise = {key: _pointwise_scores(fit) for key, fit in fits.items()}
        scores = {key: float(values.sum()) for key, values in pointwise.items()}
    else:
        scores = {key: fit.elbo for key, fit in fits.items()}
    log_weights = torch.tensor(list(scores.values()), dtype=FLOAT) + weights.log()
    errors = _draws_of_errors(list(pointwise.values())) if by == "predictive" else torch.zeros(1, 1)
    probabilities = dict(zip(fits, (log_weights + errors).softmax(1).mean(0).tolist()))
    keys = list(fits)
    ranked = [keys[i] for i in log_weights.argsort(descending=True, stable=True).tolist()]
    elbo = {key: fits[key].elbo for key in ranked}
    probability = {key: probabilities[key] for key in ranked}
    if by == "elbo":
        return Ranking(elbo, probability)
    score = {key: scores[key] for key in ranked}
    score_error = {key: error_of_sum(pointwise[key] - pointwise[ranked[0]]) for key in ranked}
    return Ranking(elbo, probability, score, score_error)


def _draws_of_errors(pointwise: Sequence[Tensor]) -> Tensor:
    """Return repeatable draws, (draws, models), of how the scores would vary with other data.

    Each score is a sum over the same data, so the scores are about jointly normal.
    """
    terms = torch.stack(list(pointwise))
    # A model that rules a datum out has an infinite score, which no error changes.
    centred = (terms - terms.mean(1, keepdim=True)).nan_to_num(0.0, 0.0, 0.0)
    variances, axes = torch.linalg.eigh(centred @ centred.T)
    draws = fixed_noise(_ERROR_DRAWS, len(terms)) * variances.clamp(min=0).sqrt() @ axes.T
    return torch.cat([draws, -draws])


def _pointwise_scores(fit: Posterior) -> Tensor:
    """Return the leave-one-out log density of every datum, over all observed sites."""
    checks = [fit.leave_one_out(name) for name in sorted(contents(fit).checks)]
    if not checks:
        checks = [fit.leave_one_out()]  # This raises the error that says why there are none.
    return torch.cat([check.log_density[check.seen].double() for check in checks])


def _check_comparable(fits: Mapping[Hashable, Posterior], by_bound: bool) -> None:
    """Refuse fits that cannot be compared, and warn of those whose scores are unreliable."""
    if not fits:
        raise ValueError("posteriors is empty; pass the fits to rank.")
    records = {key: contents(fit).record for key, fit in fits.items()}
    first = next(iter(records))
    if sampled := [key for key, record in records.items() if record.check == "sampled"]:
        raise ValueError(
            f"The fits {sampled} are from chains alone, and have no evidence to be ranked by. "
            "Compare them with arviz.compare, after to_arviz()."
        )
    for key, record in records.items():
        if record.data != records[first].data:
            raise ValueError(
                f"Fits {first!r} and {key!r} have different data; use the same for all."
            )
        if by_bound and list(record.improper) != list(records[first].improper):
            raise ValueError(
                f"The bounds of {first!r} and {key!r} are not comparable, as their improper priors "
                f"differ: {records[first].improper} against {record.improper}. Give all models "
                'the same improper priors, or proper ones, or pass by="predictive".'
            )
    doubtful = [
        key
        for key, record in records.items()
        if not record.converged or (by_bound and record.solver == "iterative")
    ]
    if not doubtful:
        return
    if by_bound:
        doubt = f"The bounds of {doubtful} are unconverged or Monte Carlo estimates"
    else:
        doubt = f"The fits {doubtful} are unconverged"
    warn([diagnostic("uncertain_ranking", (), f"{doubt}. Trust only large differences.")])
