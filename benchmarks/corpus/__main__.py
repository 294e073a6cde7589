"""Gallery models beside their own library's NUTS: `python -m benchmarks.corpus`.

Prints a Markdown table and the counts, and fails if a run crashed or was silently wrong. NUTS
always runs in float64, and judges our runs in both precisions.
"""

import argparse
import collections
import dataclasses
import hashlib
import importlib
import inspect
import json
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import aimm_jax as aimm

from . import agreement

# The precisions of each library, its own default first.
PRECISIONS = {"numpyro": ("float32", "float64"), "pymc": ("float64",)}
WRAPPERS: dict[str, Callable[[Any], Any]] = {
    "numpyro": lambda model: aimm.from_numpyro(model.func, *model.args, **model.keywords),
    "pymc": aimm.from_pymc,
}
FAILURES = ("silently wrong", "crashed")
OUTCOMES = ("agrees", "flagged", "refused", "no reference", *FAILURES)


@dataclasses.dataclass(frozen=True)
class Case:
    """One model of `<library>_models.py`.

    That module has `MODELS`, from names to functions that build them, and `reference(model, seed)`,
    which gives NUTS's draws. `EXCHANGEABLE` may list, by model, the variables whose last axis runs
    over a mixture's components. `QUICK` may name the models for `--quick`, or it takes the first.
    """

    library: str
    name: str
    module: Any

    def build(self) -> Any:
        return self.module.MODELS[self.name]()

    def relabel(self, draws: agreement.Draws) -> agreement.Draws:
        exchangeable = getattr(self.module, "EXCHANGEABLE", {}).get(self.name, ())
        return agreement.relabel({name: np.asarray(x) for name, x in draws.items()}, exchangeable)

    def file_name(self) -> str:
        """It changes with the code of the model or of its reference."""
        code = "".join(
            map(inspect.getsource, (self.module.MODELS[self.name], self.module.reference))
        )
        return f"{self.library}-{self.name}-{hashlib.sha256(code.encode()).hexdigest()[:8]}.json"


def reference(case: Case, folder: Path | None) -> agreement.Reference:
    path = folder and folder / case.file_name()
    if path and path.exists():
        return agreement.Reference(**json.loads(path.read_text()))
    jax.config.update("jax_enable_x64", True)
    summary = agreement.summarise(case.relabel(case.module.reference(case.build(), 0)))
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(dataclasses.asdict(summary)))
    return summary


def judge(case: Case, precision: str, seed: int, folder: Path | None) -> tuple[str, str]:
    """One of `OUTCOMES`, and the grounds for it."""
    jax.config.update("jax_enable_x64", precision == "float64")
    built = case.build()
    try:
        model = WRAPPERS[case.library](built)
    except ValueError as error:
        return "refused", str(error)
    result = aimm.sample(model, key=jax.random.key(seed), throw=False, progress=False)
    if not result.ok:
        return "flagged", str(aimm.Status(int(result.status)).name).replace("|", ", ")
    nuts = reference(case, folder)
    gap, where = agreement.worst_gap(case.relabel(result.draws), nuts)
    grounds = f"{gap:.1f} errors at {where}; {int(result.num_evaluations):,} evaluations"
    if nuts.fault:
        return "no reference", f"NUTS has {nuts.fault}; {grounds}"
    return "agrees" if gap < agreement.MOST_ERRORS else "silently wrong", grounds


def cases(libraries: Sequence[str], names: Sequence[str], quick: bool) -> Iterator[Case]:
    for library in libraries:
        module = importlib.import_module(f".{library}_models", __package__)
        offered = list(module.MODELS)
        if quick:
            offered = getattr(module, "QUICK", offered[:1])
        yield from (Case(library, name, module) for name in offered if name in names or not names)


def run(chosen: Sequence[Case], options: argparse.Namespace) -> collections.Counter[str]:
    counts: collections.Counter[str] = collections.Counter()
    print("| Library | Model | Precision | Outcome | Grounds |\n|---|---|---|---|---|")
    for case in chosen:
        precisions = [p for p in PRECISIONS[case.library] if options.precision in (None, p)]
        for precision in precisions[:1] if options.quick else precisions:
            try:
                outcome, grounds = judge(case, precision, options.seed, options.references)
            except Exception as error:
                outcome, grounds = "crashed", repr(error)
            counts[outcome] += 1
            cells = case.library, case.name, precision, outcome, " ".join(grounds.split())
            print(f"| {' | '.join(cells)} |", flush=True)
            jax.clear_caches()
    return counts


def main(arguments: Sequence[str] | None = None) -> collections.Counter[str]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help="their names; by default, all")
    parser.add_argument("--library", choices=PRECISIONS)
    parser.add_argument("--precision", choices=("float32", "float64"))
    parser.add_argument("--seed", type=int, default=0, help="of our runs")
    parser.add_argument("--quick", action="store_true", help="a few models, in one precision")
    parser.add_argument("--references", type=Path, help="a folder that keeps NUTS's summaries")
    parser.add_argument("--nuts-only", action="store_true", help="fill that folder, and stop")
    options = parser.parse_args(arguments)
    libraries = [options.library] if options.library else list(PRECISIONS)
    chosen = list(cases(libraries, options.models, options.quick))
    if unknown := set(options.models) - {case.name for case in chosen}:
        parser.error(f"no such models: {', '.join(sorted(unknown))}")

    counts: collections.Counter[str] = collections.Counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", aimm.SamplingWarning)
        if options.nuts_only:
            for case in chosen:
                fault = reference(case, options.references).fault
                print(f"{case.library} {case.name}: {fault or 'sound'}", flush=True)
        else:
            counts = run(chosen, options)
            print("\n" + ", ".join(f"{outcome}: {counts[outcome]}" for outcome in OUTCOMES))
    return counts


if __name__ == "__main__":
    sys.exit(any(outcome in FAILURES for outcome in main()))
