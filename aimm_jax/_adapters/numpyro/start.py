"""The start of a NumPyro model: its prior where that can be drawn from, and is what it claims.

Each site is drawn from its prior given the sites before it. Where that cannot be done, a normal on
the unconstrained scale stands in. Either way the product over sites is a normalised density.
"""

import functools
import math
import zlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree
from numpyro import handlers
from numpyro.primitives import Messenger

from ..._base.trees import float_dtype
from ..._diagnostics.agreement import NUM_DRAWS, pilot_keys
from ..._target.fitted import as_rows, fit_start
from ..._target.starts import Distribution
from ..shared import (
    STAND_IN_SCALE,
    VAGUE_LOG_RANGE,
    Position,
    check_sites,
    start_warning,
)
from .density import Sites, log_stand_in, of_sites
from .site import (
    Rows,
    Site,
    Values,
    bijection,
    by_row,
    is_continuous,
    is_discrete,
    is_latent,
    is_scanned,
    latent_values,
    log_jacobian,
    own_name,
    rows_of,
    scan_step,
    shape_of,
)
from .structure import Structure

# Draws a site that has no sampler, on the unconstrained scale.
Drawer = Callable[[Site, PRNGKeyArray], Array]

STAND_IN = "N(0, 2²) on the unconstrained scale"
_FIT = "a fit to draws of the model, made from a table of the density where need be"
# The tests check these once and for all, which spares most models the check's compilation.
TEXTBOOK = (
    dist.Beta,
    dist.Cauchy,
    dist.Exponential,
    dist.Gamma,
    dist.HalfCauchy,
    dist.HalfNormal,
    dist.Laplace,
    dist.LogNormal,
    dist.Normal,
    dist.StudentT,
    dist.Uniform,
)
# A prior with no sampler is tabulated at this many points, evenly in asinh of the unconstrained
# value, out to 1e8. Neighbours are then 2% apart, which is fine enough for a start.
_CELLS, _HALF_WIDTH = 2048, math.asinh(1e8)
# Draws from such tables, and how many are made at once.
_TABULATED_DRAWS, _TABLES = 1024, 16
# Every check takes its draws from one program, which makes this many: samplers compile slowly.
_BATCH = 256
# A prior is too vague if over this share of its draws are far out, or round to one value.
_VAGUE_SHARE = 0.05


def _named_key(key: PRNGKeyArray, name: str) -> PRNGKeyArray:
    return jax.random.fold_in(key, np.uint32(zlib.crc32(name.encode())))


def site_key(key: PRNGKeyArray, site: Site) -> PRNGKeyArray:
    """Not `handlers.seed`, which would yield to one inside the model."""
    key, step = _named_key(key, site["name"]), None if is_scanned(site) else scan_step(site)
    return key if step is None else jax.random.fold_in(key, step)


def _stand_in(site: Site, key: PRNGKeyArray) -> Array:
    return STAND_IN_SCALE * jax.random.normal(key, bijection(site).inverse_shape(shape_of(site)))


class Prior(eqx.Module):
    """`flags` say whether each site that has a sampler is drawn from its prior."""

    sites: Sites
    flags: Mapping[str, Bool[Array | np.ndarray, ""]]

    def drawn_rows(self, site: Site) -> Rows:
        """Those that come from the prior, and not from the stand-in."""
        (bare, active), name = self.sites.active_rows(site), own_name(site)
        return Rows(bare, active & jnp.asarray(self.flags[name]) if name in self.flags else False)

    def simulate(self, key: PRNGKeyArray, other: Drawer = _stand_in) -> Values:
        """A draw of every latent site, whole, with the continuous ones unconstrained."""

        def draw(site: Site) -> Array | None:
            if not is_latent(site):
                return None
            own, size = site_key(key, site), site["kwargs"]["sample_shape"]
            if is_discrete(site):
                return site["fn"].sample(own, size)
            if site["name"] not in self.flags:
                return bijection(site)(other(site, own))
            rows = self.drawn_rows(site)
            value = rows.bare.sample(own, size)
            return rows.select(value, value, bijection(site)(_stand_in(site, own)))

        def unconstrain(site: Site) -> Array:
            if is_discrete(site):
                return site["value"]
            free = bijection(site).inv(site["value"]).astype(float_dtype())
            # A mask around a `scan` shows only now.
            noise = jax.random.normal(_named_key(key, f"idle rows of {site['name']}"), free.shape)
            return self.sites.active_rows(site).select(site["value"], free, STAND_IN_SCALE * noise)

        trace = handlers.trace(handlers.substitute(self.sites.run, substitute_fn=draw)).get_trace()
        return {name: unconstrain(site) for name, site in trace.items() if is_latent(site)}

    def sample(self, key: PRNGKeyArray) -> Position:
        return self.sites.compact(self.simulate(key))

    def log_prob(self, position: Position) -> Float[Array, ""]:
        """The drawn rows' log prior and log Jacobian, plus the stand-in's density of the rest."""
        sites, free = self.sites, self.sites.expand(position)
        trace = sites.trace(free)
        total = sites.joint(latent_values(trace), _PriorsAlone(self), sites.priors_read_discrete)
        for name, x in free.items():
            site = trace[name]
            terms = log_jacobian(site, x), by_row(site, log_stand_in(x))
            total += sites.total(site, x, jnp.where(self.flags.get(name, False), *terms))
        return total


class _PriorsAlone(Messenger):
    """Keeps the terms of the priors that the start draws from, unmasked and unscaled."""

    def __init__(self, prior: Prior) -> None:
        self.prior = prior
        super().__init__()

    def process_message(self, msg: Site) -> None:
        if msg["type"] != "sample":
            return
        rows = rows_of(msg)
        # NumPyro's `mask` takes a bool too, though its annotation asks for an array.
        used: Any = False
        if is_continuous(msg):
            used = self.prior.drawn_rows(msg).mask
        elif is_discrete(msg):
            used = self.prior.sites.priors_read_discrete
        msg["scale"], msg["intermediates"] = None, []
        msg["fn"] = rows.bare.mask(used).to_event(msg["fn"].event_dim - rows.bare.event_dim)


def pilot(prior: Prior, num: int = _BATCH) -> Values:
    """`num` results of `simulate` along a leading axis, the same in every run."""
    batches = [_batch(prior, seed) for seed in range(-(-num // _BATCH))]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:num], *batches)


def pilot_points(prior: Prior, num: int) -> list[Values]:
    batch = pilot(prior, num)
    return [{name: x[i, ...] for name, x in batch.items()} for i in range(num)]


@of_sites
def _batch(prior: Prior, seed: int) -> Values:
    # Some samplers need Threefry.
    keys = jax.random.split(jax.random.key(seed, impl="threefry2x32"), _BATCH)
    return jax.vmap(prior.simulate)(keys)


class Start(NamedTuple):
    """`prior` is the start too, unless that was fitted to it. `warnings` say what took the place of
    which priors, and `unnormalised` are the sites whose density is not that of their draws."""

    distribution: Distribution
    prior: Prior
    warnings: list[str]
    unnormalised: list[str]


def choose_start(prior: Prior, structure: Structure) -> Start:
    """`prior` has a raised flag for every site that can be drawn from."""
    sites = prior.sites
    latent = {
        name: site
        for name, site in structure.latent.items()
        if name in sites.position_shapes and not site.is_flat
    }
    lacking = {name: site.no_sampler for name, site in latent.items() if site.no_sampler}
    if not sites.has_values:
        # A start whose draws do not follow its density would bias the posterior.
        foreign = (
            n for n, site in latent.items() if not site.family.__module__.startswith("numpyro.")
        )
        why = "cannot be checked against its draws while data are traced"
        lacking = dict.fromkeys(foreign, why) | lacking
        prior = Prior(sites, {name: x for name, x in prior.flags.items() if name not in lacking})
    bounded = (n for n, site in latent.items() if n in prior.flags and site.link != "identity")
    prior = _without_vague(prior, dict.fromkeys(bounded))
    if not sites.has_values:
        return Start(prior, prior, [start_warning(lacking, STAND_IN)], [])

    wrong = _misstated(prior, structure)
    fitted = {name: why for name, why in lacking.items() if latent[name].is_scalar}
    replaced = {name: why for name, why in lacking.items() if name not in fitted}
    replaced |= {name: "is too vague" for name, flag in prior.flags.items() if not flag}
    fitted |= dict.fromkeys(wrong, "has a density that is not that of its draws")
    messages = [start_warning(replaced, STAND_IN), start_warning(fitted, _FIT)]
    return Start(_fit(prior, list(fitted)) if fitted else prior, prior, messages, wrong)


def _without_vague(prior: Prior, names: dict[str, None]) -> Prior:
    if not names:
        return prior
    if prior.sites.has_values:
        usable = jax.device_get(of_sites(_usable)(prior.sites, names, pilot(prior)))
    else:
        usable = _usable(prior.sites, names, jax.vmap(prior.simulate)(pilot_keys(_BATCH)))
    return Prior(prior.sites, {**prior.flags, **usable})


def _usable(sites: Sites, names: dict[str, None], batch: Values) -> dict[str, Bool[Array, ""]]:
    def log_jacobians(position: Position) -> Values:
        free = sites.expand(position)
        trace = sites.trace(free)
        return {
            name: sites.active_rows(site).select(site["value"], log_jacobian(site, free[name]), 0.0)
            for name, site in trace.items()
            if name in names
        }

    draws = jax.vmap(sites.compact)(batch)
    sizes = jax.vmap(log_jacobians)(draws)
    return {name: ~_is_vague(draws[name], sizes[name]) for name in names}


def _is_vague(draws: Float[Array, "n *site"], log_jacobians: Array) -> Bool[Array, ""]:
    """Under a log transform, the log Jacobian is the log of a draw's size."""
    draws = draws.reshape(len(draws), -1)
    sizes = jnp.sum(log_jacobians.reshape(len(draws), -1), axis=1) / draws.shape[1]
    far = ~(jnp.abs(sizes - jnp.mean(sizes)) < VAGUE_LOG_RANGE)
    clipped = (draws == draws.min(0, keepdims=True)) | (draws == draws.max(0, keepdims=True))
    shares = jnp.append(jnp.mean(clipped.astype(float), axis=0), jnp.mean(far.astype(float)))
    return jnp.max(shares) > _VAGUE_SHARE


def _misstated(prior: Prior, structure: Structure) -> list[str]:
    """The sites whose density is not that of their own draws."""
    latent, flags = structure.latent, prior.flags
    # Two sites of a `scan` may each be the other's parent, and then neither can be tested.
    is_tangled = len(prior.sites.summed) + sum(site.is_scanned for site in latent.values()) > 1
    names = [
        name
        for name, site in latent.items()
        if flags.get(name) and site.family not in TEXTBOOK and not (site.is_scanned and is_tangled)
    ]
    if not names:
        return []

    def log_densities(batch: PyTree) -> dict[str, Array]:
        terms = jax.device_get(_log_priors(prior, dict.fromkeys(names), batch))
        joint = (n for n in names if latent[n].is_scanned or not latent[n].is_scalar)
        return terms | {name: as_rows(terms[name]).sum(axis=1) for name in joint}

    found = check_sites(pilot(prior, NUM_DRAWS), log_densities, names)
    return [name for name in names if found[name].differs]


@of_sites
def _log_priors(prior: Prior, names: dict[str, None], batch: Values) -> Values:
    """Of each named site given its parents, unconstrained, row by row."""

    def one(simulated: Values) -> Values:
        trace, terms = prior.sites.trace(simulated), {}
        for name in names:
            site, free = trace[name], simulated[name]
            rows, other = prior.drawn_rows(site), by_row(site, log_stand_in(free))
            own = rows.bare.log_prob(site["value"]) + log_jacobian(site, free)
            terms[name] = rows.select(site["value"], own, other)
        return terms

    return jax.vmap(one)(batch)


def _fit(prior: Prior, names: list[str]) -> Distribution:
    """A start fitted to draws of the model, in which the named sites come from tables."""
    draws = jax.device_get(_draw_by_tables(prior, dict.fromkeys(names)))
    finite = np.isfinite(as_rows(draws)).all(axis=1)
    if finite.mean() < 0.5:
        raise ValueError(f"Most draws from the priors of {names} are not finite.")
    return fit_start({name: x[finite] for name, x in draws.items()})


@functools.partial(of_sites, is_heavy=True)
def _draw_by_tables(prior: Prior, names: dict[str, None]) -> Position:
    def other(site: Site, key: PRNGKeyArray) -> Array:
        return _from_table(site, key) if site["name"] in names else _stand_in(site, key)

    def draw(key: PRNGKeyArray) -> Position:
        return prior.sites.compact(prior.simulate(key, other))

    return jax.lax.map(draw, pilot_keys(_TABULATED_DRAWS), batch_size=_TABLES)


def _from_table(site: Site, key: PRNGKeyArray) -> Array:
    """Roughly a draw of a scalar prior given its parents, by inverting its tabulated density."""
    shape, onto, prior = shape_of(site), bijection(site), rows_of(site).bare
    knots, width = np.linspace(-_HALF_WIDTH, _HALF_WIDTH, _CELLS, retstep=True)

    def log_mass(knot: Array) -> Array:
        free = jnp.full(shape, jnp.sinh(knot))
        value = onto(free)
        density = prior.log_prob(value) + onto.log_abs_det_jacobian(free, value)
        return jnp.where(jnp.isfinite(density), density + jnp.log(jnp.cosh(knot)), -jnp.inf)

    log_masses = jax.vmap(log_mass)(jnp.asarray(knots))
    level, shift = jax.random.uniform(key, (2, *shape))
    below = jnp.cumsum(jax.nn.softmax(log_masses, axis=0), axis=0) < level[None]
    knot = (jnp.sum(below.astype(float), axis=0) + 2 * shift - 1) * float(width) - _HALF_WIDTH
    # A table that peaks at an end, of the grid or of the floats, is that of an improper density.
    padded = jnp.pad(log_masses, [(1, 1)] + [(0, 0)] * len(shape), constant_values=-jnp.inf)
    at_end = jnp.isinf(padded[:-2]) | jnp.isinf(padded[2:])
    is_improper = jnp.max(jnp.where(at_end, log_masses, -jnp.inf), 0) == jnp.max(log_masses, 0)
    return jnp.where(is_improper, _stand_in(site, key), jnp.sinh(knot))
