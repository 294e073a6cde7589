"""Ratios within one run, in JAX's default float32: `python -m benchmarks.costs.growth`.

`transition` times a frozen transition against its normal draws, `growth` runs ten times the draws,
chains, dimension and data, and `dimension` takes a correlated normal from 100 to 1,000, in float64.
"""

import argparse
import concurrent.futures
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import aimm_jax as aimm

KEY = jax.random.key(0)


def seconds(function: Callable[[], Any], repeats: int = 3) -> float:
    """The best of a few calls, after one that compiles."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - began)
    return min(times[1:])


def location(x: Array, y: Array) -> Array:
    """Unit normal data about the first coordinate, under a standard normal prior."""
    return -(jnp.sum((y - x[0]) ** 2) + jnp.sum(x**2)) / 2


def transition() -> None:
    def run(thin: int) -> aimm.Result:
        start = aimm.Normal(np.zeros(10), 2)
        return aimm.sample(location, start, key=KEY, args=np.ones(1), thin=thin)

    extra = int(run(101).num_evaluations - run(1).num_evaluations)
    ours = (seconds(lambda: run(101)) - seconds(lambda: run(1))) / extra
    normals = jax.jit(lambda key: jax.random.normal(key, (2**16, 10)))
    theirs = seconds(lambda: normals(KEY), 20) / 2**16
    print(f"A transition: {ours * 1e9:.0f} ns, {ours / theirs:.1f} times its 10 normals.")


def measure(draws: int, chains: int, dimension: int, rows: int) -> tuple[float, float, int]:
    start, y = aimm.Normal(np.zeros(dimension), 2), np.random.default_rng(0).normal(size=rows)

    def run() -> aimm.Result:
        return aimm.sample(location, start, key=KEY, args=y, num_draws=draws, num_chains=chains)

    evaluations, began = int(run().num_evaluations), time.perf_counter()
    run()
    return time.perf_counter() - began, megabytes(), evaluations


def megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def in_process(function: Callable[..., Any], **sizes: int) -> Any:
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as process:
        return process.submit(function, **sizes).result()


def correlated(size: int) -> str:
    """Scales of 0.01 to 10, and neighbours that correlate by 0.9."""
    jax.config.update("jax_enable_x64", True)
    scales, start, times = np.geomspace(0.01, 10, size), aimm.Normal(np.zeros(size), 2), []
    truth = np.log(scales).sum() + (size - 1) / 2 * np.log(0.19) + size / 2 * np.log(2 * np.pi)

    def logdensity(x: Array) -> Array:
        u = x / scales
        return -(u[0] ** 2 + jnp.sum((u[1:] - 0.9 * u[:-1]) ** 2) / 0.19) / 2

    def run(seed: int) -> str:
        began = time.perf_counter()
        result = aimm.sample(logdensity, start, key=jax.random.key(seed))
        times.append(time.perf_counter() - began)
        return f"{result.ess.min():,.0f} | {result.log_evidence - truth:.3f} | {result.ok}"

    figures, peak, _ = run(0), megabytes(), run(1)
    return f"| {size:,} | {times[0]:.1f}, {times[1]:.1f} | {peak:,.0f} | {figures} |"


def dimension() -> None:
    header = "Dimension | Seconds: first call, second | Peak memory, MB | Least ESS | Miss in log Z"
    print(f"| {header} | `ok` |\n{'|---' * 6}|")
    for size in 100, 1000:
        print(in_process(correlated, size=size), flush=True)


def growth() -> None:
    base = {"draws": 25_000, "chains": 4, "dimension": 4, "rows": 1000}
    print("| Run | Seconds, compiled | Peak memory, MB | Evaluations |\n|---|---|---|---|")
    for name in (None, *base):
        sizes = base if name is None else base | {name: 10 * base[name]}
        taken, peak, evaluations = in_process(measure, **sizes)
        label = "base" if name is None else f"10 × {name}"
        print(f"| {label} | {taken:.2f} | {peak:.0f} | {evaluations:,} |", flush=True)


def main() -> None:
    # `transition` comes last, because a child's peak memory starts from its parent's.
    parts = {"growth": growth, "dimension": dimension, "transition": transition}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    for name, part in parts.items():
        if only in (None, name):
            part()


if __name__ == "__main__":
    main()
