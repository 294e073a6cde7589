"""The paper's transition, or a fitted result's moves, as one step in BlackJAX's convention."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from ._base.arrays import allowing_nans
from ._base.devices import refuse_float64_on_tpu
from ._base.random import fast_key
from ._base.staging import replace
from ._default import PopulationAIMM
from ._default.transition import FittedInfo, FittedState, fitted_state, fitted_step
from ._diagnostics.status import FATAL, SamplingWarning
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
from ._run.limits import check_size
from ._run.warm import fitted_mixture, read_earlier
from ._sample import sample
from ._target.defensive import Start, in_working_precision, read_space
from ._target.density import LogDensity, read_target
from ._target.model import Model
from ._target.space import Space
from ._target.target import Target

# A refit makes so many draws of each chain: it needs their pilot, and none of them.
_REFIT_DRAWS = 300


class Kernel(NamedTuple):
    """A pair, as BlackJAX's `SamplingAlgorithm` is, so that it unpacks."""

    init: Callable[..., Any]
    step: Callable[..., tuple[Any, Any]]


class FittedKernel(Kernel):
    """It unpacks as the same pair."""

    adapt: Callable[..., FittedState]


def kernel(
    logdensity: LogDensity | Model,
    start: Result | Start,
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
        return _fitted_kernel(logdensity, start, args)
    method = require_paper_method(method)
    space = read_space(start, None, None)
    check_size(method, Plan(1, 0, 0), space.dimension, 0)
    method.check_dimension(space.dimension)
    read = functools.partial(_read, logdensity, start, space, args)
    with allowing_nans():
        read()

    def init(position: PyTree, rng_key: PRNGKeyArray | None = None) -> KernelState:
        return first_state(method, read(), position)

    def step(
        rng_key: PRNGKeyArray, state: KernelState, args: PyTree = None
    ) -> tuple[KernelState, KernelInfo]:
        if args is not None and fixed_target:
            raise ValueError("`step` takes no new `args` when `fixed_target` is set.")
        move = transition_on_fixed_target if fixed_target else transition
        return move(method, read(args), rng_key, state)

    return Kernel(init, step)


def _read(
    logdensity: Any, start: Start, space: Space, given: PyTree, args: PyTree = None
) -> Target:
    """The target as it is now, for a step's own `args` or else for the `given` ones."""
    args = given if args is None else args
    # A fixed key, so that a kernel built again has the same Q0.
    return read_target(logdensity, start, space, args, fast_key(jax.random.key(0)))


def _fitted_kernel(logdensity: LogDensity | Model, result: Result, given: PyTree) -> FittedKernel:
    if isinstance(logdensity, Model):
        if given is not None:
            raise ValueError("A model has its own data: drop `args`.")
        model, logdensity, given = logdensity, logdensity.logdensity, logdensity.args
        read_earlier(result, read_space(model.start, model.bounds, model.periodic), "result")
    first, fitted = fitted_mixture(result), in_working_precision(result.mixture)

    def read(args: PyTree = None) -> Target:
        target = _read(logdensity, fitted, fitted.space, given, args)
        return replace(target, start=target.start.at_origin())

    with allowing_nans():
        space = read().space

    def init(position: PyTree = None, rng_key: PRNGKeyArray | None = None) -> FittedState:
        if position is None:
            position = space.to_position(first.means[jnp.argmax(first.weights)])[0]
        return fitted_state(read(), space.read(position), first)

    def step(
        rng_key: PRNGKeyArray, state: FittedState, args: PyTree = None
    ) -> tuple[FittedState, FittedInfo]:
        return fitted_step(read(args), rng_key, state)

    def adapt(rng_key: PRNGKeyArray, state: FittedState, args: PyTree = None) -> FittedState:
        args, mixture = given if args is None else args, state.mixture
        method = PopulationAIMM(capacity=mixture.capacity, warp=mixture.curved is not None)
        start = replace(mixture, space=space)
        with warnings.catch_warnings(action="ignore", category=SamplingWarning):
            fit = sample(
                logdensity,
                start,
                key=rng_key,
                num_draws=_REFIT_DRAWS,
                args=args,
                method=method,
                progress=False,
                throw=False,
            )
        has_failed = fit.status & FATAL != 0
        refitted = jax.tree.map(
            lambda old, new: jnp.where(has_failed, old, new),
            mixture,
            replace(fit.mixture, space=None),
        )
        return fitted_state(read(args), state.position, refitted)

    pair = FittedKernel(init, step)
    pair.adapt = adapt
    return pair
