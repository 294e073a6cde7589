"""The curved component: a standard component pushed through a triangular map, the warp.

In a frame that standardises and reorders the coordinates, the warp carries z to

    u = a(v) + exp(b(v)) ⊙ L (c(v) + exp(e(v)) ⊙ m(z)),

where m skews each margin and lengthens its tails, L is lower triangular, and v are the first few
coordinates of u, the *parents*. A parent depends on earlier parents alone, so the inverse and the
Jacobian are exact whatever the coefficients. The outer pair a, b makes funnels and bananas; the
inner pair c, e scales innovations, as in a random walk. A trained *tilt* adds later coordinates to each
parent, so that the curvature need not lie along an axis.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.numerics import matmul
from .._base.trees import float_dtype

# Room for several scale parameters with their means.
MOST_PARENTS = 8
# Each parent gives itself, its square, and hinges that bend at these sds, this sharply.
_BENDS, _SHARPNESS = (0.0, -1.0, 1.0), 2.5
_CURVES = 2 + len(_BENDS)
# No log scale is larger than this, so that a finite point has a finite image in float32.
_MOST_LOG_SCALE = 25.0
# What a unit of a trained weight is worth, and of the tilt, which must end precise.
_WEIGHT_UNIT, _TILT_UNIT = 0.5, 0.2
# The mean of √(z² + 2) for a standard normal, so that a skew leaves the mean where it was.
_MEAN_ROOT = 1.7
# Keeps expm1(s) / s from 0 / 0.
_TINY = 1e-10


class Frame(eqx.Module):
    """The warp before training: u = `slopes`ᵀ v + `factor` z, for u = (x − centre) / unit in `order`.

    The straight dependence on the parents is kept apart, so that no scale multiplies it.
    """

    centre: Float[Array, " d"]
    unit: Float[Array, " d"]
    order: Int[Array, " d"]
    factor: Float[Array, "d d"]
    slopes: Float[Array, "parents d"]


class Coefficients(eqx.Module):
    """What is trained, from zero. `constants` and `weights` give a, b, c and e. `mix` holds L below
    its diagonal, and the tilt above it."""

    skew: Float[Array, " d"]
    tails: Float[Array, "2 d"]
    constants: Float[Array, "4 d"]
    weights: Float[Array, "curves parents 4 d"]
    mix: Float[Array, "d d"]


class Curved(eqx.Module):
    """The warp, and the component's `share` of the mixture."""

    frame: Frame
    coefficients: Coefficients
    share: Float[Array, ""]

    @classmethod
    def blank(cls, dimension: int) -> "Curved":
        d, parents, dtype = dimension, min(MOST_PARENTS, dimension), float_dtype()
        shapes = (d,), (2, d), (4, d), (_CURVES, parents, 4, d), (d, d), (parents, d), ()
        zeros: Any = [np.zeros(shape, dtype) for shape in shapes]
        identity: Any = np.ones(d, dtype), np.arange(d, dtype=np.int32), np.eye(d, dtype=dtype)
        return cls(Frame(zeros[0], *identity, zeros[5]), Coefficients(*zeros[:5]), zeros[6])

    def warp(self) -> "Warp":
        frame, trained = self.frame, self.coefficients
        parents, d = frame.slopes.shape
        mask = np.arange(parents)[:, None, None] < np.arange(d)
        # A ridge may bend by hundreds of its own widths, so the outer shifts can grow exponentially.
        own = trained.weights.at[:, :, 0].set(jnp.sinh(2 * trained.weights[:, :, 0]) / 2)
        own = jnp.where(mask[None], _WEIGHT_UNIT * own, 0)
        basis = jnp.asarray(_basis(), own.dtype)
        plain = jnp.sum(basis[:, :, None, :, None] * own[None], axis=1)
        constant = trained.constants + jnp.sum(plain[0], axis=0)
        weights = jnp.concatenate([constant[None], plain[1:].reshape(-1, 4, d)])
        # Shifts and the mix are trained in whitened units, where one step size suits them all.
        shifts = matmul(weights[:, 0], frame.factor.T).at[1 : 1 + parents].add(frame.slopes)
        return Warp(
            frame,
            weights.at[:, 0].set(shifts),
            matmul(frame.factor, jnp.eye(d) + jnp.tril(trained.mix, -1) / d**0.5),
            _TILT_UNIT * jnp.triu(trained.mix[:parents], 1),
            jnp.tanh(trained.skew)[None],
            2 * jax.nn.sigmoid(2 * trained.tails[:, None] - 5),
        )


def _features(v: Any, xp: Any = jnp) -> Float[Array, "n features"]:
    """A constant, and then each curve of every parent."""
    hinges = (
        xp.logaddexp(0, _SHARPNESS * (v - b if b >= 0 else b - v)) / _SHARPNESS for b in _BENDS
    )
    return xp.concatenate([xp.ones_like(v[:, :1]), v, (v**2 - 1) / 2, *hinges], axis=1)


@functools.cache
def _basis() -> Float[np.ndarray, "features curves 4"]:
    """The trained curves, as sums of one parent's features, for each of a, b, c and e.

    Each is made orthogonal to the simpler ones over a wide normal, so that training takes a line for
    a funnel and a square for a banana, which go on being right beyond the bulk. A log scale has no
    square.
    """
    v = np.linspace(-6, 6, 241)[:, None]
    density = np.exp(-((v / 1.3) ** 2) / 2)
    features = _features(v, np) * np.sqrt(density / density.sum())
    basis = np.zeros((1 + _CURVES, 1 + _CURVES, 2))
    for kind, used in enumerate((np.arange(1 + _CURVES), np.delete(np.arange(1 + _CURVES), 2))):
        upper = np.linalg.qr(features[:, used], mode="r")
        sizes = np.sign(np.diag(upper)) * np.maximum(np.abs(np.diag(upper)), 0.3)
        basis[used[:, None], used, kind] = np.linalg.inv(upper) * sizes
    return np.tile(basis[:, 1:], 2)


class Warp(eqx.Module):
    """The map itself. `tails` are the reciprocals of each margin's left and right tail index."""

    frame: Frame
    weights: Float[Array, "features 4 d"]
    factor: Float[Array, "d d"]
    tilt: Float[Array, "parents d"]
    skew: Float[Array, "1 d"]
    tails: Float[Array, "2 1 d"]

    @classmethod
    def linear(cls, factor: Float[Array, "d d"]) -> "Warp":
        """x = `factor` z."""
        frame = Curved.blank(len(factor)).frame
        parents, d = frame.slopes.shape
        weights = jnp.zeros((1 + _CURVES * parents, 4, d))
        return cls(frame, weights, factor, frame.slopes, jnp.zeros((1, d)), jnp.zeros((2, 1, d)))

    def forward(self, z: Float[Array, "n d"]) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        """x, and log |∂x / ∂z|."""
        frame, (number, d) = self.frame, self.frame.slopes.shape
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
        x = frame.centre[None] + frame.unit[None] * u[:, jnp.argsort(frame.order)]
        return x, self._log_jacobian(log_scales, long, growth, ratio)

    def inverse(self, x: Float[Array, "n d"]) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        """z, and log |∂x / ∂z| there."""
        frame, (number, d), skew = self.frame, self.frame.slopes.shape, self.skew
        u = ((x - frame.centre[None]) / frame.unit[None])[:, frame.order]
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

    def _given(self, parents: Float[Array, "n parents"], size: int) -> tuple[Array, ...]:
        """a, b, c and e of the first `size` coordinates."""
        weights = self.weights[..., :size].reshape(len(self.weights), -1)
        a, b, c, e = jnp.split(matmul(_features(parents), weights), 4, axis=1)
        b, e = (jnp.clip(x, -_MOST_LOG_SCALE, _MOST_LOG_SCALE) for x in (b, e))
        return a, b, c, e

    def _log_jacobian(self, log_scales: Array, long: Array, growth: Array, ratio: Array) -> Array:
        slopes = (1 + self.skew * long / jnp.sqrt(long**2 + 2)) / jnp.sqrt(ratio)
        constant = jnp.sum(jnp.log(self.frame.unit * jnp.diagonal(self.factor)))
        return jnp.sum(log_scales + growth + jnp.log(slopes), axis=1) + constant
