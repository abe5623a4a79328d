"""The variational Bayesian lasso on the diabetes data of Efron et al. (Law and Zankin, 4.1)."""

import _study as study
import pyro
import pyro.distributions as dist
import torch
from sklearn.datasets import load_diabetes

import pyro_vbinv as vb


def model(X: torch.Tensor, y: torch.Tensor) -> None:
    gamma = pyro.param("gamma", y.std(), dist.constraints.positive)
    lam = pyro.param("lambda", 1 / y.std(), dist.constraints.positive)
    beta = pyro.sample("beta", dist.Laplace(torch.zeros(X.shape[1]), 1 / lam).to_event(1))
    pyro.sample("y", dist.Normal(X @ beta, gamma).to_event(1), obs=y)


args, data = study.options(__doc__), load_diabetes()
posterior = study.fit(
    model, torch.tensor(data.data), torch.tensor(data.target - data.target.mean())
)
print(f"(γ, λ) = ({pyro.param('gamma').item():.3f}, {pyro.param('lambda').item():.7f})")
print("paper:   (53.62, 0.0041), which omits the trace term in γ's update")
vb.plots.coefficients(posterior, labels=data.feature_names)
study.save(args.out, "diabetes")
