"""The first stage: walkers are drawn from the start until enough of them have density."""

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._base.arrays import count, resample, select, take, xp
from .._base.programs import bookkeeping, portable
from .._base.random import onward
from .._base.staging import Partitioned, when
from .._moves.independence import Points
from .._search.launch import HUGE_NEGATIVE
from .._target.defensive import Defensive, draw_start
from .._target.target import Target

# Once a point has density, the stage goes on for at most the first of these many rounds. Until then
# it goes on for the second, or for the third if an evaluation has no array larger than this.
_ROUNDS, _LOST_ROUNDS, _CHEAP_ROUNDS, _CHEAP_WIDTH = 64, 256, 768, 2**12
# When so many rounds have found nothing, it draws from Q0's far tail too. Each round then shrinks
# its draws toward the start's centre by the next of these factors.
_NEAR_ROUNDS, _SHRINKAGE = 8, (1, 1, 1, 1 / 2, 1, 1, 1, 1 / 4, 1, 1, 1, 1 / 8, 1, 1, 1, 1 / 64)


def most_rounds(target: Target) -> np.int32:
    """Those for which the stage goes on while no point has density."""
    is_cheap = target.host is None and target.width <= _CHEAP_WIDTH
    return np.int32(_CHEAP_ROUNDS if is_cheap else _LOST_ROUNDS)


def draw(
    key: PRNGKeyArray, start: Defensive, rounds: Int[Array, ""], is_lost: Array, size: Partitioned
) -> tuple[PRNGKeyArray, Float[Array, "size d"]]:
    """The next key, and draws of the start. They range farther if many rounds have found
    nothing."""
    is_far = is_lost & (rounds >= _NEAR_ROUNDS)
    key, draws = draw_start(key, start.start, start.space, size)
    return when(is_far, lambda carry: _widen(*carry, start, rounds), (key, draws))


@bookkeeping
def _widen(key: PRNGKeyArray, draws: Array, start: Defensive, rounds: Array) -> tuple[Array, Array]:
    """The next key, and the draws with the far tail of Q0 mixed in, shrunk by the factor of this
    round."""
    (key, tail_key), centre = onward(key), start.centre[None]
    factor = xp.array(_SHRINKAGE)[rounds % len(_SHRINKAGE)]
    return key, centre + factor * (start.with_tail(tail_key, draws) - centre)


@portable
def keep(
    walkers: Points, drawn: Points, rounds: Int[Array, ""], most: Int[Array, ""] | np.int32
) -> tuple[Points, Array, Array]:
    """Each walker without density takes its new draw. The last two say whether the stage has ended,
    and whether none has density."""
    n, d = walkers.position.shape
    stays = (walkers.log_target > HUGE_NEGATIVE) | (drawn.log_target == -xp.inf)
    walkers = select(stays, walkers, drawn)
    found = walkers.log_target > HUGE_NEGATIVE
    has_ended = (count(found) >= min(4 * d + 16, n // 2)) | (
        rounds + 1 >= xp.where(xp.any(found), _ROUNDS, most)
    )
    # The others become copies of those. If all values are hugely negative, they count after all.
    living = xp.where(xp.any(found), found, walkers.log_target > -xp.inf)
    sources = resample(xp.where(living | ~has_ended, 0.0, -xp.inf), n)
    walkers = jax.tree.map(lambda x: take(x, sources), walkers)
    return walkers, has_ended, xp.where(has_ended, ~xp.any(living), ~xp.any(found))
