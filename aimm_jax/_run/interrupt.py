"""Ctrl-C while XLA is busy, and tasks that XLA hands back to the caller's thread.

Python handles a signal only in its main thread, between two of its own instructions, so one
compilation or one slow step would hold it up. The work therefore goes to a second thread.
"""

import atexit
import contextlib
import contextvars
import gc
import io
import queue
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

from .._base.settings import adopting, thread_settings

T = TypeVar("T")

# A signal that lands on another thread does not wake the main one, so it looks this often.
_POLL_SECONDS = 0.1

_local = threading.local()
_ELSEWHERE = object()


class _Caller:
    """The thread that waits for the work, and meanwhile does the tasks that the work hands it."""

    def __init__(self) -> None:
        self.abandoned = threading.Event()
        self.last_task: Callable[[], Any] | None = None
        self.tasks: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]
        self.tasks = queue.SimpleQueue()

    def ask(self, task: Callable[[], T]) -> T:
        answer = Future[T]()
        self.tasks.put((task, answer))
        while not self.abandoned.is_set():
            if wait([answer], _POLL_SECONDS).done:
                return answer.result()
        raise KeyboardInterrupt

    def serve(self) -> None:
        """Until the work has ended. Ctrl-C in a task is not the task's failure, and passes."""
        while True:
            try:
                request = self.tasks.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            if request is None:
                return
            task, answer = request
            try:
                answer.set_result(task())
            except Exception as error:
                answer.set_exception(error)


def stop_if_interrupted() -> None:
    """End the work of this thread if its caller has stopped waiting for it."""
    caller = getattr(_local, "caller", None)
    if caller is not None and caller.abandoned.is_set():
        raise KeyboardInterrupt


def before_exit(task: Callable[[], Any]) -> None:
    """Set what the caller does, once the work has stopped, if `sys.exit` cuts that work short."""
    caller = getattr(_local, "caller", None)
    if caller is not None:
        caller.last_task = task


def way_to_caller() -> Callable[[Callable[[], Any]], Any]:
    """A function by which any thread can have a task done by the caller of this thread's work."""
    caller = getattr(_local, "caller", None)
    return (lambda task: task()) if caller is None else caller.ask


def interruptibly(work: Callable[..., T], *arguments: Any) -> T:
    """Call `work`, but let Ctrl-C raise at once. The work ends at its next `stop_if_interrupted`.

    Under a setting of JAX's that another thread cannot take on, the work stays in this one.
    """
    settings, caller, outcome = thread_settings(), _Caller(), Future[Any]()

    def labour() -> None:
        _local.caller = caller
        try:
            with adopting(settings) as adopted:
                outcome.set_result(work(*arguments) if adopted else _ELSEWHERE)
        except BaseException as error:
            outcome.set_exception(error)
        caller.tasks.put(None)

    context = contextvars.copy_context()
    worker = threading.Thread(target=context.run, args=(labour,), name="aimm_jax", daemon=True)
    try:
        worker.start()
        caller.serve()
    except BaseException as error:
        caller.abandoned.set()
        atexit.register(_Exit(worker))
        if isinstance(error, SystemExit) and caller.last_task is not None:
            worker.join()
            caller.last_task()
        raise
    value = outcome.result()
    return work(*arguments) if value is _ELSEWHERE else value


class _Exit:
    """An exit handler. Python would crash if it were torn down while the worker is in XLA.

    So an exit waits for the worker, unless Ctrl-C itself is ending the program. Then the process
    ends before its teardown: `atexit` lets go of its handlers when the last of them has run.
    """

    def __init__(self, worker: threading.Thread) -> None:
        self._worker, self._is_exiting = worker, False

    def __call__(self) -> None:
        dying = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
        self._worker.join(2 * _POLL_SECONDS if dying and not hasattr(sys, "ps1") else None)
        self._is_exiting = True

    def __del__(self) -> None:
        if self._is_exiting and self._worker.is_alive():
            _die()


def _die() -> None:
    """End as Python does after Ctrl-C, with every file flushed."""
    buffered = (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom)
    for thing in gc.get_objects():
        if issubclass(type(thing), buffered):
            with contextlib.suppress(OSError, ValueError):
                thing.flush()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.raise_signal(signal.SIGINT)
