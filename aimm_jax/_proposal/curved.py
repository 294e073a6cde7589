"""The curved component: a standard component pushed through a triangular map, the flow.

In a frame that standardises and reorders the coordinates, the flow carries z to

    u = a(v) + exp(b(v)) ⊙ L (c(v) + exp(e(v)) ⊙ m(z)),

where m skews each margin and lengthens its tails, L is lower triangular, and v are the first few
coordinates of u, the *parents*. A parent depends on earlier parents alone, so the inverse and the
Jacobian are exact whatever the coefficients. The outer pair a, b makes funnels and bananas; the
inner pair c, e scales innovations, as in a random walk. A trained *tilt* adds later coordinates to
each parent, so that the curvature need not lie along an axis.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import (
    columns,
    count,
    invert,
    is_numpy,
    logsumexp,
    loop,
    matmul,
    softmax,
    take,
    xp,
)
from .._base.staging import on_cpu, on_host, replace
from .._base.trees import float_dtype, is_traced

T = TypeVar("T")
# What u depends on beside the parents: the weights, L and y = m(z).
_Coupling = tuple[Float[Array, "features 4 k"], Float[Array, "k k"], Float[Array, "n k"]]

# Room for several scale parameters with their means.
MOST_PARENTS = 8
# Room for a flow in each labelling of three parts.
MOST_FLOWS = 6
# The log weight of a slot that holds none.
_SPARE = -1e30
# Each parent gives itself, its square, and hinges that bend at these sds, this sharply.
_KNOTS, _SHARPNESS = (0.0, -1.0, 1.0), 2.5
CURVES = 2 + len(_KNOTS)
# The slopes on every parent may change with each of the first so many.
STEPS = 3
# No log scale is larger than this, so that a finite point has a finite image in float32.
_MOST_LOG_SCALE = 25.0
# The mean of √(z² + 2) for a standard normal, so that a skew leaves the mean where it was.
MEAN_ROOT = 1.7
# A point must come back through the flow to within this many sds.
_MOST_SLIP = 0.5
# Keeps expm1(s) / s from 0 / 0.
_TINY = 1e-10


def features(v: Float[Array, "n parents"]) -> Float[Array, "n features"]:
    """The `curves`, and then every parent times a step in each of the first few."""
    products = 2 * xp.tanh(v[:, :STEPS, None] / 2) * v[:, None]
    return xp.concatenate([curves(v), _as_rows(products)], axis=1)


def _as_rows(array: Array) -> Array:
    return array.reshape(len(array), array.shape[1] * array.shape[2])


def has_returned(found: Float[Array, "n d"], z: Float[Array, "n d"]) -> Bool[Array, " n"]:
    """Whether the inverse `found` each z again, to `_MOST_SLIP` in every coordinate."""
    return xp.all(xp.abs(found - z) < _MOST_SLIP, axis=1)


def curves(v: Any, xp: ModuleType = xp) -> Float[Array, "n curves"]:
    """A constant, and then each curve of every parent."""
    knots = np.array(_KNOTS, v.dtype)[None, :, None]
    beyond = _as_rows((v[:, None] - knots) * np.copysign(_SHARPNESS, knots))
    hinges = xp.logaddexp(0, beyond) / _SHARPNESS
    return xp.concatenate([xp.ones((len(v), 1), v.dtype), v, (v**2 - 1) / 2, hinges], axis=1)


def _by_parent(
    weights: Float[Array, "features 4 k"], slots: int
) -> Float[Array, "curves slots 4 k"]:
    return weights[1:].reshape(-1, slots, *weights.shape[1:])


def _num_in_use(weights: Float[Array, "features 4 k"], slots: int) -> Int[Array, ""]:
    """The parents up to the last on which anything depends."""
    is_used = xp.any(_by_parent(weights, slots) != 0, axis=(0, 2, 3))
    return xp.max(xp.where(is_used, np.arange(1, slots + 1, dtype=np.int32), 0))


def _terms(weights: Float[Array, "features 4 k"], v: Float[Array, "n slots"]) -> tuple[Array, ...]:
    """a, b, c and e. NumPy need not compute the features that nothing reads."""
    if is_numpy():
        number = _num_in_use(weights, v.shape[1])
        used = _by_parent(weights, v.shape[1])[: CURVES + min(STEPS, number), :number]
        v, weights = v[:, :number], xp.concatenate([weights[:1], *used])
    a, b, c, e = xp.split(matmul(features(v), _as_rows(weights)), 4, axis=1)
    b, e = (xp.clip(x, -_MOST_LOG_SCALE, _MOST_LOG_SCALE) for x in (b, e))
    return a, b, c, e


def _couple(given: _Coupling, v: Array) -> tuple[Array, Array]:
    """u = a + exp(b) L (c + exp(e) y) from the weights, L, y and the parents v; and b + e."""
    weights, factor, y = given
    a, b, c, e = _terms(weights, v)
    return a + xp.exp(b) * matmul(c + xp.exp(e) * y, factor.T), b + e


def _parents(number: Int[Array, ""] | np.int32, own: _Coupling) -> Float[Array, "n slots"]:
    """The v that `_couple(own, v)` gives back. Each pass settles one more of so many parents, so
    a CPU spends nothing on idle slots. A loop of unknown length would stall an accelerator."""
    places = np.arange(len(own[1]), dtype=np.int32)[None]

    def settle(i: Array, v: Array) -> Array:
        return xp.where(places <= i, _couple(own, v)[0], 0)

    return loop(number if on_cpu() else places.size, settle, xp.zeros_like(own[2]))


def _pull_back(
    saved: tuple[Int[Array, ""], _Coupling, Array], cotangent: Array
) -> tuple[None, _Coupling]:
    """By the implicit function theorem: λ = cotangent + λ ∂u/∂v, which settles as v does."""
    number, own, v = saved
    pull = jax.vjp(lambda own, v: _couple(own, v)[0], own, v)[1]
    passes = (number if on_cpu() else v.shape[1]) - 1
    return None, pull(loop(passes, lambda _, total: cotangent + pull(total)[1], cotangent))[0]


_differentiable_parents = jax.custom_vjp(_parents)
_differentiable_parents.defvjp(lambda *given: (v := _parents(*given), (*given, v)), _pull_back)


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

    @classmethod
    def straight(cls, centre: Float[Array, " d"], factor: Float[Array, "d d"]) -> "TriangularMap":
        """x = `centre` + `factor` z, for a lower triangular factor."""
        return replace(cls.identity(len(centre)), centre=centre, factor=factor)

    def forward(
        self, z: Float[Array, "n d"], is_trained: bool = False
    ) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        """x, and log |∂x / ∂z|. While the flow `is_trained`, an idle parent has a gradient too."""
        slots = len(self.tilt)
        growth = xp.where(z < 0, *self.tails) * z**2 + _TINY
        ratio = xp.expm1(growth) / growth
        long = z * xp.sqrt(ratio)
        y = long + self.skew * (xp.sqrt(long**2 + 2) - MEAN_ROOT)
        own = self.weights[..., :slots], self.factor[:slots, :slots], y[:, :slots]
        number = np.int32(slots) if is_trained else _num_in_use(self.weights, slots)
        v = (_parents if is_numpy() else _differentiable_parents)(number, own)
        u, log_scales = _couple((self.weights, self.factor, y), v)
        untilt = matmul(invert(xp.eye(slots) + self.tilt[:, :slots].T).T, self.tilt)
        u = xp.concatenate([u[:, :slots] - matmul(u, untilt.T), u[:, slots:]], axis=1)
        x = self.centre[None] + self.unit[None] * columns(u, xp.argsort(self.order))
        return x, self._log_jacobian(log_scales, long, growth, ratio)

    def inverse(self, x: Float[Array, "n d"]) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        """z, and log |∂x / ∂z| there."""
        u, skew = self.framed(x), self.skew
        shift, outer, inner_shift, inner = _terms(self.weights, u[:, : len(self.tilt)])
        unmixed = matmul((u - shift) * xp.exp(-outer), invert(self.factor).T)
        y = (unmixed - inner_shift) * xp.exp(-inner) + MEAN_ROOT * skew
        long = (y - skew * xp.sqrt(y**2 + 2 * (1 - skew**2))) / (1 - skew**2)
        grown = xp.where(long < 0, *self.tails) * long**2 + _TINY
        growth = xp.log1p(grown)
        ratio = grown / growth
        return long / xp.sqrt(ratio), self._log_jacobian(outer + inner, long, growth, ratio)

    def log_scales(self, x: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """b, in the order of x."""
        outer = _terms(self.weights, self.framed(x)[:, : len(self.tilt)])[1]
        return columns(outer, xp.argsort(self.order))

    def framed(self, x: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """u, with the parents tilted."""
        u, number = columns((x - self.centre[None]) / self.unit[None], self.order), len(self.tilt)
        return xp.concatenate([u[:, :number] + matmul(u, self.tilt.T), u[:, number:]], axis=1)

    def returns(self, x: Float[Array, "n d"], z: Float[Array, "n d"]) -> Bool[Array, " n"]:
        """Whether x, which was made from z, comes back to it. Far out, rounding may bar that."""
        return has_returned(self.inverse(x)[0], z)

    def _log_jacobian(self, log_scales: Array, long: Array, growth: Array, ratio: Array) -> Array:
        """log |∂x / ∂z| = Σ (log unit + log diag L + b + e + log m′(z)).

        With t a tail's reciprocal index, `growth` is t z², `ratio` is expm1(t z²) / (t z²), and
        `long` is z √ratio.
        """
        slopes = (1 + self.skew * long / xp.sqrt(long**2 + 2)) / xp.sqrt(ratio)
        constant = xp.sum(xp.log(self.unit * xp.diagonal(self.factor)))
        return xp.sum(log_scales + growth + xp.log(slopes), axis=1) + constant


class Curved(eqx.Module):
    """The component: its flow, and its `share` of the mixture.

    Where several modes are curved, each has a flow. The `others` are then stacked, and all divide
    the share by their `log_weights`, of which the first is that of `flow`. Spare slots come last,
    and hold finite padding.
    """

    flow: TriangularMap
    share: Float[Array, ""]
    others: TriangularMap | None = None
    log_weights: Float[Array, " flows"] | None = None

    @classmethod
    def blank(cls, dimension: int) -> "Curved":
        flow, dtype = TriangularMap.identity(dimension), float_dtype()
        others = jax.tree.map(lambda x: np.repeat(x[None], MOST_FLOWS - 1, axis=0), flow)
        log_weights: Any = np.where(np.arange(MOST_FLOWS) == 0, 0, _SPARE).astype(dtype)
        return cls(flow, np.zeros((), dtype), others, log_weights)  # type: ignore

    @property
    def num_flows(self) -> Any:
        return 1 if self.log_weights is None else (on_host(self.log_weights) > _SPARE / 2).sum(-1)

    @property
    def log_masses(self) -> Float[Array, " flows"]:
        """The log weights, with −inf in a spare slot."""
        assert self.log_weights is not None
        return xp.where(self.log_weights > _SPARE / 2, self.log_weights, -np.inf)

    def alone(self) -> "Curved":
        """With its first flow only."""
        return Curved(self.flow, self.share)

    def pruned(self) -> "Curved | None":
        """Without what is known to be idle, so that it is not compiled."""
        if is_traced((self.share, self.log_weights)):
            return self
        return None if on_host(self.share) == 0 else self.alone() if self.num_flows == 1 else self

    def stacked(self) -> TriangularMap:
        """All the flows, along a leading axis."""
        return jax.tree.map(lambda a, b: xp.concatenate([a[None], b]), self.flow, self.others)

    def reordered(self, order: Int[Array, " flows"], log_weights: Array) -> "Curved":
        """With these `log_weights`, and then its flows in this order."""
        flows = jax.tree.map(lambda x: take(x, order), self.stacked())
        first, rest = (jax.tree.map(lambda x, s=s: x[s], flows) for s in (0, slice(1, None)))
        return Curved(first, self.share, rest, xp.maximum(take(log_weights, order), _SPARE))

    def choose(self, picks: Float[Array, " n"]) -> Int[Array, " n"]:
        """Flows drawn by weight, from uniforms."""
        if self.log_weights is None:
            return xp.zeros(len(picks), np.int32)
        below = xp.cumsum(softmax(self.log_masses))[None, :-1] < picks[:, None]
        return xp.sum(below & (self.log_masses[None, 1:] > -np.inf), axis=1, dtype=np.int32)

    def fold(
        self, step: Callable[[T, TriangularMap, Array | int, Array | float], T], carry: T
    ) -> T:
        """Run `step` over each flow in use, with its index and the log of its normalised weight."""
        if self.log_weights is None:
            return step(carry, self.flow, 0, 0.0)
        flows, logs = self.stacked(), self.log_masses - logsumexp(self.log_masses)

        def one(i: Array, carry: T) -> T:
            return step(carry, jax.tree.map(lambda x: take(x, i), flows), i, take(logs, i))

        return loop(count(logs > -np.inf), one, carry)
