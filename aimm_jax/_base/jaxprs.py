"""Looking through a jaxpr, and replacing some of its equations. JAX alone evaluates it."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params


def equations(jaxpr: Any) -> Iterator[JaxprEqn]:
    """Its own, and those of the loops, branches and calls within it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def map_inner(equation: JaxprEqn, change: Callable[[Any], Any]) -> JaxprEqn:
    """The equation with `change` applied to each jaxpr among its parameters."""

    def visit(value: Any) -> Any:
        if type(value) is tuple:
            new = tuple(map(visit, value))
            return value if all(a is b for a, b in zip(new, value, strict=True)) else new
        return change(value) if isinstance(value, Jaxpr | ClosedJaxpr) else value

    params = {name: visit(value) for name, value in equation.params.items()}
    is_same = all(params[name] is value for name, value in equation.params.items())
    return equation if is_same else equation.replace(params=params)


def with_equations(jaxpr: Any, new: list[JaxprEqn]) -> Any:
    if all(a is b for a, b in zip(new, jaxpr.eqns, strict=True)):
        return jaxpr
    if isinstance(jaxpr, Jaxpr):
        return jaxpr.replace(eqns=new)
    return ClosedJaxpr(jaxpr.jaxpr.replace(eqns=new), jaxpr.consts)


def rewritten(jaxpr: Any, rule: Callable[[JaxprEqn], Callable[..., Any] | None]) -> Any:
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


def apply(equation: JaxprEqn, *inputs: Any) -> Any:
    """The operation of an equation that holds no jaxpr, on other inputs."""
    return equation.primitive.bind(*inputs, **equation.params)
