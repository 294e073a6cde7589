"""How busy a pool of two processes is kept by a likelihood that takes 20 ms.

Run `python -m benchmarks.costs.pool` on two idle cores; it takes two minutes. Each row is a whole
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
TARGET_ESS = 1000


def logdensity(x: Float[np.ndarray, " d"], seconds: float) -> float:
    """A normal kernel that keeps a core busy, since a sleep would overlap even on one core."""
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        pass
    return -0.5 * float(np.sum((x - 1) ** 2))


def measure(pool: Any) -> tuple[float, int]:
    """The seconds and the calls of one run."""
    began = time.perf_counter()
    result = aimm.sample(
        aimm.black_box(logdensity, pool=pool),
        aimm.Normal(np.zeros(2), 2.0),
        key=jax.random.key(0),
        args=SECONDS_A_CALL,
        progress=False,
        target_ess=TARGET_ESS,
    )
    return time.perf_counter() - began, int(result.num_evaluations)


def main() -> None:
    print("| Case | Calls | Seconds | Workers busy |\n|---|---|---|---|")
    with multiprocessing.get_context("spawn").Pool(PROCESSES) as pool:
        for name in ("First call", "Second call"):
            seconds, calls = measure(pool)
            busy = calls * SECONDS_A_CALL / (PROCESSES * seconds)
            print(f"| {name} | {calls:,} | {seconds:.0f} | {busy:.1%} |", flush=True)


if __name__ == "__main__":
    main()
