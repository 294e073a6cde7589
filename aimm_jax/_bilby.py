"""The sampler that bilby finds under the name "aimm", through its entry point."""

import contextlib
import dataclasses
import itertools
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
from bilby.core.sampler.base_sampler import NestedSampler

from ._adapters.bilby import CubeLikelihood, CubePrior, Point
from ._adapters.black_box import black_box, spread
from ._adapters.likelihood import from_likelihood
from ._base.optional import require
from ._result.result import Result
from ._sample import sample

# Workers are tried at this many points. Threads need several at once in order to clash.
_TRIALS = 16
# A worker's log-likelihood must match ours to this. Threads may change the order of its sums.
_WORKER_TOLERANCE = 1e-6
# A message to a worker costs as much as a fast likelihood, and workers wait for a batch's last
# chunk. With this many for each, they are idle for about 3% of the time.
_CHUNKS_A_WORKER = 16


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
    def _boxed(self, likelihood: CubeLikelihood, pool: Any) -> Iterator[Any]:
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


def _same(u: Any) -> Any:
    """The priors' own transform is slow, so it goes to the workers with the likelihood."""
    return u


def _checked(likelihood: CubeLikelihood, function: Callable[[Point], float], pool: Any) -> Any:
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
    executor: Any
    num_workers: int

    def map(self, work: Callable[[Any], Any], items: list[Any]) -> Iterator[Any]:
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
