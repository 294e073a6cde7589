"""Checking the user's log density and data, and sizing one evaluation of it."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._base.programs import Jitted, make_room
from .._base.staging import Partitioned, Static
from .._base.traced import Form, Traced, full_precision, trace
from .._base.trees import describe, float_dtype
from .defensive import read_start
from .host_args import HostArgs
from .integers import ADVICE, check_integers
from .returns import read_aux, read_value, split_return
from .rounding import Exact
from .space import Space
from .target import AbstractHostDensity, Target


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
    position, defensive = space.like(), read_start(start, space, key)
    if isinstance(logdensity, AbstractHostDensity):
        function = Partitioned(logdensity.traced(position))
        held = None if args is None else HostArgs(args)
        target = Target(function, held, defensive, space.dimension, has_aux=has_aux)
    else:
        density = _trace(logdensity, position, args, has_aux)
        width = max(_width(density.form, len(space.shapes)), space.dimension)
        has_gradient = _has_gradient(density, position)
        target = Target(density, None, defensive, width, None, has_aux, has_gradient)
    arrays, structure = jax.tree.flatten((target.function, target.args))
    make_room((structure, space.dimension, *map(np.shape, arrays)))
    return target


def read_exact(logdensity: Any, target: Target, args: PyTree) -> Exact | None:
    """The density of `read_target` again, in float64."""
    if target.density is None:
        return None
    each = _with_args(logdensity, args, target.has_aux)
    return next(filter(None, (Exact.of(_call_density, x, target.space.like()) for x in each)), None)


def read_map(function: Callable[..., Any], position: PyTree, args: PyTree) -> Traced:
    """The trace of a model's function of `(position, args)`, or of `position` if `args` is None."""
    return trace(_call, Partitioned((function, args)), position)


def _call(given: tuple[Any, PyTree], position: PyTree) -> Any:
    function, args = given
    return function(position) if args is None else function(position, args)


def _call_density(given: tuple[Any, ...], position: PyTree) -> tuple[Array, PyTree]:
    function, args, has_aux = given
    value, aux = split_return(_call((function.value, args.value), position), has_aux.value)
    # A weakly typed leaf would change its type on the way round a loop.
    aux = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), read_aux(aux))
    return jnp.asarray(read_value(value)).astype(float_dtype()), aux


def _with_args(logdensity: Any, args: PyTree, has_aux: bool) -> list[Partitioned]:
    """The ways to try. Python integers in `args` may be sizes or switches, and not data."""
    has_integers = any(isinstance(leaf, int) for leaf in jax.tree.leaves(args))
    each = (Partitioned(args, x) for x in (_is_number, _is_not_integer)[: 1 + has_integers])
    function = Partitioned(logdensity)
    return [Partitioned((function, held, Static(has_aux)), _is_number) for held in each]


@Jitted
def _gradient(density: Traced, position: PyTree) -> PyTree:
    """Only ever traced. Under `jit` that is done once."""
    with full_precision():
        return jax.grad(lambda x: density(x)[0])(position)


def _has_gradient(density: Traced, position: PyTree) -> bool:
    try:
        _gradient.jitted.eval_shape(density, position)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def _is_number(leaf: Any) -> bool:
    numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
    return numeric or isinstance(leaf, jax.Array | int | float)


def _is_not_integer(leaf: Any) -> bool:
    return _is_number(leaf) and not isinstance(leaf, int)


def _trace(logdensity: Any, position: PyTree, args: PyTree, has_aux: bool) -> Traced:
    if any(isinstance(leaf, np.ma.MaskedArray) for leaf in jax.tree.leaves(args)):
        raise ValueError(
            "`args` holds a masked array, and JAX has none. Pass its `compressed()` values, or its "
            "`filled()` ones and its `mask`; or wrap the function: `aimm.black_box(logdensity)`."
        )
    *hopeful, last = _with_args(logdensity, args, has_aux)

    def attempt(given: Partitioned) -> Traced:
        density = trace(_call_density, given, position)
        check_integers(density, (logdensity, args))
        return density

    try:
        for given in hopeful:
            with contextlib.suppress(TypeError, IndexError, OverflowError):
                return attempt(given)
        return attempt(last)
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
def _width(form: Form, number: int) -> int:
    """The largest array that depends on the last inputs, so many of which are the position."""
    return _widest(form.jaxpr, set(form.jaxpr.invars[-number:]))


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
