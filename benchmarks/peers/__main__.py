"""Run this library beside its peers, each run in its own process, and write a table and a chart.

Runs that the results file already holds are skipped, so the same command resumes. Keep one
results file for each machine.
"""

import argparse
import dataclasses
import json
import subprocess
import sys
import tempfile
from pathlib import Path

from .. import problems
from . import records, report
from .records import Job, Record
from .samplers import SAMPLERS

ROOT = Path(__file__).resolve().parents[2]
SIZES = {"first": 10_000, "throughput": 100_000}
# Fewer draws than this leave nothing to diagnose.
MIN_SIZE = 100
DEFAULT_PROBLEMS = (
    "ridge",
    "bimodal4",
    "bimodal10",
    "galaxies",
    "tones2",
    "scatter4x20",
    "groups50",
)
DEFAULT_POSTERIORS = ("kidscore", "garch11", "eight_schools")


def run(job: Job, time_limit: float, posteriordb: Path | None) -> Record:
    """Measure one job in a new process, which is killed after `time_limit` seconds."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "record.jsonl"
        command = [sys.executable, "-m", f"{__package__}.worker"]
        command += [json.dumps(dataclasses.asdict(job)), str(output)]
        command += [str(posteriordb.resolve())] if posteriordb else []
        try:
            done = subprocess.run(
                command, cwd=ROOT, timeout=time_limit, capture_output=True, text=True
            )
            last_words = done.stderr.strip().splitlines()[-1:]
            fallback = Record(job, "failed", " ".join([f"exit {done.returncode}", *last_words]))
            if done.returncode:
                print(done.stderr, file=sys.stderr)
        except subprocess.TimeoutExpired:
            fallback = Record(job, "timed out")
        return dataclasses.replace(records.read(output).get(job, fallback), time_limit=time_limit)


def is_due(record: Record | None, time_limit: float) -> bool:
    """New and failed runs are due, and so are those that a shorter limit cut off."""
    if record is None or record.outcome == "failed":
        return True
    return not record.compiled_seconds >= 0 and record.time_limit < time_limit


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.peers", description=__doc__)
    add, names = parser.add_argument, ", ".join(problems.NAMES)
    add("--problems", nargs="+", choices=problems.NAMES, metavar="NAME", help=f"any of {names}")
    add("--samplers", nargs="+", choices=list(SAMPLERS), default=list(SAMPLERS))
    add(
        "--mode",
        choices=list(SIZES),
        default="first",
        help="first: 10,000 effective draws in a new process (the default); "
        "throughput: 100,000 draws, compiled, warm-up included",
    )
    add("--size", type=int, help="the number of draws, in place of the mode's")
    add("--time-limit", type=float, default=600, help="seconds for each process (600)")
    add("--precision", type=int, choices=(32, 64), default=64, help="64 where a problem needs it")
    add("--seed", type=int, default=0)
    add("--posteriordb", type=Path, help="the folder with the real posteriors' files")
    add("--results", type=Path, default=ROOT / "benchmarks/results/peers.jsonl")
    add("--redo", nargs="+", choices=list(SAMPLERS), default=[], help="measure these again")
    add("--report-only", action="store_true", help="run nothing; report what is recorded")
    options = parser.parse_args(argv)

    options.size = SIZES[options.mode] if options.size is None else options.size
    if options.size < MIN_SIZE or not options.time_limit > 0:
        parser.error(f"--size must be at least {MIN_SIZE}, and --time-limit positive")
    if options.problems is None:
        options.problems = DEFAULT_PROBLEMS + (DEFAULT_POSTERIORS if options.posteriordb else ())
    try:
        for name in () if options.report_only else options.problems:
            problems.get(name, options.posteriordb)
    except (ValueError, FileNotFoundError) as error:
        parser.error(str(error))
    return options


def main(argv: list[str] | None = None) -> None:
    options = parse(argv)
    known, chosen = records.read(options.results), []
    for name in options.problems:
        precision = 64 if name in problems.NEEDS_FLOAT64 else options.precision
        for sampler in options.samplers:
            job = Job(name, sampler, options.mode, options.size, precision, options.seed)
            due = sampler in options.redo or is_due(known.get(job), options.time_limit)
            if due and not options.report_only:
                print(f"{name}, {sampler}: ", end="", flush=True)
                known[job] = run(job, options.time_limit, options.posteriordb)
                records.append(options.results, known[job])
                print(report.verdict(known[job]), flush=True)
            chosen += [known[job]] if job in known else []
    if not chosen:
        sys.exit(f"{options.results} holds no run with these settings.")

    stem = f"{options.results.with_suffix('')}-{options.mode}"
    text = report.table(chosen)
    Path(f"{stem}.md").write_text(text, encoding="utf-8")
    report.chart(chosen, Path(f"{stem}.png"))
    print(f"\n{text}\nWrote {stem}.md and {stem}.png")


if __name__ == "__main__":
    main()
