"""SciPy's distributions as priors: in closed form where there is one, else by their quantiles."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy import integrate, special, stats
from scipy.stats import sampling

from ..._base.arrays import matmul
from .priors import AbstractPrior, Flat, Placed, call_on_host, inside, like, log_normal

if TYPE_CHECKING:
    from scipy.stats._distn_infrastructure import rv_continuous_frozen

# Quantiles serve out to this many sds. Many of SciPy's lose their digits soon after, and all fail
# at 38, so beyond it the map goes straight on and the density makes up the difference.
_EDGE = 5.0
# The error in probability that an interpolated quantile aims for, and the most that it may show.
_AIMED_ERROR, _MOST_ERROR = 1e-12, 1e-8
# A user's density is integrated between these quantiles, and each part may be off by this much.
_CHECKED_LEVELS, _MOST_MISMATCH = (0.001, 0.1, 0.5, 0.9, 0.999), 0.003

Function = Callable[[np.ndarray], np.ndarray]


def read_scipy(distribution: Any) -> AbstractPrior | None:
    """None if this is no distribution of SciPy's that can serve."""
    if issubclass(type(distribution), stats.rv_continuous) and not distribution.numargs:
        return _read_frozen(distribution())
    if isinstance(getattr(distribution, "dist", None), stats.rv_continuous):
        return _read_frozen(distribution)
    if all(hasattr(distribution, name) for name in ("icdf", "iccdf", "logpdf", "support")):
        return _read_random_variable(distribution)
    return _read_multivariate(distribution)


def _read_random_variable(variable: Any) -> AbstractPrior | None:
    """SciPy's newer kind, such as `stats.Normal()`. A discrete one has an infinite density."""
    walls = _walls(variable)
    if np.any(variable.logpdf(variable.icdf(0.5)) == np.inf):
        return None
    return _ByQuantiles(_Quantiles(variable.icdf, variable.iccdf, variable.logpdf, *walls))


def _walls(distribution: Any) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(invalid="ignore"):
        low, high = (np.array(x, float) for x in np.broadcast_arrays(*distribution.support()))
    if not np.all(low < high):
        raise ValueError("its parameters are not valid")
    return low, high


def _read_frozen(frozen: Any) -> AbstractPrior:
    family = type(frozen.dist)
    if family is type(stats.vonmises) and frozen.dist.a == -np.inf:
        # SciPy repeats this density along the whole line.
        frozen = stats.vonmises_line(*frozen.args, **frozen.kwds)
    low, high = _walls(frozen)
    if family is type(stats.norm):
        return _Gaussian(np.asarray(frozen.mean()), np.asarray(frozen.std()))
    if family is type(stats.uniform):
        return Flat(low, high)
    if family is type(stats.lognorm) and np.all(low == 0):
        loc, above = np.log(frozen.median()), np.log(frozen.ppf(special.ndtr(1)))
        exponent = _Gaussian(np.asarray(loc), np.asarray(above - loc))
        return _Mapped(exponent, _exponential, (low, high))
    is_shifted = len(frozen.args) > 2 or "loc" in frozen.kwds
    if family is type(stats.loguniform) and not is_shifted:
        exponent = Flat(np.asarray(np.log(low)), np.asarray(np.log(high)))
        return _Mapped(exponent, _exponential, (low, high))
    if not family.__module__.startswith("scipy.") and not low.shape:
        _require_agreement(frozen, float(low), float(high))
    if searches_for_quantiles(family) and not low.shape and (ppf := _interpolated(frozen)):
        return _ByQuantiles(_Quantiles(ppf, lambda q: ppf(1 - q), frozen.logpdf, low, high))
    return _ByQuantiles(_Quantiles(frozen.ppf, frozen.isf, frozen.logpdf, low, high))


def searches_for_quantiles(family: type[stats.rv_continuous]) -> bool:
    """Such a search takes milliseconds. `_ppf` is the hook that SciPy documents for subclasses."""
    return family._ppf is stats.rv_continuous._ppf


def _require_agreement(frozen: "rv_continuous_frozen", low: float, high: float) -> None:
    """The quantiles make the prior, and SciPy does not see that they suit a user's density."""
    with warnings.catch_warnings(action="ignore"):
        ends = [low, *frozen.ppf(_CHECKED_LEVELS), high]
        parts = [integrate.quad(frozen.pdf, a, b)[:2] for a, b in itertools.pairwise(ends)]
    masses, errors = np.transpose(parts)
    if np.any(np.abs(masses - np.diff([0, *_CHECKED_LEVELS, 1])) > _MOST_MISMATCH + errors):
        raise ValueError(
            f"its `pdf`, whose integral is {masses.sum():.3g}, is not the normalised density of "
            "its quantiles"
        )


def _interpolated(frozen: "rv_continuous_frozen") -> Function | None:
    """A fast quantile function, if one can be built that agrees with the distribution's `cdf`."""
    levels = special.ndtr(np.linspace(-_EDGE, _EDGE, 21))
    with warnings.catch_warnings(action="ignore"):
        try:
            ppf = sampling.NumericalInversePolynomial(
                frozen, center=float(frozen.median()), u_resolution=_AIMED_ERROR
            ).ppf
        except sampling.UNURANError:
            return None
        return ppf if np.all(np.abs(frozen.cdf(ppf(levels)) - levels) < _MOST_ERROR) else None


def _read_multivariate(frozen: Any) -> AbstractPrior | None:
    kind: Any = type(frozen)
    if kind is type(stats.multivariate_normal()):
        standard = _Gaussian(np.zeros(frozen.dim), np.ones(frozen.dim))
        return _Mapped(standard, _correlated, (frozen.mean, np.linalg.cholesky(frozen.cov)))
    if kind is type(stats.multivariate_t()):
        degrees = float(frozen.df) + np.arange(frozen.dim)
        standard = _Mapped(_read_frozen(stats.t(degrees)), _spherical_t, (degrees,))
        return _Mapped(standard, _correlated, (frozen.loc, np.linalg.cholesky(frozen.shape)))
    if kind is type(stats.dirichlet([1, 1])):
        alpha = np.asarray(frozen.alpha, float)
        shares = stats.beta(alpha[:-1], np.cumsum(alpha[:0:-1])[::-1])
        return _Mapped(_read_frozen(shares), _broken_stick)
    return None


class _Gaussian(AbstractPrior):
    loc: Array | np.ndarray
    scale: Array | np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.loc.shape

    def place(self, z: Array) -> Placed:
        loc, scale = like(z, self.loc, self.scale)
        return Placed(loc + scale * z, log_normal(z), log_normal(z) - jnp.sum(jnp.log(scale)))


class _Mapped(AbstractPrior):
    """x = f(y), for y with the prior `base`. `function(y, *parameters)` gives x and log |dx/dy|."""

    base: AbstractPrior
    function: Callable[..., tuple[Array, Array]] = eqx.field(static=True)
    parameters: tuple[np.ndarray, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    def ends(self) -> tuple[ArrayLike, ...]:
        return self.parameters if self.function is _exponential else super().ends()

    def place(self, z: Array) -> Placed:
        y, log_base, log_prior = self.base.place(z)
        x, log_slope = self.function(y, *like(z, *self.parameters))
        return Placed(x, log_base, log_prior - log_slope)


def _exponential(y: Array, low: Array, high: Array) -> tuple[Array, Array]:
    x = jnp.exp(jnp.minimum(y, math.log(jnp.finfo(y.dtype).max) - 1))
    return inside(x, low, high), jnp.sum(y)


def _correlated(y: Array, loc: Array, factor: Array) -> tuple[Array, Array]:
    """For a triangular factor."""
    return loc + matmul(factor, y), jnp.sum(jnp.log(jnp.diag(factor)))


def _spherical_t(t: Array, degrees: Array) -> tuple[Array, Array]:
    """Given those before it, element i is a scaled t with df + i `degrees` of freedom."""
    growth = jnp.cumsum(jnp.log1p(t[:-1] ** 2 / degrees[:-1]))
    log_scales = (jnp.log(degrees[0] / degrees) + jnp.pad(growth, (1, 0))) / 2
    return t * jnp.exp(log_scales), jnp.sum(log_scales)


def _broken_stick(shares: Array) -> tuple[Array, Array]:
    """A point of the simplex, whose elements each take a share of what those before have left."""
    log_left = jnp.pad(jnp.cumsum(jnp.log1p(-shares)), (1, 0))
    x = jnp.exp(log_left) * jnp.pad(shares, (0, 1), constant_values=1)
    return inside(x, 0, 1), jnp.sum(log_left[:-1])


@dataclasses.dataclass(eq=False)
class _Quantiles:
    """x = F⁻¹(Φ(z)) for independent elements, on the host."""

    ppf: Function
    isf: Function
    logpdf: Function
    low: np.ndarray
    high: np.ndarray

    def __post_init__(self) -> None:
        level = np.asarray(special.ndtr(-_EDGE))
        with np.errstate(all="ignore"):
            self.edges = self.ppf(level), self.isf(level)
            self.slopes = [stats.norm.pdf(_EDGE) / np.exp(self.logpdf(x)) for x in self.edges]
        # A vague prior may reach past the last float, and its values then stop there.
        if np.any(np.isnan(self.edges)):
            raise ValueError("its quantiles are not numbers")

    def __call__(self, rows: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n 3 k"]:
        """Each element's value, the log density of its z, and that of its value."""
        z = rows.reshape(len(rows), *self.low.shape)
        level = special.ndtr(-np.minimum(np.abs(z), _EDGE))
        x = np.where(z < 0, self.ppf(level), self.isf(level))

        # In a tail, x leaves the edge at the quantiles' slope, and slows as it nears a wall.
        edge, slope = np.where(z < 0, *self.edges), np.where(z < 0, *self.slopes)
        wall = np.where(z < 0, self.low, self.high)
        stride = slope * (np.abs(z) - _EDGE)
        decay = stride / np.abs(wall - edge)
        far = np.where(
            np.isinf(wall), edge + np.sign(z) * stride, wall + (edge - wall) * np.exp(-decay)
        )
        # An edge that rounds to the wall has no tail beyond it.
        in_tail = (stride > 0) & np.isfinite(decay)
        floor = np.maximum(np.nextafter(self.low, np.inf), self.low + np.finfo(float).tiny)
        x = np.clip(np.where(in_tail, far, x), floor, np.nextafter(self.high, -np.inf))
        log_prior = self.logpdf(x)
        log_base = np.where(in_tail, log_prior + np.log(slope) - decay, stats.norm.logpdf(z))
        return np.stack([x, log_base, log_prior], axis=1).reshape(len(rows), 3, -1)


class _ByQuantiles(AbstractPrior):
    quantiles: _Quantiles = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.quantiles.low.shape

    def ends(self) -> tuple[ArrayLike, ...]:
        return self.quantiles.low, self.quantiles.high

    def place(self, z: Array) -> Placed:
        z, quantiles = z.ravel(), self.quantiles
        x, log_tail, log_prior = call_on_host(quantiles, z, (3, len(z)), elementwise=True)
        # The host has the middle's density too, but only JAX's has a second derivative.
        log_base = jnp.where(jnp.abs(z) > _EDGE, log_tail, -0.5 * (z**2 + math.log(2 * math.pi)))
        x = inside(x.reshape(self.shape), quantiles.low, quantiles.high)
        return Placed(x, jnp.sum(log_base), jnp.sum(log_prior))
