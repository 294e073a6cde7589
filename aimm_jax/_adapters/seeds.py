"""Randomness for a model's map from a position to a draw, which is given no key."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PRNGKeyArray, PyTree

# Knuth's multiplier for hashing, the odd number nearest to 2³² over the golden ratio.
_SCRAMBLE = np.uint32(2654435761)


def key_of(position: PyTree) -> PRNGKeyArray:
    """The last digits of a position are as random as any key."""
    words = jax.lax.bitcast_convert_type(ravel_pytree(position)[0], np.uint32).ravel()
    multipliers = np.cumprod(np.full(len(words), _SCRAMBLE), dtype=np.uint32)
    seed = jnp.sum(words * multipliers, dtype=np.uint32)
    # Some samplers need Threefry.
    return jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), seed)
