"""All that is read of PyMC and PyTensor beyond their public names. A test holds each in place."""

# PyTensor does not mark its public names as exports.
# pyright: reportPrivateImportUsage=false

from typing import Any

import pytensor.tensor as pt
from pymc.distributions import dist_math, multivariate, transforms

# Under this rewrite an invalid parameter gives a density of zero, as in PyMC's own samplers.
NO_RAISING = "local_check_parameter_to_ninf_switch"

# Operations that are known by the name of their class.
IMPROPER = ("FlatRV", "HalfFlatRV", "ICARRV")
CAR, IMPUTED = "CARRV", "PartialObservedRV"
CUSTOM, DERIVED = "CustomDistRV", "CustomSymbolicDistRV"
BERNOULLI, CATEGORICAL, UNIFORM = "BernoulliRV", "CategoricalRV", "DiscreteUniformRV"
COUNTS = ("BinomialRV", "BetaBinomialRV")
# Where `n` and `eta` stand among the inputs of each LKJ variable.
LKJ_PARAMETERS = {"_LKJCholeskyCovRV": 1, "LKJCorrRV": 2}
# The homes of the textbook distributions, which PyMC's own tests hold to SciPy's densities.
TEXTBOOK = ("pymc.distributions.continuous", "pytensor.tensor.random.basic")


def kind_of(variable: Any) -> str:
    return type(variable.owner.op).__name__


def descends_from(variable: Any, kind: str) -> bool:
    return any(base.__name__ == kind for base in type(variable.owner.op).__mro__)


def wraps_function(op: Any) -> bool:
    """Whether it is from `pytensor.wrap_jax`, which older releases lack."""
    return type(op).__name__ == "JAXOp"


def default_transform(variable: Any) -> Any:
    return transforms._default_transform(variable.owner.op, variable)


def lkj_constant(eta: float, n: int) -> float:
    """The term that PyMC 5 adds to an LKJ log density."""
    constant: Any = pt.as_tensor(multivariate._lkj_normalizing_constant(eta, n))
    return float(constant.eval(mode="FAST_COMPILE"))


def spline_of(op: Any) -> Any:
    """SciPy's spline, if this is the operation of an `Interpolated` density."""
    return op.spline if isinstance(op, dist_math.SplineWrapper) else None


def tests_definiteness(op: Any) -> bool:
    """Only PyMC 5 has such an operation."""
    return isinstance(op, getattr(multivariate, "PosDefMatrix", ()))
