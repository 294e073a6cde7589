"""Looking through a jaxpr, and replacing some of its equations. JAX alone evaluates it.

One use is here: jaxlib splits a batch of factorisations, or an FFT, among the threads of XLA's
pool, and waits for the parts on one of those same threads. If all wait so, the program hangs.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.core
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jax.stages import Wrapped
from jaxtyping import Array, PyTree

from .threads import num_cores

_FACTORISATIONS = frozenset(
    {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"}
    | {"ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
)
# jaxlib splits a batch from 200,000 operations, and a factorisation takes up to ten times n³.
_LEAST_SPLIT = 20_000


def is_jaxpr(value: object) -> bool:
    """With or without its constants. Before JAX 0.12 those were two classes, and `Jaxpr` in this
    package's annotations stands for both."""
    return isinstance(getattr(value, "jaxpr", value), Jaxpr)


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Its own, and those of the loops, branches and calls within it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def work(jaxpr: Jaxpr) -> float:
    """The elements of the largest array in each equation, summed; ∞ if that is not known."""
    total = 0.0
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while" or "callback" in equation.params:
            return math.inf
        inner = sum(map(work, jaxprs_in_params(equation.params)))
        arrays = *equation.invars, *equation.outvars
        sizes = (math.prod(getattr(x.aval, "shape", ())) for x in arrays)
        total += inner * equation.params.get("length", 1) if inner else max(sizes, default=0)
    return total


def map_inner(equation: JaxprEqn, change: Callable[[Jaxpr], Jaxpr]) -> JaxprEqn:
    """The equation with `change` applied to each jaxpr among its parameters."""

    def visit(value: Any) -> Any:
        if isinstance(value, tuple):
            new = tuple(map(visit, value))
            is_same = all(a is b for a, b in zip(new, value, strict=True))
            return value if is_same else getattr(value, "_make", tuple)(new)
        return change(value) if is_jaxpr(value) else value

    params = {name: visit(value) for name, value in equation.params.items()}
    is_same = all(params[name] is value for name, value in equation.params.items())
    return equation if is_same else equation.replace(params=params)


def with_equations(jaxpr: Jaxpr, new: list[JaxprEqn]) -> Jaxpr:
    if all(a is b for a, b in zip(new, jaxpr.eqns, strict=True)):
        return jaxpr
    if isinstance(jaxpr, Jaxpr):
        return jaxpr.replace(eqns=new)
    return jaxpr.replace(jaxpr=jaxpr.jaxpr.replace(eqns=new))


def rewritten(jaxpr: Jaxpr, rule: Callable[[JaxprEqn], Callable[..., PyTree] | None]) -> Jaxpr:
    """Where `rule` gives a function of an equation's inputs, that takes the equation's place.

    If it gives none, the same object comes back.
    """

    def visit(equation: Any) -> JaxprEqn:
        if (function := rule(equation)) is None:
            return map_inner(equation, lambda inner: rewritten(inner, rule))
        like = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
        (call,) = jax.make_jaxpr(jax.jit(function))(*like).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    return with_equations(jaxpr, list(map(visit, jaxpr.eqns)))


def apply(equation: JaxprEqn, *inputs: Array) -> PyTree[Array]:
    """The operation of an equation that holds no jaxpr, on other inputs."""
    return equation.primitive.bind(*inputs, **equation.params)


def may_wait(jaxpr: Jaxpr) -> bool:
    """Whether a program may hold a thread of the pool while it waits for others, or for Python."""
    return any(
        _in_pieces(e) or (name := e.primitive.name) in ("fft", "ffi_call") or "callback" in name
        for e in equations(jaxpr)
    )


def unsplit(jitted: Wrapped, *args: PyTree, **kwargs: PyTree) -> PyTree:
    """Call a jitted function. If it has factorisations enough to hold every thread, each is made in
    batches that jaxlib does not split."""
    traced = jitted.trace(*args, **kwargs)
    waiting = sum(_in_pieces(e) is not None for e in equations(traced.jaxpr))
    if waiting * jax.local_device_count() < num_cores():
        return jitted(*args, **kwargs)
    safe = rewritten(traced.jaxpr, _in_pieces)
    outputs = jax.core.eval_jaxpr(safe.jaxpr, safe.consts, *jax.tree.leaves((args, kwargs)))
    return jax.tree.structure(traced.out_info).unflatten(outputs)


def _in_pieces(equation: Any) -> Callable[..., PyTree[Array]] | None:
    """The same factorisations a few at a time, if jaxlib would split their batch."""
    if equation.primitive.name not in _FACTORISATIONS:
        return None
    shape = max((v.aval.shape for v in equation.invars), key=lambda s: (len(s), math.prod(s)))
    batch, cost = shape[:-2], max(math.prod(shape[-2:]) * max(shape[-2:]), 1)
    if math.prod(batch) <= (size := max((_LEAST_SPLIT - 1) // cost, 1)):
        return None

    def factorise(*operands: Array) -> PyTree[Array]:
        rows = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in operands]
        one = functools.partial(apply, equation)
        found = jax.lax.map(lambda row: one(*row), rows, batch_size=size)
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), found)

    return factorise
