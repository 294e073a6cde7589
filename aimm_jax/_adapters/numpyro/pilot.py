"""Draws of a model's start for every check, from one program: samplers are slow to compile."""

import jax
import numpy as np

from ..prior import Flags
from .programs import of_sites
from .sites import Sites, Values

BATCH = 256


def pilot(sites: Sites, flags: Flags, num: int = BATCH) -> Values:
    """`num` results of `sites.simulate` along a leading axis, the same in every run."""
    batches = [_batch(sites, flags, seed) for seed in range(-(-num // BATCH))]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:num], *batches)


def pilot_points(sites: Sites, flags: Flags, num: int) -> list[Values]:
    batch = pilot(sites, flags, num)
    return [{name: x[i, ...] for name, x in batch.items()} for i in range(num)]


@of_sites
def _batch(sites: Sites, flags: Flags, seed: int) -> Values:
    # Some samplers need Threefry.
    keys = jax.random.split(jax.random.key(seed, impl="threefry2x32"), BATCH)
    return jax.vmap(lambda key: sites.simulate(key, flags))(keys)
