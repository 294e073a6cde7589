"""One program, two ways to run it.

Outside `jit`, loops and branches run in Python between compiled steps. A branch that is never
taken is then never compiled, and Ctrl-C, progress and checkpoints fall between steps. Inside `jit`
or `vmap`, the same code becomes `lax.while_loop`s.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.core
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ._trees import is_traced

P = ParamSpec("P")
T = TypeVar("T")

# Compilation is most of a first answer. On a CPU the older kernel emitter, less optimisation and
# barriers that outlive fusion halve it. The library fusions are slow on our thin arrays.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "cse_barrier_expander",
}


def is_eager() -> bool:
    """Whether no `jit`, `vmap` or other transformation encloses the caller."""
    with jax.core.eval_context():
        outermost = jax.extend.core.get_opaque_trace_state()
    return jax.extend.core.get_opaque_trace_state() == outermost


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


@functools.cache
def _known_options() -> dict[str, Any]:
    """XLA retires options, and refuses one that it does not know."""
    trivial, known = jax.jit(lambda: None).lower(), {}
    for name, value in _CPU_OPTIONS.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            trivial.compile({name: value})
            known[name] = value
    return known


def compiled(function: Callable[P, T], donate: int | tuple[int, ...] = ()) -> Callable[P, T]:
    """`jax.jit`, with the compiler options that only an outermost `jit` may carry."""
    nested = jax.jit(function)

    @functools.cache
    def outermost() -> Callable[P, T]:
        options = _known_options() if on_cpu() else None
        return jax.jit(function, compiler_options=options, donate_argnums=donate)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return (outermost() if is_eager() else nested)(*args, **kwargs)

    return call


def peek(scalars: T) -> T:
    """Concrete values in NumPy, where arithmetic on them compiles and dispatches nothing."""
    return scalars if is_traced(scalars) else jax.tree.map(np.asarray, scalars)


def repeat(going: Callable[[T], Bool[Array, ""]], step: Callable[[T], T], state: T) -> T:
    """`while going(state): state = step(state)`."""
    if not is_eager():
        return jax.lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def when(flag: Bool[Array, ""], step: Callable[[T], T], state: T) -> T:
    """`step(state) if flag else state`.

    Traced, it is a loop of at most one pass: under `vmap` a `cond` would always run `step`.
    """
    if not is_traced(flag):
        return step(state) if flag else state
    first: tuple[Any, T] = flag, state
    return jax.lax.while_loop(lambda c: c[0], lambda c: (np.False_, step(c[1])), first)[1]


def either(flag: Bool[Array, ""], if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond` by way of `when`: under `vmap`, a branch that no element takes does not run."""
    if not is_traced(flag):
        return if_true() if flag else if_false()
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(if_false))
    return when(flag, lambda _: if_true(), when(~flag, lambda _: if_false(), blank))


class _Static:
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
        return isinstance(other, _Static) and self._key == other._key


class Held(eqx.Module):
    """Any object, fit to cross `jit`: its arrays are traced and the rest keys the cache."""

    arrays: tuple[Any, ...]
    rest: tuple[_Static | None, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, tree: PyTree, traced: Callable[[Any], bool] = eqx.is_array) -> None:
        leaves, self.structure = jax.tree.flatten(tree)
        self.arrays = tuple(x if traced(x) else None for x in leaves)
        self.rest = tuple(None if traced(x) else _Static(x) for x in leaves)

    @property
    def value(self) -> Any:
        pairs = zip(self.arrays, self.rest, strict=True)
        return self.structure.unflatten([x if s is None else s.value for x, s in pairs])


class AbstractBatch(eqx.Module):
    """Marks arrays whose leading axis runs over chains or walkers: a mesh shards that axis."""


def replace(module: T, **fields: Any) -> T:
    """A copy of a module with some fields changed, without running its checks again."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **fields)
    return cast(T, copy)
