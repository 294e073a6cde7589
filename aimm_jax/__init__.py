"""Adaptive Incremental Mixture MCMC in JAX."""

from ._distributions import Normal, StudentT, Uniform

__all__ = ["Normal", "StudentT", "Uniform"]
