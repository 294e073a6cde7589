"""The Hamiltonian move, made in coordinates z in which the target is about a standard normal."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.arrays import finite, matmul, select
from .._base.random import to_normal, uniforms
from .._base.staging import replace
from .._proposal.metric import LowRank
from .._target.target import Counters, Target
from .independence import Points

# From z to x, with the log Jacobian.
Chart = Callable[[Float[Array, "n d"]], tuple[Float[Array, "n d"], Float[Array, " n"]]]

# A trajectory is this many times the widest sd on average: nearly a quarter of an oscillation.
_TRAJECTORY = 1.4
# Each walker shrinks the step by a random factor of up to e to this power, most of them by little.
# That lets some into a narrow neck, and out again.
_JITTER = 3.0
# No step changes a momentum by more than this. A cap that depends on the position alone leaves the
# move exact, and a walker on a cliff then slides down it and is not flung where solvers turn stiff.
_MOST_KICK = 4.0
# Steps are tuned for this mean acceptance, but stay well within a standard normal's limit of 2.
_ACCEPTANCE, _MOST_STEP = 0.8, 1.2
# The kept draws' steps are also tuned for this harmonic mean, as in ChEES (Hoffman, Radul and
# Sountsov, 2021). It falls steeply if one walker is stuck, which the plain mean hardly notices.
_HARMONIC_ACCEPTANCE = 0.65
# That alone takes no step below this, since no step is small enough for a jump in the density.
_LEAST_CAREFUL_STEP = 0.15
# A trajectory has diverged if its energy rises by this much, as in Stan.
_DIVERGENCE = 1000.0


class Place(eqx.Module):
    """Points, with the gradient of log π; and their `latent` z, with the chart's log Jacobian."""

    points: Points
    gradient: Float[Array, "n d"]
    latent: Float[Array, "n d"]
    log_jacobian: Float[Array, " n"]


class Trajectories(eqx.Module):
    """The walkers `before` the move and `after` it. `gain` is the log acceptance ratio."""

    before: Place
    after: Place
    gain: Float[Array, " n"]
    accepted: Bool[Array, " n"]
    counters: Counters

    @property
    def diverged(self) -> Bool[Array, " n"]:
        """One that has left the support is merely refused."""
        return (self.gain < -_DIVERGENCE) & (self.gain > -jnp.inf)

    def tuned(self, step_size: Float[Array, ""]) -> Float[Array, ""]:
        """ε·exp(a − `_ACCEPTANCE`), up to a limit, where a is the mean of min(1, exp(gain))."""
        acceptance = jnp.mean(jnp.exp(jnp.minimum(self.gain, 0)))
        return jnp.minimum(step_size * jnp.exp(acceptance - _ACCEPTANCE), _MOST_STEP)

    def tuned_for_all(self, step_size: Float[Array, ""]) -> Float[Array, ""]:
        """As `tuned`, or smaller if a few walkers were refused badly within the support."""
        harmonic = 1 / jnp.mean(jnp.exp(-jnp.minimum(finite(self.gain), 0)))
        careful = step_size * jnp.exp((harmonic - _HARMONIC_ACCEPTANCE) / 2)
        return jnp.minimum(self.tuned(step_size), jnp.maximum(careful, _LEAST_CAREFUL_STEP))


def linear_chart(
    position: Float[Array, "n d"], factor: Float[Array, "d d"] | LowRank
) -> tuple[Chart, Array]:
    """Under one metric, with each walker at its own z = 0, which is returned too."""

    def chart(z: Array) -> tuple[Array, Array]:
        steps = factor(z) if isinstance(factor, LowRank) else matmul(z, factor.T)
        return position + steps, jnp.zeros(len(z))

    return chart, jnp.zeros_like(position)


def hamiltonian(
    key: PRNGKeyArray,
    target: Target,
    chart: Chart,
    z: Float[Array, "n d"],
    walkers: Points,
    step_size: Float[Array, ""],
    widest: Float[Array, ""],
    most_steps: Int[Array, ""] | int,
    returns: Callable[[Array, Array], Bool[Array, " n"]] | None = None,
) -> Trajectories:
    """Leapfrog from `z`, the walkers' place in the chart. All take the same number of steps.

    `returns(x, z)` says whether the chart's inverse takes x back to z. Where rounding spoils that
    at either end of a trajectory, the move could not be reversed, and is refused.
    """
    n, d = z.shape
    duration, (shrink, accept), noise = uniforms(key, (), (2, n), (n, d))
    wanted = jnp.ceil((0.5 + duration) * _TRAJECTORY * widest / step_size)
    steps = jnp.minimum(jnp.clip(wanted, 1, 2**10).astype(jnp.int32), most_steps)
    size, momentum = (step_size * jnp.exp(-_JITTER * shrink**5))[:, None], to_normal(noise)

    def leapfrog(i: Array, carry: tuple) -> tuple:
        z, momentum, first, _, counters = carry
        (x, log_jacobian), pull_back = jax.vjp(chart, z)
        log_target, gradient, aux, spent = target.differentiate(x)
        force = finite(pull_back((gradient, jnp.ones_like(log_jacobian)))[0])
        kick = jnp.clip(size * force, -_MOST_KICK, _MOST_KICK)
        momentum += jnp.where((i == 0) | (i == steps), kick / 2, kick)
        end = Place(Points(x, log_target, unknown, aux), gradient, z, log_jacobian)
        first = select(i == 0, end, first)
        return z + size * momentum, momentum, first, end, counters.counting(spent)

    # The first pass only finds the gradient at the start, so the density is compiled once.
    unknown = jnp.full_like(walkers.log_target, jnp.nan)
    blank = Place(walkers, z, z, unknown)
    _, last, before, end, counters = jax.lax.fori_loop(
        jnp.int32(0), steps + 1, leapfrog, (z, momentum, blank, blank, Counters.empty(d))
    )
    rise = end.points.log_target - before.points.log_target + end.log_jacobian - before.log_jacobian
    gain = finite(rise + jnp.sum(momentum**2 - last**2, axis=1) / 2, -jnp.inf)
    if returns is not None:
        both = jax.tree.map(lambda *x: jnp.concatenate(x), before, end)
        both = returns(both.points.position, both.latent)
        gain = jnp.where(both[:n] & both[n:], gain, -jnp.inf)
    accepted, before = jnp.log(accept) < gain, replace(before, points=walkers)
    return Trajectories(before, select(accepted, end, before), gain, accepted, counters)
