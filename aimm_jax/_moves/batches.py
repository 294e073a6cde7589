"""Draws of the start and evaluations of the target, for steps that do the rest in NumPy.

All such steps share these two programs, so the user's code is compiled once for them all.
"""

import functools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Lowered
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._base.portable import Values, on_arrays
from .._base.programs import Program, compiled
from .._base.random import split
from .._base.staging import Partitioned, is_eager, on_cpu, replace
from .._base.trees import float_dtype
from .._problem.defensive import Defensive
from .._problem.reach import Reach
from .._problem.tally import Tally
from .._problem.target import Target
from .independence import Points, evaluate

# Batches are padded to a multiple of the first of these. A CPU evaluates the second at a time.
_WHOLE, _PART = 2048, 256


def draw_start(
    key: PRNGKeyArray, target: Target, num: int, with_tail: Bool[Values, ""]
) -> tuple[PRNGKeyArray, Float[Values, "num d"]]:
    """The next key, and draws of Q0 or of the user's start alone."""
    key, draws = _draw(key, target.start, with_tail, Partitioned(_rounded(num)))
    return key, on_arrays(draws)[:num]


@compiled
def _draw(
    key: PRNGKeyArray, start: Defensive, with_tail: Bool[Array, ""], size: Partitioned
) -> tuple[PRNGKeyArray, Array]:
    key, draw_key = split(key)
    return key, start.sample(draw_key, size.value, with_tail)


def evaluate_batch(
    target: Target, points: Float[Values, "n d"], tally: Tally, wanted: Values = None
) -> tuple[Points, Tally]:
    """`evaluate`, with its cost added to the `tally`."""
    num = len(points)
    wanted = np.ones(num, bool) if wanted is None else wanted
    if not is_eager():
        return _evaluate(target, points, wanted, tally)
    program, arguments = _padded(target, points, wanted, tally)
    evaluated, tally = on_arrays(program(*arguments))
    return jax.tree.map(lambda x: x[:num], evaluated), tally


def _padded(target: Target, points: Values, wanted: Values, tally: Tally) -> tuple[Program, tuple]:
    """A program and its arguments, which are of one shape for all steps where that is possible.

    An accelerator and a pool want a batch whole, and a budget must grant or refuse it whole.
    """
    (num, d), dtype = points.shape, float_dtype()
    target = replace(target, reach=on_arrays(target.reach) or Reach.empty(d))
    if not on_cpu() or target.ticket is not None or num % _PART:
        return _evaluate, (target, points.astype(dtype), wanted, on_arrays(tally))
    rows, flags = np.zeros((_rounded(num), d), dtype), np.zeros(_rounded(num), bool)
    rows[:num], flags[:num] = points, wanted
    return _in_parts, (target, rows, flags, on_arrays(tally))


def _rounded(num: int) -> int:
    return math.ceil(num / _WHOLE) * _WHOLE


@compiled
def _evaluate(
    target: Target, points: Float[Array, "n d"], wanted: Bool[Array, " n"], tally: Tally
) -> tuple[Points, Tally]:
    evaluated, spent = evaluate(target, points, wanted)
    return evaluated, tally + spent


@compiled
def _in_parts(
    target: Target, points: Float[Array, "n d"], wanted: Bool[Array, " n"], tally: Tally
) -> tuple[Points, Tally]:
    """As far as the last point that is wanted."""

    def add_part(i: Array, carry: tuple[Points, Tally]) -> tuple[Points, Tally]:
        part = (jax.lax.dynamic_slice_in_dim(x, i * _PART, _PART) for x in (points, wanted))
        new, spent = evaluate(target, *part)
        insert = functools.partial(
            jax.lax.dynamic_update_slice_in_dim, start_index=i * _PART, axis=0
        )
        return jax.tree.map(insert, carry[0], new), carry[1] + spent

    n, nowhere = len(points), jnp.full(len(points), -jnp.inf, float)
    last = jnp.max(jnp.where(wanted, jnp.arange(n, dtype=jnp.int32), -1))
    blank = Points(points, nowhere, nowhere, target.blank_aux((n,)))
    return jax.lax.fori_loop(np.int32(0), last // _PART + 1, add_part, (blank, tally))


def lower_batches(key: PRNGKeyArray, target: Target, num: int) -> Iterator[Lowered]:
    d = target.dimension
    yield _draw.lower(key, target.start, np.False_, Partitioned(_rounded(num)))
    program, arguments = _padded(target, np.zeros((num, d)), np.ones(num, bool), Tally.empty(d))
    yield program.lower(*arguments)
