"""The curved component: a standard component pushed through a triangular map, the warp.

In a frame that standardises and reorders the coordinates, the warp carries z to

    u = a(v) + exp(b(v)) ⊙ L (c(v) + exp(e(v)) ⊙ m(z)),

where m skews each margin and lengthens its tails, L is lower triangular, and v are the first few
coordinates of u, the *parents*. A parent depends on earlier parents alone, so the inverse and the
Jacobian are exact whatever the coefficients. The outer pair a, b makes funnels and bananas; the
inner pair c, e scales innovations, as in a random walk. A trained *tilt* adds later coordinates to
each parent, so that the curvature need not lie along an axis.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.numerics import matmul
from .._base.trees import float_dtype

# Room for several scale parameters with their means.
MOST_PARENTS = 8
# Each parent gives itself, its square, and hinges that bend at these sds, this sharply.
_BENDS, _SHARPNESS = (0.0, -1.0, 1.0), 2.5
CURVES = 2 + len(_BENDS)
# The slopes on every parent may change with each of the first so many.
STEPS = 3
# No log scale is larger than this, so that a finite point has a finite image in float32.
_MOST_LOG_SCALE = 25.0
# The mean of √(z² + 2) for a standard normal, so that a skew leaves the mean where it was.
_MEAN_ROOT = 1.7
# A point must come back through the warp to within this many sds.
_MOST_SLIP = 0.5
# Keeps expm1(s) / s from 0 / 0.
_TINY = 1e-10


def features(v: Float[Array, "n parents"]) -> Float[Array, "n features"]:
    """The `curves`, and then every parent times a step in each of the first few."""
    products = 2 * jnp.tanh(v[:, :STEPS, None] / 2) * v[:, None]
    return jnp.concatenate([curves(v), products.reshape(len(v), -1)], axis=1)


def curves(v: Any, xp: Any = jnp) -> Float[Array, "n curves"]:
    """A constant, and then each curve of every parent."""
    hinges = (
        xp.logaddexp(0, _SHARPNESS * (v - b if b >= 0 else b - v)) / _SHARPNESS for b in _BENDS
    )
    return xp.concatenate([xp.ones_like(v[:, :1]), v, (v**2 - 1) / 2, *hinges], axis=1)


class TriangularMap(eqx.Module):
    """The map itself, for u = (x − `centre`) / `unit` in this `order`.

    `weights` give a, b, c and e from the parents' features, and `factor` is L. `tails` are the
    reciprocals of each margin's left and right tail index.
    """

    centre: Float[Array, " d"]
    unit: Float[Array, " d"]
    order: Int[Array, " d"]
    factor: Float[Array, "d d"]
    weights: Float[Array, "features 4 d"]
    tilt: Float[Array, "parents d"]
    skew: Float[Array, "1 d"]
    tails: Float[Array, "2 1 d"]

    @classmethod
    def identity(cls, dimension: int) -> "TriangularMap":
        d, parents, dtype = dimension, min(MOST_PARENTS, dimension), float_dtype()
        number = 1 + (CURVES + min(STEPS, d)) * parents
        shapes = (d,), (number, 4, d), (parents, d), (1, d), (2, 1, d)
        zeros: Any = [np.zeros(shape, dtype) for shape in shapes]
        frame: Any = np.ones(d, dtype), np.arange(d, dtype=np.int32), np.eye(d, dtype=dtype)
        return cls(zeros[0], *frame, *zeros[1:])

    def forward(self, z: Float[Array, "n d"]) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        """x, and log |∂x / ∂z|."""
        number, d = self.tilt.shape
        tails = jnp.where(z < 0, *self.tails)
        growth = tails * z**2 + _TINY
        ratio = jnp.expm1(growth) / growth
        long = z * jnp.sqrt(ratio)
        y = long + self.skew * (jnp.sqrt(long**2 + 2) - _MEAN_ROOT)

        def leading(parents: Array, size: int) -> tuple[Array, Array]:
            shift, outer, inner_shift, inner = self._given(parents, size)
            mixed = matmul(inner_shift + jnp.exp(inner) * y[:, :size], self.factor[:size, :size].T)
            return shift + jnp.exp(outer) * mixed, outer + inner

        # Each pass puts one more parent right.
        parents = jax.lax.fori_loop(
            0, min(number, d - 1), lambda _, v: leading(v, number)[0], jnp.zeros((len(z), number))
        )
        u, log_scales = leading(parents, d)
        tilted = u[:, :number] - matmul(u[:, number:], self.tilt[:, number:].T)
        upright = jax.lax.linalg.triangular_solve(
            self.tilt[:, :number], tilted, transpose_a=True, unit_diagonal=True
        )
        u = jnp.concatenate([upright, u[:, number:]], axis=1)
        x = self.centre[None] + self.unit[None] * u[:, jnp.argsort(self.order)]
        return x, self._log_jacobian(log_scales, long, growth, ratio)

    def inverse(self, x: Float[Array, "n d"]) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        """z, and log |∂x / ∂z| there."""
        (number, d), skew = self.tilt.shape, self.skew
        u = ((x - self.centre[None]) / self.unit[None])[:, self.order]
        u = u.at[:, :number].add(matmul(u, self.tilt.T))
        shift, outer, inner_shift, inner = self._given(u[:, :number], d)
        unmixed = jax.lax.linalg.triangular_solve(
            self.factor, (u - shift) * jnp.exp(-outer), lower=True, transpose_a=True
        )
        y = (unmixed - inner_shift) * jnp.exp(-inner) + _MEAN_ROOT * skew
        long = (y - skew * jnp.sqrt(y**2 + 2 * (1 - skew**2))) / (1 - skew**2)
        grown = jnp.where(long < 0, *self.tails) * long**2 + _TINY
        growth = jnp.log1p(grown)
        ratio = grown / growth
        return long / jnp.sqrt(ratio), self._log_jacobian(outer + inner, long, growth, ratio)

    def returns(self, x: Float[Array, "n d"], z: Float[Array, "n d"]) -> Bool[Array, " n"]:
        """Whether x, which was made from z, comes back to it. Far out, rounding may bar that."""
        return jnp.all(jnp.abs(self.inverse(x)[0] - z) < _MOST_SLIP, axis=1)

    def _given(self, parents: Float[Array, "n parents"], size: int) -> tuple[Array, ...]:
        """a, b, c and e of the first `size` coordinates."""
        weights = self.weights[..., :size].reshape(len(self.weights), -1)
        a, b, c, e = jnp.split(matmul(features(parents), weights), 4, axis=1)
        b, e = (jnp.clip(x, -_MOST_LOG_SCALE, _MOST_LOG_SCALE) for x in (b, e))
        return a, b, c, e

    def _log_jacobian(self, log_scales: Array, long: Array, growth: Array, ratio: Array) -> Array:
        slopes = (1 + self.skew * long / jnp.sqrt(long**2 + 2)) / jnp.sqrt(ratio)
        constant = jnp.sum(jnp.log(self.unit * jnp.diagonal(self.factor)))
        return jnp.sum(log_scales + growth + jnp.log(slopes), axis=1) + constant


class Curved(eqx.Module):
    """The component: its warp, and its `share` of the mixture."""

    warp: TriangularMap
    share: Float[Array, ""]
