"""An import path of version 0.1. What it served is in `pyro_vbinv.guides`."""
