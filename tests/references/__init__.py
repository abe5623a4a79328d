"""The moments of long MCMC runs, stored so that the quick tier need not repeat them.

`remake.py` writes one file for each module of tests. The slow tier runs the chains themselves.
"""

import json
import warnings
from pathlib import Path

import pyro
import pytest
import torch

from tests import helpers as h

FOLDER = Path(__file__).parent


def _log_joint(model, args, moments):
    """The density at the chain's means, which tells this model and data from others."""
    values = {name: torch.tensor(mean) for name, (mean, _) in moments.items()}
    with pyro.validation_enabled(False), torch.no_grad():
        return float(
            pyro.poutine.trace(pyro.condition(model, values)).get_trace(*args).log_prob_sum()
        )


def _rounded(values):
    short = [float(f"{value:.5g}") for value in values.flatten().tolist()]
    return torch.tensor(short).reshape(values.shape).tolist()


class Reference:
    """Called as `helpers.run_chain` is, it gives each site's `Moments`. One call for each test."""

    def __init__(self, node, long):
        self.long, self.path = long, FOLDER / f"{node.path.stem.removeprefix('test_')}.json"
        case = [part for part in node.callspec.id.split("-") if part not in ("quick", "long")]
        self.key = f"{node.originalname}[{'-'.join(case)}]"
        self.made = None

    def __call__(self, kernel, *args, **options):
        if not self.long:
            entry = json.loads(self.path.read_text()).get(self.key) if self.path.exists() else None
            assert entry, "No chain is stored; run `python -m tests.references.remake`."
            if _log_joint(kernel.model, args, entry["sites"]) == pytest.approx(entry["log joint"]):
                return {n: h.Moments(*map(torch.tensor, m)) for n, m in entry["sites"].items()}
            # Another version of torch may draw other data from the same seed.
            warnings.warn(f"The chain stored for {self.key} is for other data.", stacklevel=2)
        samples = h.run_chain(kernel, *args, **options).get_samples()
        moments = {name: h.Moments.of(draws) for name, draws in samples.items()}
        sites = {name: [_rounded(part) for part in both] for name, both in moments.items()}
        self.made = {"log joint": _log_joint(kernel.model, args, sites), "sites": sites}
        return moments
