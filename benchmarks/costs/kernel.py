"""The speed of the paper's chain: `python -m benchmarks.costs.kernel`.

It times `sample` against a scan of `kernel`, and measures the memory of a million transitions.
Every run is one chain of f-AIMM on the banana in two dimensions, and is timed after compilation.
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

import aimm_jax as aimm

from ..paper import measures

# The paper's best on this target: an ESS a draw of 0.67, over 100,000 steps in 1,151 seconds.
PAPER_ESS_A_SECOND = 0.67 * 100_000 / 1151
SMALL = {"log_threshold": 1.5, "capacity": 25}
BEST = {"log_threshold": 0.5, "capacity": 200}


def blocks(key: PRNGKeyArray, settings: dict[str, Any], steps: int) -> aimm.Result:
    """All of `sample`, diagnostics included. The first half of the steps is warm-up."""
    problem = aimm.targets.banana(2)
    with warnings.catch_warnings(action="ignore", category=aimm.SamplingWarning):
        return aimm.sample(
            problem.logdensity,
            problem.start,
            key=key,
            method=aimm.FastAIMM(**settings),
            num_chains=1,
            num_warmup=steps // 2,
            num_draws=steps // 2,
            progress=False,
        )


def traced(settings: dict[str, Any], steps: int) -> Callable[[PRNGKeyArray], aimm.Result]:
    """All of `sample` under `jit`, with every step kept and diagnosed."""
    problem, method = aimm.targets.banana(2), aimm.FastAIMM(**settings)
    sizes = {"num_chains": 1, "num_warmup": 0, "num_draws": steps, "throw": False}
    return jax.jit(
        lambda key: aimm.sample(problem.logdensity, problem.start, key=key, method=method, **sizes)
    )


def scanned(settings: dict[str, Any], steps: int) -> Callable[[PRNGKeyArray], jax.Array]:
    """The same chain, a step at a time and with one evaluation a step."""
    problem = aimm.targets.banana(2)
    method = aimm.FastAIMM(**settings)
    kernel = aimm.kernel(problem.logdensity, problem.start, method, fixed_target=True)

    def step(state: Any, key: PRNGKeyArray) -> tuple[Any, jax.Array]:
        state = kernel.step(key, state)[0]
        return state, state.position

    @jax.jit
    def run(key: PRNGKeyArray) -> jax.Array:
        start_key, key = jax.random.split(key)
        state = kernel.init(problem.start.sample(start_key))
        return jax.lax.scan(step, state, jax.random.split(key, steps))[1]

    return run


def timed(
    run: Callable[[PRNGKeyArray], Any], repeats: int, clock: Callable[[], float]
) -> tuple[float, list[Any]]:
    """The median seconds over `repeats` seeds, after a run that compiles, and the results."""
    seconds, results = [], []
    for seed in range(repeats + 1):
        began = clock()
        results.append(jax.block_until_ready(run(jax.random.key(seed))))
        seconds.append(clock() - began)
    return statistics.median(seconds[1:]), results[1:]


def peak_megabytes(float64: bool) -> float:
    """Of this whole process, JAX and its compiler included, once it keeps a million draws."""
    jax.config.update("jax_enable_x64", float64)
    problem = aimm.targets.banana(2)
    with warnings.catch_warnings(action="ignore", category=aimm.SamplingWarning):
        aimm.sample(
            problem.logdensity,
            problem.start,
            key=jax.random.key(0),
            method=aimm.FastAIMM(**SMALL),
            num_chains=1,
            num_warmup=0,
            num_draws=1_000_000,
            progress=False,
        )
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.costs.kernel", description=__doc__)
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is not idle")
    options = parser.parse_args()
    steps, clock = options.steps, time.process_time if options.cpu_time else time.perf_counter

    # First, and in a new process: a child's peak memory starts from its parent's.
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        peak = pool.apply(peak_megabytes, (options.float64,))
    jax.config.update("jax_enable_x64", options.float64)
    fast = timed(lambda key: blocks(key, SMALL, steps), options.repeats, clock)[0]
    inside = timed(traced(SMALL, steps), options.repeats, clock)[0]
    slow = timed(scanned(SMALL, steps), options.repeats, clock)[0]
    seconds, results = timed(lambda key: blocks(key, BEST, steps), options.repeats, clock)
    ess = statistics.median(measures.ess(r.draws[0], cutoff="first") for r in results) * steps / 2

    print("| Measure | Value |\n|---|---|")
    print(f"| `sample`, 25 components | {fast / steps * 1e6:.2f} µs a transition |")
    print(f"| A scan of `kernel`, 25 components | {slow / steps * 1e6:.1f} µs a transition |")
    print(f"| `sample` against the scan | {slow / fast:.1f} times faster |")
    print(f"| The same under `jit`, with no warm-up | {slow / inside:.1f} times faster |")
    print(f"| ESS a second, 200 components, first half discarded | {ess / seconds:,.0f} |")
    print(f"| The paper's, nothing discarded, on older hardware | {PAPER_ESS_A_SECOND:.0f} |")
    print(f"| Peak memory of the process, a million draws kept | {peak:.0f} MB |")


if __name__ == "__main__":
    main()
