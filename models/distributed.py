"""A regression whose rows are spread over processes.

torchrun --standalone --nproc-per-node 2 models/distributed.py
"""

import _study as study
import torch

import pyro_vbinv as vb

args = study.options(__doc__)
X = torch.randn(400 if args.small else 100_000, 10)
y = X @ torch.arange(10.0) + torch.distributions.StudentT(3.0).sample((len(X),))

model = vb.models.SparseRegression(likelihood="student_t")
cavi = vb.DistributedCAVI(model, vb.AutoConjugate(model))
mine = slice(cavi.rank, None, cavi.world_size)  # in earnest, each process loads only its own rows
posterior = cavi.run(X[mine], y[mine])
if cavi.rank == 0:
    posterior.summary()
