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
from pytensor.graph import Apply, Op
from pytensor.graph.op import HasInnerGraph
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.scalar.math import Erfcinv, Erfcx
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import All

from . import internals

Form = Callable[[Array], Array]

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


def _interpolation(spline: Any) -> Form:
    """The spline of an `Interpolated` prior, which is linear and vanishes beyond its knots."""
    knots, heights = spline.get_knots(), spline.get_coeffs()
    if len(knots) != len(heights) or spline(knots[-1] + 1) != 0:
        raise NotImplementedError("No JAX conversion for a spline other than `Interpolated`'s")
    return lambda x: jnp.interp(x, knots, heights, left=0, right=0)


def _form(op: Any) -> Form | None:
    """PyTensor asks TensorFlow Probability for the first two. Each takes a batch as it is."""
    core = getattr(op, "core_op", op)
    if isinstance(op, Elemwise):
        return {Erfcx: _erfcx, Erfcinv: _erfcinv}.get(type(op.scalar_op))
    if (spline := internals.spline_of(core)) is not None:
        return _interpolation(spline)
    return _is_definite if internals.tests_definiteness(core) else None


class InJax(Op):
    """A JAX function as a node of our copy of a graph, with a result of the type `output`.

    PyTensor's table of translations serves the whole process, so this is all that is added to it.
    """

    __props__ = ("function", "output")

    def __init__(self, function: Callable[..., Array], output: Any) -> None:
        self.function, self.output = function, output

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [self.output()])

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        raise NotImplementedError

    def do_constant_folding(self, fgraph: Any, node: Any) -> bool:
        return False


cast(Any, jax_funcify).register(InJax)(lambda op, **_: op.function)


def substitute(graph: Any) -> None:
    """Put our forms in place of their operations, in the graph and in copies of its inner ones."""
    for node in graph.toposort():
        if (form := _form(node.op)) is not None:
            graph.replace(node.outputs[0], InJax(form, node.outputs[0].type)(*node.inputs))
        elif isinstance(node.op, HasInnerGraph) and _needs_forms(node.op):
            fresh = Apply(_with_forms(node.op), node.inputs, [x.type() for x in node.outputs])
            graph.replace_all(list(zip(node.outputs, fresh.outputs, strict=True)))


def _needs_forms(op: Any) -> bool:
    inner = (node.op for node in op.fgraph.apply_nodes)
    return any(_needs_forms(x) if isinstance(x, HasInnerGraph) else _form(x) for x in inner)


def _with_forms(op: Any) -> Any:
    """From PyTensor 3 on, an inner graph is frozen."""
    if hasattr(op, "clone_with_inner_graph"):
        substitute(inner := op.fgraph.unfreeze())
        return op.clone_with_inner_graph(inner)
    substitute((copy := op.clone()).fgraph)
    return copy


def shield_checks(graph: Any) -> None:
    """XLA sees that a check such as `exp(x) >= 0` always holds, and then takes seconds to work out
    `all` of a batch of such rows while it compiles."""
    for node in graph.toposort():
        source = node.inputs[0].owner if isinstance(node.op, All) else None
        if source is not None and isinstance(source.op, Elemwise):
            barrier = InJax(jax.lax.optimization_barrier, node.inputs[0].type)
            graph.change_node_input(node, 0, barrier(node.inputs[0]))
