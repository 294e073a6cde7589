"""The mixture: padded arrays of components, with their density and their draws."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.arrays import (
    assign,
    barrier,
    finite,
    invert,
    is_numpy,
    log_chi_square,
    loop,
    matmul,
    select,
    take,
    xp,
)
from .._base.random import to_normal, uniforms
from .._base.staging import Flag, on_cpu, replace, when
from .._base.trees import float_dtype
from .curved import Curved, TriangularMap, has_returned

T = TypeVar("T")

# Elements in the arrays of one group of components. A CPU wants them in cache and skips the
# inactive slots; an accelerator wants a few large kernels.
_GROUP_ELEMENTS_CPU = 2**14
_GROUP_ELEMENTS_ACCELERATOR = 2**26
# Up to this dimension, copying each point's own factor beats one product for every component.
_GATHER_DIMENSION = 6
# Up to this dimension a sum of squares is written out, and beyond it is a product. XLA runs a
# plain reduction over the middle axis up to seven times slower.
_UNROLL_DIMENSION = 16


class Mixture(eqx.Module):
    """Σ β_l φ_l / Σ β_l over the active slots, on flat, unbounded points.

    `log_weights` are the paper's log β, not normalised. Each φ_l is a Gaussian or, if `df` is
    set, a Student t, with scale matrix L Lᵀ for its Cholesky factor L. An inactive slot holds
    finite padding. `space` is set on a result's mixture, so that it can start another run.

    `curved` is one more component beside these ellipsoids, which `log_prob` and `sample` include.
    A mixture from a file of version 2 may hold its true distribution in `warped`; they then follow
    that, and the ellipsoids are its components' images.
    """

    means: Float[Array, "slots d"]
    cholesky_factors: Float[Array, "slots d d"]
    log_weights: Float[Array, " slots"]
    active: Bool[Array, " slots"]
    inverse_factors: Float[Array, "slots d d"]
    df: int | None = eqx.field(static=True, default=None)
    space: Any = None
    warped: Any = None
    curved: Curved | None = None

    @classmethod
    def empty(cls, capacity: int, dimension: int, df: int | None = None) -> "Mixture":
        dtype = float_dtype()
        identity = np.tile(np.eye(dimension, dtype=dtype), (capacity, 1, 1))
        means, log_weights = np.zeros((capacity, dimension), dtype), np.zeros(capacity, dtype)
        arrays: Any = (means, identity, log_weights, np.zeros(capacity, bool), identity)
        return cls(*arrays, df=df)

    @property
    def capacity(self) -> int:
        return self.means.shape[-2]

    @property
    def dimension(self) -> int:
        return self.means.shape[-1]

    @property
    def num_active(self) -> Int[Array, ""]:
        return self.active.sum(axis=-1, dtype=np.int32)

    @property
    def weights(self) -> Float[Array, " slots"]:
        """The normalised weights; zero in an inactive slot."""
        logs = xp.where(self.active, self.log_weights, -xp.inf)
        top = xp.maximum(logs.max(axis=-1, keepdims=True), xp.finfo(logs.dtype).min)
        raw = xp.exp(logs - top)
        return raw / xp.maximum(raw.sum(axis=-1, keepdims=True), 1)

    def insert(
        self,
        slot: Int[Array, ""] | int,
        mean: Float[Array, " d"],
        factor: Float[Array, "d d"],
        log_weight: Float[Array, ""] | float,
        wanted: Bool[Array, ""] | bool = True,
    ) -> "Mixture":
        """Write a component to `slot`, unless it is not `wanted` or any of it is not finite."""
        inverse = invert(factor)
        sound = is_sound(mean, factor, inverse) & xp.isfinite(log_weight)
        wanted = wanted & sound
        new = {
            "means": mean,
            "cholesky_factors": factor,
            "inverse_factors": inverse,
            "log_weights": log_weight,
            "active": True,
        }
        slot, fields = xp.asarray(slot), {}
        wanted, slot = wanted & (slot < self.capacity), xp.minimum(slot, self.capacity - 1)
        for name, value in new.items():
            whole = getattr(self, name)
            fields[name] = assign(whole, slot, xp.where(wanted, value, take(whole, slot)))
        return replace(self, **fields)

    def fold(self, step: Callable[[T, Int[Array, " group"]], T], carry: T, batch: int) -> T:
        """Run `step` over groups of slots, at a cost that follows the last active slot.

        A group may hold inactive slots. `batch` is the number of points that `step` handles.
        """
        elements = _GROUP_ELEMENTS_CPU if on_cpu() else _GROUP_ELEMENTS_ACCELERATOR
        most = min(max(elements // (batch * self.dimension), 1), self.capacity)
        size = max(n for n in range(1, most + 1) if self.capacity % n == 0)
        first = xp.arange(size, dtype=xp.int32)
        if size == self.capacity:
            return step(carry, first)
        used = xp.max(xp.where(self.active, xp.arange(1, self.capacity + 1, dtype=xp.int32), 0))
        groups = (used + size - 1) // size
        return loop(groups, lambda i, c: step(c, first + i * size), carry)

    def whiten(
        self, slots: Int[Array, " group"], columns: Float[Array, "d n"]
    ) -> Float[Array, "group d n"]:
        """L⁻¹ (x − μ). Subtracting first keeps narrow, distant components exact in float32."""
        return matmul(
            take(self.inverse_factors, slots), columns[None] - take(self.means, slots)[..., None]
        )

    def log_peaks(self) -> Float[Array, " slots"]:
        """The log of each component's weight times its density at its own mean."""
        return xp.log(self.weights) + self.log_summits()

    def log_summits(self) -> Float[Array, " slots"]:
        """The log of each component's density at its own mean."""
        diagonals = xp.diagonal(self.cholesky_factors, axis1=1, axis2=2)
        return self._log_constant() - xp.sum(xp.log(diagonals), axis=1)

    def _log_constant(self) -> float:
        """The log density of a standard component at zero: −(d / 2) log 2π for a Gaussian, and
        log Γ((ν + d) / 2) − log Γ(ν / 2) − (d / 2) log νπ for a Student t with ν = `df`."""
        d, df = self.dimension, self.df
        constant = -d / 2 * math.log(2 * math.pi)
        if df is not None:
            constant += math.lgamma((df + d) / 2) - math.lgamma(df / 2) - d / 2 * math.log(df / 2)
        return constant

    def log_falloff(self, squares: Array) -> Array:
        """A component's log density, less its peak, at these squared Mahalanobis distances."""
        if self.df is None:
            return -squares / 2
        return -(self.df + self.dimension) / 2 * xp.log1p(squares / self.df)

    def heights(self) -> "Heights":
        return Heights(self.log_peaks(), self.df, self.dimension)

    def log_prob(self, points: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
        """The log density; −inf everywhere if no slot is active."""
        return (_log_prob if is_numpy() else _jitted_log_prob)(self, xp.asarray(points))

    def log_parts(self, points: Float[Array, "n d"]) -> Float[Array, "parts n"]:
        """The log density of the ellipsoids together, and of any curved component."""
        flat = self.log_flat(points)
        return flat[None] if self.curved is None else xp.stack([flat, self.latent(points)[1]])

    def log_flat(self, points: Float[Array, "n d"]) -> Float[Array, " n"]:
        """The log density of the ellipsoids alone, log Σ β_l φ_l / Σ β_l."""
        return self.explain(points)[0] if self.warped is None else self.warped.log_prob(points)

    def log_curved(self, z: Float[Array, "n d"], log_jacobian: Array) -> Float[Array, " n"]:
        """The curved component's log density, at the images of z."""
        falloff = self.log_falloff(xp.sum(z**2, axis=1))
        return finite(self._log_constant() + falloff - log_jacobian, -np.inf)

    def latent(
        self, points: Float[Array, "n d"], flows: Int[Array, " n"] | int = 0
    ) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        """The points' z in these of the `flows`, and the curved component's log density, which
        means nothing unless it has a share."""
        curved = self.curved
        assert curved is not None

        def add(
            sums: tuple[Array, Array],
            flow: TriangularMap,
            i: Array | int,
            log_weight: Array | float,
        ) -> tuple[Array, Array]:
            z, log_jacobian = flow.inverse(points)
            own = self.log_curved(z, log_jacobian)
            if curved.others is None:
                return z, own
            return select(flows == i, z, sums[0]), xp.logaddexp(sums[1], log_weight + own)

        nothing = 0 * points, xp.full_like(points[:, 0], -np.inf)
        return when(_may_be_drawn(curved), lambda sums: curved.fold(add, sums), nothing)

    def join(self, log_parts: Float[Array, "parts *batch"]) -> Float[Array, "*batch"]:
        """The log density, from `log_parts`."""
        if self.curved is None:
            return log_parts[0]
        share = self.curved.share
        return xp.logaddexp(xp.log1p(-share) + log_parts[0], xp.log(share) + log_parts[1])

    def explain(
        self, points: Float[Array, "n d"], picks: Float[Array, " n"] | None = None
    ) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
        """The log density and, given uniform `picks`, each point's slot by responsibility."""
        heights = self.heights()
        columns, n = points.T, len(points)

        def add(carry: tuple[Array, Array], slots: Array) -> tuple[Array, Array]:
            top, total = carry
            new = heights.at(slots, squared_norms(self.whiten(slots, columns)))
            higher = xp.maximum(top, xp.max(new, axis=0))
            added = xp.sum(heights.ratio(new, higher[None]), axis=0)
            return higher, total * heights.ratio(top, higher) + added

        zeros = xp.zeros(n, points.dtype)
        top, total = self.fold(add, (zeros + heights.floor(), zeros), n)
        log_density = heights.log(top) + xp.log(total)
        if picks is None:
            return log_density, xp.zeros(n, np.int32)

        def masses(slots: Array) -> Array:
            new = heights.at(slots, squared_norms(self.whiten(slots, columns)))
            return heights.ratio(new, top[None])

        return log_density, self._invert_sums(masses, picks * total)

    def choose(self, picks: Float[Array, " n"]) -> Int[Array, " n"]:
        """Slots drawn by weight, from uniforms."""
        weights = self.weights
        return self._invert_sums(lambda slots: take(weights, slots)[:, None], picks)

    def _invert_sums(
        self, masses: Callable[[Array], Float[Array, "group #n"]], levels: Float[Array, " n"]
    ) -> Int[Array, " n"]:
        """For each level, the last slot of positive mass before which the masses sum to no more."""

        def step(carry: tuple[Array, Array], slots: Array) -> tuple[Array, Array]:
            (left, chosen), new = carry, masses(slots)
            reached = (left[None] >= xp.cumsum(new, axis=0) - new) & (new > 0)
            last = xp.max(xp.where(reached, slots[:, None], 0), axis=0)
            return left - xp.sum(new, axis=0), xp.maximum(chosen, last)

        return self.fold(step, (levels, xp.zeros(len(levels), np.int32)), len(levels))[1]

    def apply(
        self,
        matrices: Float[Array, "slots d d"],
        slots: Int[Array, " n"],
        vectors: Float[Array, "n d"],
    ) -> Float[Array, "n d"]:
        """Multiply each vector by the matrix of its own slot."""
        if self.dimension <= _GATHER_DIMENSION:
            own = take(matrices, slots)
            terms = [own[:, :, j] * vectors[:, j, None] for j in range(self.dimension)]
            return sum(terms[1:], terms[0])
        if len(slots) < self.capacity:
            return matmul(take(matrices, slots), vectors[..., None])[..., 0]
        columns = vectors.T

        def add(total: Array, group: Array) -> Array:
            mine = (slots[None] == group[:, None])[:, None]
            return total + xp.sum(
                xp.where(mine, matmul(take(matrices, group), columns[None]), 0), 0
            )

        return self.fold(add, xp.zeros_like(columns), len(slots)).T

    def place(self, slots: Int[Array, " n"], standard: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """μ + L z, with each point's own slot."""
        return take(self.means, slots) + self.apply(self.cholesky_factors, slots, standard)

    def standardise(
        self, slots: Int[Array, " n"], points: Float[Array, "n d"]
    ) -> Float[Array, "n d"]:
        """L⁻¹ (x − μ), with each point's own slot."""
        return self.apply(self.inverse_factors, slots, points - take(self.means, slots))

    def sample(self, key: PRNGKeyArray, num: int) -> Float[Array, "num d"]:
        """Independent draws. At least one slot must be active."""
        return self._draw(key, num, voids=False)

    def _draw(self, key: PRNGKeyArray, num: int, voids: bool) -> Float[Array, "num d"]:
        """Far out, rounding may leave a curved draw that the flow no longer knows for its own.
        That is NaN if it `voids`, and otherwise gives way to a draw of the ellipsoids."""
        if self.warped is not None:
            return self.warped.sample(key, num)
        picks, noise = uniforms(key, (num,), (num, self.dimension + (self.df is not None)))
        standard = self.standard(to_normal(noise))
        points, flows = self.carry(picks, standard)
        if self.curved is None:
            return points
        is_spoiled = (flows >= 0) & ~has_returned(self.latent(points, flows)[0], standard)
        picks = picks / self.curved.share
        spare = points * np.nan if voids else self.place(self.choose(picks), standard)
        return select(is_spoiled, spare, points)

    def carry(self, picks: Float[Array, " n"], standard: Array) -> tuple[Array, Int[Array, " n"]]:
        """Standard draws, each through the component that its uniform picks; and that one's index
        among the flows, or −1 for an ellipsoid."""
        if (curved := self.curved) is None:
            return self.place(self.choose(picks), standard), xp.full(len(picks), -1, np.int32)
        share = curved.share
        flows = xp.where(picks < share, curved.choose(picks / share), -1)

        def through(points: Array, flow: TriangularMap, i: Array | int, _: Array | float) -> Array:
            return select(flows == i, flow.forward(standard)[0], points)

        slots = self.choose(xp.where(flows >= 0, 0, (picks - share) / (1 - share)))
        points = self.place(slots, standard)
        return when(
            _may_be_drawn(curved), lambda points: curved.fold(through, points), points
        ), flows

    def standard(self, normals: Array) -> Float[Array, "n d"]:
        """Draws of a standard component, from d normals each and one more for a Student t."""
        if self.df is None:
            return normals
        scales = xp.exp(-log_chi_square(normals[:, -1], self.df) / 2)
        return normals[:, :-1] * barrier(scales)[:, None]


def _may_be_drawn(curved: Curved) -> Flag | bool:
    """A branch would cost an accelerator more than an idle flow does."""
    return curved.share > 0 if on_cpu() else True


def propose(mixture: Mixture, key: PRNGKeyArray, num: int) -> Float[Array, "num d"]:
    """As `sample`, but a draw that rounding has spoiled is NaN, and so refused. Any point in its
    place would be proposed more often than `log_prob` says, and bias the draws and the evidence."""
    return mixture._draw(key, num, voids=True)


def _log_prob(mixture: Mixture, points: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
    log_parts = mixture.log_parts(points.reshape(-1, mixture.dimension))
    return mixture.join(log_parts).reshape(points.shape[:-1])


_jitted_log_prob = jax.jit(_log_prob)


class Heights:
    """Weighted component densities, on a scale where they neither overflow nor need a logarithm.

    A Gaussian's height is its log density. A Student t's is its density to the power
    2 / (df + d), a rational function of distance: in float64 that is four times cheaper.
    """

    def __init__(self, log_peaks: Float[Array, " slots"], df: int | None, dimension: int) -> None:
        self.df = df
        self.power = ((df or 0) + dimension) / 2
        self.peaks = log_peaks if df is None else xp.exp(log_peaks / self.power)

    def floor(self) -> float:
        """The least height, which stands for zero density."""
        limits = xp.finfo(self.peaks.dtype)
        return float(limits.min if self.df is None else limits.tiny)

    def at(self, slots: Int[Array, " group"], squares: Float[Array, "group n"]) -> Array:
        """The heights of these components, at these squared Mahalanobis distances."""
        peaks = take(self.peaks, slots)[:, None]
        return peaks - squares / 2 if self.df is None else peaks / (1 + squares / self.df)

    def ratio(self, a: Array, b: Array) -> Array:
        """The density at height a over that at height b."""
        if self.df is None:
            return xp.exp(a - b)
        # By squaring, which is ten times as fast as a power.
        product = base = a / b
        for digit in f"{int(self.power):b}"[1:]:
            product = product**2 * base if digit == "1" else product**2
        return product * xp.sqrt(base) if self.power % 1 else product

    def log(self, height: Array) -> Array:
        """The log density at this height."""
        return height if self.df is None else self.power * xp.log(height)

    def from_log(self, log_density: Array) -> Array:
        """The height of this log density, and at least the `floor`."""
        height = log_density if self.df is None else xp.exp(log_density / self.power)
        return xp.maximum(height, self.floor())


def squared_norms(whitened: Float[Array, "group d n"]) -> Float[Array, "group n"]:
    """Overflow can give inf − inf on the way here; such a point is infinitely far."""
    group, d, _ = whitened.shape
    if d <= _UNROLL_DIMENSION:
        squares = sum((whitened[:, j] ** 2 for j in range(1, d)), whitened[:, 0] ** 2)
    else:
        squares = matmul(xp.ones((group, 1, d), whitened.dtype), whitened**2)[:, 0]
    return xp.where(xp.isnan(squares), np.inf, squares)


def is_sound(mean: Array, factor: Array, inverse: Array) -> Bool[Array, "*batch"]:
    """A failed Cholesky factorisation returns NaN without a word, so every one is checked."""
    entries = xp.isfinite(factor) & xp.isfinite(inverse) & xp.isfinite(mean)[..., None]
    positive = xp.diagonal(factor, axis1=-2, axis2=-1) > 0
    return xp.all(entries & positive[..., None], axis=(-2, -1))
