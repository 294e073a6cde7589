"""Random numbers that compile and run quickly.

Variates are made in float32 and widened, which is three times faster than float64 and moves no
probability by more than 1e-7 a coordinate. Each batch is made `apart`, or XLA would compile
the generator again into every kernel that reads it.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .staging import apart, on_host
from .trees import is_key

# Odd, so that multiplying by one loses nothing of a word.
_BASES = np.array([0x9E3779B1, 0x85EBCA6B], np.uint32)
# Odd too, and far from any difference between two users' seeds.
_STRIDES = np.array([0xC2B2AE35, 0x27D4EB2F], np.uint32)


def fast_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """The user's key as a Philox key, whose draws compile three times faster than Threefry's."""
    words = jax.random.key_data(key) if isinstance(key, jax.Array) and is_key(key) else key
    if getattr(words, "dtype", None) != np.uint32 or words.shape not in ((2,), (4,)):
        raise TypeError(f"`key` must be one JAX key, such as `jax.random.key(0)`; got {key!r}.")
    if words.shape == (4,):
        words = jax.random.bits(key, (2,), np.uint32)
    # JAX 0.10 cannot compile Philox for several devices, and any input may turn out to be sharded.
    usable = jax.__version_info__ >= (0, 12) or jax.device_count() == 1
    return jax.random.wrap_key_data(words, impl="philox4x32" if usable else "threefry2x32")


def split(key: PRNGKeyArray, num: int = 2) -> PRNGKeyArray:
    return jax.lax.optimization_barrier(jax.random.split(key, num))


def branch(key: PRNGKeyArray, num: int = 2) -> list[PRNGKeyArray]:
    """Keys for the parts of one move, at no cost to compile. A key carried on needs `onward`.

    A counter-based generator gives independent streams for any two keys that differ, however
    simply. Each word here gains one more digit, in a base of its own, so no two paths meet.
    """
    words, impl = on_host(jax.random.key_data(key)), jax.random.key_impl(key)
    shifted = words * np.resize(_BASES, words.shape)
    return [jax.random.wrap_key_data(shifted + np.uint32(i + 1), impl=impl) for i in range(num)]


def onward(key: PRNGKeyArray, num: int | None = None) -> tuple[PRNGKeyArray, PRNGKeyArray]:
    """The key to carry on, and a key or an array of `num` for now, as cheaply as `branch`."""
    words, impl = jax.random.key_data(key), jax.random.key_impl(key)
    digits = np.uint32(1) if num is None else np.arange(1, num + 1, dtype=np.uint32)[:, None]
    shifted = words * np.resize(_BASES, words.shape)
    now = (shifted if num is None else shifted[None]) + digits
    later = words + np.resize(_STRIDES, words.shape)
    return jax.random.wrap_key_data(later, impl=impl), jax.random.wrap_key_data(now, impl=impl)


def _draw(sampler: Callable[..., Array], key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Flat, because a short last axis makes the generator five times slower on a CPU."""
    flat = apart(lambda key: sampler(key, (math.prod(shape),), np.float32), key)
    return flat.reshape(shape).astype(float)


def uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Uniforms on [0, 1)."""
    return _draw(jax.random.uniform, key, shape)


def normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    return _draw(jax.random.normal, key, shape)


def log_uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Logs of uniforms on (0, 1]."""
    return jnp.log1p(-uniform(key, shape))


def uniforms(key: PRNGKeyArray, *shapes: tuple[int, ...]) -> list[Array]:
    """Uniforms on (0, 1) of these shapes, from one stream: each stream compiles a generator."""
    ends = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    flat = uniform(key, (ends[-1],)) + 2.0**-24
    return [flat[a:b].reshape(shape) for a, b, shape in zip(ends, ends[1:], shapes, strict=False)]


def to_normal(uniforms: Array) -> Array:
    """Standard normals from `uniforms`."""
    centred = (2 * uniforms - 1).astype(np.float32)
    return apart(lambda x: math.sqrt(2) * jax.lax.erf_inv(x), centred).astype(float)
