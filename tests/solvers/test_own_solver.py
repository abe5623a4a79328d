"""A solver written against the public contract alone does all that ours do."""

import pytest
import torch

import pyro_vbinv as vb
from pyro_vbinv import solvers
from tests import helpers as h


class Spectral(solvers.Solver):
    name = "spectral"

    def cost(self, system):
        return solvers.Cost(flops=10 * system.size**3, memory=32 * system.size**2)

    def plan(self, system):
        return SpectralPlan(system)


class SpectralPlan(solvers.Plan):
    def factor(self, weights):
        return SpectralCovariance(self.system, weights)


class SpectralCovariance(solvers.Covariance):
    def __init__(self, system, weights):
        super().__init__(system, weights)
        self.values, vectors = torch.linalg.eigh(system.times(weights, torch.eye(system.size)))
        if not self.values[0] > 1e-13 * self.values[-1]:
            raise solvers.SingularError(int(vectors[:, 0].abs().argmax()))
        self.half = vectors * self.values.rsqrt()

    def solve(self, b):
        return b @ self.half @ self.half.T

    def log_det(self):
        return self.values.log().sum()

    def variance(self):
        return self.half.square().sum(1)

    def row_variances(self, scaling=None):
        columns = self.half.T if scaling is None else self.half.T * scaling
        return [rows.operator.matvec(columns).square().sum(0) for rows in self.system.rows]

    def root(self, noise, adjoint=False):
        return noise @ (self.half if adjoint else self.half.T)


@pytest.mark.parametrize("kind", ["lasso", "counts", "walls", "chain"])
def test_fits_checks_and_files(kind, tmp_path):
    X, y = h.regression()
    model, args = {
        "lasso": (h.lasso, (X, y)),
        "counts": (vb.models.PoissonInversion(X), (y.abs().round(),)),
        "walls": (
            vb.models.Deblurring(vb.operators.GaussianBlur(8, 0.7), nonnegative=True, noise=0.5),
            (y[:8].abs(),),
        ),
        "chain": (vb.models.LSAPC(X.abs(), alpha0=1.0, beta0=1.0), (X.abs().sum(1) + y / 9,)),
    }[kind]
    own, dense = (h.fit(model, *args, solver=solver) for solver in (Spectral(), "dense"))
    assert own.solver == "spectral"
    h.assert_same(own, dense, 1e-5)
    h.assert_near(own.leave_one_out().leverage, dense.leave_one_out().leverage, 1e-4)
    own.save(tmp_path / "fit")
    loaded, name = vb.Posterior.load(tmp_path / "fit"), "beta" if kind == "lasso" else "x"
    h.assert_near(loaded.sample(4000)[name].std(0), dense.std(name), 0.06)


def test_gibbs_and_an_unidentified_direction():
    X, y = h.regression()
    samples = h.run_chain(vb.Gibbs(h.lasso, solver=Spectral()), X, y, draws=200, warmup=10)
    h.assert_matches_chain(h.fit(h.lasso, X, y), samples.get_samples(), "beta")
    model = vb.models.SparseRegression(prior="normal", scale=1e9, noise=0.5, intercept=False)
    with pytest.raises(vb.UnidentifiedError, match=r"'beta'.*\[2\]"):
        h.fit(model, X * torch.tensor([1, 1, 0, 1, 1]), y, solver=Spectral())
