"""The warp x = T(z) of version 2, under which a curved target is nearly normal.

From x to z it standardises, then shifts and scales each coordinate by functions of a few *roots*,
and last straightens each margin. Every step is triangular, so the inverse and the Jacobian are
exact whatever the coefficients.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.arrays import finite, matmul, select
from .._base.staging import replace
from .._proposal.mixture import Mixture

# No log scale is larger than this, so that a finite point has a finite image in float32.
_MOST_LOG_SCALE = 25.0
# A margin's slope is linear between these values of z, and constant outside them.
KNOT_SPACING = 0.5
KNOTS = KNOT_SPACING * np.arange(-8.0, 9)


class Margins(eqx.Module):
    """For each coordinate, a rising quadratic spline u = f(z), by its values and slopes."""

    values: Float[Array, "d knots"]
    slopes: Float[Array, "d knots"]

    def forward(self, z: Float[Array, "n d"]) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        """f(z), and the log of its Jacobian."""
        passed = jnp.floor((jnp.clip(jnp.nan_to_num(z), -5, 5) - KNOTS[0]) / KNOT_SPACING) + 1
        knot, value, slope, bend = self._piece(jnp.clip(passed, 0, len(KNOTS)).astype(np.int32))
        there = slope + bend * (z - knot)
        return value + (z - knot) * (slope + there) / 2, jnp.log(there).sum(axis=1)

    def inverse(self, u: Float[Array, "n d"]) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        """f⁻¹(u), and the log Jacobian of f there."""
        passed = (u[None] >= self.values.T[:, None]).sum(axis=0, dtype=np.int32)
        knot, value, slope, bend = self._piece(passed)
        there = jnp.sqrt(slope**2 + 2 * bend * (u - value))
        return knot + 2 * (u - value) / (slope + there), jnp.log(there).sum(axis=1)

    def _piece(self, passed: Int[Array, "n d"]) -> tuple[Array, Array, Array, Array]:
        """For points past so many knots: the last of them, and f, f′ and f″ from there on."""
        d, knots = self.slopes.shape
        last = jnp.maximum(passed - 1, 0)
        place = last + knots * np.arange(d, dtype=np.int32)[None]
        bends = jnp.diff(self.slopes, axis=1, append=self.slopes[:, -1:]) / KNOT_SPACING
        value, slope, bend = (jnp.ravel(x)[place] for x in (self.values, self.slopes, bends))
        knot = float(KNOTS[0]) + KNOT_SPACING * last.astype(value.dtype)
        return knot, value, slope, jnp.where(passed > 0, bend, 0)


class Coupling(eqx.Module):
    """u = (y − m(r)) / s(r), where y is x standardised and r are the `roots` of y.

    m and log s are linear in `features(r)`, and a root's own use earlier roots alone. Unused
    places of `roots` hold −1. The first root may lie along no axis: `tilt`·y is added to it.
    """

    centre: Float[Array, " d"]
    unit: Float[Array, " d"]
    tilt: Float[Array, " d"]
    roots: Int[Array, " roots"]
    shifts: Float[Array, "features d"]
    log_scales: Float[Array, "features d"]

    @property
    def places(self) -> Bool[Array, "roots d"]:
        """Which coordinate each root is."""
        return self.roots[:, None] == np.arange(len(self.centre), dtype=np.int32)[None]

    def standardise(self, x: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return self._shear((x - self.centre[None]) / self.unit[None], 1)

    def _shear(self, y: Float[Array, "n d"], sign: int) -> Float[Array, "n d"]:
        along = sign * (y * self.tilt[None]).sum(axis=1, keepdims=True)
        return y + jnp.where(self.places[:1], along, 0)

    def features(self, roots: Float[Array, "n roots"]) -> Float[Array, "n features"]:
        return features(roots, self.unit[self.roots])

    def given(self, columns: Float[Array, "n features"]) -> tuple[Array, Array]:
        """m and log s, from the features of the roots."""
        shift, log_scale = (
            matmul(columns, x[: columns.shape[1]]) for x in (self.shifts, self.log_scales)
        )
        return shift, jnp.clip(log_scale, -_MOST_LOG_SCALE, _MOST_LOG_SCALE)

    def inverse(self, x: Float[Array, "n d"]) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        """u, and the log Jacobian of `forward` there."""
        y = self.standardise(x)
        shift, log_scale = self.given(self.features(y[:, self.roots]))
        return (y - shift) * jnp.exp(-log_scale), log_scale.sum(axis=1) + jnp.log(self.unit).sum()

    def forward(self, u: Float[Array, "n d"]) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        """x, and the log Jacobian."""
        shift, log_scale = self.given(self.features(self._roots_of(u)))
        x = self.centre[None] + self.unit[None] * self._shear(shift + jnp.exp(log_scale) * u, -1)
        return x, log_scale.sum(axis=1) + jnp.log(self.unit).sum()

    def _roots_of(self, u: Float[Array, "n d"]) -> Float[Array, "n roots"]:
        """Each root in turn, which then adds its part to the later ones' m and log s."""
        own = u[:, self.roots]
        both = jnp.concatenate([self.shifts[:, self.roots], self.log_scales[:, self.roots]], axis=1)
        by_root, sds = both[OWN], jnp.asarray(self.unit)[self.roots]

        def root(k: Array | np.ndarray, sums: Array) -> Array:
            log_scale = jnp.clip(sums[:, MOST_ROOTS + k], -_MOST_LOG_SCALE, _MOST_LOG_SCALE)
            return jnp.clip(sums[:, k] + jnp.exp(log_scale) * own[:, k], -FARTHEST, FARTHEST)

        def add(k: Array, sums: Array) -> Array:
            columns = own_features(root(k, sums)[:, None], sds[k][None])
            return sums + matmul(columns[:, 0], by_root[k])

        sums = jax.lax.fori_loop(
            0, MOST_ROOTS - 1, add, jnp.broadcast_to(both[:1], (len(u), 2 * MOST_ROOTS))
        )
        return root(np.arange(MOST_ROOTS), sums)


class Warp(eqx.Module):
    """T, or the identity unless it is `active`."""

    coupling: Coupling
    margins: Margins
    active: Bool[Array, ""]

    def forward(self, z: Float[Array, "n d"]) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        """x = T(z), and log |∂x / ∂z|."""
        u, inner = self.margins.forward(z)
        x, outer = self.coupling.forward(u)
        return self._if_active(x, inner + outer, z)

    def inverse(self, x: Float[Array, "n d"]) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        """z = T⁻¹(x), and log |∂x / ∂z| there."""
        u, outer = self.coupling.inverse(x)
        z, inner = self.margins.inverse(u)
        return self._if_active(z, inner + outer, x)

    def _if_active(self, image: Array, log_jacobian: Array, points: Array) -> tuple[Array, Array]:
        dtype = points.dtype
        image, log_jacobian = image.astype(dtype), log_jacobian.astype(dtype)
        return jnp.where(self.active, image, points), jnp.where(self.active, log_jacobian, 0)


# The functions of the roots from which a coupling builds its shifts and log scales.
#
# A root is measured in sds. Its neck or its long tail may lie on either side.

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


# A mixture of version 2 on warped points, as a distribution of unwarped ones.


class Warped(eqx.Module):
    """The distribution of T(z), for z drawn from `mixture`."""

    warp: Warp
    mixture: Mixture

    def log_prob(self, points: Float[Array, "n d"]) -> Float[Array, " n"]:
        z, log_jacobian = self.warp.inverse(points)
        return finite(self.mixture.log_prob(z) - log_jacobian, -jnp.inf)

    def sample(self, key: PRNGKeyArray, num: int) -> Float[Array, "num d"]:
        warp = jax.tree.map(jnp.asarray, self.warp)
        return warp.forward(self.mixture.sample(key, num))[0]


def landmarks(mixture: Mixture) -> Float[Array, "slots points d"]:
    """Each component's mean, and the points one sd to either side of it along each axis."""
    axes = jnp.swapaxes(mixture.cholesky_factors, 1, 2)
    offsets = jnp.concatenate([jnp.zeros_like(axes[:, :1]), axes, -axes], axis=1)
    return mixture.means[:, None] + offsets


def linearised(mixture: Mixture, images: Float[Array, "slots points d"]) -> Mixture:
    """The components whose `landmarks` are nearest to `images`.

    One whose images are not finite keeps its place and shape.
    """
    d = mixture.dimension
    axes = jnp.swapaxes(mixture.cholesky_factors, 1, 2)
    sound = mixture.active & jnp.isfinite(images).all(axis=(1, 2))
    axes = jnp.where(sound[:, None, None], (images[:, 1 : d + 1] - images[:, d + 1 :]) / 2, axes)
    # Rᵀ R is the new scale matrix, and QR finds R without squaring the condition number.
    upper = jnp.linalg.qr(axes, mode="r")
    diagonals = jnp.diagonal(upper, axis1=1, axis2=2)
    sound = (sound & (diagonals != 0).all(axis=1))[:, None, None]
    factors = jnp.swapaxes(upper * jnp.sign(diagonals)[..., None], 1, 2)
    factors = jnp.where(sound, factors, mixture.cholesky_factors)
    return replace(
        mixture,
        means=jnp.where(sound[:, 0], images[:, 0], mixture.means),
        cholesky_factors=factors,
        inverse_factors=jnp.tril(jnp.linalg.inv(factors)),
    )


@jax.jit
def unwarped(mixture: Mixture, warp: Warp) -> Mixture:
    points = landmarks(mixture)
    images = warp.forward(points.reshape(-1, mixture.dimension))[0].reshape(points.shape)
    plain = select(warp.active, linearised(mixture, images), mixture)
    return replace(plain, warped=Warped(warp, mixture))
