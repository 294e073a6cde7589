"""The kernels that can hang XLA's pool of threads on a CPU.

jaxlib splits a batch of factorisations, or an FFT, among the pool's threads, and waits for the
parts on one of those same threads. If every thread is waiting so, none is left to do a part.
"""

import math
from typing import Any

import jax.extend.core

_FACTORISATIONS = frozenset(
    {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"}
    | {"ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
)
# jaxlib splits a batch from 200,000 operations, and a factorisation takes up to ten times n³.
_LEAST_SPLIT = 20_000


def may_wait(jaxpr: Any) -> bool:
    """Whether a program may hold a thread of the pool while it waits for others, or for Python."""
    return any(
        _waits(equation) or any(map(may_wait, jax.extend.core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def _waits(equation: Any) -> bool:
    name = equation.primitive.name
    if name not in _FACTORISATIONS:
        return name in ("fft", "ffi_call") or "callback" in name
    shape = max((v.aval.shape for v in equation.invars), key=math.prod)
    return math.prod(shape[:-2]) > 1 and math.prod(shape) * max(shape[-2:]) >= _LEAST_SPLIT
