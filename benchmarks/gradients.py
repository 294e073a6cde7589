"""Where optax pays: `python -m benchmarks.gradients`.

The first table sets its L-BFGS beside our BFGS, on one wave of scouts. In the second, Adam refines
the frozen mixture on 16,384 further weighted draws; that is not part of the package.
"""

import argparse
import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray

import aimm_jax as aimm
from aimm_jax._base.random import fast_key
from aimm_jax._base.staging import replace
from aimm_jax._methods.scouts.climb import Scouts, climb
from aimm_jax._methods.scouts.constants import NUM_SCOUTS
from aimm_jax._mixture.mixture import Mixture, invert
from aimm_jax._problem.defensive import read_space
from aimm_jax._problem.intake import read_target
from aimm_jax.targets import Problem

from . import problems
from .ablation import overriding

NUM_DRAWS, NUM_ADAM_STEPS, MINIBATCH = 2**14, 200, 2**10


def weighted_draws(problem: Problem, mixture: Mixture, key: PRNGKeyArray) -> tuple[Array, Array]:
    points = mixture.sample(key, NUM_DRAWS)
    logs = jax.vmap(problem.logdensity)(points) - mixture.log_prob(points)
    return points, jax.nn.softmax(jnp.nan_to_num(logs, nan=-jnp.inf))


def refine(problem: Problem, mixture: Mixture, key: PRNGKeyArray) -> Mixture:
    """Minimise KL(π ‖ Q) over changes expressed in each component's own coordinates."""
    points, weights = weighted_draws(problem, mixture, key)
    slots = jnp.arange(mixture.capacity)

    def changed(change: tuple[Array, Array, Array]) -> Mixture:
        factors = mixture.cholesky_factors @ (jnp.eye(mixture.dimension) + jnp.tril(change[1]))
        return replace(
            mixture,
            means=mixture.means + (mixture.cholesky_factors @ change[0][..., None])[..., 0],
            cholesky_factors=factors,
            inverse_factors=invert(factors),
            log_weights=mixture.log_weights + change[2],
        )

    def loss(change: Any, rows: Array) -> Array:
        new = changed(change)
        squares = jnp.sum(new.whiten(slots, points[rows].T) ** 2, axis=1)
        terms = new.log_peaks()[:, None] + new.log_falloff(squares)
        return -jnp.sum(weights[rows] * jax.nn.logsumexp(terms, axis=0))

    adam = optax.adam(optax.cosine_decay_schedule(0.01, NUM_ADAM_STEPS))

    def step(carry: Any, rows: Array) -> tuple[Any, None]:
        updates, state = adam.update(jax.grad(loss)(carry[0], rows), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    zero = tuple(
        map(jnp.zeros_like, (mixture.means, mixture.cholesky_factors, mixture.log_weights))
    )
    rows = jax.random.randint(key, (NUM_ADAM_STEPS, MINIBATCH), 0, NUM_DRAWS)
    return changed(jax.lax.scan(step, (zero, adam.init(zero)), rows)[0][0])


def climbs_row(problem: Problem, most_bfgs_dimensions: float) -> str:
    """Evaluations, seconds once compiled, and the median shortfall from the best end."""
    key, space = fast_key(jax.random.key(0)), read_space(problem.start, None, None)
    target = read_target(problem.logdensity, problem.start, space, None, key)
    n, d = NUM_SCOUTS[False], problem.dimension
    axes = jnp.broadcast_to(jnp.diag(target.start.spread), (n, d, d))
    position = target.start.sample(key, n, with_tail=False)
    with overriding({"MOST_BFGS_DIMENSIONS": most_bfgs_dimensions}):
        scouts = Scouts.at(position, axes, jnp.ones(n, bool))
    wave = jax.jit(lambda scouts: climb(target, scouts, False))
    timed(wave, scouts)
    (ends, tally), seconds = timed(wave, scouts)
    shortfall = jnp.max(ends.height) - jnp.median(ends.height)
    return f"{tally.total:,} | {seconds:.2f} | {shortfall:.1f}"


def timed(function: Any, *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.block_until_ready(function(*arguments)), time.perf_counter() - began


def row(problem: Problem) -> str:
    keys = jax.random.split(jax.random.key(0), 3)
    result = aimm.sample(problem.logdensity, problem.start, key=keys[0])
    used = int(result.mixture.num_active)
    mixture = jax.tree.map(lambda x: x[:used], replace(result.mixture, space=None))
    refined, adam_seconds = timed(jax.jit(lambda m: refine(problem, m, keys[1])), mixture)
    efficiency = jax.jit(lambda m: 1 / jnp.sum(weighted_draws(problem, m, keys[2])[1] ** 2))
    before, after = (float(efficiency(m)) / NUM_DRAWS for m in (mixture, refined))

    return f"| {problem.name} | {before:.2f}, {after:.2f} | {adam_seconds:.1f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--climbs", nargs="*", default=["ridge", "gaussian50", "race80"])
    parser.add_argument("--refine", nargs="*", default=["banana2", "galaxies"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    columns = "evaluations | seconds | median shortfall"
    print(f"| Problem | BFGS: {columns} | L-BFGS: {columns} |\n{'|---' * 7}|")
    for name in options.climbs:
        cells = (climbs_row(problems.get(name), most) for most in (math.inf, 0))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    print("\n| Problem | Weights' ESS a draw: before Adam, after | Its seconds |\n|---|---|---|")
    for name in options.refine:
        print(row(problems.get(name)), flush=True)


if __name__ == "__main__":
    main()
