"""The default method against known answers, over seeds: `python -m benchmarks.accuracy`.

Prints a Markdown table of each measure's worst value over the seeds.
"""

import argparse
import resource
import sys
import time
import warnings

import jax
import numpy as np

import aimm_jax as aimm
from aimm_jax.targets import Problem

from . import problems
from .verdicts import GROUPS, expand

HEADER = (
    "Problem | Not ok | Modes missed | Share | Mean | Sd | log Z | Within 2 errors | ESS a draw "
    "| Evaluations, thousands | Of which for 10,000 effective | Seconds: first, median"
)


def measure(problem: Problem, seed: int, target_ess: int | None) -> dict[str, float]:
    began = time.perf_counter()
    result = aimm.sample(
        problem.logdensity, problem.start, key=jax.random.key(seed), target_ess=target_ess
    )
    seconds = time.perf_counter() - began
    errors = problems.errors(problem, result.draws, float(result.log_evidence))
    ess, warmup = float(np.min(result.ess)), float(np.nanmax(result.warmup.num_evaluations))
    error = np.hypot(float(result.log_evidence_error), problem.log_evidence_error)
    return vars(errors) | {
        "status": int(result.status),
        "covered": abs(errors.log_evidence) / error,
        "ess": ess / result.logdensity.size,
        "evaluations": int(result.num_evaluations),
        "needed": warmup + (int(result.num_evaluations) - warmup) * 10_000 / ess,
        "seconds": seconds,
    }


def row(name: str, runs: list[dict[str, float]]) -> str:
    column = {key: np.array([run[key] for run in runs]) for key in runs[0]}

    def worst(key: str) -> str:
        value = np.max(np.abs(column[key]))
        return "" if np.isnan(value) else f"{value:.3f}"

    def span(key: str) -> str:
        return f"{column[key].min() / 1e3:,.0f}–{column[key].max() / 1e3:,.0f}"

    flags = aimm.Status(int(np.bitwise_or.reduce(column["status"]))).name or ""
    cells = (
        name,
        f"{np.count_nonzero(column['status'])} of {len(runs)} {flags.replace('|', ', ')}".strip(),
        str(column["modes_missed"].sum()),
        *map(worst, ("mode_share", "mean", "sd", "log_evidence")),
        worst("covered") and f"{np.mean(column['covered'] < 2):.0%}",
        f"{column['ess'].min():.2f}",
        span("evaluations"),
        span("needed"),
        f"{column['seconds'][0]:.1f}, {np.median(column['seconds']):.1f}",
    )
    return "| " + " | ".join(cells) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="+", help=f"names, or the groups {', '.join(GROUPS)}")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--target-ess", type=int)
    parser.add_argument("--posteriordb", help="the folder with the real posteriors")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    warnings.simplefilter("ignore", aimm.SamplingWarning)

    names = expand(options.problems)
    chosen = [problems.get(name, options.posteriordb) for name in names]
    print(f"| {HEADER} |\n{'|---' * (HEADER.count('|') + 1)}|")
    for name, problem in zip(names, chosen, strict=True):
        runs = [measure(problem, seed, options.target_ess) for seed in range(options.seeds)]
        print(row(name, runs), flush=True)
        jax.clear_caches()
    unit = 1 if sys.platform == "darwin" else 1024
    print(
        f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9:.2f} GB"
    )


if __name__ == "__main__":
    main()
