"""A problem whose known moments are those of a function of the position."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float

from aimm_jax.targets import Problem


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class DerivedProblem(Problem):
    """A problem judged on the moments of `derive(position)`, not on those of the position."""

    derive: Callable[[Float[Array, " d"]], Float[Array, " derived"]]
    derived_mean: Float[np.ndarray, " derived"]
    derived_sd: Float[np.ndarray, " derived"]
