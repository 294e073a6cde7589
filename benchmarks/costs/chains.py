"""Effective draws a second as the chains grow, beside BlackJAX.

It runs on JAX's default device, in float32, so on a GPU if there is one. Each sampler is timed on
its second call, with its warm-up and without its compilation. Ours also makes its diagnostics.

The chains are many and short, so the ESS is not read from their autocorrelation. It is the number
of independent draws whose chain means would lie as far from the true mean, in the worst coordinate.
So it counts bias too, and is rough with few chains.
"""

import argparse
import functools
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from blackjax.adaptation.base import get_filter_adapt_info_fn
from jaxtyping import Array

import aimm_jax as aimm
from aimm_jax.targets import Problem

from .. import problems

CHAINS = (4, 64, 1024, 16_384)
# Each sampler keeps about so many draws in all, and at least so many of each chain.
DRAWS, LEAST_DRAWS = 2**15, 64
WARMUP = 300

Sampler = Callable[[Array], tuple[Array, bool]]


def autoregression(dimension: int = 10, correlation: float = 0.5) -> Problem:
    """A normal so mildly correlated that a diagonal metric is no handicap."""
    variance = 1 - correlation**2

    def logdensity(x: Array) -> Array:
        return -(x[0] ** 2 + jnp.sum((x[1:] - correlation * x[:-1]) ** 2) / variance) / 2

    return Problem(
        name=f"autoregression{dimension}",
        logdensity=logdensity,
        start=aimm.Normal(np.zeros(dimension), 2.0),
        dimension=dimension,
        log_evidence=(dimension * math.log(2 * math.pi * variance) - math.log(variance)) / 2,
        log_evidence_error=0.0,
        mean=np.zeros(dimension),
        sd=np.ones(dimension),
    )


def ours(problem: Problem, chains: int, draws: int) -> Sampler:
    def run(key: Array) -> tuple[Array, bool]:
        options: dict[str, Any] = {"num_chains": chains, "num_draws": draws, "progress": False}
        with warnings.catch_warnings(action="ignore", category=aimm.SamplingWarning):
            result = aimm.sample(problem.logdensity, problem.start, key=key, **options)
        return result.draws, bool(result.ok)

    return run


def _first_positions(key: Array, problem: Problem, chains: int) -> Array:
    return jax.random.uniform(key, (chains, problem.dimension), minval=-2, maxval=2)


def _chain(step: Callable[..., Any], draws: int, key: Array, state: Any) -> Array:
    def one(state: Any, key: Array) -> tuple[Any, Array]:
        state, _ = step(key, state)
        return state, state.position

    return jax.lax.scan(one, state, jax.random.split(key, draws))[1]


def nuts(problem: Problem, chains: int, draws: int) -> Sampler:
    """Each chain has its own window adaptation, under `vmap`."""
    warmup = blackjax.window_adaptation(
        blackjax.nuts, problem.logdensity, adaptation_info_fn=get_filter_adapt_info_fn()
    )

    def one(key: Array) -> Array:
        first, warming, drawing = jax.random.split(key, 3)
        (state, tuning), _ = warmup.run(warming, _first_positions(first, problem, 1)[0], WARMUP)
        return _chain(blackjax.nuts(problem.logdensity, **tuning).step, draws, drawing, state)

    run = jax.jit(lambda key: jax.vmap(one)(jax.random.split(key, chains)))
    return lambda key: (run(key), True)


def chees(problem: Problem, chains: int, draws: int) -> Sampler:
    """The chains share their step size, trajectory length and diagonal metric."""
    warmup = blackjax.chees_adaptation(
        problem.logdensity,
        chains,
        adaptation_info_fn=get_filter_adapt_info_fn(),
        mass_matrix_estimation="diagonal",
    )

    @jax.jit
    def run(key: Array) -> Array:
        first, warming, drawing = jax.random.split(key, 3)
        positions, optimiser = _first_positions(first, problem, chains), optax.adam(0.025, 0, 0.95)
        (states, tuning), _ = warmup.run(warming, positions, 0.1, optimiser, WARMUP)
        chain = functools.partial(_chain, blackjax.dhmc(problem.logdensity, **tuning).step, draws)
        return jax.vmap(chain)(jax.random.split(drawing, chains), states)

    return lambda key: (run(key), True)


SAMPLERS = {"aimm_jax": ours, "NUTS": nuts, "ChEES": chees}


def least_ess(draws: np.ndarray, mean: Any, sd: Any) -> float:
    """Of the mean or the variance: a sampler may be antithetic for one and slow for the other."""
    standard = (np.asarray(draws, float) - mean) / sd
    squares = (standard**2 - 1) / np.std(standard**2, axis=(0, 1))
    errors = np.concatenate([standard.mean(axis=1), squares.mean(axis=1)], axis=1)
    return float(len(draws) / np.mean(errors**2, axis=0).max())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problem", help="one with a known mean and sd; by default, a normal")
    parser.add_argument("--chains", type=int, nargs="+", default=CHAINS)
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    options = parser.parse_args(arguments)
    problem = problems.get(options.problem) if options.problem else autoregression()
    if not np.isfinite([problem.mean, problem.sd]).all():
        parser.error(f"{options.problem} has no known mean and sd")
    print(f"{problem.name} on {jax.devices()[0].device_kind}\n")
    print("| Chains × draws | Sampler | First call, s | Second call, s | Draws/s | ESS/s |")
    print("|---|---|---|---|---|---|")
    for chains in options.chains:
        length = max(DRAWS // chains, LEAST_DRAWS)
        for name in options.samplers:
            sampler, seconds = SAMPLERS[name](problem, chains, length), []
            for seed in range(2):
                began = time.perf_counter()
                draws, ok = jax.block_until_ready(sampler(jax.random.key(seed)))
                seconds.append(time.perf_counter() - began)
            ess = least_ess(draws, problem.mean, problem.sd)
            cells = (
                f"{chains:,} × {length:,}",
                name if ok else f"{name}, flagged",
                *(f"{s:.2f}" for s in seconds),
                *(f"{n / seconds[1]:,.0f}" for n in (chains * length, ess)),
            )
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
