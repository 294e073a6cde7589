"""Warps with random coefficients."""

import numpy as np

from aimm_jax._base.staging import replace
from aimm_jax._mixture.warp import KNOT_SPACING, KNOTS, Coupling, Margins, Warp
from aimm_jax._mixture.warp_features import MOST_ROOTS


def random_warp(dimension, num_roots, seed):
    rng = np.random.default_rng(seed)
    roots = np.full(MOST_ROOTS, -1, np.int32)
    roots[:num_roots] = rng.permutation(dimension)[:num_roots]
    tilt = np.where(np.arange(dimension) == roots[0], 0, rng.normal(0, 0.3, dimension))
    plain = Coupling.standardising(rng.normal(0, 3, dimension), rng.lognormal(0, 1, dimension))
    coupling = replace(plain, roots=roots, tilt=tilt)

    def coefficients(sd):
        usable = coupling.usable.T
        chosen = usable & (rng.random(usable.shape) < 4 / usable.sum(axis=0))
        return np.where(chosen, rng.normal(0, sd, usable.shape), 0)

    coupling = replace(coupling, shifts=coefficients(0.1), log_scales=coefficients(0.002))
    constants = np.arange(len(coupling.shifts))[:, None] == 0
    coupling = replace(coupling, log_scales=coupling.log_scales + 0.5 * constants)
    slopes = rng.lognormal(0, 0.3, (dimension, len(KNOTS)))
    rises = KNOT_SPACING * (slopes[:, 1:] + slopes[:, :-1]) / 2
    values = KNOTS[0] + np.cumsum(np.pad(rises, ((0, 0), (1, 0))), axis=1)
    return Warp(coupling, Margins(values, slopes), np.True_)
