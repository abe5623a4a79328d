"""Acceleration, damping and stopping."""

import pytest
import torch

import pyro_vbinv as vb
from tests import helpers as h
from tests.fragments.test_deblurring import Y, short


def test_acceleration_saves_sweeps():
    assert h.fit(short, Y).num_iterations < h.fit(short, Y, accelerate=False).num_iterations / 2


def test_warnings():
    with pytest.warns(vb.FitWarning, match="did not converge"):
        assert not h.fit(short, Y, max_iter=2).converged
    with pytest.warns(vb.FitWarning) as caught:
        flat = h.fit(short, h.phantom(noise=400.0).data, "rows")
    assert "went flat" in str(caught[0].message) and flat.mean("x").isfinite().all()
    sharp = vb.problems.blurred(torch.randn(400).cumsum(0).diff().cumsum(0).cumsum(0), 0, 0.1)
    with pytest.warns(vb.FitWarning, match="noise level.*zero.*State the noise level"):
        h.fit(vb.models.Deblurring(sharp.operator), sharp.data)
