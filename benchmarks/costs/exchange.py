"""The bytes that the devices of a mesh exchange, read from the compiled programs of a run.

    python -m benchmarks.costs.exchange --devices 4 --dimension 10

A collective counts as the size of its result on one device.
"""

import argparse
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import aimm_jax as aimm

_COMPUTATION = re.compile(r"^(ENTRY )?%?([\w.-]+) [^\n]*\{\n(.*?)^\}", re.M | re.S)
_COLLECTIVE = re.compile(
    r" = (.*?) (all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute"
    r"|collective-broadcast)(?:-done)?\("
)
_SHAPE = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_CALLED = re.compile(r"(?:body|condition|calls|to_apply|_computations?)=(\{[^}]*\}|%?[\w.-]+)")
_TRIPS = re.compile(r'"known_trip_count":\{"n":"(\d+)"')


@dataclass(frozen=True)
class Collective:
    """One array that is exchanged `times` times: in all, or for each pass if `is_looped`."""

    kind: str
    shape: tuple[int, ...]
    itemsize: int
    times: int
    is_looped: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def num_bytes(self) -> int:
        return self.size * self.itemsize * self.times


def collectives(hlo: str) -> list[Collective]:
    """Every exchange of a compiled program. A loop whose length depends on data counts once."""
    found = _COMPUTATION.findall(hlo)
    bodies = {name: body for _, name, body in found}

    def walk(name: str, times: int, is_looped: bool) -> Iterator[Collective]:
        for line in bodies[name].splitlines():
            if match := _COLLECTIVE.search(line):
                for bits, sizes in _SHAPE.findall(match[1]):
                    shape = tuple(int(n) for n in sizes.split(",") if n)
                    yield Collective(match[2], shape, int(bits or 8) // 8, times, is_looped)
            trips = _TRIPS.search(line)
            unknown = " while(" in line and trips is None
            for callee in re.findall(r"[\w.-]+", " ".join(_CALLED.findall(line))):
                yield from walk(callee, times * int(trips[1] if trips else 1), is_looped or unknown)

    return list(walk(next(name for entry, name, _ in found if entry), 1, False))


def live_programs() -> list[tuple[str, list[Collective]]]:
    """The name and the exchanges of each program that this process has compiled for a mesh."""
    executables = jax.extend.backend.get_backend().live_executables()
    modules = (e.hlo_modules()[0] for e in executables if len(e.local_devices()) > 1)
    return [(m.name.removeprefix("jit_"), collectives(m.to_string())) for m in modules]


def _logdensity(x: Float[Array, " d"]) -> Float[Array, ""]:
    return jnp.sum(-x - jnp.exp(-x))


def main() -> None:
    parser = argparse.ArgumentParser(description="Bytes exchanged by each step of a sharded run.")
    parser.add_argument("--devices", type=int, default=4)
    parser.add_argument("--dimension", type=int, default=10)
    parser.add_argument("--method", choices=["PopulationAIMM", "AIMM", "FastAIMM"])
    options = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", options.devices)
    warnings.simplefilter("ignore", aimm.SamplingWarning)
    result = aimm.sample(
        _logdensity,
        aimm.Normal(np.zeros(options.dimension), 2.0),
        key=jax.random.key(0),
        method=getattr(aimm, options.method or "PopulationAIMM")(),
        num_chains=options.devices,
        mesh=jax.make_mesh((options.devices,), ("chains",)),
    )
    print(f"{result.mixture.num_active} components at the end\n")
    print("| Program | Bytes a call | More for each pass of its open loops | Largest array |")
    print("|---|---|---|---|")
    for name, found in sorted(live_programs(), key=lambda program: program[0]):
        if found:
            fixed, looped = (sum(c.num_bytes for c in found if c.is_looped == f) for f in (0, 1))
            largest = max(found, key=lambda c: c.size)
            print(f"| {name} | {fixed:,} | {looped:,} | {largest.kind} of {largest.shape} |")


if __name__ == "__main__":
    main()
