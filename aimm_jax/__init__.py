"""Adaptive Incremental Mixture MCMC in JAX."""

from . import targets
from ._distributions import Normal, StudentT, Uniform
from ._methods.population import PopulationAIMM
from ._result import Result
from ._sample import sample
from ._status import SamplingWarning, Status

__all__ = [
    "Normal",
    "PopulationAIMM",
    "Result",
    "SamplingWarning",
    "Status",
    "StudentT",
    "Uniform",
    "sample",
    "targets",
]
