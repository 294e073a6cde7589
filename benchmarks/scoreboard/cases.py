"""The scoreboard's problems by name, one run of each, and its judgement."""

import dataclasses
import math
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import aimm_jax as aimm
from aimm_jax.targets import Problem

from .. import problems
from ..costs import calls
from ..peers.samplers import Answer
from ..problems import elusive, multimodal, planets, posteriordb, real

# A name that begins so is run as a black box, for this many effective draws.
BLACK_BOX, BLACK_BOX_ESS = "box:", 1000
# A right answer has its means within this many sds of the truth, and its sds within this share.
MOMENT_TOLERANCE = 0.08

_BOXED = "k2_24", "bimodal4", *calls.SMALL, *calls.LARGER, "tones1", "scatter4x20", "spike10"
GROUPS = {
    "modes": "trimodal bimodal4 bimodal10 eggbox shells2 galaxies log_gamma30",
    "families": " ".join(multimodal.FAMILIES),
    "elusive": " ".join(elusive.FAMILIES),
    "planets": " ".join(f"planet{number}" for number in range(1, 7)),
    "curved": "banana2 ridge banana10 funnel10 rosenbrock10 banana40 rotated_banana10",
    "hierarchical": "groups50 groups90 counts40 neck29",
    "posteriordb": " ".join(name for name in posteriordb.MODELS if name != "gp"),
    "boxes": " ".join(BLACK_BOX + name for name in _BOXED),
    "real": "seeds brownian rats radon volatility irt",
    "hard": "pilots motorcycle_gp sparse_credit epidemic",
    "short": "seeds brownian rats radon volatility pilots trimodal bimodal10 eggbox shells2 "
    "galaxies log_gamma30 tones1 tones2 pulse spike10 needle curves2 scatter8x10 planet1 "
    "banana2 ridge funnel10 rosenbrock10 rotated_banana10 groups50 neck29 eight_schools kidscore "
    "sblrc garch11 box:k2_24 box:bimodal4 box:earn_height box:mesquite",
}
GROUPS["all"] = " ".join(names for group, names in GROUPS.items() if group != "short")


def expand(given: list[str]) -> list[str]:
    names = (name for group in given for name in GROUPS.get(group, group).split())
    return list(dict.fromkeys(names))


@dataclasses.dataclass(frozen=True)
class Trial:
    """`miss` is the error of log Z in its own standard errors and the truth's; `ess` the least."""

    right: bool
    status: int
    evaluations: int
    miss: float
    ess: float
    seconds: float = math.nan


def load(name: str, seed: int, data: Path | None) -> Problem | real.RealModel:
    """`data` holds the folders posteriordb, velocities and wild. A family takes the `seed`."""

    def folder(part: str) -> Path:
        if data is None:
            raise ValueError(f"The problem {name} needs `--data`, a folder that holds `{part}`.")
        return data / part

    if family := (multimodal.FAMILIES | elusive.FAMILIES).get(name):
        return family(seed)
    if name in GROUPS["planets"].split():
        return planets.eprv3(folder("velocities"), int(name[-1]), 1)
    if name == "two_planets":
        return planets.eprv3(folder("velocities"), 1, 2, "broad")
    if name in ("pegasi51", "k2_24"):
        return getattr(planets, name)(folder("velocities"))
    if name in problems.NAMES:
        return problems.get(name, folder("posteriordb") if name in posteriordb.MODELS else None)
    return real.epidemic() if name == "epidemic" else real.load(name, folder("wild"))


def run(problem: Problem | real.RealModel, seed: int, **settings: Any) -> aimm.Result:
    settings |= {"key": jax.random.key(seed), "throw": False}
    with warnings.catch_warnings(action="ignore", category=aimm.SamplingWarning):
        if isinstance(problem, real.RealModel):
            return aimm.sample(aimm.from_numpyro(problem.model), **settings)
        extras = {name: getattr(problem, name, None) for name in ("args", "bounds", "periodic")}
        return aimm.sample(problem.logdensity, problem.start, **extras, **settings)


def judge(problem: Problem | real.RealModel, result: aimm.Result) -> Trial:
    log_evidence = float(result.log_evidence)
    if isinstance(problem, real.RealModel):
        right = problem.is_right(result.draws, log_evidence)
    else:
        right = multimodal.is_right(problem, result.draws, log_evidence)
        if not isinstance(problem, multimodal.Fit):
            errors = problems.errors(problem, result.draws, log_evidence)
            right &= not (errors.mean > MOMENT_TOLERANCE or errors.sd > MOMENT_TOLERANCE)
    error = np.hypot(float(result.log_evidence_error), problem.log_evidence_error)
    miss = float(abs(log_evidence - problem.log_evidence) / error)
    ess = np.fmin.reduce(np.concatenate([np.ravel(x) for x in jax.tree.leaves(result.ess)]))
    return Trial(bool(right), int(result.status), int(result.num_evaluations), miss, float(ess))


def trial(name: str, seed: int, data: Path | None, **settings: Any) -> Trial:
    """One run, with this seed for its key and, in a family, for its data too."""
    problem = load(name.removeprefix(BLACK_BOX), seed, data)
    began = time.perf_counter()
    if not name.startswith(BLACK_BOX):
        result = run(problem, seed, **settings)
        seconds = time.perf_counter() - began
        return dataclasses.replace(judge(problem, result), seconds=seconds)
    assert isinstance(problem, Problem)
    result = calls.as_black_box(problem, BLACK_BOX_ESS, seed)
    seconds = time.perf_counter() - began
    answer = Answer(np.asarray(result.draws), 0, log_evidence=float(result.log_evidence))
    right = calls.is_right(problem, answer, BLACK_BOX_ESS)
    return dataclasses.replace(judge(problem, result), right=right, seconds=seconds)
