"""Compiling a run's programs side by side, while the next ones are still being traced."""

import contextlib
import threading
from collections.abc import Callable, Iterator

import jax
from jax.stages import Lowered
from jaxtyping import PyTree

from .._base.programs import Jitted, rehearsing
from .._base.settings import adopting, thread_settings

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
def compiling(rehearse: Callable[[], None]) -> Iterator[None]:
    """Compile each program that `rehearse` calls, in a thread of its own. JAX makes a later call
    wait for that compilation."""
    settings, threads = thread_settings(), []

    def compile_(program: Lowered) -> None:
        # A failure comes again, in the caller's thread, if the program is ever called.
        with contextlib.suppress(jax.errors.JaxRuntimeError), adopting(settings) as adopted:
            if adopted:
                program.compile()

    def begin(program: Lowered) -> None:
        threads.append(threading.Thread(target=compile_, args=(program,), daemon=True))
        threads[-1].start()

    try:
        with rehearsing(begin):
            rehearse()
        yield
    finally:
        for thread in threads:
            thread.join()
