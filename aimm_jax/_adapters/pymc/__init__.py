"""A PyMC model as a density on its value variables, by way of PyTensor's JAX backend.

`pymc.sampling.jax` does part of this, but importing it changes `XLA_FLAGS`, and it compiles the
data into the program.
"""

from .model import read_model

__all__ = ["read_model"]
