import functools
import itertools

import numpy as np
import pylops
import pytest
import scipy.ndimage
import scipy.signal
import scipy.sparse as sp
import scipy.sparse.linalg
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

from pyro_vbinv import operators as ops
from pyro_vbinv.operators import fixed_noise as noise

shapes = st.lists(st.integers(1, 6), min_size=1, max_size=3).map(tuple)
MODES = {"zero": "constant", "periodic": "wrap", "reflect": "reflect"}


def check_consistent(op):
    """The action, the adjoint, the entries and the gradient describe one matrix."""
    dense = op.to_dense()
    x = noise(2, 3, *op.input_shape).requires_grad_()
    y = noise(2, 3, *op.output_shape, seed=1)
    image = op @ x
    torch.testing.assert_close(image.reshape(6, -1), x.reshape(6, -1) @ dense.T)
    torch.testing.assert_close((op.T @ y).reshape(6, -1), y.reshape(6, -1) @ dense)
    torch.testing.assert_close(torch.autograd.grad(image, x, y)[0], op.T @ y)
    torch.testing.assert_close(op.gram_operator().to_dense(), dense.T @ dense)
    assert (op @ x.float()).dtype == torch.float32


@given(shapes, st.sampled_from(sorted(MODES)), st.data())
def test_convolution_equals_ndimage(shape, boundary, data):
    psf = noise(*(data.draw(st.integers(1, size + 2)) for size in shape), seed=2)
    op, x = ops.Convolution(psf, shape, boundary), noise(*shape)
    expected = scipy.ndimage.convolve(x.numpy(), psf.numpy(), mode=MODES[boundary])
    np.testing.assert_allclose(op @ x, expected, atol=1e-12)
    check_consistent(op)


@given(shapes, st.sampled_from([*MODES, "open"]), st.sampled_from([0, 1e-8, 1e-4]), st.data())
def test_a_separable_psf_is_the_same_convolution(shape, boundary, defect, data):
    spare = 2 * (boundary != "open")
    lines = [noise(data.draw(st.integers(1, n + spare)), seed=n).numpy() for n in shape]
    psf = functools.reduce(np.multiply.outer, lines)
    psf = psf * (1 + defect * noise(*psf.shape).numpy())
    op = ops.Convolution(psf, shape, boundary, [n // 2 for n in psf.shape])
    x = noise(*op.input_shape)
    if boundary == "open":
        expected = scipy.signal.convolve(x.numpy(), psf, "valid")
    else:
        expected = scipy.ndimage.convolve(x.numpy(), psf, mode=MODES[boundary])
    np.testing.assert_allclose(op @ x, expected, atol=1e-12)
    np.testing.assert_allclose(op @ x.float(), expected, atol=3e-6 * np.abs(psf).sum())
    check_consistent(op)


@given(shapes, st.sampled_from([(1,), (2,), (1, 2), (3, 1)]), st.integers(1, 2))
def test_chained_differences_equal_their_matrix(shape, orders, channels):
    assume(ops.multi_indices(shape, max(orders)))
    for op in (ops.Partials(shape, orders, noise(channels, channels)), ops.Differences(shape)):
        weight, x, dense = noise(op.shape[0]), noise(3, op.shape[1], seed=1), op.to_dense()
        before = x.clone()
        torch.testing.assert_close(ops.weighted_gram(op, weight)(x), x @ dense.T * weight @ dense)
        assert x.equal(before)


@pytest.mark.parametrize("shape", [(9,), (6, 5), (3, 4, 3), (200,)])
@pytest.mark.parametrize("radius", [None, 0, 2])
def test_gaussian_blur_is_the_papers_kernel(shape, radius):
    points = np.indices(shape).reshape(len(shape), -1).T
    gaps = np.abs(points[:, None] - points)
    expected = np.exp(-(gaps**2).sum(-1) / (2 * 0.7**2)) / (2 * np.pi * 0.7**2) ** (len(shape) / 2)
    expected[gaps.max(-1) > (np.inf if radius is None else radius)] = 0
    op = ops.GaussianBlur(shape, 0.7, radius)
    np.testing.assert_allclose(op.to_dense(), expected, atol=1e-15)
    check_consistent(op)


@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
def test_gaussian_blur_boundaries(boundary):
    x = noise(150, 7)
    taps = np.exp(-0.5 * np.arange(-3, 4) ** 2) / np.sqrt(2 * np.pi)
    expected = scipy.ndimage.convolve(x.numpy(), np.outer(taps, taps), mode=MODES[boundary])
    np.testing.assert_allclose(ops.GaussianBlur(x.shape, 1, 3, boundary) @ x, expected, atol=1e-13)


@given(shapes, st.sampled_from([1, 2]), st.booleans(), st.booleans())
def test_differences_rank_and_adjoint(shape, order, diagonals, masked):
    mask = None
    if masked:
        mask = noise(*shape) > -0.8
        mask.view(-1)[0] = True
    op = ops.Differences(shape, order, diagonals=diagonals, mask=mask)
    if op.shape[0]:
        check_consistent(op)
        assert op.rank == np.linalg.matrix_rank(op.to_dense())
        weight = noise(op.shape[0]).abs()
        torch.testing.assert_close(op.weighted_gram_diagonal(weight), weight @ op.to_dense() ** 2)
    else:
        assert op.rank == 0


@pytest.mark.parametrize("order", [1, 2])
def test_differences_are_ordered_by_axis(order):
    x = noise(4, 5, 3)
    expected = torch.cat([x.diff(order, axis).flatten() for axis in range(3)])
    torch.testing.assert_close(ops.Differences(x.shape, order) @ x, expected)


def test_eight_neighbours_inside_a_mask():
    mask = (noise(5, 6) > -0.5).numpy()
    pixels = np.argwhere(mask)
    pairs = itertools.combinations(range(len(pixels)), 2)
    expected = {(a, b) for a, b in pairs if np.abs(pixels[a] - pixels[b]).max() == 1}
    rows = ops.Differences(mask.shape, diagonals=True, mask=mask).to_dense()
    assert sorted(tuple(row.nonzero()[:, 0].tolist()) for row in rows) == sorted(expected)
    grid = ops.Embedding(mask) @ torch.ones(len(pixels))
    np.testing.assert_array_equal(grid, mask)


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a,
        lambda a: a.astype(">f8"),
        torch.tensor,
        lambda a: torch.tensor(a).to_sparse(),
        sp.csc_matrix,
        sp.coo_array,
        scipy.sparse.linalg.aslinearoperator,
        pylops.MatrixMult,
    ],
)
def test_as_operator_takes_every_kind_of_matrix(convert):
    matrix = noise(4, 6).numpy()
    op = ops.as_operator(convert(matrix), (2, 3))
    np.testing.assert_allclose(op.to_dense(), matrix)
    check_consistent(op)


def test_local_function_is_read_with_few_calls():
    calls = []

    def stencil(x):
        calls.append(1)
        return 2 * x[1:, 2:] - x[:-1, :-2]

    op = ops.as_operator(stencil, (90, 80))
    x = noise(90, 80)
    np.testing.assert_allclose(op.to_scipy() @ x.flatten().numpy(), stencil(x).flatten())
    assert len(calls) < 100


def test_bad_functions_are_refused():
    with pytest.raises(ValueError, match="not linear"):
        ops.as_operator(lambda x: x + 1, 4)
    with pytest.raises(ValueError, match="not the adjoint"):
        ops.as_operator(lambda x: x.cumsum(0), 4, adjoint=lambda y: y.cumsum(0))
    with pytest.raises(ValueError, match="adjoint="):
        ops.as_operator(lambda x: np.cumsum(x.numpy()), 4)


@pytest.mark.parametrize("basis", [ops.Haar, ops.DCT])
@pytest.mark.parametrize("shape", [(8,), (7,), (6, 5)])
def test_transforms_are_orthonormal(basis, shape):
    op = basis(shape)
    torch.testing.assert_close((op.T @ op).to_dense(), torch.eye(op.shape[0]).double())
    assert ((op.T @ torch.ones(shape).double()).abs() > 1e-12).sum() == 1


def test_projector_integrates_a_shifted_gaussian():
    row, column = np.indices((48, 56)) - np.array([23.5, 27.5])[:, None, None]
    image = np.exp(-((row - 5) ** 2 + (column - 3) ** 2) / 32)
    op = ops.ParallelBeam(image.shape, 9)
    offset = np.arange(op.output_shape[1]) - (op.output_shape[1] - 1) / 2
    centre = (3 * op.angles.cos() - 5 * op.angles.sin()).numpy()[:, None]
    expected = np.sqrt(32 * np.pi) * np.exp(-((offset - centre) ** 2) / 32)
    np.testing.assert_allclose(op @ image, expected, atol=0.08)
    check_consistent(ops.ParallelBeam((2, 5, 6), [0.3, 2.0]))


def test_magnetometer_equals_an_integral_of_dipoles():
    op = ops.Magnetometer((7, 5), declination=20.0)
    prism = torch.zeros(7, 5).double()
    prism[3, 2] = 1
    nodes, weights = np.polynomial.legendre.leggauss(12)
    cube = np.stack(np.meshgrid(nodes, nodes, nodes, indexing="ij"), -1) * 0.25 + [0, 0, 0.55]
    volume = np.einsum("i,j,k->ijk", weights, weights, weights) * 0.25**3
    dip, turn = np.radians([65, 20])
    moment = np.array([np.cos(dip) * np.cos(turn), np.cos(dip) * np.sin(turn), np.sin(dip)])

    def anomaly(i, j, height):
        r = np.array([(i - 3) * 0.5, (j - 2) * 0.5, -height]) - cube
        length = np.linalg.norm(r, axis=-1)
        dipole = 3 * (r @ moment) * r[..., 2] / length**5 - moment[2] / length**3
        return 4.8e4 / (4 * np.pi) * (dipole * volume).sum()

    expected = [[anomaly(i, j, 0.7) - anomaly(i, j, 0.2) for j in range(5)] for i in range(7)]
    np.testing.assert_allclose(op @ prism, expected, rtol=1e-7)


@pytest.mark.parametrize(
    "build, word",
    [
        (lambda: ops.GaussianBlur((4, 4), -1.0), "width"),
        (lambda: ops.GaussianBlur((4, 0), 1.0), "shape"),
        (lambda: ops.GaussianBlur((4, 4), 1.0, 1.5), "radius"),
        (lambda: ops.GaussianBlur((4, 4), 1.0, boundary="wrap"), "boundary"),
        (lambda: ops.Convolution(np.ones(3), (4, 4)), "psf"),
        (lambda: ops.as_operator(np.full((2, 2), np.nan)), "NaN"),
        (lambda: ops.Differences((4, 4)) @ torch.ones(16), r"\(4, 4\)"),
    ],
)
def test_bad_arguments_are_named(build, word):
    with pytest.raises(ValueError, match=word):
        build()


@pytest.mark.parametrize("index", [[5, 2, 2, -1, 0], list(range(12))[::-1]])
def test_the_weighted_gram_of_picked_rows_equals_the_dense_one(index):
    picked = ops.Selection(torch.tensor(index), (4, 3)) @ ops.GaussianBlur((4, 3), 0.8, 2)
    weight, x, A = noise(len(index)).abs(), noise(2, 12), picked.to_dense()
    torch.testing.assert_close(ops.weighted_gram(picked, weight)(x), x @ (A.T * weight @ A))
