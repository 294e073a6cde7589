"""NumPyro's NUTS on vectorised chains, run as one would who wanted it fast.

NumPyro's `MCMC` compiles again on every call and cannot be stopped, so its kernel is looped here,
on the device. Under `vmap` every chain waits for the deepest tree. So trees are kept shallow
during warm-up, after which the chains of a data set share one step size and one diagonal metric.
"""

import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from numpyro.infer.hmc import HMCState, hmc

# The deepest tree during warm-up, and after it.
TREE_DEPTHS = 7, 10
# The host looks at the clock after so many transitions.
STRIDE = 10


class Progress(NamedTuple):
    """The state's arrays have the leading axes set and chain."""

    state: HMCState
    draws: Float[Array, "sets chains draws d"]
    num_divergences: Array


class Nuts:
    """Every leaf of `data` has a leading axis of data sets. Chains start from N(0, 1)."""

    def __init__(
        self, logdensity: Callable[..., Array], data: PyTree, shape: tuple[int, ...], warmup: int
    ) -> None:
        """`shape` is that of the draws."""
        self._data, self._shape, self.warmup = data, shape, warmup
        self._init, self._step = hmc(potential_fn_gen=lambda data: lambda x: -logdensity(x, data))

    def sample(self, key: PRNGKeyArray, deadline: float) -> tuple[Progress, int]:
        """The draws, and how many transitions were made, with warm-up, before the `deadline`."""
        progress, made = self._begin(key, self._data), 0
        for end in self.warmup, self.warmup + self._shape[2]:
            while made < end:
                stop = min(made + STRIDE, end)
                progress = jax.block_until_ready(self._advance(progress, self._data, made, stop))
                made = stop
                if time.perf_counter() > deadline:
                    return progress, made
            if made == self.warmup:
                progress = _pool(progress)
        return progress, made

    def compile(self, key: PRNGKeyArray) -> Progress:
        """Call every program once, on a single transition."""
        return _pool(self._advance(self._begin(key, self._data), self._data, 0, 1))

    @functools.partial(jax.jit, static_argnums=0)
    def _begin(self, key: PRNGKeyArray, data: PyTree) -> Progress:
        def begin(key: PRNGKeyArray, data: PyTree) -> HMCState:
            place, chain = jax.random.split(key)
            return self._init(
                jax.random.normal(place, self._shape[3:]),
                self.warmup,
                max_tree_depth=TREE_DEPTHS,
                trajectory_length=None,
                model_args=(data,),
                rng_key=chain,
            )

        state = _over_chains(begin)(jax.random.split(key, self._shape[:2]), data)
        return Progress(state, jnp.zeros(self._shape), jnp.zeros((), int))

    @functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
    def _advance(self, progress: Progress, data: PyTree, first: int, stop: int) -> Progress:
        step = _over_chains(lambda state, data: self._step(state, (data,)))

        def transition(index: Array, progress: Progress) -> Progress:
            state, kept = step(progress.state, data), index - self.warmup
            draws = progress.draws.at[:, :, jnp.maximum(kept, 0)].set(state.z)
            diverged = jnp.sum(state.diverging & (kept >= 0))
            return Progress(state, draws, progress.num_divergences + diverged)

        return jax.lax.fori_loop(first, stop, transition, progress)


def _over_chains(function: Callable[..., HMCState]) -> Callable[..., HMCState]:
    return jax.vmap(jax.vmap(function, (0, None)))


@functools.partial(jax.jit, donate_argnums=0)
def _pool(progress: Progress) -> Progress:
    """Give each chain the median step size and variances of its data set's chains."""

    def median(x: Array) -> Array:
        return jnp.broadcast_to(jnp.median(x, axis=1, keepdims=True), x.shape)

    tuning = progress.state.adapt_state
    variances = median(tuning.inverse_mass_matrix)
    tuning = tuning._replace(
        step_size=median(tuning.step_size),
        inverse_mass_matrix=variances,
        mass_matrix_sqrt=variances**-0.5,
        mass_matrix_sqrt_inv=variances**0.5,
    )
    return progress._replace(state=progress.state._replace(adapt_state=tuning))
