"""The sampler that bilby finds under the name "aimm", through its entry point.

Its likelihood and priors become one black box on the unit cube.
"""

import contextlib
import copy
import dataclasses
import functools
import inspect
import itertools
import math
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np
from bilby.core import utils
from bilby.core.likelihood import Likelihood
from bilby.core.prior import (
    BaseJointPriorDist,
    JointPrior,
    MultivariateGaussianDist,
    Prior,
    PriorDict,
)
from bilby.core.sampler.base_sampler import NestedSampler
from jaxtyping import Float

from ._adapters.black_box import BlackBox, Item, Pool, T, black_box, spread
from ._adapters.likelihood import from_likelihood
from ._adapters.likelihood.cube import require_repeatable
from ._base.optional import require
from ._diagnostics.agreement import NUM_DRAWS, compare_with_draws
from ._result.result import Result
from ._sample import sample

# bilby's stand-in for -inf is the lowest float, to which a likelihood may have added something.
_AS_ZERO = -1e300
# A share of the prior is measured in batches of this many draws, until as many have passed, which
# leaves an error under 0.003 in log Z, or until this many batches are spent.
_SHARE_DRAWS, _SHARE_BATCHES = 100_000, 100
# The points at which the transform is tried, and the most that are tried for one that is allowed.
_TRIAL_POINTS, _MOST_TRIES = 64, 10_000
# Workers are tried at this many points. Threads need several at once in order to clash.
_TRIALS = 16
# A worker's log-likelihood must match ours to this. Threads may change the order of its sums.
_WORKER_TOLERANCE = 1e-6
# A message to a worker costs as much as a fast likelihood, and workers wait for a batch's last
# chunk. With this many for each, they are idle for about 3% of the time.
_CHUNKS_A_WORKER = 16

Point = Float[np.ndarray, " d"]
# Whether each of some draws is allowed, or one answer for all.
Passes = np.ndarray | np.bool_ | float


class CubePrior:
    """A coordinate for each of the `names`, then one for each mixture, which chooses its mode.

    bilby's own transform makes that choice at random, and ignores a joint prior's bounds.
    """

    def __init__(self, priors: PriorDict, names: list[str], fixed: dict[str, Any]) -> None:
        self.priors, self.names, self.fixed = priors, names, fixed
        shared = (priors[name].dist for name in names if isinstance(priors[name], JointPrior))
        self._joints = list({id(joint): joint for joint in shared}.values())
        self.dimension = len(names) + sum(map(_is_mixture, self._joints))
        for joint in self._joints:
            if not set(joint.names) <= set(names):
                raise ValueError(f"All of the joint prior's {joint.names} must be sampled.")
            if _is_mixture(joint) and _is_bounded(joint):
                raise ValueError(
                    f"The joint prior of {joint.names} has both modes and bounds, and bilby's "
                    "draws and density then weigh the modes differently. Use a `Constraint`."
                )
        trials = np.random.default_rng(0).random((_TRIAL_POINTS, self.dimension))
        require_repeatable(self.values(trials), self.values(trials), "The priors' `rescale`")

    def values(self, cube: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n names"]:
        return np.array([[draw[name] for name in self.names] for draw in map(self.draw, cube)])

    def draw(self, u: Point) -> dict[str, Any]:
        own, choices = dict(zip(self.names, u, strict=False)), iter(u[len(self.names) :])
        rescaled = self.priors.rescale(self.names, u[: len(self.names)])
        found = dict(zip(self.names, rescaled, strict=True))
        # A dict of priors deals a joint prior's values out in its own order, if at all.
        for joint in self._joints:
            options = {"mode": _mode(joint, next(choices))} if _is_mixture(joint) else {}
            values = joint.rescale(np.array([own[name] for name in joint.names]), **options)
            found.update(zip(joint.names, np.ravel(values), strict=True))
        return self.fixed | {name: np.reshape(x, ())[()] for name, x in found.items()}

    def allows(self, draw: dict[str, Any]) -> bool:
        is_within = all(_within(joint, draw) for joint in self._joints)
        return is_within and bool(np.all(self.priors.evaluate_constraints(dict(draw))))

    def allowed_points(self) -> Iterator[Point]:
        rng = np.random.default_rng(0)
        tries = (rng.random(self.dimension) for _ in range(_MOST_TRIES))
        return (u for u in tries if self.allows(self.draw(u)))

    def log_share(self, constrained: bool) -> tuple[float, float]:
        """bilby renormalises a prior to what it `allows`. The log of that share, with its error."""
        rng = np.random.default_rng(0)
        names = [*self.names, *(name for name in self.fixed if name in self.priors)]

        def within_bounds(joint: BaseJointPriorDist) -> Passes:
            values = joint.rescale(rng.random((_SHARE_DRAWS, len(joint.names))))
            return _within(joint, dict(zip(joint.names, np.atleast_2d(values.T), strict=True)))

        def within_constraints() -> Passes:
            priors: Any = self.priors
            # bilby's own draws keep to the bounds.
            return priors.evaluate_constraints(priors.sample_subset(names, _SHARE_DRAWS))

        bounded = filter(_is_bounded, self._joints)
        parts = [_log_share(functools.partial(within_bounds, joint)) for joint in bounded]
        parts += [_log_share(within_constraints)] if constrained else []
        return sum(log for log, _ in parts), math.hypot(*(error for _, error in parts))

    def inconsistent(self) -> list[str]:
        """The names whose prior has a density that is not that of its `rescale`."""
        return [name for name in self.names if _differs(self.priors[name])]


def _is_mixture(joint: BaseJointPriorDist) -> bool:
    return isinstance(joint, MultivariateGaussianDist) and joint.nmodes > 1


def _mode(joint: MultivariateGaussianDist, u: float) -> int:
    return int(np.searchsorted(np.cumsum(joint.weights)[:-1], u * np.sum(joint.weights), "right"))


def _is_bounded(joint: BaseJointPriorDist) -> bool:
    """Any other kind of joint prior is trusted to keep its transform within its bounds."""
    is_gaussian = isinstance(joint, MultivariateGaussianDist)
    return is_gaussian and bool(np.isfinite(list(joint.bounds.values())).any())


def _within(joint: BaseJointPriorDist, draw: dict[str, Any]) -> Passes:
    bounds = joint.bounds.items() if _is_bounded(joint) else ()
    return np.all([(low <= draw[name]) & (draw[name] <= high) for name, (low, high) in bounds], 0)


def _log_share(passes: Callable[[], Passes]) -> tuple[float, float]:
    """log(k / n) for k passes in n tries, and its standard error √(1/k − 1/n)."""
    passed, tried = 0, 0
    while passed < _SHARE_DRAWS and tried < _SHARE_DRAWS * _SHARE_BATCHES:
        passed += np.count_nonzero(np.broadcast_to(passes(), _SHARE_DRAWS))
        tried += _SHARE_DRAWS
    if not passed:
        return math.nan, math.nan
    return math.log(passed / tried), math.sqrt(1 / passed - 1 / tried)


def _differs(prior: Prior) -> bool:
    if isinstance(prior, JointPrior) or hasattr(prior, "condition_func"):
        return False
    # A user's prior need not take a batch, nor have a density; and one with atoms has none.
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        draws = np.asarray(prior.rescale(np.random.default_rng(0).random(NUM_DRAWS)), float)
        if len(np.unique(draws)) == NUM_DRAWS and not np.isnan(prior.ln_prob(draws)).any():
            return compare_with_draws(draws, prior.ln_prob).differs
    return False


@dataclasses.dataclass(eq=False)
class CubeLikelihood:
    """The log-likelihood at a point of the cube, and -inf where the prior does not allow it.

    Likelihoods, waveform generators and priors all keep the point that they are working on. So
    each thread of a pool gets a copy, as each process does; if there can be none, they take turns.
    """

    likelihood: Likelihood
    prior: CubePrior
    use_ratio: bool

    def __post_init__(self) -> None:
        self._lock, self._local = threading.Lock(), threading.local()
        self._local.own = self.likelihood, self.prior

    def __reduce__(self) -> tuple[type, tuple[Likelihood, CubePrior, bool]]:
        return CubeLikelihood, (self.likelihood, self.prior, self.use_ratio)

    def __call__(self, u: Point) -> float:
        if not hasattr(self._local, "own"):
            self._local.own = None
            with self._lock, contextlib.suppress(Exception):
                self._local.own = copy.deepcopy((self.likelihood, self.prior))
        likelihood, prior = self._local.own or (self.likelihood, self.prior)
        with self._lock if likelihood is self.likelihood else contextlib.nullcontext():
            draw = prior.draw(u)
            value = _call(likelihood, draw, self.use_ratio) if prior.allows(draw) else -math.inf
        return -math.inf if value < _AS_ZERO else value


def _call(likelihood: Likelihood, parameters: dict[str, Any], use_ratio: bool) -> float:
    """The older kind of likelihood reads its `parameters`, even under a ratio that takes them."""
    method = likelihood.log_likelihood_ratio if use_ratio else likelihood.log_likelihood
    if not (_takes_parameters(method) and _takes_parameters(likelihood.log_likelihood)):
        likelihood.parameters.update(parameters)
    return method(parameters=parameters) if _takes_parameters(method) else method()


def _takes_parameters(method: Callable[..., object]) -> bool:
    return "parameters" in inspect.signature(method).parameters


class Aimm(NestedSampler):
    """Adaptive Incremental Mixture MCMC: `bilby.run_sampler(..., sampler="aimm")`.

    Parameters
    ==========
    target_ess: float (1000)
        Go on until every parameter has this effective sample size.
    max_evaluations, max_seconds: optional
        Budgets. A run that reaches one returns its best answer so far, with a warning.
    npool: int (1)
        The number of processes that call the likelihood.
    pool: optional
        In place of `npool`, anything with a `map` method.
    resume: bool (True)
        Whether to go on from the checkpoint in `outdir`, if there is one.
    seed: int, optional
        By default the checkpoint's, or else one from bilby's generator.
    progress: bool, optional
        Whether to show a bar; by default, only in a terminal or a notebook.
    """

    sampler_name = "aimm"
    sampling_seed_key = "seed"
    default_kwargs: ClassVar[dict[str, Any]] = {  # pyright: ignore[reportIncompatibleVariableOverride]
        "target_ess": 1000,
        "max_evaluations": None,
        "max_seconds": None,
        "pool": None,
        "resume": True,
        "seed": None,
        "progress": None,
    }

    @property
    def external_sampler_name(self) -> str:
        return "aimm_jax"

    def _translate_kwargs(self, kwargs: dict[str, Any]) -> dict[str, Any]:
        for name in self.npool_equiv_kwargs:
            self._npool = kwargs.pop(name, self._npool)
        return super()._translate_kwargs(kwargs)

    def run_sampler(self) -> Any:
        names, options = self.search_parameter_keys, dict(self.kwargs)
        # bilby saves these with the result.
        self.kwargs["pool"] = None
        fixed = {name: x for name, x in self.parameters.items() if name not in names}
        prior = CubePrior(self.priors, names, fixed)
        if doubtful := prior.inconsistent():
            utils.logger.warning(
                f"The `prob` of the priors of {doubtful} is not the normalised density of their "
                "`rescale`. It is `rescale` that makes the prior here."
            )
        likelihood = CubeLikelihood(self.likelihood, prior, bool(self.use_ratio))
        periodic = [i for i, name in enumerate(names) if self.priors[name].boundary == "periodic"]
        seed, checkpoint = self._checkpoint(options.pop("seed"), options.pop("resume"))
        with (
            _exiting_on_signals(self.exit_code),
            self._boxed(likelihood, options.pop("pool")) as box,
            jax.enable_x64(True),
        ):
            model = from_likelihood(box, prior_transform=_same, dimension=prior.dimension)
            key = jax.random.key(seed)
            try:
                run = sample(model, key=key, periodic=periodic, checkpoint=checkpoint, **options)
            except ValueError as error:
                if str(checkpoint) in str(error):
                    error.add_note("In bilby, pass `resume=False` or another `label`.")
                raise
            self._fill_result(jax.device_get(run), prior)
        return self.result

    def _run_test(self) -> Any:
        self.kwargs["target_ess"] = 100
        return self.run_sampler()

    def _checkpoint(self, seed: int | None, resume: bool) -> tuple[int, Path]:
        """A checkpoint goes on only under its own seed, so it is named for that."""
        folder = Path(self.get_expected_outputs(self.outdir, self.label)[1][0])
        folder.mkdir(parents=True, exist_ok=True)
        saved = sorted(folder.glob("seed-*.npz"), key=lambda path: path.stat().st_mtime)
        while saved and not resume:
            saved.pop().unlink()
        if seed is None and saved:
            seed = int(saved[-1].stem.removeprefix("seed-"))
        elif seed is None:
            seed = int(utils.random.rng.integers(2**31))
        return seed, folder / f"seed-{seed}.npz"

    @contextlib.contextmanager
    def _boxed(self, likelihood: CubeLikelihood, pool: Pool | None) -> Iterator[BlackBox]:
        if pool is not None or (self.npool or 1) <= 1:
            yield black_box(likelihood) if pool is None else _checked(likelihood, likelihood, pool)
            return
        # A fork can deadlock once JAX has started, and `spawn` would run the user's script again.
        loky = require("loky", "bilby", "`npool`")
        workers = loky.ProcessPoolExecutor(self.npool, initializer=_adopt, initargs=(likelihood,))
        try:
            yield _checked(likelihood, _in_worker, _InChunks(workers, self.npool))
        finally:
            workers.shutdown(kill_workers=True)

    def _fill_result(self, run: Result, prior: CubePrior) -> None:
        # bilby's users take its samples to be independent.
        ess = float(np.fmin.reduce(np.ravel(run.ess)))
        stride = int(run.logdensity.size / ess) if 1 <= ess <= run.logdensity.size else 1
        cube = np.reshape(run.draws[:, ::stride], (-1, prior.dimension))
        log_share, log_share_error = prior.log_share(bool(self.constraint_parameter_keys))

        result: Any = self.result
        result.samples = prior.values(cube)
        result.log_likelihood_evaluations = np.ravel(run.logdensity[:, ::stride])
        result.log_evidence = float(run.log_evidence) - log_share
        result.log_evidence_err = math.hypot(run.log_evidence_error, log_share_error)
        result.num_likelihood_evaluations = int(run.num_evaluations)
        verdict = {"ok": bool(run.ok), "message": run.message, "ess": ess}
        result.meta_data = (result.meta_data or {}) | {"aimm": verdict}
        if not run.ok:
            utils.logger.warning(f"This run should not be trusted.\n{run.message}")


def _same(u: Point) -> Point:
    """The priors' own transform is slow, so it goes to the workers with the likelihood."""
    return u


def _checked(
    likelihood: CubeLikelihood, function: Callable[[Point], float], pool: Pool
) -> BlackBox:
    """A black box, once its pool has given the values that this thread does."""
    points = list(itertools.islice(likelihood.prior.allowed_points(), _TRIALS))
    found = list(spread(pool, function, points)) if points else []
    for ours, theirs in zip(map(likelihood, points), found, strict=True):
        if not np.isclose(ours, theirs, _WORKER_TOLERANCE, _WORKER_TOLERANCE, equal_nan=True):
            raise RuntimeError(
                f"The log-likelihood is {ours} here, but {theirs} in a worker. It must not be "
                "random, keep its parameters in a global that threads share, nor depend on what "
                "the script has set in other modules."
            )
    return black_box(function, pool=pool)


@dataclasses.dataclass(eq=False)
class _InChunks:
    executor: Executor
    num_workers: int

    def map(self, work: Callable[[Item], T], items: list[Item]) -> Iterator[T]:
        size = math.ceil(len(items) / (_CHUNKS_A_WORKER * self.num_workers))
        return self.executor.map(work, items, chunksize=size)


# A worker gets the likelihood and its data once, and keeps them here.
_adopted: list[Callable[[Point], float]] = []


def _adopt(likelihood: CubeLikelihood) -> None:
    _adopted.append(likelihood)


def _in_worker(u: Point) -> float:
    return _adopted[-1](u)


@contextlib.contextmanager
def _exiting_on_signals(code: int) -> Iterator[None]:
    """bilby's samplers answer a scheduler's signal with the code that has it start them again."""
    names = "SIGTERM", "SIGINT", "SIGALRM"
    is_main = threading.current_thread() is threading.main_thread()
    with contextlib.ExitStack() as stack:
        for number in (getattr(signal, n) for n in names if is_main and hasattr(signal, n)):
            stack.callback(signal.signal, number, signal.signal(number, lambda *_: sys.exit(code)))
        yield
