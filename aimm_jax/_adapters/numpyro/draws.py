"""From a position to a draw, its log prior, its pointwise log-likelihood and new observations."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.core
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray
from numpyro import handlers
from numpyro.primitives import Messenger

from ..._base.jaxprs import with_equations
from ..._base.staging import replace
from ..._result.columns import at_each_draw
from ..._target.model import AbstractObservations
from ..shared import Position, key_of
from .density import Sites, of_sites
from .site import (
    Site,
    Trace,
    Values,
    batch_shape,
    family,
    is_continuous,
    is_discrete,
    is_scanned,
    latent_values,
    num_values,
    own_name,
    rows_of,
    samples,
    why_no_sampler,
)
from .start import site_key
from .structure import Structure, depends

# The other values of a drawn element are tilted down by this much: e⁻⁴⁰ is lost in rounding, but
# underflows in neither precision.
_HOLD = 40.0


def constrain(position: Position, sites: Sites) -> Values:
    """The latent and deterministic sites, with the discrete ones drawn given the rest."""
    trace = sites.trace(sites.expand(position))
    if sites.summed or sites.unread:
        values = {name: site["value"] for name, site in trace.items() if is_continuous(site)}
        trace = _complete(sites, values, key_of(position))
    draw = {name: trace[name]["value"] for name in sites.kept}
    for name in (*sites.idle, *sites.unread):
        # The observations say more than the arbitrary values behind them.
        merged = draw.get(name.removesuffix("_unobserved"))
        if name in draw and merged is not None and jnp.shape(merged) == jnp.shape(draw[name]):
            draw[name] = merged
    return draw


def _complete(sites: Sites, values: Values, key: PRNGKeyArray) -> Trace:
    """The model at these values, with any discrete sites that they lack drawn given the rest."""
    summed_key, unread_key = jax.random.split(key)
    if not values.keys() >= set(sites.summed):
        values = values | _draw_summed(sites, sites.trace_at(values), summed_key)

    def draw(site: Site) -> Array | None:
        if site["type"] != "sample" or site["name"] not in sites.unread:
            return None
        if site["name"] in values or site["name"] not in sites.kept:
            return None
        return site["fn"].sample(site_key(unread_key, site), site["kwargs"]["sample_shape"])

    model = handlers.substitute(replace(sites, unread=()).at({}), values)
    return handlers.trace(handlers.substitute(model, substitute_fn=draw)).get_trace()


def split(position: Position, sites: Sites) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The log prior of the continuous sites, constrained, and the position's log Jacobian."""
    free = sites.expand(position)
    trace, summing = sites.trace(free), sites.priors_read_discrete
    log_prior = sites.joint(latent_values(trace), _Priors(sites), summing)
    if summing:
        log_prior -= sites.log_idle_values(trace)
    return log_prior, sites.log_jacobian(free, trace)


class _Priors(Messenger):
    """Drops the observations and the factors, and the discrete sites if no prior reads them."""

    def __init__(self, sites: Sites) -> None:
        self.sites = sites
        super().__init__()

    def process_message(self, msg: Site) -> None:
        if msg["type"] != "sample" or own_name(msg) in self.sites.angle_factors:
            return
        if msg["is_observed"] or (is_discrete(msg) and not self.sites.priors_read_discrete):
            msg["fn"], msg["intermediates"] = msg["fn"].mask(False), []


def _draw_summed(sites: Sites, trace: Trace, key: PRNGKeyArray) -> Values:
    """A joint draw of the summed sites, given the values of the continuous ones in `trace`.

    NumPyro's `infer_discrete` fails on a `scan`, so this asks only for its summed density Z. Add a
    tilt t[i, k] to the log probability of value k of element i: then ∂ log Z / ∂t[i, k] is that
    value's marginal. Elements that are independent given those already drawn take their turn
    together, and a steep tilt holds them at their values through the later turns.
    """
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

    def mend(equation: jax.extend.core.JaxprEqn) -> jax.extend.core.JaxprEqn:
        if equation.primitive is not jax.lax.log_p:
            return equation
        (call,) = jax.make_jaxpr(_safe_log)(equation.invars[0].aval).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    closed = jax.make_jaxpr(function)(like)
    mended = with_equations(closed, list(map(mend, closed.eqns)))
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

    def __init__(self, base: dist.Distribution, tilt: Array, scale: Array | float) -> None:
        self.base, self.tilt, self.scale = base, tilt, scale
        super().__init__(base.batch_shape, base.event_shape, validate_args=False)

    def log_prob(self, value: ArrayLike, intermediates: list[Array] | None = None) -> ArrayLike:
        own = jnp.sum(self.tilt * jax.nn.one_hot(value, self.tilt.shape[-1]), axis=-1)
        return self.base.log_prob(value) + own / self.scale


@dataclasses.dataclass(frozen=True, eq=False)
class Observations(AbstractObservations):
    """The observed sites, row by row. Masked rows are left out, unless the data are traced."""

    sites: Sites
    structure: Structure

    def log_likelihood(self, draw: Values, sites: Sites) -> Values:
        values = {name: jnp.asarray(draw[name]) for name in self.structure.latent}
        terms = {}
        for name, site in _observed(sites, sites.trace_at(values), with_factors=True).items():
            if name in self.structure.discrete_readers:
                terms[name] = self._unmasked(name, _given_the_rest(sites, values, site))
            else:
                terms[name] = self._unmasked(name, site["fn"].log_prob(site["value"]))
        return {name: x for name, x in terms.items() if x.size}

    def data(self) -> dict[str, np.ndarray]:
        def observed(values: Values, sites: Sites) -> Values:
            found = _observed(sites, sites.trace_at(values))
            return {name: self._rows(site, site["value"]) for name, site in found.items()}

        @jax.jit
        def fixed(sites: Sites) -> Values:
            values = latent_values(sites.trace({}))
            # A residual that is given as `obs` is no datum.
            varies = depends(lambda values: observed(values, sites), values)
            return {name: x for name, x in observed(values, sites).items() if not varies[name]}

        return {name: np.array(x) for name, x in fixed(self.sites).items() if x.size}

    def predict(self, draws: dict[str, np.ndarray], seed: int) -> dict[str, np.ndarray]:
        def one(numbered: tuple[Values, Array], sites: Sites) -> Values:
            values, number = numbered
            key = jax.random.fold_in(jax.random.key(np.uint32(seed), impl="threefry2x32"), number)
            return {
                name: self._rows(site, fn.sample(site_key(key, site)))
                for name, site in _observed(sites, _complete(sites, values, key)).items()
                if not why_no_sampler(fn := site["fn"].expand(batch_shape(site)))
            }

        names = (*self.structure.latent, *self.sites.summed)
        values = {name: draws[name] for name in names if name in draws}
        shape = next(iter(values.values())).shape[:2]
        numbers = np.arange(shape[0] * shape[1], dtype=np.uint32).reshape(shape)
        return {n: x for n, x in at_each_draw(one, (values, numbers), self.sites).items() if x.size}

    def _rows(self, site: Site, value: Array) -> Array:
        event = tuple(site["fn"].event_shape)
        value = jnp.broadcast_to(value, batch_shape(site) + event)
        return self._unmasked(site["name"], value, len(event))

    def _unmasked(self, name: str, values: Array, event_dim: int = 0) -> Array:
        """The rows that the site's mask leaves, on one axis unless that is all of them."""
        if not (self.sites.has_values and self.structure.masked_data.get(name)):
            return values
        with jax.core.eval_context():
            mask = np.asarray(array_masks(self.sites)[name])
        num_batch = values.ndim - event_dim
        mask = mask.reshape(*values.shape[:num_batch], -1).any(axis=-1)
        if mask.all():
            return values
        return values.reshape(-1, *values.shape[num_batch:])[np.flatnonzero(mask)]


def _observed(sites: Sites, trace: Trace, with_factors: bool = False) -> Trace:
    """A factor with a value for each row is a likelihood, and a single one a penalty."""
    return {
        name: site
        for name, site in samples(trace).items()
        if site["is_observed"]
        and name not in (*sites.unread, *sites.angle_factors)
        and rows_of(site).mask is not False
        and (family(site) is not dist.Unit or (with_factors and batch_shape(site)))
    }


def _given_the_rest(sites: Sites, values: Values, site: Site) -> Array:
    """log p(y_i | the other observations), with the discrete sites summed out.

    Where each row has a discrete site of its own, as in a mixture, this is log p(y_i). Where rows
    share them, as in a hidden Markov model, it is what leaving one out calls for.
    """
    shape = batch_shape(site)
    size = math.prod(shape)
    # The last index is no row's, and gives the whole density.
    joints = jax.lax.map(
        lambda index: sites.joint(values, _Without(site["name"], index)), jnp.arange(size + 1)
    )
    return (joints[-1] - joints[:-1]).reshape(shape)


class _Without(Messenger):
    """Masks one row of a site. Rows are counted on through the pieces of a `scan`."""

    def __init__(self, name: str, index: Int[Array, ""]) -> None:
        self.name, self.index, self.seen = name, index, 0
        super().__init__()

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "sample" and own_name(msg) == self.name:
            value = jnp.shape(msg["value"])
            plates = [(f.size, *[1] * (-f.dim - 1)) for f in msg["cond_indep_stack"] if f.dim]
            own = () if family(msg) is dist.Unit else value[: len(value) - msg["fn"].event_dim]
            shape = np.broadcast_shapes(own, *plates)
            rows = self.seen + np.arange(math.prod(shape)).reshape(shape)
            self.seen += rows.size
            msg["fn"] = msg["fn"].mask(self.index != rows)


@of_sites
def array_masks(sites: Sites) -> dict[str, Bool[Array, "..."]]:
    """One flag for each row of each site that is masked by an array."""
    masks = {}
    for name, site in samples(sites.trace({})).items():
        if (rows := rows_of(site)).has_array:
            shape = np.broadcast_shapes(rows.shape(site["value"]), rows.bare.batch_shape)
            masks[name] = jnp.broadcast_to(rows.mask, shape)
    return masks
