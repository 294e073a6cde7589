"""Adaptive Incremental Mixture MCMC in JAX."""

from . import targets
from ._diagnostics.status import SamplingWarning, Status
from ._interop.black_box import black_box
from ._interop.likelihood import from_likelihood
from ._interop.models import from_numpyro, from_pymc
from ._interop.numpyro_kernel import numpyro_kernel
from ._kernel import kernel
from ._many import sample_many
from ._methods.paper.method import AIMM, FastAIMM
from ._methods.paper.settings import Compact, Unlimited
from ._methods.population import PopulationAIMM
from ._problem.starts import Normal, StudentT, Uniform
from ._results.compare import compare
from ._results.merge import merge
from ._results.result import Result
from ._sample import sample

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
    "black_box",
    "compare",
    "from_likelihood",
    "from_numpyro",
    "from_pymc",
    "kernel",
    "merge",
    "numpyro_kernel",
    "sample",
    "sample_many",
    "targets",
]
