"""A transition as one step, in BlackJAX's convention."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
from jaxtyping import PRNGKeyArray, PyTree

from ._base.random import fast_key
from ._base.settings import allowing_nans
from ._fitted_kernel import fitted_kernel
from ._method import Plan
from ._paper.method import AbstractPaperMethod
from ._paper.transition import (
    KernelInfo,
    KernelState,
    first_state,
    require_paper_method,
    transition,
    transition_on_fixed_target,
)
from ._result.result import Result
from ._run.devices import refuse_float64_on_tpu
from ._run.limits import check_size
from ._target.defensive import read_space
from ._target.intake import read_target
from ._target.target import Target


class _Init(Protocol):
    def __call__(self, position: PyTree, rng_key: PRNGKeyArray | None = None) -> KernelState: ...


class _Step(Protocol):
    def __call__(
        self, rng_key: PRNGKeyArray, state: KernelState, args: PyTree = None
    ) -> tuple[KernelState, KernelInfo]: ...


class Kernel(NamedTuple):
    """A pair, as BlackJAX's `SamplingAlgorithm` is, so that it unpacks."""

    init: _Init
    step: _Step


class FittedKernel(Kernel):
    """It unpacks as the same pair."""

    adapt: Callable[..., Any]


def kernel(
    logdensity: Any,
    start: Any,
    method: AbstractPaperMethod | None = None,
    *,
    args: PyTree = None,
    fixed_target: bool = False,
) -> Kernel:
    """`init(position, rng_key=None)` and `step(rng_key, state, args=None) -> (state, info)`.

    With a result for `start`, a step makes the default's moves with the result's mixture, names and
    bounds, and `adapt(rng_key, state, args)` refits that mixture. Otherwise it is one transition of
    the paper's chain, increment included. Either is fit for `jit`, `lax.scan` and `vmap`.

    Args:
        logdensity: As for `sample`. NaN and +inf count as zero density.
        start: A result of `sample`; or the paper's Q0, as for `sample`.
        method: `AIMM(...)` or `FastAIMM(...)`; `AIMM()` by default.
        args: Data for `logdensity`, unless `step` is given its own.
        fixed_target: A promise that the density is the same at every step. By default each step
            evaluates it at the current position too, as one block of a Gibbs sweep must.
    """
    refuse_float64_on_tpu()
    if isinstance(start, Result):
        if method is not None:
            raise ValueError("A result brings its own moves: drop `method`.")
        *pair, adapt = fitted_kernel(logdensity, start, args)
        fitted = FittedKernel(*pair)
        fitted.adapt = adapt
        return fitted
    method = require_paper_method(method)
    space = read_space(start, None, None)
    check_size(method, Plan(1, 0, 0), space.dimension, 0)
    method.check_dimension(space.dimension)

    def read(args: PyTree) -> Target:
        # A fixed key, so that a kernel built again has the same Q0.
        return read_target(logdensity, start, space, args, fast_key(jax.random.key(0)))

    with allowing_nans():
        read(given := args)

    def init(position: PyTree, rng_key: PRNGKeyArray | None = None) -> KernelState:
        return first_state(method, read(given), position)

    def step(
        rng_key: PRNGKeyArray, state: KernelState, args: PyTree = None
    ) -> tuple[KernelState, KernelInfo]:
        if args is not None and fixed_target:
            raise ValueError("`step` takes no new `args` when `fixed_target` is set.")
        move = transition_on_fixed_target if fixed_target else transition
        return move(method, read(given if args is None else args), rng_key, state)

    return Kernel(init, step)
