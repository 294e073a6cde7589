"""A fitted result as a kernel, in BlackJAX's convention."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from ._base.random import fast_key
from ._base.settings import allowing_nans
from ._base.staging import replace
from ._default import PopulationAIMM
from ._default.transition import FittedInfo, FittedState, fitted_state, fitted_step
from ._diagnostics.status import FATAL, SamplingWarning
from ._result.result import Result
from ._run.warm import fitted_mixture, read_earlier
from ._sample import sample
from ._target.defensive import in_working_precision, read_space
from ._target.intake import read_target
from ._target.model import Model
from ._target.target import Target

# A refit makes so many draws of each chain: it needs their pilot, and none of them.
_REFIT_DRAWS = 300


def fitted_kernel(logdensity: Any, result: Result, args: PyTree) -> tuple[Callable[..., Any], ...]:
    """`init`, `step` and `adapt`."""
    if isinstance(logdensity, Model):
        if args is not None:
            raise ValueError("A model has its own data: drop `args`.")
        model, logdensity, args = logdensity, logdensity.logdensity, logdensity.args
        read_earlier(result, read_space(model.start, model.bounds, model.periodic), "result")
    first, fitted = fitted_mixture(result), in_working_precision(result.mixture)

    def read(args: PyTree) -> Target:
        # A fixed key, so that a kernel built again has the same Q0.
        target = read_target(logdensity, fitted, fitted.space, args, fast_key(jax.random.key(0)))
        return replace(target, start=target.start.at_origin())

    with allowing_nans():
        space, given = read(args).space, args

    def init(position: PyTree = None, rng_key: PRNGKeyArray | None = None) -> FittedState:
        if position is None:
            position = space.to_position(first.means[jnp.argmax(first.weights)])[0]
        return fitted_state(read(given), space.read(position), first)

    def step(
        rng_key: PRNGKeyArray, state: FittedState, args: PyTree = None
    ) -> tuple[FittedState, FittedInfo]:
        return fitted_step(read(given if args is None else args), rng_key, state)

    def adapt(rng_key: PRNGKeyArray, state: FittedState, args: PyTree = None) -> FittedState:
        args, mixture = given if args is None else args, state.mixture
        method = PopulationAIMM(capacity=mixture.capacity, warp=mixture.curved is not None)
        start = replace(mixture, space=space)
        settings: Any = {"args": args, "method": method, "progress": False, "throw": False}
        with warnings.catch_warnings(action="ignore", category=SamplingWarning):
            fit = sample(logdensity, start, key=rng_key, num_draws=_REFIT_DRAWS, **settings)
        has_failed = fit.status & FATAL != 0
        refitted = jax.tree.map(
            lambda old, new: jnp.where(has_failed, old, new),
            mixture,
            replace(fit.mixture, space=None),
        )
        return fitted_state(read(args), state.position, refitted)

    return init, step, adapt
