"""The quantiles of a mixture of normals have the probabilities that SciPy gives them."""

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pyro_vbinv.fragments import mixture_quantiles

LEVELS = torch.tensor([1e-6, 0.025, 0.3, 0.5, 0.975, 1 - 1e-6], dtype=torch.float64)


@given(st.integers(0, 1000), st.integers(1, 8), st.floats(-2, 2), st.floats(-8, 8))
def test_quantiles_of_near_and_far_components_in_any_units(seed, count, log_spacing, log_unit):
    random = np.random.default_rng(seed)
    weights = random.dirichlet(np.full(count, 0.3), 20).T
    means = 10 ** (log_unit + log_spacing) * random.normal(size=(count, 20))
    stds = 10 ** (log_unit + random.uniform(-2, 1, (count, 20)))

    found = mixture_quantiles(*map(torch.tensor, (weights, means, stds)), LEVELS).numpy()

    reached = (weights * stats.norm.cdf(found[:, None], means, stds)).sum(1)
    assert np.abs(stats.norm.ppf(reached).T - stats.norm.ppf(LEVELS.numpy())).max() < 1e-3
