"""A model's log density for the sampler: in JAX where that matches PyMC's own, else on the host."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.trees import float_dtype
from . import discrete
from .graphs import Data, Traced, Values
from .program import Program

# The two densities are compared at this many draws from the prior. One of them may differ, since
# a draw can lie where either loses its digits.
POINTS, _STRAYS = 8, 1


class Bound(eqx.Module):
    """A program with its data. `grid` has every joint value of the discrete variables."""

    program: Program = eqx.field(static=True)
    outputs: Traced = eqx.field(static=True)
    data: list[Any]
    grid: dict[str, Any]
    log_constant: Float[np.ndarray, ""]

    def over_grid(self, position: Values) -> Float[Array, " values"]:
        values = jax.vmap(lambda z: self.program.log_joint({**position, **z}, self.data))(self.grid)
        return jnp.where(jnp.isnan(values), -jnp.inf, values)


def logdensity(position: Values, bound: Bound) -> Float[Array, ""]:
    if bound.grid:
        return jax.nn.logsumexp(bound.over_grid(position)) + bound.log_constant
    return bound.program.log_joint(position, bound.data) + bound.log_constant


def logdensity_on_host(position: Values, bound: Bound) -> float:
    terms = bound.program.terms.evaluate(position, bound.data, "native")
    return float(sum(map(float, terms.values())) + bound.log_constant)


def constrain(position: Values, bound: Bound) -> dict[str, Array]:
    if bound.grid:
        position = {**position, **discrete.draw(position, bound.grid, bound.over_grid(position))}
    return bound.outputs(position, bound.data)


def obstacle_to_jax(program: Program, points: list[Any], data: Data) -> str | None:
    """Why the density must be left to PyMC, if it must."""
    if obstacle := program.terms.obstacle(points[0], data):
        return f"it has no JAX form ({obstacle})"
    ours = [program.compiled_terms(point, data) for point in points]
    if _mismatches(program, points, ours, data, "plain") and (
        names := _mismatches(program, points, ours, data, "stable")
    ):
        return f"the JAX form of {', '.join(map(repr, names))} does not give PyMC's values"
    return None


def _mismatches(
    program: Program, points: list[Any], ours: list[Any], data: Data, mode: str
) -> list[str]:
    counts = dict.fromkeys(program.terms.outputs, 0)
    for point, found in zip(points, ours, strict=True):
        try:
            expected = program.terms.evaluate(point, data, mode)
        except (IndexError, AssertionError) as error:
            # JAX clamps an index that is out of range, and drops assertions.
            raise ValueError(
                f"PyMC cannot evaluate the density of {_failing(program, point, data)}: "
                + str(error).partition("\n")[0]
            ) from error
        except (ArithmeticError, ValueError, NotImplementedError):
            # A matrix is singular here, say, or an operation has a JAX form alone.
            continue
        for name in counts:
            counts[name] += _differ(np.asarray(found[name]), expected[name])
    return [name for name, count in counts.items() if count > _STRAYS]


def _differ(found: np.ndarray, expected: np.ndarray) -> bool:
    if np.isfinite(found) and np.isfinite(expected):
        # A third of the digits: an ill-conditioned covariance may take the rest.
        tolerance = np.finfo(np.result_type(found, np.float32)).eps ** (1 / 3)
        return bool(abs(float(found) - float(expected)) > tolerance * (1 + abs(float(expected))))
    # Float32 overflows where PyMC's float64 does not.
    same_range = expected.dtype.itemsize <= float_dtype().itemsize
    return same_range and bool(np.isfinite(found) != np.isfinite(expected))


def _failing(program: Program, point: Values, data: Data) -> str:
    for name in program.terms.outputs:
        try:
            program.terms.only(name).evaluate(point, data)
        except (IndexError, AssertionError):
            return repr(name)
    return "the model"
