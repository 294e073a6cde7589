"""What abstract runs of a model show of its sites, and which models are refused for it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import PRNGKeyArray, PyTree
from numpyro import handlers
from numpyro.primitives import Messenger

from ..._base.staging import Partitioned, replace
from ..._base.traced import trace as trace_afresh
from ..._base.trees import is_traced
from ..._target.model import Support
from ..prior import Position
from .angles import angle_supports, find_angles
from .outside import outside
from .private import is_scanned
from .programs import edition_of
from .shapes import check_shapes, loose_axes, unplated
from .site import (
    Site,
    Trace,
    bijection,
    dims,
    family,
    is_continuous,
    is_discrete,
    is_interval,
    is_latent,
    link,
    log_terms,
    rows_of,
    samples,
    support,
)
from .sites import Sites, Values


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
class Survey:
    """`layout` has static fields for `Sites`. `masked` says of each latent site that has a mask,
    and `masked_data` of each observed one, whether that is an array which the data alone decide."""

    layout: dict[str, Any]
    latent: dict[str, Latent]
    masked: dict[str, bool]
    masked_data: dict[str, bool]
    random: list[str]
    discrete_readers: set[str]
    dims: tuple[tuple[str, tuple[str, ...]], ...]
    supports: tuple[Support, ...]
    unplated: list[str]


def survey(sites: Sites) -> Survey:
    found = []
    traced = trace_afresh(lambda sites: found.append(_look_over(sites)), Partitioned(sites))
    if not is_traced((sites, traced)):
        found[0].layout["edition"] = edition_of(traced)
    return found[0]


class _Watch(Messenger):
    saw_key = False

    def process_message(self, msg: Site) -> None:
        self.saw_key |= msg["type"] == "prng_key"
        if msg["type"] == "plate" and msg["args"][1] not in (None, msg["args"][0]):
            raise ValueError(
                f"Plate {msg['name']!r} subsamples, which makes the density random. Drop its "
                "`subsample_size`."
            )


def _look_over(sites: Sites) -> Survey:
    watch = _Watch()
    with watch:
        trace = sites.trace({})
    if angles := find_angles(trace):
        sites = replace(sites, angles=angles)
        trace = sites.trace({})
    latent = {name: site for name, site in trace.items() if is_continuous(site)}
    if not latent:
        raise ValueError("The model has no continuous latent site, so there is nothing to sample.")
    check_shapes(trace)
    _evaluate_each(trace)
    free = {name: bijection(site).inv(site["value"]) for name, site in latent.items()}
    discrete = {name: site["value"] for name, site in trace.items() if is_discrete(site)}
    reads = _Reads(sites, free, discrete)

    readers = {name: reads.of_discrete(name) for name in discrete}
    unread = _unread(trace, readers)
    summed = tuple(name for name in discrete if name not in unread)
    moved = {name for found in readers.values() for name in found["value"]}
    if lost := [name for name in latent if name in moved]:
        raise ValueError(
            f"The support of {lost} depends on a discrete latent site, which is summed out. Draw "
            "it on a fixed support, and shift or scale the value in the model."
        )
    left_out = set()
    if any(why_no_sampler(trace[name]["fn"]) for name in unread):
        left_out = {x for name in unread for x in (name, *readers[name]["value"])}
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
        "priors_read_discrete": any(latent.keys() & readers[name]["prior"] for name in summed),
        "enumeration_dim": min((frame.dim or 0 for frame in frames), default=0) - 1,
        "kept": kept,
        "angles": angles,
        "excused": frozenset(fault for name in summed for fault in readers[name]["outside"]),
    }
    if summed:
        _check_enumeration(replace(sites, **layout), trace, free)

    masks = {n: rows_of(s) for n, s in samples(trace).items() if rows_of(s).mask is not True}
    varying = reads.of_latent()["mask"] if masks else set()
    is_fixed = {name: rows.has_array and name not in varying for name, rows in masks.items()}
    supports = {name: support(site) for name, site in latent.items()} | angle_supports(angles)
    return Survey(
        layout=layout,
        latent={name: _describe(site) for name, site in latent.items()},
        masked={name: x for name, x in is_fixed.items() if name in latent or name in summed},
        masked_data={name: x for name, x in is_fixed.items() if trace[name]["is_observed"]},
        random=sorted(reads.of_key()["term"]) if watch.saw_key else [],
        discrete_readers={reader for name in summed for reader in readers[name]["term"]},
        dims=tuple(
            (name, dims(site))
            for name, site in trace.items()
            if eqx.is_array(site.get("value")) and (name in kept or _keeps_its_rows(site))
        ),
        supports=tuple(supports.values()),
        unplated=unplated(trace),
    )


def _evaluate_each(trace: Trace) -> None:
    """This brings all that the densities read into the survey's trace, and so into the edition."""
    for name, site in samples(trace).items():
        try:
            log_terms(site)
        except (TypeError, ValueError) as error:
            raise ValueError(f"NumPyro cannot evaluate site {name!r}: {error}") from error


def _keeps_its_rows(site: Site) -> bool:
    """Whether it is data with no rows masked, whose plates therefore label it in ArviZ."""
    return (
        site["type"] == "sample" and family(site) is not dist.Unit and not rows_of(site).has_array
    )


class _Reads:
    """Which sites have a "term", an unmasked "prior", a "value" or a "mask" that reads an input,
    and which tests for observations "outside" their support do."""

    def __init__(self, sites: Sites, free: Position, discrete: Values) -> None:
        @jax.jit
        def parts(free: Position, discrete: Values, key: PRNGKeyArray) -> dict[str, Any]:
            trace = handlers.trace(sites.at(free, discrete)).get_trace(key)
            rows = {name: rows_of(site) for name, site in samples(trace).items()}
            return {
                "term": {name: log_terms(trace[name]) for name in rows},
                "prior": {n: rows[n].bare.log_prob(trace[n]["value"]) for n in free | discrete},
                "value": {
                    name: site["value"]
                    for name, site in trace.items()
                    if name in free or site["type"] == "deterministic"
                },
                "mask": {name: row.mask for name, row in rows.items()},
                "outside": outside(trace),
            }

        self.parts, self.free, self.discrete, self.key = parts, free, discrete, jax.random.key(0)

    def of_discrete(self, name: str) -> dict[str, set[Any]]:
        def parts(value: Any) -> Any:
            return self.parts(self.free, self.discrete | {name: value}, self.key)

        return self._names(parts, self.discrete[name])

    def of_latent(self) -> dict[str, set[Any]]:
        return self._names(lambda both: self.parts(*both, self.key), (self.free, self.discrete))

    def of_key(self) -> dict[str, set[Any]]:
        return self._names(lambda key: self.parts(self.free, self.discrete, key), self.key)

    @staticmethod
    def _names(parts: Callable[[Any], Any], argument: PyTree) -> dict[str, set[Any]]:
        return {
            kind: {name for name, flags in found.items() if any(jax.tree.leaves(flags))}
            for kind, found in depends(parts, argument).items()
        }


def depends(function: Callable[[Any], PyTree], argument: PyTree) -> PyTree:
    """Whether each output is computed from `argument`: just those gain an axis under `vmap`."""
    found = []

    @jax.custom_batching.custom_vmap
    def look(pair: Any) -> Any:
        return pair

    @look.def_vmap
    def _(size: int, batched: Any, pair: Any) -> Any:
        found.append(batched[0][1])
        return pair, batched[0]

    batch = jax.tree.map(lambda x: x[None], argument)
    jax.eval_shape(jax.vmap(lambda x: look((x, function(x)))), batch)
    return found[0]


def _unread(trace: Trace, readers: dict[str, dict[str, set[Any]]]) -> tuple[str, ...]:
    """The discrete sites that only others of their kind depend on, found from the last back."""
    unread: list[str] = []
    for name, found in reversed(readers.items()):
        if trace[name]["scale"] is None and found["term"] | found["prior"] <= {name, *unread}:
            unread.append(name)
    return tuple(unread)


def _check_enumeration(sites: Sites, trace: Trace, free: Position) -> None:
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
        link=link(site),
        is_flat=_is_flat(bare),
        no_sampler=why_no_sampler(bare),
        is_scalar=bare.event_dim == 0 and jnp.shape(site["value"]) == bare.batch_shape,
        is_interval=is_interval(site),
        is_scanned=is_scanned(site),
    )


def _is_flat(fn: Any) -> bool:
    if isinstance(fn, dist.ImproperUniform | dist.MaskedDistribution):
        return True
    return hasattr(fn, "base_dist") and _is_flat(fn.base_dist)


def why_no_sampler(fn: Any) -> str:
    try:
        fn.sample(jax.random.key(0))
    except NotImplementedError:
        return "has no sampler"
    except ImportError:
        return "has a sampler that needs another package"
    return ""
