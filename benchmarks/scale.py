"""Ratios within one run, in JAX's default float32: `python -m benchmarks.scale`.

`transition` times a frozen transition against its normal draws, `vmap` times many data sets at once
against one call each, and `growth` runs ten times the draws, chains, dimension and data.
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


def batched() -> None:
    def fit(key: Array, y: Array) -> aimm.Result:
        start = aimm.Normal(np.zeros(2), 2)
        return aimm.sample(location, start, key=key, args=y, num_draws=1000, throw=False)

    keys, data = jax.random.split(KEY, 64), jax.random.normal(KEY, (64, 20))
    one, many, pairs = jax.jit(fit), jax.jit(jax.vmap(fit)), list(zip(keys, data, strict=True))
    apart = seconds(lambda: [one(key, y) for key, y in pairs], 1)
    together = seconds(lambda: many(keys, data), 1)
    print(f"64 data sets: {together:.2f} s under vmap, {apart:.2f} s in 64 compiled calls.")


def measure(draws: int, chains: int, dimension: int, rows: int) -> tuple[float, float, int]:
    start, y = aimm.Normal(np.zeros(dimension), 2), np.random.default_rng(0).normal(size=rows)

    def run() -> aimm.Result:
        return aimm.sample(location, start, key=KEY, args=y, num_draws=draws, num_chains=chains)

    evaluations, began = int(run().num_evaluations), time.perf_counter()
    run()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return (
        time.perf_counter() - began,
        peak / (1e6 if sys.platform == "darwin" else 1e3),
        evaluations,
    )


def growth() -> None:
    base = {"draws": 25_000, "chains": 4, "dimension": 4, "rows": 1000}
    print("| Run | Seconds, compiled | Peak memory, MB | Evaluations |\n|---|---|---|---|")
    for name in (None, *base):
        sizes = base if name is None else base | {name: 10 * base[name]}
        context = multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(1, context) as process:
            taken, peak, evaluations = process.submit(measure, **sizes).result()
        label = "base" if name is None else f"10 × {name}"
        print(f"| {label} | {taken:.2f} | {peak:.0f} | {evaluations:,} |", flush=True)


def main() -> None:
    # Growth comes first, because a child's peak memory starts from its parent's.
    parts = {"growth": growth, "transition": transition, "vmap": batched}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    for name, part in parts.items():
        if only in (None, name):
            part()


if __name__ == "__main__":
    main()
