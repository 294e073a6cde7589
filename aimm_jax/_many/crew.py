"""Many runs at once, each in a thread of its own.

Only the thread that has the *turn* runs Python, since tracing a model is not safe in two threads:
NumPyro's handlers are one global stack. A run gives up its turn while it waits for a program.
"""

import collections
import contextvars
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

from .._base.pool import may_wait, num_cores
from .._base.programs import AbstractDirector, Program, director
from .._base.settings import adopting, thread_settings
from .._base.staging import on_cpu
from .._run.interrupt import stop_if_interrupted
from .._run.limits import available_bytes

# Python is a tenth of a run or more, so the turn could keep no more runs than this busy.
_MOST_RUNS = 8
_POLL_SECONDS = 0.1

Task = Callable[[int], None]


def signature(program: Program, arguments: Any) -> Hashable:
    """Equal for two calls of one compiled program."""
    leaves, structure = jax.tree.flatten(arguments)
    return program, structure, *map(jax.typeof, leaves)


class Solo(AbstractDirector):
    """One run after another, in the caller's thread. A black box or a clock counts on that."""

    def work(self, task: Task, indices: list[int]) -> None:
        self._num_sets, token = len(indices), director.set(self)
        try:
            for index in indices:
                task(index)
        finally:
            director.reset(token)

    def meet(self, run_bytes: int, result_bytes: int) -> None:
        needed, available = run_bytes + self._num_sets * result_bytes, available_bytes()
        if on_cpu() and needed > available:
            raise MemoryError(
                f"The results of {self._num_sets:,} data sets need about {needed / 1e9:,.1f} GB of "
                f"memory, and there are {available / 1e9:,.1f} GB. Lower `num_draws`, or fit a "
                "part of the catalogue at a time."
            )

    def call(self, program: Program, args: tuple, kwargs: dict[str, Any]) -> Any:
        return program.run(*args, **kwargs)


class Crew(Solo):
    """Runs that call their programs side by side. The first says how many memory can hold."""

    def __init__(self) -> None:
        self._turn = threading.Condition(threading.Lock())
        self._threads: list[threading.Thread] = []
        self._may_wait: dict[Hashable, bool] = {}
        self._num_working, self._is_full = 0, False
        self._stop: BaseException | None = None

    def work(self, task: Task, indices: list[int]) -> None:
        self._task, self._left, self._num_sets = task, collections.deque(indices), len(indices)
        self._settings, self._context = thread_settings(), contextvars.copy_context()
        try:
            self._hire()
            for thread in self._threads:
                while thread.is_alive():
                    thread.join(_POLL_SECONDS)
                    stop_if_interrupted()
        except BaseException as error:
            self._stop = error
            for thread in self._threads:
                thread.join()
        if self._stop is not None:
            raise self._stop
        # These are left if the caller has a setting of JAX's that no other thread can take on.
        Solo().work(task, list(self._left))

    def _hire(self) -> None:
        thread = threading.Thread(
            target=self._context.copy().run, args=(self._labour,), name="aimm_jax", daemon=True
        )
        self._num_working += 1
        thread.start()
        self._threads.append(thread)

    def _labour(self) -> None:
        director.set(self)
        with self._turn, adopting(self._settings):
            try:
                while self._left and not self._stop and jax.config.values == self._settings[0]:
                    self._task(self._left.popleft())
            except BaseException as error:
                self._stop = self._stop or error
            self._num_working -= 1
            self._turn.notify_all()

    def _num_runs(self, fitting: int) -> int:
        """One for each core and one for Python, if memory is `fitting` for so many."""
        return min(num_cores() + 1, _MOST_RUNS, fitting)

    def meet(self, run_bytes: int, result_bytes: int) -> None:
        super().meet(run_bytes, result_bytes)
        if not self._is_full:
            self._is_full, fitting = True, max(available_bytes() // 2 // run_bytes, 1)
            for _ in range(min(self._num_runs(fitting) - 1, len(self._left))):
                self._hire()

    def call(self, program: Program, args: tuple, kwargs: dict[str, Any]) -> Any:
        if self._stop:
            raise KeyboardInterrupt
        if (kind := signature(program, (args, kwargs))) not in self._may_wait:
            traced = program.jitted((args, kwargs)).trace(*args, **kwargs)
            self._may_wait[kind] = may_wait(traced.jaxpr.jaxpr)
        outputs = program.run(*args, **kwargs)
        if self._may_wait[kind]:
            # Two such programs at once could hang, or call a function of the user's in two threads.
            return jax.block_until_ready(outputs)
        self._turn.release()
        try:
            return jax.block_until_ready(outputs)
        finally:
            self._turn.acquire()
