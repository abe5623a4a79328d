"""The exact posterior, in coordinates in which the fit is roughly a standard normal.

The Gaussian blocks are whitened by the fit's own factors, the integrated sites by the covariance of
their nodes, and all other sites by their quantiles. See guides/sampling.md.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import scipy.sparse as sp
import torch
from torch import Tensor

from .. import _thresholds as thresholds
from ..engine import Bijector
from ..operators import FLOAT, LinearOperator, Matrix, fixed_noise
from ..posterior import Approximation, Copula, Fitted, Joint, Mixture, typical_fit
from ..solvers import conjugate_gradients, keeping_freed_blocks, one_thread
from ..tracing import ModelCall, batched
from ._batched import BatchedDensity, Cost
from ._joint_density import JointDensity, Values, central_quantiles
from ._maps import JointPooling, JointRecentring, Pooling, PoolingMap, Shrinkage
from ._noncentred import recentrings

_DENSE_SIZE = 800  # Up to this size, one dense matrix is quicker than the solvers' factors.
_EXPLICIT_SIZE = 3000  # Up to this size, a sparse matrix is tried in their place.
_SPARSE_SHARES = 1e-2, 3e-3, 1e-3, 1e-4  # It drops entries below such a share of a row's norm,
_SPARSE_ERROR = 0.1  # if that moves no white coordinate by more than this,
_SPARSE_PROBES = 16  # as so many random points show.
_SPARSE_ENTRY_FLOPS = 20.0  # An entry of a sparse product is worth so much.
_NODES = 128  # So many nodes of an integration stand for all of them.
_RIDGE = 1e-10  # This share of the variances keeps the covariance of few nodes positive definite.
_MOST_PARENTS = 16  # The rest of the model may follow so many coordinates of global sites.
_INVERSE_TOLERANCE = 1e-10  # This is the tolerance of the solve that whitens given values.
_DIFFERENCE_STEP = 1e-6  # The slopes of a map from coordinates are differences over this step.
_EXAMPLES = 3  # The model is recorded at so many points,
_EXAMPLE_SPREAD = 0.01  # which lie this many standard deviations from the centre.
_COLOURS = 32  # The elements of the pooled sites are probed in so many groups.
_FEWEST_POINTS = 16  # A batch has at least so many points,
_MOST_POINTS = 256  # and at most so many.
_CHUNK_ENTRIES = 2**20  # The sites' values are computed in chunks of about so many numbers.


class _Factor(NamedTuple):
    """A square root of the covariance of some coordinates, with its transpose and its flops."""

    coordinates: Tensor | slice
    times: Callable[[Tensor], Tensor]
    transposed: Callable[[Tensor], Tensor]
    flops: float


class _Root(LinearOperator):
    """A square root of a covariance, as a factor for each group of coordinates and a shear.

    The shear adds `slopes`, of the shape (held, size), times the white coordinates that are `held`.
    """

    def __init__(self, factors: Sequence[_Factor], held: Tensor, slopes: Tensor) -> None:
        super().__init__(slopes.shape[1:], slopes.shape[1:])
        self.factors = factors
        self.held = held
        self.slopes = slopes

    def matvec(self, x: Tensor) -> Tensor:
        result = x[:, self.held] @ self.slopes
        for factor in self.factors:
            result[:, factor.coordinates] += factor.times(x[:, factor.coordinates])
        return result

    def rmatvec(self, y: Tensor) -> Tensor:
        result = torch.empty_like(y)
        for factor in self.factors:
            result[:, factor.coordinates] = factor.transposed(y[:, factor.coordinates])
        return result.index_add_(1, self.held, y @ self.slopes.T)


class Whitening:
    """The affine map from white coordinates z to a density's own, which is `centre + root @ z`.

    Args:
        density: The model's density, with its fit.
        recentred: The sites whose means follow the global sites through a map of their own.

    Attributes:
        flops: What one application of `root` costs.
        nodes: The density's coordinates at the middle of some nodes of an integration, each of
            which stands for an equal share of the posterior. A single fit has one.
        held: The coordinates that the nodes fix.
        parents: The coordinates of the global sites, on which the others' spread may depend.
    """

    def __init__(self, density: JointDensity, recentred: Sequence[str] = ()) -> None:
        self._density = density
        self._followers = [*density.scaled, *recentred]
        q = density.q
        typical = typical_fit(q)
        integrated = list(q.integrated) if isinstance(q, Mixture) else []
        others = [n for n in density.parts if not typical.is_unknown(n) and n not in integrated]
        others = [name for name in others if q.like[name].numel()]
        self.nodes = self._node_centres()
        self.held = self._index(integrated)
        self.centre = density.centre.clone()
        self.centre[self.held] = self.nodes[:, self.held].mean(0)

        factors = [self._by_quantiles(typical, name) for name in others]
        factors += [self._by_covariance(typical, joint) for joint in typical.joints]
        slopes = torch.zeros(len(self.held), density.size, dtype=FLOAT)
        if integrated:
            factor, slopes = self._by_nodes()
            factors.append(factor)
        self.root: LinearOperator = _Root(factors, self.held, slopes)
        self.flops = sum(factor.flops for factor in factors)
        if density.size <= _EXPLICIT_SIZE:
            self._make_explicit()

        parents: list[str] = []
        for name in sorted([*integrated, *others], key=lambda name: q.like[name].numel()):
            if len(self._index([*parents, name])) <= _MOST_PARENTS:
                parents.append(name)
        self.parents = self._index(parents)

    def _make_explicit(self) -> None:
        """Hold the root as a dense matrix if it is small, or as a sparse one if that is quicker."""
        size = self._density.size
        matrix = self.root.matvec(torch.eye(size, dtype=FLOAT)).T
        if self.is_dense:
            self.root = Matrix(matrix.numpy())
            self.flops = 2.0 * size**2
        elif (sparse := _sparsified(matrix, self.flops / _SPARSE_ENTRY_FLOPS)) is not None:
            self.root = Matrix(sparse)
            self.flops = _SPARSE_ENTRY_FLOPS * sparse.nnz

    def _index(self, names: Sequence[str]) -> Tensor:
        every = torch.arange(self._density.size)
        return torch.cat([every[:0], *(every[self._density.parts[name]] for name in names)])

    def _node_centres(self) -> Tensor:
        density = self._density
        q = density.q
        if not isinstance(q, Mixture):
            return density.centre[None]
        shares = q.shares(_NODES)
        parts = [q.parts[node] for node in shares.nonzero()[:, 0].tolist()]
        centres = density.centre.repeat(len(parts), 1)
        for name in q.integrated:
            values = torch.stack([part.marginals[name].mean() for part in parts])
            centres[:, density.parts[name]] = density.bijectors[name].coordinates(values)
        for block, joint in enumerate(q.joints):
            means = torch.stack([part.joints[block].mean for part in parts])
            for name, entries in joint.parts.items():
                if name in density.parts and not isinstance(q.charts.get(name), Copula):
                    centres[:, density.parts[name]] += means[:, entries] - joint.mean[entries]
        centres = torch.where(centres.isfinite(), centres, density.centre)
        return centres.repeat_interleave(shares[shares > 0], 0)

    def _spread(self, q: Fitted, name: str) -> Tensor:
        """Return the standard deviation of a site's coordinates, as its quantiles suggest it."""
        bijector = self._density.bijectors[name]
        quantiles = central_quantiles(q, name)
        if isinstance(bijector, Bijector) and bijector.bounds is None:
            # The elements' quantiles lie outside a support such as the simplex, so the map is
            # linearised instead. Each coordinate may move as far as all elements together allow.
            centre = self._density.centre[None, self._density.parts[name]]
            steps = _DIFFERENCE_STEP * torch.eye(bijector.size, dtype=FLOAT)
            slopes = (bijector.values(centre + steps) - bijector.values(centre)) / _DIFFERENCE_STEP
            widths = (quantiles[2] - quantiles[0]) / 2
            spread = 1 / (slopes / widths).nan_to_num(0.0, 0.0, 0.0).norm(dim=1)
        else:
            low, _, high = bijector.coordinates(quantiles)
            spread = (high - low) / 2
        return torch.where(spread.isfinite() & (spread > 0), spread, 1.0)

    def _by_quantiles(self, q: Approximation, name: str) -> _Factor:
        times = partial(torch.mul, self._spread(q, name))
        return _Factor(self._index([name]), times, times, q.like[name].numel())

    def _by_covariance(self, q: Approximation, joint: Joint) -> _Factor:
        """Return a block's factor, or only its marginal scales if it holds params."""
        names = [name for name in joint.parts if name in self._density.parts]
        index = self._index(names)
        if joint.factory is None or len(names) < len(joint.parts):
            times = partial(
                torch.mul, torch.cat([torch.ones(0), *map(partial(self._spread, q), names)])
            )
            return _Factor(index, times, times, len(index))
        slopes = torch.ones_like(joint.mean)
        for name, entries in joint.parts.items():
            if getattr(q.charts.get(name), "logged", False):  # The block holds the site's exp.
                slopes[entries] = self._spread(q, name) / joint.variance[entries].sqrt()
        root = joint.covariance.root
        flops = thresholds.FACTOR_FLOPS * len(index) ** 1.5
        where = _as_slice(index)
        return _Factor(where, lambda z: slopes * root(z), lambda g: root(slopes * g, True), flops)

    def _by_nodes(self) -> tuple[_Factor, Tensor]:
        """Return the factor of the integrated sites, and how the blocks' means move with them."""
        values = self.nodes[:, self.held]
        covariance = values.T.cov().reshape(len(self.held), -1)
        variances = covariance.diagonal()
        ridge = torch.where(variances > 0, _RIDGE * variances, 1.0)
        root = torch.linalg.cholesky(covariance + ridge.diag())
        factor = _Factor(self.held, lambda z: z @ root.T, lambda g: g @ root, 2.0 * root.numel())

        deviations = self.nodes - self.nodes.mean(0)
        white = torch.linalg.solve_triangular(root, deviations[:, self.held].T, upper=False)
        slopes = white @ deviations / len(deviations)
        # The maps move their sites' means already, and a mixture learns all this by itself.
        slopes[:, torch.cat([self.held, self._index(self._followers)])] = 0
        if self._density.size <= thresholds.MIXTURE_DIMENSIONS:
            slopes.zero_()
        return factor, slopes

    def __call__(self, white: Tensor) -> Tensor:
        return self.centre + self.root.matvec(white)

    @property
    def is_dense(self) -> bool:
        """Whether `root` is held as one dense matrix."""
        return self._density.size <= _DENSE_SIZE

    def rotate(self, axes: Tensor) -> None:
        """Take the columns of an orthogonal matrix for the new white axes. `root` must be dense."""
        self.root = Matrix((self.root.to_dense() @ axes).numpy())

    def inverse(self, points: Tensor) -> Tensor:
        """Return the white coordinates of these points."""
        deviations = points - self.centre
        if self.is_dense:
            return torch.linalg.solve(self.root.to_dense(), deviations.T).T
        normal = self.root.gram_operator().matvec
        right = self.root.rmatvec(deviations)
        return conjugate_gradients(normal, lambda r: r, right, _INVERSE_TOLERANCE).x


def _sparsified(root: Tensor, most_entries: float) -> sp.csr_matrix | None:
    """Drop the small entries of a root, or return None if too many are needed to whiten as well.

    Any invertible map leaves the chains exact. Where correlations are short, as in a deblurring,
    few entries of a row matter.
    """
    *factors, _ = torch.linalg.lu_factor_ex(root)
    probes = fixed_noise(len(root), _SPARSE_PROBES)
    shares = root.abs() / root.norm(dim=1, keepdim=True)
    for least in _SPARSE_SHARES:
        is_kept = shares > least
        if is_kept.sum() > most_entries:
            break
        errors = torch.linalg.lu_solve(*factors, root.masked_fill(is_kept, 0.0) @ probes)
        if errors.square().mean(1).max() < _SPARSE_ERROR**2:
            return sp.csr_matrix((root * is_kept).numpy())
    return None


def _as_slice(index: Tensor) -> Tensor | slice:
    """Return consecutive indices as a slice, which copies nothing."""
    is_run = len(index) > 0 and bool((index.diff() == 1).all())
    return slice(int(index[0]), int(index[-1]) + 1) if is_run else index


class Target:
    """The model's posterior as a batched log density of white coordinates, with its gradient.

    Points are the rows of matrices.

    Attributes:
        joint: The density at one point, in the coordinates that `whitening` leads to.
        whitening: The map to those.
        size: The number of coordinates.
    """

    def __init__(self, call: ModelCall, q: Fitted) -> None:
        self.joint = JointDensity(call, q)
        recentred = recentrings(call, self.joint)
        joint_maps = [name for name, own in recentred.items() if isinstance(own, JointRecentring)]
        self.whitening = Whitening(self.joint, joint_maps)
        self.size = self.joint.size
        noise = fixed_noise(_EXAMPLES, self.size)
        examples = self.joint.centre + _EXAMPLE_SPREAD * self.whitening.root.matvec(noise)
        self.joint.following = {
            **dict(self._pooling()),
            **recentred,
            **self.joint.confinable,
        }
        self._density = BatchedDensity(self.joint, examples)
        self._whitened_points = 0
        # A batch is best once its arithmetic is worth about as much as its overhead. Without a
        # mixture to jump by, chains must be long, and so had better be few.
        overhead, per_point = self.cost
        most = _MOST_POINTS if self.size <= thresholds.MIXTURE_DIMENSIONS else _MOST_POINTS // 4
        self.batch = _FEWEST_POINTS
        while self.batch < most and self.batch * per_point < overhead:
            self.batch *= 2

    def _pooling(self) -> Iterator[tuple[str, PoolingMap]]:
        """Measure the precision that the data give each element of the `scaled` sites.

        It is the diagonal of the Hessian without those priors. That is estimated from differences
        of the gradient, with random signs among the elements that are moved together.
        """
        joint = self.joint
        if not joint.scaled:
            return
        spreads = (
            self.whitening.root.matvec(fixed_noise(_COLOURS, self.size)).square().mean(0).sqrt()
        )
        index = torch.cat([torch.arange(self.size)[joint.parts[name]] for name in joint.scaled])
        signs = fixed_noise(len(index), seed=1).sign()
        steps = torch.zeros(min(_COLOURS, len(index)), self.size, dtype=FLOAT)
        steps[torch.arange(len(index)) % _COLOURS, index] = _EXAMPLE_SPREAD * signs * spreads[index]
        points = joint.centre + torch.cat([steps, -steps])
        rest = partial(joint, without=tuple(joint.scaled))
        try:
            with torch.enable_grad():
                (logs,) = batched(lambda point: [rest(point)], points.requires_grad_(), len(points))
                ahead, behind = torch.autograd.grad(logs.sum(), points)[0].chunk(2)
        except (ArithmeticError, ValueError, RuntimeError):  # Without a gradient nothing is pooled.
            return
        precisions = ((behind - ahead) * steps).sum(0) / (2 * steps.square().sum(0))
        for name in joint.scaled:
            like = joint.q.like[name]
            of_data = precisions[joint.parts[name]].nan_to_num(0.0, 0.0, 0.0).abs()
            of_data = of_data.reshape(like.shape).to(like.device)
            prior = joint.bare_prior(name)
            centre = joint.centre[joint.parts[name]].reshape(like.shape).to(like.device)
            if name in joint.heavy:
                typical = typical_fit(joint.q)
                std = typical.elements(name).stddev.reshape(like.shape).to(like.device)
                quantiles = central_quantiles(typical, name).reshape(3, *like.shape).to(like.device)
                yield name, Shrinkage.of(of_data, centre, std, quantiles, prior)
            elif prior.event_shape:
                yield name, JointPooling.of(of_data, centre, prior)
            else:
                yield name, Pooling(of_data, of_data + prior.scale**-2)

    @property
    def is_batched(self) -> bool:
        """Whether the model takes all points at once. Otherwise it runs in a loop."""
        return self._density.is_batched

    @property
    def has_gradient(self) -> bool:
        """Whether autograd can differentiate the model. Otherwise the gradient is zero."""
        return self._density.has_gradient

    @property
    def batch(self) -> int:
        """How many points are evaluated at a time, which is also the best number of chains."""
        return self._density.batch

    @batch.setter
    def batch(self, count: int) -> None:
        self._density.batch = count

    @property
    def cost(self) -> Cost:
        """What a gradient costs."""
        overhead, per_point = self._density.cost
        return Cost(overhead, per_point + 2 * self.whitening.flops)

    @property
    def flops(self) -> float:
        """What all evaluations so far have been worth."""
        return self._density.flops + self._whitened_points * self.whitening.flops

    def flops_for(self, count: int) -> float:
        """Return the cost of the gradients at so many points."""
        return math.ceil(count / self.batch) * self.cost.of(self.batch)

    @contextmanager
    def resources(self) -> Iterator[None]:
        """Reuse freed memory, and keep to one thread unless a batch is large enough to share."""
        is_small = self.batch * self.cost.per_point < thresholds.ONE_THREAD_BATCH_FLOPS
        with one_thread(is_small), keeping_freed_blocks():
            yield

    def _coloured(self, white: Tensor) -> Tensor:
        self._whitened_points += len(white)
        return self.whitening(white)

    def _pulled_back(self, gradients: Tensor) -> Tensor:
        self._whitened_points += len(gradients)
        return self.whitening.root.rmatvec(gradients)

    def log_density(self, white: Tensor) -> Tensor:
        return self._density.log_density(self._coloured(white))

    def gradient(self, white: Tensor) -> Tensor:
        return self._pulled_back(self._density.gradient(self._coloured(white)))

    def both(self, white: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log density and its gradient."""
        log_densities, gradients = self._density.both(self._coloured(white))
        return log_densities, self._pulled_back(gradients)

    def has_kinks(self, white: Tensor) -> bool:
        """Measure the argument of each `abs` over some draws, and say whether there is any."""
        rounding = self._density.rounding
        rounding.measured_count = self.batch
        try:
            self.gradient(white[: self.batch])
        finally:
            rounding.measured_count = 0
        return bool(rounding.spreads)

    def round_kinks(self, share: float) -> None:
        """Round the gradient at each kink, over this share of its argument's standard deviation."""
        self._density.rounding.share = share

    def values(self, white: Tensor, names: Sequence[str]) -> Values:
        """Return the flat values of some latent or deterministic sites, as (points, elements)."""
        joint = self.joint
        points = self.whitening(white)
        values = {n: v for n, v in joint.fixed_values(points).items() if n not in joint.following}
        if rest := tuple(name for name in names if name not in values):
            numbers = self._density.cost.per_point / thresholds.ELEMENT_FLOPS
            at_once = max(2, int(32 * _CHUNK_ENTRIES / numbers)) if self.is_batched else 1
            computed = batched(partial(joint.values, names=rest), points, at_once)
            values = {**values, **dict(zip(rest, computed))}
        return {name: values[name] for name in names}
