"""Sites whose shapes suggest a mistake: a batch axis in no plate, or observations repeated."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from .private import is_scanned
from .site import Site, Trace, batch_shape, family, samples


def loose_axes(site: Site) -> list[int]:
    """The axes of the batch that are in no plate and no `scan`, counted from the right."""
    batch, plates = batch_shape(site), {frame.dim for frame in site["cond_indep_stack"]}
    axes = list(enumerate(batch, -len(batch)))[is_scanned(site) :]
    return [axis for axis, size in axes if size > 1 and axis not in plates]


def doubtful_shapes(trace: Trace) -> list[str]:
    """A sentence for each such site. They include all that NumPyro's own set-up warns of."""
    found = []
    for name, site in samples(trace).items():
        value, own = jnp.shape(site["value"]), tuple(site["fn"].shape())
        if any(a != b and 1 not in (a, b) for a, b in zip(value[::-1], own[::-1], strict=False)):
            raise ValueError(
                f"Site {name!r} has a value of shape {value}, but a distribution of shape {own}."
            )
        if _repeats_observations(site):
            found.append(
                f"Site {name!r} has observations of shape {value} and a distribution of shape "
                f"{own}. They broadcast to {np.broadcast_shapes(value, own)}, so each observation "
                "counts many times. Give both one shape, or every axis a plate."
            )
        elif site["cond_indep_stack"] and (axes := loose_axes(site)):
            found.append(
                f"Site {name!r} has a batch of shape {batch_shape(site)}, whose axis {axes[-1]} is "
                "in no plate. Check for a mistake in broadcasting, or add the plate."
            )
    return found


def _repeats_observations(site: Site) -> bool:
    """Unless plates declare every axis. A single value, such as `obs=0`, is meant for all."""
    if not site["is_observed"] or family(site) is dist.Unit or jnp.size(site["value"]) == 1:
        return False
    value, event_dim = jnp.shape(site["value"]), site["fn"].event_dim
    whole = np.broadcast_shapes(value, site["fn"].shape())
    padded = (1,) * (len(whole) - len(value)) + value
    axes = range(-len(whole) if loose_axes(site) else -event_dim, 0)
    return any(padded[axis] < whole[axis] for axis in axes)
