"""Draws of the start and evaluations of the target, as programs that the stages share."""

import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._base.programs import compiled
from .._base.random import onward
from .._base.staging import Partitioned
from .._problem.defensive import Defensive
from .._problem.tally import Tally
from .._problem.target import Target
from .independence import Points, evaluate


@compiled
def draw_start(
    key: PRNGKeyArray, start: Defensive, with_tail: Bool[Array, ""] | np.bool_, size: Partitioned
) -> tuple[PRNGKeyArray, Float[Array, "size d"]]:
    """The next key, and draws of Q0 or of the user's start alone."""
    key, draw_key = onward(key)
    return key, start.sample(draw_key, size.value, with_tail)


@compiled
def evaluate_batch(target: Target, points: Float[Array, "n d"]) -> tuple[Points, Tally]:
    """A row of NaN has zero density, and costs a black box no call."""
    return evaluate(target, points)
