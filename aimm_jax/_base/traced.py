"""A user's function as its trace: a program, and the numbers that it reads.

No look at a Python function can tell whether it has changed. So it is traced afresh on every call,
its constants become arguments, and compiled programs are keyed on what is left.
"""

import contextlib
import contextvars
import dataclasses
import enum
import functools
import gc
import hashlib
import re
import types
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, ArrayLike, Float, PyTree

from .devices import fetch, without_mesh
from .jaxprs import equations, is_jaxpr, map_inner, with_equations
from .programs import Jitted, uncollected
from .staging import AbstractCarried, Partitioned, Static, replace
from .trees import float_dtype

# JAX keeps the traces of a user's jitted functions and loop bodies, but only within one context.
_occasion = jax.make_user_context()
_memo = contextvars.ContextVar[dict[Hashable, tuple["Traced", list[int]]] | None](
    "memo", default=None
)
# These hold their derivative as a Python function, beside a jaxpr of their value.
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
# The rules in these files are right, and close over no data. `custom_gradient` wraps a user's.
_TRUSTED = re.compile(
    r"\b(jax._src(?!.custom_der)|jax.experimental|numpyro.dist|aimm_jax._adapters)"
)
_PLAIN = (type(None), bool, int, float, complex, str, enum.Enum, np.dtype, jax.core.ShapedArray)


def full_precision() -> contextlib.AbstractContextManager[object]:
    """Unless the user has chosen one. By default a GPU multiplies in TF32 and a TPU in bfloat16."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


@contextlib.contextmanager
def unchanging() -> Iterator[None]:
    """Within this no function changes, so each is traced once for each shape of its data."""
    token = _memo.set({})
    try:
        yield
    finally:
        _memo.reset(token)


class Form:
    """A jaxpr without its constants. Two are equal if they compute the same from equal inputs.

    `digest` is the same in every process. What it cannot describe, such as a callback, is `held`.
    """

    def __init__(self, jaxpr: Jaxpr, outputs: Any, derivative: Jaxpr | None = None) -> None:
        self.jaxpr, self.outputs, self.held = jaxpr, outputs, []
        self._hash = hashlib.sha256()
        self._describe((jaxpr, derivative))
        self.digest = self._hash.digest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Form)
            and (self.digest, self.outputs) == (other.digest, other.outputs)
            and _act_alike(tuple(self.held), tuple(other.held))
        )

    def _describe(self, value: Any) -> None:
        if isinstance(value, _PLAIN):
            self._hash.update(f"{value!r},".encode())
        elif isinstance(value, tuple | list):
            self._hash.update(f"({len(value)}".encode())
            for item in value:
                self._describe(item)
        elif is_jaxpr(value):
            self._describe(getattr(value, "consts", ()))
            self._describe_equations(getattr(value, "jaxpr", value))
        elif eqx.is_array(value):
            self._hash.update(fingerprint(value))
        else:
            self.held.append(value)

    def _describe_equations(self, jaxpr: Jaxpr) -> None:
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        numbers = {v: i for i, v in enumerate(inputs)}

        def names(atoms: Sequence[Var | Literal]) -> list[tuple | int]:
            return [(v.aval, v.val) if isinstance(v, Literal) else numbers[v] for v in atoms]

        self._describe([str(v.aval) for v in inputs])
        for equation in jaxpr.eqns:
            name, params = equation.primitive.name, equation.params
            if name in _CUSTOM_RULES:
                params = {"call_jaxpr": params["call_jaxpr"]}
            self._describe((name, names(equation.invars), sorted(params.items())))
            numbers.update((v, len(numbers)) for v in equation.outvars)
        self._describe(names(jaxpr.outvars))


def fingerprint(array: ArrayLike) -> bytes:
    values = np.asarray(fetch(array), order="C")
    words = hashlib.sha256(values.reshape(-1).view(np.uint8)).digest()
    return f"{values.dtype}{values.shape}".encode() + words


def _act_alike(a: object, b: object, depth: int = 8) -> bool:
    """A callback that is made anew in each trace has the same code, around the same objects."""
    if a is b or type(a) is not type(b) or not depth:
        return a is b

    def parts(x: object) -> tuple[object, ...] | None:
        if isinstance(x, types.FunctionType):
            cells = tuple(map(_contents, x.__closure__ or ()))
            return x.__code__, x.__globals__, x.__defaults__, x.__kwdefaults__, cells
        if isinstance(x, functools.partial):
            return x.func, x.args, tuple(x.keywords.items())
        if dataclasses.is_dataclass(x) and x.__dataclass_params__.frozen:  # pyright: ignore
            return tuple(getattr(x, f.name) for f in dataclasses.fields(x) if f.compare)
        return x if isinstance(x, tuple) else None

    if (ours := parts(a)) is None or (theirs := parts(b)) is None:
        return Static(a) == Static(b)
    pairs = zip(ours, theirs, strict=False)
    return len(ours) == len(theirs) and all(_act_alike(x, y, depth - 1) for x, y in pairs)


def _contents(cell: types.CellType) -> object:
    """An empty cell stands for itself."""
    try:
        return cell.cell_contents
    except ValueError:
        return cell


class Traced(AbstractCarried):
    """A function that can cross `jit`. It reads the `constants` that it found for itself, the
    `scalars` in its code, and those arrays of its `data` that it uses."""

    constants: tuple[Array | np.ndarray, ...]
    scalars: Float[Array | np.ndarray, " scalars"]
    data: tuple[ArrayLike, ...]
    form: Form = eqx.field(static=True)

    def __call__(self, *inputs: PyTree) -> PyTree:
        return _evaluate(self, inputs)

    @property
    def jaxpr(self) -> Any:
        return self.form.jaxpr

    @property
    def outputs(self) -> PyTree:
        """Their shapes and dtypes."""
        avals = (v.aval for v in self.jaxpr.outvars)
        return self.form.outputs.unflatten(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals)

    def with_jaxpr(self, jaxpr: Jaxpr) -> "Traced":
        """One with the same inputs and outputs."""
        return replace(self, form=Form(jaxpr, self.form.outputs))


@Jitted
def _evaluate(traced: Traced, inputs: PyTree) -> PyTree:
    scalars = (
        jax.lax.index_in_dim(traced.scalars, i, 0, False) for i in range(traced.scalars.size)
    )
    given = *traced.constants, *scalars, *traced.data, *jax.tree.leaves(inputs)
    return traced.form.outputs.unflatten(jax.core.eval_jaxpr(traced.jaxpr, (), *given))


def trace(function: Callable[..., PyTree], data: Partitioned, *like: PyTree) -> Traced:
    """`function(data.value, *inputs)`, for inputs with the shapes and dtypes of `like`."""
    leaves, structure = jax.tree.flatten(data)
    memo, inputs = _memo.get(), jax.tree.flatten(like)
    kinds = tuple(_kind(x) for x in leaves)
    key = function, structure, kinds, tuple(inputs[0]), inputs[1], float_dtype()
    if memo is None or key not in memo:
        with uncollected():
            traced, used, arrays = _lift(function, structure.unflatten(kinds), like)
            # While a trace lives, JAX takes each NumPy array in it to keep its values.
            if any(array() is not None for array in arrays):
                gc.collect(0)
        memo = {} if memo is None else memo
        memo[key] = traced, used
    traced, used = memo[key]
    return replace(traced, data=tuple(leaves[i] for i in used))


def _kind(leaf: ArrayLike | jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    if isinstance(leaf, np.ndarray | np.generic):
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype.newbyteorder("="))
        return jax.ShapeDtypeStruct(leaf.shape, dtype)
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return leaf
    aval = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _lift(
    function: Callable[..., PyTree], data: Partitioned, like: tuple[PyTree, ...]
) -> tuple[Traced, list[int], list[weakref.ref]]:
    """The trace, the places of the data that it uses, and JAX's own copies of NumPy arrays."""
    # A trace would remember the caller's mesh, and a run has its own view of that.
    with _occasion(object()), full_precision(), without_mesh():
        make = jax.make_jaxpr(lambda data, like: function(data.value, *like), return_shape=True)
        closed, outputs = make(data, like)
    arrays, variables, scalars = [], [], []

    def own(constant: Array | np.ndarray) -> Array | np.ndarray:
        if not isinstance(constant, np.ndarray):
            return constant
        arrays.append(weakref.ref(constant))
        return np.array(constant)

    def with_own_constants(inner: Jaxpr) -> Jaxpr:
        inner = with_equations(inner, [map_inner(e, with_own_constants) for e in inner.eqns])
        constants = list(map(own, getattr(inner, "consts", ())))
        return inner.replace(consts=constants) if constants else inner

    def lift(atom: Var | Literal) -> Var | Literal:
        if not isinstance(atom, Literal) or atom.aval != _scalar(atom):
            return atom
        variables.append(Var(atom.aval))
        scalars.append(atom.val)
        return variables[-1]

    def lifted(equation: JaxprEqn) -> JaxprEqn:
        # The compiler turns a constant power into products or a root.
        fixed = equation.invars[1:] if equation.primitive.name == "pow" else []
        atoms = map(lift, equation.invars[: len(equation.invars) - len(fixed)])
        return map_inner(equation, with_own_constants).replace(invars=[*atoms, *fixed])

    body, number = closed.jaxpr, len(jax.tree.leaves(data))
    new = list(map(lifted, body.eqns))
    read = {id(v) for atoms in (*(e.invars for e in new), body.outvars) for v in atoms}
    used = [i for i in range(number) if id(body.invars[i]) in read]
    inputs = *body.constvars, *variables, *(body.invars[i] for i in used), *body.invars[number:]
    jaxpr = body.replace(constvars=[], invars=list(inputs), eqns=new)
    form = Form(jaxpr, jax.tree.structure(outputs), _derivative(jaxpr, len(jax.tree.leaves(like))))
    constants = tuple(map(own, closed.consts))
    return Traced(constants, np.array(scalars, float_dtype()), (), form), used, arrays


def _scalar(atom: Literal) -> jax.core.AbstractValue:
    return atom.aval.update(shape=(), dtype=float_dtype())


def has_own_rules(jaxpr: Jaxpr) -> bool:
    """Whether a derivative in it was written by hand, with `custom_jvp` or `custom_vjp`."""
    rules = (e.params["call_jaxpr"] for e in equations(jaxpr) if e.primitive.name in _CUSTOM_RULES)
    files = (rule.jaxpr.debug_info.func_filename or "" for rule in rules)
    return not all(map(_TRUSTED.search, files))


def _derivative(jaxpr: Any, number: int) -> Jaxpr | None:
    """The trace of the first output's gradient in the last inputs, if its rules could change."""
    if not has_own_rules(jaxpr):
        return None
    like = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in jaxpr.invars]

    def first(inputs: list[Array], rest: list[Array]) -> Float[Array, ""]:
        return jax.core.eval_jaxpr(jaxpr, (), *rest, *inputs)[0].sum()

    with contextlib.suppress(ValueError, TypeError, NotImplementedError), full_precision():
        return jax.make_jaxpr(jax.grad(first))(like[-number:], like[:-number])
