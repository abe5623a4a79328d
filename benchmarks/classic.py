"""Fit one classic model with whichever package is on the path: classic.py FILE."""

import os
import sys
import time
from pathlib import Path

import numpy as np
import torch
from _memory import peak_gib

import pyro_vbinv as vb

sys.path.append(str(Path(__file__).parent.parent / "models"))
import _classics as classics

torch.set_default_dtype(torch.float64)
name = str(np.load(sys.argv[1])["case_name"])
data, _ = classics.read(Path(os.environ["MEASUREMENTS"]) / "statistics", name)
start = time.perf_counter()
posterior = vb.fit(classics.MODELS[name][0], data, progress=False)
classics.moments(posterior, posterior.sites)
np.savez(sys.argv[1], seconds=time.perf_counter() - start, gib=peak_gib(), source=vb.__file__)
