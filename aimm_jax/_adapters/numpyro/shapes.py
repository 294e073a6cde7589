"""Sites whose shapes suggest a mistake: a batch axis in no plate, or observations repeated."""

import math

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from .private import is_scanned
from .site import Site, Trace, batch_shape, family, rows_of, samples


def loose_axes(site: Site) -> list[int]:
    """The axes of the batch that are in no plate and no `scan`, counted from the right."""
    batch, plates = batch_shape(site), {frame.dim for frame in site["cond_indep_stack"]}
    axes = list(enumerate(batch, -len(batch)))[is_scanned(site) :]
    return [axis for axis, size in axes if size > 1 and axis not in plates]


def check_shapes(trace: Trace) -> None:
    for name, site in samples(trace).items():
        value, own = jnp.shape(site["value"]), tuple(site["fn"].shape())
        if any(a != b and 1 not in (a, b) for a, b in zip(value[::-1], own[::-1], strict=False)):
            raise ValueError(
                f"Site {name!r} has a value of shape {value}, but a distribution of shape {own}."
            )
        if not site["is_observed"] or rows_of(site).mask is False:
            continue
        event_dim = site["fn"].event_dim
        weights = (*jnp.shape(1 if site["scale"] is None else site["scale"]), *[1] * event_dim)
        whole = np.broadcast_shapes(value, own, weights)
        if family(site) is dist.Unit:
            value, own, whole, event_dim = value[:-1], own[:-1], whole[:-1], 0
        if _repeats(site, value, whole, event_dim):
            raise ValueError(
                f"Site {name!r} has observations of shape {value} and a distribution of shape "
                f"{own}. With any scale they broadcast to {whole}, so each observation counts many "
                "times. Give them one shape. If that is meant, give every axis a plate, or write "
                "the repeats out with `jnp.broadcast_to`."
            )


def _repeats(site: Site, value: tuple[int, ...], whole: tuple[int, ...], event_dim: int) -> bool:
    """Unless plates declare every axis. A single value, such as `obs=0`, is meant for all.

    So is one at each step of a `scan`, unless it meets as many values as there are steps.
    """
    is_by_step = is_scanned(site) and math.prod(value[1:]) == 1 and whole[0] not in whole[1:]
    if math.prod(value) == 1 or is_by_step:
        return False
    padded = (1,) * (len(whole) - len(value)) + value
    is_declared = not loose_axes(site) and whole[: len(whole) - event_dim] == batch_shape(site)
    axes = range(-event_dim if is_declared else -len(whole), 0)
    return any(padded[axis] < whole[axis] for axis in axes)


def unplated(trace: Trace) -> list[str]:
    """A sentence for each site that has a plate, and an axis in none. NumPyro warns of it too."""
    return [
        f"Site {name!r} has a batch of shape {batch_shape(site)}, whose axis {axes[-1]} is in no "
        "plate. Each element counts once. Add the plate if the axis is meant."
        for name, site in samples(trace).items()
        if site["cond_indep_stack"] and (axes := loose_axes(site))
    ]
