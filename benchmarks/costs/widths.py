"""What a run at an accelerator's sizes does one step after another, counted on a CPU.

A *step* is one batch of evaluations of the density, however wide. A *wait* is the host's first read
of what a program has made since the last wait; later reads find the device idle.
"""

import argparse
import collections
import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

import aimm_jax as aimm
from aimm_jax._base import programs
from aimm_jax._default.state import Stage
from aimm_jax._target.target import Target

from ..scoreboard import cases

HEADER = "Problem | Key | Right and `ok` | Least ESS | Rounds | Waits | Steps | Steps by stage"
_STAGES = {int(value): name.lower() for name, value in vars(Stage).items() if name.isupper()}
# Part of JAX's cache keys, so that no trace made here reaches a run at a CPU's sizes.
_device = jax.make_user_context("cpu")


@dataclasses.dataclass
class Counts:
    """`rounds` has those of warm-up, and the blocks after it."""

    steps: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    waits: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    rounds: int = 0
    stage: str = "support"


@contextlib.contextmanager
def as_accelerator() -> Iterator[None]:
    """The CPU runs what an accelerator would be given."""
    with _device("accelerator"), mock.patch.object(jax, "default_backend", return_value="gpu"):
        yield


# Compiled programs hold their callbacks, so those write to the latest counts.
_latest = [Counts()]


@contextlib.contextmanager
def counting() -> Iterator[Counts]:
    counts = _latest[0] = Counts()
    made: dict[int, tuple[int, Any]] = {}
    clock = {"sent": 0, "seen": 0}

    def step() -> None:
        _latest[0].steps[_latest[0].stage] += 1

    def evaluating(original: Callable, *arguments: Any) -> Any:
        jax.debug.callback(step)
        return original(*arguments)

    def sending(original: Callable, *arguments: Any, **options: Any) -> Any:
        outputs = original(*arguments, **options)
        arrays = [x for x in jax.tree.leaves(outputs) if not isinstance(x, jax.core.Tracer)]
        if arrays:
            jax.effects_barrier()
            clock["sent"] += 1
            made.update({id(x): (clock["sent"], np.ndim(x) or x) for x in arrays})
        return outputs

    def reading(original: Callable, *arguments: Any, **options: Any) -> Any:
        if arguments and isinstance(arguments[0], jax.Array):
            sent = made.get(id(arguments[0]), (clock["sent"],))[0]
            if sent > clock["seen"]:
                clock["seen"] = sent
                counts.waits[counts.stage] += 1
        return original(*arguments, **options)

    def beginning(original: Callable, method: Any, target: Any, state: Any, *rest: Any) -> Any:
        if not programs._precompiler.get():
            counts.rounds += 1
            counts.stage = "pilot" if state.report.is_piloting else _STAGES[int(state.stage)]
        return original(method, target, state, *rest)

    array = type(jax.numpy.zeros(()))
    watched = {
        evaluating: [(Target, "evaluate_with_aux"), (Target, "differentiate")],
        sending: [(programs.Program, "run")],
        reading: [(np, "asarray"), *((array, f"__{x}__") for x in ("bool", "int", "float"))],
        beginning: [(aimm.PopulationAIMM, "warm_up"), (aimm.PopulationAIMM, "advance")],
    }

    def around(watcher: Callable, original: Callable) -> Callable:
        return lambda *arguments, **options: watcher(original, *arguments, **options)

    with contextlib.ExitStack() as stack:
        stack.enter_context(_device("counted accelerator"))
        for watcher, places in watched.items():
            for owner, name in places:
                stack.enter_context(
                    mock.patch.object(owner, name, around(watcher, getattr(owner, name)))
                )
        yield counts


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.costs.widths", description=__doc__)
    parser.add_argument("problems", nargs="*", default=["seeds", "radon", "volatility"])
    parser.add_argument("--data", type=Path, help="a folder that holds `wild`")
    parser.add_argument("--keys", type=int, default=1)
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    print(f"| {HEADER} |\n{'|---' * (HEADER.count('|') + 1)}|")
    for name in options.problems:
        for seed in range(options.keys):
            with as_accelerator(), counting() as counts:
                trial = cases.trial(name, seed, options.data)
            stages = ", ".join(f"{stage} {number}" for stage, number in counts.steps.items())
            verdict = "yes" if trial.right and not trial.status else f"no: {trial.status}"
            totals = counts.rounds, counts.waits.total(), counts.steps.total()
            print("", name, seed, verdict, round(trial.ess), *totals, stages, sep=" | ", end=" |\n")


if __name__ == "__main__":
    main()
