"""Run the default method on problems with known answers, and print a Markdown table.

Each problem has a process and a core of its own, and its first run includes compilation. A figure
in brackets is from `release.json`, a stored run of the last release. With no problem named, the
short form runs, in about 10 minutes on two cores.
"""

import argparse
import dataclasses
import json
import os
import queue
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np

import aimm_jax as aimm

from .cases import GROUPS, Trial, expand, trial

RELEASE = Path(__file__).with_name("release.json")
HEADER = (
    "Problem | Runs | Right and `ok` | Flagged | Silently wrong | No answer "
    "| Evaluations, thousands: median, most | Least ESS | Seconds: first, later "
    "| log Z within 2 errors | Flags"
)
# A run that raised, or was stopped at the time limit, is None.
Runs = list[Trial | None]


def cells(runs: Runs) -> list[str]:
    made = [run for run in runs if run is not None]
    if not made:
        return [str(len(runs)), "0", "0", "0", str(len(runs)), *[""] * 5]
    right, status, evaluations, miss, ess, seconds = map(
        np.array, zip(*map(dataclasses.astuple, made), strict=True)
    )
    ok, digits = status == 0, int(np.median(evaluations) < 1e5)
    counts = len(runs), np.sum(right & ok), np.sum(~ok), np.sum(~right & ok), len(runs) - len(made)
    return [
        *map(str, counts),
        ", ".join(f"{f(evaluations) / 1e3:.{digits}f}" for f in (np.median, np.max)),
        f"{ess.min():.0f}",
        f"{seconds[0]:.0f}" + (f", {np.median(seconds[1:]):.1f}" if len(made) > 1 else ""),
        "" if np.isnan(miss).all() else f"{np.mean(miss < 2):.0%}",
        (aimm.Status(int(np.bitwise_or.reduce(status))).name or "").replace("|", ", "),
    ]


def row(name: str, runs: Runs, before: Runs | None) -> str:
    now = cells(runs)
    if before:
        *then, _ = cells(before)
        now[:-1] = [f"{a} ({b})" if b else a for a, b in zip(now[:-1], then, strict=True)]
    return "| " + " | ".join([name, *now]) + " |"


def read(path: Path) -> dict[str, Runs]:
    stored = json.loads(path.read_text()) if path.exists() else {}
    return {name: [x and Trial(*x) for x in runs] for name, runs in stored.items()}


def write(path: Path, board: dict[str, Runs]) -> None:
    def rounded(run: Trial | None) -> list | None:
        return run and [round(x, 2) if isinstance(x, float) else x for x in vars(run).values()]

    lines = (f'"{name}": {json.dumps(list(map(rounded, runs)))}' for name, runs in board.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def work(name: str, options: argparse.Namespace) -> None:
    jax.config.update("jax_enable_x64", not options.float32)
    for seed in range(options.first, options.first + options.keys):
        made = trial(name, seed, options.data, target_ess=options.target_ess)
        print(json.dumps(dataclasses.astuple(made)), flush=True)


def in_process(name: str, core: int, arguments: list[str], options: argparse.Namespace) -> Runs:
    command = [sys.executable, "-m", __package__, *arguments, "--worker", name]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as process:
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(process.pid, {core})
        try:
            output = process.communicate(timeout=options.time_limit)[0]
        except subprocess.TimeoutExpired:
            process.kill()
            output = process.communicate()[0]
    runs: Runs = [Trial(*json.loads(x)) for x in output.splitlines() if x.startswith(b"[")]
    return runs if len(runs) == options.keys else [*runs, None]


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.scoreboard", description=__doc__)
    add = parser.add_argument
    add("problems", nargs="*", default=["short"], help=f"names, or the groups {', '.join(GROUPS)}")
    add("--data", type=Path, help="a folder that holds posteriordb, velocities and wild")
    add("--keys", type=int, default=3, help="runs of each; a family has new data in each")
    add("--first", type=int, default=0, help="the first seed")
    add("--target-ess", type=int)
    add("--float32", action="store_true")
    add("--cores", type=int, default=2, help="problems at a time")
    add("--time-limit", type=float, default=600, help="seconds for all the runs of one problem")
    add("--store", type=Path, help="a JSON file to which the runs are added")
    add("--worker", help=argparse.SUPPRESS)
    return parser.parse_args(arguments)


def main(arguments: list[str]) -> None:
    options = parse(arguments)
    if options.worker:
        return work(options.worker, options)
    names, release, idle = expand(options.problems), read(RELEASE), queue.SimpleQueue()
    usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(options.cores)
    for core in sorted(usable)[: options.cores]:
        idle.put(core)

    def on_idle_core(name: str) -> Runs:
        core = idle.get()
        try:
            return in_process(name, core, arguments, options)
        finally:
            idle.put(core)

    print(f"| {HEADER} |\n{'|---' * (HEADER.count('|') + 1)}|")
    with ThreadPoolExecutor(idle.qsize()) as pool:
        for name, runs in zip(names, pool.map(on_idle_core, names), strict=True):
            print(row(name, runs, release.get(name)), flush=True)
            if options.store:
                write(options.store, read(options.store) | {name: runs})


if __name__ == "__main__":
    main(sys.argv[1:])
