"""The refusal of a run that memory cannot hold, before anything is allocated."""

import contextlib
import os
from pathlib import Path

import jax

from .._base.trees import float_dtype
from .._methods.method import AbstractMethod, Plan

# The record, the result and the diagnostics each hold the draws for a moment.
_COPIES_OF_DRAWS = 4
# Transitions are counted in 32 bits, which is all that a TPU has.
MOST_TRANSITIONS = 2**31 - 2**24


def available_bytes() -> int:
    """The memory of all devices, or of the machine (or its container) for CPUs."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"] * jax.device_count()
    try:
        machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return 2**40  # Windows has no `sysconf`; only the absurd is refused there.
    with contextlib.suppress(OSError, ValueError):  # No container, or one with no limit.
        machine = min(machine, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return machine * jax.process_count()


def _bytes_a_draw(dimension: int) -> int:
    return _COPIES_OF_DRAWS * (dimension + 3) * float_dtype().itemsize


def most_draws(dimension: int, num_chains: int, thin: int) -> int:
    """The most draws of each chain that a run which sizes itself may keep: half of memory."""
    fitting = available_bytes() // 2 // _bytes_a_draw(dimension)
    return min(fitting, MOST_TRANSITIONS // thin) // num_chains


def check_size(method: AbstractMethod, plan: Plan, dimension: int, num_draws: int) -> None:
    working = method.num_floats(dimension, plan) * float_dtype().itemsize
    draws = plan.num_chains * num_draws * _bytes_a_draw(dimension)
    available = available_bytes()
    if working + draws > available:
        advice = (
            "The mixture's memory grows as the dimension squared; this library is meant for up to "
            "about 100 dimensions. Beyond that, use NUTS."
            if working > draws
            else "Lower `num_draws` or `num_chains`; `thin` runs longer without keeping more."
        )
        raise MemoryError(
            f"{plan.num_chains:,} chains of {num_draws:,} draws in {dimension:,} dimensions need "
            f"about {(working + draws) / 1e9:,.1f} GB of memory, and there are "
            f"{available / 1e9:,.1f} GB. {advice}"
        )
    transitions = plan.num_chains * (plan.num_transitions + (plan.num_warmup or 0))
    if transitions > MOST_TRANSITIONS:
        raise ValueError(
            f"`num_chains`, `num_draws`, `thin` and `num_warmup` ask for {transitions:,} "
            f"transitions; one run can make at most {MOST_TRANSITIONS:,}."
        )
