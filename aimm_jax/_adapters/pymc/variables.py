"""What the graph alone says of a variable: its transform, its support and its prior's integral."""

# PyTensor does not mark its public names as exports, and types each variable's `owner` as optional.
# pyright: reportPrivateImportUsage=false, reportOptionalMemberAccess=false

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from jaxtyping import Int
from pymc.distributions import multivariate, transforms
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.transforms import (
    IntervalTransform,
    LogOddsTransform,
    LogTransform,
    SimplexTransform,
    Transform,
)
from pytensor.graph import Variable, ancestors

from ..._target.model import Support, support_of
from .graphs import Shapes, evaluated, fingerprint, is_constant, is_foreign

# PyMC unrolls an angle over the whole line, where its density has no finite integral.
ONE_TURN = transforms.Interval(-math.pi, math.pi)
# Where `n` and `eta` stand among the inputs of each LKJ variable.
LKJ_PARAMETERS = {"_LKJCholeskyCovRV": 1, "LKJCorrRV": 2}
# The homes of the textbook distributions, which PyMC's own tests hold to SciPy's densities.
TEXTBOOK = ("pymc.distributions.continuous", "pytensor.tensor.random.basic")
_WALLS = {LogTransform: (0, np.inf), LogOddsTransform: (0, 1), SimplexTransform: (0, 1)}
# Each joint value of the discrete variables costs one evaluation of the density.
_MOST_VALUES = 4096

_ADVICE = """Sum it out in the model. For one variable with few values, such as a change point:

    values = np.arange(n)  # all that it can take
    terms = pm.logp(pm.Poisson.dist(pm.math.switch(t < values[:, None], early, late)), y)
    pm.Potential("y", pm.math.logsumexp(terms.sum(axis=1) - np.log(n)))

For a label on each row:

    pm.Mixture("y", weights, pm.Normal.dist(means, sds), observed=y)

`pymc_extras.marginalize` does either for you."""


def is_discrete(variable: pt.TensorVariable) -> bool:
    return not variable.dtype.startswith("float")


def is_angle(model: pm.Model, variable: pt.TensorVariable) -> bool:
    return model.rvs_to_transforms[variable] is transforms.circular


def transform_of(model: pm.Model, variable: pt.TensorVariable) -> Transform | None:
    return ONE_TURN if is_angle(model, variable) else model.rvs_to_transforms[variable]


def _is_built_from(model: pm.Model, variable: pt.TensorVariable, *families: type) -> bool:
    """Short of the model's other variables. PyMC makes an operation an instance of its family."""
    others = {v for v in model.basic_RVs if v is not variable}
    parts = (v for v in ancestors([variable], others) if v.owner and v not in others)
    return any(isinstance(part.owner.op, families) for part in parts)


def is_improper(model: pm.Model, variable: pt.TensorVariable) -> bool:
    return _is_built_from(model, variable, pm.Flat, pm.HalfFlat, pm.ICAR)


def known_fault(model: pm.Model, variable: pt.TensorVariable) -> str | None:
    """Why the variable's density, free or observed, is known not to integrate to 1."""
    if is_improper(model, variable):
        return "is improper"
    if _is_built_from(model, variable, pm.CAR):
        return "has a CAR density, which PyMC leaves without its normalising constant"
    return None


def _chain(transform: Transform | None) -> list[Any]:
    return [] if transform is None else getattr(transform, "transform_list", [transform])


def added_transforms(model: pm.Model, variable: pt.TensorVariable) -> list[Transform]:
    """The transforms other than the one onto the variable's support. They may cut the prior off."""
    chain = _chain(model.rvs_to_transforms[variable])
    default = transforms._default_transform(variable.owner.op, variable)
    if not chain or default is None:
        return chain
    if default in chain[:1] or chain == _chain(default):
        return chain[len(_chain(default)) :]
    if type(chain[0]) is not type(default):
        return chain
    value = model.rvs_to_values[variable]
    ours, usual = (t.backward(value, *variable.owner.inputs) for t in (chain[0], default))
    return chain[1:] if fingerprint([ours]) == fingerprint([usual]) else chain


def ordering(model: pm.Model, variable: pt.TensorVariable) -> transforms.Ordered | None:
    """The variable's `ordered` transform, if it has one."""
    chain = _chain(model.rvs_to_transforms[variable])
    return next((t for t in chain if isinstance(t, transforms.Ordered)), None)


def sorts_exchangeable_values(model: pm.Model, variable: pt.TensorVariable) -> bool:
    """Whether all that is added is an ordering of independent draws of one distribution."""
    order, node = ordering(model, variable), variable.owner
    if order is None or order.positive or len(added_transforms(model, variable)) != 1:
        return False
    if getattr(node.op, "ndim_supp", None) != 0 or not hasattr(node.op, "dist_params"):
        return False
    return not is_users(variable) and all(
        p.ndim == 0 or p.type.broadcastable[-1] for p in node.op.dist_params(node)
    )


def is_users(variable: pt.TensorVariable) -> bool:
    """Whether its density was written outside PyMC."""
    return is_foreign(variable.owner.op) or isinstance(variable.owner.op, CustomDistRV)


def _is_imputed(variable: pt.TensorVariable) -> bool:
    return isinstance(variable.owner.op, PartialObservedRV)


def needs_check(model: pm.Model, variable: pt.TensorVariable) -> bool:
    """Whether the density is in doubt, and the variable's draws can settle it."""
    # The density of an imputed part of a joint distribution is counted with the observed part.
    if is_discrete(variable) or _is_old_lkj(variable) or _is_imputed(variable):
        return False
    if sorts_exchangeable_values(model, variable) or known_fault(model, variable):
        return False
    is_textbook = type(variable.owner.op).__module__ in TEXTBOOK
    return not is_textbook or bool(added_transforms(model, variable))


def is_elementwise(variable: pt.TensorVariable) -> bool:
    """Whether its elements are independent. A `CustomDist` with `dist=` may be a time series."""
    op = variable.owner.op
    return getattr(op, "ndim_supp", None) == 0 and not isinstance(op, CustomSymbolicDistRV)


def log_correction(model: pm.Model, variable: pt.TensorVariable, shape: tuple[int, ...]) -> float:
    """What PyMC's log density of the variable lacks, where a formula gives it."""
    if sorts_exchangeable_values(model, variable):
        # Sorting n draws multiplies their density by n!.
        return math.prod(shape[:-1]) * math.lgamma(shape[-1] + 1)
    return _lkj_correction(variable) if _is_old_lkj(variable) else 0.0


def _is_old_lkj(variable: pt.TensorVariable) -> bool:
    """PyMC 5's LKJ densities are not normalised, and its draws do not all follow them."""
    return type(variable.owner.op).__name__ in LKJ_PARAMETERS and pm.__version__.startswith("5.")


def _lkj_correction(variable: pt.TensorVariable) -> float:
    """PyMC 5 multiplies an LKJ density by its integral, where it should divide."""
    first = LKJ_PARAMETERS[type(variable.owner.op).__name__]
    parameters = variable.owner.inputs[first : first + 2]
    n, eta = (pt.get_underlying_scalar_constant_value(p).item() for p in parameters)
    # Lewandowski, Kurowicka and Joe (2009).
    log_integral = sum(
        k / 2 * math.log(math.pi)
        + math.lgamma(eta + (n - 1 - k) / 2)
        - math.lgamma(eta + (n - 1) / 2)
        for k in range(1, n)
    )
    added = pt.as_tensor(multivariate._lkj_normalizing_constant(eta, n))
    return -log_integral - float(evaluated(added))


def read_supports(model: pm.Model, shapes: Shapes) -> tuple[tuple[Support, ...], Shapes]:
    """The walls that are constants, and the shapes of the variables that a logit opens."""
    supports, intervals = [], {}
    for name, shape in shapes.items():
        transform = transform_of(model, model[name])
        walls, is_interval = _WALLS.get(type(transform)), isinstance(transform, LogOddsTransform)
        if isinstance(transform, IntervalTransform):
            low, high = transform.args_fn(*model[name].owner.inputs)
            walls = _constant(low, -np.inf), _constant(high, np.inf)
            is_interval = low is not None and high is not None
        if walls is not None:
            supports.append(support_of(name, shape, walls, is_angle(model, model[name])))
        if is_interval:
            intervals[name] = shape
    return tuple(supports), intervals


def _constant(wall: Variable | float | None, otherwise: float) -> np.ndarray | float:
    wall = pt.as_tensor(otherwise if wall is None else wall)
    return evaluated(wall) if is_constant(wall) else otherwise


def discrete_error(names: Iterable[str | None], cause: str) -> ValueError:
    return ValueError(f"Variable {', '.join(map(repr, names))} is discrete, and {cause}. {_ADVICE}")


def unused_discrete(model: pm.Model) -> list[pt.TensorVariable]:
    """Those that no density depends on, such as missing counts. They sum to 1 on their own."""
    needed = {
        x
        for v in (*model.basic_RVs, *model.potentials)
        for x in ancestors(v.owner.inputs if v.owner else ())
    }
    idle = (v for v in model.free_RVs if is_discrete(v) and v not in needed)
    return [v for v in idle if not _is_imputed(v)]


def discrete_range(model: pm.Model, variable: pt.TensorVariable) -> Any:
    """The least and the greatest value of any of the variable's elements."""
    node = variable.owner
    if isinstance(node.op, pm.Bernoulli):
        return pt.as_tensor([0, 1])
    if isinstance(node.op, pm.Categorical | pm.DiscreteUniform | pm.Binomial | pm.BetaBinomial):
        parameters = cast(Any, node.op).dist_params(node)
        if isinstance(node.op, pm.Categorical):
            return pt.stack([0, parameters[0].shape[-1] - 1])
        is_uniform = isinstance(node.op, pm.DiscreteUniform)
        low, high = parameters if is_uniform else (pt.constant(0), parameters[0])
        if set(model.free_RVs).isdisjoint(ancestors([low, high], model.basic_RVs)):
            return pt.stack([low.min(), high.max()])
    raise discrete_error([variable.name], "has no fixed, finite set of values that is known here")


def joint_values(
    supports: Mapping[str, np.ndarray], shapes: Shapes
) -> dict[str, Int[np.ndarray, "values *shape"]]:
    """Every combination of the discrete variables' values, within their `supports`."""
    if not supports:
        return {}
    sizes = {name: math.prod(shapes[name]) for name in supports}
    ranges = [range(int(a), int(b) + 1) for n, (a, b) in supports.items() for _ in range(sizes[n])]
    if sum(math.log2(len(values)) for values in ranges) > math.log2(_MOST_VALUES):
        raise discrete_error(supports, f"there are over {_MOST_VALUES:,} joint values to sum over")
    rows = np.array(list(itertools.product(*ranges)))
    columns = np.split(rows, np.cumsum(list(sizes.values()))[:-1], axis=1)
    return {n: x.reshape(len(rows), *shapes[n]) for n, x in zip(supports, columns, strict=True)}
