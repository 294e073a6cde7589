"""Is the default right on this device, and how fast is it beside NumPyro's vectorised NUTS?

Each row is printed as it ends. The exit code is 1 if a row failed or was wrong, or if a check did
not end with `ok`. A timed row that is flagged or cut short is only reported.
"""

import argparse
import contextlib
import dataclasses
import json
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from .schedule import Record, Row, run

# This leaves 20 of the 8 minutes' seconds for Python to start and for the last process to end.
SECONDS, QUICK_SECONDS = 460, 3600
# More processes than this gain little, and each holds some of the card's memory.
MOST_JOBS = 16

CHECKS = "mixture", "funnel", "hierarchy", "regression", "black_box", "resumed", "jit", "vmap"
# `vmap` is under `jit` too, and one row shows that float64 works.
QUICK_CHECKS = [(name, False) for name in CHECKS if name != "jit"] + [("regression", True)]
# The likeliest best come first, since early turns are the longest. A million rows fill the card
# with few chains, and 4,096 would need 16 GB for each array.
_CHAINS = 512, 4096, 64, 4
CHAINS = {"credit": _CHAINS, "irt": _CHAINS, "volatility": _CHAINS, "million": (32, 128, 4, 512)}
QUICK_CHAINS = {"small": (32,)}
# Each sampler keeps about so many draws in all, and at least so many of each chain.
DRAWS, QUICK_DRAWS, LEAST_DRAWS = 2**15, 2**11, 64
# NUTS's warm-up. Many chains can make it short, since they pool what they have learned.
WARMUP, WARMUP_OF_MANY, MANY = 500, 150, 32
SETS, QUICK_SETS, DRAWS_A_SET = 1000, 3, 4000
# A catalogue's row gets five times the time of another.
CATALOGUE_WEIGHT = 5
OURS, NUTS = "aimm", "nuts"


def all_rows(quick: bool) -> Iterator[Row]:
    checks = QUICK_CHECKS if quick else [(name, x64) for name in CHECKS for x64 in (False, True)]
    for name, float64 in checks:
        label = f"{name} float{64 if float64 else 32}"
        settings = {"lean": quick} if name in ("jit", "vmap") else {}
        yield Row("check", label, f"benchmarks.gpu.checks:{name}", settings, float64)

    for model, widths in (QUICK_CHAINS if quick else CHAINS).items():
        for rank, chains in enumerate(widths):
            draws = max((QUICK_DRAWS if quick else DRAWS) // chains, LEAST_DRAWS)
            settings = {"model": model, "chains": chains, "draws": draws}
            warmup = {"warmup": WARMUP_OF_MANY if chains >= MANY else WARMUP}
            for sampler, function, own in (OURS, "ours", {}), (NUTS, "nuts", warmup):
                name, function = f"{model} {sampler} {chains}", f"benchmarks.gpu.speed:{function}"
                yield Row("speed", name, function, settings | own, is_timed=True, rank=rank)

    settings = {"sets": QUICK_SETS if quick else SETS, "chains": 4, "draws": DRAWS_A_SET // 4}
    warmup = {"warmup": WARMUP_OF_MANY}
    for sampler, function, own in (NUTS, "nuts_catalogue", warmup), (OURS, "our_catalogue", {}):
        name, function = f"catalogue {sampler} 4", f"benchmarks.gpu.speed:{function}"
        yield Row(
            "catalogue", name, function, settings | own, is_timed=True, weight=CATALOGUE_WEIGHT
        )


def is_chosen(row: Row, patterns: Sequence[str]) -> bool:
    words = {row.stage, *row.name.split()}
    return any(set(pattern.split()) <= words for pattern in patterns)


def has_failed(row: Row, record: Record) -> bool:
    return record.outcome in ("failed", "wrong") or (record.outcome != "ok" and not row.is_timed)


def _print_cells(*cells: str) -> None:
    """A cell may hold an error's message, of any length."""
    tidy = (" ".join(cell.replace("|", "/").split())[:200] for cell in cells)
    print(f"| {' | '.join(tidy)} |", flush=True)


def _print_head(*cells: str) -> None:
    print()
    _print_cells(*cells)
    print("|---" * len(cells) + "|", flush=True)


def _print_row(row: Row, record: Record) -> None:
    figures = zip((record.first, record.second, record.ess, record.rate), (1, 2, 0, 0), strict=True)
    cells = ("" if value is None else f"{value:,.{digits}f}" for value, digits in figures)
    _print_cells(row.name, record.outcome, *cells, record.note, record.device)


def print_best(done: Sequence[tuple[Row, Record]]) -> None:
    """Each sampler at the width that gave it the most ESS a second. A flagged row cannot win."""
    timed = [(*row.name.split(), record) for row, record in done if row.is_timed]
    if timed:
        rates = "Ours, ESS/s", "NUTS, ESS/s", "Ours over NUTS"
        _print_head("Model", *rates, "First calls, s", "Gap in means, sds", "Widths with no figure")
    for model in dict.fromkeys(entry[0] for entry in timed):
        best, cells, missing = {}, {OURS: "none", NUTS: "none"}, []
        for name, sampler, chains, record in timed:
            if name != model:
                continue
            if record.rate is None or record.outcome not in ("ok", "cut short"):
                missing.append(f"{sampler} {chains}")
            elif sampler not in best or record.rate > best[sampler].rate:
                best[sampler] = record
                cells[sampler] = f"{record.rate:,.0f} with {int(chains):,} chains"
                cells[sampler] += ", cut short" * (record.outcome != "ok")
        compared = _compare(best[OURS], best[NUTS]) if len(best) == 2 else ("", "", "")
        _print_cells(model, cells[OURS], cells[NUTS], *compared, ", ".join(missing))


def _compare(ours: Record, nuts: Record) -> tuple[str, str, str]:
    gaps = np.abs(np.subtract(ours.mean, nuts.mean)) / nuts.sd
    first_calls = f"{ours.first:.1f} and {nuts.first:.1f}"
    return f"{ours.rate / nuts.rate:.2g}×", first_calls, f"{gaps.max():.2f}" if gaps.size else ""


def report(rows: Sequence[Row], seconds: float, jobs: int, output: Path | None) -> int:
    """Run the rows and print the tables. Returns the exit code."""
    print(f"{len(rows)} rows within {seconds:.0f} s. First calls are made up to {jobs} at a time.")
    _print_head("Row", "Outcome", "First, s", "Second, s", "ESS", "ESS/s", "Note", "Device")
    done = []
    with open(output or os.devnull, "w", encoding="utf-8") as file:
        for row, record in run(rows, seconds, jobs):
            done.append((row, record))
            _print_row(row, record)
            print(
                json.dumps({"row": row.name, **dataclasses.asdict(record)}), file=file, flush=True
            )
    print_best(done)
    failed = [row.name for row, record in done if has_failed(row, record)]
    print(f"\nFailed: {', '.join(failed)}." if failed else "\nNo row failed.")
    return int(bool(failed))


@contextlib.contextmanager
def _environment(quick: bool) -> Iterator[None]:
    """A first call must really compile. Quick rows only prove the code, so they share programs."""
    with tempfile.TemporaryDirectory() as folder:
        if quick:
            os.environ["JAX_PLATFORMS"] = "cpu"
            os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder)
            os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
            os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
        else:
            os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "0"
        yield


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="small rows on a CPU, whose times mean nothing")
    add("--rows", nargs="+", help="words of a row's name: float64, speed, 'irt nuts 512', ...")
    add("--list", action="store_true", help="print the rows' names, and run nothing")
    add("--seconds", type=float, help=f"the time for all the chosen rows; {SECONDS} by default")
    add("--jobs", type=int, help="rows that compile at once; by default one a core, up to 16")
    add("--output", type=Path, help="a file for each row's figures, as a line of JSON")
    options = parser.parse_args(arguments)
    rows = [row for row in all_rows(options.quick) if is_chosen(row, options.rows or [""])]
    for pattern in options.rows or ():
        if not any(is_chosen(row, [pattern]) for row in rows):
            parser.error(f"no row is called {pattern!r}; --list gives their names")
    if any(value is not None and not value > 0 for value in (options.seconds, options.jobs)):
        parser.error("--seconds and --jobs must be positive")
    if options.list:
        print(*(f"{row.stage}: {row.name}" for row in rows), sep="\n")
        return 0
    seconds = options.seconds or (QUICK_SECONDS if options.quick else SECONDS)
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    with _environment(options.quick):
        return report(rows, seconds, options.jobs or min(cores, MOST_JOBS), options.output)


if __name__ == "__main__":
    sys.exit(main())
