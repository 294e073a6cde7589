"""A NumPyro model in the form that `sample` takes, once it has passed the checks at its draws."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpyro import handlers
from numpyro.infer.util import compute_log_probs

from ..._base.staging import Partitioned, replace
from ..._base.traced import trace as trace_afresh
from ..._base.trees import float_dtype
from ..._target.model import Labels, Model
from ..periodic import with_periodic
from ..shared import Position, evidence_warning, warn
from .density import Sites, of_sites
from .draws import Observations, array_masks, constrain, split
from .site import (
    Faults,
    Trace,
    Values,
    bijection,
    borderline,
    in_any_row,
    is_discrete,
    is_jacobian_of,
    is_latent,
    latent_values,
    log_jacobian,
    log_terms,
    num_values,
    outside,
    rows_of,
    samples,
)
from .start import STAND_IN, Prior, choose_start, pilot_points
from .structure import Structure, depends, read_sites

# Our density is compared with NumPyro's at this many draws of the start.
_POINTS = 5
# A flat row that goes unread at one point is already improper. More points guard against a draw
# at which the density saturates.
_TRIAL_POINTS = 8


def read_model(
    model: Callable[..., object], args: tuple[Any, ...], kwargs: dict[str, Any], whole: bool = False
) -> Model:
    """`whole` keeps NumPyro's own position, whatever the data and wherever it is read."""
    with warnings.catch_warnings():
        # Ours is an error, which names the site.
        warnings.filterwarnings("ignore", "Out-of-support values")
        sites, structure = read_sites(model, (args, kwargs))
        latent = structure.latent
        drawable = (name for name, site in latent.items() if not (site.is_flat or site.no_sampler))
        flags = dict.fromkeys(drawable, np.ones((), bool))
        with jax.core.eval_context() if sites.has_values else contextlib.nullcontext():
            sites = _with_idle_rows(Prior(sites, flags), structure, whole)
            start = choose_start(Prior(sites, flags), structure)
            weighted = _check_density(start.prior) if sites.has_values else []

    faults = _evidence_faults(sites, structure, start.unnormalised, weighted)
    warn(*structure.unplated, evidence_warning(faults), *start.warnings)
    if structure.random:
        warn(
            f"The density of {', '.join(map(repr, structure.random))} depends on a random key, "
            "through `prng_key()`, the initial value of a `param`, or a hidden site. The key is "
            "held fixed, so the posterior is conditional on one arbitrary draw. To average over "
            "it, use `numpyro.sample`."
        )

    links = tuple((n, site.link) for n, site in latent.items() if site.link and n not in sites.rows)
    observations = Observations(sites, structure)
    read = Model(
        _logdensity,
        start.distribution,
        sites,
        constrain,
        Labels(structure.dims, has_evidence=not faults, links=links, supports=structure.supports),
        observations.log_likelihood,
        split=split,
        observations=observations,
        optional=tuple(name for name in sites.kept if name not in latent),
    )
    intervals = {n: shape for n, shape in sites.position_shapes.items() if latent[n].is_interval}
    return with_periodic(read, intervals, periodic=False if whole else None)


def _logdensity(position: Position, sites: Sites) -> Float[Array, ""]:
    return sites.log_target(position)


def _evidence_faults(
    sites: Sites, structure: Structure, unnormalised: list[str], weighted: list[str]
) -> dict[str, str]:
    """Why the integral of the density is no evidence, by site."""
    flat = (name for name in structure.masked if name not in sites.idle)
    faults = dict.fromkeys(
        flat, "is improper where it is masked, and starts from its prior unmasked"
    )
    for name, site in structure.latent.items():
        if site.is_flat:
            faults[name] = f"is improper, and starts from {STAND_IN}"
    faults |= dict.fromkeys(unnormalised, "has a prior that is not normalised")
    for name in weighted:
        faults[name] = (
            f"{faults.get(name, 'has a scaled prior')}, and is sampled as written (NumPyro's NUTS "
            "masks or scales its Jacobian too, and so has another posterior)"
        )
    return faults


def _with_idle_rows(prior: Prior, structure: Structure, whole: bool) -> Sites:
    """Find the masked rows that nothing reads, and take them out of the position.

    Without values, or if it must stay `whole`, only `obs_mask`'s count as idle, and they stay in.
    """
    sites = prior.sites
    fixed = [name for name, is_fixed in structure.masked.items() if is_fixed]
    idle = [name for name in fixed if name.endswith("_unobserved")]
    if whole or not sites.has_values or not fixed:
        return replace(sites, idle=tuple(idle))
    if doubtful := [name for name in fixed if name not in idle]:
        points = pilot_points(prior, _TRIAL_POINTS)
        read = {name for point in points for name in _read_at(sites, doubtful, point)}
        idle += [name for name in doubtful if name not in read]
    masks = jax.device_get(array_masks(sites))
    rows = {
        name: np.flatnonzero(masks[name]).astype(np.int32)
        for name in idle
        if name in structure.latent and not masks[name].all()
    }
    if all(name in rows and not len(rows[name]) for name in structure.latent):
        raise ValueError(f"Every row of {list(rows)} is masked, so there is nothing to sample.")
    return replace(sites, idle=tuple(idle), rows=rows)


def _read_at(sites: Sites, names: list[str], simulated: Values) -> set[str]:
    """The sites whose masked rows change some term when they move.

    One program gives the terms before and after, so that rounding cannot pass for a change.
    """
    values, moved = _move_masked_rows(sites, dict.fromkeys(names), simulated)
    before = jax.device_get(_terms(sites, values))

    def is_read(name: str) -> bool:
        after = jax.device_get(_terms(sites, values | {name: moved[name]}))
        return not all(np.array_equal(before[n], after[n], equal_nan=True) for n in before)

    return set(filter(is_read, names))


@of_sites
def _move_masked_rows(
    sites: Sites, names: dict[str, None], simulated: Values
) -> tuple[Values, Values]:
    trace, moved = sites.trace(simulated), {}
    for name in names:
        site, value = trace[name], trace[name]["value"]
        if is_discrete(site):
            other = (value + 1) % num_values(site)
        else:
            other = bijection(site)(simulated[name] + 1)
        moved[name] = rows_of(site).select(value, value, other)
    return latent_values(trace), moved


@of_sites
def _terms(sites: Sites, values: Values) -> Values:
    return compute_log_probs(sites.run, (), {}, values, sum_log_prob=False)[0]


def _check_density(prior: Prior) -> list[str]:
    """Refuse a model whose joint density is not what NUTS gets, or whose data are impossible.

    Returns the sites whose Jacobians differ: NUTS masks and scales them along with the prior.
    """
    sites, simulated = prior.sites, pilot_points(prior, _POINTS)
    points = [{n: x for n, x in point.items() if n not in sites.summed} for point in simulated]
    measured = [jax.device_get(_measure(sites, point)) for point in points]
    found = jax.tree.map(lambda *values: np.array(values), *measured)
    if names := [name for name, has_nan in found.has_nan.items() if has_nan.all()]:
        raise ValueError(
            f"The observations of {names} hold NaN. Drop those rows, or pass "
            "`obs_mask=~np.isnan(obs)` to impute them."
        )
    if suspects := [fault for fault, is_found in found.faults.items() if is_found.all()]:
        _refuse_fixed(sites, suspects, simulated[0])
    is_finite = np.isfinite(found.joint).any(axis=0)
    if not is_finite.any():
        return []
    size = sum(np.abs(theirs) for _, theirs in found.jacobians.values())
    if _differ(*found.joint, size=size):
        terms = jax.device_get(_measure_sites(sites, points[is_finite.argmax()]))
        names = [name for name, pair in terms.items() if _differ(*pair)]
        raise ValueError(
            f"Two evaluations of the model at one point disagree, at {names or list(terms)}. A "
            "model must be a pure function of its arguments and sites: look for random numbers "
            "from NumPy, or for state that it changes."
        )
    return [n for n, pair in found.jacobians.items() if n not in sites.idle and _differ(*pair)]


def _refuse_fixed(sites: Sites, suspects: list[tuple[str, str]], simulated: Values) -> None:
    """A wall that is a parameter is no fault, though few draws of a prior may clear the data."""

    def tests(sites: Sites, simulated: Values) -> Faults:
        trace = sites.trace(simulated)
        return outside(trace) | borderline(trace)

    varies = {}
    trace_afresh(
        lambda pair: varies.update(depends(functools.partial(tests, pair[0]), pair[1])),
        Partitioned((sites, simulated)),
    )
    for name, fault in suspects:
        if not varies[name, fault]:
            raise ValueError(
                f"Site {name!r} has observations outside the support of its distribution: some "
                f"{fault}. Labels count from 0, and counts are whole. Mask any rows that are "
                "padding. If the formula is meant for these values, write "
                f"`numpyro.factor({name!r}, fn.log_prob(obs))`, and give `fn` the argument "
                "`validate_args=False`."
            )


def _differ(ours: np.ndarray, theirs: np.ndarray, *, size: np.ndarray | float = 0.0) -> bool:
    """At most points where either is finite: at one, the density may have lost all its digits."""
    with np.errstate(invalid="ignore"):
        slack = np.sqrt(np.finfo(float_dtype()).eps) * (1 + size + np.fmin(abs(ours), abs(theirs)))
        close = np.abs(ours - theirs) <= slack
    return bool(2 * np.sum(close) < np.sum(np.isfinite(ours) | np.isfinite(theirs)))


def _as_nuts(sites: Sites, free: Position) -> tuple[Array, Trace]:
    with handlers.trace() as trace:
        energy = sites.potential_energy(free)
    return -energy, samples(trace)


class _Measured(NamedTuple):
    """Each pair is our value and NumPyro's. `has_nan` and `faults` are of the observations."""

    joint: tuple[Array, Array]
    jacobians: dict[str, tuple[Array, Array]]
    has_nan: dict[str, Bool[Array, ""]]
    faults: Faults


@of_sites
def _measure(sites: Sites, free: Position) -> _Measured:
    (joint, trace), (total, their_trace) = sites.evaluate(free), _as_nuts(sites, free)
    observed = {name: site for name, site in samples(trace).items() if not is_latent(site)}
    theirs = dict.fromkeys(free, jnp.zeros(()))
    for name, site in their_trace.items():
        if owners := [n for n in free if name not in trace and is_jacobian_of(name, n)]:
            theirs[max(owners, key=len)] += jnp.sum(log_terms(site))
    return _Measured(
        joint=(joint, total - sum(theirs.values())),
        jacobians={n: (jnp.sum(log_jacobian(trace[n], x)), theirs[n]) for n, x in free.items()},
        has_nan={n: in_any_row(s, jnp.isnan(jnp.asarray(s["value"]))) for n, s in observed.items()},
        faults=outside(trace) | borderline(trace, if_not_finite=True),
    )


@of_sites
def _measure_sites(sites: Sites, free: Position) -> dict[str, list[Array]]:
    ours, theirs = samples(sites.trace(free)), _as_nuts(sites, free)[1]
    return {n: [jnp.sum(log_terms(t[n])) for t in (ours, theirs)] for n in ours if n in theirs}
