"""A race against nutpie, from a PyMC model to an ArviZ object.

Each sampler has its own process, in float64. nutpie has its low-rank mass matrix, and a compiler
cache on disk that an untimed process has warmed. We have none, unless `--cache` warms JAX's in the
same way. A second call is in the same process, with another seed, and each sampler reuses the model
that it compiled for the first. Run it on idle cores.
"""

import argparse
import functools
import json
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

NUM_CHAINS = 4
ROWS_A_GROUP, ROWS_WITHOUT_GROUPS = 10, 400
# Enough for nutpie to compile all that a long run does.
WARMING_DRAWS = 10

Sampler = Callable[[Any, int, int], tuple[Any, bool]]
Figures = dict[str, Any]


def race(num_groups: int) -> Any:
    """y = a + b t + τ z[group] + σ ε, on data from a = 1, b = 0.6, τ = 0.4 and σ = 1."""
    import pymc as pm

    rng, size = np.random.default_rng(0), ROWS_A_GROUP * num_groups or ROWS_WITHOUT_GROUPS
    t = rng.normal(size=size)
    y = 1 + 0.6 * t + rng.normal(size=size)
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * t
        if num_groups:
            group = rng.integers(num_groups, size=size)
            y += 0.4 * rng.normal(size=num_groups)[group]
            mean += pm.HalfNormal("tau", 2) * pm.Normal("z", shape=num_groups)[group]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)
    return model


def aimm() -> Sampler:
    import jax

    import aimm_jax

    jax.config.update("jax_enable_x64", True)
    translate = functools.cache(aimm_jax.from_pymc)

    def run(model: Any, num_draws: int, seed: int) -> tuple[Any, bool]:
        sizes = {"num_chains": NUM_CHAINS, "num_draws": num_draws}
        result = aimm_jax.sample(translate(model), key=jax.random.key(seed), **sizes)
        return result.to_arviz(), bool(result.ok)

    return run


def nutpie() -> Sampler:
    import nutpie

    translate = functools.cache(nutpie.compile_pymc_model)

    def run(model: Any, num_draws: int, seed: int) -> tuple[Any, bool]:
        data = nutpie.sample(
            translate(model),
            draws=num_draws,
            chains=NUM_CHAINS,
            seed=seed,
            low_rank_modified_mass_matrix=True,
            progress_bar=False,
        )
        return data, not data.sample_stats["diverging"].any()

    return run


SAMPLERS: dict[str, Callable[[], Sampler]] = {"aimm": aimm, "nutpie": nutpie}


def measure(sampler: str, num_groups: int, num_draws: int, seed: int) -> None:
    """Print a line of JSON for the first call, and one for the second. Imports are not timed."""
    warnings.simplefilter("ignore")
    import arviz

    run, model = SAMPLERS[sampler](), race(num_groups)
    for call in range(2):
        began = time.perf_counter()
        data, ok = run(model, num_draws, seed + call)
        seconds = time.perf_counter() - began
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        draws = {rv.name: data.posterior[rv.name].values for rv in model.free_RVs}
        columns = np.concatenate([x.reshape(*x.shape[:2], -1) for x in draws.values()], axis=2)
        figures = {
            "seconds": seconds,
            "ess": min(float(arviz.ess(x, method="bulk")) for x in np.moveaxis(columns, 2, 0)),
            "ok": ok,
            "megabytes": peak * (1 if sys.platform == "darwin" else 1024) / 1e6,
            "mean": columns.mean(axis=(0, 1)).tolist(),
            "sd": columns.std(axis=(0, 1)).tolist(),
        }
        print(json.dumps(figures), flush=True)


def in_process(sampler: str, *sizes: int, time_limit: float, cache: str = "") -> list[Figures]:
    """The figures of the calls that ended in time. `cache` is a folder for JAX's programs."""
    command = [sys.executable, "-m", "benchmarks.race", "--worker", sampler, *map(str, sizes)]
    settings = {
        "JAX_PLATFORMS": "cpu",
        "JAX_ENABLE_COMPILATION_CACHE": str(bool(cache)),
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    root, environment = Path(__file__).parents[1], os.environ | settings
    try:
        output = subprocess.check_output(command, cwd=root, env=environment, timeout=time_limit)
    except subprocess.TimeoutExpired as error:
        output = error.output or b""
    return [json.loads(line) for line in output.splitlines() if line.startswith(b"{")]


def row(ours: Figures | None, theirs: Figures | None) -> list[str]:
    def describe(found: Figures | None) -> str:
        if found is None:
            return "no answer"
        text = f"{found['seconds']:.1f} s, ESS {found['ess']:,.0f}, {found['megabytes']:,.0f} MB"
        return text if found["ok"] else f"{text}, flagged"

    if ours is None or theirs is None:
        return [describe(ours), describe(theirs), "", ""]
    ratio = ours["ess"] / ours["seconds"] / (theirs["ess"] / theirs["seconds"])
    gap = np.max(np.abs(np.subtract(ours["mean"], theirs["mean"])) / theirs["sd"])
    return [describe(ours), describe(theirs), f"{ratio:.2f}×", f"{gap:.3f}"]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.race", description=__doc__)
    parser.add_argument("--groups", type=int, nargs="+", default=[0, 20, 80])
    parser.add_argument("--draws", type=int, default=5000, help="for each of four chains")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cache", default="", help="a folder in which JAX keeps its programs")
    parser.add_argument("--time-limit", type=float, default=500, help="seconds for each process")
    parser.add_argument("--worker", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args(argv)
    if options.worker:
        return measure(options.worker[0], *map(int, options.worker[1:]))

    print("| Model | Call | aimm | nutpie | ESS a second, ours over theirs | Gap in means, sds |")
    print("|---" * 6 + "|")
    run = functools.partial(in_process, time_limit=options.time_limit, cache=options.cache)
    for size in options.groups:
        run("nutpie", size, WARMING_DRAWS, options.seed)
        if options.cache:
            run("aimm", size, options.draws, options.seed + 2)
        ours, theirs = (iter(run(name, size, options.draws, options.seed)) for name in SAMPLERS)
        for call in ("first", "second"):
            cells = f"race({size})", call, *row(next(ours, None), next(theirs, None))
            print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
