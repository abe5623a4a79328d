"""Priors on graphs, circles and grids, and running sums, against dense NumPy."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pyro_vbinv as vb
from pyro_vbinv.distributions import ICAR, MaternField
from pyro_vbinv.operators import CyclicDifferences, GraphDifferences
from tests import helpers as h

# A triangle with a tail, a pair, and the island 6.
EDGES = [(0, 1), (1, 2), (2, 0), (2, 3), (4, 5)]


def observed(prior, y, noise=0.5):
    x = pyro.sample("x", prior)
    pyro.sample("y", dist.Normal(x, noise).to_event(y.dim()), obs=y)


def denoised(precision, y, noise=0.5):
    covariance = np.linalg.inv(precision + np.eye(len(precision)) / noise**2)
    return covariance @ y.flatten().numpy() / noise**2, torch.tensor(covariance)


@given(st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6)), min_size=1, max_size=15))
def test_a_graph_has_its_laplacian_and_its_rank(pairs):
    pairs = [(i, j) for i, j in pairs if i != j] or [(0, 1)]
    adjacency = np.zeros((7, 7))
    for i, j in pairs:
        adjacency[i, j] = adjacency[j, i] = 1
    laplacian = np.diag(adjacency.sum(1)) - adjacency
    from_matrices = map(GraphDifferences.from_adjacency, (adjacency, sp.csr_matrix(adjacency)))
    for graph in (GraphDifferences(pairs, 7), *from_matrices):
        matrix = graph.to_dense().numpy()
        np.testing.assert_array_equal(matrix.T @ matrix, laplacian)
        assert graph.rank == np.linalg.matrix_rank(laplacian)


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: GraphDifferences([(0, 0)]), "itself"),
        (lambda: GraphDifferences([(1, 3)], size=3), "from zero"),
        (lambda: GraphDifferences(np.eye(3)), "from_adjacency"),
        (lambda: GraphDifferences.from_adjacency(np.ones((2, 3))), "square"),
        (lambda: CyclicDifferences(5, order=3), "order"),
        (lambda: MaternField((1, 5), 2.0), "shape"),
    ],
)
def test_bad_arguments_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_cyclic_differences_wrap_around():
    x = torch.randn(4, 5)
    expected = [x.roll(-2, axis) - 2 * x.roll(-1, axis) + x for axis in (0, 1)]
    h.assert_near(CyclicDifferences((4, 5), order=2) @ x, torch.stack(expected), 1e-12)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_an_icar_prior_is_standardised_in_each_part_and_keeps_its_island(solver):
    graph = GraphDifferences(EDGES, 7)
    laplacian = (graph.to_dense().T @ graph.to_dense()).numpy()
    precision = np.zeros((7, 7))
    precision[6, 6] = 1
    for part in (slice(0, 4), slice(4, 6)):
        own = laplacian[part, part]
        typical = stats.gmean(np.diag(np.linalg.pinv(own)))
        precision[part, part] = typical * own + 1e6 / len(own) ** 2
    y = torch.randn(7)
    posterior = h.fit(observed, ICAR(graph, 0.8), y, solver=solver)
    h.assert_gaussian(posterior, "x", *denoised(precision / 0.8**2, y))


def matern_precision(shape, reach, scale):
    """The precision in two dimensions, where the smoothness is one."""
    rows, columns = (np.diff(np.eye(size), axis=0) for size in shape)
    laplacian = np.kron(rows.T @ rows, np.eye(shape[1]))
    laplacian += np.kron(np.eye(shape[0]), columns.T @ columns)
    kappa = 8**0.5 / reach
    root = kappa**2 * np.eye(len(laplacian)) + laplacian
    return root @ root / (4 * np.pi * kappa**2 * scale**2)


def test_a_matern_field_has_its_density_and_its_posterior(tmp_path):
    prior, y = MaternField((5, 6), 3.0, 0.7), torch.randn(5, 6)
    covariance = np.linalg.inv(matern_precision((5, 6), 3.0, 0.7))
    expected = stats.multivariate_normal(cov=covariance).logpdf(y.flatten())
    assert float(prior.log_prob(y)) == pytest.approx(expected)
    posterior = h.fit(observed, prior, y, solver="sparse")
    h.assert_gaussian(posterior, "x", *denoised(np.linalg.inv(covariance), y))
    evidence = stats.multivariate_normal(cov=covariance + np.eye(30) / 4).logpdf(y.flatten())
    assert posterior.elbo == pytest.approx(evidence)
    posterior.save(tmp_path / "fit")
    h.assert_same(vb.Posterior.load(tmp_path / "fit"), posterior, 1e-10)


@pytest.mark.parametrize("shape", [(120,), (48, 48)])
def test_draws_of_a_matern_field_have_materns_covariance(shape):
    draws = MaternField(shape, 10.0, 2.0).sample((3000,))
    middle = tuple(size // 2 for size in shape)
    here, there = draws[(slice(None), *middle)], draws.roll(5, 1)
    smoothness = 2 - len(shape) / 2
    distance = 5 * (8 * smoothness) ** 0.5 / 10
    matern = distance**smoothness * special.kv(smoothness, distance)
    correlation = matern / (2 ** (smoothness - 1) * special.gamma(smoothness))
    assert float(here.std()) == pytest.approx(2.0, rel=0.06)
    found = np.corrcoef(here, there[(slice(None), *middle)])[0, 1]
    assert found == pytest.approx(correlation, abs=0.05)


def test_the_range_of_a_matern_field_is_learned_as_on_a_grid():
    y = MaternField((9, 9), 4.0).sample() + 0.5 * torch.randn(9, 9)

    def model():
        observed(MaternField((9, 9), pyro.sample("range", dist.LogNormal(1.0, 0.5))), y)

    ranges = np.exp(np.linspace(-1, 3.5, 60))
    covariances = [np.linalg.inv(matern_precision((9, 9), r, 1.0)) + np.eye(81) / 4 for r in ranges]
    logs = [stats.multivariate_normal(cov=own).logpdf(y.flatten()) for own in covariances]
    weights = special.softmax(logs + stats.norm.logpdf(np.log(ranges), 1.0, 0.5))
    mean = weights @ ranges
    std = np.sqrt(weights @ (ranges - mean) ** 2)
    posterior = vb.fit(model, progress=False)
    assert posterior.check == "exact"
    assert float(posterior.mean("range")) == pytest.approx(mean, abs=0.04 * std)
    assert float(posterior.std("range")) == pytest.approx(std, rel=0.05)


def test_a_long_walk_has_the_exact_variances_of_its_positions():
    y = torch.randn(7000)

    def model():
        level = pyro.deterministic("level", h.normal("steps", 7000, scale=0.1).cumsum(0))
        pyro.sample("y", dist.Normal(2 * level, 1.0).to_event(1), obs=y)

    # Far from its ends the precision has 2 a + b on its diagonal and −a beside it.
    a, b = 100, 4
    np.testing.assert_allclose(h.fit(model).std("level")[100:-100], (b**2 + 4 * a * b) ** -0.25)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_nested_running_sums_have_the_dense_posterior(solver, tmp_path):
    y = torch.randn(30).cumsum(0)

    def model():
        slope = 0.1 * h.normal("bends", 30, scale=1.0).cumsum(0)
        level = h.normal("start") + (slope + 0.3 * h.normal("steps", 30, scale=1.0)).cumsum(0)
        pyro.sample("y", dist.Normal(pyro.deterministic("level", level), 0.5).to_event(1), obs=y)

    sums = torch.ones(30, 30).tril()
    design = torch.cat([0.1 * sums @ sums, 0.3 * sums, torch.full((30, 1), 10.0)], 1)
    mean, covariance = h.ridge(design, y, 0.5, 1.0)
    posterior = h.fit(model, solver=solver)
    posterior.save(tmp_path / "fit")
    for own in (posterior, vb.Posterior.load(tmp_path / "fit")):
        h.assert_gaussian(own, "bends", mean[:30], covariance[:30, :30])
        h.assert_gaussian(own, "level", design @ mean, design @ covariance @ design.T)
    evidence = stats.multivariate_normal(cov=design @ design.T + torch.eye(30) / 4).logpdf(y)
    assert posterior.elbo == pytest.approx(evidence)
    draws = posterior.sample(2000)["steps"]
    np.testing.assert_allclose(draws.std(0), covariance.diagonal()[30:60].sqrt(), rtol=0.08)
