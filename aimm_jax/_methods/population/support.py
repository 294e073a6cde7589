"""The first stage: walkers are drawn from the start until enough of them have density."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._base.numerics import count, resample, select
from ..._base.programs import bookkeeping
from ..._base.staging import Partitioned, when
from ..._mixture.mixture import take
from ..._moves.batches import draw_start
from ..._moves.independence import Points
from ..._problem.defensive import Defensive
from ..._problem.target import Target
from ..peaks.launch import HUGE_NEGATIVE

# Once a point has density, the stage goes on for at most the first of these many rounds. Until then
# it goes on for the second, or for the third if an evaluation has no array larger than this.
_ROUNDS, _LOST_ROUNDS, _CHEAP_ROUNDS, _CHEAP_WIDTH = 64, 256, 768, 2**12
# When so many rounds have found nothing, it draws from Q0's far tail too. Each round then shrinks
# its draws toward the start's centre by the next of these factors.
_NEAR_ROUNDS, _SHRINKAGE = 8, (1, 1, 1, 1 / 2, 1, 1, 1, 1 / 4, 1, 1, 1, 1 / 8, 1, 1, 1, 1 / 64)


def most_rounds(target: Target) -> np.int32:
    is_cheap = target.host is None and target.width <= _CHEAP_WIDTH
    return np.int32(_CHEAP_ROUNDS if is_cheap else _LOST_ROUNDS)


def draw(
    key: PRNGKeyArray, start: Defensive, rounds: Int[Array, ""], is_lost: Array, size: Partitioned
) -> tuple[PRNGKeyArray, Float[Array, "size d"]]:
    is_far = is_lost & (rounds >= _NEAR_ROUNDS)
    key, draws = draw_start(key, start, is_far, size)
    return key, when(is_far, lambda draws: _shrink(draws, start.centre, rounds), draws)


@bookkeeping
def _shrink(draws: Float[Array, "n d"], centre: Float[Array, " d"], rounds: Array) -> Array:
    factor = jnp.array(_SHRINKAGE)[rounds % len(_SHRINKAGE)]
    return centre[None] + factor * (draws - centre[None])


@bookkeeping
def keep(
    walkers: Points, drawn: Points, rounds: Int[Array, ""], most: Any
) -> tuple[Points, Array, Array]:
    """Each walker without density takes its new draw. The last two say whether the stage has ended,
    and whether none has density."""
    n, d = walkers.position.shape
    stays = (walkers.log_target > HUGE_NEGATIVE) | (drawn.log_target == -jnp.inf)
    walkers = select(stays, walkers, drawn)
    found = walkers.log_target > HUGE_NEGATIVE
    has_ended = (count(found) >= min(4 * d + 16, n // 2)) | (
        rounds + 1 >= jnp.where(jnp.any(found), _ROUNDS, most)
    )
    # The others become copies of those. If all values are hugely negative, they count after all.
    living = jnp.where(jnp.any(found), found, walkers.log_target > -jnp.inf)
    sources = resample(jnp.where(living | ~has_ended, 0.0, -jnp.inf), n)
    walkers = jax.tree.map(lambda x: take(x, sources), walkers)
    return walkers, has_ended, jnp.where(has_ended, ~jnp.any(living), ~jnp.any(found))
