"""One replicate of one setup, measured and saved."""

import json
import math
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.monitoring
import numpy as np
from jaxtyping import Float

import aimm_jax as aimm
from aimm_jax import targets

from . import measures
from .experiments import Setup
from .rivals import RIVALS

Record = dict[str, float]

METHODS = {"AIMM": aimm.AIMM, "f-AIMM": aimm.FastAIMM}
# The paper draws its two normal starts, and gives no parameters.
STARTS = {
    "near": aimm.Normal(np.array([0.0, 0.0]), 10.0),
    "far": aimm.Normal(np.array([0.0, -50.0]), 10.0),
}
# Exact draws behind a KL divergence, and a chain's states kept for the figures.
KL_DRAWS = 300
PICTURED_DRAWS = 10_000


def problem(name: str) -> targets.Problem:
    family = name.rstrip("0123456789")
    return getattr(targets, family)(*([int(name[len(family) :])] if family != name else []))


def _run(setup: Setup, steps: int, key: jax.Array) -> tuple[np.ndarray, Any, aimm.Result | None]:
    """The second half of a chain, or all the points of IMIS with their weights."""
    target, settings = problem(setup.target), dict(setup.settings)
    start = STARTS.get(setup.start, target.start)
    if setup.sampler in RIVALS:
        run = RIVALS[setup.sampler](target.logdensity, start, key, steps, **settings)
        if run.log_weights is None:
            return np.asarray(run.draws)[steps // 2 :], None, None
        return np.asarray(run.draws), np.asarray(run.weights), None
    options: dict[str, Any] = {"num_draws": steps // 8}
    if setup.sampler in METHODS:
        method = METHODS[setup.sampler](**settings)
        options = {"method": method, "num_chains": 1, "num_warmup": steps // 2}
        options["num_draws"] = steps // 2
    with warnings.catch_warnings(action="ignore", category=aimm.SamplingWarning):
        result = aimm.sample(target.logdensity, start, key=key, progress=False, **options)
    return np.asarray(result.draws).reshape(-1, target.dimension), None, result


def _measure(name: str, draws: Float[np.ndarray, "step d"], weights: Any, seed: int) -> Record:
    record = {
        "ESS": measures.ess(draws, cutoff="first"),
        "ESS1000": measures.ess(draws, cutoff="last"),
        "ACC": measures.acceptance(draws),
        "JMP": measures.jump_distance(draws),
    }
    if name == "trimodal":
        record["MSE"] = measures.mean_squared_error(measures.probability(draws[:, 0] > 5), 0.25)
    if name.startswith("bimodal"):
        share = measures.probability(draws.mean(axis=1) > 4.5, weights)
        record["MSE"] = measures.mean_squared_error(share, 0.5)
        record["P"] = measures.probability(draws[:, 0] < -2, weights)
    if name.startswith("banana"):
        normal = np.random.default_rng(seed).normal(size=(KL_DRAWS, 2))
        exact = np.c_[10 * normal[:, 0], normal[:, 1] + 10 - 10 * normal[:, 0] ** 2]
        log_density = -np.sum(normal**2, axis=1) / 2 - math.log(20 * math.pi)
        record["KL"] = measures.kl_divergence(draws[:, :2], exact, log_density)
        for number, edge in enumerate(measures.BANANA_TAILS, 1):
            record[f"TAI{number}"] = measures.probability(draws[:, 1] < edge)
            record[f"RET{number}"] = measures.return_time(draws[:, 1] < edge)
    return record


class Store:
    """A folder with one file for each finished replicate, so that a run can be resumed."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def records(self, setup: Setup) -> list[Record]:
        paths = sorted(self.folder.glob(f"{setup.name}_[0-9][0-9][0-9][0-9].json"))
        return [json.loads(path.read_text()) for path in paths]

    def picture(self, setup: Setup) -> dict[str, np.ndarray] | None:
        """What the figures need of the first replicate."""
        path = self.folder / f"{setup.name}.npz"
        return dict(np.load(path)) if self.records(setup) else None

    def add(self, setup: Setup, steps: int) -> Record:
        """Run the next replicate; its number is its seed. `compiled` marks a time that includes
        compilation."""
        seed, compilations = len(self.records(setup)), []

        def listen(event: str, duration: float, **_: Any) -> None:
            compilations.append("compile" in event)

        key = jax.random.key(seed)
        jax.monitoring.register_event_duration_secs_listener(listen)
        began = time.process_time()
        draws, weights, result = _run(setup, steps, key)
        record = {"CPU": time.process_time() - began, "compiled": float(any(compilations))}
        jax.monitoring.unregister_event_duration_listener(listen)

        record |= _measure(setup.target, draws, weights, seed)
        record["EFF"] = measures.efficiency(record["ESS"], record["CPU"])
        picture = {"draws": draws[:: max(len(draws) // PICTURED_DRAWS, 1)]}
        if result is not None:
            record |= {"M": float(result.num_increments), "ok": float(result.ok)}
            active = np.asarray(result.mixture.active)
            for name in ("means", "cholesky_factors", "weights"):
                picture[name] = np.asarray(getattr(result.mixture, name))[active]
            for name in ("num_evaluations", "num_components", "acceptance_rate"):
                picture[name] = np.asarray(getattr(result.warmup, name))
        if seed == 0:
            np.savez(self.folder / f"{setup.name}.npz", allow_pickle=False, **picture)
        partial = self.folder / "partial"
        partial.write_text(json.dumps(record))
        partial.replace(self.folder / f"{setup.name}_{seed:04}.json")
        return record
