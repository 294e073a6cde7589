"""Small models of the kinds in NumPyro's and PyMC's galleries, each beside NUTS."""
