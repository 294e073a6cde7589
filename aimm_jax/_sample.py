"""The one verb."""

import functools
import math
import os
from numbers import Real
from typing import Any

import jax
from jaxtyping import PRNGKeyArray, PyTree

from ._base.random import fast_key
from ._base.staging import Partitioned, is_eager, replace
from ._methods.method import AbstractMethod, Plan, require_integer
from ._methods.population import PopulationAIMM
from ._problem.defensive import read_space
from ._problem.intake import read_target
from ._problem.model import Labels, Model
from ._problem.seams import move_seams
from ._problem.target import AbstractHostDensity, Tally, Target
from ._results.result import Result
from ._running.announce import announce
from ._running.conclude import Output, conclude
from ._running.devices import hand_back, place, read_mesh, within
from ._running.interrupt import interruptibly
from ._running.limits import check_size
from ._running.run import Job, Run, round_draws
from ._running.supervise import supervise

_DEFAULT_DRAWS = 5000


def sample(
    logdensity: Any,
    start: Any = None,
    *,
    key: PRNGKeyArray,
    args: PyTree = None,
    method: AbstractMethod | None = None,
    num_chains: int = 4,
    num_draws: int | None = None,
    num_warmup: int | None = None,
    target_ess: float | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    periodic: PyTree = None,
    thin: int = 1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: jax.sharding.Mesh | None = None,
    throw: bool = True,
) -> Result:
    """Draw from a density, and estimate its integral. Works under `jax.jit` and `jax.vmap`.

    Args:
        logdensity: `position -> scalar`, or `(position, args) -> scalar` when `args` is given;
            unnormalised, and NaN counts as zero density. Or a `black_box`, or a model from
            `from_numpyro` or `from_pymc`, which brings its own start.
        start: Where to look first, the paper's Q0: `Normal`, `StudentT`, `Uniform`, an object with
            `sample(key)` and a normalised `log_prob(position)`, a position, or a fitted mixture.
        key: A JAX key. The same key gives the same draws.
        args: Any pytree of data. New values of the same shapes compile nothing.
        method: `PopulationAIMM()` by default; or `AIMM(...)`, `FastAIMM(...)`.
        num_chains: The number of chains.
        num_draws: Draws kept for each chain; 5,000 by default.
        num_warmup: Transitions of each chain that are not kept. For `PopulationAIMM` it is the
            most that each walker may make: warm-up ends sooner once it has converged.
        target_ess: In place of `num_draws`, go on until every coordinate has this bulk ESS, or
            100 times as many draws are kept. Not under `jit` or `vmap`.
        bounds: `(low, high)`, each like the position or a prefix of it. `None`, an infinity or a
            missing dict key leaves a side open.
        periodic: Flags like the position: which coordinates wrap around their bounds.
        thin: Keep at most one transition in this many. All of them count toward the evidence.
        progress: Whether to show a bar; by default, only in a terminal or a notebook.
        checkpoint: A file to save to as the run goes. The same call resumes from it.
        mesh: A `jax.sharding.Mesh` with one axis, over which walkers and chains are sharded.
        throw: Whether a run that cannot be done raises. If not, it only sets `status`.
    """
    method = PopulationAIMM() if method is None else method
    num_draws = _check_settings(method, num_chains, num_draws, num_warmup, target_ess, thin)
    constrain, labels = None, Labels()
    if isinstance(logdensity, Model):
        if args is not None or bounds is not None or periodic is not None:
            raise ValueError(
                "A model has its own data and supports: drop `args`, `bounds` and `periodic`."
            )
        model = logdensity
        logdensity, start, args = (
            model.logdensity,
            model.start if start is None else start,
            model.args,
        )
        constrain, labels = Partitioned(model.constrain), model.labels
    if isinstance(logdensity, AbstractHostDensity) and is_eager():
        logdensity = logdensity.supervised()
    if not is_eager() and (target_ess is not None or checkpoint is not None):
        name = "checkpoint" if target_ess is None else "target_ess"
        raise ValueError(f"`{name}` works only outside `jax.jit` and `jax.vmap`.")

    key = fast_key(key)
    space = read_space(start, bounds, periodic)
    plan = Plan(int(num_chains), num_warmup, num_draws * thin, thin)
    check_size(method, plan, space.dimension, num_draws)
    sharding = read_mesh(mesh, num_chains, (key, start, args))
    target = replace(read_target(logdensity, start, space, args, key), sharding=sharding)

    def run(target: Target, key: PRNGKeyArray) -> tuple[Result, PyTree]:
        (target, key), spent = place((target, key), sharding), None
        if periodic is not None and target.start.mixture is None:
            target, spent = move_seams(target, key)
        job = Job(method, target, plan, Output(constrain, num_draws))
        if not is_eager():
            return _traced(job, key, spent, labels)
        return _conclude(*supervise(job, key, target_ess, progress, checkpoint), spent, labels)

    # A function on the host sees Ctrl-C for itself, and may insist on the caller's thread.
    in_place = not is_eager() or target.host is not None
    with within(sharding):
        result, infinite_at = run(target, key) if in_place else interruptibly(run, target, key)
        result = announce(result, infinite_at, throw)
    return hand_back(result, mesh)


@jax.jit
def _traced(
    job: Job, key: PRNGKeyArray, spent: Tally | None, labels: Labels
) -> tuple[Result, PyTree]:
    watch = functools.partial(place, sharding=job.target.sharding)
    return _conclude(job, job.finish(watch(job.begin(key)), watch), spent, labels)


def _conclude(job: Job, run: Run, spent: Tally | None, labels: Labels) -> tuple[Result, PyTree]:
    """The result, and a position of infinite density if one was met."""
    assert run.record is not None
    report, output = run.report, job.output
    if spent is not None:
        report = replace(report, tally=report.tally + spent)
    infinite_at = None
    if is_eager():
        output = replace(output, num_draws=int(run.record.num_draws))
    if not is_eager() or report.tally.num_infinite:
        infinite_at = job.target.space.to_position(report.tally.infinite_point)[0]
    return conclude(job.target, report, run.record, output, labels), infinite_at


def _check_settings(
    method: Any, num_chains: Any, num_draws: Any, num_warmup: Any, target_ess: Any, thin: Any
) -> int:
    """Check the settings, and return the draws of each chain to make first."""
    if not isinstance(method, AbstractMethod):
        raise TypeError(f"`method` must be PopulationAIMM(), AIMM() or FastAIMM(); got {method!r}.")
    require_integer("num_chains", num_chains, 1)
    require_integer("thin", thin, 1)
    if num_warmup is not None:
        require_integer("num_warmup", num_warmup, 0)
    if target_ess is None:
        num_draws = _DEFAULT_DRAWS if num_draws is None else num_draws
        require_integer("num_draws", num_draws, 1)
        return int(num_draws)
    if num_draws is not None:
        raise ValueError("Give `num_draws` or `target_ess`, not both.")
    if not isinstance(target_ess, Real) or not 0 < float(target_ess) < math.inf:
        raise ValueError(f"`target_ess` must be a positive number; got {target_ess!r}.")
    # No chain does much better than independent draws. Checkpoints record this number.
    return round_draws(1.2 * float(target_ess) / num_chains)
