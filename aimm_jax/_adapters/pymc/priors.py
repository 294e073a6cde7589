"""What the graph alone says about a variable's prior, its transform and its integral."""

# PyTensor does not mark its public names as exports.
# pyright: reportPrivateImportUsage=false

import math
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pytensor.graph import ancestors

from . import internals
from .graphs import fingerprint, is_foreign
from .internals import kind_of

# PyMC unrolls an angle over the whole line, where its density has no finite integral.
ONE_TURN = transforms.Interval(-math.pi, math.pi)


def is_discrete(variable: Any) -> bool:
    return not variable.dtype.startswith("float")


def is_angle(model: Any, variable: Any) -> bool:
    return model.rvs_to_transforms[variable] is transforms.circular


def transform_of(model: Any, variable: Any) -> Any:
    return ONE_TURN if is_angle(model, variable) else model.rvs_to_transforms[variable]


def _parts(model: Any, variable: Any) -> list[Any]:
    """The variable, and all that it is built from short of the model's other variables."""
    others = {v for v in model.basic_RVs if v is not variable}
    return [v for v in ancestors([variable], others) if v.owner and v not in others]


def is_improper(model: Any, variable: Any) -> bool:
    return any(kind_of(part) in internals.IMPROPER for part in _parts(model, variable))


def known_fault(model: Any, variable: Any) -> str | None:
    """Why the variable's density, free or observed, is known not to integrate to 1."""
    if is_improper(model, variable):
        return "is improper"
    if any(kind_of(part) == internals.CAR for part in _parts(model, variable)):
        return "has a CAR density, which PyMC leaves without its normalising constant"
    return None


def _chain(transform: Any) -> list[Any]:
    return [] if transform is None else getattr(transform, "transform_list", [transform])


def added_transforms(model: Any, variable: Any) -> list[Any]:
    """The transforms other than the one onto the variable's support. They may cut the prior off."""
    chain = _chain(model.rvs_to_transforms[variable])
    default = internals.default_transform(variable)
    if not chain or default is None:
        return chain
    if default in chain[:1] or chain == _chain(default):
        return chain[len(_chain(default)) :]
    if type(chain[0]) is not type(default):
        return chain
    value = model.rvs_to_values[variable]
    ours, usual = (t.backward(value, *variable.owner.inputs) for t in (chain[0], default))
    return chain[1:] if fingerprint([ours]) == fingerprint([usual]) else chain


def ordering(model: Any, variable: Any) -> Any:
    """The variable's `ordered` transform, if it has one."""
    chain = _chain(model.rvs_to_transforms[variable])
    return next((t for t in chain if isinstance(t, transforms.Ordered)), None)


def sorts_exchangeable_values(model: Any, variable: Any) -> bool:
    """Whether all that is added is an ordering of independent draws of one distribution."""
    order, node = ordering(model, variable), variable.owner
    if order is None or order.positive or len(added_transforms(model, variable)) != 1:
        return False
    if getattr(node.op, "ndim_supp", None) != 0 or not hasattr(node.op, "dist_params"):
        return False
    return not is_users(variable) and all(
        p.ndim == 0 or p.type.broadcastable[-1] for p in node.op.dist_params(node)
    )


def is_users(variable: Any) -> bool:
    """Whether its density was written outside PyMC."""
    return is_foreign(variable.owner.op) or internals.descends_from(variable, internals.CUSTOM)


def needs_check(model: Any, variable: Any) -> bool:
    """Whether the density is in doubt, and the variable's draws can settle it."""
    # The density of an imputed part of a joint distribution is counted with the observed part.
    if is_discrete(variable) or _is_old_lkj(variable) or kind_of(variable) == internals.IMPUTED:
        return False
    if sorts_exchangeable_values(model, variable) or known_fault(model, variable):
        return False
    is_textbook = type(variable.owner.op).__module__ in internals.TEXTBOOK
    return not is_textbook or bool(added_transforms(model, variable))


def is_elementwise(variable: Any) -> bool:
    """Whether its elements are independent. A `CustomDist` with `dist=` may be a time series."""
    op = variable.owner.op
    is_derived = internals.descends_from(variable, internals.DERIVED)
    return getattr(op, "ndim_supp", None) == 0 and not is_derived


def log_correction(model: Any, variable: Any, shape: tuple[int, ...]) -> float:
    """What PyMC's log density of the variable lacks, where a formula gives it."""
    if sorts_exchangeable_values(model, variable):
        # Sorting n draws multiplies their density by n!.
        return math.prod(shape[:-1]) * math.lgamma(shape[-1] + 1)
    return _lkj_correction(variable) if _is_old_lkj(variable) else 0.0


def _is_old_lkj(variable: Any) -> bool:
    """PyMC 5's LKJ densities are not normalised, and its draws do not all follow them."""
    return kind_of(variable) in internals.LKJ_PARAMETERS and pm.__version__.startswith("5.")


def _lkj_correction(variable: Any) -> float:
    """PyMC 5 multiplies an LKJ density by its integral, where it should divide."""
    first = internals.LKJ_PARAMETERS[kind_of(variable)]
    parameters = variable.owner.inputs[first : first + 2]
    n, eta = (pt.get_underlying_scalar_constant_value(p).item() for p in parameters)
    # Lewandowski, Kurowicka and Joe (2009).
    log_integral = sum(
        k / 2 * math.log(math.pi)
        + math.lgamma(eta + (n - 1 - k) / 2)
        - math.lgamma(eta + (n - 1) / 2)
        for k in range(1, n)
    )
    return -log_integral - internals.lkj_constant(eta, n)
