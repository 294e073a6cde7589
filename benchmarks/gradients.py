"""What optax would add to the default method: `python -m benchmarks.gradients`.

Adam refines the frozen mixture on 16,384 further weighted draws, and L-BFGS seeks the modes from
256 draws of the start. Neither is part of the package; this is the measurement behind that.
"""

import argparse
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

import aimm_jax as aimm
from aimm_jax._base.staging import replace
from aimm_jax._mixture.mixture import Mixture, invert
from aimm_jax.targets import Problem

from . import problems

NUM_DRAWS, NUM_ADAM_STEPS, MINIBATCH = 2**14, 200, 2**10
NUM_SEEDS, NUM_LBFGS_STEPS = 256, 50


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


def climb(problem: Problem, key: PRNGKeyArray) -> tuple[Array, Array]:
    """Where L-BFGS ends from one draw of the start, and the gradients that it took."""
    lbfgs = optax.lbfgs()

    def energy(x: Array) -> Array:
        return -problem.logdensity(x)

    def step(carry: Any, _: None) -> tuple[Any, Array]:
        x, state = carry
        value, grad = optax.value_and_grad_from_state(energy)(x, state=state)
        updates, state = lbfgs.update(grad, state, x, value=value, grad=grad, value_fn=energy)
        return (x + updates, state), optax.tree.get(state, "num_linesearch_steps")

    x = problem.start.sample(key)
    (x, _), calls = jax.lax.scan(step, (x, lbfgs.init(x)), length=NUM_LBFGS_STEPS)
    return x, jnp.sum(calls)


def timed(function: Any, *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.block_until_ready(function(*arguments)), time.perf_counter() - began


def row(problem: Problem) -> str:
    keys = jax.random.split(jax.random.key(0), 4)
    result = aimm.sample(problem.logdensity, problem.start, key=keys[0])
    used = int(result.mixture.num_active)
    mixture = jax.tree.map(lambda x: x[:used], replace(result.mixture, space=None))
    refined, adam_seconds = timed(jax.jit(lambda m: refine(problem, m, keys[1])), mixture)
    efficiency = jax.jit(lambda m: 1 / jnp.sum(weighted_draws(problem, m, keys[2])[1] ** 2))
    before, after = (float(efficiency(m)) / NUM_DRAWS for m in (mixture, refined))

    climbs = jax.jit(jax.vmap(lambda key: climb(problem, key)))
    (ends, calls), lbfgs_seconds = timed(climbs, jax.random.split(keys[3], NUM_SEEDS))
    arrived = np.asarray(jax.vmap(problem.logdensity)(ends) > jnp.median(result.logdensity))
    labels = np.zeros(NUM_SEEDS) if problem.mode_of is None else problem.mode_of(np.asarray(ends))
    modes = 1 if problem.mode_shares is None else len(problem.mode_shares)
    return (
        f"| {problem.name} | {before:.2f}, {after:.2f} | {adam_seconds:.1f} "
        f"| {len(set(labels[arrived]))} of {modes} | {int(calls.sum()):,} | {lbfgs_seconds:.1f} "
        f"| {int(np.nanmax(result.warmup.num_evaluations)):,} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=["banana2", "ridge", "galaxies"])
    names = parser.parse_args().problems
    jax.config.update("jax_enable_x64", True)
    print(
        "| Problem | Weights' ESS a draw: before Adam, after | Adam, seconds | Modes that L-BFGS "
        "found | Its gradients | Its seconds | Evaluations in our warm-up |\n" + "|---" * 7 + "|"
    )
    for name in names:
        print(row(problems.get(name)), flush=True)


if __name__ == "__main__":
    main()
