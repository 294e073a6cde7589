"""The mixture: padded arrays of components, with their density and their draws."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.numerics import log_chi_square, matmul, put
from .._base.portable import in_numpy, quietly
from .._base.random import branch, normal, uniform
from .._base.staging import on_cpu, replace
from .._base.trees import float_dtype, library, namespace
from .warp import Warp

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

    If the run used a warp, a result's mixture holds the true proposal in `warped`. `log_prob` and
    `sample` then follow that, and the other fields are its components' images, linearised.
    """

    means: Float[Array, "slots d"]
    cholesky_factors: Float[Array, "slots d d"]
    log_weights: Float[Array, " slots"]
    active: Bool[Array, " slots"]
    inverse_factors: Float[Array, "slots d d"]
    df: int | None = eqx.field(static=True, default=None)
    space: Any = None
    warped: "Warped | None" = None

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
        xp = namespace(self)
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
        sound = is_sound(mean, factor, inverse) & library(log_weight).isfinite(log_weight)
        wanted = wanted & sound
        new = {
            "means": mean,
            "cholesky_factors": factor,
            "inverse_factors": inverse,
            "log_weights": log_weight,
            "active": True,
        }
        if library(self.means, slot, wanted) is np:
            fields = {k: put(getattr(self, k), slot, v) for k, v in new.items()} if wanted else {}
        else:
            slot = jnp.where(wanted, slot, self.capacity)
            fields = {
                k: jnp.asarray(getattr(self, k)).at[slot].set(v, mode="drop")
                for k, v in new.items()
            }
        return replace(self, **fields)

    def fold(self, step: Callable[[T, Int[Array, " group"]], T], carry: T, batch: int) -> T:
        """Run `step` over groups of slots, at a cost that follows the last active slot.

        A group may hold inactive slots. `batch` is the number of points that `step` handles.
        """
        elements = _GROUP_ELEMENTS_CPU if on_cpu() else _GROUP_ELEMENTS_ACCELERATOR
        most = min(max(elements // (batch * self.dimension), 1), self.capacity)
        size = max(n for n in range(1, most + 1) if self.capacity % n == 0)
        if library(self.active, *jax.tree.leaves(carry)) is np:
            slots: Any = np.flatnonzero(self.active).astype(np.int32)
            groups = (slots[i : i + size] for i in range(0, len(slots), size))
            return functools.reduce(step, groups, carry)
        first = jnp.arange(size, dtype=jnp.int32)
        if size == self.capacity:
            return step(carry, first)
        used = jnp.max(jnp.where(self.active, jnp.arange(1, self.capacity + 1, dtype=jnp.int32), 0))
        groups = (used + size - 1) // size
        return jax.lax.fori_loop(0, groups, lambda i, c: step(c, first + i * size), carry)

    def whiten(
        self, slots: Int[Array, " group"], columns: Float[Array, "d n"]
    ) -> Float[Array, "group d n"]:
        """L⁻¹ (x − μ). Subtracting first keeps narrow, distant components exact in float32."""
        return matmul(
            take(self.inverse_factors, slots), columns[None] - take(self.means, slots)[..., None]
        )

    def log_peaks(self) -> Float[Array, " slots"]:
        """The log of each component's weight times its density at its own mean."""
        return library(self.means).log(self.weights) + self.log_summits()

    def log_summits(self) -> Float[Array, " slots"]:
        """The log of each component's density at its own mean."""
        xp, d, df = library(self.means), self.dimension, self.df
        constant = -d / 2 * math.log(2 * math.pi)
        if df is not None:
            constant += math.lgamma((df + d) / 2) - math.lgamma(df / 2) - d / 2 * math.log(df / 2)
        diagonals = xp.diagonal(self.cholesky_factors, axis1=1, axis2=2)
        return constant - xp.sum(xp.log(diagonals), axis=1)

    def log_falloff(self, squares: Array) -> Array:
        """A component's log density, less its peak, at these squared Mahalanobis distances."""
        if self.df is None:
            return -squares / 2
        return -(self.df + self.dimension) / 2 * library(squares).log1p(squares / self.df)

    def heights(self) -> "Heights":
        return Heights(self.log_peaks(), self.df, self.dimension)

    def log_prob(self, points: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
        """The log density; −inf everywhere if no slot is active."""
        flat = library(points, self.means).reshape(points, (-1, self.dimension))
        with quietly():
            log_density = self.warped.log_prob(flat) if self.warped else self.explain(flat)[0]
        return log_density.reshape(points.shape[:-1])

    def explain(
        self, points: Float[Array, "n d"], uniforms: Float[Array, " n"] | None = None
    ) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
        """The log density and, given uniforms, a slot for each point drawn by responsibility."""
        xp, heights = library(points, self.means), self.heights()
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
        if uniforms is None:
            return log_density, xp.zeros(n, np.int32)

        def masses(slots: Array) -> Array:
            new = heights.at(slots, squared_norms(self.whiten(slots, columns)))
            return heights.ratio(new, top[None])

        return log_density, self._reach(masses, uniforms * total)

    def choose(self, uniforms: Float[Array, " n"]) -> Int[Array, " n"]:
        """Slots drawn by weight."""
        weights = self.weights
        return self._reach(lambda slots: take(weights, slots)[:, None], uniforms)

    def _reach(
        self, masses: Callable[[Array], Float[Array, "group #n"]], levels: Float[Array, " n"]
    ) -> Int[Array, " n"]:
        """For each level, the last slot of positive mass before which the masses sum to no more."""
        xp = library(levels, self.means)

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
        xp, columns = library(matrices, slots, vectors), vectors.T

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
        if self.warped is not None:
            return self.warped.sample(key, num)
        slot_key, noise_key = branch(key)
        normals = normal(noise_key, (num, self.dimension + (self.df is not None)))
        return self.draws(uniform(slot_key, (num,)), normals)

    def draws(self, uniforms: Float[Array, " n"], normals: Array) -> Float[Array, "n d"]:
        """From a uniform and d standard normals each, and one more normal for a Student t."""
        if self.df is not None:
            xp = library(normals)
            scales = xp.exp(-log_chi_square(normals[:, -1], self.df) / 2)
            scales = scales if xp is np else jax.lax.optimization_barrier(scales)
            normals = normals[:, :-1] * scales[:, None]
        return self.place(self.choose(uniforms), normals)


class Warped(eqx.Module):
    """The distribution of T(z), for z drawn from `mixture`."""

    warp: Warp
    mixture: Mixture

    def log_prob(self, points: Float[Array, "n d"]) -> Float[Array, " n"]:
        z, log_jacobian = in_numpy(Warp.inverse)(self.warp, points)
        log_density = self.mixture.log_prob(z) - log_jacobian
        return jnp.where(jnp.isnan(log_density), -jnp.inf, log_density)

    def sample(self, key: PRNGKeyArray, num: int) -> Float[Array, "num d"]:
        return in_numpy(Warp.forward)(self.warp, self.mixture.sample(key, num))[0]


class Heights:
    """Weighted component densities, on a scale where they neither overflow nor need a logarithm.

    A Gaussian's height is its log density. A Student t's is its density to the power
    2 / (df + d), a rational function of distance: in float64 that is four times cheaper.
    """

    def __init__(self, log_peaks: Float[Array, " slots"], df: int | None, dimension: int) -> None:
        self.df = df
        power = ((df or 0) + dimension) / 2
        self.power = int(power) if power.is_integer() else power
        self.peaks = log_peaks if df is None else library(log_peaks).exp(log_peaks / power)

    def floor(self) -> float:
        limits = jnp.finfo(self.peaks.dtype)
        return float(limits.min if self.df is None else limits.tiny)

    def at(self, slots: Int[Array, " group"], squares: Float[Array, "group n"]) -> Array:
        peaks = take(self.peaks, slots)[:, None]
        return peaks - squares / 2 if self.df is None else peaks / (1 + squares / self.df)

    def ratio(self, a: Array, b: Array) -> Array:
        return library(a, b).exp(a - b) if self.df is None else (a / b) ** self.power

    def log(self, height: Array) -> Array:
        return height if self.df is None else self.power * library(height).log(height)

    def from_log(self, log_density: Array) -> Array:
        height = log_density if self.df is None else jnp.exp(log_density / self.power)
        return jnp.maximum(height, self.floor())


def take(array: Array, slots: Array | np.ndarray) -> Array:
    if library(array, slots) is np:
        return array[slots]
    return jnp.asarray(array).at[slots].get(mode="promise_in_bounds", wrap_negative_indices=False)


def squared_norms(whitened: Float[Array, "group d n"]) -> Float[Array, "group n"]:
    """Overflow can give inf − inf on the way here; such a point is infinitely far."""
    xp, (group, d, _) = library(whitened), whitened.shape
    if xp is np:
        squares = np.einsum("gdn,gdn->gn", whitened, whitened)
    elif d <= _UNROLL_DIMENSION:
        squares = sum((whitened[:, j] ** 2 for j in range(1, d)), whitened[:, 0] ** 2)
    else:
        squares = matmul(jnp.ones((group, 1, d), whitened.dtype), whitened**2)[:, 0]
    return xp.where(xp.isnan(squares), np.inf, squares)


def invert(factors: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    if library(factors) is np and factors.ndim == 2:
        # Unlike SciPy's own function, BLAS does not raise at a singular factor.
        solve: Any = scipy.linalg.get_blas_funcs("trsm", dtype=factors.dtype)
        return solve(1.0, factors, np.eye(len(factors)), lower=1)
    identity = jnp.broadcast_to(jnp.eye(factors.shape[-1], dtype=factors.dtype), factors.shape)
    return jax.lax.linalg.triangular_solve(factors, identity, left_side=True, lower=True)


def is_sound(mean: Array, factor: Array, inverse: Array) -> Bool[Array, "*batch"]:
    """A failed Cholesky factorisation returns NaN without a word, so every one is checked."""
    xp = library(mean, factor)
    finite = xp.isfinite(factor) & xp.isfinite(inverse) & xp.isfinite(mean)[..., None]
    positive = xp.diagonal(factor, axis1=-2, axis2=-1) > 0
    return xp.all(finite & positive[..., None], axis=(-2, -1))
