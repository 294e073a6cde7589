"""Settings that hold for a while. JAX's, such as `enable_x64`, act on their own thread alone."""

import contextlib
import gc
from collections.abc import Iterator
from typing import Any

import jax

Settings = tuple[dict[str, Any], Any]


def thread_settings() -> Settings:
    return jax.config.values, jax.sharding.get_abstract_mesh()


@contextlib.contextmanager
def adopting(settings: Settings) -> Iterator[bool]:
    """Take on another thread's settings, and say whether that worked for all of them."""
    own = jax.config.values
    with contextlib.ExitStack() as stack:
        for name, value in settings[0].items():
            manager = getattr(jax, name.removeprefix("jax_"), None)
            if own.get(name) != value and callable(manager):
                stack.enter_context(manager(value))  # pyright: ignore[reportArgumentType]
        yield thread_settings() == settings


@contextlib.contextmanager
def allowing_nans() -> Iterator[bool]:
    """Our arrays are padded with NaN and −inf. Says whether the caller had `debug_nans` on."""
    debugging = bool(jax.config.values["jax_debug_nans"])
    with jax.debug_nans(False), jax.debug_infs(False):
        yield debugging


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """Tracing makes millions of objects, for which Python would sweep all that it has imported
    again and again. Within this they stay in the youngest generation."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
