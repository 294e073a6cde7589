"""Runs each row in a process of its own, so that one which is slow or crashes spoils no other.

Compilation is most of a row's time, and needs a core but not the card. So a batch of rows makes
its first calls side by side, and each timed row then has the machine to itself for its second.
"""

import dataclasses
import multiprocessing
import os
import pkgutil
import time
import traceback
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any

# The part of a timed batch's allowance in which its first calls must end.
FIRST_CALLS = 0.6
# A turn may last so many times an equal share of what is left, since most end much sooner.
TURN_SHARES = 3
# A row is asked to stop after this part of its turn, so that it can report before it is killed.
SOFT_LIMIT = 0.8
# A timed row sends this once it has compiled.
_READY = "ready"


@dataclasses.dataclass(frozen=True)
class Row:
    """`function` is "module:name". It takes `settings`, and returns a `Record`.

    A timed one also takes `turn`, which waits until the machine is free, and returns the
    `time.perf_counter()` by which to stop. Turns go in the order of `rank`.
    """

    stage: str
    name: str
    function: str
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    float64: bool = False
    is_timed: bool = False
    weight: float = 1.0
    rank: int = 0


@dataclasses.dataclass(frozen=True)
class Record:
    """`outcome` is "ok", "flagged", "cut short", "wrong" or "failed". Times are in seconds."""

    outcome: str
    note: str = ""
    first: float | None = None
    second: float | None = None
    ess: float | None = None
    mean: Sequence[float] = ()
    sd: Sequence[float] = ()
    device: str = ""

    @property
    def rate(self) -> float | None:
        return self.ess / self.second if self.ess and self.second else None


def run(rows: Sequence[Row], seconds: float, jobs: int) -> Iterator[tuple[Row, Record]]:
    """Every row's record, within `seconds`. Time that a batch leaves goes to those after it."""
    end, left = time.monotonic() + seconds, list(rows)
    while left:
        batch = [row for row in left[:jobs] if row.stage == left[0].stage]
        share = sum(row.weight for row in batch) / sum(row.weight for row in left)
        left = [row for row in left if row not in batch]
        yield from _run_batch(batch, share * (end - time.monotonic()))


def _run_batch(rows: Sequence[Row], seconds: float) -> Iterator[tuple[Row, Record]]:
    began = time.monotonic()
    allowance = seconds * (FIRST_CALLS if any(row.is_timed for row in rows) else 1)
    workers = [_Worker(row) for row in rows]
    busy, ready = {worker.pipe: worker for worker in workers}, []
    try:
        while busy and (pipes := wait(list(busy), max(began + allowance - time.monotonic(), 0))):
            for pipe in pipes:
                worker = busy.pop(pipe)
                if (message := worker.receive()) == _READY:
                    ready.append(worker)
                else:
                    yield worker.row, message
        for worker in busy.values():
            yield worker.row, worker.cut_short(f"no first answer in {allowance:.0f} s")
        ready.sort(key=lambda worker: (worker.row.rank, rows.index(worker.row)))
        for index, worker in enumerate(ready):
            share = TURN_SHARES / (TURN_SHARES + len(ready) - index - 1)
            yield worker.row, worker.take_turn(share * max(began + seconds - time.monotonic(), 0))
    finally:
        for worker in workers:
            worker.stop()


class _Worker:
    def __init__(self, row: Row) -> None:
        context = multiprocessing.get_context("spawn")
        self.row, (self.pipe, theirs) = row, context.Pipe()
        self._process = context.Process(target=_work, args=(row, theirs), daemon=True)
        self._process.start()
        theirs.close()

    def receive(self) -> Any:
        """`_READY`, or the record, after which the process is ended to free its memory."""
        try:
            message = self.pipe.recv()
        except (EOFError, ConnectionError):
            self._process.join(1)
            message = Record("failed", f"its process ended with code {self._process.exitcode}")
        if message != _READY:
            self.stop()
        return message

    def take_turn(self, seconds: float) -> Record:
        try:
            self.pipe.send(SOFT_LIMIT * seconds)
        except ConnectionError:
            return self.receive()
        if self.pipe.poll(seconds):
            return self.receive()
        return self.cut_short(f"no second answer in {seconds:.0f} s")

    def cut_short(self, note: str) -> Record:
        self.stop()
        return Record("cut short", note)

    def stop(self) -> None:
        self._process.kill()
        self._process.join(5)


def _work(row: Row, pipe: Connection) -> None:
    def turn() -> float:
        pipe.send(_READY)
        return pipe.recv() + time.perf_counter()

    # JAX would take three quarters of the card for each process.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    device = ""
    try:
        import jax

        jax.config.update("jax_enable_x64", row.float64)
        device = f"{jax.devices()[0].device_kind}, JAX {jax.__version__}"
        function, began = pkgutil.resolve_name(row.function), time.perf_counter()
        if row.is_timed:
            record = function(**row.settings, turn=turn)
        else:
            record = function(**row.settings)
            record = dataclasses.replace(record, first=time.perf_counter() - began)
    except Exception as error:
        traceback.print_exc()
        record = Record("failed", f"{type(error).__name__}: {error}")
    pipe.send(dataclasses.replace(record, device=device))
