"""Which of a model's arguments are traced as data, and which are compiled in."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._base.staging import Partitioned
from ..._base.trees import float_dtype, is_traced

# Data that rounding moves by over this share of their range have lost digits that may matter.
_MOST_ROUNDING = 1e-5


def traceable_kinds(arguments: Any) -> list[str]:
    """The kinds of array to try as data, most first.

    A model may read sizes from its integer arrays, or hand any array to NumPy. NumPy must also do
    the arithmetic on values that JAX would round, such as dates that the model centres.
    """
    return [""] if any(map(_loses_digits, jax.tree.leaves(arguments))) else ["biufc", "fc", ""]


def hold(model: Callable[..., Any], arguments: Any, kinds: str) -> Partitioned:
    def is_data(leaf: Any) -> bool:
        if not eqx.is_array(leaf) or isinstance(leaf, np.ma.MaskedArray):
            return False
        is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return is_traced(leaf) or is_key or leaf.dtype.kind in kinds

    def as_array(leaf: Any) -> Any:
        return np.asarray(leaf, float_dtype()) if isinstance(leaf, float) and "i" in kinds else leaf

    return Partitioned((model, jax.tree.map(as_array, arguments)), is_data)


def _loses_digits(leaf: Any) -> bool:
    if not isinstance(leaf, np.ndarray) or leaf.dtype.kind not in "iuf":
        return False
    narrow = jax.dtypes.canonicalize_dtype(leaf.dtype)
    if narrow == leaf.dtype or not (values := leaf[np.isfinite(leaf)]).size:
        return False
    with np.errstate(over="ignore"):
        rounding = np.max(np.abs(values.astype(narrow).astype(float) - values))
    return bool(rounding > _MOST_ROUNDING * (np.ptp(values) or np.abs(values).max()))
