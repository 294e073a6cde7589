"""Evaluations of the target, as one program that all stages share."""

import functools

from jaxtyping import Array, Float

from .._base.parts import in_parts, joined
from .._base.placement import put
from .._base.programs import compiled
from .._base.staging import is_eager
from .._target.counters import Counters
from .._target.target import Target
from .independence import Points, evaluate

# Parts have this size, which every usual batch is a multiple of, so that no other is compiled.
_PART = 512


def evaluate_batch(target: Target, points: Float[Array, "n d"]) -> tuple[Points, Counters]:
    """A row of NaN has zero density, and costs a black box no call."""
    if (
        is_eager()
        and target.sharding is not None
        and len(points) % target.sharding.num_devices == 0
    ):
        # Each layout of its input would be another program.
        points = put(points, target.sharding)
    is_whole = target.num_parts == 1 or len(points) % _PART or not is_eager()
    parts = in_parts(_evaluate_batch, 1 if is_whole else len(points) // _PART, (target,), points)
    found, tallies = zip(*parts, strict=True)
    return joined(found), functools.reduce(Counters.__add__, tallies)


@compiled
def _evaluate_batch(
    target: Target, points: Float[Array, "n d"], _: Array
) -> tuple[Points, Counters]:
    return evaluate(target, points)
