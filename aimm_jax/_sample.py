"""The one verb."""

import math
import os
import time
from collections.abc import Callable, Sequence
from numbers import Real

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from ._base.arrays import allowing_nans
from ._base.devices import hand_back, read_mesh, within
from ._base.random import fast_key
from ._base.staging import is_eager, replace
from ._default import PopulationAIMM
from ._diagnostics.agreement import check_start
from ._diagnostics.rounding import read_exact
from ._method import AbstractMethod, Plan, require_integer
from ._result.result import Result
from ._run.budget import read_limits
from ._run.checkpoint import was_unbounded
from ._run.conclude import Output
from ._run.limits import check_size
from ._run.run import Job, round_draws
from ._run.supervise import Options, execute
from ._run.warm import read_earlier
from ._target.defensive import Foreign, Start, read_space
from ._target.density import LogDensity, read_map, read_target
from ._target.host import AbstractHostDensity
from ._target.model import AbstractChart, Labels, Model, keeping
from ._target.space import Space

_DEFAULT_DRAWS = 5000


def sample(
    logdensity: LogDensity | Model,
    start: Start | None = None,
    *,
    key: PRNGKeyArray,
    args: PyTree = None,
    has_aux: bool = False,
    method: AbstractMethod | None = None,
    num_chains: int = 4,
    num_draws: int | None = None,
    num_warmup: int | None = None,
    target_ess: float | None = None,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    periodic: PyTree = None,
    thin: int = 1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: jax.sharding.Mesh | None = None,
    throw: bool = True,
    warm_start: Result | None = None,
    var_names: Sequence[str] | None = None,
) -> Result:
    """Draw from a density, and estimate its integral. Works under `jax.jit` and `jax.vmap`.

    The result's `log_evidence` has derivatives with respect to `args`, `bounds` and what the
    density closes over; nothing else in it has any.

    Args:
        logdensity: `position -> scalar`, or `(position, args) -> scalar` when `args` is given;
            unnormalised, and NaN counts as zero density. Or a `black_box`, or a model from
            `from_likelihood`, `from_numpyro` or `from_pymc`, which brings its own start.
        start: Where to look first, the paper's Q0: `Normal`, `StudentT`, `Uniform`, an object with
            `sample(key)` and a normalised `log_prob(position)`, a position, or a fitted mixture.
        key: A JAX key. The same key gives the same draws.
        args: Any pytree of data. New values of the same shapes compile nothing.
        has_aux: Whether `logdensity` returns `(value, aux)`. Each draw's `aux`, a pytree of
            numbers, is then kept in `result.aux`.
        method: `PopulationAIMM()` by default; or `AIMM(...)`, `FastAIMM(...)`.
        num_chains: The number of chains.
        num_draws: Draws kept for each chain; 5,000 by default.
        num_warmup: Transitions of each chain that are not kept. For `PopulationAIMM` it is the
            most that each walker may make: warm-up ends sooner once it has converged.
        target_ess: In place of `num_draws`, go on until every coordinate has this bulk ESS, or
            100 times as many draws are kept. Not under `jit` or `vmap`.
        max_evaluations: Never evaluate the density more often, over all calls that share a
            `checkpoint`. The best answer so far comes back, with `Status.BUDGET_REACHED`.
        max_seconds: Likewise, begin no batch of evaluations later than this into the call.
        bounds: `(low, high)`, each like the position or a prefix of it. `None`, an infinity or a
            missing dict key leaves a side open, and `low == high` holds a coordinate fixed.
        periodic: Flags like the position: which coordinates wrap around their bounds. For a model,
            flags by the names of its variables; its circular ones wrap unless they are turned off.
        thin: Keep at most one transition in this many. All of them count toward the evidence.
        progress: Whether to show a bar; by default, only in a terminal or a notebook.
        checkpoint: A file to save to as the run goes. The same call resumes from it.
        mesh: A `jax.sharding.Mesh` with one axis, over which walkers and chains are sharded.
        throw: Whether a run that cannot be done raises. If not, it only sets `status`.
        warm_start: An earlier result to begin from, of this density or a like one. The search for
            modes still runs, unless the method has `search_effort=0`.
        var_names: Of a NumPyro or PyMC model, the variables to keep besides the sampled ones. The
            other deterministic ones, and NumPyro's summed-out sites, are never stored.
    """
    began, method = time.monotonic(), PopulationAIMM() if method is None else method
    num_draws = _check_settings(method, num_chains, num_draws, num_warmup, target_ess, thin)
    limits = read_limits(max_evaluations, max_seconds)
    if not isinstance(has_aux, bool | np.bool_):
        raise TypeError(f"`has_aux` must be True or False; got {has_aux!r}.")
    if isinstance(start, Result):
        raise TypeError(
            "`start` is a result. Give it as `warm_start=`, with the start that it had."
        )
    constrain, split, labels, given = None, None, Labels(), start
    chosen = None if var_names is None else keeping(logdensity, var_names)
    if isinstance(logdensity, Model):
        if periodic is None and logdensity.periodic is not None and was_unbounded(checkpoint):
            periodic = False
        if periodic is not None and logdensity.with_periodic is not None:
            logdensity, periodic = logdensity.with_periodic(periodic), None
        if args is not None or bounds is not None or periodic is not None:
            raise ValueError(
                "A model has its own data and supports: drop `args`, `bounds` and `periodic`."
            )
        model = logdensity
        logdensity, args = model.logdensity, model.args
        start = model.start if start is None else start
        constrain, split, labels = chosen or model.constrain, model.split, model.labels
        bounds, periodic = model.bounds, model.periodic
    if not is_eager():
        _refuse_traced(
            target_ess=target_ess,
            checkpoint=checkpoint,
            max_evaluations=max_evaluations,
            max_seconds=max_seconds,
            has_aux=True if has_aux and isinstance(logdensity, AbstractHostDensity) else None,
        )

    with allowing_nans() as debug_nans:
        key = fast_key(key)
        space = read_space(start, bounds, periodic)
        earlier = None
        if warm_start is not None:
            earlier, space = read_earlier(warm_start, space, "warm_start")
        plan = Plan(int(num_chains), num_warmup, num_draws * thin, thin)
        sharding = read_mesh(mesh, num_chains, (key, start, args))
        check_size(method, plan, space.dimension, num_draws, sharding)
        target = read_target(logdensity, start, space, args, key, bool(has_aux))
        if given is not None and isinstance(foreign := target.start.start, Foreign):
            check_start(foreign)
        output = _read_output(constrain, split, space, args, num_draws)
        derived = output.count_derived(target)
        check_size(method, plan, space.dimension, num_draws, sharding, derived)
        output = replace(output, num_derived=sum(derived), angles=labels.of_angles())
        moves_cuts = periodic is not None and target.start.mixture is None and earlier is None
        target, exact = replace(target, sharding=sharding), read_exact(logdensity, target, args)
        job = Job(method, target, plan, output, moves_cuts, earlier, exact)
        options = Options(
            target_ess, progress, checkpoint, *limits, began, debug_nans, logdensity, args
        )
        with within(sharding):
            result = execute(job, key, labels, options, throw)
        return hand_back(result, mesh)


def _read_output(
    constrain: Callable[..., PyTree] | None,
    split: Callable[..., PyTree] | None,
    space: Space,
    args: PyTree,
    num_draws: int,
) -> Output:
    if isinstance(constrain, AbstractChart):
        return Output(read_map(constrain.locate, space.like(), None), num_draws, is_chart=True)
    to_draw, to_prior = (
        None if f is None else read_map(f, space.like(), args) for f in (constrain, split)
    )
    return Output(to_draw, num_draws, split=to_prior)


def _refuse_traced(**settings: object) -> None:
    for name, value in settings.items():
        if value is not None:
            case = " with a `black_box`" if name == "has_aux" else ""
            raise ValueError(f"`{name}` works{case} only outside `jax.jit` and `jax.vmap`.")


def _check_settings(
    method: AbstractMethod,
    num_chains: int,
    num_draws: int | None,
    num_warmup: int | None,
    target_ess: float | None,
    thin: int,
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
