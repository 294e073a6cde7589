"""A NumPyro model as a density on its continuous latent sites, unconstrained."""

import contextlib
import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro import handlers
from numpyro.distributions import transforms
from numpyro.infer.util import log_density
from numpyro.primitives import Messenger

from .._base.optional import require
from .._base.staging import Partitioned, replace
from .._base.trees import float_dtype, is_traced
from .._problem.model import Labels, Model
from .prior import (
    AbstractSites,
    Flags,
    Position,
    Prior,
    draw_stand_in,
    log_stand_in,
    warn_of_improper,
)

Site = dict[str, Any]
Trace = dict[str, Site]

_LINKS: dict[type, str] = {transforms.IdentityTransform: "identity", transforms.ExpTransform: "log"}
# JAX's complaints about a tracer in place of a value derive from these.
_NEEDS_VALUES = (TypeError, IndexError)


def read_model(model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Model:
    if not callable(model):
        raise TypeError(f"`model` must be a NumPyro model, which is a function; got {model!r}.")
    sites, survey = _read_sites(model, (args, kwargs))
    warn_of_improper(survey.improper)
    sites = replace(sites, kept=survey.kept, enumeration_dim=survey.enumeration_dim)
    start = Prior.of(sites, survey.drawable, survey.bounded)
    labels = Labels(dims=survey.dims, has_evidence=not survey.improper, links=survey.links)
    return Model(_logdensity, start, sites, _constrain, labels)


def _read_sites(model: Callable[..., Any], arguments: Any) -> tuple["_Sites", "_Survey"]:
    """Trace as many of the arguments as the model allows.

    It may read sizes from its integer arrays, or hand any array to NumPy. Such arrays become part
    of the program.
    """

    def attempt(traced_kinds: str) -> tuple[_Sites, _Survey]:
        sites = _Sites(Partitioned((model, _hold(arguments, traced_kinds))))
        return sites, _survey(sites)

    for kinds in ("biufc", "fc"):
        with contextlib.suppress(*_NEEDS_VALUES):
            return attempt(kinds)
    return attempt("")


class _Constant:
    """A value that is compiled in, and so keys the cache by its contents."""

    def __init__(self, value: Any) -> None:
        array = np.array(value)
        self.value = array if eqx.is_array(value) else value
        self._key = (array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self._key == other._key


def _hold(arguments: Any, traced_kinds: str) -> Any:
    def hold(leaf: Any) -> Any:
        if is_traced(leaf):
            return leaf
        if isinstance(leaf, float):
            return np.asarray(leaf, float_dtype()) if "i" in traced_kinds else leaf
        if not eqx.is_array(leaf) or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        return leaf if leaf.dtype.kind in traced_kinds else _Constant(leaf)

    return jax.tree.map(hold, arguments)


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _is_continuous(site: Site) -> bool:
    return _is_latent(site) and not site["fn"].support.is_discrete


def _bijection(site: Site) -> Any:
    try:
        return transforms.biject_to(site["fn"].support)
    except NotImplementedError as error:
        raise ValueError(
            f"NumPyro has no map from real numbers onto the support of site {site['name']!r}, "
            f"{site['fn'].support}. Reparameterise it with `numpyro.handlers.reparam`."
        ) from error


def _prior_of(site: Site) -> Any:
    """With `obs_mask`, NumPyro leaves a latent value with no prior behind each observed one.
    Nothing reads those values, so giving them their prior changes nothing but makes them proper."""

    def unmask(fn: Any) -> Any:
        if isinstance(fn, dist.MaskedDistribution | dist.ExpandedDistribution):
            return unmask(fn.base_dist).expand(fn.batch_shape)
        return fn

    return unmask(site["fn"]) if site["name"].endswith("_unobserved") else site["fn"]


def _is_improper(fn: Any) -> bool:
    if isinstance(fn, dist.ImproperUniform | dist.MaskedDistribution):
        return True
    return hasattr(fn, "base_dist") and _is_improper(fn.base_dist)


class _SiteStart(dist.Distribution):
    """A site's prior if `flag` holds, else the stand-in, on the site's support."""

    def __init__(self, site: Site, flag: Any) -> None:
        self.prior, self.flag, self.bijection = _prior_of(site), flag, _bijection(site)
        super().__init__(self.prior.batch_shape, self.prior.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.prior.support

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = self.bijection.inverse_shape(self.shape(sample_shape))
        stand_in = self.bijection(draw_stand_in(key, shape))
        if self.flag is None:
            return stand_in
        return jnp.where(self.flag, self.prior.sample(key, sample_shape), stand_in)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        free = self.bijection.inv(value)
        num_batch = jnp.ndim(value) - self.event_dim
        terms = log_stand_in(free), -self.bijection.log_abs_det_jacobian(free, value)
        stand_in = sum(jnp.sum(x, tuple(range(num_batch, jnp.ndim(x)))) for x in terms)
        if self.flag is None:
            return jnp.asarray(stand_in)
        return jnp.where(self.flag, self.prior.log_prob(value), stand_in)


class _Posterior(Messenger):
    def process_message(self, msg: Site) -> None:
        if _is_continuous(msg):
            msg["fn"] = _prior_of(msg)


class _StartAlone(Messenger):
    """Drop the observations, factors and scales, which leaves a normalised density."""

    def __init__(self, fn: Callable[[], Any], flags: Flags) -> None:
        self.flags = flags
        super().__init__(fn)

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "sample":
            msg["scale"] = None
            if msg["is_observed"]:
                msg["fn"] = msg["fn"].mask(False)
            elif _is_continuous(msg):
                msg["fn"] = _SiteStart(msg, self.flags.get(msg["name"]))


class _Deterministics(Messenger):
    """Collects the deterministic sites, which the trace of an enumerated model leaves out."""

    def __init__(self, fn: Callable[[], Any]) -> None:
        super().__init__(fn)
        self.sites: Trace = {}

    def postprocess_message(self, msg: Site) -> None:
        if msg["type"] == "deterministic":
            self.sites[msg["name"]] = msg.copy()


class _Sites(AbstractSites):
    """`kept` are the sites of a draw. Discrete ones take axes from `enumeration_dim` leftward."""

    call: Partitioned
    kept: tuple[str, ...] = eqx.field(static=True, default=())
    enumeration_dim: int | None = eqx.field(static=True, default=None)

    def run(self) -> None:
        model, held = self.call.value
        args, kwargs = jax.tree.map(lambda x: x.value if isinstance(x, _Constant) else x, held)
        model(*args, **kwargs)

    def simulate(self, key: PRNGKeyArray, flags: Flags) -> Trace:
        def draw(site: Site) -> Array | None:
            if not _is_continuous(site):
                return None
            start, settings = _SiteStart(site, flags.get(site["name"])), site["kwargs"]
            return start.sample(settings["rng_key"], settings["sample_shape"])

        model = handlers.substitute(handlers.seed(self.run, key), substitute_fn=draw)
        return handlers.trace(model).get_trace()

    def evaluate(self, position: Position, view: Callable[..., Any]) -> tuple[Array, Trace]:
        """The log density of `view(model)` on the unconstrained scale, and the model's trace."""

        def constrain(site: Site) -> Array | None:
            if not _is_continuous(site):
                return None
            bijection, free = _bijection(site), position[site["name"]]
            step = site["infer"].get("_scan_current_index")
            if step is not None and free.ndim > len(bijection.inverse_shape(site["fn"].shape())):
                free = free[step]
            return bijection(free)

        model, joint = self.run, log_density
        if self.enumeration_dim is not None:
            funsor = require("numpyro.contrib.funsor", "numpyro", "A discrete latent site")
            model = funsor.enum(funsor.config_enumerate(model), self.enumeration_dim)
            joint = funsor.log_density
        model = _Deterministics(view(handlers.substitute(model, substitute_fn=constrain)))
        value, trace = joint(model, (), {}, {})
        trace = trace | model.sites
        log_jacobian = sum(map(jnp.sum, _log_jacobians(position, trace).values()))
        return jnp.asarray(value + log_jacobian), trace

    def draw(self, key: PRNGKeyArray, flags: Flags) -> Position:
        return _unconstrain(self.simulate(key, flags))

    def log_start(self, position: Position, flags: Flags) -> Float[Array, ""]:
        return self.evaluate(position, lambda model: _StartAlone(model, flags))[0]

    def log_jacobians(self, position: Position) -> dict[str, Array]:
        return _log_jacobians(position, self.evaluate(position, _Posterior)[1])


def _unconstrain(trace: Trace) -> Position:
    latent = filter(_is_continuous, trace.values())
    return {s["name"]: _bijection(s).inv(s["value"]).astype(float_dtype()) for s in latent}


def _log_jacobians(position: Position, trace: Trace) -> dict[str, Array]:
    return {
        name: _bijection(trace[name]).log_abs_det_jacobian(free, trace[name]["value"])
        for name, free in position.items()
    }


def _logdensity(position: Position, sites: _Sites) -> Float[Array, ""]:
    return sites.evaluate(position, _Posterior)[0]


def _constrain(position: Position, sites: _Sites) -> dict[str, Any]:
    trace = sites.evaluate(position, _Posterior)[1]
    return {name: trace[name]["value"] for name in sites.kept}


@dataclasses.dataclass
class _Survey:
    """What one abstract run of the model shows of its sites."""

    drawable: list[str]
    bounded: list[str]
    improper: list[str]
    kept: tuple[str, ...]
    dims: tuple[tuple[str, tuple[str, ...]], ...]
    links: tuple[tuple[str, str], ...]
    enumeration_dim: int | None


def _survey(sites: _Sites) -> _Survey:
    found = []
    jax.eval_shape(lambda sites: found.append(_look_over(sites)), sites)
    return found[0]


def _look_over(sites: _Sites) -> _Survey:
    key = jax.random.key(0)
    trace = sites.simulate(key, {})
    for site in trace.values():
        _check(site)
    latent = {name: site for name, site in trace.items() if _is_continuous(site)}
    if not latent:
        raise ValueError("The model has no continuous latent site, so there is nothing to sample.")
    discrete = [name for name, site in trace.items() if _is_latent(site) and name not in latent]
    frames = (frame for site in trace.values() for frame in site.get("cond_indep_stack", ()))
    enumeration_dim = min((f.dim or 0 for f in frames), default=0) - 1 if discrete else None
    try:
        if discrete and (loose := [name for name, site in trace.items() if _lacks_plate(site)]):
            raise ValueError(f"{loose} have a batch dimension that is in no plate")
        enumerating = replace(sites, enumeration_dim=enumeration_dim)
        summed = enumerating.evaluate(_unconstrain(trace), _Posterior)[1]
    except (ValueError, AssertionError, NotImplementedError, KeyError) as error:
        if not discrete:
            raise
        raise ValueError(
            f"NumPyro could not sum out the discrete sites {discrete}: {error}. Put every batch "
            "dimension in a plate, or sum them out in the model, as `MixtureSameFamily` does."
        ) from error

    def shapes(site: Site) -> Any:
        return jax.tree.map(jnp.shape, site.get("value"))

    # A value that depends on a discrete site gains an axis when that is enumerated.
    kept = tuple(
        name
        for name, site in trace.items()
        if name in latent
        or (site["type"] == "deterministic" and shapes(site) == shapes(summed.get(name, {})))
    )
    improper = [name for name, site in latent.items() if _is_improper(_prior_of(site))]
    return _Survey(
        drawable=[n for n, s in latent.items() if n not in improper and _can_draw(s, key)],
        bounded=[name for name, site in latent.items() if _link(site) != "identity"],
        improper=improper,
        kept=kept,
        dims=tuple((n, _dims(trace[n])) for n in kept if eqx.is_array(trace[n]["value"])),
        links=tuple((name, link) for name, site in latent.items() if (link := _link(site))),
        enumeration_dim=enumeration_dim,
    )


def _check(site: Site) -> None:
    if _is_latent(site) and not _is_continuous(site) and not site["fn"].has_enumerate_support:
        raise ValueError(
            f"Site {site['name']!r} is discrete, and NumPyro cannot enumerate its values. Observe "
            "it, sum it out in the model, or give it a finite support."
        )
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(
            f"Plate {site['name']!r} subsamples, which makes the density random. Drop its "
            "`subsample_size`."
        )


def _lacks_plate(site: Site) -> bool:
    """Enumeration would take such a dimension for one of its own. `scan` keeps its own books."""
    if site["type"] != "sample" or site.get("_control_flow_done"):
        return False
    fn, plates = site["fn"], {frame.dim for frame in site["cond_indep_stack"]}
    shape = np.broadcast_shapes(jnp.shape(site["value"]), fn.shape())
    batch = shape[: len(shape) - fn.event_dim]
    return any(size > 1 and dim not in plates for dim, size in enumerate(batch, -len(batch)))


def _can_draw(site: Site, key: PRNGKeyArray) -> bool:
    try:
        site["fn"].sample(key)
    except NotImplementedError:
        return False
    return True


def _link(site: Site) -> str | None:
    bijection = _bijection(site)
    while isinstance(bijection, transforms.IndependentTransform):
        bijection = bijection.base_transform
    return _LINKS.get(type(bijection))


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
