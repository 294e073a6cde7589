"""Compiling a run's programs side by side, while the next ones are still being traced."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
from jax.stages import Lowered
from jaxtyping import PyTree

from .._base.pool import num_cores
from .._base.programs import Jitted, precompiling
from .._base.settings import adopting, thread_settings, uncollected

_local = threading.local()


@Jitted
def _notice(tree: PyTree) -> None:
    _local.noticed = True


def is_new(tree: PyTree) -> bool:
    """Whether JAX has yet to see this structure and these shapes, or has since forgotten them."""
    _local.noticed = False
    _notice.jitted.trace(tree)
    return _local.noticed


@contextlib.contextmanager
def compiling(precompile: Callable[[], None]) -> Iterator[None]:
    """Compile each program that `precompile` calls, in that order, on the cores that tracing leaves
    idle. JAX makes a later call wait for that compilation, or make it if it has not begun."""
    settings, helpers = thread_settings(), ThreadPoolExecutor(max(num_cores() - 1, 1))

    def compile_(program: Lowered) -> None:
        # A failure comes again, in the caller's thread, if the program is ever called.
        with contextlib.suppress(jax.errors.JaxRuntimeError), adopting(settings) as adopted:
            if adopted:
                program.compile()

    try:
        with precompiling(functools.partial(helpers.submit, compile_)), uncollected():
            precompile()
        yield
    finally:
        helpers.shutdown(cancel_futures=True)
