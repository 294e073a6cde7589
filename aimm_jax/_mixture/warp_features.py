"""The functions of the roots from which a coupling builds its shifts and log scales.

A root is measured in sds. Its neck or its long tail may lie on either side.
"""

import numpy as np
from jaxtyping import Bool, Float

from .._base.portable import Values, arrays
from .._base.staging import is_eager

# Room for several scale parameters with their means. The first few may also multiply each other.
MOST_ROOTS, INTERACTING = 8, 4
# Where a root's hinges bend, and over what half-width: finely where the mass is.
_BENDS = np.array([-6, -3.5, -2, -1.2, -0.4, 0.4, 1.2, 2, 3.5, 6])
_BEND_WIDTHS = np.array([2.5, 2, 1.2, 0.8, 0.8, 0.8, 0.8, 1.2, 2, 2.5])
# The midpoints of its steps, and the least and greatest rate at which they rise.
_MIDPOINTS, _RATES = np.array([-5.0, -2, 0, 2, 5]), (0.1, 4.0)
# A root counts as no farther out than this, so that a finite point has a finite image in float32.
FARTHEST = 40.0


def curves(values: Float[Values, "*batch"]) -> Float[Values, "*batch curves"]:
    """The value, its square, and smooth hinges that are exactly zero on one side or the other."""
    xp, column = arrays(), values.reshape(-1, 1)
    signs, widths = np.repeat([1.0, -1.0], len(_BENDS))[None], np.tile(_BEND_WIDTHS, 2)[None]
    past = signs * (column - np.tile(_BENDS, 2)[None])
    bent = xp.clip(past + widths, 0, 2 * widths) ** 2 / (4 * widths)
    hinges = bent + xp.maximum(past - widths, 0)
    return xp.concatenate([column, column**2, hinges], axis=1).reshape(*values.shape, -1)


def own_features(
    roots: Float[Values, "n roots"], sds: Float[Values, " roots"]
) -> Float[Values, "n roots own"]:
    """Each root's curves, and logistic steps whose rate follows its sd.

    If the root is log τ, a step is τ² / (τ² + σ²) for some σ: the factor by which a prior of scale
    τ shrinks an effect. Down a neck it vanishes faster than τ, as no polynomial does.
    """
    xp = arrays()
    rises = xp.clip(sds, *_RATES)[None, :, None] * (roots[..., None] - _MIDPOINTS[None, None])
    # Each is small in the bulk, so that a fit can tell when no point bears on it.
    outward = np.copysign(1, _MIDPOINTS)[None, None]
    return xp.concatenate([curves(roots), (1 + xp.tanh(outward * rises)) / 2], axis=2)


def in_use(number: Values) -> int:
    """The roots that must be computed, of which `number` are set: a traced run computes all."""
    return max(int(number), 1) if is_eager() else MOST_ROOTS


def features(
    roots: Float[Values, "n roots"], sds: Float[Values, " roots"]
) -> Float[Values, "n features"]:
    """A constant, then root by root its own features and its products with the earlier roots.

    A product is one root times another, or times a step in it.
    """
    xp, n = arrays(), len(roots)
    own = own_features(xp.clip(roots, -FARTHEST, FARTHEST), sds)
    lines, steps = own[..., :1], own[..., -len(_MIDPOINTS) :]
    parts = [xp.ones_like(roots[:, :1])]
    for k in range(roots.shape[1]):
        parts.append(own[:, k])
        if 0 < k < INTERACTING:
            new, old = lines[:, k, None], lines[:, :k]
            products = new * old, new * steps[:, :k], old * steps[:, k, None]
            parts.append(xp.concatenate(products, axis=2).reshape(n, -1))
    return xp.concatenate(parts, axis=1)


def _layout() -> tuple[Bool[np.ndarray, "roots features"], Bool[np.ndarray, "roots features"]]:
    """Whether each feature holds a curve of each root, and whether it holds a step."""
    alone, none = np.eye(MOST_ROOTS, dtype=bool), np.zeros(MOST_ROOTS, bool)
    pairs, steps = [(none, none)], len(_MIDPOINTS)
    for k, new in enumerate(alone):
        pairs += [(new, none)] * (2 + 2 * len(_BENDS)) + [(none, new)] * steps
        for old in alone[: k if k < INTERACTING else 0]:
            pairs += [(new | old, none)] + [(new, old)] * steps + [(old, new)] * steps
    return np.array(pairs)[:, 0].T, np.array(pairs)[:, 1].T


HAS_CURVE, HAS_STEP = _layout()
_INVOLVED = HAS_CURVE | HAS_STEP
# How many roots each feature needs.
NEEDED = (_INVOLVED * np.arange(1, MOST_ROOTS + 1)[:, None]).max(axis=0).astype(np.int32)
IS_PRODUCT = _INVOLVED.sum(axis=0) > 1
# The places of each root's own features.
OWN = np.flatnonzero(_INVOLVED.sum(axis=0) == 1).reshape(MOST_ROOTS, -1).astype(np.int32)
# The constant and each root itself, and each root's square.
IS_LINEAR = np.isin(np.arange(len(NEEDED)), np.append(0, OWN[:, 0]))
IS_SQUARE = np.isin(np.arange(len(NEEDED)), OWN[:, 1])
