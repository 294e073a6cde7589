"""The cost of `jax.jit(sample)` beside a jitted BlackJAX NUTS with window adaptation.

Each traces and compiles in a process of its own, for a correlated normal in float64.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import aimm_jax as aimm

DIMENSION = 6


def logdensity(x: jax.Array) -> jax.Array:
    return -jnp.sum(jnp.diff(x, prepend=0.0) ** 2) / 2


def ours(**settings: bool) -> Callable[[jax.Array], Any]:
    start, method = aimm.Normal(np.zeros(DIMENSION), 2.0), aimm.PopulationAIMM(**settings)
    return lambda key: aimm.sample(logdensity, start, key=key, method=method)


def nuts() -> Callable[[jax.Array], Any]:
    import blackjax

    def chain(key: jax.Array) -> jax.Array:
        warm_key, key = jax.random.split(key)
        adaptation = blackjax.window_adaptation(blackjax.nuts, logdensity)
        (state, settings), _ = adaptation.run(warm_key, jnp.zeros(DIMENSION), 1000)
        kernel = blackjax.nuts(logdensity, **settings)

        def step(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
            return (state := kernel.step(key, state)[0]), state.position

        return jax.lax.scan(step, state, jax.random.split(key, 1000))[1]

    return lambda key: jax.vmap(chain)(jax.random.split(key, 4))


PROGRAMS = {
    "nuts": nuts,
    "default": ours,
    "plain": lambda: ours(warp=False, local_moves=False),
}


def measure(name: str) -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    program, key = jax.jit(PROGRAMS[name]()), jax.random.key(0)
    began = time.perf_counter()
    lowered = program.lower(key)
    traced = time.perf_counter()
    lowered.compile()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "trace": traced - began,
        "whole": time.perf_counter() - began,
        "gigabytes": peak * (1 if sys.platform == "darwin" else 1024) / 1e9,
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.costs.compilation", description=__doc__)
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    if worker := parser.parse_args().worker:
        return print(json.dumps(measure(worker)))
    print("| Program | Seconds | Of which tracing | Over NUTS | Peak GB |\n" + "|---" * 5 + "|")
    figures = {}
    for name in PROGRAMS:
        command = [sys.executable, "-m", "benchmarks.costs.compilation", "--worker", name]
        own = figures[name] = json.loads(subprocess.check_output(command))
        ratio = own["whole"] / figures["nuts"]["whole"]
        cells = (f"{x:.1f}" for x in (own["whole"], own["trace"], ratio))
        print(f"| {name} | {' | '.join(cells)} | {own['gigabytes']:.2f} |", flush=True)


if __name__ == "__main__":
    main()
