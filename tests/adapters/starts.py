"""Checks of a wrapped model that need no run of the sampler."""

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import stats

NUM = 20_000


def integrals(model):
    """Estimates, each with its error, of three integrals over the unconstrained scale.

    They are the start's density, which is 1; the model's, which is the evidence; and a reference
    density weighted by the start's draws, which is 1 only if the draws follow the start's density.
    """
    start = model.start
    _, unravel = ravel_pytree(
        jax.tree.map(lambda x: np.zeros(x.shape), jax.eval_shape(start.sample, jax.random.key(0)))
    )

    @jax.jit
    @jax.vmap
    def densities(point):
        position = unravel(point)
        return start.log_prob(position), model.logdensity(position, model.args)

    keys = jax.random.split(jax.random.key(0), NUM)
    draws = np.asarray(jax.jit(jax.vmap(lambda key: ravel_pytree(start.sample(key))[0]))(keys))
    low, centre, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    wide = stats.multivariate_t(centre, np.diag(((high - low) / 2) ** 2), df=2, seed=0)
    narrow = stats.multivariate_normal(centre, np.diag(((high - low) / 4) ** 2))
    points = wide.rvs(NUM).reshape(draws.shape)
    logs = [np.asarray(x) - wide.logpdf(points) for x in densities(points)]
    logs.append(narrow.logpdf(draws) - np.asarray(densities(draws)[0]))
    # Only an improper density reaches the ceiling, which keeps its square finite.
    weights = np.exp(np.minimum(np.where(np.less(logs, np.inf), logs, -np.inf), 300))
    return list(zip(weights.mean(1), weights.std(1) / np.sqrt(NUM), strict=True))


def agrees(estimate, truth):
    value, error = estimate
    return abs(value - truth) < 4 * error < 0.2 * truth


def assert_exact(model, evidence=1.0):
    mass, found, weighted = integrals(model)
    assert agrees(mass, 1), mass
    assert agrees(weighted, 1), weighted
    assert evidence is None or agrees(found, evidence), (found, evidence)
