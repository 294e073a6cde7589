"""Gradients through a `switch`, whose discarded branch may have an infinite slope.

PyMC's densities lean on this: a normal's log cdf has a formula for each tail. PyTensor's own
gradient skips the discarded branch, where JAX's would make 0 × ∞.
"""

# PyTensor does not mark its public names as exports.
# pyright: reportPrivateImportUsage=false

from typing import Any

import jax
import jax.numpy as jnp
from pytensor.graph import Constant
from pytensor.scalar.basic import Switch
from pytensor.tensor.elemwise import Elemwise

from .ops import InJax


def _if_true(condition: Any, x: Any) -> Any:
    """`x`, with a slope only where the condition holds."""
    return jnp.where(jnp.asarray(condition, bool), x, jax.lax.stop_gradient(x))


def _if_false(condition: Any, x: Any) -> Any:
    return _if_true(~jnp.asarray(condition, bool), x)


def gate_branches(graph: Any) -> None:
    """Gate all that enters either branch of each switch between two formulas, in place."""
    order = graph.toposort()
    for switch in order:
        if not isinstance(getattr(switch.op, "scalar_op", None), Switch):
            continue
        # The usual switch only cuts a density off, and what it discards has no use for a gradient.
        if any(isinstance(x, Constant) for x in switch.inputs):
            continue
        for slot, gate in ((1, _if_true), (2, _if_false)):
            branch = _branch(graph, switch, slot)
            for node in branch:
                for i, x in enumerate(node.inputs):
                    if (
                        x.owner not in branch
                        and x.dtype.startswith("float")
                        and not isinstance(x, Constant)
                    ):
                        graph.change_node_input(node, i, InJax(gate, x.type)(switch.inputs[0], x))


def _branch(graph: Any, switch: Any, slot: int) -> dict[Any, None]:
    """The elementwise nodes that feed nothing but this input of the switch, in a fixed order."""
    branch: dict[Any, None] = {}
    waiting = [switch.inputs[slot]]
    while waiting:
        variable = waiting.pop()
        node = variable.owner
        if node is None or node in branch or not isinstance(node.op, Elemwise | InJax):
            continue
        if all(
            user in branch or (user, i) == (switch, slot) for user, i in graph.clients[variable]
        ):
            branch[node] = None
            waiting += node.inputs
    return branch
