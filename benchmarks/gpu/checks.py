"""Runs whose answers are known. Each check is a function that returns its row's record."""

import math
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy import stats

import aimm_jax as aimm
from aimm_jax.targets import Problem

from .. import problems
from .schedule import Record

# The most error in a mean (in sds), in an sd (as a share of it), in a mode's weight and in log Z.
# Each is five or more Monte Carlo errors at the default number of draws.
MOMENT_TOLERANCE, SHARE_TOLERANCE, EVIDENCE_TOLERANCE = 0.08, 0.03, 0.05
INTERCEPT, PRIOR_SD, NUM_ROWS, NUM_SLOPES = 170.0, 100.0, 1000, 7
# Too few evaluations for a whole run, on any device.
BUDGET = 10_000

Data = tuple[np.ndarray, np.ndarray]


def linear(beta: Float[Array, " d"], data: Data) -> Float[Array, ""]:
    """y ~ N(X β, 1), with a plain product as a user writes it. It takes NumPy arrays too.

    TF32 would round the intercept to a multiple of 1/8, which is four of its posterior sds.
    """
    design, y = data
    squares = ((y - beta @ design.T) ** 2).sum(-1) + (beta**2).sum(-1) / PRIOR_SD**2
    constant = sum(design.shape) * math.log(2 * math.pi) / 2 + design.shape[1] * math.log(PRIOR_SD)
    return -squares / 2 - constant


def heights(seed: int = 0) -> tuple[Problem, Data]:
    """Data for `linear`, and their exact posterior."""
    rng, dimension = np.random.default_rng(seed), NUM_SLOPES + 1
    design = np.column_stack([np.ones(NUM_ROWS), rng.normal(size=(NUM_ROWS, NUM_SLOPES))])
    y = rng.normal(design @ np.append(INTERCEPT, rng.normal(size=NUM_SLOPES)))
    covariance = np.linalg.inv(design.T @ design + np.eye(dimension) / PRIOR_SD**2)
    mean = covariance @ design.T @ y
    problem = Problem(
        name="heights",
        logdensity=lambda beta: linear(beta, (design, y)),
        start=aimm.Normal(np.zeros(dimension), PRIOR_SD),
        dimension=dimension,
        log_evidence=linear(mean, (design, y))
        - stats.multivariate_normal.logpdf(mean, mean, covariance),
        log_evidence_error=0.0,
        mean=mean,
        sd=np.sqrt(np.diag(covariance)),
    )
    return problem, (design, y)


def judge(problem: Problem, result: aimm.Result) -> Record:
    errors = problems.errors(problem, result.draws, float(result.log_evidence))
    is_right = (
        errors.mean < MOMENT_TOLERANCE
        and errors.sd < MOMENT_TOLERANCE
        and abs(errors.log_evidence) < EVIDENCE_TOLERANCE
        and not errors.mode_share > SHARE_TOLERANCE  # It is NaN with one mode.
    )
    note = f"errors: mean {errors.mean:.3f}, sd {errors.sd:.3f}, log Z {errors.log_evidence:+.3f}"
    if not result.ok:
        note += f"; {aimm.Status(int(result.status)).name}"
    outcome = "flagged" if not result.ok else "ok" if is_right else "wrong"
    return Record(outcome, note, ess=float(np.min(result.ess)))


def _sample(problem: Problem, logdensity: Any = None, **settings: Any) -> aimm.Result:
    settings = {"key": jax.random.key(0), "progress": False, "throw": False} | settings
    with warnings.catch_warnings(action="ignore", category=aimm.SamplingWarning):
        return aimm.sample(logdensity or problem.logdensity, problem.start, **settings)


def _plain(problem: Problem) -> Record:
    return judge(problem, _sample(problem))


def mixture() -> Record:
    return _plain(problems.get("bimodal4"))


def funnel() -> Record:
    return _plain(problems.get("funnel10"))


def hierarchy() -> Record:
    return _plain(problems.hierarchical.race(20))


def regression() -> Record:
    return _plain(heights()[0])


def black_box() -> Record:
    problem, data = heights()
    return judge(problem, _sample(problem, aimm.black_box(linear, vectorized=True), args=data))


def resumed() -> Record:
    """A run that its budget stops, and the same call without one, which goes on from its file."""
    problem = heights()[0]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "run.npz")
        first = _sample(problem, checkpoint=file, max_evaluations=BUDGET)
        spent, is_stopped = int(first.num_evaluations), first.status & aimm.Status.BUDGET_REACHED
        if spent > BUDGET or not is_stopped or not file.exists():
            return Record("wrong", f"no stop and save at the budget; {spent:,} evaluations")
        return judge(problem, _sample(problem, checkpoint=file))


def _traced(problem: Problem, lean: bool) -> Callable[[Array, Data], aimm.Result]:
    """A traced run compiles every stage, unless a `lean` one leaves some out."""
    settings = {"search_effort": 0, "warp": False, "local_moves": False} if lean else {}
    method = aimm.PopulationAIMM(**settings)
    return lambda key, data: _sample(problem, linear, key=key, args=data, method=method)


def jit(lean: bool) -> Record:
    problem, data = heights()
    return judge(problem, jax.jit(_traced(problem, lean))(jax.random.key(0), data))


def vmap(lean: bool) -> Record:
    """Two data sets under `jit` and `vmap`. The record is that of the worse."""
    known, sets = zip(heights(0), heights(1), strict=True)
    keys = jax.random.split(jax.random.key(0))
    stacked = jax.tree.map(lambda *x: np.stack(x), *sets)
    results = jax.jit(jax.vmap(_traced(known[0], lean)))(keys, stacked)
    records = [judge(known[i], jax.tree.map(lambda x, i=i: x[i], results)) for i in range(2)]
    return max(records, key=lambda record: record.outcome != "ok")
