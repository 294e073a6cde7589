"""Parts of a model's graph as functions of its values and data, in NumPy and in JAX."""

# PyTensor does not mark its public names as exports.
# pyright: reportPrivateImportUsage=false

import dataclasses
import functools
import hashlib
import importlib
import pickle
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.core
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.mode import JAX, Mode, get_default_mode
from pytensor.graph import Constant, FunctionGraph, ancestors, clone_replace, vectorize_graph
from pytensor.graph.op import HasInnerGraph
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from . import ops
from .internals import NO_RAISING, wraps_function
from .slopes import gate_branches

Values = Mapping[str, Any]
Data = Sequence[Any]
Traced = Callable[[Values, Data], dict[str, Any]]

_MODES: dict[str, Callable[[], Any]] = {
    # Ready at once, but without the rewrites that make a density stable in its tails.
    "plain": lambda: Mode("py", "fast_compile"),
    "stable": lambda: Mode("py", "fast_run").excluding("fusion"),
    # What PyMC's own samplers run, which takes seconds to compile.
    "native": get_default_mode,
}


def is_generator(variable: Any) -> bool:
    return isinstance(variable.type, RandomType)


def as_tensor(variable: Any) -> Any:
    """The variables of `pymc.dims` have named axes, which PyTensor's usual functions refuse."""
    return variable.values if hasattr(variable.type, "dims") else variable


def like(tensor: Any, variable: Any) -> Any:
    """The inverse of `as_tensor`."""
    if not hasattr(variable.type, "dims"):
        return tensor
    return importlib.import_module("pytensor.xtensor").as_xtensor(tensor, dims=variable.type.dims)


def find_data(graphs: Sequence[Any]) -> list[Any]:
    return [v for v in ancestors(graphs) if isinstance(v, SharedVariable) and not is_generator(v)]


def layout_of(value: Any) -> int | tuple[int, ...]:
    """An integer scalar may be a size, such as the length of a dim, which JAX must know."""
    return int(value) if value.ndim == 0 and value.dtype.kind in "iu" else value.shape


def scalar_op(variable: Any) -> Any:
    return getattr(variable.owner and variable.owner.op, "scalar_op", None)


def is_foreign(op: Any) -> bool:
    return type(op).__module__.split(".")[0] not in ("pymc", "pytensor")


def runs_users_code(graphs: Sequence[Any]) -> bool:
    """Whether an operation may read what no fingerprint shows, such as its own attributes."""

    def runs(op: Any) -> bool:
        if isinstance(op, HasInnerGraph):
            return runs_users_code(op.inner_outputs)
        if isinstance(op, Blockwise):
            return runs(op.core_op)
        # A variable's own operation only draws, and calls the user's function afresh for that.
        return not isinstance(op, RandomVariable) and (is_foreign(op) or wraps_function(op))

    return any(runs(v.owner.op) for v in ancestors(graphs) if v.owner)


def fingerprint(outputs: Sequence[Any], inputs: Sequence[Any] = ()) -> Hashable:
    """Equal for graphs that compute the same from their shared variables, whoever built them."""
    variables = list(ancestors(outputs))
    places = {variable: i for i, variable in enumerate(variables)}

    def describe(v: Any) -> Hashable:
        if v.owner is not None:
            return _describe_op(v.owner.op), v.index, tuple(places[x] for x in v.owner.inputs)
        if isinstance(v, Constant):
            return v.type, hashlib.sha256(pickle.dumps(v.data)).digest()
        return v.type, isinstance(v, SharedVariable)

    return tuple(map(describe, variables)), tuple(places.get(v) for v in (*outputs, *inputs))


def _describe_op(op: Any) -> Hashable:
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

    values: dict[str, Any]
    data: list[Any]
    replacements: dict[Any, Any]

    @classmethod
    def of(
        cls, values: Mapping[str, Any], shapes: Mapping[str, Any], layout: Mapping[Any, Any]
    ) -> "Scope":
        sizes = {values[name]: shapes[name] for name in values} | dict(layout)
        fresh = {variable: as_tensor(variable).type() for variable in sizes}
        replacements = {
            v: like(
                pt.constant(size, dtype=v.dtype)
                if isinstance(size, int)
                else pt.specify_shape(fresh[v], size),
                v,
            )
            for v, size in sizes.items()
        }
        named = {name: fresh[variable] for name, variable in values.items()}
        return cls(named, [fresh[variable] for variable in layout], replacements)

    def graph(self, outputs: Mapping[str, Any]) -> "Graph":
        """A copy that no later change to the model or its arrays can reach."""
        roots = [v for v in ancestors(outputs.values()) if v.owner is None]
        generators: dict[Any, Any] = {v: v.type() for v in roots if is_generator(v)}
        copies: dict[Any, Any] = {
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

    outputs: dict[str, Any]
    values: dict[str, Any]
    data: list[Any]
    generators: list[Any]
    _functions: dict[str, Any] = dataclasses.field(default_factory=dict)

    def compile(self, mode: str) -> Any:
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
        self, values: Values, data: Data, mode: str = "plain", rng: Any = None
    ) -> dict[str, np.ndarray]:
        given = [*(values[name] for name in self.values), *data]
        pairs = zip(given, (*self.values.values(), *self.data), strict=True)
        arrays = [np.asarray(x, variable.dtype) for x, variable in pairs]
        # Overflow is met as a value. PyMC's own samplers silence it too.
        with np.errstate(all="ignore"):
            results = self.compile(mode)(*arrays, *(rng.spawn(len(self.generators)) if rng else ()))
        return dict(zip(self.outputs, results, strict=True))

    def only(self, name: str) -> "Graph":
        return Graph({name: self.outputs[name]}, self.values, self.data, self.generators)

    def batched(self) -> "Graph":
        """The graph with a leading axis on each of its values."""
        batch = {
            v: pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in self.values.values()
        }
        outputs: Any = vectorize_graph(list(self.outputs.values()), batch)
        values = {name: batch[variable] for name, variable in self.values.items()}
        return Graph(
            dict(zip(self.outputs, outputs, strict=True)), values, self.data, self.generators
        )

    @functools.cached_property
    def _translation(self) -> Any:
        inputs = [*self.values.values(), *self.data]
        graph = FunctionGraph(inputs, list(self.outputs.values()), clone=True)
        rewriter: Any = JAX.including(NO_RAISING).excluding("fusion").optimizer
        rewriter.rewrite(graph)
        gate_branches(graph)
        ops.shield_checks(graph)
        ops.substitute(graph)
        # The constants become JAX arrays, which must not belong to a trace that is under way.
        with warnings.catch_warnings(), jax.core.eval_context():
            warnings.filterwarnings("ignore", "Skipping .* as JAX tracing would remove it")
            # Under its own `jit` it is traced once, however many programs use it.
            return jax.jit(jax_funcify(graph))

    def in_jax(self, values: Values, data: Data) -> dict[str, Any]:
        results = self._translation(*(values[name] for name in self.values), *data)
        return dict(zip(self.outputs, results, strict=True))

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
        if not on_host and self.obstacle(example, data) is None:
            return self.in_jax
        if "callback" not in self._functions:
            shapes = jax.eval_shape(lambda x: x, self.evaluate(example, data, "native"))

            def call(values: Values, data: Data) -> dict[str, np.ndarray]:
                found = self.evaluate(values, data, "native")
                return {name: np.asarray(found[name], shapes[name].dtype) for name in found}

            callback = functools.partial(jax.pure_callback, call, shapes, vmap_method="sequential")
            self._functions["callback"] = callback
        return self._functions["callback"]
