"""Reads a Pyro model by running it with symbolic tensors. Private; see `vb.guides.Site`."""
