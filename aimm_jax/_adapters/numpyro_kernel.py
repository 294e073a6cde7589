"""The paper's chain, or a fitted result, as a kernel for `numpyro.infer.MCMC`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.optional import require
from .._base.random import fast_key
from .._base.staging import replace
from .._default.transition import FittedState, fitted_state, fitted_step
from .._paper.method import AbstractPaperMethod
from .._paper.transition import KernelState, first_state, require_paper_method, transition
from .._result.result import Result
from .._run.devices import refuse_float64_on_tpu
from .._run.warm import fitted_mixture, read_earlier
from .._target.defensive import read_space
from .._target.intake import read_target
from .._target.model import Model
from .._target.target import Target
from .periodic import as_fitted


def numpyro_kernel(
    model: Callable[..., Any], method: AbstractPaperMethod | Result | None = None
) -> Any:
    """An `MCMCKernel` that runs `kernel` on a NumPyro model, with the prior as its start.

    `method` is `AIMM(...)` or `FastAIMM(...)`; `AIMM()` by default. Each chain grows its own
    mixture, from its 1000 √d-th step on, so it needs a far longer warm-up than NUTS does. Or it
    is a result of `sample` on this model, whose moves need no warm-up. The extra fields are
    `accept_prob` and `potential_energy`.
    """
    refuse_float64_on_tpu()
    infer = require("numpyro.infer.mcmc", "numpyro", "`numpyro_kernel`")
    if not callable(model):
        raise TypeError(f"`model` must be a NumPyro model, which is a function; got {model!r}.")
    method = method if isinstance(method, Result) else require_paper_method(method)
    return _registered(infer.MCMCKernel)(model, method)


@functools.cache
def _registered(base: type) -> type:
    return type("AIMMKernel", (_Kernel, base), {})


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


class _Kernel:
    """With `chain_method="vectorized"`, every key, state and initial value has a leading axis."""

    sample_field = "z"

    def __init__(self, model: Callable[..., Any], method: AbstractPaperMethod | Result) -> None:
        self.model, self._method = model, method

    def _wrap(self, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> Model:
        from .numpyro import read_model

        if not isinstance(self._method, Result):
            # `MCMC` may bring new masks to a state that it already has.
            return read_model(self.model, args, kwargs or {}, whole=True)
        return as_fitted(read_model(self.model, args, kwargs or {}), self._method.mixture.space)

    def _read(self, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> Target:
        model = self._wrap(args, kwargs)
        space, key = (
            read_space(model.start, model.bounds, model.periodic),
            fast_key(jax.random.key(0)),
        )
        if isinstance(self._method, Result):
            space = read_earlier(self._method, space, "result")[1]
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
    ) -> Callable[[dict[str, Array]], dict[str, Array]]:
        model = self._wrap(model_args, model_kwargs)
        return lambda position: model.constrain(position, model.args)

    def get_diagnostics_str(self, state: State) -> str:
        return f"{state.chain.mixture.num_active} components"
