"""What the host keeps for one run outside `jit`, where that run's callbacks can find it.

Runs share compiled programs, so a program is told whose it is by a number: the ticket.
"""

import itertools
import math
import time
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .derived import Derived

T = TypeVar("T")

_tickets = itertools.count(1)
_ledgers: "weakref.WeakValueDictionary[int, Ledger]" = weakref.WeakValueDictionary()


class Allowance:
    """The evaluations that one step of a run may make. Every batch asks before it is evaluated.

    After one refusal all are refused: the step is lost, and should end as cheaply as it can.
    """

    def __init__(
        self, calls: float = math.inf, deadline: float = math.inf, seconds_a_call: float = 0.0
    ) -> None:
        self._calls, self._deadline, self._seconds_a_call = calls, deadline, seconds_a_call
        self.asked, self.used, self.refused = 0, 0, False

    def admit(self, number: int) -> bool:
        late = time.monotonic() + number * self._seconds_a_call > self._deadline
        self.refused |= number > 0 and (late or self.used + number > self._calls)
        self.asked += number
        self.used += 0 if self.refused else number
        return not self.refused


class Ledger:
    """`error` is what a function on the host has raised: across XLA it would lose its type.

    `on_caller` runs a task in the thread that called `sample`.
    """

    def __init__(self, has_aux: bool = False) -> None:
        self.ticket: Any = np.asarray(next(_tickets), np.int32)
        self.allowance = Allowance()
        self.derived = Derived() if has_aux else None
        self.error: BaseException | None = None
        self.on_caller: Callable[[Callable[[], Any]], Any] = lambda task: task()
        self._seconds, self._calls = 0.0, 0
        _ledgers[int(self.ticket)] = self

    @staticmethod
    def of(ticket: Any) -> "Ledger | None":
        """None once the run has been abandoned."""
        return _ledgers.get(int(np.asarray(ticket)))

    def call(self, task: Callable[[], T], number: int) -> T:
        """Have the caller's thread make `number` calls of a function on the host, and time them."""
        began = time.perf_counter()
        outcome = self.on_caller(task)
        self._seconds += time.perf_counter() - began
        self._calls += number
        return outcome

    @property
    def seconds_a_call(self) -> float | None:
        """None until a function on the host has been called."""
        return self._seconds / self._calls if self._seconds else None

    def raise_pending(self) -> None:
        if self.error is not None:
            raise self.error


def admit(ticket: Any, number: Any, _: Any) -> np.bool_:
    """For a callback. Its last argument ties it to one batch, so that XLA cannot share it."""
    ledger = Ledger.of(ticket)
    return np.bool_(ledger is not None and ledger.allowance.admit(int(np.asarray(number))))
