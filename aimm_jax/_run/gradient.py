"""The derivatives of the evidence, from the draws alone: the sampler is never differentiated.

For draws made at θ₀, log Z(θ) = log Z(θ₀) + log mean π(x; θ) / π(x; θ₀), to every order in θ. That
fails where θ moves a step or an edge of the density, and the derivative is then NaN.
"""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jaxtyping import Array, Bool, Float, PyTree

from .._base.arrays import finite, matmul
from .._base.programs import compiled
from .._base.staging import replace
from .._base.traced import full_precision
from .._base.trees import is_traced
from .._result.result import Result
from .._target.target import Target

# Control variates are used if each has so many draws, and a mean within so many errors of zero.
_DRAWS_A_VARIATE, _MOST_ERRORS = 20, 4.0
# Steps are looked for at so many draws, by changes in θ that grow by this factor, so many times.
_PROBES, _GROWTH, _RUNGS = 256, 8.0, 10
# A draw has met a step if its slopes leave this much of its change in log π unexplained, and so
# many times as much as they leave at a typical draw.
_LEAST_STEP, _OUTLYING = 0.05, 20.0


def with_gradient(target: Target, points: Float[Array, "chain draw d"], result: Result) -> Result:
    """`result`, whose `log_evidence` now depends on the target. `points` are its flat draws."""
    guarded = _without_gradient(target, result)
    if target.host is not None:
        return guarded
    ess = jnp.nanmin(jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(result.ess)]))
    draws = points.reshape(-1, target.dimension)
    return replace(guarded, log_evidence=_following(result.log_evidence, target, draws, ess))


@jax.custom_vjp
def _without_gradient(target: Target, result: Result) -> Result:
    """Any use of its gradient is an error, where JAX would take that for zero."""
    return result


def _refuse(_: None, cotangents: Result) -> tuple[None, None]:
    for name in (field.name for field in dataclasses.fields(Result)):
        if any(map(_is_used, jax.tree.leaves(getattr(cotangents, name)))):
            raise TypeError(
                "The evidence of a `black_box` has no gradient, since its density has none."
                if name == "log_evidence"
                else f"Only `log_evidence` has a gradient, and `{name}` has none: the sampler is "
                "not differentiated. Use `jax.lax.stop_gradient` on it, or return it as `aux`."
            )
    return None, None


_without_gradient.defvjp(
    lambda _, result: (custom_vjp_primal_tree_values(result), None), _refuse, symbolic_zeros=True
)


def _is_used(tangent: Array | SymbolicZero) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


@jax.custom_jvp
def _following(log_evidence: Array, target: Target, draws: Array, ess: Array) -> Array:
    return log_evidence


@functools.partial(_following.defjvp, symbolic_zeros=True)
def _(
    primals: tuple[Array, Target, Array, Array], tangents: tuple[PyTree, ...]
) -> tuple[Array, Array]:
    log_evidence, target, draws, ess = primals
    moved, rest = eqx.partition(target, jax.tree.map(_is_used, tangents[1]))
    changes = list(filter(_is_used, jax.tree.leaves(tangents[1])))
    slopes = jax.tree.leaves(_gradient(moved, rest, draws, ess)) if changes else []
    terms = (
        jnp.sum(a * b).astype(log_evidence.dtype) for a, b in zip(slopes, changes, strict=True)
    )
    return _following(*primals), sum(terms, jnp.zeros_like(log_evidence))


@compiled
def _gradient(moved: Target, rest: Target, draws: Float[Array, "n d"], ess: Array) -> Target:
    """With respect to the arrays in `moved`, which the `rest` complete."""
    # The record may have room to spare.
    is_drawn = ~jnp.isnan(draws[:, 0])
    draws = jnp.where(is_drawn[:, None], draws, draws[:1])
    fixed = jax.lax.stop_gradient((moved, rest))
    weights = _weights(eqx.combine(*fixed), draws, is_drawn, ess)
    factor = jnp.where(_moves_a_step(*fixed, draws[:: max(len(draws) // _PROBES, 1)]), jnp.nan, 1)

    def log_ratio(moved: Target) -> Array:
        target = eqx.combine(moved, rest)
        # Evaluating each batch again costs less than keeping all their intermediates.
        one = jax.checkpoint(lambda x: target.at(x)[0])  # pyright: ignore[reportPrivateImportUsage]
        values = target.map(one, draws)
        return jnp.log(jnp.sum(weights * jnp.exp(values - jax.lax.stop_gradient(values))))

    with full_precision():
        return jax.tree.map(lambda x: x * factor.astype(x.dtype), jax.grad(log_ratio)(moved))


def _weights(
    target: Target, draws: Float[Array, "n d"], is_drawn: Bool[Array, " n"], ess: Array
) -> Float[Array, " n"]:
    """Weights under which ∇log π and 1 + x ⊙ ∇log π have their exact mean of zero (Mira, Solgi and
    Imparato, 2013). A derivative that is mostly noise then loses it. At a wall that mean is not
    zero, and the weights stay equal."""
    equal = is_drawn.astype(float) / jnp.sum(is_drawn.astype(float))
    if not target.has_gradient or 2 * target.dimension * _DRAWS_A_VARIATE > len(draws):
        return equal
    scores = target.differentiate(draws)[1]
    variates = jnp.concatenate([scores, 1 + (draws - matmul(equal, draws)[None]) * scores], axis=1)
    means = matmul(equal, variates)
    sds = jnp.sqrt(matmul(equal, (variates - means[None]) ** 2))
    standard, errors = (variates - means[None]) / sds[None], means / sds
    ridge = 10 * float(jnp.finfo(draws.dtype).eps) * jnp.eye(len(sds))
    correlations = matmul(standard.T, equal[:, None] * standard) + ridge
    slopes = jnp.linalg.solve(correlations, errors)
    weights = equal * (1 - matmul(standard, slopes))
    is_sound = jnp.max(errors**2) * ess < _MOST_ERRORS**2
    is_sound &= jnp.sum(errors * slopes) * ess < _MOST_ERRORS**2 + 2 * len(sds)
    return jnp.where(is_sound, weights, equal)


def _moves_a_step(moved: Target, rest: Target, probes: Float[Array, "n d"]) -> Bool[Array, ""]:
    """Whether a small change in one of the arrays makes log π jump at some draws."""
    leaves, structure = jax.tree.flatten(moved)
    rng = np.random.default_rng(0)
    ways = [
        jnp.maximum(jnp.abs(x), 1) * rng.uniform(0.5, 1, x.shape).astype(x.dtype) for x in leaves
    ]

    def log_target(sizes: Float[Array, " leaves"], point: Array) -> Array:
        steps = zip(leaves, sizes, ways, strict=True)
        new = structure.unflatten(x + size.astype(x.dtype) * way for x, size, way in steps)
        return eqx.combine(new, rest).at(point)[0]

    def along(axis: Float[Array, " leaves"]) -> Array:
        def at(size: Array) -> tuple[Array, Array]:
            both = jax.value_and_grad(lambda size, x: log_target(size * axis, x))
            return rest.map(functools.partial(both, size), probes)

        return _meets_a_step(at)

    return jnp.any(jax.lax.map(along, jnp.eye(len(leaves))))


def _meets_a_step(at: Callable[[Array], tuple[Array, Array]]) -> Bool[Array, ""]:
    """`at` gives each draw's log π and its slope, after a change of some size. Across a kink or
    along a curve, log π changes by no more than the slopes at the two ends allow."""

    def climb(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        rung, size, _, _ = carry
        values, slopes = jax.lax.map(at, size * jnp.array([0.0, -1.0, 1.0]))
        changes = jnp.abs(finite(values[1:] - values[:1], jnp.inf))
        allowed = size * finite(jnp.abs(slopes[1:]) + jnp.abs(slopes[:1]))
        typical = jnp.median(changes, axis=1, keepdims=True)
        has_met = jnp.any(changes > _LEAST_STEP + 2 * allowed + _OUTLYING * typical)
        return rung + 1, size * _GROWTH, jnp.max(typical), has_met

    def going(carry: tuple[Array, Array, Array, Array]) -> Array:
        return (carry[0] < _RUNGS) & (carry[2] < _LEAST_STEP) & ~carry[3]

    first = jnp.int32(0), jnp.array(_GROWTH ** (2 - _RUNGS)), jnp.zeros(()), jnp.array(False)
    return jax.lax.while_loop(going, climb, first)[3]


def known_values(tree: PyTree) -> PyTree | None:
    """Under `jax.grad` alone, the values behind a tree's tracers, so that the run need not be
    traced. None if there are no tracers, or if one of them has no value."""

    def value(leaf: object) -> object:
        known = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else None
        return leaf if known is None else known

    return None if not is_traced(tree) or is_traced(known := jax.tree.map(value, tree)) else known
