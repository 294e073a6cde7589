"""The start of a NumPyro model: its prior where that can be drawn from, and is what it claims."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from ..._target.agreement import NUM_DRAWS, pilot_keys
from ..._target.fitted import as_rows, fit_start
from ..prior import Flags, Position, Prior, _is_vague, check_sites, log_stand_in
from .pilot import pilot
from .programs import of_sites
from .site import Site, bijection, by_row, log_jacobian, rows_of, shape_of
from .sites import Sites, Values, stand_in
from .survey import Survey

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


@dataclasses.dataclass
class Start:
    """`swapped` has, under the name of each replacement, why it was used for which sites.

    `unnormalised` are the sites whose density is not that of their draws.
    """

    distribution: Any
    flags: Flags
    swapped: dict[str, dict[str, str]]
    unnormalised: list[str]


def drawable(survey: Survey) -> list[str]:
    return [name for name, site in survey.latent.items() if not (site.is_flat or site.no_sampler)]


def choose_start(sites: Sites, survey: Survey, flags: Flags, has_values: bool) -> Start:
    """`flags` are raised for every `drawable` site."""
    absent = [name for name, rows in sites.rows.items() if not len(rows)]
    latent = {n: site for n, site in survey.latent.items() if n not in absent and not site.is_flat}
    bounded = [name for name, site in latent.items() if name in flags and site.link != "identity"]
    lacking = {name: site.no_sampler for name, site in latent.items() if site.no_sampler}
    if not has_values:
        # A start whose draws do not follow its density would bias the posterior.
        for name, site in latent.items():
            if not site.family.__module__.startswith("numpyro."):
                lacking.setdefault(
                    name, "cannot be checked against its draws while data are traced"
                )
        prior = Prior.of(sites, (name for name in flags if name not in lacking), bounded)
        return Start(prior, prior.flags, {STAND_IN: lacking}, [])

    if bounded:
        flags = flags | jax.device_get(_usable(sites, dict.fromkeys(bounded), pilot(sites, flags)))
    wrong = _misstated(sites, survey, flags)
    fitted = {name: why for name, why in lacking.items() if latent[name].is_scalar}
    replaced = {name: why for name, why in lacking.items() if name not in fitted}
    replaced |= {name: "is too vague" for name, flag in flags.items() if not flag}
    fitted |= dict.fromkeys(wrong, "has a density that is not that of its draws")
    start = _fit(sites, flags, list(fitted)) if fitted else Prior(sites, flags)
    return Start(start, flags, {STAND_IN: replaced, _FIT: fitted}, wrong)


@of_sites
def _usable(sites: Sites, names: dict[str, None], batch: Values) -> Flags:
    draws = jax.vmap(sites.compact)(sites.separate(batch)[0])
    log_jacobians = jax.vmap(sites.log_jacobians)(draws)
    return {name: ~_is_vague(draws[name], log_jacobians[name]) for name in names}


def _fit(sites: Sites, flags: Flags, names: list[str]) -> Any:
    draws = jax.device_get(_draw_by_tables(sites, flags, dict.fromkeys(names)))
    finite = np.isfinite(as_rows(draws)).all(axis=1)
    if finite.mean() < 0.5:
        raise ValueError(f"Most draws from the priors of {names} are not finite.")
    return fit_start({name: x[finite] for name, x in draws.items()})


def _misstated(sites: Sites, survey: Survey, flags: Flags) -> list[str]:
    """Two sites of a `scan` may each be the other's parent, and then neither can be tested."""
    is_tangled = len(sites.summed) + sum(site.is_scanned for site in survey.latent.values()) > 1
    names = [
        name
        for name, site in survey.latent.items()
        if flags.get(name) and site.family not in TEXTBOOK and not (site.is_scanned and is_tangled)
    ]
    if not names:
        return []

    def log_densities(batch: dict[str, Any]) -> dict[str, Array]:
        terms = jax.device_get(_log_priors(sites, flags, dict.fromkeys(names), batch))
        joint = (n for n in names if survey.latent[n].is_scanned or not survey.latent[n].is_scalar)
        return terms | {name: as_rows(terms[name]).sum(axis=1) for name in joint}

    found = check_sites(pilot(sites, flags, NUM_DRAWS), log_densities, names)
    return [name for name in names if found[name].differs]


@of_sites
def _log_priors(sites: Sites, flags: Flags, names: dict[str, None], batch: Values) -> Values:
    """Of each named site given its parents, unconstrained, row by row."""

    def one(simulated: Values) -> Values:
        trace, terms = sites.trace(*sites.separate(simulated)), {}
        for name in names:
            site, free = trace[name], simulated[name]
            rows, other = sites.drawn_rows(site, flags), by_row(site, log_stand_in(free))
            own = rows.bare.log_prob(site["value"]) + log_jacobian(site, free)
            terms[name] = rows.select(site["value"], own, other)
        return terms

    return jax.vmap(one)(batch)


@functools.partial(of_sites, is_heavy=True)
def _draw_by_tables(sites: Sites, flags: Flags, names: dict[str, None]) -> Position:
    def other(site: Site, key: PRNGKeyArray) -> Array:
        return _from_table(site, key) if site["name"] in names else stand_in(site, key)

    def draw(key: PRNGKeyArray) -> Position:
        return sites.compact(sites.separate(sites.simulate(key, flags, other))[0])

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
    return jnp.where(is_improper, stand_in(site, key), jnp.sinh(knot))
