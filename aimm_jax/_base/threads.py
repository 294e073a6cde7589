"""Work in other threads, which leaves the caller's free for Ctrl-C and for a black box.

Python handles a signal only in its main thread, between two of its own instructions, so one
compilation or one slow step would hold it up.
"""

import atexit
import contextlib
import contextvars
import gc
import io
import os
import queue
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, Generic, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")

# A signal that lands on another thread does not wake the main one, so it looks this often.
_POLL_SECONDS = 0.1

_workers = contextvars.ContextVar["Workers | None"]("workers", default=None)


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def transferable(work: Callable[P, T]) -> Callable[P, T | None]:
    """`work` for another thread, with the context and the JAX settings that this one has now.

    A setting such as `enable_x64` acts on its own thread alone. If there is one that the other
    cannot take on, such as `set_mesh`, the function does nothing and gives None.
    """
    settings, mesh = jax.config.values, jax.sharding.get_abstract_mesh()
    context = contextvars.copy_context()

    def elsewhere(*args: P.args, **kwargs: P.kwargs) -> T | None:
        own = jax.config.values
        with contextlib.ExitStack() as stack:
            for name, value in settings.items():
                manager = getattr(jax, name.removeprefix("jax_"), None)
                if own.get(name) != value and callable(manager):
                    stack.enter_context(manager(value))  # pyright: ignore[reportArgumentType]
            if (jax.config.values, jax.sharding.get_abstract_mesh()) != (settings, mesh):
                return None
            return context.copy().run(work, *args, **kwargs)

    return elsewhere


class Workers(Generic[T]):
    """Threads that each call `work`. The caller waits, and does the tasks that they hand it."""

    def __init__(self, work: Callable[[], T]) -> None:
        self._work, self._enter = work, transferable(Workers._call)
        self._threads: list[threading.Thread] = []
        self._outcomes: list[Future[T | None]] = []
        self._tasks = queue.SimpleQueue[tuple[Callable[[], object], Future[Any]] | None]()
        self.interruption: type[BaseException] | None = None

    def run(self) -> T | None:
        """Start one thread, and wait for it and all that it adds. Gives one of their values."""
        try:
            self.add()
            while not all(outcome.done() for outcome in self._outcomes):
                self._serve()
        except BaseException as error:
            is_exit = isinstance(error, SystemExit)
            self.interruption = SystemExit if is_exit else KeyboardInterrupt
            atexit.register(_Exit(self._threads))
            if is_exit:
                _join(self._threads)  # A run saves its checkpoint as it stops.
            raise
        _join(self._threads)
        first, *_ = (outcome.result() for outcome in self._outcomes)
        return first

    def add(self) -> None:
        outcome = Future[T | None]()

        def work() -> None:
            try:
                outcome.set_result(self._enter(self))
            except BaseException as error:
                outcome.set_exception(error)
            self._tasks.put(None)

        thread = threading.Thread(target=work, name="aimm_jax", daemon=True)
        thread.start()
        self._threads.append(thread)
        self._outcomes.append(outcome)

    def ask(self, task: Callable[[], R]) -> R:
        """Have the caller's thread do a task. Any thread may ask."""
        answer = Future[R]()
        self._tasks.put((task, answer))
        while self.interruption is None:
            if wait([answer], _POLL_SECONDS).done:
                return answer.result()
        raise self.interruption

    def _call(self) -> T:
        _workers.set(self)
        return self._work()

    def _serve(self) -> None:
        """Do the next task, if one comes. Ctrl-C in a task is not its failure, and passes."""
        try:
            request = self._tasks.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            return
        if request is not None:
            task, answer = request
            try:
                answer.set_result(task())
            except Exception as error:
                answer.set_exception(error)


def interruptibly(work: Callable[[], T]) -> T:
    """Call `work`, but let Ctrl-C raise at once. The work ends at its next `stop_if_interrupted`.

    It stays in this thread if that is a worker already, or if it is not `transferable`.
    """
    outcome = Workers(work).run() if _workers.get() is None else None
    return work() if outcome is None else outcome


def add_worker() -> None:
    """From a worker, start another."""
    workers = _workers.get()
    assert workers is not None
    workers.add()


def stop_if_interrupted() -> None:
    """In a worker, raise as its caller has, if that has met Ctrl-C or `sys.exit`."""
    if (workers := _workers.get()) is not None and workers.interruption is not None:
        raise workers.interruption


def way_to_caller() -> Callable[[Callable[[], R]], R]:
    """A function by which any thread can have a task done by the caller of this thread's work."""
    return (lambda task: task()) if (workers := _workers.get()) is None else workers.ask


def _join(threads: list[threading.Thread], seconds: float | None = None) -> None:
    for thread in threads:
        thread.join(seconds)


class _Exit:
    """An exit handler. Python would crash if it were torn down while a worker is in XLA.

    So an exit waits for the workers, unless Ctrl-C itself is ending the program. Then the process
    ends before its teardown: `atexit` lets go of its handlers when the last of them has run.
    """

    def __init__(self, threads: list[threading.Thread]) -> None:
        self._threads, self._is_stuck = threads, False

    def __call__(self) -> None:
        dying = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
        _join(self._threads, _POLL_SECONDS if dying and not hasattr(sys, "ps1") else None)
        self._is_stuck = any(thread.is_alive() for thread in self._threads)

    def __del__(self) -> None:
        """End as Python does after Ctrl-C, with every file flushed."""
        if not self._is_stuck:
            return
        buffered = (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom)
        for thing in gc.get_objects():
            if issubclass(type(thing), buffered):
                with contextlib.suppress(OSError, ValueError):
                    thing.flush()
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)
