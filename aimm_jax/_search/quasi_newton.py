"""Two ways to turn the slopes met so far into a step: BFGS, and L-BFGS for many dimensions."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.arrays import matmul, xp
from .._base.numerics import select
from .._base.staging import AbstractCarried
from .constants import LEAST_CURVATURE, MANY_DIMENSIONS, MOST_EASING


def dot(a: Float[Array, "n d"], b: Float[Array, "n d"]) -> Float[Array, "n 1"]:
    return jnp.sum(a * b, axis=1, keepdims=True)


class BFGS(AbstractCarried):
    """S Sᵀ, for the `axes` S, estimates the inverse of the negative Hessian.

    `slope` is Sᵀ ∇log π. The `newton` step is in the same axes.
    """

    axes: Float[Array, "n d d"]
    slope: Float[Array, "n d"]

    @property
    def newton(self) -> Float[Array, "n d"]:
        return self.slope

    def after(self, size: Float[Array, "n 1"], u: Float[Array, "n d"], slope: Array) -> "BFGS":
        """Learn from the `slope` at the end of the step `size`·u.

        The update is in product form, S ← S (I − u vᵀ), which stays positive definite in float32
        where the usual sum does not.
        """
        fall, squared = (self.slope - slope) / size, dot(u, u)
        curvature = dot(u, fall) / squared
        shortfall = jnp.max(jnp.abs(self.newton), axis=1, keepdims=True) / size
        # BFGS is slow to forget a curvature that has eased, so all axes grow first (Al-Baali).
        easing = jnp.clip(curvature, MOST_EASING, 1)
        growth = jnp.where((shortfall <= 1) & (curvature > 0), easing**-0.5, 1)
        fall, curvature, grown = fall * growth**2, curvature * growth**2, slope * growth
        # Where the radius cut the step short, a longer axis would only crowd out the others.
        damped = jnp.maximum(curvature, jnp.minimum(LEAST_CURVATURE * shortfall, 1))
        fall = u + (fall - u) * jnp.where(curvature < damped, (1 - damped) / (1 - curvature), 1)
        v = (fall / damped - u / jnp.sqrt(damped)) / squared
        axes = (self.axes - matmul(self.axes, u[..., None]) * v[:, None]) * growth[..., None]
        # The first step has no length, and teaches nothing.
        informed = jnp.all(jnp.isfinite(axes), axis=(1, 2))
        return select(informed, BFGS(axes, grown - v * dot(u, grown)), BFGS(self.axes, slope))


class LBFGS(AbstractCarried):
    """As `BFGS`, but the axes are the coordinates', and optax keeps the last steps in `memory`.

    It rescales all directions at each step, where BFGS needs a step to learn each one.
    """

    axes: Float[Array, "n d"]
    slope: Float[Array, "n d"]
    newton: Float[Array, "n d"]
    memory: Any

    def after(self, size: Float[Array, "n 1"], u: Float[Array, "n d"], slope: Array) -> "LBFGS":
        solver = _solver()
        # A step that finds no curvature would turn the next one downhill.
        is_curved = dot(u, self.slope - slope)[:, 0] > 0
        memory = select(is_curved, self.memory, jax.vmap(solver.init)(slope))
        # optax mixes its integer types, which a caller may have forbidden.
        with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
            descent, memory = jax.vmap(solver.update)(-slope, memory, memory.params + size * u)
        # Then only the scout's radius limits the step.
        newton = select(is_curved, -descent, slope / LEAST_CURVATURE)
        return LBFGS(self.axes, slope, newton, memory)


def _solver() -> Any:
    import optax  # Only here, since it takes longer to import than all the rest.

    return optax.scale_by_lbfgs()


def first_axes(factors: Float[Array, "n d d"]) -> Float[Array, "n d *d"]:
    """The axes from which to climb where the density is thought to have these shapes."""
    return factors if factors.shape[1] <= MANY_DIMENSIONS else xp.linalg.norm(factors, axis=2)


def first_guess(axes: Float[Array, "n d *d"]) -> BFGS | LBFGS:
    flat = jnp.zeros(axes.shape[:2], axes.dtype)
    if axes.ndim == 3:
        return BFGS(axes, flat)
    return LBFGS(axes, flat, flat, jax.vmap(_solver().init)(flat))
