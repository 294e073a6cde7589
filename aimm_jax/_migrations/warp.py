"""The warp x = T(z) of version 2, under which a curved target is nearly normal.

From x to z it standardises, then shifts and scales each coordinate by functions of a few *roots*,
and last straightens each margin. Every step is triangular, so the inverse and the Jacobian are
exact whatever the coefficients.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import matmul
from .warp_features import FARTHEST, MOST_ROOTS, OWN, features, own_features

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

        def root(k: Any, sums: Array) -> Array:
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
