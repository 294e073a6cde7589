"""The gradient of the evidence: ∂ log Z / ∂θ is the posterior mean of ∂ log π / ∂θ.

That needs only the draws, so the sampler itself is never differentiated.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jaxtyping import Array, Float, PyTree

from .._base.programs import compiled
from .._base.trees import is_traced
from .._moves.independence import evaluate
from .._problem.target import Target
from .._results.result import Result


@jax.custom_vjp
def with_gradient(target: Target, points: Float[Array, "chain draw d"], result: Result) -> Result:
    """`result`, whose `log_evidence` now depends on the target. `points` are its flat draws."""
    return result


def _forward(*given: Any) -> tuple[Result, tuple[Target, Array]]:
    target, points, result = custom_vjp_primal_tree_values(given)
    return result, (target, points)


def _backward(kept: tuple[Target, Array], cotangents: Any) -> tuple[PyTree, None, None]:
    target, points = kept
    for name in (field.name for field in dataclasses.fields(Result)):
        if name != "log_evidence" and any(
            map(_is_used, jax.tree.leaves(getattr(cotangents, name)))
        ):
            raise TypeError(
                f"Only `log_evidence` has a gradient, and `{name}` has none: the sampler is not "
                "differentiated. Use `jax.lax.stop_gradient` on it, or return it as `aux`."
            )
    if not _is_used(cotangents.log_evidence):
        return None, None, None
    if target.host is not None:
        raise TypeError(
            "The evidence of a `black_box` has no gradient, since its density has none."
        )
    return _mean_gradient(target, points, cotangents.log_evidence), None, None


with_gradient.defvjp(_forward, _backward, symbolic_zeros=True)


def _is_used(cotangent: Any) -> bool:
    return not isinstance(cotangent, SymbolicZero) and cotangent.dtype != jax.dtypes.float0


@compiled
def _mean_gradient(target: Target, points: Float[Array, "chain draw d"], scale: Array) -> PyTree:
    def mean(target: Target) -> Array:
        # Evaluating each batch again costs less than keeping all their intermediates.
        one = jax.checkpoint(lambda x: target.at(x)[0])  # pyright: ignore[reportPrivateImportUsage]
        values = target.map(one, jnp.where(is_drawn[:, None], flat, flat[:1]))
        return scale * jnp.mean(values, where=is_drawn)

    # The record may have room to spare.
    flat = points.reshape(-1, target.dimension)
    is_drawn = ~jnp.isnan(flat[:, 0])
    return eqx.filter_grad(mean)(target)


def known_values(tree: PyTree, target: Target) -> PyTree | None:
    """Under `jax.grad` alone, the values behind a tree's tracers, so that the run need not be
    traced. None if there are no tracers, or if one of them or of the density's own has no value."""

    def value(leaf: Any) -> Any:
        known = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else None
        return leaf if known is None else known

    if not is_traced(tree) or is_traced(known := jax.tree.map(value, tree)):
        return None
    target = jax.tree.map(value, target)
    program = jax.make_jaxpr(lambda x: evaluate(target, x))(target.start.centre[None])
    return None if is_traced(program.consts) else known
