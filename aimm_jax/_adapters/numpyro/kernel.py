"""The paper's chain, or a fitted result, as a kernel for `numpyro.infer.MCMC`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel

from ..._base.random import fast_key
from ..._base.staging import replace
from ..._default.transition import FittedState, fitted_state, fitted_step
from ..._paper.method import AbstractPaperMethod
from ..._paper.transition import KernelState, first_state, transition
from ..._result.result import Result
from ..._run.warm import fitted_mixture, read_earlier
from ..._target.defensive import read_space
from ..._target.density import read_target
from ..._target.model import Model
from ..._target.target import Target
from . import read_model


class State(NamedTuple):
    """A named tuple, since `MCMC` calls `_replace` on it."""

    chain: KernelState | FittedState
    accept_prob: Float[Array, ""]
    rng_key: PRNGKeyArray

    @property
    def z(self) -> dict[str, Array]:
        return self.chain.position

    @property
    def potential_energy(self) -> Float[Array, ""]:
        return -self.chain.logdensity


class AIMMKernel(MCMCKernel):
    """With `chain_method="vectorized"`, every key, state and initial value has a leading axis."""

    def __init__(self, model: Callable[..., object], method: AbstractPaperMethod | Result) -> None:
        self.model, self._method = model, method

    @property
    def sample_field(self) -> str:
        return "z"

    def _wrap(self, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> Model:
        if not isinstance(self._method, Result):
            # `MCMC` may bring new masks to a state that it already has.
            return read_model(self.model, args, kwargs or {}, whole=True)
        model, space = read_model(self.model, args, kwargs or {}), self._method.mixture.space
        # A batch of runs is refused later.
        if space is None or (space.box is not None and space.box.periodic.ndim > 1):
            return model
        # Just those elements are periodic that were so in the fitted run.
        assert model.with_periodic is not None
        wraps = False if space.box is None else space.unflatten(np.asarray(space.box.periodic))
        return model.with_periodic(wraps)

    def _read(self, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> Target:
        model = self._wrap(args, kwargs)
        space = read_space(model.start, model.bounds, model.periodic)
        if isinstance(self._method, Result):
            space = read_earlier(self._method, space, "result")[1]
        key = fast_key(jax.random.key(0))
        return read_target(model.logdensity, model.start, space, model.args, key)

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: dict[str, Array] | None,
        model_args: tuple[Any, ...],
        model_kwargs: dict[str, Any] | None,
    ) -> State:
        target = self._read(model_args, model_kwargs)
        self._start = target.start

        def one(key: PRNGKeyArray, position: dict[str, Array] | None) -> State:
            key, start_key = jax.random.split(key)
            if isinstance(self._method, Result):
                mixture = fitted_mixture(self._method)
                point = mixture.sample(fast_key(start_key), 1)[0]
                position = target.space.to_position(point)[0] if position is None else position
                chain = fitted_state(target, target.space.read(position), mixture)
                return State(chain, jnp.zeros(()), key)
            if position is None:
                point = target.start.sample(fast_key(start_key), 1)[0]
                position = target.space.to_position(point)[0]
            return State(first_state(self._method, target, position), jnp.zeros(()), key)

        is_batch = jax.random.key_data(rng_key).ndim > 1
        return jax.jit(jax.vmap(one) if is_batch else one)(rng_key, init_params)

    def sample(
        self, state: State, model_args: tuple[Any, ...], model_kwargs: dict[str, Any] | None
    ) -> State:
        # The data may be new since `init`. Any Q0 is valid, and measuring one is costly.
        target = replace(self._read(model_args, model_kwargs), start=self._start)

        def one(state: State) -> State:
            key, step_key = jax.random.split(state.rng_key)
            move: Any = fitted_step
            if not isinstance(self._method, Result):
                move = functools.partial(transition, self._method)
            chain, info = move(target, step_key, state.chain)
            return State(chain, info.acceptance_rate, key)

        return (jax.vmap(one) if state.accept_prob.ndim else one)(state)

    def postprocess_fn(
        self, model_args: tuple[Any, ...], model_kwargs: dict[str, Any] | None
    ) -> Callable[..., dict[str, Array]]:
        model = self._wrap(model_args, model_kwargs)
        return lambda position: model.constrain(position, model.args)

    def get_diagnostics_str(self, state: State) -> Any:
        return f"{state.chain.mixture.num_active} components"
