"""A first call on real NumPyro models, beside NumPyro's NUTS and nutpie.

Each run has a process of its own, in float64, and the clock runs from the model to the draws, with
all compilation. The peers have their default 4 × 1,000 draws: NUTS has its chains vectorised,
and nutpie has its low-rank mass matrix and calls the jitted gradient. Run it on idle cores.
"""

import argparse
import importlib
import itertools
import json
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.flatten_util
import numpy as np

import aimm_jax as aimm
from aimm_jax._diagnostics.convergence import bulk_ess

from .problems import latent, real
from .scoreboard.cases import GROUPS

# The draws by name, with leading axes chain and draw, whether the sampler gave no warning, and our
# evaluations.
Answer = tuple[dict[str, Any], bool, int | None]
Figures = dict[str, Any]


def by_aimm(model: Any, seed: int) -> Answer:
    result = aimm.sample(aimm.from_numpyro(model), key=jax.random.key(seed))
    return result.draws, bool(result.ok), int(result.num_evaluations)


def by_nuts(model: Any, seed: int) -> Answer:
    from numpyro.infer import MCMC, NUTS

    sizes = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
    mcmc = MCMC(NUTS(model), **sizes, chain_method="vectorized", progress_bar=False)
    mcmc.run(jax.random.key(seed))
    is_ok = not mcmc.get_extra_fields()["diverging"].any()
    return mcmc.get_samples(group_by_chain=True), is_ok, None


def by_nutpie(model: Any, seed: int) -> Answer:
    import nutpie
    from numpyro.infer.util import initialize_model
    from nutpie.compiled_pyfunc import from_pyfunc

    first, potential, constrain, _ = initialize_model(jax.random.key(seed), model)
    flat, unflatten = jax.flatten_util.ravel_pytree(first.z)
    both = jax.jit(jax.value_and_grad(lambda x: -potential(unflatten(x))))

    def logp(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = both(x)
        return float(value), np.asarray(gradient, float)

    layout = [np.dtype(float)], [flat.shape], ["x"]
    compiled = from_pyfunc(len(flat), lambda: logp, lambda *_: lambda x: {"x": x}, *layout)
    data = nutpie.sample(
        compiled, chains=4, seed=seed, low_rank_modified_mass_matrix=True, progress_bar=False
    )
    draws = jax.jit(jax.vmap(jax.vmap(lambda x: constrain(unflatten(x)))))(data.posterior["x"].data)
    return draws, not data.sample_stats["diverging"].any(), None


_MEDIANS = "seconds", "ess", "evaluations", "gigabytes", "mean", "sd"
SAMPLERS = {"aimm": by_aimm, "nuts": by_nuts, "nutpie": by_nutpie}
LABELS = {"aimm": "aimm_jax", "nuts": "NumPyro's NUTS", "nutpie": "nutpie"}


def measure(sampler: str, name: str, folder: Path | None, seed: int) -> Figures:
    """`right` is None for a model with no reference. A network is judged by its predictions."""
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    if name not in latent.MODELS and folder is None:
        raise ValueError(f"The model {name} needs `--data`, a folder that holds `wild`.")
    # Every sampler needs NumPyro, so importing it is in nobody's time.
    importlib.import_module("numpyro.infer")
    known = None if name in latent.MODELS else real.load(name, folder / "wild")
    model, began = known.model if known else latent.MODELS[name](), time.perf_counter()
    draws, ok, evaluations = jax.block_until_ready(SAMPLERS[sampler](model, seed))
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    judged = [draws[x] for x in (["predictions"] if "predictions" in draws else sorted(draws))]
    columns = np.concatenate([np.reshape(x, (*x.shape[:2], -1)) for x in judged], axis=2)
    return {
        "seconds": seconds,
        "ess": float(np.nanmin(bulk_ess(columns))),
        "evaluations": evaluations,
        "ok": bool(ok),
        "right": known and known.misfit(draws) <= 1,
        "gigabytes": peak / (1e9 if sys.platform == "darwin" else 1e6),
        "mean": columns.mean(axis=(0, 1)).tolist(),
        "sd": columns.std(axis=(0, 1)).tolist(),
    }


def middle(runs: list[Figures | None]) -> Figures | None:
    """The median of each figure, and how many runs were warned of or wrong."""
    made = [run for run in runs if run]
    if 2 * len(made) <= len(runs):
        return None
    medians = {k: np.median([run[k] or 0 for run in made], axis=0) for k in _MEDIANS}
    warned, wrong = (sum(run[k] is False for run in made) for k in ("ok", "right"))
    return medians | {"warned": warned, "wrong": wrong, "right": 2 * wrong < len(made)}


def row(name: str, runs: dict[str, Figures | None]) -> str:
    def describe(run: Figures | None) -> str:
        if run is None:
            return "no answer"
        notes = [f"{run[k]} {k}" for k in ("warned", "wrong") if run[k]]
        return ", ".join([f"{run['seconds']:.1f} s", f"ESS {run['ess']:,.0f}", *notes])

    cells, ours, nuts = (
        [describe(runs[x]) if x in runs else "" for x in SAMPLERS],
        *map(runs.get, ("aimm", "nuts")),
    )
    if ours and nuts:
        peers = [runs[x] for x in ("nuts", "nutpie") if runs.get(x)]
        leads = (ours["ess"] / ours["seconds"] / (x["ess"] / x["seconds"]) for x in peers)
        cells += [
            f"{ours['seconds'] / nuts['seconds']:.2f}×",
            ", ".join(f"{x:.1f}×" for x in leads),
            f"{ours['evaluations'] / 1000:,.0f}; {ours['gigabytes']:.1f}",
            f"{np.nanmax(np.abs(ours['mean'] - nuts['mean']) / nuts['sd']):.2f}",
        ]
    return "| " + " | ".join([name, *cells]) + " |"


def chart(table: dict[str, dict[str, Figures | None]], path: Path) -> None:
    """The seconds to each sampler's answer, on the models that have a reference."""
    from matplotlib.figure import Figure

    names = [name for name in table if name not in latent.MODELS]
    figure = Figure(figsize=(8, 3), layout="constrained")
    axes = figure.subplots()
    samplers = list(table[names[0]])
    for i, sampler in enumerate(samplers):
        for j, name in enumerate(names):
            if run := table[name].get(sampler):
                style = {} if run["right"] else {"fill": False, "hatch": "///"}
                bar = axes.bar(
                    j + 0.28 * (i - (len(samplers) - 1) / 2),
                    run["seconds"],
                    0.26,
                    fc=f"C{i}",
                    ec=f"C{i}",
                )
                bar[0].set(**style)
                axes.bar_label(bar, [f"{run['ess']:,.0f}"], fontsize=7)
    swatches = [axes.fill([], [], f"C{i}")[0] for i in range(len(samplers))]
    axes.legend(swatches, map(LABELS.get, samplers), frameon=False, loc="upper left")
    axes.set_xticks(range(len(names)), names)
    axes.set_ylabel("Seconds, with compilation")
    axes.set_title("Time to a right answer, with its least ESS. A hatched bar was wrong.", size=10)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    add, more = parser.add_argument, ", ".join(latent.MODELS)
    add("models", nargs="*", default=GROUPS["real"].split(), help=f"real models, or {more}")
    add("--data", type=Path, help="a folder that holds `wild`")
    add("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    add("--seeds", type=int, nargs="+", default=[0, 1, 2], help="each figure is their median")
    add("--time-limit", type=float, default=600, help="seconds for each run")
    add("--store", type=Path, help="a JSON file of runs, which are not made again")
    add("--chart", type=Path, help="a picture to write")
    add("--worker", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        given = options.worker, options.models[0], options.data, options.seeds[0]
        return print(json.dumps(measure(*given)))

    def in_process(name: str, sampler: str, seed: int) -> Figures | None:
        command = [sys.executable, "-m", "benchmarks.speed", name, f"--seeds={seed}"]
        command += [f"--worker={sampler}", *[f"--data={options.data}"] * bool(options.data)]
        try:
            return json.loads(subprocess.check_output(command, timeout=options.time_limit))
        except subprocess.SubprocessError:
            return None

    has_store, table = options.store and options.store.exists(), {}
    stored = json.loads(options.store.read_text()) if has_store else {}
    header = ["Model", *LABELS.values(), "Our time over NUTS's", "Our ESS a second over theirs"]
    header += ["Our evaluations, thousands; GB", "Gap to NUTS's means, sds"]
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for name in options.models:
        for seed, sampler in itertools.product(options.seeds, options.samplers):
            if (label := f"{name} {sampler} {seed}") not in stored:
                stored[label] = in_process(name, sampler, seed)
            if options.store:
                options.store.write_text(json.dumps(stored))
        table[name] = {
            x: middle([stored[f"{name} {x} {seed}"] for seed in options.seeds])
            for x in options.samplers
        }
        print(row(name, table[name]), flush=True)
    if options.chart:
        chart(table, options.chart)


if __name__ == "__main__":
    main()
