"""Discrete free variables, which are summed out of the density and drawn again afterwards."""

# PyTensor does not mark its public names as exports.
# pyright: reportPrivateImportUsage=false

import itertools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytensor.tensor as pt
from jaxtyping import Array, Float, Int
from pytensor.graph import ancestors

from ..seeds import key_of
from . import internals
from .graphs import Values
from .internals import kind_of
from .priors import is_discrete

# Each joint value of the discrete variables costs one evaluation of the density.
_MOST_VALUES = 4096

_ADVICE = """Sum it out in the model. For one variable with few values, such as a change point:

    values = np.arange(n)  # all that it can take
    terms = pm.logp(pm.Poisson.dist(pm.math.switch(t < values[:, None], early, late)), y)
    pm.Potential("y", pm.math.logsumexp(terms.sum(axis=1) - np.log(n)))

For a label on each row:

    pm.Mixture("y", weights, pm.Normal.dist(means, sds), observed=y)

`pymc_extras.marginalize` does either for you."""


def refusal(names: Any, cause: str) -> ValueError:
    return ValueError(f"Variable {', '.join(map(repr, names))} is discrete, and {cause}. {_ADVICE}")


def unused(model: Any) -> list[Any]:
    """Those that no density depends on, such as missing counts. They sum to 1 on their own."""
    needed = {
        x
        for v in (*model.basic_RVs, *model.potentials)
        for x in ancestors(v.owner.inputs if v.owner else ())
    }
    idle = (v for v in model.free_RVs if is_discrete(v) and v not in needed)
    return [v for v in idle if kind_of(v) != internals.IMPUTED]


def support(model: Any, variable: Any) -> Any:
    """The least and the greatest value of any of the variable's elements."""
    kind, node = kind_of(variable), variable.owner
    if kind == internals.BERNOULLI:
        return pt.as_tensor([0, 1])
    if kind == internals.CATEGORICAL:
        return pt.stack([0, node.op.dist_params(node)[0].shape[-1] - 1])
    if kind in (internals.UNIFORM, *internals.COUNTS):
        parameters = node.op.dist_params(node)
        low, high = parameters if kind == internals.UNIFORM else (pt.constant(0), parameters[0])
        if set(model.free_RVs).isdisjoint(ancestors([low, high], model.basic_RVs)):
            return pt.stack([low.min(), high.max()])
    raise refusal([variable.name], "has no fixed, finite set of values that is known here")


def joint_values(
    supports: Mapping[str, np.ndarray], shapes: Mapping[str, tuple[int, ...]]
) -> dict[str, Int[np.ndarray, "values *shape"]]:
    if not supports:
        return {}
    sizes = {name: math.prod(shapes[name]) for name in supports}
    ranges = [range(int(a), int(b) + 1) for n, (a, b) in supports.items() for _ in range(sizes[n])]
    if sum(math.log2(len(values)) for values in ranges) > math.log2(_MOST_VALUES):
        raise refusal(supports, f"there are over {_MOST_VALUES:,} joint values to sum over")
    rows = np.array(list(itertools.product(*ranges)))
    columns = np.split(rows, np.cumsum(list(sizes.values()))[:-1], axis=1)
    return {n: x.reshape(len(rows), *shapes[n]) for n, x in zip(supports, columns, strict=True)}


def draw(position: Values, grid: Values, log_joint: Float[Array, " values"]) -> dict[str, Array]:
    """Their values given the position."""
    pick = jax.random.categorical(key_of(position), log_joint)
    return {name: jnp.asarray(values)[pick] for name, values in grid.items()}
