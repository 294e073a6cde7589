"""The functions of the roots from which a coupling builds its shifts and log scales.

A root is measured in sds. Its neck or its long tail may lie on either side.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Room for several scale parameters with their means. The first few may also multiply each other.
MOST_ROOTS, INTERACTING = 8, 4
# Where a root's hinges bend, and over what half-width: finely where the mass is.
_BENDS = np.array([-6, -3.5, -2, -1.2, -0.4, 0.4, 1.2, 2, 3.5, 6])
_BEND_WIDTHS = np.array([2.5, 2, 1.2, 0.8, 0.8, 0.8, 0.8, 1.2, 2, 2.5])
# The midpoints of its steps, and the least and greatest rate at which they rise.
_MIDPOINTS, _RATES = np.array([-5.0, -2, 0, 2, 5]), (0.1, 4.0)
# A root counts as no farther out than this, so that a finite point has a finite image in float32.
FARTHEST = 40.0


def curves(values: Float[Array, "*batch"]) -> Float[Array, "*batch curves"]:
    """The value, its square, and smooth hinges that are exactly zero on one side or the other."""
    column = values.reshape(-1, 1)
    signs, widths = np.repeat([1.0, -1.0], len(_BENDS))[None], np.tile(_BEND_WIDTHS, 2)[None]
    past = signs * (column - np.tile(_BENDS, 2)[None])
    bent = jnp.clip(past + widths, 0, 2 * widths) ** 2 / (4 * widths)
    hinges = bent + jnp.maximum(past - widths, 0)
    return jnp.concatenate([column, column**2, hinges], axis=1).reshape(*values.shape, -1)


def own_features(
    roots: Float[Array, "n roots"], sds: Float[Array, " roots"]
) -> Float[Array, "n roots own"]:
    """Each root's curves, and logistic steps whose rate follows its sd.

    If the root is log τ, a step is τ² / (τ² + σ²) for some σ: the factor by which a prior of scale
    τ shrinks an effect. Down a neck it vanishes faster than τ, as no polynomial does.
    """
    rises = jnp.clip(sds, *_RATES)[None, :, None] * (roots[..., None] - _MIDPOINTS[None, None])
    # Each is small in the bulk, so that a fit can tell when no point bears on it.
    outward = np.copysign(1, _MIDPOINTS)[None, None]
    return jnp.concatenate([curves(roots), (1 + jnp.tanh(outward * rises)) / 2], axis=2)


def features(
    roots: Float[Array, "n roots"], sds: Float[Array, " roots"]
) -> Float[Array, "n features"]:
    """A constant, then root by root its own features and its products with the earlier roots.

    A product is one root times another, or times a step in it.
    """
    n = len(roots)
    own = own_features(jnp.clip(roots, -FARTHEST, FARTHEST), sds)
    lines, steps = own[..., :1], own[..., -len(_MIDPOINTS) :]
    parts = [jnp.ones_like(roots[:, :1])]
    for k in range(roots.shape[1]):
        parts.append(own[:, k])
        if 0 < k < INTERACTING:
            new, old = lines[:, k, None], lines[:, :k]
            products = new * old, new * steps[:, :k], old * steps[:, k, None]
            parts.append(jnp.concatenate(products, axis=2).reshape(n, -1))
    return jnp.concatenate(parts, axis=1)


# The places of each root's own features: after the constant, and after the earlier roots' products.
_NUM_OWN = 2 + 2 * len(_BENDS) + len(_MIDPOINTS)
_NUM_PRODUCTS = [k * (1 + 2 * len(_MIDPOINTS)) * (k < INTERACTING) for k in range(MOST_ROOTS - 1)]
_FIRSTS = 1 + _NUM_OWN * np.arange(MOST_ROOTS) + np.cumsum([0, *_NUM_PRODUCTS])
OWN = (_FIRSTS[:, None] + np.arange(_NUM_OWN)).astype(np.int32)
