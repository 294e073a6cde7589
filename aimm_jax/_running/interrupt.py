"""Ctrl-C while XLA is busy.

Python handles a signal only in its main thread, between two of its own instructions, so one
compilation or one slow step would hold it up. The work therefore goes to a second thread.
"""

import atexit
import contextlib
import contextvars
import gc
import io
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# A signal that lands on another thread does not wake the main one, so it looks this often.
_POLL_SECONDS = 0.1

_local = threading.local()
_ELSEWHERE = object()


def stop_if_interrupted() -> None:
    """End the work of this thread if its caller has stopped waiting for it."""
    abandoned = getattr(_local, "abandoned", None)
    if abandoned is not None and abandoned.is_set():
        raise KeyboardInterrupt


def thread_settings() -> tuple[Any, ...]:
    """JAX's context managers, such as `enable_x64`, act on their own thread alone."""
    return jax.config.values, jax.sharding.get_abstract_mesh()


def interruptibly(work: Callable[..., T], *arguments: Any) -> T:
    """Call `work`, but let Ctrl-C raise at once. The work ends at its next `stop_if_interrupted`.

    Inside one of JAX's context managers the work stays in this thread, which alone obeys it.
    """
    if threading.current_thread() is not threading.main_thread():
        return work(*arguments)
    settings, abandoned, outcome = thread_settings(), threading.Event(), Future[Any]()

    def serve() -> None:
        _local.abandoned = abandoned
        try:
            outcome.set_result(work(*arguments) if thread_settings() == settings else _ELSEWHERE)
        except BaseException as error:
            outcome.set_exception(error)

    context = contextvars.copy_context()
    worker = threading.Thread(target=context.run, args=(serve,), name="aimm_jax", daemon=True)
    try:
        worker.start()
        while wait([outcome], _POLL_SECONDS).not_done:
            pass
    except BaseException:
        abandoned.set()
        atexit.register(_wind_down, worker)
        raise
    value = outcome.result()
    return work(*arguments) if value is _ELSEWHERE else value


def _wind_down(worker: threading.Thread) -> None:
    """Python would crash if it were torn down while the worker is in XLA.

    So an exit waits for the worker, unless Ctrl-C itself is ending the program.
    """
    dying = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
    worker.join(_POLL_SECONDS if dying and not hasattr(sys, "ps1") else None)
    if worker.is_alive():
        _die()


def _die() -> None:
    """End as Python does after Ctrl-C, exit handlers and flushes included, but for teardown."""
    atexit.unregister(_wind_down)
    atexit._run_exitfuncs()
    buffered = (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom)
    for thing in gc.get_objects():
        if issubclass(type(thing), buffered):
            with contextlib.suppress(OSError, ValueError):
                thing.flush()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.raise_signal(signal.SIGINT)
