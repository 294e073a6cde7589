"""Telling the caller of a run that failed, or that should not be trusted."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._base.programs import director
from .._base.staging import can_call_host, is_eager, replace
from .._diagnostics.status import FATAL, SamplingWarning, Status, explain
from .._result.result import Result
from .._target.target import Target


class Clues(NamedTuple):
    """A position of infinite density, and the line of an index out of range, if one was met."""

    infinite_at: PyTree
    line: str | None


@contextlib.contextmanager
def naming_solvers(target: Target) -> Iterator[None]:
    """An error that a density raises within XLA comes with pages of traceback, and no advice."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if target.density is None or "callback" not in str(error).lower():
            raise
        said = re.findall(r"Error: (.+)", str(error))
        raise RuntimeError(
            f"`logdensity` raised an error at a position: {said[-1] if said else error}\n"
            "A sampler tries positions at which a solver fails. Pass `throw=False` to the solver, "
            "and return -inf where it has failed."
        ) from error


def announce(result: Result, clues: Clues, throw: bool) -> Result:
    """Raise if the run could not be done, and warn if it should not be trusted.

    Traced, both need a host callback. `throw=False`, or a JAX with no CPU, leaves only the status.
    """
    if director.get() is not None and not throw:
        return result  # A catalogue speaks once for all its runs.
    names = result.culprit_names() if not is_eager() or result.status else []

    def tell(status: Any, culprit: Any, infinite_at: PyTree) -> Any:
        statuses = np.asarray(status).ravel()
        raised = int(np.bitwise_or.reduce(statuses))
        message = explain(statuses & FATAL if raised & FATAL else statuses, culprit, lambda: names)
        if raised & Status.INFINITE_DENSITY:
            run = np.unravel_index(np.argmax(statuses & Status.INFINITE_DENSITY), np.shape(status))
            point = jax.tree.map(lambda x: np.asarray(x)[run].tolist(), infinite_at)
            message += f" One such position: {point}."
        if raised & Status.INDEX_OUT_OF_RANGE and clues.line:
            message += f" The index is at {clues.line}."
        if raised & FATAL and throw:
            raise RuntimeError(message)
        if raised:
            runs = (
                f"{np.count_nonzero(statuses)} of {statuses.size} runs"
                if statuses.size > 1
                else "This run"
            )
            warnings.warn(
                f"{runs} should not be trusted.\n{message}", SamplingWarning, stacklevel=4
            )
        return status

    if is_eager():
        tell(result.status, result.culprit, clues.infinite_at)
    elif throw and can_call_host():
        like = jax.ShapeDtypeStruct((), np.int32)
        status = jax.pure_callback(
            tell,
            like,
            result.status,
            result.culprit,
            clues.infinite_at,
            vmap_method="broadcast_all",
        )
        # Whichever field the caller goes on to use, the check must run first.
        passed = jax.tree.map(lambda x: jnp.where(status >= 0, x, jnp.zeros_like(x)), result)
        result = replace(passed, status=status)
    return result
