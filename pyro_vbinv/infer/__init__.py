"""Fitting, posteriors and MCMC. The public names are those of `pyro_vbinv` itself."""
