"""A program's exact posterior, by autograd on Pyro's log density. It does not use the package."""

import pyro
import torch
from pyro import poutine
from torch.autograd.functional import hessian, jacobian
from torch.autograd.graph import saved_tensors_hooks


class Exact:
    """Over the stacked latent sites, in units of `program.unit` about a draw from the prior."""

    def __init__(self, program, X, y):
        self.program, self.args, self.sites = program, (X.double(), y.double()), {}
        with torch.random.fork_rng():
            torch.manual_seed(0)
            nodes = poutine.trace(program).get_trace(*self.args).nodes
        self.origin = {
            name: node["value"]
            for name, node in nodes.items()
            if node["type"] == "sample"
            and not node["is_observed"]
            and not poutine.util.site_is_subsample(node)
        }
        zero = torch.zeros(
            sum(value.numel() for value in self.origin.values()), dtype=torch.float64
        )
        precision, gradient = -hessian(self.log_density, zero), jacobian(self.log_density, zero)
        # obs_mask also samples the elements that were observed, and nothing reads them.
        self.used = precision.diagonal() > 0
        self.covariance = torch.linalg.inv(precision + torch.diag((~self.used).double()))
        self.centre, self.precision = self.covariance @ gradient, precision
        spots = (
            self.centre
            + torch.randn(6, len(zero), dtype=torch.float64) * torch.logspace(-2, 3, 6)[:, None]
        )
        gaps = [jacobian(self.log_density, z) - gradient + precision @ z for z in spots]
        self.is_gaussian = all(
            gap.abs().max() < 1e-6 * (precision.abs() @ (1 + z.abs())).max()
            for gap, z in zip(gaps, spots)
        )

    def values(self, z):
        parts = z.split([value.numel() for value in self.origin.values()])
        return {
            n: v + self.program.unit * p.view_as(v) for (n, v), p in zip(self.origin.items(), parts)
        }

    def trace(self, z, *args):
        # Autograd keeps copies, as the program may write into what it has saved.
        with pyro.validation_enabled(False), saved_tensors_hooks(torch.clone, lambda saved: saved):
            return poutine.trace(pyro.condition(self.program, self.values(z))).get_trace(*args)

    def log_density(self, z):
        return self.trace(z, *self.args).log_prob_sum()

    def moments(self, function):
        """The mean and standard deviation of an affine function of z."""
        value = function(self.centre)
        slope = jacobian(lambda z: function(z).flatten() + 0 * z[0], self.centre)
        return value, (slope @ self.covariance * slope).sum(1).clamp(min=0).sqrt().view_as(value)

    def site(self, name):
        if name not in self.sites:
            self.sites[name] = self.moments(
                lambda z: self.trace(z, *self.args).nodes[name]["value"]
            )
        return self.sites[name]

    def whitened(self, draws):
        """Draws of some sites, which are standard normal afterwards if they are the posterior's."""
        names = [name for name in self.origin if name in draws]
        pick = torch.cat([torch.full((v.numel(),), n in draws) for n, v in self.origin.items()])
        z = torch.cat(
            [(draws[n].double() - self.origin[n]).reshape(len(draws[n]), -1) for n in names], 1
        )
        z, pick = z[:, self.used[pick]] / self.program.unit, pick & self.used
        root = torch.linalg.cholesky(self.covariance[pick][:, pick])
        return torch.linalg.solve_triangular(root, (z - self.centre[pick]).T, upper=False).T
