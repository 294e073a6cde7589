"""The warp x = T(z): a change of variables under which a curved target is nearly normal.

From x to z it standardises, then shifts and scales each coordinate by functions of a few *roots*,
and last straightens each margin. Every step is triangular, so the inverse and the Jacobian are
exact whatever the coefficients.
"""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.portable import Values, arrays, product, times
from .._base.staging import is_eager
from .._base.trees import float_dtype

# Room for several scale parameters with their means. The first few may also multiply each other.
MOST_ROOTS, _INTERACTING = 8, 4
# Where a root's hinges bend, in sds, and over what half-width: finely where the mass is.
_BENDS = np.array([-6, -3.5, -2, -1.2, -0.4, 0.4, 1.2, 2.5])
_BEND_WIDTHS = np.array([2.5, 2, 1.2, 0.8, 0.8, 0.8, 1, 1.5])
# Where the steps rise by which one root gates another, and over what width, in sds.
_STEPS, _STEP_WIDTH = np.array([-4.5, -2.5, -1, 0.25, 1.5]), 3.5
# A root counts as no farther out than this many sds, and a log scale as no larger than this, so
# that a finite point has a finite image in float32.
_FARTHEST, _MOST_LOG_SCALE = 40.0, 25.0
# A margin's slope is linear between these values of z, and constant outside them.
KNOT_SPACING = 0.5
KNOTS = KNOT_SPACING * np.arange(-8.0, 9)

_CURVES = 2 + 2 * len(_BENDS)


def curves(values: Float[Values, "*batch"]) -> Float[Values, "*batch curves"]:
    """The value, its square, and smooth hinges that are exactly zero on one side or the other."""
    xp, column = arrays(), values.reshape(-1, 1)
    signs, widths = np.repeat([1.0, -1.0], len(_BENDS))[None], np.tile(_BEND_WIDTHS, 2)[None]
    past = signs * (column - np.tile(_BENDS, 2)[None])
    hinges = xp.clip(past + widths, 0, 2 * widths) ** 2 / (4 * widths) + xp.maximum(
        past - widths, 0
    )
    return xp.concatenate([column, column**2, hinges], axis=1).reshape(*values.shape, _CURVES)


def gates(values: Float[Values, "n k"]) -> Float[Values, "n k gates"]:
    """The value and smooth steps in it, by which another coordinate may be multiplied."""
    xp = arrays()
    rise = xp.clip((values[..., None] - _STEPS[None, None]) / _STEP_WIDTH + 0.5, 0, 1)
    return xp.concatenate([values[..., None], rise**2 * (3 - 2 * rise)], axis=2)


def features(roots: Float[Values, "n roots"], number: Values) -> Float[Values, "n features"]:
    """A constant, each root's curves, and the products of one root with the gates of another.

    Only the first `number` of the roots are in use, and NumPy leaves zeros for the others.
    """
    xp, n = arrays(), len(roots)
    roots = xp.clip(roots, -_FARTHEST, _FARTHEST)[:, : _in_use(number)]
    first = roots[:, :_INTERACTING]
    products = first[:, :, None, None] * gates(first)[:, None]
    if not is_eager():
        parts = xp.ones_like(roots[:, :1]), curves(roots).reshape(n, -1), products.reshape(n, -1)
        return xp.concatenate(parts, axis=1)
    columns = np.zeros((n, len(_NEEDED)))
    columns[:, 0], columns[:, 1 : 1 + _CURVES * roots.shape[1]] = 1, curves(roots).reshape(n, -1)
    width = len(_STEPS) + 1
    for k in range(first.shape[1]):
        start = _NUM_ADDITIVE + k * _INTERACTING * width
        columns[:, start : start + first.shape[1] * width] = products[:, k].reshape(n, -1)
    return columns


def _in_use(number: Values) -> int:
    return max(int(number), 1) if is_eager() else MOST_ROOTS


def _roots_needed() -> Int[np.ndarray, " features"]:
    """How many roots each feature needs. The product of a root with itself is never used."""
    order = np.arange(1, MOST_ROOTS + 1)
    pairs = np.maximum.outer(order[:_INTERACTING], order[:_INTERACTING])
    np.fill_diagonal(pairs, MOST_ROOTS + 1)
    return np.r_[0, np.repeat(order, _CURVES), np.repeat(pairs, 1 + len(_STEPS))].astype(np.int32)


def _involved() -> Bool[np.ndarray, "roots features"]:
    """Whether each feature is a function of each root."""
    own, first = np.eye(MOST_ROOTS, dtype=bool), np.eye(MOST_ROOTS, _INTERACTING, dtype=bool)
    pairs = (first[:, :, None] | first[:, None]).reshape(MOST_ROOTS, -1)
    parts = np.repeat(own, _CURVES, axis=1), np.repeat(pairs, 1 + len(_STEPS), axis=1)
    return np.hstack([np.zeros((MOST_ROOTS, 1), bool), *parts])


_NEEDED, INVOLVED = _roots_needed(), _involved()
# The constant, and each root itself.
IS_LINEAR = np.isin(np.arange(len(_NEEDED)), np.r_[0, 1 + _CURVES * np.arange(MOST_ROOTS)])
_NUM_ADDITIVE = 1 + MOST_ROOTS * _CURVES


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
        zeros: Any = np.zeros((len(_NEEDED), len(centre)), centre.dtype)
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
    def usable(self) -> Bool[Values, "d features"]:
        """The features on which each coordinate may depend."""
        xp, is_root = arrays(), self.places.any(axis=0)
        earlier = xp.where(is_root, self.places.argmax(axis=0).astype(np.int32), self.num_roots)
        additive = np.arange(len(_NEEDED)) < _NUM_ADDITIVE
        return (_NEEDED[None] <= earlier[:, None]) & (additive[None] | ~is_root[:, None])

    def standardise(self, x: Float[Values, "n d"]) -> Float[Values, "n d"]:
        return self._shear((x - self.centre[None]) / self.unit[None], 1)

    def _shear(self, y: Float[Values, "n d"], sign: int) -> Float[Values, "n d"]:
        along = sign * (y * self.tilt[None]).sum(axis=1, keepdims=True)
        return y + arrays().where(self.places[:1], along, 0)

    def given(self, roots: Float[Values, "n roots"]) -> tuple[Values, Values]:
        """m and log s."""
        columns = features(roots, self.num_roots)
        log_scale = arrays().clip(
            product(columns, self.log_scales), -_MOST_LOG_SCALE, _MOST_LOG_SCALE
        )
        return product(columns, self.shifts), log_scale

    def inverse(self, x: Float[Values, "n d"]) -> tuple[Float[Values, "n d"], Float[Values, " n"]]:
        """u, and the log Jacobian of `forward` there."""
        xp, y = arrays(), self.standardise(x)
        shift, log_scale = self.given(y[:, self.roots])
        return (y - shift) * xp.exp(-log_scale), log_scale.sum(axis=1) + xp.log(self.unit).sum()

    def forward(self, u: Float[Values, "n d"]) -> tuple[Float[Values, "n d"], Float[Values, " n"]]:
        """x, and the log Jacobian."""
        xp = arrays()
        shift, log_scale = self.given(self._roots_of(u))
        x = self.centre[None] + self.unit[None] * self._shear(shift + xp.exp(log_scale) * u, -1)
        return x, log_scale.sum(axis=1) + xp.log(self.unit).sum()

    def _roots_of(self, u: Float[Values, "n d"]) -> Float[Values, "n roots"]:
        """Each root in turn, which then adds its part to the later ones' m and log s."""
        xp, own = arrays(), u[:, self.roots]
        both = xp.concatenate([self.shifts[:, self.roots], self.log_scales[:, self.roots]], axis=1)
        by_root = both[1:_NUM_ADDITIVE].reshape(MOST_ROOTS, _CURVES, -1)

        def root(k: Values, sums: Values) -> Values:
            log_scale = xp.clip(sums[:, MOST_ROOTS + k], -_MOST_LOG_SCALE, _MOST_LOG_SCALE)
            return xp.clip(sums[:, k] + xp.exp(log_scale) * own[:, k], -_FARTHEST, _FARTHEST)

        def add(k: Values, sums: Values) -> Values:
            return sums + product(curves(root(k, sums)), by_root[k])

        sums = times(
            _in_use(self.num_roots) - 1, add, xp.broadcast_to(both[:1], (len(u), 2 * MOST_ROOTS))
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
