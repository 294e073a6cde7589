"""NumPyro models with many latent values, on data made here. A run of NUTS is their reference."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

Model = Callable[[], None]


def _standard(name: str, size: int) -> Any:
    return numpyro.sample(name, dist.Normal().expand([size]).to_event(1))


def _autoregress(persistence: Any, shocks: Any) -> Any:
    """The stationary path."""
    first = jnp.asarray(shocks).at[0].divide(jnp.sqrt(1 - persistence**2))
    return jax.lax.scan(lambda h, e: (persistence * h + e,) * 2, jnp.zeros(()), first)[1]


def poisson_gp(size: int = 60) -> Model:
    """Counts whose log rate is a Gaussian process of unknown height and length, non-centred."""
    rng, times = np.random.default_rng(0), np.linspace(0, 10, size)

    def root(height: Any, length: Any) -> Any:
        kernel = jnp.exp(-((times[:, None] - times[None]) ** 2) / (2 * length**2))
        return height * jnp.linalg.cholesky(kernel + 1e-4 * jnp.eye(size))

    counts = rng.poisson(np.exp(1.5 + np.asarray(root(1.0, 1.5)) @ rng.normal(size=size)))

    def model() -> None:
        height = numpyro.sample("height", dist.HalfNormal(2.0))
        length = numpyro.sample("length", dist.InverseGamma(5.0, 5.0))
        level = numpyro.sample("level", dist.Normal(0.0, 2.0))
        rates = jnp.exp(level + root(height, length) @ _standard("z", size))
        numpyro.sample("y", dist.Poisson(rates), obs=counts)

    return model


def autoregression(size: int = 150) -> Model:
    """A centred latent path, seen through noise of unknown size."""
    rng = np.random.default_rng(0)
    seen = np.asarray(_autoregress(0.9, 0.5 * rng.normal(size=size))) + 0.5 * rng.normal(size=size)

    def model() -> None:
        persistence = numpyro.sample("persistence", dist.Uniform(-1.0, 1.0))
        shock, noise = (numpyro.sample(x, dist.HalfNormal(1.0)) for x in ("shock", "noise"))
        path = numpyro.sample("path", dist.Normal(0.0, 5.0).expand([size]).to_event(1).mask(False))
        steps = dist.Normal(persistence * jnp.append(0.0, path[:-1]), shock)
        numpyro.factor("steps", steps.log_prob(path).sum())
        numpyro.sample("y", dist.Normal(path, noise), obs=seen)

    return model


def volatility(days: int = 1000) -> Model:
    """Stochastic volatility, non-centred."""
    rng = np.random.default_rng(0)
    logs = np.asarray(_autoregress(0.95, 0.25 * rng.normal(size=days))) - 1
    returns = np.exp(logs / 2) * rng.normal(size=days)

    def model() -> None:
        persistence = 2 * numpyro.sample("beta", dist.Beta(20.0, 1.5)) - 1
        shocks = numpyro.sample("shock", dist.HalfCauchy(2.0)) * _standard("z", days)
        logs = numpyro.sample("level", dist.Cauchy(0.0, 5.0)) + _autoregress(persistence, shocks)
        numpyro.sample("y", dist.Normal(0.0, jnp.exp(logs / 2)), obs=returns)

    return model


def network(width: int = 9) -> Model:
    """An Equinox network of two hidden layers, 118 weights in all, fitted to a noisy sine."""
    rng = np.random.default_rng(0)
    inputs, grid = rng.uniform(-2, 2, (50, 1)), np.linspace(-2, 2, 9)[:, None]
    outputs = np.sin(2 * inputs[:, 0]) + 0.2 * rng.normal(size=len(inputs))
    layers = eqx.nn.MLP(1, "scalar", width, 2, jnp.tanh, key=jax.random.key(0))
    arrays, rest = eqx.partition(layers, eqx.is_array)
    flat, unflatten = jax.flatten_util.ravel_pytree(arrays)

    def model() -> None:
        predict = jax.vmap(eqx.combine(unflatten(_standard("weights", len(flat))), rest))
        numpyro.deterministic("predictions", predict(grid))
        numpyro.sample("y", dist.Normal(predict(inputs), 0.2), obs=outputs)

    return model


MODELS = {
    "poisson_gp": poisson_gp,
    "autoregression": autoregression,
    "volatility1000": volatility,
    "network": network,
}
