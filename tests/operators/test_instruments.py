"""Open boundaries, PSF centres, scan geometry and complex operators, against SciPy and NumPy."""

import warnings

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal
from skimage import transform

from pyro_vbinv import operators as ops
from pyro_vbinv.operators import describe, restore
from pyro_vbinv.operators import fixed_noise as noise
from tests.operators.test_operators import MODES, check_consistent, shapes


def complex_noise(*shape, seed=0):
    return torch.view_as_complex(noise(*shape, 2, seed=seed)).numpy()


def check_diagonal_and_description(op):
    weight, dense = noise(op.shape[0]).abs(), op.to_dense()
    if op.has_exact_diagonal:
        torch.testing.assert_close(op.weighted_gram_diagonal(weight), weight @ dense**2)
    torch.testing.assert_close(restore(describe(op)).to_dense(), dense)


@given(shapes, st.sampled_from([*sorted(MODES), "open"]), st.data())
def test_any_centre_under_any_boundary_equals_ndimage(shape, boundary, data):
    psf = noise(*(data.draw(st.integers(1, size)) for size in shape), seed=2)
    center = [data.draw(st.integers(0, size - 1)) for size in psf.shape]
    op = ops.Convolution(psf, shape, boundary, center)
    x, origin = noise(*op.input_shape), [c - n // 2 for c, n in zip(center, psf.shape)]
    whole = ndimage.convolve(
        x.numpy(), psf.numpy(), mode=MODES.get(boundary, "wrap"), origin=origin
    )
    np.testing.assert_allclose(op @ x, op.crop(whole), atol=1e-12)
    assert op.output_shape == op.crop(x).shape == shape
    check_consistent(op)
    check_diagonal_and_description(op)


def test_open_blurs_are_valid_convolutions():
    x, psf = noise(14, 16).numpy(), noise(3, 5).numpy()
    op = ops.Convolution(psf, (12, 12), "open")
    np.testing.assert_allclose(op @ x, signal.convolve2d(x, psf, "valid"), atol=1e-12)
    blur = ops.GaussianBlur((4, 6), 1.0, boundary="open")
    expected = ndimage.gaussian_filter(x, 1.0, radius=5)[5:-5, 5:-5]
    np.testing.assert_allclose(blur @ x, expected, atol=1e-7)
    np.testing.assert_array_equal(blur.crop(x), x[5:-5, 5:-5])
    check_consistent(blur)
    with pytest.raises(ValueError, match="larger than the image"):
        ops.Convolution(np.ones((9, 9)), (8, 20), "open")
    with pytest.raises(ValueError, match="must end in"):
        op.crop(np.ones((12, 12)))


def test_an_unclear_centre_is_pointed_out():
    x, box = noise(9, 9).numpy(), np.ones((4, 4))
    with pytest.warns(UserWarning, match=r"center=\(2, 2\).*center=\(1, 1\), as scipy.signal"):
        ops.Convolution(box, x.shape)
    bell = np.exp(-np.square(np.indices((8, 8)) - 4).sum(0))
    with pytest.warns(UserWarning, match="fftshift"):
        ops.Convolution(np.fft.ifftshift(bell), x.shape)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for clear in (bell, np.ones((3, 3)), np.diag([5.0, 4, 3, 2, 1])):
            ops.Convolution(clear, x.shape)
        stated = ops.Convolution(box, x.shape, center=(1, 1))
    np.testing.assert_allclose(stated @ x, signal.convolve2d(x, box, "same"), atol=1e-12)
    for center in (4, (1.5, 1.5), (1, 1, 1), "middle", -1):
        with pytest.raises(ValueError, match="center must be"):
            ops.Convolution(box, x.shape, center=center)


def discs(angles, places):
    """Exact line integrals of two discs, at signed distances `places` from the axis."""
    total = 0
    for right, down, radius in ((6.0, -4.0, 9.0), (-11.0, 3.0, 5.0)):
        offset = places - (right * np.cos(angles) - down * np.sin(angles))[:, None]
        total = total + 2 * np.sqrt((radius**2 - offset**2).clip(0))
    return total


@pytest.mark.parametrize("pixel, detector, center", [(1, 1, 24.3), (0.5, 1.25, 30), (0.8, 0.7, 35)])
def test_projections_of_discs_about_any_axis_in_any_units(pixel, detector, center):
    size, angles = round(40 / pixel), np.linspace(0, np.pi, 7, endpoint=False)
    down, right = (np.indices((8 * size, 8 * size)) - (8 * size - 1) / 2) * pixel / 8
    fine = 1.0 * (np.hypot(right - 6, down + 4) < 9) + (np.hypot(right + 11, down - 3) < 5)
    K = ops.ParallelBeam((size, size), angles, 64, center, pixel_size=pixel, detector_size=detector)
    found = (K @ transform.downscale_local_mean(fine, (8, 8))).numpy()
    expected = discs(angles, (np.arange(64) - center) * detector)
    assert np.linalg.norm(found - expected) < 0.04 * np.linalg.norm(expected)


@given(st.floats(26, 52), st.integers(6, 40), st.floats(-1, 1))
def test_the_axis_is_found_from_a_few_noisy_views(center, views, background):
    angles = np.linspace(0, np.pi, views, endpoint=False)
    sinogram = discs(angles, np.arange(80) - center) + background + 0.05 * noise(views, 80).numpy()
    assert ops.find_center(sinogram, angles) == pytest.approx(center, abs=0.15)


def test_the_axis_of_an_object_wider_than_the_detector():
    angles, places = np.linspace(0, np.pi, 91), (np.arange(60) - 33.2) / 3
    assert ops.find_center(discs(angles, places), angles) == pytest.approx(33.2, abs=0.2)
    with pytest.raises(ValueError, match="leaves the detector"):
        ops.find_center(discs(angles[:80], places), angles[:80])
    with pytest.raises(ValueError, match="Transpose"):
        ops.find_center(discs(angles, places).T, angles)


def test_degrees_are_noticed_and_long_scans_in_radians_are_not():
    for degrees in (np.arange(0, 180, 6), np.linspace(-60, 60, 41), np.linspace(0, 179.3, 50)):
        with pytest.warns(UserWarning, match="degrees.*deg2rad"):
            ops.ParallelBeam((4, 4), degrees)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for radians in (
            np.linspace(0, 6 * np.pi, 50),
            np.arange(60) * np.pi * 0.6180339887,
            [0, 1, 2],
        ):
            ops.ParallelBeam((4, 4), radians)
    for options in ({"center": 295.5}, {"pixel_size": 0}, {"detector_size": -1}):
        with pytest.raises(ValueError, match=next(iter(options))):
            ops.ParallelBeam((4, 4), 3, **options)


@given(shapes, st.integers(0, 3), st.booleans())
def test_fourier_equals_numpy(shape, count, centered):
    mask, axes = (noise(*shape) > -0.3).numpy(), tuple(range(-len(shape), 0))
    mask.flat[0] = True
    coils, z = complex_noise(count, *shape, seed=1) if count else None, complex_noise(*shape)
    op, images = ops.Fourier(shape, mask, coils, centered=centered), coils * z if count else z
    spectra = np.fft.fftn(
        np.fft.ifftshift(images, axes) if centered else images, axes=axes, norm="ortho"
    )
    expected = (np.fft.fftshift(spectra, axes) if centered else spectra)[..., mask]
    np.testing.assert_allclose(op @ z, expected, atol=1e-12)
    check_consistent(op)
    check_diagonal_and_description(op)
    weight = noise(op.shape[0] // 2).abs().repeat_interleave(2)
    torch.testing.assert_close(op.weighted_gram_diagonal(weight), weight @ op.to_dense() ** 2)


MATRIX = complex_noise(5, 3)
COMPLEX = {
    "array": lambda: ops.as_operator(MATRIX),
    "tensor": lambda: ops.as_operator(torch.tensor(MATRIX.conj()).conj()),
    "sparse": lambda: ops.as_operator(sp.csr_matrix(MATRIX)),
    "function": lambda: ops.as_operator(lambda z: torch.tensor(MATRIX) @ z, 3),
    "pylops": lambda: ops.as_operator(pylops.MatrixMult(MATRIX, dtype=complex)),
}


@pytest.mark.parametrize("kind", COMPLEX)
def test_complex_operators_from_anything(kind):
    op, z, w = COMPLEX[kind](), complex_noise(3, seed=1), complex_noise(5, seed=2)
    np.testing.assert_allclose(op @ z, MATRIX @ z, atol=1e-12)
    np.testing.assert_allclose(op @ z.real, MATRIX @ z.real, atol=1e-12)
    np.testing.assert_allclose(op.T @ w, MATRIX.conj().T @ w, atol=1e-12)
    check_consistent(op)


def test_a_real_operator_takes_complex_arrays_and_binning_takes_means():
    z, op = complex_noise(4, 6), ops.Binning((4, 6), (2, 3))
    np.testing.assert_allclose(op @ z, z.reshape(2, 2, 2, 3).mean((1, 3)), atol=1e-12)
    check_consistent(op)
    with pytest.raises(ValueError, match="factor must divide"):
        ops.Binning((4, 6), 4)
    with pytest.raises(ValueError, match="coils has shape"):
        ops.Fourier((4, 6), coils=z)
    with pytest.raises(ValueError, match="mask has shape"):
        ops.Fourier((4, 6), np.ones(4))
