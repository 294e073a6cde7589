"""The calls that a black box costs, and whether so few still give a right answer.

Each problem is a function of one point that the sampler cannot see into, and only the number of
effective draws is set. nautilus and dynesty are set up as in `benchmarks.peers`.
"""

import argparse
import collections
import dataclasses
import math
import warnings
from pathlib import Path

import jax
import numpy as np

import aimm_jax as aimm
from aimm_jax.targets import Problem

from .. import problems
from ..peers.samplers import SAMPLERS, Answer, Goal
from ..problems import multimodal, planets

# A right answer lies within this many Monte Carlo errors, at the effective draws asked for.
ERRORS = 4.5
OUTCOMES = "right", "flagged", "silently wrong"

SMALL = "kidscore", "earn_height", "logearn", "kilpisjarvi"
LARGER = "sblrc", "arK", "mesquite", "nes"
# A problem, the effective draws wanted, and the calls that they should cost at most.
ROWS: tuple[tuple[str, int, int | None], ...] = (
    ("k2_24", 10_000, 60_000),
    *((name, 1000, 20_000) for name in ("k2_24", "bimodal4", *SMALL)),
    *((name, 1000, 40_000) for name in LARGER),
    *((name, 1000, None) for name in multimodal.FAMILIES),
)


def load(name: str, seed: int, posteriordb: Path | None, velocities: Path | None) -> Problem | None:
    """The problem with its data bound to its density; None if the data's folder was not given."""
    if name in multimodal.FAMILIES:
        fit = multimodal.FAMILIES[name](seed)
    elif name in problems.NAMES:
        is_known = posteriordb or name in problems.SELF_CONTAINED
        return problems.get(name, posteriordb) if is_known else None
    elif velocities:
        fit = planets.k2_24(velocities)
    else:
        return None
    return dataclasses.replace(fit, logdensity=lambda x: fit.logdensity(x, fit.args), args=None)


def as_black_box(problem: Problem, target_ess: int, seed: int) -> aimm.Result:
    args = () if getattr(problem, "args", None) is None else (problem.args,)
    density = jax.jit(lambda x: problem.logdensity(x, *args))
    compiled = density.lower(np.zeros(problem.dimension)).compile()
    box, key = aimm.black_box(lambda x: float(compiled(x))), jax.random.key(seed)
    with warnings.catch_warnings(action="ignore", category=aimm.SamplingWarning):
        return aimm.sample(box, problem.start, key=key, target_ess=target_ess, throw=False)


def ours(problem: Problem, target_ess: int, seed: int) -> Answer:
    result = as_black_box(problem, target_ess, seed)
    calls, log_evidence = int(result.num_evaluations), float(result.log_evidence)
    return Answer(np.asarray(result.draws), calls, log_evidence=log_evidence, flagged=not result.ok)


def is_right(problem: Problem, answer: Answer, target_ess: int) -> bool:
    """A fit with many modes is judged by their shares, any other by its moments; all by log Z."""
    errors = problems.errors(problem, answer.draws, answer.log_evidence, answer.weights)
    noise = ERRORS / math.sqrt(target_ess)
    if math.isinf(errors.mean) or abs(errors.log_evidence) > multimodal.LOG_EVIDENCE_TOLERANCE:
        return False
    if problem.mode_of is None or (truth := problem.mode_shares) is None:
        return not (errors.mean > noise or errors.sd > noise)
    weights = None if answer.weights is None else answer.weights.ravel()
    shares = np.bincount(problem.mode_of(answer.draws).ravel(), weights, len(truth))
    shares = shares / shares.sum()
    allowed = np.maximum(noise * np.sqrt(truth * (1 - truth)), multimodal.SHARE_TOLERANCE)
    starved = (truth > multimodal.LEAST_SHARE) & (shares < truth / 2)
    return bool(np.all(np.abs(shares - truth) <= allowed) and not starved.any())


def outcome(problem: Problem, answer: Answer, target_ess: int) -> str:
    if answer.flagged:
        return "flagged"
    return "right" if is_right(problem, answer, target_ess) else "silently wrong"


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.costs.calls", description=__doc__)
    add, names = parser.add_argument, list(dict.fromkeys(row[0] for row in ROWS))
    add(
        "--problems", nargs="+", choices=names, default=names, metavar="NAME", help=", ".join(names)
    )
    add("--samplers", nargs="+", choices=["aimm", "nautilus", "dynesty"], default=["aimm"])
    add(
        "--seeds", type=int, default=5, help="runs of each, and data sets where those are simulated"
    )
    add("--ess", type=int, help="only the rows that want this many effective draws")
    add("--posteriordb", type=Path, help="the folder with the real posteriors")
    add("--velocities", type=Path, help="the folder with K2-24's velocities")
    return parser.parse_args(argv)


def main(argv: list[str] | None = None) -> None:
    options = parse(argv)
    jax.config.update("jax_enable_x64", True)
    header = "Problem", "Effective draws", "Sampler", "Calls: median, most", "Wanted", *OUTCOMES
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for name, target_ess, wanted in ROWS:
        if name not in options.problems or options.ess not in (None, target_ess):
            continue
        folders = options.posteriordb, options.velocities
        cases = [load(name, seed, *folders) for seed in range(options.seeds)]
        if None in cases:
            print(f"| {name} | {target_ess:,} | its data were not given |")
            continue
        for sampler in options.samplers:
            calls, tally = [], collections.Counter()
            for seed, problem in enumerate(cases):
                if sampler == "aimm":
                    answer = ours(problem, target_ess, seed)
                else:
                    answer = SAMPLERS[sampler](problem, Goal(target_ess, effective=True))(seed)
                calls.append(answer.evaluations)
                tally[outcome(problem, answer, target_ess)] += 1
            spent = f"{np.median(calls):,.0f}, {max(calls):,}"
            cells = name, f"{target_ess:,}", sampler, spent, f"{wanted:,}" if wanted else ""
            print(
                "| " + " | ".join([*cells, *(str(tally[o]) for o in OUTCOMES)]) + " |", flush=True
            )
            jax.clear_caches()


if __name__ == "__main__":
    main()
