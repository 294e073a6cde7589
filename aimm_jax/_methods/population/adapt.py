"""The half of a warm-up round that learns: heat, refit, prune and increment.

None of it evaluates the target, so one compilation serves every target of a dimension.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._mixture.increment import increment
from ..._mixture.mixture import Mixture
from ..._mixture.refit import Cloud, Support, compact, refit
from ..._moves.independence import Points, log_ratio
from ..._numerics import pick, select
from ..._random import split, uniform
from ..._staging import compiled, replace
from .settle import Observed, settle
from .state import State
from .tempering import heat

# The refit weighs a state by (W / median W) to this power, which pulls mass toward thin cover...
EMPHASIS = 0.5
# ...but by no more than this factor.
MOST_EMPHASIS = 6.0
# ...unless this quantile of W lies higher still: walkers that are climbing follow their best.
ELITE = 0.9
# One state this many times the median also calls for a component.
LONE_THRESHOLD = 5.0
# Proposals use the fitted weights to this power, so that small modes are not starved.
FLATTENING = 0.8
# Cover is thin where W exceeds its median by this factor: the paper's threshold.
THRESHOLD = 2.0
# A component is added if the walkers' mean log excess over the threshold reaches this.
LEAST_EXCESS = 0.01
# A witness whose W exceeds the median by this factor gets a component, at most this many times.
WITNESS_THRESHOLD, MOST_TRIES = 8.0, 2
# Rounds that a new component has to prove its worth.
GRACE = 4
CLAIM = 2
FULL = False
LATE = 100.0
AVERAGE_AFTER, AVERAGE_SCALE, GROW_UNTIL = 12, 2.0, 24
ALONE = 20.0
# A component must add this much log density for each parameter and effective state (half is
# what fitting noise alone would add).
PRICE = 2.0
# Walkers from which the median weight is taken.
_QUANTILE_SAMPLE = 128


def _num_parameters(dimension: int) -> int:
    return (dimension + 1) * (dimension + 2) // 2


def _quantiles(log_weights: Float[Array, " walkers"]) -> Float[Array, " 2"]:
    """The median and the `ELITE` quantile of a few finite values; the largest if there is none."""
    few = log_weights[:: max(len(log_weights) // _QUANTILE_SAMPLE, 1)]
    finite = few > -jnp.inf
    ranks = jnp.sum(((few[None] < few[:, None]) & finite[None]).astype(float), axis=1)
    below = ranks[None] < jnp.array([[0.5], [ELITE]]) * jnp.sum(finite.astype(float))
    values = jnp.max(jnp.where(below, few[None], -jnp.inf), axis=1)
    return jnp.where(values > -jnp.inf, values, jnp.max(log_weights))


@compiled
def adapt(state: State) -> State:
    key, uniform_key = split(state.key)
    uniforms = uniform(uniform_key, (3,))
    state = heat(replace(state, key=key), uniforms[0])
    state, cloud = _refit(state)
    now = state.schedule.temperature

    groups = state.walkers, state.witnesses.points, state.newcomers.points
    probes: Points = jax.tree.map(lambda *x: jnp.stack(x, axis=1), *groups)
    log_proposal = state.proposal.log_prob(probes)
    log_weights = log_ratio(probes.log_tempered(now), log_proposal)
    level = _quantiles(log_weights[:, 0])[0]
    excess = log_weights - level
    final = log_ratio(probes.log_target, log_proposal)
    displaced = final[:, 2] > final[:, 1]
    state = replace(state, witnesses=select(displaced, state.newcomers, state.witnesses))
    witnessed = jnp.where(displaced, excess[:, 2], excess[:, 1])

    state, rescued = _grow(state, cloud, excess[:, 0], witnessed, level, uniforms[1:])
    return settle(state, Observed(log_proposal[:, 0], excess[:, 0], witnessed, level, rescued))


def _refit(state: State) -> tuple[State, Cloud]:
    """One EM step on the history, then drop the components that do not pay their way."""
    schedule, mixture, points = state.schedule, state.report.mixture, state.history.points
    cloud = state.history.cloud(schedule.history_temperatures, schedule.temperature)
    log_mixture = mixture.log_prob(points.position)
    log_proposal = state.proposal.blend(points.log_start, log_mixture)
    log_weights = log_ratio(points.log_tempered(schedule.temperature), log_proposal)
    newest = log_weights[:, (state.report.num_rounds - 1) % log_weights.shape[1]]
    median, elite = _quantiles(newest)
    ceiling = jnp.maximum(median + math.log(MOST_EMPHASIS) / EMPHASIS, elite)
    weights = cloud.weights * jnp.exp(EMPHASIS * jnp.minimum(log_weights.ravel() - ceiling, 0))
    cloud = replace(cloud, weights=weights / jnp.sum(weights))

    maturity = jnp.maximum(jnp.minimum(state.ages, schedule.num_settled) - AVERAGE_AFTER, 0)
    gains = 1 / (1 + maturity.astype(float) / AVERAGE_SCALE)
    mixture, support = refit(mixture, cloud, log_mixture.ravel(), gains)
    dropped = _worthless(mixture, support, state.ages, cloud.effective_size())
    log_weights = FLATTENING * mixture.log_weights
    mixture = replace(mixture, active=mixture.active & ~dropped, log_weights=log_weights)
    mixture, ages = compact(mixture, state.ages + 1)
    return replace(state, ages=jnp.where(mixture.active, ages, 0)).with_report(
        mixture=mixture
    ), cloud


def _worthless(
    mixture: Mixture, support: Support, ages: Array, size: Array
) -> Bool[Array, " slots"]:
    """Those that no state needs, and the one worth least if that is under its price.

    Two components that stand in for each other are each worth nothing, so only one may go.
    """
    judged = mixture.active & (ages >= GRACE) & (mixture.weights < jnp.max(mixture.weights))
    worth = jnp.where(judged, support.worth, jnp.inf)
    price = PRICE * _num_parameters(mixture.dimension) / size
    is_least = jnp.arange(mixture.capacity) == jnp.argmin(worth)
    unused = mixture.weights * size < 0.1
    return judged & (unused | ((worth < price) & (is_least | (ages % GRACE == 0))) | (is_least & jnp.all(mixture.active) & FULL))


def _grow(
    state: State,
    cloud: Cloud,
    excess: Float[Array, " walkers"],
    witnessed: Float[Array, " walkers"],
    level: Float[Array, ""],
    uniforms: Float[Array, " 2"],
) -> tuple[State, Bool[Array, ""]]:
    """Up to two increments, at walkers drawn in proportion to their log excess over the
    threshold. The first goes to a witness if one calls for it; the flag says whether one did.
    """
    mixture, witnesses = state.report.mixture, state.witnesses
    claims = jnp.clip(excess - math.log(THRESHOLD), 0, 5)
    ends = jnp.cumsum(claims**CLAIM)
    chosen = jnp.sum(ends[None] < ((1 - uniforms) * ends[-1])[:, None], axis=1)
    parameters = (mixture.num_active + 1) * _num_parameters(mixture.dimension)
    affordable = cloud.effective_size() > parameters.astype(float)
    thin = (jnp.mean(claims) > LEAST_EXCESS) | (jnp.max(excess) > math.log(LONE_THRESHOLD))
    growing = state.schedule.num_settled < GROW_UNTIL
    thin &= affordable & growing

    witnessed = jnp.where(witnesses.num_tries < MOST_TRIES, witnessed, -jnp.inf)
    worst = jnp.argmax(witnessed)
    rescued = jnp.max(witnessed) > jnp.where(growing, math.log(WITNESS_THRESHOLD), math.log(LATE))
    tried = rescued & (jnp.arange(len(witnessed)) == worst)
    witnesses = replace(witnesses, num_tries=witnesses.num_tries + tried.astype(jnp.int32))
    first = select(rescued, pick(witnesses.points, worst), pick(state.walkers, chosen[0]))
    places: Points = jax.tree.map(lambda *x: jnp.stack(x), first, pick(state.walkers, chosen[1]))
    log_densities = places.log_tempered(state.schedule.temperature) - level

    # Only a witness may stand alone in a narrow mode; that is tried first.
    alone = (jnp.max(witnessed) > math.log(ALONE)) & (pick(witnesses.num_tries, worst) == 1)
    log_densities = jnp.where(jnp.array([True, False]) & alone, log_densities, -jnp.inf)

    def add(i: Array, mixture: Mixture) -> Mixture:
        return increment(mixture, cloud, places.position[i], log_densities[i], jnp.array(True))

    grown = jax.lax.fori_loop(0, jnp.where(thin, 2, rescued.astype(int)), add, mixture)
    state = replace(state, witnesses=witnesses).with_report(
        mixture=grown,
        num_increments=state.report.num_increments + grown.num_active - mixture.num_active,
    )
    return state, rescued
