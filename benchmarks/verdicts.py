"""How often a run is right, flagged or silently wrong: `python -m benchmarks.verdicts`.

Prints a Markdown table with a row for each problem, over keys and, for a family, data seeds.
"""

import argparse
import dataclasses
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import aimm_jax as aimm
from aimm_jax.targets import Problem

from . import multimodal, planets, posteriordb, problems

GROUPS = {
    "modes": "trimodal banana2 ridge bimodal4 bimodal10 eggbox shells2 galaxies",
    "real": "eight_schools kidscore sblrc arK garch11 gauss_mix lotka_volterra",
    "hard": "banana10 funnel10 rosenbrock10 shells10 gaussian50",
    "hierarchical": "groups50 counts40 banana40 neck29 log_gamma30 groups90",
    "hardest": "banana40 gp gaussian100",
    "coverage": "banana2 bimodal4 galaxies2",
    "families": " ".join(multimodal.FAMILIES),
    "planets": " ".join(f"planet{number}" for number in range(1, 7)),
    "single": " ".join(name for name in posteriordb.MODELS if name not in problems.NEEDS_FLOAT64),
}
HEADER = (
    "Problem | Runs | Right and `ok` | Right, flagged | Wrong, flagged | Silently wrong "
    "| Flags | Evaluations, thousands: median (range) | log Z within 2 errors"
)
# A right answer has its means within this many sds of the truth, and its sds within this share.
MOMENT_TOLERANCE = 0.08


def expand(given: list[str]) -> list[str]:
    return [name for group in given for name in GROUPS.get(group, group).split()]


def instances(name: str, options: argparse.Namespace) -> Iterator[Problem]:
    """The problem, or one of its family for each data seed."""
    if name in multimodal.FAMILIES:
        seeds = range(options.first, options.first + options.data_seeds)
        yield from map(multimodal.FAMILIES[name], seeds)
    elif name in GROUPS["planets"].split():
        yield planets.eprv3(options.velocities, int(name[-1]), 1)
    elif name == "two_planets":
        yield planets.eprv3(options.velocities, 1, 2, "broad")
    elif name in ("pegasi51", "k2_24"):
        yield getattr(planets, name)(options.velocities)
    else:
        yield problems.get(name, options.posteriordb)


@dataclasses.dataclass(frozen=True)
class Trial:
    """`miss` is the error of log Z in its own standard errors, and the truth's."""

    right: bool
    status: int
    evaluations: int
    miss: float


def run(problem: Problem, seed: int, **settings: Any) -> aimm.Result:
    extras = {name: getattr(problem, name, None) for name in ("args", "bounds", "periodic")}
    key = jax.random.key(seed)
    with warnings.catch_warnings(action="ignore", category=aimm.SamplingWarning):
        return aimm.sample(
            problem.logdensity, problem.start, key=key, throw=False, **extras, **settings
        )


def judge(problem: Problem, result: aimm.Result) -> Trial:
    log_evidence = float(result.log_evidence)
    right = multimodal.is_right(problem, result.draws, log_evidence)
    if not isinstance(problem, multimodal.Fit):
        errors = problems.errors(problem, result.draws, log_evidence)
        right &= not (errors.mean > MOMENT_TOLERANCE or errors.sd > MOMENT_TOLERANCE)
    error = np.hypot(float(result.log_evidence_error), problem.log_evidence_error)
    miss = abs(log_evidence - problem.log_evidence) / error
    return Trial(right, int(result.status), int(result.num_evaluations), miss)


def row(name: str, trials: list[Trial]) -> str:
    right, status, evaluations, miss = map(
        np.array, zip(*map(dataclasses.astuple, trials), strict=True)
    )
    ok, thousands = status == 0, evaluations / 1e3
    cells = (
        name,
        len(trials),
        *(np.sum(x) for x in (right & ok, right & ~ok, ~right & ~ok, ~right & ok)),
        (aimm.Status(int(np.bitwise_or.reduce(status))).name or "").replace("|", ", "),
        f"{np.median(thousands):,.0f} ({thousands.min():,.0f}–{thousands.max():,.0f})",
        "" if np.isnan(miss).all() else f"{np.mean(miss < 2):.0%}",
    )
    return "| " + " | ".join(map(str, cells)) + " |"


def describe(problem: Problem, result: aimm.Result, trial: Trial, seconds: float) -> str:
    search, course = result.search, result.warmup
    assert search is not None
    return (
        f"  {'right' if trial.right else 'WRONG'} {aimm.Status(trial.status).name or 'ok'}: "
        f"log Z {float(result.log_evidence):.3f} ({problem.log_evidence:.3f}), "
        f"{search.num_peaks} modes, rarest {search.rarest_hits} of {search.num_starts}, "
        f"evaluations {search.num_evaluations} / {np.fmax.reduce(course.num_evaluations):.0f} / "
        f"{trial.evaluations}, {np.sum(np.asarray(course.temperature) < 1)} rounds tempering, "
        f"{result.mixture.num_active} components, acceptance {result.acceptance_rate:.2f}, "
        f"{seconds:.1f} s"
    )


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("problems", nargs="+", help=f"names, or the groups {', '.join(GROUPS)}")
    options.add_argument("--keys", type=int, default=6)
    options.add_argument("--data-seeds", type=int, default=3)
    options.add_argument("--first", type=int, default=0, help="the first key and data seed")
    options.add_argument("--target-ess", type=int)
    options.add_argument("--posteriordb", help="the folder with the real posteriors")
    options.add_argument("--velocities", help="the folder with the radial velocities")
    options.add_argument("--float32", action="store_true")
    options.add_argument("--verbose", action="store_true", help="a line for each run")
    return options


def trials(name: str, options: argparse.Namespace, **settings: Any) -> list[Trial]:
    made: list[Trial] = []
    for problem in instances(name, options):
        for _ in range(options.keys):
            began = time.perf_counter()
            seed = options.first + len(made)
            result = run(problem, seed, target_ess=options.target_ess, **settings)
            seconds = time.perf_counter() - began
            made.append(judge(problem, result))
            if options.verbose:
                print(describe(problem, result, made[-1], seconds), flush=True)
    return made


def main() -> None:
    options = parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    print(f"| {HEADER} |\n{'|---' * (HEADER.count('|') + 1)}|")
    for name in expand(options.problems):
        print(row(name, trials(name, options)), flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main()
