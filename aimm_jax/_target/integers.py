"""Integers that JAX would wrap around in silence, since it has 32 bits unless float64 is on."""

import collections
import gc
import types
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.core
import jax.extend.core
import numpy as np

from .._base.jaxprs import is_jaxpr
from .._base.traced import Traced
from .._base.trees import is_traced

ADVICE = (
    "Convert it to floats, or turn on 64 bits at the top of the script: "
    '`jax.config.update("jax_enable_x64", True)`.'
)
# A density's data lie a few steps from it. This many objects are looked at, the nearest first.
_MOST_OBJECTS = 20_000
# A smaller constant may equal a wrapped value by chance.
_TELLING = 2**16


def wide_values(leaf: Any) -> np.ndarray:
    """Those elements of a NumPy integer or array of them that JAX cannot hold."""
    if not isinstance(leaf, np.ndarray | np.generic) or leaf.dtype.kind not in "iu":
        return np.zeros(0, int)
    values = np.asarray(leaf)
    return values[_wrapped(values) != values]


def require_room(leaves: Sequence[Any]) -> None:
    for leaf in leaves:
        if (wide := wide_values(leaf)).size:
            raise ValueError(
                f"The density's data hold the integer {wide[0]:,}, in an array of shape "
                f"{np.shape(leaf)}. JAX would wrap it around to {_wrapped(wide)[0]:,}. {ADVICE}"
            )


def check_integers(density: Traced, owner: Any) -> None:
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


def _is_made_of(constant: np.ndarray, source: Any) -> bool:
    """Whether it is all or part of the wrapped source. JAX may have made a scalar a float."""
    if constant.dtype.kind not in ("iu" if constant.ndim else "iuf"):
        return False
    whole, wide = _wrapped(np.asarray(source)), _wrapped(wide_values(source))
    if constant.size != whole.size or whole.size == 1:
        wide = wide[np.abs(wide.astype(float)) > _TELLING]
    is_within = np.isin(constant, whole.astype(constant.dtype)).all()
    return bool(is_within and np.isin(constant, wide.astype(constant.dtype)).any())


def _constants(program: Any, lifted: Sequence[Any] = ()) -> Iterator[np.ndarray]:
    equations = getattr(program, "jaxpr", program).eqns
    operands = (v for equation in equations for v in equation.invars)
    literals = (v.val for v in operands if isinstance(v, jax.extend.core.Literal))
    for value in (*lifted, *getattr(program, "consts", ()), *literals):
        is_plain = isinstance(value, np.ndarray | np.generic | int | float)
        if is_plain or (_is_concrete(value) and value.dtype in (np.int32, np.uint32)):
            yield np.asarray(value)
    for equation in equations:
        for inner in jax.tree.leaves(equation.params):
            if is_jaxpr(inner):
                yield from _constants(inner)


def _is_concrete(value: Any) -> bool:
    return isinstance(value, jax.Array) and not is_traced(value) and value.is_fully_addressable


def _reach(root: Any) -> Iterator[Any]:
    waiting, seen = collections.deque([root]), {id(root): root}
    while waiting:
        yield (thing := waiting.popleft())
        for part in _parts(thing):
            if len(seen) < _MOST_OBJECTS and type(part) not in (int, float, str):
                if id(part) not in seen:
                    waiting.append(part)
                seen[id(part)] = part


def _parts(thing: Any) -> list[Any]:
    kind = type(thing)
    if kind is types.FunctionType:
        space = thing.__globals__
        named = [space[name] for name in _names(thing.__code__) if name in space]
        return [thing.__closure__, thing.__defaults__, thing.__kwdefaults__, vars(thing), *named]
    if issubclass(kind, type | types.ModuleType | types.FrameType | jax.core.Tracer):
        return []
    return gc.get_referents(thing)


def _names(code: types.CodeType) -> list[str]:
    inner = (c for c in code.co_consts if isinstance(c, types.CodeType))
    return [*code.co_names, *(name for c in inner for name in _names(c))]
