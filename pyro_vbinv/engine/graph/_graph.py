"""The factor graph of a traced model: fragments, Gaussian blocks and hyperparameters."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from ...fragments import Fragment, FreeFormPrior, LocalScales, Propagated, with_merged_links
from ...operators import FLOAT, warn_user
from ...solvers import Choice, Group, Plan
from ...tracing import Latent, Linear, NotConjugateError, Role, TracedModel, blaming
from ._block import Block
from ._options import Options, check_names
from ._partition import holds_coefficients, make_block, partition
from ._rows import PriorOrigin
from ._state import State


def touched(fragment: Fragment) -> set[str]:
    """Return the sites on which a fragment's bound depends."""
    return (
        {fragment.site}
        | {site for rows in fragment.rows for site in rows.terms}
        | {site for scale in fragment.scales for site in scale.powers}
        | _formula_sites(fragment)
    )


def _formula_sites(fragment: Fragment) -> set[str]:
    """Return the sites that enter a fragment through general formulas, and so get no message."""
    formulas = [*fragment.parameters, *(f for s in fragment.scales for f, _ in s.formulas)]
    return {site for formula in formulas for site in formula.sites}


def is_local(name: str, size: int, fragments: Sequence[Fragment]) -> bool:
    """Say whether a site of this size has one element for each row of the factors it touches."""
    return size > 1 and all(f.size <= size for f in fragments if name in touched(f))


def belongs_to_data(latent: Latent, fragments: Sequence[Fragment], group: Group) -> bool:
    """Say whether the site holds one scale for each datum, on every process."""
    name = latent.name
    size = latent.shape.numel()
    uses = [
        (fragment, scale.powers[name])
        for fragment in fragments
        for scale in fragment.scales
        if fragment.site != name and name in scale.powers
    ]
    # A free-form factor sums its own data, so its one element is no datum.
    are_data = all(f.observed and not isinstance(f, FreeFormPrior) for f, _ in uses)
    are_paired = all(f.size == size and power.elements is None for f, power in uses)
    on_this_process = bool(uses and latent.shape) and are_data and are_paired
    return bool(group.gather(on_this_process).all())


class FactorGraph:
    """The sites of a model, and the fragments that link them.

    It does not change during a fit, but for the warm starts in the plans of iterative solvers.
    `for_new_fit` gives another fit plans of its own, and `with_solvers` other solvers.

    Attributes:
        latents: The sites that are fitted or held, in the model's order.
        neighbours: The fragments that touch each of those sites.
        given: Values for the sites that are not fitted, with which the model can be run.
        fixed: The params that a handler has set, which are constants here.
        blocks: The Gaussian factors of q.
        main_blocks: By index, the blocks with which a sweep starts.
        coefficient_blocks: The other blocks. Their sites multiply a main block's, so they need
            new messages once that has been updated.
        scales: Positive sites with a closed-form or tabulated q, children before parents.
        shapes: Hyperparameters fitted by Newton steps on the bound.
        settled: The sites that `held` ones alone decide, which have no fragments.
        held: Sites at points that an outer loop sets, and that no sweep moves.
        local: Sites with one element for each row, such as explicit mixing variables.
        propagated: The fragments that expectation propagation serves.
        marginalised: The local scales that a propagated fragment integrates out, each with that
            fragment. The sweeps leave them at their start.
        private: The scales of single data, which each process holds for itself.
        conjugate: Whether every fragment is conjugate.

    The other attributes are those of the `TracedModel`.
    """

    def __init__(
        self,
        model: TracedModel,
        fragments: Sequence[Fragment],
        options: Options,
        anchor: PriorOrigin | None = None,
    ) -> None:
        fragments = with_merged_links(fragments)
        self.fragments = fragments
        self.options = options
        self.group = options.group
        self.conjugate = all(fragment.conjugate for fragment in fragments)
        self.propagated = [f for f in self.fragments if isinstance(f, Propagated)]

        self.dtype = model.dtype
        self.derived = model.derived
        self.deterministic = model.deterministic
        self.drawn = model.drawn
        self.remarks = model.remarks
        self.missing = model.missing
        self.given = {**model.missing, **model.foreign}
        self.padding = model.padding
        self.fixed = model.fixed
        self.settled = list(model.settled)

        self.neighbours: dict[str, list[Fragment]] = {}
        for fragment in fragments:
            for name in touched(fragment):
                self.neighbours.setdefault(name, []).append(fragment)
        self.held = [name for name, latent in model.latents.items() if latent.held]
        for name in self.held:
            self.neighbours.setdefault(name, [])
        self.latents = {n: site for n, site in model.latents.items() if n in self.neighbours}
        self._check(model)

        self.marginalised = {
            f.inner.local.name: f for f in self.propagated if isinstance(f.inner, LocalScales)
        }
        self.scales, self.shapes = self._scales_and_shapes()
        self.local = {
            n for n in self.scales if is_local(n, self.latents[n].shape.numel(), self.neighbours[n])
        }
        blocks = partition(self.latents, self.fragments, options)
        self._set_blocks([self._block(names, anchor or PriorOrigin()) for names in blocks])
        self.private = {
            name
            for name in self.scales
            if self.group.size > 1
            and belongs_to_data(self.latents[name], self.neighbours[name], self.group)
        }

    def _scales_and_shapes(self) -> tuple[list[str], list[str]]:
        """Divide the hyperparameters that the sweeps update by whether they get messages."""
        in_formulas = {name for fragment in self.fragments for name in _formula_sites(fragment)}
        scales: list[str] = []
        shapes: list[str] = []
        for name, latent in reversed(self.latents.items()):
            if latent.role is Role.GAUSSIAN or latent.held or name in self.marginalised:
                continue
            if name in in_formulas or latent.role is Role.OTHER:
                shapes.append(name)
            else:
                scales.append(name)
        return scales, shapes

    def _set_blocks(self, blocks: list[Block]) -> None:
        self.blocks = blocks
        self.main_blocks: dict[int, Block] = {}
        self.coefficient_blocks: dict[int, Block] = {}
        for index, block in enumerate(blocks):
            kind = self.coefficient_blocks if holds_coefficients(block.owners) else self.main_blocks
            kind[index] = block

    def with_solvers(self, choices: Sequence[Choice | None]) -> FactorGraph:
        """Return the same graph with these solvers for its blocks; None means the usual one."""
        graph = copy.copy(self)
        graph._set_blocks([b.with_solver(choice) for b, choice in zip(self.blocks, choices)])
        return graph

    def for_new_fit(self) -> FactorGraph:
        """Return the same graph with plans in which no other fit has left, or will leave, state."""
        return self.with_solvers([block.choice.for_new_fit(block.system) for block in self.blocks])

    def _block(self, names: Sequence[str], anchor: PriorOrigin) -> Block:
        latents = {name: self.latents[name] for name in names}
        improper = any(f.improper for name in names for f in self.neighbours[name])
        return make_block(latents, self.fragments, self.options, anchor, improper)

    def _check(self, model: TracedModel) -> None:
        """Refuse unknown names in the options, and sites that cannot have the q they ask for."""
        check_names("point_estimate", self.options.reading.points, self.latents)
        gaussian = [n for n, latent in self.latents.items() if latent.role is Role.GAUSSIAN]
        check_names("bounds", self.options.bounds, gaussian, "Gaussian sites")
        if not self.latents:
            raise ValueError("The model has no latent site and no pyro.param: nothing to fit.")
        if unused := sorted(set(model.latents) - set(self.latents)):
            warn_user(
                f"The params {unused} reach no sample site through pyro.param or PyroParam, and "
                "keep their values.",
            )
        for f in self.fragments:
            if not f.traits.has_mode and f.site in self.latents and self.is_point(f.site):
                raise NotConjugateError(
                    f"Site '{f.site}' cannot be held at a point, as MAP and Gibbs would hold it: "
                    "its prior has a pole wherever it is flat. Use vb.fit, or power=1."
                )
        for name, latent in self.latents.items():
            support = latent.support
            while hasattr(support, "base_constraint"):
                support = support.base_constraint
            if support.event_dim and not self.is_point(name):
                refusal = NotConjugateError(
                    f"Site '{name}' has the support {latent.support}, for which the guide has no "
                    "q. Fix its value."
                )
                raise blaming(refusal, frozenset([name]))

    def is_point(self, name: str) -> bool:
        """Say whether the site's q is a point mass."""
        return self.options.is_point(self.latents[name])

    @property
    def has_exact_bound(self) -> bool:
        """Whether the bound is exact, and so can be made to rise at every sweep."""
        return not self.propagated and all(block.has_exact_bound for block in self.blocks)

    @property
    def plans(self) -> list[Plan]:
        """The plan of each block's solver."""
        return [block.choice.plan for block in self.blocks]

    @property
    def has_exact_solvers(self) -> bool:
        """Whether no block's variances are estimates."""
        return all(plan.monotone for plan in self.plans)

    @property
    def solver_extrapolates(self) -> bool:
        """Whether a solver lengthens the slowest steps itself, as the local spectrum does."""
        return any(plan.extrapolates for plan in self.plans)

    @property
    def is_truncated(self) -> bool:
        """Whether the q of some block is cut off at bounds."""
        return any(block.constraint.truncates for block in self.blocks)

    @property
    def has_normal_rows(self) -> bool:
        """Whether every factor on the Gaussian sites is normal, given the hyperparameters."""
        return all(fragment.traits.normal or not fragment.rows for fragment in self.fragments)

    @property
    def has_fixed_weights(self) -> bool:
        """Whether all weights are known from the start, so that no sweep needs the variances."""
        return self.has_normal_rows and not self.is_truncated and not self.hyperparameters

    @property
    def is_nonlinear(self) -> bool:
        """Whether some rows are nonlinear in the Gaussian sites."""
        return any(block.nonlinear for block in self.blocks)

    @property
    def hyperparameters(self) -> list[str]:
        """All sites but the Gaussian ones."""
        return [*self.scales, *self.shapes, *self.held, *self.marginalised]

    def completed(self, q: State) -> State:
        """Return `q` with a marginal for each local scale that the sweeps have marginalised."""
        return q.with_marginals(
            {
                name: f.inner.local_marginal(q, f.cavity(q))
                for name, f in self.marginalised.items()
                if isinstance(f.inner, LocalScales) and f.is_active(q)
            }
        )

    @property
    def is_gaussian(self) -> bool:
        """Whether the posterior is one Gaussian, which the first sweep finds."""
        if self.scales or self.shapes or self.options.factorize or self.options.reading.points:
            return False
        if any(block.constraint.bounds_mean for block in self.blocks):
            return False
        return self.has_normal_rows and self.has_exact_bound

    @property
    def coefficients(self) -> set[str]:
        """The sites of the coefficient blocks."""
        return {name for block in self.coefficient_blocks.values() for name in block.parts}

    def is_multimodal(self, fragment: Fragment) -> bool:
        """Say whether the factor may give the bound many optima, as sparsity priors do."""
        local = any(name in self.local for scale in fragment.scales for name in scale.powers)
        return bool(fragment.rows) and (fragment.traits.many_optima or local)

    def mean_of(self, name: str, q: State) -> Tensor:
        """Return a site's flat mean. For a truncated block it is the one that the sweeps use."""
        if name in q.marginals:
            return q.marginals[name].mean()
        for i, block in enumerate(self.blocks):
            if name in block.parts:
                return q.gaussians[i].mean[block.parts[name]]
        return torch.zeros(0, dtype=FLOAT)

    def share(self, fragment: Fragment) -> float:
        """Return the share of the fragment that this process counts, so that sums count it once."""
        return self.group.share(fragment.observed or fragment.site in self.private)

    def main_rows(self) -> list[Linear]:
        """Return the rows of the main blocks, whose weights start a sweep."""
        return list({rows: None for b in self.main_blocks.values() for rows in b.rows})

    def bound(self, q: State, fragments: Sequence[Fragment] | None = None) -> Tensor:
        """Return this process's part of Σ E[log factor], over all fragments by default."""
        chosen = self.fragments if fragments is None else fragments
        chosen = [fragment for fragment in chosen if fragment.site not in self.marginalised]
        parts = [fragment.total_bound(q) for fragment in chosen]
        if self.group.size > 1:
            parts = [part * self.share(fragment) for part, fragment in zip(parts, chosen)]
        return torch.stack(parts).sum() if parts else torch.zeros((), dtype=FLOAT)

    def elbo(self, q: State) -> float:
        """Return the evidence lower bound, summed over all processes."""
        entropies = [gaussian.entropy / self.group.size for gaussian in q.gaussians.values()]
        for name, marginal in q.marginals.items():
            entropies.append(marginal.entropy() * self.group.share(name in self.private))
        return float(self.group.sum(sum(entropies, self.bound(q))))
