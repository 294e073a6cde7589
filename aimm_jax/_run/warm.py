"""An earlier result as the beginning of a run."""

import numpy as np

from .._base.staging import on_host, replace
from .._base.trees import describe, is_traced
from .._default.adopt import heaviest
from .._default.cover import degrees_of_freedom
from .._diagnostics.status import FATAL
from .._method import Earlier
from .._proposal.mixture import Mixture
from .._result.result import Result
from .._target.defensive import in_working_precision, same_bounds
from .._target.space import Space


def _require_a_fit(result: Result, name: str) -> None:
    if not isinstance(result, Result):
        raise TypeError(f"`{name}` must be the result of an earlier `sample`; got {result!r}.")
    if np.ndim(result.status):
        raise ValueError(
            f"`{name}` must be one run, but it is a batch of shape {np.shape(result.status)}. Pick "
            "one with `jax.tree.map(lambda x: x[i], result)`."
        )
    if not is_traced(result.status) and int(result.status) & FATAL:
        raise ValueError(f"`{name}` is a run that failed. {result.message}")


def read_earlier(result: Result, space: Space, name: str) -> tuple[Earlier, Space]:
    """What a method can use of the result, and `space` with the result's cuts."""
    _require_a_fit(result, name)
    had = result.mixture.space
    if (had.structure, had.shapes, had.fixed) != (space.structure, space.shapes, space.fixed):
        then, now = describe(had.like()), describe(space.like())
        fixed = ", with other coordinates fixed" * (then == now)
        raise ValueError(
            f"`{name}` was fitted to positions of {then}, but these have {now}{fixed}."
        )
    if (had.box is None) != (space.box is None) or not (
        had.box is None or is_traced((had, space)) or same_bounds(space, had)
    ):
        raise ValueError(f"`{name}` was fitted under other `bounds` or `periodic` than these.")
    if space.box is not None and had.box is not None:
        cut = in_working_precision(had.box.cut)
        space = replace(space, box=replace(space.box, cut=cut, is_unrolled=had.box.is_unrolled))
    earlier = Earlier.of(result.mixture, result.acceptance_rate, result.has_local_moves)
    return in_working_precision(earlier), space


def fitted_mixture(result: Result) -> Mixture:
    """For a kernel: in the default's form, and with no curved component that is idle."""
    _require_a_fit(result, "result")
    fitted = in_working_precision(result.mixture)
    d, curved = fitted.dimension, fitted.curved
    if curved is not None and not is_traced(curved.share) and on_host(curved.share) == 0:
        curved = None
    like = Mixture.empty(fitted.capacity, d, degrees_of_freedom(d))
    return replace(heaviest(replace(fitted, space=None), like), curved=curved)
