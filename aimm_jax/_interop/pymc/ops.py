"""Operations of PyMC's own densities that PyTensor translates badly, or not at all."""

# PyTensor does not mark its public names as exports.
# pyright: reportPrivateImportUsage=false

import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import jax.scipy.special as special
from jaxtyping import Array
from pymc.distributions import dist_math, multivariate
from pytensor.graph import Apply, Op
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.scalar.math import Erfcinv, Erfcx
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import All

# Where x² passes this share of the largest exponent, these terms of erfcx's series have all digits.
_FAR, _TERMS = 0.8, 7


def _erfcx(x: Array) -> Array:
    """JAX's own gives 0 in a narrow band, where erfc has underflowed and it still uses it."""
    x = jnp.asarray(x, jnp.result_type(x, float))
    is_far = x > math.sqrt(_FAR * math.log(jnp.finfo(x.dtype).max))
    far, series = jnp.where(is_far, x, 1), 1.0
    for k in range(_TERMS, 0, -1):
        series = 1 - (k - 0.5) / far**2 * series
    near = special.erfcx(jnp.where(is_far, 0, x))
    return jnp.where(is_far, series / far / math.sqrt(math.pi), near)


def _erfcinv(x: Array) -> Array:
    return -special.ndtri(x / 2) / math.sqrt(2)


def _is_definite(x: Array) -> Array:
    return ~jnp.any(jnp.isnan(jnp.linalg.cholesky(x)), axis=(-2, -1))


def _interpolation(op: Any, **_: Any) -> Callable[[Array], Array]:
    """The spline of an `Interpolated` prior, which is linear and vanishes beyond its knots."""
    knots, heights = op.spline.get_knots(), op.spline.get_coeffs()
    if len(knots) != len(heights) or op.spline(knots[-1] + 1) != 0:
        raise NotImplementedError("No JAX conversion for a spline other than `Interpolated`'s")
    return lambda x: jnp.interp(x, knots, heights, left=0, right=0)


class _Barrier(Op):
    """`lax.optimization_barrier`. For JAX alone."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        raise NotImplementedError


def shield_checks(graph: Any) -> None:
    """XLA sees that a check such as `exp(x) >= 0` always holds, and then takes seconds to work out
    `all` of a batch of such rows while it compiles."""
    for node in graph.toposort():
        source = node.inputs[0].owner if isinstance(node.op, All) else None
        if source is not None and isinstance(source.op, Elemwise):
            graph.change_node_input(node, 0, _Barrier()(node.inputs[0]))


def register() -> None:
    """PyTensor asks TensorFlow Probability for the first two. Only PyMC 5 has the third."""
    dispatch = cast(Any, jax_funcify)
    definite = getattr(multivariate, "PosDefMatrix", None)
    for op, form in ((Erfcx, _erfcx), (Erfcinv, _erfcinv), (definite, _is_definite)):
        if op is not None:
            dispatch.register(op)(lambda op, form=form, **_: form)
    dispatch.register(_Barrier)(lambda op, **_: jax.lax.optimization_barrier)
    dispatch.register(dist_math.SplineWrapper)(_interpolation)
