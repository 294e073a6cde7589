"""How busy a pool of two processes is kept by a likelihood that takes 20 ms.

Run `python -m benchmarks.black_box` on two idle cores; it takes five minutes. Each row is a whole
call of `sample`, and the first includes compilation.
"""

import multiprocessing
import time
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

import aimm_jax as aimm

SECONDS_A_CALL = 0.02
PROCESSES = 2
CASES: dict[str, dict[str, Any]] = {
    "First call, 1,000 effective draws": {"target_ess": 1000},
    "The same again": {"target_ess": 1000},
    "10,000 effective draws": {"target_ess": 10_000},
}


def logdensity(x: Float[np.ndarray, " d"], seconds: float) -> float:
    """A normal kernel that keeps a core busy, since a sleep would overlap even on one core."""
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        pass
    return -0.5 * float(np.sum((x - 1) ** 2))


def measure(pool: Any, seconds_a_call: float, **options: Any) -> tuple[float, int]:
    """The seconds and the calls of one run."""
    began = time.perf_counter()
    result = aimm.sample(
        aimm.black_box(logdensity, pool=pool),
        aimm.Normal(np.zeros(2), 2.0),
        key=jax.random.key(0),
        args=seconds_a_call,
        progress=False,
        **options,
    )
    return time.perf_counter() - began, int(result.num_evaluations)


def main() -> None:
    print("| Case | Calls | Seconds | Workers busy |\n|---|---|---|---|")
    with multiprocessing.get_context("spawn").Pool(PROCESSES) as pool:
        for name, options in CASES.items():
            seconds, calls = measure(pool, SECONDS_A_CALL, **options)
            busy = calls * SECONDS_A_CALL / (PROCESSES * seconds)
            print(f"| {name} | {calls:,} | {seconds:.0f} | {busy:.1%} |", flush=True)


if __name__ == "__main__":
    main()
