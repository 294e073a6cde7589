"""Compiled functions, each with as much optimisation as its work repays.

Compilation is most of a first answer, and on a CPU it costs about 15 ms for each kernel however
little that kernel does. Only an outermost `jit` may carry options, so none apply inside a user's.
"""

import abc
import contextlib
import contextvars
import functools
import gc
import math
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Lowered

from .arrays import is_numpy, using_numpy
from .pool import num_cores, unsplit
from .processes import is_key
from .staging import is_eager, on_cpu
from .trees import float_dtype

P = ParamSpec("P")
T = TypeVar("T")

# The older kernel emitter, less optimisation and barriers that outlive fusion halve the time to
# compile. The library fusions are slow on our thin arrays.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "cse_barrier_expander",
    "xla_cpu_parallel_codegen_split_count": num_cores(),
}
# A sum in a tree takes three kernels. A user's density may need its precision; our own sums do not.
_PLAIN_SUMS = {"xla_disable_hlo_passes": "cse_barrier_expander,tree_reduction_rewriter"}
# Unoptimised code compiles four times faster and runs four times slower...
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
# ...which costs milliseconds while no matrix has more elements than this.
_SMALL = 2**18

# Programs are kept for so many densities. Each takes 30 to 100 MB.
_MOST_DENSITIES = 16

_precompiling = threading.local()
_every_jitted: "weakref.WeakSet[Jitted]" = weakref.WeakSet()
_densities: set[Hashable] = set()


class AbstractDirector(abc.ABC):
    """Conducts many runs at once, each in its own thread. Their programs are all optimised."""

    calls_singly: bool = True

    @abc.abstractmethod
    def meet(self, run_bytes: int, result_bytes: int) -> None:
        """A run is about to begin, and will need about this much memory."""

    @abc.abstractmethod
    def call(self, program: "Program", args: tuple, kwargs: dict[str, Any]) -> Any:
        """What `program.run(*args, **kwargs)` gives."""


director = contextvars.ContextVar[AbstractDirector | None]("director", default=None)


@contextlib.contextmanager
def precompiling(take: Callable[[Lowered], object]) -> Iterator[None]:
    """In this thread, a program that is called is lowered, given to `take`, and returns zeros."""
    _precompiling.take = take
    try:
        yield
    finally:
        _precompiling.take = None


def is_precompiling() -> bool:
    return getattr(_precompiling, "take", None) is not None


def _holds_keys(like: Any) -> bool:
    return jnp.issubdtype(like.dtype, jax.dtypes.prng_key)


@functools.cache
def _known_options() -> dict[str, Any]:
    """XLA retires options, and refuses one that it does not know."""
    trivial, known = jax.jit(lambda: None).lower(), {}
    is_hasty = jax.config.values.get("jax_disable_most_optimizations")
    for name, value in (_CPU_OPTIONS | _UNOPTIMISED if is_hasty else _CPU_OPTIONS).items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            trivial.compile({name: value})
            known[name] = value
    return known


class Jitted:
    """`jax.jit`, whose programs `make_room` can drop."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self._function, self._options = function, options
        self.renew()
        _every_jitted.add(self)

    def renew(self) -> None:
        """JAX keeps a function's programs for as long as that function lives."""

        @functools.wraps(self._function)
        def fresh(*args: Any, **kwargs: Any) -> Any:
            return function(*args, **kwargs)

        function = self._function
        self.jitted = jax.jit(fresh, **self._options)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.jitted(*args, **kwargs)


def make_room(density: Hashable) -> None:
    """Call this before compiling for a `density`. A service with a new closure or a new length of
    data in every call would otherwise fill its memory, and crash at the limit on mapped code."""
    if density not in _densities and len(_densities) >= _MOST_DENSITIES:
        _densities.clear()
        for each in list(_every_jitted):
            each.renew()
        gc.collect()
    _densities.add(density)


class Program(Generic[P, T]):
    """`jax.jit` of `function`. The options `if_small` apply only to small arguments."""

    def __init__(
        self,
        function: Callable[P, T],
        options: dict[str, Any],
        if_small: dict[str, Any],
        donate: tuple[int, ...] = (),
    ) -> None:
        self.function, self._nested, self._minds_size = function, Jitted(function), bool(if_small)
        self._options = options

        @functools.wraps(function)
        def on_pool(*args: Any, **kwargs: Any) -> T:
            return unsplit(self._nested.jitted, *args, **kwargs)

        @functools.cache
        def outermost(small: bool, for_cpu: bool) -> Any:
            wanted = options | if_small if small else options
            known = _known_options() if for_cpu else {}
            chosen = {name: wanted.get(name, value) for name, value in known.items()}
            body = on_pool if for_cpu else function
            return Jitted(body, compiler_options=chosen or None, donate_argnums=donate)

        self._outermost = outermost

    def like(self, function: Callable[..., Any]) -> "Program":
        """Another function, compiled as this one is when its arguments are large."""
        return Program(function, self._options, {})

    def jitted(self, arguments: Any) -> Any:
        """The `jax.jit` that a call with these arguments goes to."""
        if not is_eager():
            return self._nested.jitted
        leaves = jax.tree.leaves(arguments) if self._minds_size else ()
        small = all(math.prod(np.shape(x)[-2:]) <= _SMALL for x in leaves)
        # A catalogue calls each program thousands of times.
        is_shared = self._minds_size and director.get() is not None
        return self._outermost(small and not is_shared, on_cpu()).jitted

    def run(self, *args: P.args, **kwargs: P.kwargs) -> T:
        if is_eager() and on_cpu():
            # A program that calls the host runs on this thread if its inputs are ready. Or it
            # would hold one of XLA's, and on one core leave none for what the host asks of JAX.
            jax.block_until_ready(args)
        return self.jitted((args, kwargs))(*args, **kwargs)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        take, conductor = getattr(_precompiling, "take", None), director.get()
        if not is_eager() or (take is None and conductor is None):
            return self.run(*args, **kwargs)
        if take is None:
            assert conductor is not None
            return conductor.call(self, args, kwargs)
        take(lowered := self.jitted((args, kwargs)).lower(*args, **kwargs))
        keys = [x for x in jax.tree.leaves(args) if is_key(x)]
        return jax.tree.map(
            lambda x: keys[0] if _holds_keys(x) else np.zeros(x.shape, x.dtype), lowered.out_info
        )


def compiled(function: Callable[P, T]) -> Program[P, T]:
    """For a function that may call the user's."""
    return Program(function, {}, {})


def seldom_run(function: Callable[P, T]) -> Program[P, T]:
    """For one that may call the user's, but makes only a few hundredths of a run's evaluations."""
    return Program(function, {}, _UNOPTIMISED)


def numerical(function: Callable[P, T]) -> Program[P, T]:
    """For heavy arithmetic of our own."""
    return Program(function, _PLAIN_SUMS, {})


def bookkeeping(function: Callable[P, T], donate: tuple[int, ...] = ()) -> Program[P, T]:
    """For bookkeeping: many small operations, or few calls."""
    return Program(function, _PLAIN_SUMS, _UNOPTIMISED, donate)


def runs_in_numpy(tree: Any) -> bool:
    """Whether these arrays lie in the host's memory, and belong to a lone run outside `jit`."""
    if not is_eager() or not on_cpu() or director.get() is not None:
        return False
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    return all(x.sharding.num_devices == 1 for x in arrays)


class Portable(Program[P, T]):
    """A function that is written with `xp`. A lone run on one CPU leaves it to NumPy."""

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        if is_numpy():
            return self.function(*args, **kwargs)
        leaves, structure = jax.tree.flatten((args, kwargs))
        if not runs_in_numpy(leaves):
            return super().__call__(*args, **kwargs)
        views = [x if is_key(x) else np.asarray(x) for x in leaves]
        given = {id(view): x for view, x in zip(views, leaves, strict=True)}
        with using_numpy():
            positional, named = structure.unflatten(views)
            outputs = self.function(*positional, **named)  # pyright: ignore[reportCallIssue]
        return jax.tree.map_with_path(
            lambda path, x: given[id(x)] if id(x) in given else _narrow(path, x), outputs
        )


def _narrow(path: tuple[Any, ...], array: Any) -> np.ndarray:
    """NumPy widens as it computes, and a state keeps its types. A user's `aux` has its own."""
    array = np.asarray(array)
    if jax.tree_util.GetAttrKey("aux") in path:
        return array
    dtype = {"f": float_dtype(), "i": np.int32}.get(array.dtype.kind, array.dtype)
    return array.astype(dtype, copy=False)


def portable(function: Callable[P, T]) -> Program[P, T]:
    """For bookkeeping and fits that are written with `xp`."""
    return Portable(function, _PLAIN_SUMS, {})
