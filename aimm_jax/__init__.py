"""Adaptive Incremental Mixture MCMC in JAX."""

from . import targets
from ._distributions import Normal, StudentT, Uniform
from ._kernel import kernel
from ._methods.paper import AIMM, FastAIMM
from ._methods.population import PopulationAIMM
from ._methods.settings import Compact, Unlimited
from ._result import Result
from ._sample import sample
from ._status import SamplingWarning, Status

__all__ = [
    "AIMM",
    "Compact",
    "FastAIMM",
    "Normal",
    "PopulationAIMM",
    "Result",
    "SamplingWarning",
    "Status",
    "StudentT",
    "Uniform",
    "Unlimited",
    "kernel",
    "sample",
    "targets",
]
