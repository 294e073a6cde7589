"""A NumPyro model in the form that `sample` takes."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax.core
import numpy as np
from jaxtyping import Array, Float

from ..._base.staging import replace
from ..._target.model import Labels, Model
from ..periodic import with_periodic
from ..prior import Position, warn, warn_of_evidence, warn_of_start
from .arguments import hold, traceable_kinds
from .check import check_density
from .draws import constrain, split
from .masks import with_idle_rows
from .observations import Observations
from .pointwise import log_likelihood
from .sites import Sites
from .start import STAND_IN, choose_start, drawable
from .survey import Survey, survey


def read_model(
    model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any], whole: bool = False
) -> Model:
    """`whole` keeps NumPyro's own position, whatever the data and wherever it is read."""
    if not callable(model):
        raise TypeError(f"`model` must be a NumPyro model, which is a function; got {model!r}.")
    with warnings.catch_warnings():
        # Ours is an error, which names the site.
        warnings.filterwarnings("ignore", "Out-of-support values")
        sites, found = _read_sites(model, (args, kwargs))
        has_values = bool(sites.edition)
        flags = dict.fromkeys(drawable(found), np.ones((), bool))
        with jax.core.eval_context() if has_values else contextlib.nullcontext():
            sites = with_idle_rows(sites, found, flags, has_values and not whole)
            start = choose_start(sites, found, flags, has_values)
            weighted = check_density(sites, start.flags) if has_values else []

    _warn_of_shapes(found.unplated)
    no_evidence = _faults(sites, found, start.unnormalised, weighted)
    warn_of_evidence(no_evidence)
    for used, reasons in start.swapped.items():
        warn_of_start(reasons, used)
    _warn_of_keys(found.random)

    links = tuple(
        (name, site.link)
        for name, site in found.latent.items()
        if site.link and name not in sites.rows
    )
    labels = Labels(
        dims=found.dims, has_evidence=not no_evidence, links=links, supports=found.supports
    )
    pointwise = functools.partial(log_likelihood, sites if has_values else None, found)
    read = Model(
        _logdensity,
        start.distribution,
        sites,
        constrain,
        labels,
        pointwise,
        split=split,
        observations=Observations(sites, found),
        optional=tuple(name for name in sites.kept if name not in found.latent),
    )
    shapes = sites.position_shapes
    intervals = {name: shape for name, shape in shapes.items() if found.latent[name].is_interval}
    return with_periodic(read, intervals, periodic=False if whole else None)


def _read_sites(model: Callable[..., Any], arguments: Any) -> tuple[Sites, Survey]:
    """Trace as many of the arguments as the model allows."""

    def attempt(kinds: str) -> tuple[Sites, Survey]:
        sites = Sites(hold(model, arguments, kinds))
        found = survey(sites)
        return replace(sites, **found.layout), found

    *hopeful, last = traceable_kinds(arguments)
    for kinds in hopeful:
        # Code that needs a value may fail on a tracer in any way. A true error comes again below.
        with contextlib.suppress(Exception):
            return attempt(kinds)
    return attempt(last)


def _faults(
    sites: Sites, found: Survey, unnormalised: list[str], weighted: list[str]
) -> dict[str, str]:
    """Why the integral of the density is no evidence, by site."""
    flat = (name for name in found.masked if name not in sites.idle)
    faults = dict.fromkeys(
        flat, "is improper where it is masked, and starts from its prior unmasked"
    )
    for name, site in found.latent.items():
        if site.is_flat:
            faults[name] = f"is improper, and starts from {STAND_IN}"
    faults |= dict.fromkeys(unnormalised, "has a prior that is not normalised")
    for name in weighted:
        faults[name] = (
            f"{faults.get(name, 'has a scaled prior')}, and is sampled as written (NumPyro's NUTS "
            "masks or scales its Jacobian too, and so has another posterior)"
        )
    return faults


def _warn_of_shapes(sentences: list[str]) -> None:
    for sentence in sentences:
        warn(sentence)


def _warn_of_keys(names: list[str]) -> None:
    if names:
        warn(
            f"The density of {', '.join(map(repr, names))} depends on a random key, through "
            "`prng_key()`, the initial value of a `param`, or a hidden site. The key is held "
            "fixed, so the posterior is conditional on one arbitrary draw. To average over it, use "
            "`numpyro.sample`."
        )


def _logdensity(position: Position, sites: Sites) -> Float[Array, ""]:
    return sites.log_target(position)
