"""The programs that check a model, kept for as long as the model's trace is the same."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jaxtyping import PyTree

from ..._base.programs import bookkeeping, compiled
from ..._base.staging import Partitioned
from ..._base.traced import Traced, fingerprint, trace

P = ParamSpec("P")
T = TypeVar("T")

# A model has about four such programs, and a session seldom goes back more than 16 models.
_KEPT = 64


def edition_of(traced: Traced) -> tuple[bytes, ...]:
    """It differs if the function's code does, or any number that is not among its arguments."""
    return traced.form.digest, *map(fingerprint, (*traced.constants, traced.scalars))


def of_sites(function: Callable[P, T], is_heavy: bool = False) -> Callable[P, T]:
    """`jax.jit`, for a function of concrete `Sites`, whose `edition` says when to trace it again.

    JAX's own cache would hold its copies of the model's NumPy arrays, and give those to every later
    trace, whatever was edited since.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten((args, kwargs))
        like = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in map(jax.typeof, leaves))
        traced = _trace(function, structure, like, jax.dtypes.canonicalize_dtype(float))
        return (_run_heavy if is_heavy else _run)(traced, leaves)

    return call


@functools.lru_cache(_KEPT)
def _trace(function: Callable[..., Any], structure: Any, like: tuple, precision: Any) -> Traced:
    def flat(_: None, leaves: list[Any]) -> Any:
        args, kwargs = structure.unflatten(leaves)
        return function(*args, **kwargs)

    return trace(flat, Partitioned(None), list(like))


def _apply(traced: Traced, leaves: list[Any]) -> PyTree:
    return traced(leaves)


_run, _run_heavy = bookkeeping(_apply), compiled(_apply)
