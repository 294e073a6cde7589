"""What a later call costs: whether it compiles, and how much of its time is the user's density.

After one call on race(J), ten more are made with other keys, in float64. The density's time is an
upper bound: it prices every evaluation as a gradient, in a batch as narrow as the local moves'.
"""

import argparse
import time
from typing import Any

import jax
import numpy as np

import aimm_jax as aimm
from aimm_jax.targets import Problem

from ..problems import hierarchical
from .growth import seconds

BATCH, NUM_BATCHES = 64, 200


def seconds_a_gradient(problem: Problem, draws: Any) -> float:
    points = draws.reshape(-1, problem.dimension)[: BATCH * NUM_BATCHES]
    gradients = jax.vmap(jax.value_and_grad(problem.logdensity))
    in_turn = jax.jit(lambda x: jax.lax.map(gradients, x.reshape(NUM_BATCHES, BATCH, -1)))
    return seconds(lambda: in_turn(points)) / len(points)


def row(groups: int, keys: int) -> str:
    problem, compilations = hierarchical.race(groups), []

    def listen(event: str, *_: Any, **__: Any) -> None:
        compilations.append("backend_compile" in event)

    def call(seed: int) -> tuple[aimm.Result, float, bool]:
        compilations.clear()
        began = time.perf_counter()
        result = aimm.sample(problem.logdensity, problem.start, key=jax.random.key(seed))
        return jax.block_until_ready(result), time.perf_counter() - began, any(compilations)

    price = seconds_a_gradient(problem, call(0)[0].draws)
    jax.monitoring.register_event_duration_secs_listener(listen)
    results, times, compiled = zip(*map(call, range(1, keys + 1)), strict=True)
    jax.monitoring.unregister_event_duration_listener(listen)
    shares = price * np.array([int(x.num_evaluations) for x in results]) / times
    cells = (
        f"{keys - sum(compiled)} of {keys}",
        f"{np.median(times):.1f}",
        f"{np.median(shares):.0%}",
    )
    return f"| race({groups}) | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.costs.later_calls", description=__doc__)
    parser.add_argument("--groups", type=int, nargs="+", default=[20, 80])
    parser.add_argument("--keys", type=int, default=10)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| Model | Calls that compiled nothing | Seconds | The density's share, at most |")
    print("|---" * 4 + "|")
    for groups in options.groups:
        print(row(groups, options.keys), flush=True)


if __name__ == "__main__":
    main()
