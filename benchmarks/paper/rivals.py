"""The samplers that the paper compares AIMM with.

Each is called as `rival(logdensity, start, key, num_steps, **settings)` on flat positions and
returns a `Run`. Each is jitted, and `jax.vmap` over keys gives replicates. `covariance` is the
paper's Σ0; unless a rival says otherwise it defaults to the variances of `start`.
"""

import math
from collections.abc import Callable
from typing import Any

import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from aimm_jax._target.starts import AbstractStart

LogDensity = Callable[[Float[Array, " d"]], Float[Array, ""]]

# The paper's appendix: adaptive Metropolis keeps Σ0 for this share of its proposals.
FIXED_SHARE = 0.05
# This multiple of Σ0 keeps an empirical covariance positive definite.
JITTER = 1e-6
# Enough draws to estimate the variances of a start within about one per cent.
VARIANCE_DRAWS = 20_000


class Run(eqx.Module):
    """A chain's states and acceptances, or an importance sampler's points and log π / q."""

    draws: Float[Array, "step d"]
    accepted: Bool[Array, " step"] | None = None
    log_weights: Float[Array, " step"] | None = None

    @property
    def weights(self) -> Float[Array, " step"]:
        """The draws' normalised weights, which are equal for a chain."""
        if self.log_weights is None:
            return jnp.full(self.draws.shape[:-1], 1 / self.draws.shape[-2])
        return jax.nn.softmax(self.log_weights)


class _Moments(eqx.Module):
    """Welford's running count, mean and sum of squared deviations."""

    count: Float[Array, "*batch"]
    mean: Float[Array, "*batch d"]
    scatter: Float[Array, "*batch d d"]

    @staticmethod
    def of(x: Float[Array, " d"]) -> "_Moments":
        return _Moments(jnp.ones((), x.dtype), x, jnp.zeros((x.size, x.size), x.dtype))

    def add(self, x: Float[Array, " d"]) -> "_Moments":
        count, deviation = self.count + 1, x - self.mean
        scatter = self.scatter + self.count / count * jnp.outer(deviation, deviation)
        return _Moments(count, self.mean + deviation / count, scatter)

    @property
    def covariance(self) -> Float[Array, "d d"]:
        return self.scatter / jnp.maximum(self.count - 1, 1)


class _Gaussian(eqx.Module):
    mean: Float[Array, "*batch d"]
    factor: Float[Array, "*batch d d"]
    inverse_factor: Float[Array, "*batch d d"]

    @staticmethod
    def of(mean: Float[Array, " d"], factor: Float[Array, "d d"]) -> "_Gaussian":
        identity = jnp.eye(mean.size, dtype=mean.dtype)
        return _Gaussian(mean, factor, solve_triangular(factor, identity, lower=True))

    def sample(self, key: PRNGKeyArray) -> Float[Array, " d"]:
        return self.mean + _product(self.factor, jax.random.normal(key, self.mean.shape))

    def log_prob(self, x: Float[Array, " d"]) -> Float[Array, ""]:
        z = _product(self.inverse_factor, x - self.mean)
        log_determinant = jnp.sum(jnp.log(jnp.diag(self.factor)))
        return -0.5 * (jnp.sum(z**2) + x.size * math.log(2 * math.pi)) - log_determinant


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def _factor(covariance: Array, fallback: Array) -> Float[Array, "d d"]:
    factor = jnp.linalg.cholesky(covariance)
    return jnp.where(jnp.isfinite(factor).all(), factor, fallback)


def _draws(start: AbstractStart, key: PRNGKeyArray, size: int) -> Float[Array, "size d"]:
    return jax.vmap(start.sample)(jax.random.split(key, size))


def _initial_covariance(start: AbstractStart, covariance: ArrayLike | None) -> Float[Array, "d d"]:
    if covariance is None:
        return jnp.diag(_draws(start, jax.random.key(0), VARIANCE_DRAWS).var(axis=0))
    covariance = jnp.asarray(covariance, float)
    dimension = jax.eval_shape(start.sample, jax.random.key(0)).size
    if covariance.shape not in ((), (dimension, dimension)):
        raise ValueError(
            f"`covariance` must be a number or have shape {(dimension, dimension)}; "
            f"got {covariance.shape}."
        )
    return covariance if covariance.ndim else covariance * jnp.eye(dimension)


def _initial_steps(num_initial: int | None, dimension: int) -> int:
    """The paper's N0."""
    return round(1000 * math.sqrt(dimension)) if num_initial is None else num_initial


def _chain(
    logdensity: LogDensity,
    start: AbstractStart,
    key: PRNGKeyArray,
    num_steps: int,
    kernel: Callable[[Any], Any],
    begin: Callable[[Array], Any] = lambda position: None,
    adapt: Callable[[Any, Array], Any] = lambda memory, position: None,
) -> Run:
    """Scan the BlackJAX algorithm `kernel(memory)`, and let `adapt` revise the memory."""
    start_key, key = jax.random.split(key)
    position = start.sample(start_key)

    def step(carry: tuple[Any, Any], key: PRNGKeyArray) -> tuple[Any, Any]:
        state, memory = carry
        state, info = kernel(memory).step(key, state)
        return (state, adapt(memory, state.position)), (state.position, info.is_accepted)

    carry = blackjax.rmh.init(position, logdensity), begin(position)
    return Run(*jax.lax.scan(step, carry, jax.random.split(key, num_steps))[1])


def _random_walk(logdensity: LogDensity, factor: Callable[[PRNGKeyArray], Array]) -> Any:
    def propose(key: PRNGKeyArray, x: Array) -> Array:
        factor_key, noise_key = jax.random.split(key)
        return x + _product(factor(factor_key), jax.random.normal(noise_key, x.shape))

    return blackjax.rmh(logdensity, propose)


def _independent(logdensity: LogDensity, sample: Callable, log_prob: LogDensity) -> Any:
    return blackjax.irmh(logdensity, sample, lambda origin, end: log_prob(end.position))


@eqx.filter_jit
def random_walk(
    logdensity: LogDensity,
    start: AbstractStart,
    key: PRNGKeyArray,
    num_steps: int,
    *,
    covariance: ArrayLike = 1.0,
) -> Run:
    """RWMH. The paper does not state its steps' covariance; the default is the identity."""
    factor = jnp.linalg.cholesky(_initial_covariance(start, covariance))
    algorithm = _random_walk(logdensity, lambda key: factor)
    return _chain(logdensity, start, key, num_steps, lambda memory: algorithm)


@eqx.filter_jit
def independence(
    logdensity: LogDensity, start: AbstractStart, key: PRNGKeyArray, num_steps: int
) -> Run:
    """IM: every proposal comes from the start, so a uniform start does cut off the target."""
    algorithm = _independent(logdensity, start.sample, start.log_prob)
    return _chain(logdensity, start, key, num_steps, lambda memory: algorithm)


@eqx.filter_jit
def adaptive_metropolis(
    logdensity: LogDensity,
    start: AbstractStart,
    key: PRNGKeyArray,
    num_steps: int,
    *,
    covariance: ArrayLike | None = None,
    num_initial: int | None = None,
) -> Run:
    """AMH (Haario et al., 2001; Roberts and Rosenthal, 2009).

    Steps have covariance Σ0 for `num_initial` transitions. After that, 95% of them have 2.4² / d
    times the covariance of all past states.
    """
    initial = _initial_covariance(start, covariance)
    fixed, dimension = jnp.linalg.cholesky(initial), len(initial)

    def kernel(moments: _Moments) -> Any:
        adapted = _factor(2.4**2 / dimension * moments.covariance, fallback=fixed)
        early = moments.count <= _initial_steps(num_initial, dimension)
        return _random_walk(
            logdensity,
            lambda key: jnp.where(early | jax.random.bernoulli(key, FIXED_SHARE), fixed, adapted),
        )

    return _chain(logdensity, start, key, num_steps, kernel, _Moments.of, _Moments.add)


class _Clusters(eqx.Module):
    moments: _Moments
    components: _Gaussian
    weights: Float[Array, " components"]
    step: Int[Array, ""]


def _at(tree: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _set(tree: Any, index: Array, value: Any) -> Any:
    return jax.tree.map(lambda leaf, new: leaf.at[index].set(new), tree, value)


@eqx.filter_jit
def adaptive_mixture(
    logdensity: LogDensity,
    start: AbstractStart,
    key: PRNGKeyArray,
    num_steps: int,
    *,
    num_components: int = 100,
    covariance: ArrayLike | None = None,
    num_initial: int | None = None,
) -> Run:
    """AGM (Luengo and Martino, 2013): an independence sampler on a mixture of fixed size.

    The components begin at draws from the start, with covariance Σ0. Each state joins the one
    with the nearest mean. After `num_initial` transitions, that component takes the mean and
    covariance of its states, and the weights follow the components' counts.
    """
    initial = _initial_covariance(start, covariance)
    centre_key, key = jax.random.split(key)
    centres = _draws(start, centre_key, num_components)

    def begin(position: Array) -> _Clusters:
        components = jax.vmap(_Gaussian.of, (0, None))(centres, jnp.linalg.cholesky(initial))
        weights = jnp.ones(num_components)
        return _Clusters(jax.vmap(_Moments.of)(centres), components, weights, jnp.zeros((), int))

    def kernel(clusters: _Clusters) -> Any:
        def sample(key: PRNGKeyArray) -> Array:
            choice_key, noise_key = jax.random.split(key)
            choice = jax.random.choice(choice_key, num_components, p=clusters.weights)
            return _at(clusters.components, choice).sample(noise_key)

        def log_prob(x: Array) -> Array:
            terms = jax.vmap(_Gaussian.log_prob, (0, None))(clusters.components, x)
            return jax.nn.logsumexp(terms + jnp.log(clusters.weights))

        return _independent(logdensity, sample, log_prob)

    def adapt(clusters: _Clusters, x: Array) -> _Clusters:
        nearest = jnp.argmin(jnp.sum((clusters.components.mean - x[None, :]) ** 2, axis=1))
        own, old = _at(clusters.moments, nearest).add(x), _at(clusters.components, nearest)
        new = _Gaussian.of(own.mean, _factor(own.covariance + JITTER * initial, old.factor))
        moments = _set(clusters.moments, nearest, own)
        early = clusters.step < _initial_steps(num_initial, x.size)
        component, weights = jax.tree.map(
            lambda a, b: jnp.where(early, a, b), (old, clusters.weights), (new, moments.count)
        )
        components = _set(clusters.components, nearest, component)
        return _Clusters(moments, components, weights, clusters.step + 1)

    return _chain(logdensity, start, key, num_steps, kernel, begin, adapt)


@eqx.filter_jit
def imis(
    logdensity: LogDensity,
    start: AbstractStart,
    key: PRNGKeyArray,
    num_steps: int,
    *,
    covariance: ArrayLike | None = None,
    num_initial: int | None = None,
    batch_size: int | None = None,
) -> Run:
    """Incremental mixture importance sampling (Raftery and Bao, 2010), on a fixed budget.

    `num_initial` points (1000 d) come from the start. Each batch (100 d) comes from a Gaussian at
    the heaviest point, with the weighted covariance of a batch of its neighbours in the metric
    of Σ0. All points are weighted against the mixture of all the proposals. There are `num_steps`
    points in all: the start draws any that do not fill a batch.
    """
    initial = _initial_covariance(start, covariance)
    dimension = len(initial)
    metric = _Gaussian.of(jnp.zeros(dimension), jnp.linalg.cholesky(initial))
    batch = 100 * dimension if batch_size is None else batch_size
    first = 1000 * dimension if num_initial is None else num_initial
    if not 0 < batch <= first <= num_steps - batch:
        raise ValueError(
            "IMIS needs 0 < `batch_size` <= `num_initial` <= `num_steps` - `batch_size`; "
            f"got {batch}, {first} and {num_steps} steps."
        )
    num_batches = (num_steps - first) // batch
    first = num_steps - num_batches * batch

    def log_weights(log_target: Array, log_cover: Array) -> Array:
        """log π / (N q), where `log_cover` is log N q: the proposals, each times its size."""
        return jnp.where(log_target > -jnp.inf, log_target - log_cover, -jnp.inf)

    def increment(carry: tuple[Any, ...], index: Array) -> tuple[tuple[Any, ...], None]:
        points, log_target, log_cover, components = carry
        size = first + index * batch
        weights = jax.nn.softmax(log_weights(log_target, log_cover))
        centre = points[jnp.argmax(weights)]
        offsets = points - centre[None, :]
        nearness = jnp.where(
            jnp.arange(num_steps) < size, jax.vmap(metric.log_prob)(offsets), -jnp.inf
        )
        neighbours = jax.lax.top_k(nearness, batch)[1]
        shares = weights[neighbours] + 1 / size.astype(float)
        local = offsets[neighbours]
        spread = _product(local.T, local * shares[:, None]) / shares.sum()
        component = _Gaussian.of(centre, _factor(spread, metric.factor))

        new = jax.vmap(component.sample)(jax.random.split(jax.random.fold_in(key, index), batch))
        each = jax.vmap(lambda earlier: jax.vmap(earlier.log_prob)(new))(components)
        earlier = jax.nn.logsumexp(each, axis=0, where=(jnp.arange(num_batches) < index)[:, None])
        cover = jnp.logaddexp(
            math.log(first) + jax.vmap(start.log_prob)(new), math.log(batch) + earlier
        )
        points, log_target, log_cover = jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, size, 0),
            (points, log_target, log_cover),
            (new, jax.vmap(logdensity)(new), cover),
        )
        log_cover = jnp.logaddexp(log_cover, math.log(batch) + jax.vmap(component.log_prob)(points))
        return (points, log_target, log_cover, _set(components, index, component)), None

    start_key, key = jax.random.split(key)
    points, padding = _draws(start, start_key, first), (0, num_steps - first)
    carry = (
        jnp.pad(points, (padding, (0, 0))),
        jnp.pad(jax.vmap(logdensity)(points), padding, constant_values=-jnp.inf),
        jnp.pad(math.log(first) + jax.vmap(start.log_prob)(points), padding),
        jax.tree.map(lambda leaf: jnp.repeat(leaf[None], num_batches, axis=0), metric),
    )
    (points, log_target, log_cover, _), _ = jax.lax.scan(increment, carry, jnp.arange(num_batches))
    return Run(points, log_weights=log_weights(log_target, log_cover) + math.log(num_steps))


# By the paper's abbreviations.
RIVALS: dict[str, Callable[..., Run]] = {
    "RWMH": random_walk,
    "AMH": adaptive_metropolis,
    "AGM": adaptive_mixture,
    "IM": independence,
    "IMIS": imis,
}
