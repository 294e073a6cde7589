"""The walls of a model's free variables, as far as they are constants."""

# PyTensor does not mark its public names as exports.
# pyright: reportPrivateImportUsage=false

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob import transforms
from pytensor.graph import Constant, ancestors

from ..._target.model import Support, support_of
from . import priors

_WALLS = {
    transforms.LogTransform: (0, np.inf),
    transforms.LogOddsTransform: (0, 1),
    transforms.SimplexTransform: (0, 1),
}


def read_supports(model: Any, shapes: dict[str, tuple[int, ...]]) -> tuple[Support, ...]:
    found = []
    for name, shape in shapes.items():
        transform = priors.transform_of(model, model[name])
        walls: Any = _WALLS.get(type(transform))
        if isinstance(transform, transforms.IntervalTransform):
            low, high = transform.args_fn(*model[name].owner.inputs)
            walls = _constant(low, -np.inf), _constant(high, np.inf)
        if walls is not None:
            found.append(support_of(name, shape, walls, priors.is_angle(model, model[name])))
    return tuple(found)


def intervals(model: Any, shapes: dict[str, tuple[int, ...]]) -> dict[str, tuple[int, ...]]:
    """The shapes of the variables that a logit opens."""

    def is_interval(variable: Any) -> bool:
        transform = priors.transform_of(model, variable)
        if isinstance(transform, transforms.IntervalTransform):
            return all(wall is not None for wall in transform.args_fn(*variable.owner.inputs))
        return isinstance(transform, transforms.LogOddsTransform)

    return {name: shape for name, shape in shapes.items() if is_interval(model[name])}


def _constant(wall: Any, otherwise: float) -> Any:
    wall = pt.as_tensor(otherwise if wall is None else wall)
    if isinstance(wall, Constant):
        return wall.data
    is_fixed = all(v.owner or isinstance(v, Constant) for v in ancestors([wall]))
    return wall.eval(mode="FAST_COMPILE") if is_fixed else otherwise
