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
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr
from jax.stages import Lowered, Wrapped
from jax.tree_util import KeyPath
from jaxtyping import Array, PyTree

from .arrays import in_jax, is_numpy, one_blas_thread, using_numpy, xp
from .jaxprs import may_wait, unsplit
from .staging import is_eager, on_cpu, on_host
from .threads import num_cores, transferable
from .trees import float_dtype, is_key

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")
CompilerOptions = dict[str, str | int | bool]

# The older kernel emitter, less optimisation and barriers that outlive fusion halve the time to
# compile. The library fusions are slow on our thin arrays.
_CPU_OPTIONS: CompilerOptions = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "cse_barrier_expander",
    "xla_cpu_parallel_codegen_split_count": num_cores(),
}
# A sum in a tree takes three kernels. A user's density may need its precision; our own sums do not.
_PLAIN_SUMS: CompilerOptions = {
    "xla_disable_hlo_passes": "cse_barrier_expander,tree_reduction_rewriter"
}
# Unoptimised code compiles four times faster and runs four times slower...
_UNOPTIMISED: CompilerOptions = {"xla_backend_optimization_level": 0}
# ...which costs milliseconds while no matrix has more elements than this.
_SMALL = 2**18

# Programs are kept for so many densities. Each takes 30 to 100 MB.
_MOST_DENSITIES = 16

_every_jitted: "weakref.WeakSet[Jitted]" = weakref.WeakSet()
_densities: set[Hashable] = set()
_can_overlap = weakref.WeakKeyDictionary[Jaxpr, bool]()
_was_traced = contextvars.ContextVar[bool]("was_traced")
_precompiler = contextvars.ContextVar[Callable[[Lowered], object] | None](
    "precompiler", default=None
)


class AbstractScheduler(abc.ABC):
    """Decides when the runs of `sample_many` call their programs. Those are all optimised."""

    calls_singly: bool = True

    @abc.abstractmethod
    def admit(self, run_bytes: int, result_bytes: int) -> None:
        """A run is about to begin, and will need about this much memory."""

    @abc.abstractmethod
    def call(self, program: "Program[..., T]", args: tuple, kwargs: dict[str, PyTree]) -> T:
        """What `program.run(*args, **kwargs)` gives."""


current_scheduler = contextvars.ContextVar[AbstractScheduler | None]("scheduler", default=None)


@functools.cache
def _known_options() -> CompilerOptions:
    """XLA retires options, and refuses one that it does not know."""
    is_hasty = jax.config.values.get("jax_disable_most_optimizations")
    trivial, known = (
        jax.jit(lambda: None).lower(),
        _CPU_OPTIONS | (_UNOPTIMISED if is_hasty else {}),
    )
    while known:
        try:
            trivial.compile(known)
            break
        except jax.errors.JaxRuntimeError as error:
            rest = {name: value for name, value in known.items() if name not in str(error)}
            known = rest if len(rest) < len(known) else {}
    return known


class Jitted(Generic[P, T]):
    """`jax.jit`, whose programs `make_room` can drop."""

    def __init__(self, function: Callable[P, T], **options: Any) -> None:
        self._function, self._options = function, options
        self.renew()
        _every_jitted.add(self)

    def renew(self) -> None:
        """JAX keeps a function's programs for as long as that function lives."""

        @functools.wraps(self._function)
        def fresh(*args: P.args, **kwargs: P.kwargs) -> T:
            return function(*args, **kwargs)

        function = self._function
        self.jitted = jax.jit(fresh, **self._options)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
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
        options: CompilerOptions,
        if_small: CompilerOptions,
        donate: tuple[int, ...] = (),
    ) -> None:
        self.function, self._nested, self._minds_size = function, Jitted(function), bool(if_small)
        self._options = options

        @functools.wraps(function)
        def on_pool(*args: P.args, **kwargs: P.kwargs) -> T:
            return unsplit(self._nested.jitted, *args, **kwargs)

        @functools.cache
        def outermost(small: bool, for_cpu: bool) -> Jitted[P, T]:
            wanted = options | if_small if small else options
            known = _known_options() if for_cpu else {}
            chosen = {name: wanted.get(name, value) for name, value in known.items()}
            body = on_pool if for_cpu else function
            return Jitted(body, compiler_options=chosen or None, donate_argnums=donate)

        self._outermost = outermost

    def like(self, function: Callable[..., R]) -> "Program[..., R]":
        """Another function, compiled as this one is when its arguments are large."""
        return Program(function, self._options, {})

    def jitted(self, arguments: PyTree) -> Wrapped:
        """The `jax.jit` that a call with these arguments goes to."""
        if not is_eager():
            return self._nested.jitted
        leaves = jax.tree.leaves(arguments) if self._minds_size else ()
        small = all(math.prod(np.shape(x)[-2:]) <= _SMALL for x in leaves)
        # A catalogue calls each program thousands of times.
        is_shared = self._minds_size and current_scheduler.get() is not None
        return self._outermost(small and not is_shared, on_cpu()).jitted

    def run(self, *args: P.args, **kwargs: P.kwargs) -> T:
        if is_eager() and on_cpu():
            # A program that calls the host runs on this thread if its inputs are ready. Or it
            # would hold one of XLA's, and on one core leave none for what the host asks of JAX.
            jax.block_until_ready(args)
        return self.jitted((args, kwargs))(*args, **kwargs)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        if is_numpy():
            # A portable function leaves its random numbers, and its long loops, to JAX.
            outputs = in_jax(lambda: self(*args, **kwargs))
            return jax.tree.map(lambda x: x if is_key(x) else np.asarray(x), outputs)
        precompile, scheduler = _precompiler.get(), current_scheduler.get()
        if precompile is not None and is_eager():
            precompile(lowered := self.jitted((args, kwargs)).lower(*args, **kwargs))
            keys = [x for x in jax.tree.leaves(args) if is_key(x)]
            return jax.tree.map(
                lambda x: keys[0] if is_key(x) else np.zeros(x.shape, x.dtype), lowered.out_info
            )
        if scheduler is not None and is_eager():
            return scheduler.call(self, args, kwargs)
        return self.run(*args, **kwargs)


def compiled(function: Callable[P, T]) -> Program[P, T]:
    """For a function that may call the user's."""
    return Program(function, {}, {})


def seldom_run(function: Callable[P, T]) -> Program[P, T]:
    """For one that may call the user's, but makes only a few hundredths of a run's evaluations."""
    return Program(function, {}, _UNOPTIMISED)


def numerical(function: Callable[P, T]) -> Program[P, T]:
    """For heavy arithmetic of our own."""
    return Program(function, _PLAIN_SUMS, {})


def bookkeeping(function: Callable[P, T]) -> Program[P, T]:
    """For bookkeeping: many small operations, or few calls."""
    return Program(function, _PLAIN_SUMS, _UNOPTIMISED)


def _is_lone(tree: PyTree) -> bool:
    """Whether these arrays belong to a lone run on one device, outside `jit`."""
    if not is_eager() or current_scheduler.get() is not None:
        return False
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    return all(x.sharding.num_devices == 1 for x in arrays)


class Portable(Program[P, T]):
    """A function that is written with `xp`. A lone run on one CPU leaves it to NumPy."""

    is_for_host = False

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        if is_numpy():
            return self.function(*args, **kwargs)
        leaves, structure = jax.tree.flatten((args, kwargs))
        if not ((self.is_for_host or on_cpu()) and _is_lone(leaves)):
            return super().__call__(*args, **kwargs)
        views = [x if is_key(x) else np.asarray(x) for x in leaves]
        given = {id(view): x for view, x in zip(views, leaves, strict=True)}
        with using_numpy():
            positional, named = structure.unflatten(views)
            outputs = self.function(*positional, **named)  # pyright: ignore[reportCallIssue]
        return jax.tree.map_with_path(
            lambda path, x: given[id(x)] if id(x) in given else _narrow(path, x), outputs
        )


def _narrow(path: KeyPath, array: Array | np.ndarray) -> Array | np.ndarray:
    """NumPy widens as it computes, and a state keeps its types. A user's `aux` has its own."""
    if is_key(array):
        return array
    array = np.asarray(array)
    if jax.tree_util.GetAttrKey("aux") in path:
        return array
    dtype = {"f": float_dtype(), "i": np.int32}.get(array.dtype.kind, array.dtype)
    return array.astype(dtype, copy=False)


def portable(function: Callable[P, T], donate: tuple[int, ...] = ()) -> Program[P, T]:
    """For bookkeeping and fits that are written with `xp`."""
    return Portable(function, _PLAIN_SUMS, {}, donate)


def decision(function: Callable[P, T]) -> Program[P, T]:
    """For a little arithmetic whose result the host reads at once. A lone run leaves it to NumPy on
    an accelerator too, which spares a wait."""
    program = Portable(function, _PLAIN_SUMS, {})
    program.is_for_host = True
    return program


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """Tracing makes millions of objects, for which Python would sweep all that it has imported
    again and again. Within this they stay in the youngest generation."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def compiling(calls: Callable[[], object]) -> Iterator[None]:
    """Compile each program that `calls` calls, in order, on the cores that tracing leaves idle.

    There the programs are not run, and return zeros. JAX makes a later call wait for its
    compilation, or make it if it has not begun.
    """

    @transferable
    def compile_(program: Lowered) -> None:
        # A failure comes again, in the caller's thread, if the program is ever called.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            program.compile()

    helpers, context = ThreadPoolExecutor(max(num_cores() - 1, 1)), contextvars.copy_context()
    context.run(_precompiler.set, functools.partial(helpers.submit, compile_))
    try:
        with uncollected():
            context.run(calls)
        yield
    finally:
        helpers.shutdown(cancel_futures=True)


def is_new(tree: PyTree) -> bool:
    """Whether JAX has yet to see this structure and these shapes, or has since forgotten them."""
    _was_traced.set(False)
    _notice.jitted.trace(tree)
    return _was_traced.get()


@Jitted
def _notice(tree: PyTree) -> None:
    _was_traced.set(True)


def in_parts(program: Program[..., T], number: int, shared: tuple, batch: PyTree) -> list[T]:
    """`program(*shared, part, index)` for each of so many parts of the `batch`'s leading axis.

    XLA shares a loop of small kernels among a CPU's cores so badly that two halves of a batch, in
    two threads, take half the time. The parts are independent, so timing changes no result.
    """
    indices = np.arange(number, dtype=np.int32)
    if number == 1:
        return [program(*shared, batch, indices[0])]
    stacked = jax.tree.map(lambda x: x.reshape(number, -1, *x.shape[1:]), on_host(batch)), indices
    if not is_eager():
        outputs = jax.lax.map(lambda own: program(*shared, *own), stacked)
        return [jax.tree.map(lambda x, i=i: x[i], outputs) for i in range(number)]
    calls = [(*shared, *jax.tree.map(lambda x, i=i: x[i], stacked)) for i in range(number)]
    if num_cores() == 1 or _precompiler.get() is not None or not _is_lone(shared):
        return [program(*call) for call in calls]
    jitted: Any = program if isinstance(program, Portable) else program.jitted(calls[0])
    if jitted is not program and not _can_overlap.get(jaxpr := jitted.trace(*calls[0]).jaxpr):
        # Not at its first call, or both threads would compile it. Nor if it may wait: two such
        # programs at once could hang, or call a function of the user's in two threads.
        if jaxpr not in _can_overlap:
            _can_overlap[jaxpr] = not may_wait(jaxpr)
        return [program(*call) for call in calls]

    def every_other(first: int) -> list[T]:
        return [jax.block_until_ready(jitted(*call)) for call in calls[first::2]]

    with ThreadPoolExecutor(1) as helper, one_blas_thread():
        later = helper.submit(transferable(every_other), 1)
        even, odd = every_other(0), later.result() or every_other(1)
    return [(even, odd)[i % 2][i // 2] for i in range(number)]


@portable
def _concatenate(parts: list[T]) -> T:
    return jax.tree.map(lambda *x: xp.concatenate(x), *parts)


def joined(parts: Sequence[T]) -> T:
    """Along the leading axis."""
    return parts[0] if len(parts) == 1 else _concatenate(list(parts))
