"""The settings of the paper's methods and of its two ergodic variants, with their checks."""

import math
from dataclasses import KW_ONLY
from numbers import Real
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from .._base.trees import as_arrays, is_traced
from .._method import require_integer
from .._target.target import Target

# Recent states kept for each dimension: the least share of them is then the least number.
_HISTORY_A_DIMENSION = 100
# Fewer than this make the neighbourhoods noisy; more only cost time and memory.
_LEAST_HISTORY = 2048
# The default δ of `Unlimited` lets a component be this much narrower than Σ0 on every axis.
_NARROWEST = 1e-8


def _plain(value: Any) -> Any:
    """NumPy's and JAX's scalars as Python's, which take the run's precision."""
    concrete = isinstance(value, np.generic | np.ndarray | jax.Array) and not is_traced(value)
    return value.item() if concrete and value.ndim == 0 else value


def _number(default: float | None) -> Any:
    return eqx.field(default=default, converter=_plain)


def _require_between(
    name: str, value: object, low: float = -math.inf, high: float = math.inf
) -> None:
    if is_traced(value):
        return
    expectation = f"`{name}` must be a finite number in ({low:g}, {high:g}); got {value!r}."
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(expectation)
    if not low < float(value) < high:
        raise ValueError(expectation)


class Unlimited(eqx.Module):
    """The variant of `AIMM` whose adaptation provably diminishes: the paper's A1 to A4.

    The M-th increment has weight β = (η + π^γ) / (1 + η)^M, and Q0 keeps the share
    max(1 / (1 + Σ β), λ). A proposal whose weight is under the lower threshold adds Q0 itself.
    That takes no slot, has the same decaying weight, which the proof needs, and takes effect at the
    next Gaussian increment or within 1,024 proposals. M counts it, and π is in units of its highest
    value so far. For A1, `AIMM`'s `log_determinant_floor` defaults to log det(10⁻¹⁶ Σ0); A3 holds
    because every start is given a polynomial tail.

    Args:
        decay: η. Adaptation fades over a few times 1 / η increments, those of Q0 included.
        least_start_share: λ.
        log_lower_threshold: The log of the lower threshold on W / Z.
    """

    decay: float = _number(1e-4)
    least_start_share: float = _number(0.05)
    log_lower_threshold: float = _number(-10.0)

    def __check_init__(self) -> None:
        _require_between("decay", self.decay, 0)
        _require_between("least_start_share", self.least_start_share, 0, 1)
        _require_between("log_lower_threshold", self.log_lower_threshold, high=0)


class Compact(eqx.Module):
    """The variant of `AIMM` that is provably ergodic: the paper's B1 to B3.

    Lengths are Euclidean, on the flattened position. The cap M is `AIMM`'s `capacity`.
    The proposal depends on the state, so the ratio is the full π(y) q(x | y) / π(x) q(y | x).

    Args:
        radius: The compact set is the ball of this radius about the origin. A chain outside it
            proposes from Q0 alone, and makes no increment.
        max_jump: D. A longer move is rejected.
        clip: L. A component's mean and neighbours are clipped to [−L, L] in every coordinate.
    """

    radius: float = _number(1e6)
    max_jump: float = _number(1e6)
    clip: float = _number(1e6)

    def __check_init__(self) -> None:
        for name in ("radius", "max_jump", "clip"):
            _require_between(name, getattr(self, name), 0)

    def contains(self, position: Float[Array, "*batch d"]) -> Bool[Array, "*batch"]:
        return jnp.linalg.norm(position, axis=-1) <= self.radius


def _read_covariance(value: ArrayLike | None) -> Array | np.ndarray | None:
    if value is None:
        return None
    array = as_arrays(list(value) if isinstance(value, tuple) else value, "covariance")
    if not eqx.is_array(array) or array.ndim > 2 or len(set(array.shape)) > 1:
        raise ValueError(
            "`covariance` must be a variance, a vector of them or a square matrix, over the "
            f"flattened position; got {value!r}."
        )
    if not is_traced(array):
        matrix = array if array.ndim == 2 else np.diag(np.atleast_1d(array))
        symmetric = np.isfinite(matrix).all() and np.allclose(matrix, matrix.T, atol=0)
        try:
            np.linalg.cholesky(matrix if symmetric else -np.eye(1))
        except np.linalg.LinAlgError:
            raise ValueError(
                f"`covariance` must be finite, symmetric and positive definite; got {value!r}."
            ) from None
    return array


class AbstractSettings(eqx.Module):
    """What `AIMM` and `FastAIMM` share. `None` stands for a default that depends on the target."""

    has_window: ClassVar[bool]

    _: KW_ONLY
    log_threshold: float | None = _number(None)
    capacity: int = eqx.field(default=512, static=True)
    adapt_until: int | None = _number(None)
    weight_power: float = _number(0.5)
    neighbourhood_scale: float = _number(0.5)
    start_decay: float = _number(0.1)
    num_initial: int | None = _number(None)
    covariance: Array | np.ndarray | None = eqx.field(default=None, converter=_read_covariance)
    log_determinant_floor: float | None = _number(None)
    neighbourhood: Literal["count", "radius"] = eqx.field(default="count", static=True)
    history_size: int | None = eqx.field(default=None, static=True, converter=_plain)
    ergodic: Unlimited | Compact | None = None
    check_modes: bool = eqx.field(default=True, static=True)

    def __check_init__(self) -> None:
        for name in ("log_threshold", "log_determinant_floor"):
            if getattr(self, name) is not None:
                _require_between(name, getattr(self, name))
        _require_between("weight_power", self.weight_power, 0, 1)
        _require_between("neighbourhood_scale", self.neighbourhood_scale, 0, 1)
        _require_between("start_decay", self.start_decay, 0)
        require_integer("capacity", self.capacity, 1)
        for name, least in (("adapt_until", 0), ("num_initial", 0), ("history_size", 1)):
            value = getattr(self, name)
            if value is not None and not is_traced(value):
                require_integer(name, value, least)
                _require_between(name, value, -1, 2**31)
        if self.neighbourhood not in ("count", "radius"):
            raise ValueError(
                f'`neighbourhood` must be "count" or "radius"; got {self.neighbourhood!r}.'
            )
        if not isinstance(self.ergodic, Unlimited | Compact | None):
            raise TypeError(
                f"`ergodic` must be aimm.Unlimited(), aimm.Compact() or None; got {self.ergodic!r}."
            )
        if self.has_window and self.ergodic is not None:
            raise ValueError(
                "`ergodic` is a setting of aimm.AIMM: no proof covers a moving window."
            )

    def check_dimension(self, dimension: int) -> None:
        if self.covariance is not None and set(self.covariance.shape) - {dimension}:
            raise ValueError(
                f"`covariance` has shape {self.covariance.shape}, but the position has "
                f"{dimension} coordinates."
            )
        if self.history_length(dimension) < dimension + 2:
            raise ValueError(
                f"`history_size` must be at least {dimension + 2} for a covariance in "
                f"{dimension} dimensions; got {self.history_size}."
            )

    def history_length(self, dimension: int) -> int:
        default = max(_LEAST_HISTORY, _HISTORY_A_DIMENSION * (dimension + 1))
        return default if self.history_size is None else self.history_size

    def log_prescribed(self, dimension: int) -> Float[Array, ""]:
        """log W̄. The paper's default is d, but no mixture keeps every weight under 1."""
        given = self.log_threshold
        return jnp.asarray(math.log(max(dimension, 2)) if given is None else given, float)

    def first_adaptation(self, dimension: int) -> Array:
        """N0."""
        given = self.num_initial
        return jnp.int32(round(1000 * math.sqrt(dimension)) if given is None else given)

    def last_adaptation(self) -> Array:
        return jnp.int32(np.iinfo(np.int32).max if self.adapt_until is None else self.adapt_until)

    def metric(self, target: Target) -> Float[Array, "d d"]:
        """The Cholesky factor of Σ0."""
        if self.covariance is None:
            return jnp.diag(target.start.spread)
        covariance = jnp.asarray(self.covariance, float)
        if covariance.ndim == 2:
            return jnp.linalg.cholesky(covariance)
        return jnp.diag(jnp.broadcast_to(jnp.sqrt(covariance), (target.dimension,)))

    def log_floor(self, metric: Float[Array, "d d"]) -> Float[Array, ""]:
        """log δ."""
        if self.log_determinant_floor is None and isinstance(self.ergodic, Unlimited):
            return 2 * jnp.sum(jnp.log(jnp.diagonal(metric)) + math.log(_NARROWEST))
        given = self.log_determinant_floor
        return jnp.asarray(-math.inf if given is None else given, float)
