"""How far rounding may move the log density, which its value alone does not show.

A binomial's log density is a few units, but it is the sum of terms as large as n log n. So the
density's program is run at one point with a running error analysis (Higham, *Accuracy and Stability
of Numerical Algorithms*, §3.3): every result is off by one rounding of its own size, and sums and
products pass the errors on, in quadrature.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import jax.extend.core
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.numerics import finite
from .._base.programs import seldom_run
from .._base.staging import replace
from .target import Tally, Target

# These do to the variances what they do to the values.
_ROUTING = {"add", "add_any", "broadcast_in_dim", "concatenate", "convert_element_type", "copy"}
_ROUTING |= {"dynamic_slice", "gather", "reduce_sum", "reshape", "rev", "select_n", "slice"}
_ROUTING |= {"squeeze", "transpose"}
# Calls to look into, with the parameter that holds the program.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}

# A value, and the variance of its error in units of ε².
Traced = tuple[Any, Any]


@seldom_run
def rounding_error(target: Target, points: Float[Array, "n d"]) -> tuple[Float[Array, ""], Tally]:
    """At the first of the points, for a density that JAX can trace."""

    def analyse(point: Array) -> Array:
        program = jax.make_jaxpr(lambda x: target.at(x)[0])(point)
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            ((_, variance),) = _run(program, [_exact(point)])
        return finite(float(jnp.finfo(point.dtype).eps) * jnp.sqrt(variance))

    once = replace(Tally.empty(target.dimension), num_evaluations=jnp.int32(1))
    return target.metered_map(analyse, points[:1])[0], once


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.floating)


def _exact(value: Any) -> Traced:
    """An index or a flag stands for its own variance, so that routing can use it."""
    return value, jnp.zeros_like(value) if _is_real(value) else value


def _run(closed: Any, inputs: Sequence[Traced]) -> list[Traced]:
    program = closed.jaxpr
    known = dict(zip(program.constvars, map(_exact, closed.consts), strict=True))
    known |= zip(program.invars, inputs, strict=True)

    def read(name: Any) -> Traced:
        return _exact(name.val) if isinstance(name, jax.extend.core.Literal) else known[name]

    for equation in program.eqns:
        given, call = list(map(read, equation.invars)), _CALLS.get(equation.primitive.name)
        made = _run(equation.params[call], given) if call else _step(program, equation, given)
        known |= zip(equation.outvars, made, strict=True)
    return list(map(read, program.outvars))


def _step(program: Any, equation: Any, given: list[Traced]) -> list[Traced]:
    names = [jax.extend.core.Var(x.aval) for x in equation.invars]
    alone = program.replace(
        constvars=[], invars=names, outvars=equation.outvars, eqns=[equation.replace(invars=names)]
    )
    values, variances = [x[0] for x in given], [x[1] for x in given]
    results, kind = jax.core.eval_jaxpr(alone, (), *values), equation.primitive.name
    if len(results) != 1 or not _is_real(results[0]) or not any(map(_is_real, values)):
        return [(x, x**2 if _is_real(x) else x) for x in results]
    if kind in _ROUTING:
        passed = jax.core.eval_jaxpr(alone, (), *variances)[0]
    elif kind in ("sub", "neg"):
        passed = sum(variances)
    elif kind == "mul":
        passed = variances[0] * values[1] ** 2 + variances[1] * values[0] ** 2
    elif kind == "div":
        passed = variances[0] / values[1] ** 2
    else:
        passed = 0
    is_copy = kind in _ROUTING and kind not in ("add", "add_any", "reduce_sum")
    return [(results[0], passed if is_copy else jnp.fmax(passed, results[0] ** 2))]
