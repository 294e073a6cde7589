"""One program, two ways to run it.

Outside `jit`, loops and branches run in Python between compiled steps. A branch that is never
taken is then never compiled, and Ctrl-C, progress and checkpoints fall between steps. Inside `jit`
or `vmap`, the same code becomes `lax.while_loop`s.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

import equinox as eqx
import jax
import jax.core
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, ArrayLike, Bool, PyTree

from .trees import is_traced

S = TypeVar("S")
T = TypeVar("T")
# A condition: an array where it may be traced, and NumPy's scalar where the host knows it.
Flag = Bool[Array, ""] | np.bool_


def is_eager() -> bool:
    """Whether no `jit`, `vmap` or other transformation encloses the caller."""
    with jax.core.eval_context():
        outermost = jax.extend.core.get_opaque_trace_state()
    return jax.extend.core.get_opaque_trace_state() == outermost


def platform() -> str:
    """The kind of device on which a run would be made, which `jax.default_device` may decide."""
    chosen = jax.default_device.value
    return getattr(chosen, "platform", chosen or jax.default_backend())


def on_cpu() -> bool:
    return platform() == "cpu"


def can_call_host() -> bool:
    """A callback needs JAX's CPU platform, which `JAX_PLATFORMS` may have left out."""
    return "cpu" in _platforms()


def _platforms() -> list[str]:
    return str(jax.config.values["jax_platforms"] or "cpu").split(",")


def on_host(scalars: T) -> T:
    """Concrete values in NumPy, where arithmetic on them compiles and dispatches nothing."""
    return scalars if is_traced(scalars) else jax.tree.map(np.asarray, scalars)


def repeat(going: Callable[[T], Bool[Array, ""]], step: Callable[[T], T], state: T) -> T:
    """`while going(state): state = step(state)`."""
    if not is_eager():
        return jax.lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def when(flag: Flag | bool, step: Callable[[T], T], state: T) -> T:
    """`step(state) if flag else state`.

    Traced, it is a loop of at most one pass: under `vmap` a `cond` would always run `step`.
    """
    if not is_traced(flag):
        return step(state) if flag else state
    first: tuple[Any, T] = flag, state
    return jax.lax.while_loop(lambda c: c[0], lambda c: (np.False_, step(c[1])), first)[1]


def either(flag: Any, if_true: Callable[[S], T], if_false: Callable[[S], T], operand: S) -> T:
    """`lax.cond` by way of `when`: under `vmap`, a branch that no element takes does not run."""
    if not is_traced(flag):
        return if_true(operand) if flag else if_false(operand)

    def tied(branch: Callable[[S], T]) -> Callable[[T], T]:
        # XLA would lift work that ignores the loop's carry out of the loop, and always do it.
        return lambda carry: branch(jax.lax.optimization_barrier((carry, operand))[1])

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(if_false, operand))
    return when(flag, tied(if_true), when(~flag, tied(if_false), blank))


def apart(function: Callable[[S], T], operand: S) -> T:
    """`function(operand)`, compiled once and not into every kernel that reads it.

    Inside a user's `jit` the CPU's compiler drops barriers before it fuses, but it keeps a call.
    """
    if not on_cpu():
        return jax.lax.optimization_barrier(function(operand))
    with set_xla_metadata(inlineable="false"):
        return jax.jit(function)(operand)


class Static:
    """A value in a cache key: compared by equality if it has a hash, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


class AbstractCarried(eqx.Module):
    """A private module that passes between compiled steps, hundreds of times a run.

    Equinox checks every attribute read, in Python, so as to make bound methods pytrees. No method
    of these crosses `jit`, and the checks would be a tenth of a short run.
    """

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__


class Partitioned(AbstractCarried):
    """Any object, fit to cross `jit`: its arrays are traced and the rest keys the cache.

    A program would not see an edit of the rest, so a user's object goes through `trace` first.
    """

    arrays: tuple[ArrayLike | None, ...]
    rest: tuple[Static | None, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, tree: PyTree, traced: Callable[[object], bool] = eqx.is_array) -> None:
        leaves, self.structure = jax.tree.flatten(tree)
        self.arrays = tuple(x if traced(x) else None for x in leaves)
        self.rest = tuple(None if traced(x) else Static(x) for x in leaves)

    @property
    def value(self) -> Any:
        pairs = zip(self.arrays, self.rest, strict=True)
        return self.structure.unflatten([x if s is None else s.value for x, s in pairs])


class AbstractBatch(AbstractCarried):
    """Marks arrays whose leading axis runs over chains or walkers: a mesh shards that axis."""


def replace(module: T, **fields: object) -> T:
    """A copy of a module with some fields changed, without running its checks again."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **fields)
    return cast(T, copy)
