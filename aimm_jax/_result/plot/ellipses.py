"""The mixture's components, carried from flat, unbounded points to the scale of the draws."""

import jax
import numpy as np
from jaxtyping import Float

from ..._target.space import Box
from ..columns import sources
from ..fields import AbstractResult

# Each outline lies at this Mahalanobis distance from its component's mean.
_RADIUS = 2
_ANGLES = np.linspace(0, 2 * np.pi, 97)

_constrain = jax.jit(Box.constrain)


class Ellipses:
    def __init__(self, result: AbstractResult) -> None:
        self.mixture = jax.tree.map(np.asarray, result.mixture)
        self.sources = sources(result)

    def outlines(self, x: int, y: int) -> list[tuple[Float[np.ndarray, "points 2"], float]]:
        """Each component's outline in two columns, with its weight as a share of the largest."""
        mixture, active = self.mixture, self.mixture.active
        if x not in self.sources or y not in self.sources or not active.any():
            return []
        pair, is_log = map(np.array, zip(self.sources[x], self.sources[y], strict=True))
        rows = mixture.cholesky_factors[active][:, pair].astype(float)
        # Rᵀ R is the pair's scale matrix, and QR finds R without squaring the condition number.
        roots = np.linalg.qr(np.pad(rows, ((0, 0), (0, 0), (0, 1))).swapaxes(1, 2), mode="r")
        circle = _RADIUS * np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], axis=1)
        curves = mixture.means[active][:, None, pair] + circle @ roots
        if mixture.space.box is not None:
            box = jax.tree.map(lambda a: a[pair], mixture.space.box)
            curves = np.array(_constrain(box, curves.astype(box.low.dtype))[0])
            # Lift the pen where an outline wraps round a periodic coordinate.
            jumps = np.abs(np.diff(curves, axis=1)) > (box.high - box.low) / 2
            curves[:, 1:][jumps & box.periodic] = np.nan
        with np.errstate(over="ignore"):
            curves = np.where(is_log, np.exp(curves), curves)
        weights = mixture.weights[active]
        return list(zip(curves, (weights / weights.max()).tolist(), strict=True))
