"""One more increment, the curved component, trained by optax."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._base.numerics import finite, matmul, select
from ..._base.programs import bookkeeping, compiled
from ..._base.random import normal, onward, uniform
from ..._base.staging import AbstractCarried, replace
from ..._mixture.coefficients import Coefficients
from ..._mixture.curved import TriangularMap
from ..._mixture.fisher import fisher_fit
from ..._mixture.mixture import invert, take
from ..._problem.target import Tally, Target
from .cover import Cover
from .parents import parents_first

# A round makes this many steps of Adam. Up to each dimension, training has cycles of so many
# rounds, and a step has so many points: small steps converge further for their cost.
_STEPS = 500
_SIZES = (6, (3,), 16), (12, (3,), 32), (math.inf, (1, 5), 32)
# Training ends after any cycle whose last so many steps show a good cover.
_JUDGED_STEPS = 64
# The greatest learning rate, times √d since every coordinate adds its noise to log W. It is reached
# after this share of a cycle, and then falls to zero.
_RATE, _RAMP = 0.03, 0.05
# A fit to its own draws would cut the tails. So each parent is drawn this much wider half the time,
# and a point weighs W to a power that rises to this.
_WIDENING, _MOST_POWER = 1.6, 0.5
# That fit still shuns a tail in which it follows the other coordinates less well. So this is added
# to the reciprocal tail index of the first so many parents.
_SPARE_TAIL, _LEADING_PARENTS = 0.15, 2
# One point's pull is at most this many times the typical one.
_MOST_PULL = 100.0
# This share of each variance is added to it, to give a covariance full rank.
_RIDGE = 1e-6

# A gradient, its cost, and log W at the points that gave it.
_Descent = tuple[Coefficients, Tally, Array]


class Training(AbstractCarried):
    """The `initial` map from which it began, and Adam's means of the gradient and its square."""

    initial: TriangularMap
    coefficients: Coefficients
    moments: tuple[Coefficients, Coefficients]

    @classmethod
    def blank(cls, dimension: int) -> "Training":
        zeros = Coefficients.zeros(dimension)
        return cls(TriangularMap.identity(dimension), zeros, (zeros, zeros))


def _sizes(target: Target) -> tuple[tuple[int, ...], int]:
    """Each cycle's rounds, and a step's points. Long training would overfit the walkers alone."""
    cycles, batch = next(x[1:] for x in _SIZES if target.dimension <= x[0])
    return cycles if target.has_gradient else (1,), batch


def begin(target: Target, points: Float[Array, "n d"]) -> tuple[TriangularMap, Tally]:
    """The map of the normal that fits the walkers, once any plain parabola is taken out."""
    gradients, tally = None, Tally.empty(target.dimension)
    if target.has_gradient:
        gradients, tally = _gradients(target, points)
    return _first_map(points, gradients), tally


@compiled
def _gradients(target: Target, points: Float[Array, "n d"]) -> tuple[Array, Tally]:
    _, gradients, _, tally = target.differentiate(points)
    return gradients, tally


@bookkeeping
def _first_map(points: Float[Array, "n d"], gradients: Array | None) -> TriangularMap:
    n, d = points.shape
    identity = TriangularMap.identity(d)
    number = len(identity.tilt)
    centre, sds = jnp.mean(points, axis=0), jnp.std(points, axis=0)
    u = (points - centre[None]) / sds[None]
    residuals = -_normal_scores(u)
    scores = jnp.zeros_like(u) if gradients is None else gradients * sds[None]
    scores -= jnp.mean(scores, 0, keepdims=True)
    # Without a gradient, the score of the walkers' own normal stands in for it.
    is_blind = jnp.all(scores == 0)
    order = parents_first(u, residuals, jnp.where(is_blind, residuals, scores), number)
    u, scores, parents = u[:, order], scores[:, order], u[:, order[:number]]

    bends = _parabolas(u, number)
    u -= matmul((parents**2 - 1) / 2, bends)
    scores = jax.lax.fori_loop(
        0, number, lambda _, s: scores.at[:, :number].add(parents * matmul(s, bends.T)), scores
    )
    scores = jnp.where(is_blind, _normal_scores(u), scores - jnp.mean(scores, 0, keepdims=True))
    root = fisher_fit(u / n**0.5, scores / n**0.5)[0]
    # A parent takes its true sd, which the Fisher fit understates in a funnel.
    is_parent = np.arange(d) < number
    widening = jnp.where(is_parent, jnp.std(u, axis=0) / jnp.linalg.norm(root, axis=1), 1)
    # The straight dependence on the parents goes into the outer shift, so that no scale touches it.
    own = jnp.where(is_parent[None], jnp.diag(jnp.diagonal(root)), root)
    slopes = (jnp.eye(d) - matmul(own, invert(root)))[:, :number].T
    shifts = jnp.concatenate([slopes, bends - matmul(bends[:, :number], slopes)])
    weights = jnp.asarray(identity.weights).at[1 : 1 + 2 * number, 0].set(shifts)
    factor = widening[:, None] * own
    fitted = replace(identity, unit=sds, order=order, factor=factor, weights=weights)
    is_sound = jnp.all(jnp.isfinite(shifts)) & jnp.all(jnp.isfinite(factor))
    return replace(select(is_sound, fitted, identity), centre=centre)


def _whitener(rows: Float[Array, "n k"]) -> Float[Array, "k k"]:
    """The inverse Cholesky factor of the centred rows' covariance."""
    covariance = matmul(rows.T, rows) / len(rows)
    return invert(jnp.linalg.cholesky(covariance + _RIDGE * jnp.diag(jnp.diagonal(covariance))))


def _normal_scores(u: Float[Array, "n d"]) -> Float[Array, "n d"]:
    whiten = _whitener(u)
    return -matmul(u, matmul(whiten.T, whiten))


def _parabolas(u: Float[Array, "n d"], number: int) -> Float[Array, "parents d"]:
    """Each coordinate's regression on the earlier parents' (v² − 1) / 2, if one of those explains
    more than is left. A ridge may bend by thousands of its widths, which no descent would find."""
    (n, d), parents = u.shape, u[:, :number]
    columns = jnp.stack([parents, (parents**2 - 1) / 2], axis=2).reshape(n, -1)
    whiten = _whitener(columns)
    parts = matmul(whiten, matmul(columns.T, u) / n)
    parts = jnp.where(np.arange(2 * number)[:, None] // 2 < np.arange(d), parts, 0)
    is_bent = jnp.max(parts[1::2] ** 2, axis=0) > 1 - jnp.sum(parts**2, axis=0)
    return finite(jnp.where(is_bent[None], matmul(whiten.T, parts)[1::2], 0))


@compiled
def train(
    key: PRNGKeyArray,
    target: Target,
    walkers: Float[Array, "n d"],
    training: Training,
    rounds: Int[Array, ""],
) -> tuple[PRNGKeyArray, Tally, Training, TriangularMap, Bool[Array, ""]]:
    """One round, after so many. The last two are the warp so far, and whether it is finished."""
    import optax  # Only here, since it takes longer to import than all the rest.

    initial, (cycles, batch) = training.initial, _sizes(target)
    (parents, d), ends = initial.tilt.shape, np.cumsum(cycles, dtype=np.int32)
    beginning = jnp.max(jnp.where(ends <= rounds, ends, 0))
    end = jnp.min(jnp.where(ends > rounds, ends, ends[-1]))
    rows, columns = np.ogrid[:batch, :d]
    widths = jnp.where(((rows + columns) % 2 == 0) & (columns < parents), _WIDENING, 1.0)
    rate = optax.warmup_cosine_decay_schedule(0.0, _RATE / d**0.5, int(_RAMP * _STEPS), _STEPS)
    clip, adam = optax.clip_by_global_norm(10 * d**0.5), optax.scale_by_adam(b2=0.99)

    def log_curved(warp: TriangularMap, x: Array) -> tuple[Array, Array]:
        z, log_jacobian = warp.inverse(x)
        each = -jnp.sum(z**2, axis=1) / 2 - log_jacobian
        return jnp.sum(each), each

    def by_draws(key: Array, trained: Coefficients, progress: Array) -> _Descent:
        """The difference of the two scores, pulled back through the map. It vanishes at a perfect
        fit, as the plain gradient does not (Roeder, Wu and Duvenaud)."""
        z = widths * normal(key, (batch, d))

        def place(trained: Coefficients) -> tuple[Array, TriangularMap]:
            return (warp := trained.bend(initial)).forward(z)[0], warp

        x, pull_back, warp = jax.vjp(place, trained, has_aux=True)
        log_target, gradient, _, tally = target.differentiate(x)
        score, log_own = jax.grad(log_curved, 1, has_aux=True)(warp, x)
        size = jnp.linalg.norm((score - gradient) * initial.unit[None], axis=1)
        log_weights = finite(log_target - log_own + 0 * size, -jnp.inf)
        weights = jax.nn.softmax(_MOST_POWER * progress * log_weights)
        weights *= jnp.minimum(1, _MOST_PULL * jnp.exp(jnp.mean(finite(jnp.log(size)))) / size)
        return pull_back(finite(weights[:, None] * (score - gradient)))[0], tally, log_weights

    def by_walkers(key: Array, trained: Coefficients, _: Array) -> _Descent:
        """Maximum likelihood, which costs no evaluation. The walkers are too few to show a tail's
        index, and a wrong one would send the density far from any mass."""
        chosen = take(walkers, (uniform(key, (batch,)) * len(walkers)).astype(jnp.int32))
        descent = jax.grad(lambda c: -log_curved(c.bend(initial), chosen)[0] / batch)(trained)
        descent = replace(descent, tails=jnp.zeros_like(descent.tails))
        return descent, Tally.empty(d), jnp.zeros(batch)

    def step(carry: tuple[Any, Any, Tally], key: Array) -> tuple[tuple, Array]:
        trained, state, tally = carry
        done = state.count.astype(float) / _STEPS - beginning.astype(float)
        progress = done / (end - beginning).astype(float)
        descend = by_draws if target.has_gradient else by_walkers
        descent, spent, log_weights = descend(key, trained, progress)
        # optax mixes its integer types, which a caller may have forbidden.
        with jax.numpy_dtype_promotion("standard"):
            descent = clip.update(jax.tree.map(finite, descent), optax.EmptyState())[0]
            size = jnp.asarray(rate(_STEPS * progress))
            update, state = adam.update(descent, state)
            trained = optax.apply_updates(trained, optax.tree.scale(-size, update))
        return (trained, state, tally.counting(spent)), log_weights

    key, keys = onward(key, _STEPS)
    moments: Any = training.moments
    state: Any = optax.ScaleByAdamState(_STEPS * rounds, *moments)
    (trained, state, tally), log_weights = jax.lax.scan(
        step, (training.coefficients, state, Tally.empty(d)), keys
    )
    warp = trained.bend(initial)
    if target.has_gradient:
        warp = replace(warp, tails=warp.tails.at[..., :_LEADING_PARENTS].add(_SPARE_TAIL))
    is_good = Cover.of(log_weights[-_JUDGED_STEPS:].ravel()).is_good
    has_ended = (rounds + 1 >= end) & (is_good | (end == ends[-1]))
    return key, tally, Training(initial, trained, (state.mu, state.nu)), warp, has_ended
