"""The warp x = T(z): a change of variables under which a curved target is nearly normal.

From x to z it standardises, then shifts and scales each coordinate by functions of a few *roots*,
and last straightens each margin. Every step is triangular, so the inverse and the Jacobian are
exact whatever the coefficients.
"""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.numerics import matmul
from .._base.portable import Values, arrays, times
from .._base.trees import float_dtype
from .warp_features import (
    FARTHEST,
    IS_PRODUCT,
    MOST_ROOTS,
    NEEDED,
    OWN,
    features,
    in_use,
    own_features,
)

# No log scale is larger than this, so that a finite point has a finite image in float32.
_MOST_LOG_SCALE = 25.0
# A margin's slope is linear between these values of z, and constant outside them.
KNOT_SPACING = 0.5
KNOTS = KNOT_SPACING * np.arange(-8.0, 9)


class Margins(eqx.Module):
    """For each coordinate, a rising quadratic spline u = f(z), by its values and slopes."""

    values: Float[Array, "d knots"]
    slopes: Float[Array, "d knots"]

    def forward(self, z: Float[Values, "n d"]) -> tuple[Float[Values, "n d"], Float[Values, " n"]]:
        """f(z), and the log of its Jacobian."""
        xp = arrays()
        passed = xp.floor((xp.clip(xp.nan_to_num(z), -5, 5) - KNOTS[0]) / KNOT_SPACING) + 1
        knot, value, slope, bend = self._piece(xp.clip(passed, 0, len(KNOTS)).astype(np.int32))
        there = slope + bend * (z - knot)
        return value + (z - knot) * (slope + there) / 2, xp.log(there).sum(axis=1)

    def inverse(self, u: Float[Values, "n d"]) -> tuple[Float[Values, "n d"], Float[Values, " n"]]:
        """f⁻¹(u), and the log Jacobian of f there."""
        xp = arrays()
        passed = (u[None] >= self.values.T[:, None]).sum(axis=0, dtype=np.int32)
        knot, value, slope, bend = self._piece(passed)
        there = xp.sqrt(slope**2 + 2 * bend * (u - value))
        return knot + 2 * (u - value) / (slope + there), xp.log(there).sum(axis=1)

    def _piece(self, passed: Int[Values, "n d"]) -> tuple[Values, Values, Values, Values]:
        """For points past so many knots: the last of them, and f, f′ and f″ from there on."""
        xp, (d, knots) = arrays(), self.slopes.shape
        last = xp.maximum(passed - 1, 0)
        place = last + knots * np.arange(d, dtype=np.int32)[None]
        bends = xp.diff(self.slopes, axis=1, append=self.slopes[:, -1:]) / KNOT_SPACING
        value, slope, bend = (xp.ravel(x)[place] for x in (self.values, self.slopes, bends))
        knot = float(KNOTS[0]) + KNOT_SPACING * last.astype(value.dtype)
        return knot, value, slope, xp.where(passed > 0, bend, 0)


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

    @classmethod
    def standardising(cls, centre: Float[Values, " d"], unit: Float[Values, " d"]) -> "Coupling":
        zeros: Any = np.zeros((len(NEEDED), len(centre)), centre.dtype)
        none: Any = np.full(MOST_ROOTS, -1, np.int32)
        return cls(centre, unit, zeros[0], none, zeros, zeros)

    @property
    def num_roots(self) -> Int[Values, ""]:
        return (self.roots >= 0).sum(dtype=np.int32)

    @property
    def places(self) -> Bool[Values, "roots d"]:
        """Which coordinate each root is."""
        return self.roots[:, None] == np.arange(len(self.centre), dtype=np.int32)[None]

    @property
    def is_root(self) -> Bool[Values, " d"]:
        return self.places.any(axis=0)

    @property
    def usable(self) -> Bool[Values, "d features"]:
        """The features on which each coordinate may depend."""
        xp, is_root = arrays(), self.is_root
        earlier = xp.where(is_root, self.places.argmax(axis=0).astype(np.int32), self.num_roots)
        return (NEEDED[None] <= earlier[:, None]) & ~(IS_PRODUCT[None] & is_root[:, None])

    def standardise(self, x: Float[Values, "n d"]) -> Float[Values, "n d"]:
        return self._shear((x - self.centre[None]) / self.unit[None], 1)

    def _shear(self, y: Float[Values, "n d"], sign: int) -> Float[Values, "n d"]:
        along = sign * (y * self.tilt[None]).sum(axis=1, keepdims=True)
        return y + arrays().where(self.places[:1], along, 0)

    def features(self, roots: Float[Values, "n roots"]) -> Float[Values, "n features"]:
        used = in_use(self.num_roots)
        return features(roots[:, :used], self.unit[self.roots[:used]])

    def given(self, columns: Float[Values, "n features"]) -> tuple[Values, Values]:
        """m and log s, from the features of the roots."""
        shift, log_scale = (
            matmul(columns, x[: columns.shape[1]]) for x in (self.shifts, self.log_scales)
        )
        return shift, arrays().clip(log_scale, -_MOST_LOG_SCALE, _MOST_LOG_SCALE)

    def inverse(self, x: Float[Values, "n d"]) -> tuple[Float[Values, "n d"], Float[Values, " n"]]:
        """u, and the log Jacobian of `forward` there."""
        xp, y = arrays(), self.standardise(x)
        shift, log_scale = self.given(self.features(y[:, self.roots]))
        return (y - shift) * xp.exp(-log_scale), log_scale.sum(axis=1) + xp.log(self.unit).sum()

    def forward(self, u: Float[Values, "n d"]) -> tuple[Float[Values, "n d"], Float[Values, " n"]]:
        """x, and the log Jacobian."""
        xp = arrays()
        shift, log_scale = self.given(self.features(self._roots_of(u)))
        x = self.centre[None] + self.unit[None] * self._shear(shift + xp.exp(log_scale) * u, -1)
        return x, log_scale.sum(axis=1) + xp.log(self.unit).sum()

    def _roots_of(self, u: Float[Values, "n d"]) -> Float[Values, "n roots"]:
        """Each root in turn, which then adds its part to the later ones' m and log s."""
        xp, own = arrays(), u[:, self.roots]
        both = xp.concatenate([self.shifts[:, self.roots], self.log_scales[:, self.roots]], axis=1)
        by_root, sds = both[OWN], xp.asarray(self.unit)[self.roots]

        def root(k: Values, sums: Values) -> Values:
            log_scale = xp.clip(sums[:, MOST_ROOTS + k], -_MOST_LOG_SCALE, _MOST_LOG_SCALE)
            return xp.clip(sums[:, k] + xp.exp(log_scale) * own[:, k], -FARTHEST, FARTHEST)

        def add(k: Values, sums: Values) -> Values:
            columns = own_features(root(k, sums)[:, None], sds[k][None])
            return sums + matmul(columns[:, 0], by_root[k])

        sums = times(
            in_use(self.num_roots) - 1, add, xp.broadcast_to(both[:1], (len(u), 2 * MOST_ROOTS))
        )
        return root(np.arange(MOST_ROOTS), sums)


class Warp(eqx.Module):
    """T. A traced run holds one from the start, and ignores it until it is `active`.

    Outside `jit` its methods run in NumPy, and need its arrays there.
    """

    coupling: Coupling
    margins: Margins
    active: Bool[Array, ""]

    @classmethod
    def inactive(cls, dimension: int) -> "Warp":
        zeros, knots = np.zeros(dimension, float_dtype()), KNOTS.astype(float_dtype())
        lines: Any = zeros[:, None] + knots, zeros[:, None] + np.ones_like(knots)
        no: Any = np.zeros((), bool)
        return cls(Coupling.standardising(zeros, zeros + 1), Margins(*lines), no)

    def forward(self, z: Float[Values, "n d"]) -> tuple[Float[Values, "n d"], Float[Values, " n"]]:
        """x = T(z), and log |∂x / ∂z|."""
        u, inner = self.margins.forward(z)
        x, outer = self.coupling.forward(u)
        return self._if_active(x, inner + outer, z)

    def inverse(self, x: Float[Values, "n d"]) -> tuple[Float[Values, "n d"], Float[Values, " n"]]:
        """z = T⁻¹(x), and log |∂x / ∂z| there."""
        u, outer = self.coupling.inverse(x)
        z, inner = self.margins.inverse(u)
        return self._if_active(z, inner + outer, x)

    def _if_active(self, image: Values, log_jacobian: Values, points: Values) -> tuple[Any, Any]:
        xp, dtype = arrays(), points.dtype
        image, log_jacobian = image.astype(dtype), log_jacobian.astype(dtype)
        return xp.where(self.active, image, points), xp.where(self.active, log_jacobian, 0)
