"""One progress bar for a whole run, and the pace of such chores."""

import contextlib
import sys
import time
from collections.abc import Iterator

import jax
import numpy as np

from .._base.staging import on_host
from .._diagnostics.convergence import bulk_ess
from .._diagnostics.inspection import cost
from .._method import COURSE_LENGTH
from .record import Record
from .run import Job, Run

# A chore waits this many times as long as it last took, so it costs about 2% of the run.
_REST = 50
# The wait also grows to this share of the time run so far, up to a limit.
_SHARE_OF_AGE = 0.05
# Seconds between two looks at the run, and between two estimates of the ESS.
_REDRAW, _ESTIMATE = 0.1, 0.5
# The ESS a draw is estimated from about this many of the latest draws.
_WINDOW = 2**13

_WARMING = "{desc}: round {n} [{elapsed}{postfix}]"
_DRAWING = "{desc}: {percentage:3.0f}%%|{bar}| [{elapsed}<%s{postfix}]"


class Pace:
    """Due at once, and then every `least` to `most` seconds, or less often if the chore is slow."""

    def __init__(self, least: float, most: float) -> None:
        self._least, self._most = least, most
        self._born = self._next = time.monotonic()

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next

    @contextlib.contextmanager
    def chore(self) -> Iterator[None]:
        began = time.monotonic()
        yield
        now = time.monotonic()
        usual = min(max(_SHARE_OF_AGE * (now - self._born), self._least), self._most)
        self._next = now + max(usual, _REST * (now - began))


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def is_wanted(progress: bool | None) -> bool:
    """By default there is a bar only where someone is watching."""
    if progress is None:
        return _in_notebook() or bool(getattr(sys.stderr, "isatty", bool)())
    if not isinstance(progress, bool | np.bool_):
        raise TypeError(f"`progress` must be True, False or None; got {progress!r}.")
    return bool(progress)


class Progress:
    """Reads only what this process already holds, so it compiles and exchanges nothing."""

    def __init__(self, job: Job, most_evaluations: float) -> None:
        from tqdm import tqdm

        self._bar = tqdm(desc="warm-up", bar_format=_WARMING, dynamic_ncols=True)
        self._redraw, self._estimate = Pace(_REDRAW, _REDRAW), Pace(_ESTIMATE, _ESTIMATE)
        self._job, self._most_evaluations, self._ess = job, most_evaluations, np.nan
        # The transitions and the evaluations at the first look at the present draws.
        self._first_look: tuple[int, int] | None = None
        self._first_block: tuple[float, int] | None = None

    def show(self, run: Run, last: bool = False) -> None:
        record, bar = run.record, self._bar
        begins = record is not None and bar.total is None
        if bar.disable or not (last or begins or self._redraw.is_due):
            return
        # These wait for the step, whose time must not count as the bar's.
        report = run.report
        rounds, course, active = on_host((report.num_rounds, report.course, report.mixture.active))
        made = 0 if record is None else int(record.num_transitions)
        if record is not None and made and (last or self._estimate.is_due):
            with self._estimate.chore():
                self._ess = ess_so_far(record, int(report.num_subchains))
        with self._redraw.chore():
            figures = {"components": f"{active.sum()}"}
            if record is None:
                latest, done = min(max(rounds - 1, 0), COURSE_LENGTH - 1), int(rounds)
                temperature = np.nan_to_num(course.temperature[latest])
                figures = {"temperature": f"{temperature:.2g}", **figures}
                acceptance = course.acceptance_rate[latest]
            else:
                done, bar.total = made, made + int(record.remaining(report.num_subchains))
                acceptance = int(record.num_accepted) / int(record.evidence.num) if made else np.nan
            if np.isfinite(acceptance):
                figures["acceptance"] = f"{acceptance:.2f}"
            if np.isfinite(self._ess):
                figures["ESS"] = f"{self._ess:,.0f}"
            # The density is inspected once the bar has closed.
            calls = run.num_evaluations + last * cost(self._job.target).total
            left = 0 if last else min(self._calls_left(run), self._most_evaluations - calls)
            # First, since a narrow terminal cuts off the end of the line.
            figures = {f"{calls:,}": f"calls, about {_rounded(left):,} left", **figures}
            if record is not None:
                bar.desc, bar.bar_format = "sampling", _DRAWING % self._time_left(done)
            bar.set_postfix_str(", ".join(f"{k} {v}" for k, v in figures.items()), refresh=False)
            bar.n = done
            bar.refresh()

    def _calls_left(self, run: Run) -> float:
        """What the method expects of warm-up, and the draws at their cost so far."""
        plan, report, calls = self._job.plan, run.report, run.num_evaluations
        if run.record is None:
            self._first_look = None
            thin = max(int(report.least_thin) / plan.thin, 1)
            warmup = self._job.method.warmup_left(self._job.target, run.state, plan)
            return warmup + plan.num_chains * plan.num_transitions * thin
        made = int(run.record.num_transitions)
        if self._first_look is None or made == 0 or made < self._first_look[0]:
            self._first_look = made, calls
        since, spent = made - self._first_look[0], calls - self._first_look[1]
        each = spent / since if since else plan.num_chains
        return each * int(run.record.remaining(report.num_subchains))

    def _time_left(self, done: int) -> str:
        """Timed from the end of the first block: tqdm would count warm-up and compilation."""
        if done and self._first_block is None:
            self._first_block = time.monotonic(), done
        (since, first), total = self._first_block or (0.0, done), self._bar.total
        if first == done < total:
            return "?"
        rate = (time.monotonic() - since) / max(done - first, 1)
        return self._bar.format_interval(rate * (total - done))

    def close(self) -> None:
        self._bar.close()


def _rounded(number: float) -> int:
    """To two digits, which is more than an estimate deserves."""
    return int(float(f"{max(number, 0):.2g}"))


def ess_so_far(record: Record, subchains: int) -> float:
    """The least bulk ESS a draw in the latest draws on one device, times all the draws kept."""
    chains = len(record.kept.position)
    position = record.kept.position
    position = np.asarray(
        position.addressable_data(0) if isinstance(position, jax.Array) else position
    )
    turns = int(record.num_transitions) // subchains // int(record.thin)
    # Short stretches of many subchains would hide their autocorrelation.
    length = min(turns, _WINDOW // 4)
    window = position[:, (turns - length) * subchains : turns * subchains]
    series = window.reshape(len(window), length, subchains, position.shape[-1]).swapaxes(1, 2)
    series = series[: max(_WINDOW // max(length * subchains, 1), 1), : _WINDOW // max(length, 1)]
    series = series.reshape(len(series) * series.shape[1], length, position.shape[-1])
    least = np.fmin.reduce(bulk_ess(series))
    return float(least) / max(len(series) * length, 1) * chains * subchains * turns
