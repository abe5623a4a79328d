"""Our operators and distributions under `torch.func`, against loops and finite differences."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.sparse as sp
import torch
from pyro import poutine
from torch.func import grad, hessian, jacfwd, jvp, vmap

from pyro_vbinv import distributions as vd
from pyro_vbinv import models
from pyro_vbinv import operators as op

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
GRID = (4, 4)
PSF = np.arange(1.0, 10).reshape(3, 3)
WHITENING = op.Whitening(1 + np.outer([3, 1, 0, 1], [3, 1, 0, 1]), GRID)
OPERATORS = {
    "Whitening": lambda: op.Whitening(WHITENING.spectrum, GRID),
    "GaussianBlur": lambda: op.GaussianBlur(GRID, 1.0),
    "Convolution": lambda: op.Convolution(PSF, GRID, "reflect"),
    "Binning": lambda: op.Binning(GRID, 2),
    "Differences": lambda: op.Differences(GRID),
    "ParallelBeam": lambda: op.ParallelBeam(GRID, 3),
    "Fourier": lambda: op.Fourier(GRID),
    "Haar": lambda: op.Haar(GRID),
    "DCT": lambda: op.DCT(GRID),
    "sparse": lambda: op.as_operator(sp.random(5, 6, 0.5, random_state=0)),
    "NumPy": lambda: op.as_operator(sp.linalg.aslinearoperator(PSF)),
    "function": lambda: op.as_operator(lambda x: x.cumsum(0), 5),
    "composed": lambda: op.Differences(GRID).T @ op.Differences(GRID),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_operators(name):
    operator = OPERATORS[name]()
    xs = torch.randn(3, *operator.input_shape)
    torch.testing.assert_close(vmap(operator, -1)(xs.movedim(0, -1)), operator @ xs)
    matrix = operator.to_dense()
    torch.testing.assert_close(jvp(operator, (xs[0],), (xs[1],))[1], operator @ xs[1])
    torch.testing.assert_close(jacfwd(operator)(xs[0]).reshape(matrix.shape), matrix)
    curvature = hessian(lambda x: (operator @ x).square().sum() / 2)(xs[0])
    torch.testing.assert_close(curvature.reshape(len(matrix.T), -1), matrix.T @ matrix)
    made_inside = hessian(lambda x: (OPERATORS[name]() @ x).square().sum() / 2)
    torch.testing.assert_close(vmap(made_inside)(xs)[1], curvature)


MODELS = {
    "colour": lambda: (models.Restoration(PSF), torch.rand(4, 4, 3)),
    "counts": lambda: (models.Restoration(PSF, likelihood="poisson"), torch.ones(GRID)),
    "deblurring": lambda: (models.Deblurring(op.GaussianBlur(GRID, 1.0)), torch.rand(GRID)),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_ready_made_models_log_density(name):
    model, y = MODELS[name]()
    nodes = poutine.trace(model).get_trace(y).nodes.values()
    shapes = {n["name"]: n["value"].shape for n in nodes if not n.get("is_observed", True)}
    points = {name: 0.2 + 0.6 * torch.rand(3, *shape) for name, shape in shapes.items()}

    def log_density(values):
        with pyro.validation_enabled(False):
            return poutine.trace(poutine.condition(model, values)).get_trace(y).log_prob_sum()

    found = vmap(grad(log_density))(points)
    point = {name: values[1].clone().requires_grad_() for name, values in points.items()}
    for own, expected in zip(
        found.values(), torch.autograd.grad(log_density(point), [*point.values()])
    ):
        torch.testing.assert_close(own[1], expected)


GRAPH = op.GraphDifferences([(0, 1), (1, 2)], size=4)
# Each takes two positive parameters.
DISTRIBUTIONS = {
    "BetaPrime": lambda a, b: vd.BetaPrime(a, b),
    "BlurKernel": lambda a, b: vd.BlurKernel((2, 3), a * b),
    "CorrelatedNormal": lambda a, b: vd.CorrelatedNormal(a.expand(GRID), b, WHITENING),
    "PoissonNormal": lambda a, b: vd.PoissonNormal(a, b, -0.1, 0.5),
    "ComplexNormal": lambda a, b: vd.ComplexNormal(torch.complex(a, b), b),
    "ElasticNet": lambda a, b: vd.ElasticNet(a, b, a, b),
    "GeneralizedDoublePareto": lambda a, b: vd.GeneralizedDoublePareto(a, 0.0, b),
    "GeneralizedHyperbolic": lambda a, b: vd.GeneralizedHyperbolic(a, b, a, 0.1 * b),
    "GeneralizedInverseGaussian": lambda a, b: vd.GeneralizedInverseGaussian(a, b, a),
    "Horseshoe": lambda a, b: vd.Horseshoe(-a, b),
    "Hyperbolic": lambda a, b: vd.Hyperbolic(a, b),
    "ICAR": lambda a, b: vd.ICAR(GRAPH, a * b),
    "MaternField": lambda a, b: vd.MaternField(GRID, 2 + a, b),
    "ImageField": lambda a, b: vd.ImageField(GRID, a, (1, 2), blend=b / 4),
    "InverseChi2": lambda a, b: vd.InverseChi2(a, b),
    "InverseGaussian": lambda a, b: vd.InverseGaussian(a, b),
    "Jeffreys": lambda a, b: vd.Jeffreys(-a * b),
    "JeffreysScale": lambda a, b: vd.JeffreysScale(),
    "MarkovField": lambda a, b: vd.MarkovField(op.Differences(GRID), dist.StudentT(b), a),
    "NonNegativeChain": lambda a, b: vd.NonNegativeChain(-b.expand(3) / 2, a.expand(4)),
    "NormalExponentialGamma": lambda a, b: vd.NormalExponentialGamma(a, 0.0, b),
    "NormalGamma": lambda a, b: vd.NormalGamma(a, b),
    "NormalInverseGaussian": lambda a, b: vd.NormalInverseGaussian(a, b),
    "PrecisionNormal": lambda a, b: vd.PrecisionNormal(a * b.expand(3), np.eye(3) + 0.2),
    "SkewNormal": lambda a, b: vd.SkewNormal(0.0, a, b),
    "SkewStudentT": lambda a, b: vd.SkewStudentT(2 + a, 0.0, a, b),
    "SpikeAndSlab": lambda a, b: vd.SpikeAndSlab(a / 4, b, 0.1),
    "TruncatedNormal": lambda a, b: vd.TruncatedNormal(a, b, -a, 3 + b),
    "long TruncatedNormal": lambda a, b: vd.TruncatedNormal(a.expand(1200), b),
}


def test_every_distribution_is_listed():
    assert set(vd.__all__) <= set(DISTRIBUTIONS)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
@pytest.mark.parametrize("validated", [True, False])
def test_distributions_in_their_values_and_parameters(name, validated):
    make = DISTRIBUTIONS[name]
    pattern = 0.5 + torch.rand(make(*torch.ones(2)).shape())
    pattern = pattern * 1j if name == "ComplexNormal" else pattern

    def log_density(point):
        with dist.validation_enabled(validated):
            return make(point[0], point[1]).log_prob(point[2] * pattern).sum()

    points = 0.8 + torch.rand(3, 3)
    torch.testing.assert_close(vmap(log_density)(points), torch.stack([*map(log_density, points)]))
    at, step, along = points[0], 1e-4, torch.tensor([0.3, -0.5, 0.8])
    slope = (log_density(at + step * along) - log_density(at - step * along)) / (2 * step)
    assert jvp(log_density, (at,), (along,))[1] == pytest.approx(float(slope), rel=1e-5, abs=1e-6)
    ahead, behind = vmap(grad(log_density))(torch.stack([at + step * along, at - step * along]))
    expected = (ahead - behind) / (2 * step)
    torch.testing.assert_close(hessian(log_density)(at) @ along, expected, rtol=1e-4, atol=1e-4)
