"""Adaptive Incremental Mixture MCMC in JAX."""

from . import targets
from ._adapters.black_box import black_box
from ._adapters.likelihood import from_likelihood
from ._adapters.models import from_numpyro, from_pymc, numpyro_kernel
from ._default import PopulationAIMM
from ._diagnostics.status import SamplingWarning, Status
from ._kernel import kernel
from ._many import sample_many
from ._paper.method import AIMM, FastAIMM
from ._paper.settings import Compact, Unlimited
from ._result.combine import compare, merge
from ._result.result import Result
from ._sample import sample
from ._target.starts import Normal, StudentT, Uniform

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
