"""The importance-sampling estimate of the evidence Z, kept as running sums."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.numerics import count
from .._base.trees import float_dtype, namespace


class Evidence(eqx.Module):
    """Sums of the weights W = π / Q of all proposals, in units of the largest, exp(`log_top`).

    Each weight has mean Z given the past, so their mean is unbiased even while Q adapts.
    """

    num: Int[Array, ""]
    log_top: Float[Array, ""]
    total: Float[Array, ""]
    total_squares: Float[Array, ""]

    @classmethod
    def empty(cls) -> "Evidence":
        dtype = float_dtype()
        zero, none = np.zeros((), dtype), np.zeros((), np.int32)
        fields: Any = (none, np.full((), np.finfo(dtype).min), zero, zero)
        return cls(*fields)

    def add(
        self, log_weights: Float[Array, "*batch"], counted: Bool[Array, "*batch"]
    ) -> "Evidence":
        counted = jnp.broadcast_to(counted, log_weights.shape)
        log_weights = jnp.where(counted, log_weights, -jnp.inf)
        log_top = jnp.maximum(self.log_top, jnp.max(log_weights))
        weights, shrink = jnp.exp(log_weights - log_top), jnp.exp(self.log_top - log_top)
        return Evidence(
            self.num + count(counted),
            log_top,
            self.total * shrink + jnp.sum(weights),
            self.total_squares * shrink**2 + jnp.sum(weights**2),
        )

    @property
    def heaviest(self) -> Float[Array, ""]:
        """The largest weight over the mean weight."""
        return self.num.astype(self.total.dtype) / self.total

    @property
    def log_value(self) -> Float[Array, ""]:
        """log Z; −inf until a weight is positive."""
        xp = namespace(self)
        return xp.where(self.total > 0, self.log_top - xp.log(self.heaviest), -xp.inf)

    @property
    def error(self) -> Float[Array, ""]:
        """The standard error of log Z, with the rounding of log Z."""
        xp, dtype = namespace(self), self.total.dtype
        variance = self.total_squares / self.total**2 - 1 / self.num.astype(dtype)
        return xp.sqrt(xp.maximum(variance, 0) + (np.finfo(dtype).eps * self.log_top) ** 2)
