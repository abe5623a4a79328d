"""Hierarchical models through `vb.fit` against NumPyro's NUTS.

Set POSTERIORDB to the folder that models/hierarchical.py takes; otherwise the data are simulated.
"""

import os
import sys
from pathlib import Path

import numpy as np
from _harness import Result, isolated, peer, row, timed

import pyro_vbinv as vb

sys.path.append(str(Path(__file__).parent.parent / "models"))
from _hierarchies import MODELS, Data, read, simulated

# The file, and the site by which the two sides are compared.
_CASES = {
    "schools": ("eight_schools-eight_schools_noncentered", "tau"),
    "radon": ("radon_mn-radon_variable_intercept_centered", "sigma_alpha"),
    "gp_counts": ("gp_pois_regr-gp_pois_regr", "rho"),
}


def _data(name: str) -> Data:
    folder = os.environ.get("POSTERIORDB")
    return read(Path(folder) / f"{name}.json")[0] if folder else simulated(name)


def _ours(name: str, site: str, centred: bool) -> Result:
    """The first call in a new process, as the peer's is."""
    (model, options, _), data = MODELS[name], _data(name)

    def work() -> dict[str, tuple[object, object]]:
        posterior = vb.fit(model, data, centred, progress=False, **options)
        return {n: (posterior.mean(n).numpy(), posterior.std(n).numpy()) for n in posterior.sites}

    moments, seconds = timed(work)
    return {"seconds": seconds, "moments": moments[site]}


def hierarchical() -> None:
    for case, (name, site) in _CASES.items():
        data = {key: np.asarray(value) for key, value in _data(name).items()}
        for centred in (True, False) if case == "radon" else (False,):
            ours = isolated(_ours, name, site, centred)
            theirs = peer("numpyro", case_name=case, centred=centred, **data)
            quality = "{}: {:.3g} ± {:.3g} against {:.3g} ± {:.3g}".format(
                site, *ours["moments"], theirs[site].mean(), theirs[site].std()
            )
            label = f"{case}, {'centred' if centred else 'non-centred'}, NumPyro's NUTS"
            row(label, ours, theirs, "10", quality)
