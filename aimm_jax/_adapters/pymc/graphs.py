"""Parts of a model's graph as functions of its values and data, in NumPy and in JAX."""

# PyTensor does not mark its public names as exports, and types each variable's `owner` as optional.
# pyright: reportPrivateImportUsage=false, reportOptionalMemberAccess=false

import dataclasses
import functools
import hashlib
import importlib
import math
import pickle
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, cast

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from jax.scipy import special
from jaxtyping import Array, ArrayLike
from pymc.distributions import dist_math, multivariate
from pytensor.compile import Function, SharedVariable
from pytensor.compile.mode import JAX, Mode, get_default_mode
from pytensor.graph import (
    Apply,
    Constant,
    FunctionGraph,
    Op,
    Type,
    Variable,
    ancestors,
    clone_replace,
    vectorize_graph,
)
from pytensor.graph.op import HasInnerGraph
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.scalar.math import Erfcinv, Erfcx
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import All
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from scipy.interpolate import UnivariateSpline

from ..._base.programs import bookkeeping

Values = Mapping[str, Array | np.ndarray]
Data = Sequence[Array | np.ndarray]
# Of each shared variable: its shape, or its value if that may be a size.
Layout = dict[SharedVariable, int | tuple[int, ...]]
Shapes = dict[str, tuple[int, ...]]
Traced = Callable[[Values, Data], dict[str, Array]]
Form = Callable[[Array], Array]

# Under this rewrite an invalid parameter gives a density of zero, as in PyMC's own samplers.
NO_RAISING = "local_check_parameter_to_ninf_switch"
_MODES: dict[str, Callable[[], Mode]] = {
    # Ready at once, but without the rewrites that make a density stable in its tails.
    "plain": lambda: Mode("py", "fast_compile"),
    "stable": lambda: Mode("py", "fast_run").excluding("fusion"),
    # What PyMC's own samplers run, which takes seconds to compile.
    "native": get_default_mode,
}
# Where x² passes this share of the largest exponent, these terms of erfcx's series have all digits.
_FAR, _TERMS = 0.8, 7


def is_generator(variable: Variable) -> bool:
    return isinstance(variable.type, RandomType)


def as_tensor(variable: Any) -> pt.TensorVariable:
    """The variables of `pymc.dims` have named axes, which PyTensor's usual functions refuse."""
    return variable.values if hasattr(variable.type, "dims") else variable


def _like(tensor: Any, variable: Variable) -> Variable:
    """The inverse of `as_tensor`."""
    if not hasattr(variable.type, "dims"):
        return tensor
    return importlib.import_module("pytensor.xtensor").as_xtensor(tensor, dims=variable.type.dims)


def layout_of(value: Array | np.ndarray) -> int | tuple[int, ...]:
    """An integer scalar may be a size, such as the length of a dim, which JAX must know."""
    return int(value) if value.ndim == 0 and value.dtype.kind in "iu" else value.shape


def scalar_op(variable: Variable) -> ps.ScalarOp | None:
    return getattr(variable.owner and variable.owner.op, "scalar_op", None)


def is_foreign(op: Op) -> bool:
    return type(op).__module__.split(".")[0] not in ("pymc", "pytensor")


def runs_users_code(graphs: Sequence[Variable]) -> bool:
    """Whether an operation may read what no fingerprint shows, such as its own attributes."""

    def runs(op: Op) -> bool:
        if isinstance(op, HasInnerGraph):
            return runs_users_code(op.inner_outputs)
        if isinstance(op, Blockwise):
            return runs(op.core_op)
        # A variable's own operation only draws, and calls the user's function afresh for that.
        if isinstance(op, RandomVariable):
            return False
        # `JAXOp` is from `pytensor.wrap_jax`, which older releases lack.
        return is_foreign(op) or type(op).__name__ == "JAXOp"

    return any(runs(v.owner.op) for v in ancestors(graphs) if v.owner)


def fingerprint(outputs: Sequence[Variable], inputs: Sequence[Variable] = ()) -> Hashable:
    """Equal for graphs that compute the same from their shared variables, whoever built them."""
    variables = list(ancestors(outputs))
    places = {variable: i for i, variable in enumerate(variables)}

    def describe(v: Variable) -> Hashable:
        if v.owner is not None:
            return _describe_op(v.owner.op), v.index, tuple(places[x] for x in v.owner.inputs)
        if isinstance(v, Constant):
            return v.type, hashlib.sha256(pickle.dumps(v.data)).digest()
        return v.type, isinstance(v, SharedVariable)

    return tuple(map(describe, variables)), tuple(places.get(v) for v in (*outputs, *inputs))


def _describe_op(op: Op) -> Hashable:
    """PyMC builds an operation with an inner graph afresh each time that it builds a density."""
    if isinstance(op, HasInnerGraph):
        return type(op), getattr(op, "info", None), fingerprint(op.inner_outputs, op.inner_inputs)
    if isinstance(op, Blockwise):
        return type(op), op.signature, _describe_op(op.core_op)
    # A user's operation may hold data that its equality ignores.
    return (op, id(op)) if is_foreign(op) else op


@dataclasses.dataclass(frozen=True)
class Scope:
    """The inputs of a model's graphs, and what takes the place of the model's own variables."""

    values: dict[str, pt.TensorVariable]
    data: list[pt.TensorVariable]
    replacements: dict[Variable, Any]

    @classmethod
    def of(cls, values: Mapping[str, Variable], shapes: Shapes, layout: Layout) -> "Scope":
        sizes = {values[name]: shapes[name] for name in values} | dict(layout)
        fresh = {variable: as_tensor(variable).type() for variable in sizes}
        replacements = {
            v: _like(
                pt.constant(size, dtype=v.type.dtype)
                if isinstance(size, int)
                else pt.specify_shape(fresh[v], size),
                v,
            )
            for v, size in sizes.items()
        }
        named = {name: fresh[variable] for name, variable in values.items()}
        return cls(named, [fresh[variable] for variable in layout], replacements)

    def graph(self, outputs: Mapping[str, Variable]) -> "Graph":
        """A copy that no later change to the model or its arrays can reach."""
        roots = [v for v in ancestors(outputs.values()) if v.owner is None]
        generators = {v: v.type() for v in roots if is_generator(v)}
        copies: dict[Variable, Variable] = {
            v: type(v)(v.type, v.data.copy())
            for v in roots
            if isinstance(v, pt.TensorConstant) and v.ndim
        }
        graphs = clone_replace(
            [as_tensor(x) for x in outputs.values()], self.replacements | generators | copies
        )
        used = set(ancestors(graphs))
        values = {name: variable for name, variable in self.values.items() if variable in used}
        named = dict(zip(outputs, graphs, strict=True))
        return Graph(named, values, self.data, list(generators.values()))


@dataclasses.dataclass(eq=False)
class Graph:
    """Named outputs of the `values` that they need, all the data, and any random generators."""

    outputs: Mapping[str, Variable]
    values: dict[str, pt.TensorVariable]
    data: list[pt.TensorVariable]
    generators: list[Variable]
    _functions: dict[str, Function] = dataclasses.field(default_factory=dict)
    _callback: Traced | None = None

    def compile(self, mode: str) -> Callable[..., Any]:
        if mode not in self._functions:
            with warnings.catch_warnings():
                # PyMC 6 says so of a NumPy `Op`, whose slowness has a warning of ours.
                warnings.filterwarnings("ignore", "Numba will use object mode")
                self._functions[mode] = pytensor.function(
                    [*self.values.values(), *self.data, *self.generators],
                    list(self.outputs.values()),
                    mode=_MODES[mode]().including(NO_RAISING),
                    on_unused_input="ignore",
                )
        return self._functions[mode]

    def evaluate(
        self,
        values: Values,
        data: Data,
        mode: str = "plain",
        rng: np.random.Generator | None = None,
    ) -> dict[str, np.ndarray]:
        if not self.outputs:
            return {}
        given = [*(values[name] for name in self.values), *data]
        pairs = zip(given, (*self.values.values(), *self.data), strict=True)
        arrays = [np.asarray(x, variable.dtype) for x, variable in pairs]
        # Overflow is met as a value. PyMC's own samplers silence it too.
        with np.errstate(all="ignore"):
            results = self.compile(mode)(*arrays, *(rng.spawn(len(self.generators)) if rng else ()))
        return dict(zip(self.outputs, results, strict=True))

    def only(self, *names: str) -> "Graph":
        return Graph({n: self.outputs[n] for n in names}, self.values, self.data, self.generators)

    def batched(self) -> "Graph":
        """The graph with a leading axis on each of its values."""
        batch: dict[Variable, pt.TensorVariable] = {
            v: pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in self.values.values()
        }
        outputs = vectorize_graph(list(self.outputs.values()), batch)
        values = {name: batch[variable] for name, variable in self.values.items()}
        return Graph(
            dict(zip(self.outputs, outputs, strict=True)), values, self.data, self.generators
        )

    @functools.cached_property
    def _translation(self) -> Callable[..., Sequence[Array]]:
        inputs = [*self.values.values(), *self.data]
        graph = FunctionGraph(inputs, list(self.outputs.values()), clone=True)
        JAX.including(NO_RAISING).excluding("fusion").optimizer.rewrite(graph)
        _gate_branches(graph)
        _shield_checks(graph)
        _substitute(graph)
        # The constants become JAX arrays, which must not belong to a trace that is under way.
        with warnings.catch_warnings(), jax.core.eval_context():
            warnings.filterwarnings("ignore", "Skipping .* as JAX tracing would remove it")
            # Under its own `jit` it is traced once, however many programs use it.
            return jax.jit(jax_funcify(graph))

    def in_jax(self, values: Values, data: Data) -> dict[str, Array]:
        if not self.outputs:
            return {}
        results = self._translation(*(values[name] for name in self.values), *data)
        return dict(zip(self.outputs, results, strict=True))

    @functools.cached_property
    def compiled_in_jax(self) -> Traced:
        return bookkeeping(self.in_jax)

    def obstacle(self, example: Values, data: Data) -> str | None:
        """What keeps the graph from running in JAX, if anything does."""
        try:
            jax.eval_shape(self.in_jax, example, data)
        except Exception as error:
            # A missing form shows as anything from an ImportError to a complaint about a tracer.
            return str(error).strip().partition("\n")[0].rstrip(".") or repr(error)
        return None

    def traceable(self, example: Values, data: Data, on_host: bool = False) -> Traced:
        """The graph in JAX, or as a call to the host if it is asked for or there is no choice."""
        if not self.outputs or (not on_host and self.obstacle(example, data) is None):
            return self.in_jax
        if self._callback is None:
            shapes = jax.eval_shape(lambda x: x, self.evaluate(example, data, "native"))

            def call(values: Values, data: Data) -> dict[str, np.ndarray]:
                found = self.evaluate(values, data, "native")
                return {name: np.asarray(found[name], shapes[name].dtype) for name in found}

            self._callback = functools.partial(
                jax.pure_callback, call, shapes, vmap_method="sequential"
            )
        return self._callback


def is_constant(variable: Variable) -> bool:
    """Whether it is computed from constants alone."""
    return all(v.owner or isinstance(v, Constant) for v in ancestors([variable]))


def evaluated(variable: Variable) -> np.ndarray:
    """The value of a graph that has no inputs."""
    is_known = isinstance(variable, Constant)
    return np.asarray(variable.data if is_known else variable.eval(mode="FAST_COMPILE"))


class InJax(Op):
    """A JAX function as a node of our copy of a graph, with a result of the type `output`.

    PyTensor's table of translations serves the whole process, so this is all that is added to it.
    """

    __props__ = ("function", "output")

    def __init__(self, function: Callable[..., Array], output: Type) -> None:
        self.function, self.output = function, output

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [self.output()])

    def perform(self, node: Apply, inputs: object, output_storage: object) -> None:
        raise NotImplementedError

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False


cast(Any, jax_funcify).register(InJax)(lambda op, **_: op.function)


def _apply(function: Callable[..., Array], output: Type, *inputs: Variable) -> Variable:
    return InJax(function, output).make_node(*inputs).outputs[0]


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


def _interpolation(spline: UnivariateSpline) -> Form:
    """The spline of an `Interpolated` prior, which is linear and vanishes beyond its knots."""
    knots, heights = spline.get_knots(), spline.get_coeffs()
    if len(knots) != len(heights) or spline(knots[-1] + 1) != 0:
        raise NotImplementedError("No JAX conversion for a spline other than `Interpolated`'s")
    return lambda x: jnp.interp(x, knots, heights, left=0, right=0)


def _form(op: Op) -> Form | None:
    """Ours for an operation that PyTensor translates badly or not at all. It takes any batch.

    For the first two, PyTensor would ask TensorFlow Probability.
    """
    core = getattr(op, "core_op", op)
    if isinstance(op, Elemwise):
        return {Erfcx: _erfcx, Erfcinv: _erfcinv}.get(type(op.scalar_op))
    if isinstance(core, dist_math.SplineWrapper):
        return _interpolation(core.spline)
    # Only PyMC 5 has this operation.
    return _is_definite if isinstance(core, getattr(multivariate, "PosDefMatrix", ())) else None


def _substitute(graph: FunctionGraph) -> None:
    """Put our forms in place of their operations, in the graph and in copies of its inner ones."""
    for node in graph.toposort():
        if (form := _form(node.op)) is not None:
            graph.replace(node.outputs[0], _apply(form, node.outputs[0].type, *node.inputs))
        elif isinstance(node.op, HasInnerGraph) and _needs_forms(node.op):
            fresh = Apply(_with_forms(node.op), node.inputs, [x.type() for x in node.outputs])
            graph.replace_all(list(zip(node.outputs, fresh.outputs, strict=True)))


def _needs_forms(op: HasInnerGraph) -> bool:
    inner = (node.op for node in op.fgraph.apply_nodes)
    return any(_needs_forms(x) if isinstance(x, HasInnerGraph) else _form(x) for x in inner)


def _with_forms(op: Any) -> Op:
    """From PyTensor 3 on, an inner graph is frozen."""
    if hasattr(op, "clone_with_inner_graph"):
        _substitute(inner := op.fgraph.unfreeze())
        return op.clone_with_inner_graph(inner)
    _substitute((copy := op.clone()).fgraph)
    return copy


def _shield_checks(graph: FunctionGraph) -> None:
    """XLA sees that a check such as `exp(x) >= 0` always holds, and then takes seconds to work out
    `all` of a batch of such rows while it compiles."""
    for node in graph.toposort():
        source = node.inputs[0].owner if isinstance(node.op, All) else None
        if source is not None and isinstance(source.op, Elemwise):
            shielded = _apply(jax.lax.optimization_barrier, node.inputs[0].type, node.inputs[0])
            graph.change_node_input(node, 0, shielded)


def _gate_branches(graph: FunctionGraph) -> None:
    """Stop the gradient at all that enters the discarded branch of a switch between two formulas.

    PyMC's densities lean on such switches: a normal's log cdf has a formula for each tail.
    PyTensor's own gradient skips the discarded branch, where JAX's would make 0 × ∞.
    """
    for switch in graph.toposort():
        if not isinstance(scalar_op(switch.outputs[0]), ps.Switch):
            continue
        # The usual switch only cuts a density off, and what it discards has no use for a gradient.
        if any(isinstance(x, Constant) for x in switch.inputs):
            continue
        for slot, gate in ((1, _if_true), (2, _if_false)):
            branch = _branch(graph, switch, slot)
            for node in branch:
                for i, x in enumerate(node.inputs):
                    varies = x.type.dtype.startswith("float") and not isinstance(x, Constant)
                    if varies and x.owner not in branch:
                        graph.change_node_input(node, i, _apply(gate, x.type, switch.inputs[0], x))


def _branch(graph: FunctionGraph, switch: Apply, slot: int) -> dict[Apply, None]:
    """The elementwise nodes that feed nothing but this input of the switch, in a fixed order."""
    branch: dict[Apply, None] = {}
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


def _if_true(condition: ArrayLike, x: Array) -> Array:
    """`x`, with a slope only where the condition holds."""
    return jnp.where(jnp.asarray(condition, bool), x, jax.lax.stop_gradient(x))


def _if_false(condition: ArrayLike, x: Array) -> Array:
    return _if_true(~jnp.asarray(condition, bool), x)
