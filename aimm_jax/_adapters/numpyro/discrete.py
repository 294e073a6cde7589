"""A joint draw of the discrete sites that were summed out, given the continuous ones.

NumPyro's `infer_discrete` fails on a `scan`, so this asks only for its summed density. Add a tilt
to the log probability of each value of each element: the gradient with respect to the tilts is then
every element's marginal. Elements that are independent given those already drawn take their turn
together, and a steep tilt holds them at their values through the later turns.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray
from numpyro.primitives import Messenger

from .private import is_scanned, own_name
from .site import Site, Trace, is_continuous, num_values
from .sites import Sites, Values

# The other values of a drawn element are tilted down by this much: e⁻⁴⁰ is lost in rounding, but
# underflows in neither precision.
_HOLD = 40.0


def draw_summed(sites: Sites, trace: Trace, key: PRNGKeyArray) -> Values:
    """`trace` has the values of the continuous sites."""
    given = {name: site["value"] for name, site in trace.items() if is_continuous(site)}
    summed = {name: trace[name] for name in sites.summed}
    level = {n: jnp.zeros((*jnp.shape(s["value"]), num_values(s))) for n, s in summed.items()}
    unrolled = dict.fromkeys(summed, 0)

    def log_sum(tilts: Values) -> Array:
        return sites.joint(given, _Tilt(tilts, summed, unrolled))

    marginals = jax.grad(_with_safe_logs(log_sum, level))
    # A `scan` with a history of h steps runs 2h − 1 of them apart.
    turns, num_turns = _schedule(summed, max(unrolled.values()) // 2 + 1)
    keys = dict(zip(level, jax.random.split(key, len(level)), strict=True))
    noise = {name: jax.random.gumbel(keys[name], x.shape) for name, x in level.items()}

    def take_turn(turn: Array, tilts: Values) -> Values:
        def hold(tilt: Array, marginal: Array, noise: Array, own: np.ndarray) -> Array:
            drawn = jnp.argmax(jnp.log(jnp.maximum(marginal, 0)) + noise, axis=-1)
            held = _HOLD * (jax.nn.one_hot(drawn, tilt.shape[-1]) - 1)
            return jnp.where(own[..., None] == turn, held, tilt)

        return jax.tree.map(hold, tilts, marginals(tilts), noise, turns)

    tilts = jax.lax.fori_loop(0, num_turns, take_turn, level)
    return {name: jnp.argmax(tilt, axis=-1) for name, tilt in tilts.items()}


def _with_safe_logs(function: Callable[[Values], Array], like: Values) -> Callable[[Values], Array]:
    """An impossible path sums to zero, whose log would make the whole gradient NaN."""

    def mend(equation: Any) -> Any:
        if equation.primitive is not jax.lax.log_p:
            return equation
        (call,) = jax.make_jaxpr(_safe_log)(equation.invars[0].aval).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    closed = jax.make_jaxpr(function)(like)
    mended = closed.replace(jaxpr=closed.jaxpr.replace(eqns=list(map(mend, closed.eqns))))
    return lambda values: jax.extend.core.jaxpr_as_fun(mended)(*jax.tree.leaves(values))[0]


@jax.jit
def _safe_log(x: Array) -> Array:
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


def _schedule(summed: Trace, history: int) -> tuple[dict[str, np.ndarray], int]:
    """The turn of each element, and the number of turns.

    A site's rows are independent given the sites in fewer plates. The halves of a Markov chain are
    so given `history` steps between them, and a chain of n steps thus takes about log₂ n turns.
    """
    ranks = {}
    for order, (name, site) in enumerate(summed.items()):
        depth = len(site["cond_indep_stack"])
        ranks[name] = [(depth, False, 0, 0, order)]
        if is_scanned(site):
            steps = (divmod(step + history, history) for step in range(len(site["value"])))
            # Blocks whose numbers have more factors of two go first.
            ranks[name] = [(depth, True, -(block & -block), i, order) for block, i in steps]
    turns = {rank: i for i, rank in enumerate(sorted({r for own in ranks.values() for r in own}))}

    def as_array(name: str) -> np.ndarray:
        own, ndim = np.array([turns[rank] for rank in ranks[name]]), jnp.ndim(summed[name]["value"])
        return own.reshape((-1, *[1] * (ndim - 1)) if ndim else ())

    return {name: as_array(name) for name in summed}, len(turns)


class _Tilt(Messenger):
    """Counts in `unrolled` the steps of each site that a `scan` runs apart."""

    def __init__(self, tilts: Values, summed: Trace, unrolled: dict[str, int]) -> None:
        self.tilts, self.summed, self.unrolled = tilts, summed, unrolled
        unrolled.update(dict.fromkeys(unrolled, 0))
        super().__init__()

    def process_message(self, msg: Site) -> None:
        if msg["type"] != "sample" or (name := own_name(msg)) not in self.tilts:
            return
        tilt = self.tilts[name]
        if is_scanned(msg):
            ndim = min(len(msg["fn"].batch_shape), jnp.ndim(msg["value"]))
            tilt = jnp.expand_dims(tilt[self.unrolled[name] :], range(1, ndim + 2 - tilt.ndim))
        elif is_scanned(self.summed[name]):
            tilt = tilt[self.unrolled[name]]
            self.unrolled[name] += 1
        msg["fn"] = _Tilted(msg["fn"], tilt, 1.0 if msg["scale"] is None else msg["scale"])


class _Tilted(dist.Distribution):
    """The last axis of `tilt` runs over the values. NumPyro will multiply the terms by `scale`."""

    def __init__(self, base: Any, tilt: Array, scale: Any) -> None:
        self.base, self.tilt, self.scale = base, tilt, scale
        super().__init__(base.batch_shape, base.event_shape, validate_args=False)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        own = jnp.sum(self.tilt * jax.nn.one_hot(value, self.tilt.shape[-1]), axis=-1)
        return self.base.log_prob(value) + own / self.scale
