"""Evaluations of the target, as one program that all stages share, and how wide they may be."""

import functools

from jaxtyping import Array, Float

from .._base.arrays import power_of_two
from .._base.devices import put
from .._base.programs import compiled, in_parts, joined
from .._base.staging import is_eager, on_cpu
from .._target.target import Counters, Target
from .independence import Points, evaluate

# Parts have this size, which every usual batch is a multiple of, so that no other is compiled.
_PART = 512
# An accelerator's batches are up to this many times a CPU's, so long as that multiple of the
# density's largest array, and of the dimension, is within these: for its time, and for its memory.
_MOST_BREADTH, _MOST_WIDTH, _MOST_DIMENSIONS = 16, 2**18, 2**14


def breadth(target: Target) -> int:
    """The factor by which this device's batches are wider than a CPU's: a power of two."""
    if on_cpu() or target.host is not None:
        return 1
    most = min(_MOST_BREADTH, _MOST_WIDTH // target.width, _MOST_DIMENSIONS // target.dimension)
    return power_of_two(most)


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
    found, counters = zip(*parts, strict=True)
    return joined(found), functools.reduce(Counters.__add__, counters)


@compiled
def _evaluate_batch(
    target: Target, points: Float[Array, "n d"], _: Array
) -> tuple[Points, Counters]:
    return evaluate(target, points)
