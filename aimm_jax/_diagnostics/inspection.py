"""Checks of the density itself.

Before a run, its gradient is compared with its differences. During it, a pole is told from an
overflow. After it, the values at the draws are tested for rounding and for indices out of range.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jax.extend.source_info_util import summarize
from jaxtyping import Array, Bool, Float

from .._base.arrays import finite, pick, share, take, top_k, xp
from .._base.jaxprs import apply, equations, rewritten
from .._base.programs import compiled, portable, seldom_run
from .._base.staging import AbstractCarried, replace
from .._base.traced import Traced, has_own_rules
from .._base.trees import float_dtype
from .._proposal.mixture import Mixture
from .._target.target import Counters, Target
from .evidence import Evidence
from .rounding import STENCIL, Exact, distortion, noise, rounding_errors, stencils, values_of

# The draws at which the density is inspected, and the points that have a stencil. Among 64, one
# draw from a far tail that is wrong by a factor of e would be enough for a flag.
NUM_INSPECTED, _NUM_STENCILS = 128, 16
# It is also inspected at so many of the heaviest peaks. No search has room for fewer.
_NUM_PEAKS = 4
# Two difference quotients have converged within the first of these shares, and contradict the
# gradient beyond the second. A solver's gradient is far nearer than that.
_CONVERGED, _CONTRADICTED = 0.01, 0.1
# A stray index matters if it moves log π by more than this, and by so many times its rounding.
_LEAST_CHANGE, _ROUNDINGS = 1e-3, 64

# Points on the way from the best known point to one of infinite density.
_NUM_STEPS = 64
# There is no mass where the log density is this far below the best known, plus the dimension.
_NO_MASS = 100.0


def doubts_gradient(density: Traced) -> bool:
    """JAX's own derivative can be wrong only where it was told to stop."""
    stops = any(e.primitive.name == "stop_gradient" for e in equations(density.jaxpr))
    return stops or has_own_rules(density.jaxpr)


@seldom_run
def contradicts_gradient(
    target: Target, points: Float[Array, "n d"]
) -> tuple[Bool[Array, ""], Counters]:
    """Whether difference quotients do, at a good share of these points."""
    steps, nearby = stencils(points[:: len(points) // _NUM_STENCILS][:_NUM_STENCILS])
    values, gradients, _, counters = target.differentiate(nearby.reshape(-1, target.dimension))
    values = values.reshape(len(steps), -1)
    slopes = jnp.sum(gradients.reshape(nearby.shape)[:, 2] * steps, axis=1)
    near, far = (values[:, 3] - values[:, 1]) / 2, (values[:, 4] - values[:, 0]) / 4
    rounding = _ROUNDINGS * float(jnp.finfo(values.dtype).eps) * jnp.abs(values[:, 2])
    is_clear = jnp.abs(near - far) + rounding < _CONVERGED * jnp.abs(near)
    is_wrong = is_clear & (jnp.abs(slopes - near) > _CONTRADICTED * jnp.abs(near))
    # The search notices for itself a gradient that is NaN.
    is_wrong &= counters.num_nan_gradients == 0
    return share(is_wrong) > 0.25, Counters.empty(target.dimension).counting(counters)


@compiled
def excuse_overflow(
    target: Target,
    counters: Counters,
    position: Float[Array, "n d"],
    log_target: Float[Array, " n"],
) -> Counters:
    """Strike +inf from the counters if, on the way to it from the best of these points, the density
    first falls to nothing."""
    best, top = pick(position, jnp.argmax(log_target)), jnp.max(log_target)
    shares = jnp.arange(1.0, _NUM_STEPS + 1)[:, None] / _NUM_STEPS
    values, spent = target.evaluate(best[None] + shares * (counters.infinite_point - best)[None])
    # An infinite value is returned as −inf, so the edge is judged by the last finite one.
    is_finite = values > -jnp.inf
    last = jnp.max(jnp.where(is_finite, shares[:, 0], 0))
    edge = jnp.max(jnp.where(is_finite & (shares[:, 0] == last), values, -jnp.inf))
    edge = jnp.where(jnp.any(is_finite), edge, top)
    is_overflow = edge < top - _NO_MASS - target.dimension
    total = counters + spent
    return replace(total, num_infinite=jnp.where(is_overflow, 0, total.num_infinite))


class _Peaks(Protocol):
    """What a search has found: the peaks' places, and their shares of the mass."""

    @property
    def shapes(self) -> Mixture: ...

    def shares(self, log_known: Float[Array, ""]) -> Float[Array, " slots"]: ...


class Findings(AbstractCarried):
    """The error that rounding makes in log π, its `worst` at one of the `draws` that were
    inspected, and whether an index out of range changes it at one."""

    rounding: Float[Array, ""]
    worst: Float[Array, ""]
    has_stray_index: Bool[Array, ""]
    draws: Float[Array, "n d"] | None


def cost(target: Target) -> Counters:
    """The evaluations that `examine` makes."""
    none = Counters.empty(target.dimension)
    if target.density is None:
        return none
    ways = 2 + bool(_indexing_by_source(target.density))
    number = ways * (NUM_INSPECTED + _NUM_PEAKS) + _NUM_STENCILS * len(STENCIL)
    return replace(none, num_evaluations=np.int32(number))


def nothing_found() -> Findings:
    fields: Any = *np.zeros(2, float_dtype()), np.False_, None
    return Findings(*fields)


def examine(
    target: Target,
    exact: Exact | None,
    draws: Float[Array, "chains slots d"],
    spare: Float[Array, " d"],
    peaks: _Peaks | None,
    evidence: Evidence,
) -> Findings:
    """At draws from all over the chains, and at the heaviest peaks. The `spare` point stands in
    if there is no draw."""
    if target.density is None:
        return nothing_found()
    chosen = _choose(draws, spare, peaks, evidence)
    return inspect(replace(target, is_metered=False, ticket=None), exact, *chosen)


@portable
def _choose(
    draws: Array, spare: Array, peaks: _Peaks | None, evidence: Evidence
) -> tuple[Float[Array, "n d"], tuple[Float[Array, "m d"], Float[Array, " m"]]]:
    """Draws spaced evenly along the chains, and the heaviest peaks with their shares."""
    index, made = np.arange(NUM_INSPECTED), xp.sum(~xp.isnan(draws[0, :, 0]), dtype=float)
    slots = ((index + 0.5) / NUM_INSPECTED).astype(float_dtype()) * made
    draws = draws[index % len(draws), slots.astype(np.int32)]
    draws = xp.where(xp.isnan(draws), spare[None], draws)
    tops, shares = draws[:_NUM_PEAKS], xp.zeros(_NUM_PEAKS)
    if peaks is not None:
        shares, heaviest = top_k(peaks.shares(evidence.log_value), _NUM_PEAKS)
        tops = xp.where(shares[:, None] > 0, take(peaks.shapes.means, heaviest), tops)
    return draws, (tops, shares)


@seldom_run
def inspect(
    target: Target,
    exact: Exact | None,
    draws: Float[Array, "n d"],
    peaks: tuple[Float[Array, "m d"], Float[Array, " m"]],
) -> Findings:
    """`peaks` are the tops of modes with their shares, which rounding may have made too small."""
    density, (n, d) = target.density, draws.shape
    assert density is not None
    nearby = stencils(draws[:: n // _NUM_STENCILS])[1]
    points, shares = jnp.concatenate([draws, peaks[0]]), peaks[1]
    values = values_of(target, density, jnp.concatenate([points, nearby.reshape(-1, d)]))
    rounding = noise(values[len(points) :].reshape(_NUM_STENCILS, -1))
    values = values[: len(points)]
    has_stray_index = _moves(target, _misdirected(density), points, values, rounding)[:n].any()
    errors = rounding_errors(target, exact, points, values)
    errors = jnp.where(jnp.isfinite(values) & ~jnp.isnan(errors), errors, 0)
    gained = jnp.sum(finite(shares * jnp.expm1(jnp.maximum(errors[n:], 0))))
    rounding = jnp.max(jnp.stack([rounding, distortion(errors[:n]), gained / (1 + gained)]))
    return Findings(rounding, jnp.max(jnp.abs(errors[:n])), has_stray_index, draws)


def _moves(
    target: Target, other: Traced | None, points: Array, values: Array, rounding: Array | float
) -> Bool[Array, " n"]:
    """Where the `other` density is off the `values` by more than rounding."""
    if other is None:
        return jnp.zeros(len(points), bool)
    found = values_of(target, other, points)
    rounding += float(jnp.finfo(values.dtype).eps) * jnp.abs(finite(values))
    differs = jnp.abs(found - values) > _LEAST_CHANGE + _ROUNDINGS * rounding
    return differs | (jnp.isfinite(found) != jnp.isfinite(values))


@seldom_run
def _differs(target: Target, other: Traced | None, points: Float[Array, "n d"]) -> Bool[Array, ""]:
    assert target.density is not None
    return _moves(target, other, points, values_of(target, target.density, points), 0.0).any()


def stray_line(target: Target, draws: Float[Array, "n d"]) -> str:
    """Where in the user's code the first index strays that matters."""
    density, target = target.density, replace(target, sharding=None)
    assert density is not None
    *first, (last, _) = _indexing_by_source(density).items()
    for line, among in first:
        if _differs(target, _misdirected(density, among), jax.device_get(draws)):
            return line
    return last


def _misdirected(density: Traced, among: list[JaxprEqn] | None = None) -> Traced | None:
    """The density with its stray indices moved, in these equations or all. None if it has none.

    JAX clamps or drops an index out of range without a word. That is a mistake only if it reaches
    the density's value: masked and padded data have many that do not, and `checkify` objects to
    those too. So each is sent to the other end of its array, and the two values are compared.
    """

    def rule(equation: JaxprEqn) -> Callable[..., Array] | None:
        return _redirect(equation) if among is None or any(equation is e for e in among) else None

    jaxpr = rewritten(density.jaxpr, rule)
    return None if jaxpr is density.jaxpr else density.with_jaxpr(jaxpr)


def _indexing_by_source(density: Traced) -> dict[str, list[JaxprEqn]]:
    """The equations that index, by their line in the user's code."""
    lines: dict[str, list[JaxprEqn]] = {}
    for outer in density.jaxpr.eqns:
        inner = (e for jaxpr in jaxprs_in_params(outer.params) for e in equations(jaxpr))
        for equation in filter(_redirect, (outer, *inner)):
            line = summarize(equation.source_info) or summarize(outer.source_info)
            lines.setdefault(line, []).append(equation)
    return lines


def _redirect(equation: JaxprEqn) -> Callable[..., Array] | None:
    name, params = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        return functools.partial(_slice, equation)
    if name == "gather" and _strays_unasked(params):
        return functools.partial(_gather, equation)
    if name in ("scatter", "scatter-add") and params["mode"] != jax.lax.GatherScatterMode.CLIP:
        return functools.partial(_scatter, equation)
    return None


def _strays_unasked(params: dict[str, Any]) -> bool:
    """`x[i]` under `vmap` is a gather that clips, and unlike `mode="clip"` collapses no axis.
    `jnp.take` fills with NaN, or with the least integer, unless it is given a value."""
    modes, fill = jax.lax.GatherScatterMode, params["fill_value"]
    if params["mode"] == modes.CLIP:
        return not params["dimension_numbers"].collapsed_slice_dims
    return params["mode"] != modes.FILL_OR_DROP or fill is None or not fill > -(2**31)


def _to_other_end(index: Array, length: int, size: int) -> Array:
    """A slice of several elements is meant to stop at the edge."""
    if size != 1 or length - 1 > jnp.iinfo(index.dtype).max:
        return index
    return jnp.where(index > length - 1, 0, jnp.where(index < 0, length - 1, index))


def _slice(equation: JaxprEqn, array: Array, *starts: Array) -> Array:
    sizes = equation.params["slice_sizes"]
    return apply(equation, array, *map(_to_other_end, starts, array.shape, sizes))


def _gather(equation: JaxprEqn, array: Array, indices: Array) -> Array:
    sizes, axes = equation.params["slice_sizes"], equation.params["dimension_numbers"]
    moved = [
        _to_other_end(indices[..., i], array.shape[axis], sizes[axis])
        for i, axis in enumerate(axes.start_index_map)
    ]
    return apply(equation, array, jnp.stack(moved, axis=-1) if moved else indices)


def _scatter(equation: JaxprEqn, array: Array, indices: Array, updates: Array) -> Array:
    """Padding is often dropped from a sum by its index, so only labels that count from 1 move."""
    axes = equation.params["dimension_numbers"].scatter_dims_to_operand_dims
    if indices.size:
        lengths, rest = np.array(array.shape)[list(axes)], tuple(range(indices.ndim - 1))
        ends = jnp.broadcast_to(lengths.astype(indices.dtype), indices.shape)
        from_one = (indices.min(rest, keepdims=True) == 1) & (
            indices.max(rest, keepdims=True) == ends
        )
        indices = indices - from_one.astype(indices.dtype)
    return apply(equation, array, indices, updates)
