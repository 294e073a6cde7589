"""From the user's log density to a `Target`. Every density comes this way, once in each call.

`read_target` traces it at one position, refuses what it cannot trust in the return and the data,
and learns from the trace how large one evaluation is and whether it has a gradient.
"""

import collections
import contextlib
import functools
import gc
import math
import reprlib
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeGuard

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var, jaxprs_in_params
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._base.jaxprs import is_jaxpr
from .._base.programs import Jitted, make_room
from .._base.staging import Partitioned, Static
from .._base.traced import Form, Traced, full_precision, trace
from .._base.trees import describe, float_dtype, is_traced, namespace
from .defensive import Start, preparing, read_start
from .host import AbstractHostDensity, HostArgs
from .space import Space
from .target import Target

# What to do about an integer that JAX cannot hold.
_ADVICE = (
    "Convert it to floats, or turn on 64 bits at the top of the script: "
    '`jax.config.update("jax_enable_x64", True)`.'
)
# A density's data lie a few steps from it, so such integers are sought in the nearest objects.
_MOST_OBJECTS = 20_000
# A smaller constant may equal a wrapped value by chance.
_TELLING = 2**16

# It gives log π, or that and an `aux`, from a position and any `args`.
LogDensity = Callable[..., ArrayLike | tuple[ArrayLike, PyTree]] | AbstractHostDensity


def read_target(
    logdensity: LogDensity,
    start: Start,
    space: Space,
    args: PyTree,
    key: PRNGKeyArray,
    has_aux: bool = False,
) -> Target:
    """Check the user's density against a position from `space`, and wrap it."""
    if not callable(logdensity) and not isinstance(logdensity, AbstractHostDensity):
        raise TypeError(f"`logdensity` must be a function of the position; got {logdensity!r}.")
    position = space.like()
    with preparing(start, space, key) as start:
        if isinstance(logdensity, AbstractHostDensity):
            function = Partitioned(logdensity.traced(position))
            held, width, has_gradient = None if args is None else HostArgs(args), 1, False
        else:
            function, held = _trace(logdensity, position, args, has_aux), None
            width = _width(function.form, len(space.shapes))
            has_gradient = _has_gradient(function, position)
        defensive, width = read_start(start, space, key), max(width, space.dimension)
    target = Target(function, held, defensive, width, None, has_aux, has_gradient)
    arrays, structure = jax.tree.flatten((target.function, target.args))
    make_room((structure, space.dimension, *map(np.shape, arrays)))
    return target


def read_map(function: Callable[..., PyTree], position: PyTree, args: PyTree) -> Traced:
    """The trace of a model's function of `(position, args)`, or of `position` if `args` is None."""
    return trace(_call, Partitioned((function, args)), position)


def _call(given: tuple[Callable[..., PyTree], PyTree], position: PyTree) -> PyTree:
    function, args = given
    return function(position) if args is None else function(position, args)


def call_density(
    given: tuple[Partitioned, Partitioned, Static], position: PyTree
) -> tuple[Array, PyTree]:
    """log π and the `aux`, in one of the `ways_to_call`."""
    function, args, has_aux = given
    value, aux = split_return(_call((function.value, args.value), position), has_aux.value)
    # A weakly typed leaf would change its type on the way round a loop.
    aux = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), read_aux(aux))
    return jnp.asarray(read_value(value)).astype(float_dtype()), aux


def ways_to_call(logdensity: LogDensity, args: PyTree, has_aux: bool) -> list[Partitioned]:
    """With Python integers in `args` as data, and then as sizes or switches."""
    has_integers = any(isinstance(leaf, int) for leaf in jax.tree.leaves(args))
    each = (Partitioned(args, x) for x in (_is_number, _is_not_integer)[: 1 + has_integers])
    function = Partitioned(logdensity)
    return [Partitioned((function, held, Static(has_aux)), _is_number) for held in each]


def _is_number(leaf: object) -> bool:
    numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
    return numeric or isinstance(leaf, jax.Array | int | float)


def _is_not_integer(leaf: object) -> bool:
    return _is_number(leaf) and not isinstance(leaf, int)


def _trace(logdensity: LogDensity, position: PyTree, args: PyTree, has_aux: bool) -> Traced:
    if any(isinstance(leaf, np.ma.MaskedArray) for leaf in jax.tree.leaves(args)):
        raise ValueError(
            "`args` holds a masked array, and JAX has none. Pass its `compressed()` values, or its "
            "`filled()` ones and its `mask`; or wrap the function: `aimm.black_box(logdensity)`."
        )
    *hopeful, last = ways_to_call(logdensity, args, has_aux)

    def attempt(given: Partitioned) -> Traced:
        density = trace(call_density, given, position)
        _check_integers(density, (logdensity, args))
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
        raise ValueError(f"The density has a number too large for JAX. {_ADVICE}") from error
    except (TypeError, ValueError, KeyError, IndexError, AttributeError) as error:
        if "`logdensity` must return" in str(error) or _ADVICE in str(error):
            raise
        call = "logdensity(position)" if args is None else "logdensity(position, args)"
        raise (ValueError if isinstance(error, ValueError) else TypeError)(
            f"`{call}` failed on a position like those of `start`, with {describe(position)}. "
            f"Check that `start` has the structure and shapes it expects. It raised {error!r}"
        ) from error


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


@functools.lru_cache(maxsize=16)
def _width(form: Form, number: int) -> int:
    """The largest array that depends on the last inputs, so many of which are the position."""
    return _widest(form.jaxpr, set(form.jaxpr.invars[-number:]))


def _widest(program: Jaxpr, varying: set[Var]) -> int:
    widest = 1
    for equation in program.eqns:
        inputs = [isinstance(v, Var) and v in varying for v in equation.invars]
        if not any(inputs):
            continue
        varying.update(equation.outvars)
        sizes = [math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars]
        for inner in jaxprs_in_params(equation.params):
            aligned = equation.primitive.name == "jit"
            flags = inputs if aligned else [True] * len(inner.invars)
            sizes.append(_widest(inner, {v for v, f in zip(inner.invars, flags, strict=True) if f}))
        widest = max(widest, *sizes, 1)
    return widest


# What a density returns is read alike in its trace and on the host.


def split_return(returned: Any, has_aux: bool) -> tuple[Any, PyTree]:
    """The value and the `aux`, which is None unless it was asked for."""
    if has_aux:
        if isinstance(returned, tuple | list) and len(returned) == 2:
            return returned[0], returned[1]
        raise TypeError(
            "With `has_aux=True`, `logdensity` must return a pair `(value, aux)`; it returned "
            f"{reprlib.repr(returned)}."
        )
    if isinstance(returned, tuple) and len(returned) > 1:
        raise TypeError(
            f"`logdensity` must return one value, but it returned a tuple of {len(returned)}. To "
            "keep extras for each draw, return `(value, aux)` and pass `has_aux=True` to `sample`."
        )
    return returned, None


def read_value(value: object, shape: tuple[int, ...] = ()) -> Array | np.ndarray:
    """`value` as an array of `shape`. Axes of length 1 say nothing, and are dropped."""
    try:
        array = namespace(value).asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if not _holds(array.dtype, "real floating", "integral"):
        due = "real numbers" if shape else "a real scalar"
        raise TypeError(f"`logdensity` must return {due}; it returned {reprlib.repr(value)}.")
    if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
        due = f"shape {shape}, one value for each position" if shape else "a scalar"
        raise ValueError(
            f"`logdensity` must return {due}, but it returned shape {array.shape}. If these are "
            f"terms of the log density, `sum` them{' for each position' if shape else ''}."
        )
    return array.reshape(shape)


def read_aux(aux: PyTree) -> PyTree:
    """Every leaf as an array. On the host it is a copy, since a function may reuse its buffers."""

    def convert(leaf: object) -> Array | np.ndarray:
        array = namespace(leaf).array(leaf)
        if not _holds(array.dtype, "numeric", "bool"):
            raise TypeError(
                "`logdensity` must return an `aux` of numbers and arrays; it holds "
                f"{reprlib.repr(leaf)}."
            )
        return array

    return jax.tree.map(convert, aux)


@functools.cache
def _holds(dtype: np.dtype, *kinds: str) -> bool:
    if jnp.issubdtype(dtype, jax.dtypes.extended) or dtype.kind in "OSUmM":
        return False
    return jnp.isdtype(dtype, kinds)


# JAX has 32-bit integers unless float64 is on, and wraps larger ones around in silence.


def wide_values(leaf: object) -> np.ndarray:
    """Those elements of a NumPy integer or array of them that JAX cannot hold."""
    if not isinstance(leaf, np.ndarray | np.generic) or leaf.dtype.kind not in "iu":
        return np.zeros(0, int)
    values = np.asarray(leaf)
    return values[_wrapped(values) != values]


def require_room(leaves: Sequence[Any]) -> None:
    """Refuse data that hold such an integer."""
    for leaf in leaves:
        if (wide := wide_values(leaf)).size:
            raise ValueError(
                f"The density's data hold the integer {wide[0]:,}, in an array of shape "
                f"{np.shape(leaf)}. JAX would wrap it around to {_wrapped(wide)[0]:,}. {_ADVICE}"
            )


def _check_integers(density: Traced, owner: object) -> None:
    """Refuse a trace that reads a wrapped integer, from its data or as a constant.

    A constant has been wrapped already, so its original is sought in all that `owner` reaches.
    """
    if jax.dtypes.canonicalize_dtype(np.int64) == np.int64:
        return
    require_room(density.data)
    suspects = [x for x in _reach(owner) if wide_values(x).size]
    found = [*density.constants, *density.scalars]
    constants = list(_constants(density.jaxpr, found)) if suspects else []
    require_room([x for x in suspects if any(_is_made_of(c, x) for c in constants)])


def _wrapped(values: np.ndarray) -> np.ndarray:
    native = values.dtype.newbyteorder("=")
    return values.astype(jax.dtypes.canonicalize_dtype(native), copy=False)


def _is_made_of(constant: np.ndarray, source: object) -> bool:
    """Whether it is all or part of the wrapped source. JAX may have made a scalar a float."""
    if constant.dtype.kind not in ("iu" if constant.ndim else "iuf"):
        return False
    whole, wide = _wrapped(np.asarray(source)), _wrapped(wide_values(source))
    if constant.size != whole.size or whole.size == 1:
        wide = wide[np.abs(wide.astype(float)) > _TELLING]
    is_within = np.isin(constant, whole.astype(constant.dtype)).all()
    return bool(is_within and np.isin(constant, wide.astype(constant.dtype)).any())


def _constants(program: Jaxpr, lifted: Sequence[ArrayLike] = ()) -> Iterator[np.ndarray]:
    """Those of a jaxpr and of all within it, which may be wrapped integers."""
    equations = getattr(program, "jaxpr", program).eqns
    operands = (v for equation in equations for v in equation.invars)
    literals = (v.val for v in operands if isinstance(v, Literal))
    for value in (*lifted, *getattr(program, "consts", ()), *literals):
        is_plain = isinstance(value, np.ndarray | np.generic | int | float)
        if is_plain or (_is_concrete(value) and value.dtype in (np.int32, np.uint32)):
            yield np.asarray(value)
    for equation in equations:
        for inner in jax.tree.leaves(equation.params):
            if is_jaxpr(inner):
                yield from _constants(inner)


def _is_concrete(value: object) -> TypeGuard[Array]:
    return isinstance(value, jax.Array) and not is_traced(value) and value.is_fully_addressable


def _reach(root: object) -> Iterator[object]:
    """The objects that `root` refers to, breadth first: closures, globals and attributes."""
    waiting, seen = collections.deque([root]), {id(root): root}
    while waiting:
        yield (thing := waiting.popleft())
        for part in _parts(thing):
            if len(seen) < _MOST_OBJECTS and type(part) not in (int, float, str):
                if id(part) not in seen:
                    waiting.append(part)
                seen[id(part)] = part


def _parts(thing: object) -> list[object]:
    if type(thing) is types.FunctionType:
        space = thing.__globals__
        named = [space[name] for name in _names(thing.__code__) if name in space]
        return [thing.__closure__, thing.__defaults__, thing.__kwdefaults__, vars(thing), *named]
    if issubclass(type(thing), type | types.ModuleType | types.FrameType | jax.core.Tracer):
        return []
    return gc.get_referents(thing)


def _names(code: types.CodeType) -> list[str]:
    inner = (c for c in code.co_consts if isinstance(c, types.CodeType))
    return [*code.co_names, *(name for c in inner for name in _names(c))]
