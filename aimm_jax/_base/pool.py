"""The kernels that can hang XLA's pool of threads on a CPU.

jaxlib splits a batch of factorisations, or an FFT, among the pool's threads, and waits for the
parts on one of those same threads. If every thread is waiting so, none is left to do a part.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.core

from .jaxprs import apply, equations, rewritten

_FACTORISATIONS = frozenset(
    {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"}
    | {"ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
)
# jaxlib splits a batch from 200,000 operations, and a factorisation takes up to ten times n³.
_LEAST_SPLIT = 20_000


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def may_wait(jaxpr: Any) -> bool:
    """Whether a program may hold a thread of the pool while it waits for others, or for Python."""
    return any(
        _in_pieces(e) or (name := e.primitive.name) in ("fft", "ffi_call") or "callback" in name
        for e in equations(jaxpr)
    )


def unsplit(jitted: Any, *args: Any, **kwargs: Any) -> Any:
    """Call a jitted function. If it has factorisations enough to hold every thread, each is made in
    batches that jaxlib does not split."""
    traced = jitted.trace(*args, **kwargs)
    waiting = sum(_in_pieces(e) is not None for e in equations(traced.jaxpr))
    if waiting * jax.local_device_count() < num_cores():
        return jitted(*args, **kwargs)
    safe = rewritten(traced.jaxpr, _in_pieces)
    outputs = jax.core.eval_jaxpr(safe.jaxpr, safe.consts, *jax.tree.leaves((args, kwargs)))
    return jax.tree.structure(traced.out_info).unflatten(outputs)


def _in_pieces(equation: Any) -> Callable[..., Any] | None:
    """The same factorisations a few at a time, if jaxlib would split their batch."""
    if equation.primitive.name not in _FACTORISATIONS:
        return None
    shape = max((v.aval.shape for v in equation.invars), key=lambda s: (len(s), math.prod(s)))
    batch, work = shape[:-2], max(math.prod(shape[-2:]) * max(shape[-2:]), 1)
    if math.prod(batch) <= (size := max((_LEAST_SPLIT - 1) // work, 1)):
        return None

    def factorise(*operands: Any) -> Any:
        rows = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in operands]
        one = functools.partial(apply, equation)
        found = jax.lax.map(lambda row: one(*row), rows, batch_size=size)
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), found)

    return factorise
