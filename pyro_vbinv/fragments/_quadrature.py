"""The rule for any scalar density f of a linear predictor, by Gauss-Hermite quadrature.

For a row with mean m and standard deviation s, and a rule with nodes t and weights ω,

    bound = Σ ω f(m + s t),    gradient = ∂bound/∂m,    weight = −(∂bound/∂s)/s.

See guides/quadrature.md.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from ..distributions import SkewNormal, hermite, legendre, normal_pdf
from ..operators import FLOAT
from ..tracing import Formula, Linear, Link, Monomial, Site, Symbolic
from ._base import Fragment, Message
from ._beliefs import Beliefs, Moments
from ._density import arguments, log_density
from ._propagation import Propagating

_NODES = 32
_FEW_NUMBERS = 2**14  # With so few, the calls cost more than their arithmetic, and so are batched.
_NODES_PER_SIDE = 28  # A rule that is split at zero has so many Gauss-Legendre nodes on each side.
_SPAN = 8  # It covers so many standard deviations on each side of the mean.
_START_VARIANCE = 0.25  # A predictor that is not a residual starts with this variance.
_START_PENALTY = 0.05  # The nats per unit that hold a start near zero where the density is flat.
_LOG_CONCAVE = (td.Bernoulli, td.Binomial, td.NegativeBinomial, td.Poisson, td.Gamma, SkewNormal)


class Quadrature(Propagating):
    """The rule for any log density of single rows, by Gauss-Hermite quadrature.

    The bound is the mean of `density(z, *parameters)` over each row's Gaussian distribution under
    q. The messages are the derivatives of the quadrature sum itself, so they agree with the bound.
    See guides/quadrature.md.

    Example:
        ```python
        @vb.register_fragment(dist.Gumbel)
        def gumbel(site):
            def density(z, scale):
                return -z / scale - (-z / scale).exp() - scale.log()

            rows = site.rows(site.residual())
            scale = site.parameter(site.distribution.scale)
            return vb.guides.Quadrature(site, rows, density, [scale], log_concave=True)

        def model(y):
            x = pyro.sample("x", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Gumbel(x.expand(3), 0.5).to_event(1), obs=y)

        posterior = vb.CAVI(model, vb.AutoConjugate(model)).run(torch.tensor([0.8, 1.1, 2.0]))
        ```

    Args:
        site: The sample statement whose density the fragment stands for.
        rows: The rows z, from `Site.rows`.
        density: A differentiable function of z, which has the shape (nodes, rows), and of the
            parameters. It returns the log density in the shape of z.
        parameters: The density's other arguments, from `Site.parameter`.
        log_concave: Whether the density is log-concave in z.
    """

    rule = "Gauss-Hermite quadrature"
    conjugate = False

    def __init__(
        self,
        site: Site,
        rows: Linear,
        density: Callable[..., Tensor],
        parameters: Sequence[Formula] = (),
        log_concave: bool = False,
    ) -> None:
        super().__init__(site)
        self.rows = (rows,)
        self.density = density
        self.parameters = parameters
        self.signed = not log_concave
        self.log_concave = log_concave
        self._start: Tensor | None = None  # Rows that are not residuals start from these values.
        self._scale: Monomial | None = None  # This scale starts from the size of the residuals.
        self._splits_at_zero = False  # A density with a kink there is integrated on each side.
        self._broadcasts = False  # Whether the parameters may have a first axis for their nodes.

    def bytes_per_row(self) -> float:
        """Allow for autograd's arrays of nodes by rows, held for each value of a latent shape."""
        return 8000.0 if any(parameter.sites for parameter in self.parameters) else 2000.0

    def _expected(self, q: Beliefs, mean: Tensor, std: Tensor) -> Tensor:
        """Return the mean of the log density over Normal(mean, std) and the parameters' q."""
        if self._splits_at_zero and std.any():
            nodes, weights = _split_rule(mean, std)
        else:
            count = _NODES if std.any() else 1
            nodes, weights = (part[:, None] for part in hermite(count))
        z = mean + std * nodes

        def over_rows(*parameters: Tensor) -> Tensor:
            return (weights * self.density(z, *parameters)).sum(-2)

        if not (self._broadcasts and z.numel() <= _FEW_NUMBERS):
            return q.average(over_rows, self.parameters, z.numel())
        shares, by_node = zip(*q.nodes(self.parameters, z.numel()))
        if len(shares) == 1:
            return over_rows(*by_node[0])
        stacked = [torch.stack(own).reshape(len(shares), 1, -1) for own in zip(*by_node)]
        return z.new_tensor(shares) @ over_rows(*stacked)

    def bound(self, q: Beliefs) -> Tensor:
        mean, variance = q.rows(self.rows[0])
        return self._expected(q, mean, variance.sqrt())

    def messages(self, q: Beliefs) -> Sequence[Message]:
        """Differentiate the quadrature sum by each row's mean and standard deviation."""
        mean, variance = q.rows(self.rows[0])
        with torch.enable_grad():
            mean = mean.detach().requires_grad_()
            std = variance.sqrt().expand_as(mean).detach().requires_grad_()
            total = self._expected(q, mean, std).sum()
            if std.any():
                gradient, slope = torch.autograd.grad(total, (mean, std))
                weight = torch.where(std > 0, -slope / std, 0.0)
            else:  # At a point estimate the weight is the curvature, as in Newton's method.
                (gradient,) = torch.autograd.grad(total, mean, create_graph=True)
                weight = -torch.autograd.grad(gradient.sum(), mean)[0]
        weight = weight.detach()
        return [Message(weight if self.signed else weight.clamp(min=0), gradient.detach())]

    def log_density(self, q: Beliefs, z: Tensor, *parameters: Tensor) -> Tensor:
        return self.density(z, *parameters)

    def peak_width(self, q: Beliefs, *parameters: Tensor) -> Tensor | None:
        """Return the size of the first parameter, or one if the rows are not residuals.

        The first parameter is taken to be a scale, and a link function bends over about one unit.
        For residuals without parameters the result is None.
        """
        if not self.rows_are_residuals:
            return q.rows(self.rows[0]).mean.new_ones(())
        return parameters[0].abs() if parameters else None

    def starting_at(self, start: Tensor) -> Quadrature:
        """Let rows that are not residuals start from `start`, and return the fragment."""
        self._start = start
        return self

    def best_predictors(self, values: Mapping[str, Tensor]) -> Tensor:
        """Return for each row a predictor that explains its datum best, or nearly so.

        `values` holds those of the sites on which the parameters depend.
        """
        offset = self.rows[0].offset
        grid = torch.linspace(-40, 40, 81).to(offset)[:, None].expand(-1, len(self.rows[0]))
        fits = self.density(grid, *(p.evaluate(values) for p in self.parameters))
        return grid[(fits.nan_to_num(-torch.inf) - _START_PENALTY * grid.abs()).argmax(0), 0]

    def start_target(self) -> Tensor | None:
        return super().start_target() if self._start is None else self._start - self.rows[0].offset

    def start_moments(self, rows: Linear, spread: float) -> Moments:
        if self._start is None:
            return super().start_moments(rows, spread)
        return Moments(self._start, self._start.new_full((), _START_VARIANCE))

    def start_scale(self, spread: float) -> tuple[Monomial, float] | None:
        return None if self._scale is None else (self._scale, spread)


def _split_rule(mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
    """Return standard normal nodes and weights, in two panels that meet where the row is zero."""
    cut = (-mean / std.clamp(min=1e-150)).clamp(1 - _SPAN, _SPAN - 1)
    along, share = legendre(_NODES_PER_SIDE)
    spans = torch.stack([-_SPAN - cut, _SPAN - cut])[:, None]
    nodes = (cut + spans * along[:, None]).flatten(0, 1)
    weights = (spans.abs() * share[:, None]).flatten(0, 1) * normal_pdf(nodes)
    return nodes, weights / weights.sum(0)


def _on_residuals(fragment: Quadrature, site: Site) -> Quadrature:
    """Let the distribution's scale, if it is latent, start from the size of the residuals."""
    scale = getattr(site.distribution, "scale", None)
    if isinstance(getattr(scale, "form", None), Monomial):
        fragment._scale = site.scale(scale)
    return fragment


def location_scale(
    site: Site, standard: Callable[..., Tensor], shape: Sequence[Tensor], log_concave: bool
) -> Fragment:
    """Build a location-scale family whose `standard` log density bends sharply at zero."""

    def density(z: Tensor, scale: Tensor, *given: Tensor) -> Tensor:
        return standard(z / scale, *given) - scale.log()

    given = (site.distribution.scale, *shape)
    parameters = [site.parameter(value, "its scale or shape") for value in given]
    fragment = Quadrature(site, site.rows(site.residual()), density, parameters, log_concave)
    fragment.rule = "collapsed, by quadrature"
    fragment._splits_at_zero = True
    return _on_residuals(fragment, site)


def likelihood(site: Site) -> Fragment:
    """Build the rule for a distribution that has none of its own.

    It must be a location family, or be that of data with one parameter that depends on rows.
    """
    d = site.distribution
    given = arguments(site)
    if d.event_shape or not given:
        raise site.refusal(
            "the guide has no rule for this distribution",
            "Use a supported one, or add a rule with vb.register_fragment.",
        )
    linear = [name for name, value in given.items() if getattr(value, "linear", False)]
    log_concave = isinstance(d, _LOG_CONCAVE)
    if "loc" in given and d.support is td.constraints.real:
        del given["loc"]
        parameters = [site.parameter(value, f"`{name}`") for name, value in given.items()]
        density = log_density(site, list(given), loc=torch.zeros((), dtype=torch.float64))
        rows = site.rows(site.residual())
        return _on_residuals(Quadrature(site, rows, density, parameters, log_concave), site)
    has_one_predictor = len(linear) == 1 and given[linear[0]].dim() <= len(d.batch_shape)
    if not (site.observed and has_one_predictor) or isinstance(site.value, Symbolic):
        raise site.refusal(
            "Gaussian sites may enter it only as data's one linear predictor",
            "Let one parameter depend on them, and give the unknowns themselves a prior such as "
            "Normal, Laplace or HalfNormal.",
        )
    return _linked(site, linear[0], given, log_concave)


def _identity(z: Tensor) -> Tensor:
    return z


def _split_link(site: Site, name: str, predictor: Any) -> tuple[str, Any, Callable[..., Tensor]]:
    """Write the parameter `name` as an inverse link of a predictor that can serve as rows.

    Return the parameter's name, the predictor and that function. Probabilities become logits where
    they can, which do not round to zero or one.
    """
    link: Callable[..., Tensor] = _identity
    if isinstance(predictor.form, Link):
        if name == "probs" and predictor.form.function == "sigmoid":
            name = "logits"
        else:
            link = getattr(torch, predictor.form.function)
        predictor = predictor.form.inner
    elif site.curves and name == "probs":
        name = "logits"
        predictor = predictor.logit(torch.finfo(FLOAT).eps)
    elif site.curves and name in ("rate", "scale"):
        predictor = predictor.log()
        link = torch.exp
    elif name not in ("logits", "loc"):
        raise site.misfit(
            predictor,
            f"`{name}`",
            "the exp or the sigmoid of a linear predictor",
            "Write a probability as logits=A @ x.",
        )
    return name, predictor, link


def _linked(site: Site, name: str, given: dict[str, Any], log_concave: bool) -> Fragment:
    """Build the rule for data whose parameter `name`, one of those `given`, depends on rows."""
    name, predictor, link = _split_link(site, name, given.pop(name))
    rows, shift = site.shifted_rows(predictor, f"`{name}`")
    values = (0.0 if shift is None else shift, *given.values())
    parameters = [site.parameter(value) for value in values]
    data = site.constant(site.value)
    evaluate = log_density(site, [name, *given])

    def density(z: Tensor, shift: Tensor, *others: Tensor) -> Tensor:
        return evaluate(data, link(z + shift), *others)

    fragment = Quadrature(site, rows, density, parameters, log_concave)
    fragment.rows_are_residuals = False
    fragment._broadcasts = True
    starts = {name: latent.value for name, latent in site.latents.items()}
    return fragment.starting_at(fragment.best_predictors(starts))
