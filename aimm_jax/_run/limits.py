"""The refusal of a run that memory cannot hold, before anything is allocated."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.sharding import AbstractMesh, NamedSharding

from .._base.staging import on_cpu
from .._base.trees import float_dtype
from .._method import AbstractMethod, Plan

# The record, the result and the diagnostics each hold the draws for a moment.
_COPIES_OF_DRAWS = 4
# Transitions are counted in 32 bits, which is all that a TPU has.
MOST_TRANSITIONS = 2**31 - 2**24
_ROOT = Path("/")


def available_bytes(sharding: NamedSharding | None = None) -> int:
    """The memory of the devices that a run uses. CPU devices share that of their process."""
    backend = "cpu" if on_cpu() else None
    if sharding is None:
        devices = jax.local_devices(backend=backend)[:1]
    elif isinstance(sharding.mesh, AbstractMesh):
        devices = jax.devices(backend)[: sharding.num_devices]
    else:
        devices = sharding.device_set
    own = next((d for d in devices if d.process_index == jax.process_index()), None)
    if own is not None and own.platform != "cpu" and "bytes_limit" in (own.memory_stats() or {}):
        return own.memory_stats()["bytes_limit"] * len(devices)
    try:
        machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return 2**40  # Windows has no `sysconf`; only the absurd is refused there.
    return min([machine, *_cgroup_limits()]) * len({device.process_index for device in devices})


def _cgroup_limits() -> Iterator[int]:
    """A container's limit is at the root of its cgroups; a batch job's is further down."""
    groups = [("", "/"), ("memory", "/")]
    with contextlib.suppress(OSError):
        lines = (_ROOT / "proc/self/cgroup").read_text().splitlines()
        groups += [line.split(":", 2)[1:] for line in lines]
    for controllers, group in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        # Version 1 names its controllers, and version 2 does not.
        mount = _ROOT / "sys/fs/cgroup" / controllers
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        inner = Path(group.lstrip("/"))
        for folder in (inner, *inner.parents):
            with contextlib.suppress(OSError, ValueError):  # No such group, or no limit.
                yield int((mount / folder / name).read_text())


def _bytes_a_draw(size: int) -> int:
    return _COPIES_OF_DRAWS * (size + 3) * float_dtype().itemsize


def most_draws(size: int, plan: Plan, sharding: NamedSharding | None) -> int:
    """The most draws of each chain that a run which sizes itself may keep: half of memory."""
    fitting = available_bytes(sharding) // 2 // _bytes_a_draw(size)
    return min(fitting, MOST_TRANSITIONS // plan.thin) // plan.num_chains


def check_size(
    method: AbstractMethod,
    plan: Plan,
    dimension: int,
    num_draws: int,
    sharding: NamedSharding | None = None,
    derived: tuple[int, int] = (0, 0),
) -> None:
    """`derived` counts the numbers in a model's constrained draw, and in an `aux`."""
    working = method.num_floats(dimension, plan) * float_dtype().itemsize
    draws = plan.num_chains * num_draws * _bytes_a_draw(dimension + sum(derived))
    # An `aux` goes wherever a coordinate does, but in fewer copies.
    draws += derived[1] * method.num_floats(1, plan) // _COPIES_OF_DRAWS * float_dtype().itemsize
    available = available_bytes(sharding)
    if working + draws > available:
        advice = "Lower `num_draws` or `num_chains`; `thin` runs longer without keeping more."
        if working > draws:
            advice = (
                "The mixture's memory grows as the dimension squared; this library is meant for up "
                "to a few thousand dimensions. Beyond that, use NUTS."
            )
        elif sum(derived) > 2 * dimension:
            advice = (
                f"Each draw holds {sum(derived):,} numbers, most of them in deterministic sites or "
                f"`aux`: leave sites out with `var_names`, or compute them afterwards. "
                f"Or l{advice[1:]}"
            )
        raise MemoryError(
            f"{plan.num_chains:,} chains of {num_draws:,} draws in {dimension:,} dimensions need "
            f"about {(working + draws) / 1e9:,.1f} GB of memory, and there are "
            f"{available / 1e9:,.1f} GB. {advice}"
        )
    if dimension > method.most_dimensions:
        raise ValueError(
            f"The position has {dimension:,} free coordinates, and the default method takes at "
            f"most {method.most_dimensions:,}. Beyond that, use NUTS."
        )
    transitions = plan.num_chains * (plan.num_transitions + (plan.num_warmup or 0))
    if transitions > MOST_TRANSITIONS:
        raise ValueError(
            f"`num_chains`, `num_draws`, `thin` and `num_warmup` ask for {transitions:,} "
            f"transitions; one run can make at most {MOST_TRANSITIONS:,}."
        )
