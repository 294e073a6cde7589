"""A NumPyro model as a density on its continuous latent sites, unconstrained.

The joint density is NumPyro's `log_density`. Added to it are the Jacobians, and what it takes to
make *idle* rows count for nothing: masked rows of a latent site that nothing reads, such as those
that `obs_mask` leaves behind the observed values. NumPyro gives them a flat density.
"""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree
from numpyro import handlers
from numpyro.infer.util import log_density, potential_energy
from numpyro.primitives import Messenger

from ..._base.optional import require
from ..._base.programs import bookkeeping, compiled
from ..._base.staging import Partitioned
from ..._base.traced import Traced
from ..._base.traced import trace as trace_afresh
from ..shared import STAND_IN_SCALE, Position
from .site import (
    Rows,
    Site,
    Trace,
    Values,
    bijection,
    by_row,
    circular_factor,
    is_discrete,
    is_latent,
    latent_values,
    log_jacobian,
    num_values,
    outside,
    own_name,
    rows_of,
    scan_step,
    shape_of,
)

P = ParamSpec("P")
T = TypeVar("T")

# A model has about four programs that check it, and a user seldom goes back more than 16 models.
_KEPT = 64


def log_stand_in(value: Array) -> Array:
    """The density of N(0, 2²), element by element."""
    return jax.scipy.stats.norm.logpdf(value, scale=STAND_IN_SCALE)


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


class _OneTurn(Messenger):
    """`CircularReparam` repeats an angle's density along the line, with no finite integral.

    This gives each such angle a uniform prior on (−π, π), and takes its constant out of the factor.
    """

    def __init__(self, angles: tuple[str, ...]) -> None:
        self.angles, self.constants = angles, {}
        super().__init__()

    def process_message(self, msg: Site) -> None:
        if msg["type"] != "sample":
            return
        if msg["name"] in self.angles:
            bare, mask = rows_of(msg)
            fn = dist.Uniform(-math.pi, math.pi).expand(bare.shape()).to_event(bare.event_dim)
            size = math.prod(bare.event_shape)
            self.constants[circular_factor(msg["name"])] = size * math.log(2 * math.pi)
        elif msg["name"] in self.constants:
            bare, mask = rows_of(msg)
            fn = dist.Unit(bare.log_prob(msg["value"]) + self.constants[msg["name"]])
        else:
            return
        msg["fn"] = fn.mask(mask)


class Sites(eqx.Module):
    """A model with its data.

    A `free` dict has every continuous latent site, unconstrained and whole. A position differs in
    that it has only the flat `rows` of the sites listed there, whose other rows are idle. An `idle`
    site that is not listed keeps its idle rows, with the stand-in's density.

    Discrete latent sites are `summed` out, along axes from `enumeration_dim` leftward, or `unread`:
    no other site depends on them, so their probabilities sum to one. `kept` are a draw's sites.
    `angles` are the sites that `CircularReparam` made. `excused` are the faults of observations
    that depend on a summed site. `digest` stands for the model's trace when it was read: its code,
    and every number that is not among its arguments. It is empty if any of the data are traced.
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
    digest: tuple[bytes, ...] = eqx.field(static=True, default=())

    @property
    def has_values(self) -> bool:
        return bool(self.digest)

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
        with (
            _Settled(key, self.unread),
            handlers.condition(condition_fn=fix),
            _OneTurn(self.angles),
        ):
            model(*args, **kwargs)

    def enumerated(self) -> Callable[[], None]:
        funsor = _funsor()
        return funsor.enum(funsor.config_enumerate(self.run), self.enumeration_dim)

    def at(self, free: Values) -> Messenger:
        """The model with its latent sites set, discrete ones too. One that is not given is 0."""

        def constrain(site: Site) -> Array | None:
            if not is_latent(site):
                return None
            if is_discrete(site):
                return free.get(site["name"], _any_value(site))
            onto = bijection(site)
            shape = onto.inverse_shape(shape_of(site))
            value = free[site["name"]] if site["name"] in free else jnp.zeros(shape)
            step = scan_step(site)
            return onto(value[step] if step is not None and value.ndim > len(shape) else value)

        return handlers.substitute(self.run, substitute_fn=constrain)

    def trace(self, free: Values) -> Trace:
        return handlers.trace(self.at(free)).get_trace()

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
        """The joint log density without Jacobians, and the model's trace."""
        value, trace = log_density(self.at(free), (), {}, {})
        return self.joint(latent_values(trace)) if self.summed else jnp.asarray(value), trace

    def potential_energy(self, free: Position) -> Float[Array, ""]:
        """What NumPyro's NUTS would sample."""
        model = self.enumerated() if self.summed else self.run
        return jnp.asarray(potential_energy(model, (), {}, free, enum=bool(self.summed)))

    def expand(self, position: Position) -> Position:
        """The `free` dict of a position, with zeros in the idle rows."""
        free = dict(position)
        for name, shape, num_batch in self.shapes:
            if name in self.rows:
                flat = jnp.zeros((math.prod(shape[:num_batch]), *shape[num_batch:]))
                if name in position:
                    flat = flat.at[self.rows[name]].set(position[name])
                free[name] = flat.reshape(shape)
        return free

    def compact(self, free: Values) -> Position:
        """The inverse of `expand`. It drops any summed site too."""
        position = {n: x for n, x in free.items() if n not in (*self.rows, *self.summed)}
        for name, shape, num_batch in self.shapes:
            if len(self.rows.get(name, ())):
                position[name] = free[name].reshape(-1, *shape[num_batch:])[self.rows[name]]
        return position

    def active_rows(self, site: Site) -> Rows:
        rows = rows_of(site)
        return rows if own_name(site) in self.idle else Rows(rows.bare, True)

    def total(self, site: Site, free: Array, terms: Array) -> Array:
        """The sum of `terms` over active rows, and of the stand-in over a position's idle rows."""
        idle = 0.0 if site["name"] in self.rows else by_row(site, log_stand_in(free))
        return jnp.sum(self.active_rows(site).select(site["value"], terms, idle))

    def log_jacobian(self, free: Position, trace: Trace) -> Float[Array, ""]:
        terms = (self.total(trace[n], x, log_jacobian(trace[n], x)) for n, x in free.items())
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
        """log p(x, data) + log |dx/dy| at the position y, with the discrete sites summed out."""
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


def _funsor() -> ModuleType:
    return require("numpyro.contrib.funsor", "numpyro", "A discrete latent site")


def of_sites(function: Callable[P, T], is_heavy: bool = False) -> Callable[P, T]:
    """`jax.jit`, for a function of concrete `Sites`, whose `digest` says when to trace it again.

    JAX's own cache would hold its copies of the model's NumPy arrays, and give those to every later
    trace, whatever was edited since.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten((args, kwargs))
        like = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in map(jax.typeof, leaves))
        traced = _trace(function, structure, like, jax.dtypes.canonicalize_dtype(float))
        return (_run_heavy if is_heavy else _run)(traced, leaves)

    return call


@functools.lru_cache(_KEPT)
def _trace(
    function: Callable[..., PyTree],
    structure: Any,
    like: tuple[jax.ShapeDtypeStruct, ...],
    precision: np.dtype,
) -> Traced:
    def flat(_: None, leaves: list[Array]) -> PyTree:
        args, kwargs = structure.unflatten(leaves)
        return function(*args, **kwargs)

    return trace_afresh(flat, Partitioned(None), list(like))


def _apply(traced: Traced, leaves: list[Array]) -> PyTree:
    return traced(leaves)


_run, _run_heavy = bookkeeping(_apply), compiled(_apply)
