"""What abstract runs of a model show of its sites, and which models are refused for it."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import PyTree
from numpyro import handlers
from numpyro.distributions import constraints, transforms
from numpyro.primitives import Messenger

from ..._base.staging import Partitioned, replace
from ..._base.traced import fingerprint
from ..._base.traced import trace as trace_afresh
from ..._base.trees import float_dtype, is_traced
from ..._target.model import Support, support_of
from ..shared import Position
from .density import Sites
from .site import (
    Site,
    Trace,
    Values,
    batch_shape,
    bijection,
    check_shapes,
    circular_factor,
    family,
    innermost,
    is_circular,
    is_continuous,
    is_discrete,
    is_latent,
    is_scanned,
    log_terms,
    loose_axes,
    outside,
    rows_of,
    samples,
    walls_of,
    why_no_sampler,
)

# Data that rounding moves by over this share of their range have lost digits that may matter.
_MOST_ROUNDING = 1e-5
# The name of the model's random key, as an input beside its sites.
_KEY = "prng_key()"


@dataclasses.dataclass
class Latent:
    """A continuous latent site. `no_sampler` is why its prior cannot be drawn from, or empty."""

    family: type
    link: str | None
    is_flat: bool
    no_sampler: str
    is_scalar: bool
    is_interval: bool
    is_scanned: bool


@dataclasses.dataclass
class Structure:
    """`masked` says of each latent site that has a mask, and `masked_data` of each observed one,
    whether that is an array which the data alone decide. The terms of the `random` sites read a
    random key, and those of the `discrete_readers` a summed site. `unplated` are warnings."""

    latent: dict[str, Latent]
    masked: dict[str, bool]
    masked_data: dict[str, bool]
    random: list[str]
    discrete_readers: set[str]
    dims: tuple[tuple[str, tuple[str, ...]], ...]
    supports: tuple[Support, ...]
    unplated: list[str]


def read_sites(model: Callable[..., object], arguments: PyTree) -> tuple[Sites, Structure]:
    """The model, with as many of its arguments traced as it allows and the rest compiled in.

    A model may read sizes from its integer arrays, or hand any array to NumPy. NumPy must also do
    the arithmetic on values that JAX would round, such as dates that the model centres.
    """

    def attempt(kinds: str) -> tuple[Sites, Structure]:
        sites, found = Sites(_hold(model, arguments, kinds)), []
        traced = trace_afresh(lambda sites: found.append(_look_over(sites)), Partitioned(sites))
        layout, structure = found[0]
        if not is_traced((sites, traced)):
            numbers = *traced.constants, traced.scalars
            layout["digest"] = traced.form.digest, *map(fingerprint, numbers)
        return replace(sites, **layout), structure

    for kinds in () if any(map(_loses_digits, jax.tree.leaves(arguments))) else ("biufc", "fc"):
        # Code that needs a value may fail on a tracer in any way. A true error comes again below.
        with contextlib.suppress(Exception):
            return attempt(kinds)
    return attempt("")


def _hold(model: Callable[..., object], arguments: PyTree, kinds: str) -> Partitioned:
    """The call, in which the arrays of these `kinds` of dtype are data."""

    def is_data(leaf: Any) -> bool:
        if not eqx.is_array(leaf) or isinstance(leaf, np.ma.MaskedArray):
            return False
        is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return is_traced(leaf) or is_key or leaf.dtype.kind in kinds

    def as_array(leaf: object) -> object:
        return np.asarray(leaf, float_dtype()) if isinstance(leaf, float) and "i" in kinds else leaf

    return Partitioned((model, jax.tree.map(as_array, arguments)), is_data)


def _loses_digits(leaf: object) -> bool:
    if not isinstance(leaf, np.ndarray) or leaf.dtype.kind not in "iuf":
        return False
    narrow = jax.dtypes.canonicalize_dtype(leaf.dtype)
    if narrow == leaf.dtype or not (values := leaf[np.isfinite(leaf)]).size:
        return False
    with np.errstate(over="ignore"):
        rounding = np.max(np.abs(values.astype(narrow).astype(float) - values))
    return bool(rounding > _MOST_ROUNDING * (np.ptp(values) or np.abs(values).max()))


class _Watch(Messenger):
    """Notes a call of `prng_key()`, and refuses a plate that subsamples."""

    saw_key = False

    def process_message(self, msg: Site) -> None:
        self.saw_key |= msg["type"] == "prng_key"
        if msg["type"] == "plate" and msg["args"][1] not in (None, msg["args"][0]):
            raise ValueError(
                f"Plate {msg['name']!r} subsamples, which makes the density random. Drop its "
                "`subsample_size`."
            )


def _look_over(sites: Sites) -> tuple[dict[str, Hashable], Structure]:
    """The static fields for `Sites`, and the rest of what a trace shows."""
    watch = _Watch()
    with watch:
        trace = sites.trace({})
    if angles := _find_angles(trace):
        sites = replace(sites, angles=angles)
        trace = sites.trace({})
    latent = {name: site for name, site in trace.items() if is_continuous(site)}
    if not latent:
        raise ValueError("The model has no continuous latent site, so there is nothing to sample.")
    check_shapes(trace)
    _evaluate_each(trace)
    free = {name: bijection(site).inv(site["value"]) for name, site in latent.items()}
    discrete = {name: site["value"] for name, site in trace.items() if is_discrete(site)}
    readers_of = _reader_finder(sites, free | discrete)

    readers = {name: readers_of(name) for name in discrete}
    unread = _unread(trace, readers)
    summed = tuple(name for name in discrete if name not in unread)
    if lost := [name for name in latent if any(name in r.value for r in readers.values())]:
        raise ValueError(
            f"The support of {lost} depends on a discrete latent site, which is summed out. Draw "
            "it on a fixed support, and shift or scale the value in the model."
        )
    left_out = set()
    if any(why_no_sampler(trace[name]["fn"]) for name in unread):
        left_out = {x for name in unread for x in (name, *readers[name].value)}
    kept = tuple(
        name
        for name, site in trace.items()
        if (is_latent(site) or site["type"] == "deterministic") and name not in left_out
    )
    frames = (frame for site in trace.values() for frame in site.get("cond_indep_stack", ()))
    layout = {
        "shapes": tuple(
            (name, free[name].shape, len(rows_of(site).shape(site["value"])))
            for name, site in latent.items()
        ),
        "summed": summed,
        "unread": unread,
        "priors_read_discrete": any(latent.keys() & readers[name].prior for name in summed),
        "enumeration_dim": min((frame.dim or 0 for frame in frames), default=0) - 1,
        "kept": kept,
        "angles": angles,
        "excused": frozenset(fault for name in summed for fault in readers[name].outside),
    }
    if summed:
        _check_enumeration(replace(sites, **layout), trace, free)

    masks = {n: rows_of(s) for n, s in samples(trace).items() if rows_of(s).mask is not True}
    varying = readers_of(*free, *discrete).mask if masks else set()
    is_fixed = {name: rows.has_array and name not in varying for name, rows in masks.items()}
    return layout, Structure(
        latent={name: _describe(site) for name, site in latent.items()},
        masked={name: x for name, x in is_fixed.items() if name in latent or name in summed},
        masked_data={name: x for name, x in is_fixed.items() if trace[name]["is_observed"]},
        random=sorted(readers_of(_KEY).term) if watch.saw_key else [],
        discrete_readers={reader for name in summed for reader in readers[name].term},
        dims=tuple(
            (name, _dims(site))
            for name, site in trace.items()
            if eqx.is_array(site.get("value")) and (name in kept or _keeps_its_rows(site))
        ),
        supports=_supports(latent, angles),
        unplated=_unplated(trace),
    )


def _find_angles(trace: Trace) -> tuple[str, ...]:
    """The sites that `CircularReparam` made."""
    names = tuple(
        name
        for name, site in samples(trace).items()
        if family(site) is dist.ImproperUniform and circular_factor(name) in trace
    )
    if scanned := [name for name in names if is_scanned(trace[name])]:
        raise ValueError(
            f"`CircularReparam` makes {scanned} improper inside a `scan`. Drop it: an angle is "
            "sampled as it is."
        )
    return names


def _evaluate_each(trace: Trace) -> None:
    """This brings all that the densities read into the trace, and so into the digest."""
    for name, site in samples(trace).items():
        try:
            log_terms(site)
        except (TypeError, ValueError) as error:
            raise ValueError(f"NumPyro cannot evaluate site {name!r}: {error}") from error


class _Readers(NamedTuple):
    """The sites that read some input: in their `term` of the density, their unmasked `prior`, their
    `value` or their `mask`. And the tests for observations `outside` their support that do."""

    term: set[str]
    prior: set[str]
    value: set[str]
    mask: set[str]
    outside: set[tuple[str, str]]


def _reader_finder(sites: Sites, point: Values) -> Callable[..., _Readers]:
    """A function from the names of latent sites, or `_KEY`, to their readers. It traces once."""
    inputs = point | {_KEY: jax.random.key(0)}

    @jax.jit
    def parts(inputs: Values) -> tuple[PyTree, ...]:
        trace = handlers.trace(sites.at(inputs)).get_trace(inputs[_KEY])
        rows = {name: rows_of(site) for name, site in samples(trace).items()}
        valued = (n for n, s in trace.items() if is_continuous(s) or s["type"] == "deterministic")
        return (
            {name: log_terms(trace[name]) for name in rows},
            {name: rows[name].bare.log_prob(trace[name]["value"]) for name in point},
            {name: trace[name]["value"] for name in valued},
            {name: row.mask for name, row in rows.items()},
            outside(trace),
        )

    def readers(*names: str) -> _Readers:
        found = depends(lambda moved: parts(inputs | moved), {name: inputs[name] for name in names})
        return _Readers(*({n for n in part if any(jax.tree.leaves(part[n]))} for part in found))

    return readers


def depends(function: Callable[[PyTree], PyTree], argument: PyTree) -> PyTree:
    """Whether each output is computed from `argument`: just those gain an axis under `vmap`."""
    found = []

    @jax.custom_batching.custom_vmap
    def look(pair: PyTree) -> PyTree:
        return pair

    @look.def_vmap
    def _(size: int, batched: list[PyTree], pair: PyTree) -> tuple[PyTree, PyTree]:
        found.append(batched[0][1])
        return pair, batched[0]

    batch = jax.tree.map(lambda x: x[None], argument)
    jax.eval_shape(jax.vmap(lambda x: look((x, function(x)))), batch)
    return found[0]


def _unread(trace: Trace, readers: dict[str, _Readers]) -> tuple[str, ...]:
    """The discrete sites that only others of their kind depend on, found from the last back."""
    unread: list[str] = []
    for name, found in reversed(readers.items()):
        if trace[name]["scale"] is None and found.term | found.prior <= {name, *unread}:
            unread.append(name)
    return tuple(unread)


def _check_enumeration(sites: Sites, trace: Trace, free: Position) -> None:
    """Refuse the discrete sites that NumPyro cannot sum out, or would sum out wrongly."""
    for name in sites.summed:
        fn = trace[name]["fn"]
        if not fn.has_enumerate_support:
            raise ValueError(
                f"Site {name!r} is discrete, and NumPyro cannot enumerate its values. Observe it, "
                "sum it out in the model, or give it a finite support."
            )
        low = getattr(fn.support, "lower_bound", 0)
        if family(trace[name]) is dist.DiscreteUniform and (is_traced(low) or np.any(low)):
            raise ValueError(
                f"NumPyro enumerates site {name!r} from 0, whatever its lower bound. Write "
                f"`low + numpyro.sample({name!r}, dist.DiscreteUniform(0, high - low))`."
            )
    try:
        # Enumeration would take such an axis for one of its own. `scan` keeps its own books.
        if loose := [n for n, s in samples(trace).items() if loose_axes(s) and not is_scanned(s)]:
            raise ValueError(f"{loose} have a batch dimension that is in no plate")
        sites.potential_energy(free)
    except (ValueError, AssertionError, RuntimeError, KeyError) as error:
        raise ValueError(
            f"NumPyro could not sum out the discrete sites {list(sites.summed)}: "
            f"{str(error).rstrip('.') or type(error).__name__}. Put every batch dimension in a "
            "plate, or sum them out in the model, as `MixtureSameFamily` does."
        ) from error


def _describe(site: Site) -> Latent:
    if family(site) is dist.Delta:
        raise ValueError(
            f"Site {site['name']!r} is a point mass, which has no density. Use "
            "`numpyro.deterministic` for it."
        )
    bare = rows_of(site).bare
    return Latent(
        family=family(site),
        link=_link(site),
        is_flat=_is_flat(bare),
        no_sampler=why_no_sampler(bare),
        is_scalar=bare.event_dim == 0 and jnp.shape(site["value"]) == bare.batch_shape,
        is_interval=isinstance(innermost(bare.support), constraints.interval),
        is_scanned=is_scanned(site),
    )


def _is_flat(fn: dist.Distribution) -> bool:
    if isinstance(fn, dist.ImproperUniform | dist.MaskedDistribution):
        return True
    return (base := getattr(fn, "base_dist", None)) is not None and _is_flat(base)


def _link(site: Site) -> str | None:
    found = bijection(site)
    while isinstance(found, transforms.IndependentTransform):
        found = found.base_transform
    return {transforms.IdentityTransform: "identity", transforms.ExpTransform: "log"}.get(
        type(found)
    )


def _supports(latent: Trace, angles: tuple[str, ...]) -> tuple[Support, ...]:
    """An angle of `CircularReparam`'s wraps under its own name, and that of the site it is for."""
    found = {}
    for name, site in latent.items():
        walls = walls_of(rows_of(site).bare.support)
        found[name] = support_of(name, jnp.shape(site["value"]), walls, is_circular(site))
    for name in (*angles, *(angle.removesuffix("_unwrapped") for angle in angles)):
        found[name] = support_of(name, (), (-math.pi, math.pi), True)
    return tuple(found.values())


def _dims(site: Site) -> tuple[str, ...]:
    """Each axis takes the name of its plate, if it has one."""
    shape = jnp.shape(site["value"])
    names = [f"{site['name']}_dim_{i}" for i in range(len(shape))]
    num_batch = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
    for frame in site.get("cond_indep_stack", ()):
        axis = -1 if frame.dim is None else num_batch + frame.dim
        if axis >= 0 and shape[axis] == frame.size:
            names[axis] = frame.name
    return tuple(names)


def _keeps_its_rows(site: Site) -> bool:
    """Whether it is data with no rows masked, whose plates therefore label it in ArviZ."""
    return (
        site["type"] == "sample" and family(site) is not dist.Unit and not rows_of(site).has_array
    )


def _unplated(trace: Trace) -> list[str]:
    """A sentence for each site that has a plate, and an axis in none. NumPyro warns of it too."""
    return [
        f"Site {name!r} has a batch of shape {batch_shape(site)}, whose axis {axes[-1]} is in no "
        "plate. Each element counts once. Add the plate if the axis is meant."
        for name, site in samples(trace).items()
        if site["cond_indep_stack"] and (axes := loose_axes(site))
    ]
