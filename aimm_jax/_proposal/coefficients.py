"""The flow's coefficients as they are trained: from zero, in units that suit one step size."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import matmul
from .._base.staging import replace
from .._base.trees import float_dtype
from .curved import CURVES, MOST_PARENTS, STEPS, TriangularMap, curves

# What a unit of a weight is worth, and of the tilt, which must end precise.
_WEIGHT_UNIT, _TILT_UNIT = 0.5, 0.2
# A tail that began at zero could never grow.
_LEAST_TAIL = 0.007


class Coefficients(eqx.Module):
    """`constants` and `weights` give a, b, c and e. `mix` holds L below its diagonal, and the tilt
    above it."""

    skew: Float[Array, " d"]
    tails: Float[Array, "2 d"]
    constants: Float[Array, "4 d"]
    weights: Float[Array, "curves parents 4 d"]
    products: Float[Array, "steps parents 4 d"]
    mix: Float[Array, "d d"]

    @classmethod
    def zeros(cls, d: int) -> "Coefficients":
        each = min(MOST_PARENTS, d), 4, d
        shapes = (d,), (2, d), (4, d), (CURVES, *each), (min(STEPS, d), *each), (d, d)
        zeros: Any = [np.zeros(shape, float_dtype()) for shape in shapes]
        return cls(*zeros)

    def applied_to(self, initial: TriangularMap) -> TriangularMap:
        """The flow that these make of the one that training began from."""
        parents, d = initial.tilt.shape
        # A ridge may bend by hundreds of its own widths, so the outer shifts grow exponentially.
        own = jnp.where(
            np.arange(4)[None, None, :, None] == 0, jnp.sinh(2 * self.weights) / 2, self.weights
        )
        own *= jnp.where(np.arange(parents)[None, :, None, None] < np.arange(d), _WEIGHT_UNIT, 0.0)
        plain = jnp.sum(jnp.asarray(_basis(), own.dtype)[:, :, None, :, None] * own[None], axis=1)
        constant = self.constants + jnp.sum(plain[0], axis=0)
        step, parent, kind, child = np.ogrid[tuple(map(slice, self.products.shape))]
        is_used = (step < parent) & (parent < child) & (kind % 2 == 0)
        products = jnp.where(is_used, _WEIGHT_UNIT * self.products, 0)
        rest = (x.reshape(-1, 4, d) for x in (plain[1:], products))
        weights = jnp.concatenate([constant[None], *rest])
        # The outer shifts and the mix are in whitened units.
        shifts = matmul(weights[:, 0], initial.factor.T)
        logits = jax.scipy.special.logit(jnp.maximum(initial.tails / 2, _LEAST_TAIL))
        return replace(
            initial,
            weights=initial.weights + jnp.concatenate([shifts[:, None], weights[:, 1:]], axis=1),
            factor=matmul(initial.factor, jnp.eye(d) + jnp.tril(self.mix, -1) / d**0.5),
            tilt=initial.tilt + _TILT_UNIT * jnp.triu(self.mix[:parents], 1),
            skew=jnp.tanh(self.skew[None] + jnp.arctanh(initial.skew)),
            tails=2 * jax.nn.sigmoid(2 * self.tails[:, None] + logits),
        )


@functools.cache
def _basis() -> Float[np.ndarray, "features curves 4"]:
    """The trained curves, as sums of one parent's features, for each of a, b, c and e.

    Each is made orthogonal to the simpler ones over a wide normal, so that training takes a line
    for a funnel and a square for a banana, which go on being right beyond the bulk. A log scale has
    no square.
    """
    v = np.linspace(-6, 6, 241)[:, None]
    density = np.exp(-((v / 1.3) ** 2) / 2)
    columns = curves(v, np) * np.sqrt(density / density.sum())
    basis = np.zeros((1 + CURVES, 1 + CURVES, 2))
    for kind, used in enumerate((np.arange(1 + CURVES), np.delete(np.arange(1 + CURVES), 2))):
        upper = np.linalg.qr(columns[:, used], mode="r")
        sizes = np.sign(np.diag(upper)) * np.maximum(np.abs(np.diag(upper)), 0.3)
        basis[used[:, None], used, kind] = np.linalg.inv(upper) * sizes
    return np.tile(basis[:, 1:], 2)
