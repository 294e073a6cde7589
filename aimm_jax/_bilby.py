"""The sampler that bilby finds under the name "aimm", through its entry point."""

import contextlib
import dataclasses
import math
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np
from bilby.core import utils
from bilby.core.likelihood import _safe_likelihood_call
from bilby.core.prior import JointPrior
from bilby.core.sampler.base_sampler import NestedSampler
from jaxtyping import Float

from ._base.optional import require
from ._interop.black_box import black_box
from ._interop.likelihood import from_likelihood
from ._results.result import Result
from ._sample import sample

# bilby's stand-in for -inf is the lowest float, to which a likelihood may have added something.
_AS_ZERO = -1e300
# The constraints' share of the prior is measured in batches of this many draws, until as many have
# passed, which leaves an error under 0.003 in log Z, or until this many batches are spent.
_CONSTRAINT_DRAWS, _CONSTRAINT_BATCHES = 100_000, 100
# A worker's log-likelihood must match ours to this. Threads may change the order of its sums.
_WORKER_TOLERANCE = 1e-6
# A message to a worker costs as much as a fast likelihood, and workers wait for a batch's last
# chunk. With this many for each, they are idle for about 3% of the time.
_CHUNKS_A_WORKER = 16

Point = Float[np.ndarray, " d"]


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
        likelihood = _OnCube(self.likelihood, self.priors, names, self.parameters, self.use_ratio)
        periodic = [i for i, name in enumerate(names) if self.priors[name].boundary == "periodic"]
        seed, checkpoint = self._checkpoint(options.pop("seed"), options.pop("resume"))
        with (
            _exiting_on_signals(self.exit_code),
            self._boxed(likelihood, options.pop("pool")) as box,
            jax.enable_x64(True),
        ):
            model = from_likelihood(box, prior_transform=_same, dimension=len(names))
            key = jax.random.key(seed)
            try:
                run = sample(model, key=key, periodic=periodic, checkpoint=checkpoint, **options)
            except ValueError as error:
                if str(checkpoint) in str(error):
                    error.add_note("In bilby, pass `resume=False` or another `label`.")
                raise
            self._fill_result(jax.device_get(run), likelihood)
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
    def _boxed(self, likelihood: "_OnCube", pool: Any) -> Iterator[Any]:
        if pool is not None or (self.npool or 1) <= 1:
            yield black_box(likelihood, pool=pool)
            return
        # A fork can deadlock once JAX has started, and `spawn` would run the user's script again.
        loky = require("loky", "bilby", "`npool`")
        workers = loky.ProcessPoolExecutor(self.npool, initializer=_adopt, initargs=(likelihood,))
        try:
            u = self.get_initial_points_from_prior(1)[0][0]
            ours, theirs = likelihood(u), workers.submit(_in_worker, u).result()
            if not math.isclose(ours, theirs, rel_tol=_WORKER_TOLERANCE, abs_tol=_WORKER_TOLERANCE):
                raise RuntimeError(
                    f"The log-likelihood is {ours} here, but {theirs} in a new process. It must "
                    "not be random, nor depend on what the script has set in other modules."
                )
            yield black_box(_in_worker, pool=_InChunks(workers, self.npool))
        finally:
            workers.shutdown(kill_workers=True)

    def _fill_result(self, run: Result, likelihood: "_OnCube") -> None:
        # bilby's users take its samples to be independent.
        ess = float(np.fmin.reduce(np.ravel(run.ess)))
        stride = int(run.logdensity.size / ess) if 1 <= ess <= run.logdensity.size else 1
        cube = np.reshape(run.draws[:, ::stride], (-1, self.ndim))
        draws = map(likelihood.parameters, cube)
        log_share, log_share_error = self._log_allowed_share()

        result: Any = self.result
        result.samples = np.array([[draw[name] for name in likelihood.names] for draw in draws])
        result.log_likelihood_evaluations = np.ravel(run.logdensity[:, ::stride])
        result.log_evidence = float(run.log_evidence) - log_share
        result.log_evidence_err = math.hypot(run.log_evidence_error, log_share_error)
        result.num_likelihood_evaluations = int(run.num_evaluations)
        verdict = {"ok": bool(run.ok), "message": run.message, "ess": ess}
        result.meta_data = (result.meta_data or {}) | {"aimm": verdict}
        if not run.ok:
            utils.logger.warning(f"This run should not be trusted.\n{run.message}")

    def _log_allowed_share(self) -> tuple[float, float]:
        """bilby renormalises a prior to what its constraints allow. This share, with its error."""
        if not self.constraint_parameter_keys:
            return 0.0, 0.0
        names: Any = self.search_parameter_keys + self.fixed_parameter_keys
        passed, tried = 0, 0
        while passed < _CONSTRAINT_DRAWS and tried < _CONSTRAINT_DRAWS * _CONSTRAINT_BATCHES:
            draws = self.priors.sample_subset(names, _CONSTRAINT_DRAWS)
            allowed = np.broadcast_to(self.priors.evaluate_constraints(draws), _CONSTRAINT_DRAWS)
            passed, tried = passed + np.count_nonzero(allowed), tried + _CONSTRAINT_DRAWS
        if not passed:
            return math.nan, math.nan
        return math.log(passed / tried), math.sqrt(1 / passed - 1 / tried)


def _same(u: Any) -> Any:
    """The priors' own transform is slow, so it goes to the workers with the likelihood."""
    return u


@dataclasses.dataclass(eq=False)
class _OnCube:
    """The log-likelihood as a function of the unit cube, and -inf where a constraint fails."""

    likelihood: Any
    priors: Any
    names: list[str]
    fixed: dict[str, Any]
    use_ratio: bool | None

    def parameters(self, u: Point) -> dict[str, Any]:
        parameters = dict(self.fixed)
        for name, value in zip(self.names, self.priors.rescale(self.names, u), strict=True):
            # A joint prior gives nothing until its last parameter, and then all of them.
            prior, values = self.priors[name], np.ravel(value)
            is_joint = isinstance(prior, JointPrior) and len(values) != 1
            parameters.update(zip(prior.dist.names if is_joint else [name], values, strict=False))
        return parameters

    def __call__(self, u: Point) -> float:
        parameters = self.parameters(u)
        if not np.all(self.priors.evaluate_constraints(dict(parameters))):
            return -math.inf
        value = _safe_likelihood_call(self.likelihood, parameters, bool(self.use_ratio))
        return -math.inf if value < _AS_ZERO else value


@dataclasses.dataclass(eq=False)
class _InChunks:
    executor: Any
    num_workers: int

    def map(self, work: Callable[[Any], Any], items: list[Any]) -> Iterator[Any]:
        size = math.ceil(len(items) / (_CHUNKS_A_WORKER * self.num_workers))
        return self.executor.map(work, items, chunksize=size)


# A worker gets the likelihood and its data once, and keeps them here.
_adopted: list[Callable[[Point], float]] = []


def _adopt(likelihood: _OnCube) -> None:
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
