"""Draws of the start and evaluations of the target, for steps that do the rest in NumPy.

All such steps share these two programs, so the user's code is compiled once for them all.
"""

import functools
import math
from collections.abc import Iterator

import jax
import numpy as np
from jax.stages import Lowered
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._base.portable import Values, on_arrays
from .._base.programs import compiled
from .._base.random import split
from .._base.staging import Partitioned, is_eager, on_cpu, replace
from .._base.trees import float_dtype
from .._problem.defensive import Defensive
from .._problem.reach import Reach
from .._problem.tally import Tally
from .._problem.target import Target
from .independence import Points, evaluate

# The start is drawn in multiples of the first of these, and a CPU evaluates the second at a time.
_DRAWN, _EVALUATED = 2048, 256

_size = functools.cache(Partitioned)


def draw_start(
    key: PRNGKeyArray, target: Target, num: int, with_tail: Bool[Values, ""]
) -> tuple[PRNGKeyArray, Float[Values, "num d"]]:
    """The next key, and draws of Q0 or of the user's start alone."""
    key, draws = _draw(key, target.start, with_tail, _size(math.ceil(num / _DRAWN) * _DRAWN))
    return key, on_arrays(draws)[:num]


@compiled
def _draw(
    key: PRNGKeyArray, start: Defensive, with_tail: Bool[Array, ""], size: Partitioned
) -> tuple[PRNGKeyArray, Array]:
    key, draw_key = split(key)
    return key, start.sample(draw_key, size.value, with_tail)


def evaluate_batch(
    target: Target, points: Float[Values, "n d"], tally: Tally, wanted: Values | None = None
) -> tuple[Points, Tally]:
    """`evaluate`, with its cost added to the `tally`."""
    wanted = np.ones(len(points), bool) if wanted is None else wanted
    if not is_eager():
        return _evaluate(target, points, wanted, tally)
    target, size, parts = _with_reach(target), _part(target, len(points)), []
    points, tally = points.astype(float_dtype()), on_arrays(tally)
    for first in range(0, len(points), size):
        rows = slice(first, first + size)
        part, tally = on_arrays(_evaluate(target, points[rows], wanted[rows], tally))
        parts.append(part)
    return jax.tree.map(lambda *x: np.concatenate(x), *parts), tally


@compiled
def _evaluate(
    target: Target, points: Float[Array, "n d"], wanted: Bool[Array, " n"], tally: Tally
) -> tuple[Points, Tally]:
    evaluated, spent = evaluate(target, points, wanted)
    return evaluated, tally + spent


def _with_reach(target: Target) -> Target:
    return replace(target, reach=on_arrays(target.reach) or Reach.empty(target.dimension))


def _part(target: Target, num: int) -> int:
    """An accelerator and a pool want a batch whole, and a budget must grant or refuse it whole."""
    is_divisible = on_cpu() and target.ticket is None and num % _EVALUATED == 0
    return _EVALUATED if is_divisible else num


def lower_batches(key: PRNGKeyArray, target: Target, num: int) -> Iterator[Lowered]:
    size, d = _part(target, num), target.dimension
    points, wanted = np.zeros((size, d), float_dtype()), np.ones(size, bool)
    yield _draw.lower(key, target.start, np.False_, _size(math.ceil(num / _DRAWN) * _DRAWN))
    yield _evaluate.lower(_with_reach(target), points, wanted, Tally.empty(d))
