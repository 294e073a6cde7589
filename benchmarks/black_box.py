"""How much faster a black box that takes 10 ms runs on two processes than on one.

Run `python -m benchmarks.black_box` on two idle cores; it takes about a minute.
"""

import multiprocessing
import time
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

import aimm_jax as aimm

SECONDS_A_CALL = 0.01
PROCESSES = 2


def logdensity(x: Float[np.ndarray, " d"], seconds: float) -> float:
    """A normal kernel that keeps a core busy, since a sleep would overlap even on one core."""
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        pass
    return -0.5 * float(np.sum((x - 1) ** 2))


def measure(pool: Any) -> tuple[float, int]:
    """The seconds and evaluations of a short run, after a run at no cost a call to compile it."""

    def run(seconds: float) -> int:
        result = aimm.sample(
            aimm.black_box(logdensity, pool=pool),
            aimm.Normal(np.zeros(2), 2.0),
            key=jax.random.key(0),
            args=seconds,
            method=aimm.PopulationAIMM(num_walkers=64),
            num_warmup=6,
            num_draws=200,
            progress=False,
        )
        return int(result.num_evaluations)

    run(0.0)
    began = time.perf_counter()
    evaluations = run(SECONDS_A_CALL)
    return time.perf_counter() - began, evaluations


def main() -> None:
    # The run is cut short on purpose. Its small batches are the hardest case for a pool.
    warnings.simplefilter("ignore", aimm.SamplingWarning)
    alone, evaluations = measure(None)
    print(f"1 process:   {alone:5.1f} s for {evaluations:,} evaluations")
    with multiprocessing.get_context("spawn").Pool(PROCESSES) as pool:
        pooled, evaluations = measure(pool)
    print(f"{PROCESSES} processes: {pooled:5.1f} s for {evaluations:,} evaluations")
    print(f"speed-up:    {alone / pooled:5.2f}")


if __name__ == "__main__":
    main()
