"""A NumPyro model as a density on its continuous latent sites, unconstrained.

The joint density is NumPyro's `log_density`. Added to it are the Jacobians, and what it takes to
make *idle* rows count for nothing: masked rows of a latent site that nothing reads, such as those
that `obs_mask` leaves behind the observed values. NumPyro gives them a flat density.
"""

import math
import zlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpyro import handlers
from numpyro.infer.util import log_density, potential_energy
from numpyro.primitives import Messenger

from ..._base.optional import require
from ..._base.staging import Partitioned
from ..._base.trees import float_dtype
from ..prior import AbstractSites, Flags, Position, draw_stand_in, log_stand_in
from .angles import OneTurn
from .outside import outside
from .private import circular_factor, is_scanned, own_name, scan_step
from .site import (
    Rows,
    Site,
    Trace,
    bijection,
    by_row,
    is_continuous,
    is_discrete,
    is_latent,
    latent_values,
    log_jacobian,
    num_values,
    rows_of,
    shape_of,
)

Values = dict[str, Array]
# Draws a site that has no sampler, on the unconstrained scale.
Drawer = Callable[[Site, PRNGKeyArray], Array]


def stand_in(site: Site, key: PRNGKeyArray) -> Array:
    return draw_stand_in(key, bijection(site).inverse_shape(shape_of(site)))


def _named_key(key: PRNGKeyArray, name: str) -> PRNGKeyArray:
    return jax.random.fold_in(key, np.uint32(zlib.crc32(name.encode())))


def site_key(key: PRNGKeyArray, site: Site) -> PRNGKeyArray:
    """Not `handlers.seed`, which would yield to one inside the model."""
    key, step = _named_key(key, site["name"]), None if is_scanned(site) else scan_step(site)
    return key if step is None else jax.random.fold_in(key, step)


def _any_value(site: Site) -> Array:
    return jnp.zeros(shape_of(site), int)


class _Settled(Messenger):
    """Answers `prng_key()` with one key, as NUTS does, and drops the terms of `unread` sites."""

    def __init__(self, key: PRNGKeyArray | None, unread: tuple[str, ...]) -> None:
        self.key, self.unread = key, unread
        super().__init__()

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "prng_key" and msg["value"] is None:
            msg["value"] = jax.random.key(0) if self.key is None else self.key
        elif msg["type"] == "sample" and own_name(msg) in self.unread:
            msg["fn"] = msg["fn"].mask(False)


class _PriorsAlone(Messenger):
    """Keeps the terms of the priors that the start draws from, unmasked and unscaled."""

    def __init__(self, sites: "Sites", flags: Flags) -> None:
        self.sites, self.flags = sites, flags
        super().__init__()

    def process_message(self, msg: Site) -> None:
        if msg["type"] != "sample":
            return
        rows, used = rows_of(msg), False
        if is_continuous(msg):
            used = self.sites.drawn_rows(msg, self.flags).mask
        elif is_discrete(msg):
            used = self.sites.priors_read_discrete
        msg["scale"], msg["intermediates"] = None, []
        msg["fn"] = rows.bare.mask(used).to_event(msg["fn"].event_dim - rows.bare.event_dim)


class Sites(AbstractSites):
    """A model with its data.

    A `free` dict has every continuous latent site, unconstrained and whole. A position differs in
    that it has only the flat `rows` of the sites listed there, whose other rows are idle. An `idle`
    site that is not listed keeps its idle rows, with the stand-in's density.

    Discrete latent sites are `summed` out, along axes from `enumeration_dim` leftward, or `unread`:
    no other site depends on them, so their probabilities sum to one. `kept` are a draw's sites.
    `angles` are the sites that `CircularReparam` made. `excused` are the faults of observations
    that depend on a summed site. `edition` stands for the model's trace when it was read, and is
    empty if any of its data are traced.
    """

    call: Partitioned
    rows: dict[str, Int[Array, " k"]] = eqx.field(default_factory=dict)
    shapes: tuple[tuple[str, tuple[int, ...], int], ...] = eqx.field(static=True, default=())
    idle: tuple[str, ...] = eqx.field(static=True, default=())
    summed: tuple[str, ...] = eqx.field(static=True, default=())
    unread: tuple[str, ...] = eqx.field(static=True, default=())
    priors_read_discrete: bool = eqx.field(static=True, default=False)
    enumeration_dim: int = eqx.field(static=True, default=-1)
    kept: tuple[str, ...] = eqx.field(static=True, default=())
    angles: tuple[str, ...] = eqx.field(static=True, default=())
    excused: frozenset[tuple[str, str]] = eqx.field(static=True, default=frozenset())
    edition: tuple[bytes, ...] = eqx.field(static=True, default=())

    @property
    def angle_factors(self) -> list[str | None]:
        return list(map(circular_factor, self.angles))

    @property
    def position_shapes(self) -> dict[str, tuple[int, ...]]:
        return {
            name: (len(self.rows[name]), *shape[num_batch:]) if name in self.rows else shape
            for name, shape, num_batch in self.shapes
            if name not in self.rows or len(self.rows[name])
        }

    def run(self, key: PRNGKeyArray | None = None) -> None:
        def fix(site: Site) -> Array | None:
            is_unread = site["type"] == "sample" and site["name"] in self.unread
            return _any_value(site) if is_unread else None

        model, (args, kwargs) = self.call.value
        with _Settled(key, self.unread), handlers.condition(condition_fn=fix), OneTurn(self.angles):
            model(*args, **kwargs)

    def enumerated(self) -> Callable[[], None]:
        funsor = _funsor()
        return funsor.enum(funsor.config_enumerate(self.run), self.enumeration_dim)

    def at(self, free: Position, discrete: Values | None = None) -> Messenger:
        """The model with its latent sites set. One that is not given is 0."""

        def constrain(site: Site) -> Array | None:
            if not is_latent(site):
                return None
            if is_discrete(site):
                return (discrete or {}).get(site["name"], _any_value(site))
            onto = bijection(site)
            shape = onto.inverse_shape(shape_of(site))
            value = free[site["name"]] if site["name"] in free else jnp.zeros(shape)
            step = scan_step(site)
            return onto(value[step] if step is not None and value.ndim > len(shape) else value)

        return handlers.substitute(self.run, substitute_fn=constrain)

    def trace(self, free: Position, discrete: Values | None = None) -> Trace:
        return handlers.trace(self.at(free, discrete)).get_trace()

    def trace_at(self, values: Values) -> Trace:
        """At constrained values."""
        return handlers.trace(handlers.substitute(self.at({}), values)).get_trace()

    def joint(self, values: Values, view: Messenger | None = None, summing: bool = True) -> Array:
        """NumPyro's log density at constrained values, seen through the handler `view`."""
        model, joint = self.run, log_density
        if summing and self.summed:
            model, joint = self.enumerated(), _funsor().log_density
            values = {name: x for name, x in values.items() if name not in self.summed}

        def viewed() -> None:
            with view or Messenger():
                model()

        return jnp.asarray(joint(viewed, (), {}, values)[0])

    def evaluate(self, free: Position) -> tuple[Float[Array, ""], Trace]:
        value, trace = log_density(self.at(free), (), {}, {})
        return self.joint(latent_values(trace)) if self.summed else jnp.asarray(value), trace

    def potential_energy(self, free: Position) -> Float[Array, ""]:
        """What NumPyro's NUTS would sample."""
        model = self.enumerated() if self.summed else self.run
        return jnp.asarray(potential_energy(model, (), {}, free, enum=bool(self.summed)))

    def expand(self, position: Position) -> Position:
        free = dict(position)
        for name, shape, num_batch in self.shapes:
            if name in self.rows:
                flat = jnp.zeros((math.prod(shape[:num_batch]), *shape[num_batch:]))
                if name in position:
                    flat = flat.at[self.rows[name]].set(position[name])
                free[name] = flat.reshape(shape)
        return free

    def compact(self, free: Position) -> Position:
        position = {name: x for name, x in free.items() if name not in self.rows}
        for name, shape, num_batch in self.shapes:
            if len(self.rows.get(name, ())):
                position[name] = free[name].reshape(-1, *shape[num_batch:])[self.rows[name]]
        return position

    def active_rows(self, site: Site) -> Rows:
        rows = rows_of(site)
        return rows if own_name(site) in self.idle else Rows(rows.bare, True)

    def drawn_rows(self, site: Site, flags: Flags) -> Rows:
        """Those that the start draws from the prior."""
        bare, active = self.active_rows(site)
        name = own_name(site)
        return Rows(bare, active & jnp.asarray(flags[name]) if name in flags else False)

    def _total(self, site: Site, free: Array, terms: Array) -> Array:
        """The sum of `terms` over active rows, and of the stand-in over a position's idle rows."""
        idle = 0.0 if site["name"] in self.rows else by_row(site, log_stand_in(free))
        return jnp.sum(self.active_rows(site).select(site["value"], terms, idle))

    def log_jacobian(self, free: Position, trace: Trace) -> Float[Array, ""]:
        terms = (self._total(trace[n], x, log_jacobian(trace[n], x)) for n, x in free.items())
        return jnp.asarray(sum(terms))

    def log_idle_values(self, trace: Trace) -> Float[Array, ""]:
        """What the idle rows of the summed sites add: the log of the number of their values."""
        total = jnp.zeros(())
        for site in (trace[name] for name in self.summed if name in self.idle):
            ones = jnp.ones(rows_of(site).shape(site["value"]))
            num_idle = jnp.sum(1 - rows_of(site).select(site["value"], ones, 0.0))
            total += num_idle * math.log(num_values(site))
        return total

    def log_target(self, position: Position) -> Float[Array, ""]:
        free = self.expand(position)
        total, trace = self.evaluate(free)
        total += self.log_jacobian(free, trace) - self.log_idle_values(trace)
        for fault, is_found in outside(trace).items():
            total = total if fault in self.excused else jnp.where(is_found, -jnp.inf, total)
        return jnp.where(self._rows_are_current(trace), total, jnp.nan) if self.rows else total

    def _rows_are_current(self, trace: Trace) -> Bool[Array, ""]:
        """They are not if a mask was edited in place after the model was read."""
        same = jnp.asarray(True)
        for name, listed in self.rows.items():
            rows = rows_of(trace[name])
            mask = jnp.broadcast_to(rows.mask, rows.shape(trace[name]["value"])).ravel()
            same &= (jnp.count_nonzero(mask) == len(listed)) & jnp.all(mask[listed])
        return same

    def simulate(self, key: PRNGKeyArray, flags: Flags, other: Drawer = stand_in) -> Values:
        """A draw of the start: `free`, with the values of the summed sites."""

        def draw(site: Site) -> Array | None:
            if not is_latent(site):
                return None
            own, size = site_key(key, site), site["kwargs"]["sample_shape"]
            if is_discrete(site):
                return site["fn"].sample(own, size)
            if site["name"] not in flags:
                return bijection(site)(other(site, own))
            rows = self.drawn_rows(site, flags)
            value = rows.bare.sample(own, size)
            return rows.select(value, value, bijection(site)(stand_in(site, own)))

        def unconstrain(site: Site) -> Array:
            if is_discrete(site):
                return site["value"]
            free = bijection(site).inv(site["value"]).astype(float_dtype())
            # A mask around a `scan` shows only now.
            idle = draw_stand_in(_named_key(key, f"idle rows of {site['name']}"), free.shape)
            return self.active_rows(site).select(site["value"], free, idle)

        trace = handlers.trace(handlers.substitute(self.run, substitute_fn=draw)).get_trace()
        return {name: unconstrain(site) for name, site in trace.items() if is_latent(site)}

    def separate(self, simulated: Values) -> tuple[Position, Values]:
        free = {name: x for name, x in simulated.items() if name not in self.summed}
        return free, {name: simulated[name] for name in self.summed}

    def draw(self, key: PRNGKeyArray, flags: Flags) -> Position:
        return self.compact(self.separate(self.simulate(key, flags))[0])

    def log_start(self, position: Position, flags: Flags) -> Float[Array, ""]:
        free = self.expand(position)
        trace = self.trace(free)
        view = _PriorsAlone(self, flags)
        total = self.joint(latent_values(trace), view, self.priors_read_discrete)
        for name, x in free.items():
            site = trace[name]
            terms = log_jacobian(site, x), by_row(site, log_stand_in(x))
            total += self._total(site, x, jnp.where(flags.get(name, False), *terms))
        return total

    def log_jacobians(self, position: Position) -> dict[str, Array]:
        free = self.expand(position)
        trace = self.trace(free)
        return {
            name: self.active_rows(site).select(site["value"], log_jacobian(site, free[name]), 0.0)
            for name, site in trace.items()
            if name in position
        }


def _funsor() -> Any:
    return require("numpyro.contrib.funsor", "numpyro", "A discrete latent site")
