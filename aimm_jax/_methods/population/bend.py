"""One more increment, the curved component, trained by optax."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._base.numerics import finite, matmul, select
from ..._base.programs import bookkeeping, compiled
from ..._base.random import normal, split, uniform
from ..._base.staging import AbstractCarried, replace
from ..._mixture.curved import Coefficients, Curved, Frame
from ..._mixture.fisher import fisher_fit
from ..._mixture.mixture import invert, take
from ..._problem.target import Tally, Target

# A round trains on this many points. Up to this dimension there are the first so many rounds, and
# beyond it the second.
_POINTS, _FEW_DIMENSIONS, _ROUNDS = 16_000, 12, (3, 6)
# The points of one step, between these as the dimension allows. Many small steps converge further,
# but each costs d³.
_LEAST_BATCH, _MOST_BATCH = 32, 64
# The greatest learning rate, which is reached after this share of the steps and then falls to zero.
_RATE, _RAMP = 0.02, 0.05
# A fit to its own draws would cut the tails. So each parent is drawn this much wider half the time,
# and a point weighs W to a power that rises to this.
_WIDENING, _MOST_POWER = 1.6, 0.5
# One point's pull is at most this many times the typical one.
_MOST_PULL = 100.0
# Squared correlations below this are taken for noise, when the parents are chosen.
_NOISE = 0.01


class Moments(AbstractCarried):
    """Adam's running means of the gradient and of its square."""

    first: Coefficients
    second: Coefficients


def num_rounds(target: Target) -> int:
    """The walkers alone are few, and would be overfitted by long training."""
    return _ROUNDS[target.dimension > _FEW_DIMENSIONS] if target.has_gradient else 1


def set_frame(target: Target, points: Float[Array, "n d"], curved: Curved) -> tuple[Curved, Tally]:
    """Begin from the normal that fits the walkers."""
    gradients, tally = None, Tally.empty(target.dimension)
    if target.has_gradient:
        gradients, tally = _gradients(target, points)
    return _set_frame(points, gradients, curved), tally


@compiled
def _gradients(target: Target, points: Float[Array, "n d"]) -> tuple[Array, Tally]:
    return target.differentiate(points)[1::2]


@bookkeeping
def _set_frame(points: Float[Array, "n d"], gradients: Array | None, curved: Curved) -> Curved:
    (n, d), number = points.shape, len(curved.frame.slopes)
    centre, sds = jnp.mean(points, axis=0), jnp.std(points, axis=0)
    u = (points - centre[None]) / sds[None]
    whiten = invert(jnp.linalg.cholesky(matmul(u.T, u) / n + 1e-6 * jnp.eye(d)))
    residuals = matmul(u, matmul(whiten.T, whiten))
    # Without a gradient, the score of the walkers' own normal stands in for it.
    scores = -residuals if gradients is None else gradients * sds[None]
    scores = jnp.where(
        jnp.any(scores != 0), scores - jnp.mean(scores, 0, keepdims=True), -residuals
    )
    order = jnp.argsort(-_influence(u, residuals, scores)).astype(jnp.int32)

    root = fisher_fit(u / n**0.5, scores / n**0.5)[0][order]
    unit = jnp.linalg.norm(root, axis=1)
    root /= unit[:, None]
    factor = jnp.linalg.cholesky(matmul(root, root.T))
    # A parent's features are placed by its true sd, which the Fisher fit understates in a funnel.
    is_parent = np.arange(d) < number
    widening = jnp.where(is_parent, 1 / unit, 1)
    own = jnp.where(is_parent[None], jnp.diag(jnp.diagonal(factor)), factor)
    slopes = (jnp.eye(d) - matmul(own, invert(factor)))[:, :number].T
    slopes *= widening[:number, None] / widening[None]
    frame = Frame(centre, sds * (unit * widening)[jnp.argsort(order)], order, own, slopes)
    is_sound = jnp.all(jnp.isfinite(slopes)) & jnp.all(jnp.isfinite(own))
    return replace(curved, frame=select(is_sound, frame, replace(curved.frame, centre=centre)))


def _influence(u: Array, residuals: Array, scores: Array) -> Float[Array, " d"]:
    """How much each coordinate tells of the others' spread, shifts them by its square, or is tied
    to them, as the mean of some effects is."""
    n, d = u.shape

    def squared_correlations(a: Array, b: Array) -> Array:
        a, b = (
            finite((x - jnp.mean(x, 0, keepdims=True)) / jnp.std(x, 0, keepdims=True))
            for x in (a, b)
        )
        return (matmul(a.T, b) / n) ** 2 * (1 - jnp.eye(d))

    spreads = sum(
        squared_correlations(u, x) for x in (jnp.log(jnp.abs(scores) + 1e-12), jnp.abs(residuals))
    )
    # A parent's square predicts a bent coordinate almost wholly, and the reverse is never so.
    squares = u**2 - 1
    slopes = matmul(residuals.T, squares) / n
    unexplained = jnp.var(squares - matmul(u, slopes), axis=0) + 1e-3
    gains = slopes.T**2 / jnp.var(residuals, axis=0)[None] / unexplained[:, None]
    shifts = 2 * jnp.log1p(gains) * (1 - jnp.eye(d))
    ties = squared_correlations(scores, scores)
    return jnp.sum(jnp.maximum(spreads + shifts - _NOISE, 0) + ties, axis=1)


@compiled
def train(
    key: PRNGKeyArray,
    target: Target,
    walkers: Float[Array, "n d"],
    curved: Curved,
    moments: Moments,
    rounds: Int[Array, ""],
) -> tuple[PRNGKeyArray, Tally, Curved, Moments]:
    """One round, after so many."""
    import optax  # Only here, since it takes longer to import than all the rest.

    d, parents = target.dimension, len(curved.frame.slopes)
    batch = min(max(d // 2, _LEAST_BATCH), _MOST_BATCH)
    steps = _POINTS // batch
    total, (rows, columns) = steps * num_rounds(target), np.ogrid[:batch, :d]
    widths = jnp.where(((rows + columns) % 2 == 0) & (columns < parents), _WIDENING, 1.0)
    rate = optax.warmup_cosine_decay_schedule(0.0, _RATE, int(_RAMP * total), total)
    clip, adam = optax.clip_by_global_norm(10 * d**0.5), optax.scale_by_adam(b2=0.99)

    def log_curved(trained: Coefficients, x: Array) -> tuple[Array, Array]:
        z, log_jacobian = replace(curved, coefficients=trained).warp().inverse(x)
        each = -jnp.sum(z**2, axis=1) / 2 - log_jacobian
        return jnp.sum(each), each

    def by_draws(key: Array, trained: Coefficients, progress: Array) -> tuple[Coefficients, Tally]:
        """The difference of the two scores, pulled back through the map. It vanishes at a perfect
        fit, as the plain gradient does not (Roeder, Wu and Duvenaud)."""
        z = normal(key, (batch, d))
        z *= widths
        x, pull_back = jax.vjp(
            lambda c: replace(curved, coefficients=c).warp().forward(z)[0], trained
        )
        log_target, gradient, _, tally = target.differentiate(x)
        score, log_own = jax.grad(log_curved, 1, has_aux=True)(trained, x)
        size = jnp.linalg.norm((score - gradient) * curved.frame.unit[None], axis=1)
        log_weights = finite(log_target - log_own + 0 * size, -jnp.inf)
        weights = jax.nn.softmax(_MOST_POWER * progress * log_weights)
        weights *= jnp.minimum(1, _MOST_PULL * jnp.exp(jnp.mean(finite(jnp.log(size)))) / size)
        return pull_back(finite(weights[:, None] * (score - gradient)))[0], tally

    def by_walkers(key: Array, trained: Coefficients, _: Array) -> tuple[Coefficients, Tally]:
        """Maximum likelihood, which costs no evaluation."""
        chosen = take(walkers, (uniform(key, (batch,)) * len(walkers)).astype(jnp.int32))
        return jax.grad(lambda c: -log_curved(c, chosen)[0] / batch)(trained), Tally.empty(d)

    def step(carry: tuple[Coefficients, Any, Tally], key: Array) -> tuple[tuple, None]:
        trained, state, tally = carry
        progress = (state.count + 1).astype(float) / total
        descent, spent = (by_draws if target.has_gradient else by_walkers)(key, trained, progress)
        # optax mixes its integer types, which a caller may have forbidden.
        with jax.numpy_dtype_promotion("standard"):
            descent = clip.update(jax.tree.map(finite, descent), optax.EmptyState())[0]
            size = rate(state.count)
            update, state = adam.update(descent, state)
            trained = optax.apply_updates(trained, optax.tree.scale(-size, update))
        return (trained, state, tally.counting(spent)), None  # pyright: ignore[reportReturnType]

    keys = split(key, steps + 1)
    state = optax.ScaleByAdamState(steps * rounds, moments.first, moments.second)
    first = curved.coefficients, state, Tally.empty(d)
    trained, state, tally = jax.lax.scan(step, first, keys[1:])[0]
    return keys[0], tally, replace(curved, coefficients=trained), Moments(state.mu, state.nu)
