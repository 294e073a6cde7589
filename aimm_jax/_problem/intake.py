"""Checking the user's log density and data, and sizing one evaluation of it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._base.programs import make_room
from .._base.staging import Partitioned, excuse_changes
from .._base.trees import describe, float_dtype
from .defensive import read_start
from .host_args import HostArgs
from .integers import ADVICE, check_integers
from .space import Space
from .target import AbstractHostDensity, Target, call_density


def read_target(
    logdensity: Any,
    start: Any,
    space: Space,
    args: PyTree,
    key: PRNGKeyArray,
    has_aux: bool = False,
) -> Target:
    """Check the user's density against a position from `space`, and wrap it."""
    if not callable(logdensity) and not isinstance(logdensity, AbstractHostDensity):
        raise TypeError(f"`logdensity` must be a function of the position; got {logdensity!r}.")
    function = Partitioned(logdensity)
    arrays, structure = jax.tree.flatten((function, Partitioned(args, _is_number)))
    make_room((structure, space.dimension, *map(np.shape, arrays)))
    if isinstance(logdensity, AbstractHostDensity):
        held, width = None if args is None else HostArgs(args), space.dimension
    else:
        held, width = _trace(function, space, args, has_aux)
    target = Target(function, held, read_start(start, space, key), width, has_aux=has_aux)
    excuse_changes(target)
    return target


def _is_number(leaf: Any) -> bool:
    numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
    return numeric or isinstance(leaf, jax.Array | int | float)


def _is_not_integer(leaf: Any) -> bool:
    return _is_number(leaf) and not isinstance(leaf, int)


def _trace(
    function: Partitioned, space: Space, args: PyTree, has_aux: bool
) -> tuple[Partitioned | None, int]:
    """`args` as the density can take it, and the size of its largest position-dependent array."""
    if any(isinstance(leaf, np.ma.MaskedArray) for leaf in jax.tree.leaves(args)):
        raise ValueError(
            "`args` holds a masked array, and JAX has none. Pass its `compressed()` values, or its "
            "`filled()` ones and its `mask`; or wrap the function: `aimm.black_box(logdensity)`."
        )
    shapes = (jax.ShapeDtypeStruct(shape, float_dtype()) for shape in space.shapes)
    position = space.structure.unflatten(shapes)

    def attempt(traced: Callable[[Any], bool]) -> tuple[Partitioned | None, int]:
        held = None if args is None else Partitioned(args, traced)
        closed = call_density.jitted.trace(function, position, held, has_aux).jaxpr
        check_integers(closed, jax.tree.leaves((function, position, held)), (function.rest, args))
        program = closed.jaxpr
        first = len(program.invars) - len(space.shapes) - len(jax.tree.leaves(held))
        return held, max(_width(program, first, len(space.shapes)), space.dimension)

    try:
        try:
            return attempt(_is_number)
        except (TypeError, IndexError, OverflowError):
            # Python integers in `args` may be sizes or switches, which cannot be traced.
            if not any(isinstance(leaf, int) for leaf in jax.tree.leaves(args)):
                raise
            return attempt(_is_not_integer)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "JAX cannot trace `logdensity`. Write it with `jax.numpy` and without Python branches "
            "on the position, or wrap it: `aimm.black_box(logdensity)`."
        ) from error
    except OverflowError as error:
        raise ValueError(f"The density has a number too large for JAX. {ADVICE}") from error
    except (TypeError, ValueError, KeyError, IndexError, AttributeError) as error:
        if "`logdensity` must return" in str(error) or ADVICE in str(error):
            raise
        call = "logdensity(position)" if args is None else "logdensity(position, args)"
        raise (ValueError if isinstance(error, ValueError) else TypeError)(
            f"`{call}` failed on a position like those of `start`, with {describe(position)}. "
            f"Check that `start` has the structure and shapes it expects. It raised {error!r}"
        ) from error


@functools.lru_cache(maxsize=16)
def _width(program: Any, first: int, number: int) -> int:
    """The largest array that depends on `number` inputs of a jaxpr, counted from `first`."""
    return _widest(program, set(program.invars[first : first + number]))


def _widest(program: Any, varying: set[Any]) -> int:
    widest = 1
    for equation in program.eqns:
        inputs = [isinstance(v, jax.extend.core.Var) and v in varying for v in equation.invars]
        if not any(inputs):
            continue
        varying.update(equation.outvars)
        sizes = [math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars]
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            aligned = equation.primitive.name == "jit"
            flags = inputs if aligned else [True] * len(inner.invars)
            sizes.append(_widest(inner, {v for v, f in zip(inner.invars, flags, strict=True) if f}))
        widest = max(widest, *sizes, 1)
    return widest
