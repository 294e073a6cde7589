"""The first stage: walkers are drawn from the start until enough of them have density."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._base.numerics import count, resample, select
from ..._base.programs import bookkeeping
from ..._base.staging import Partitioned
from ..._mixture.mixture import take
from ..._moves.batches import draw_start
from ..._moves.independence import Points
from ..._problem.defensive import Defensive
from ..peaks.launch import HUGE_NEGATIVE

# It goes on for this many rounds. Once so many have found nothing, it draws from Q0's far tail too.
_MOST_ROUNDS, _NEAR_ROUNDS = 64, 8


def draw(
    key: PRNGKeyArray, start: Defensive, rounds: Int[Array, ""], is_lost: Array, size: Partitioned
) -> tuple[PRNGKeyArray, Float[Array, "size d"]]:
    return draw_start(key, start, is_lost & (rounds >= _NEAR_ROUNDS), size)


@bookkeeping
def keep(walkers: Points, drawn: Points, rounds: Int[Array, ""]) -> tuple[Points, Array, Array]:
    """Each walker without density takes its new draw. The last two say whether the stage has ended,
    and whether none has density."""
    n, d = walkers.position.shape
    stays = (walkers.log_target > HUGE_NEGATIVE) | (drawn.log_target == -jnp.inf)
    walkers = select(stays, walkers, drawn)
    found = walkers.log_target > HUGE_NEGATIVE
    has_ended = (count(found) >= min(4 * d + 16, n // 2)) | (rounds + 1 >= _MOST_ROUNDS)
    # The others become copies of those. If all values are hugely negative, they count after all.
    living = jnp.where(jnp.any(found), found, walkers.log_target > -jnp.inf)
    sources = resample(jnp.where(living | ~has_ended, 0.0, -jnp.inf), n)
    walkers = jax.tree.map(lambda x: take(x, sources), walkers)
    return walkers, has_ended, jnp.where(has_ended, ~jnp.any(living), ~jnp.any(found))
