"""A first call on real NumPyro models, beside NumPyro's NUTS and nutpie.

Each run has a process of its own, in float64, and the clock runs from the model to the draws, with
all compilation. The peers have their default 4 × 1,000 draws: NUTS runs its chains in turn, and
nutpie has its low-rank mass matrix and calls the jitted gradient. Run it on idle cores.
"""

import argparse
import json
import math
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

# The draws by name, with leading axes chain and draw, and whether the sampler gave no warning.
Answer = tuple[dict[str, Any], bool]
Figures = dict[str, Any]


def by_aimm(model: Any, seed: int) -> Answer:
    result = aimm.sample(aimm.from_numpyro(model), key=jax.random.key(seed))
    return result.draws, bool(result.ok)


def by_nuts(model: Any, seed: int) -> Answer:
    from numpyro.infer import MCMC, NUTS

    sizes = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
    mcmc = MCMC(NUTS(model), **sizes, chain_method="sequential", progress_bar=False)
    mcmc.run(jax.random.key(seed))
    return mcmc.get_samples(group_by_chain=True), not mcmc.get_extra_fields()["diverging"].any()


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
    return draws, not data.sample_stats["diverging"].any()


SAMPLERS = {"aimm": by_aimm, "nuts": by_nuts, "nutpie": by_nutpie}
LABELS = {"aimm": "aimm_jax", "nuts": "NumPyro's NUTS", "nutpie": "nutpie"}


def measure(sampler: str, name: str, folder: Path | None, seed: int) -> Figures:
    """`right` is None for a model with no reference. A network is judged by its predictions."""
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    if name not in latent.MODELS and folder is None:
        raise ValueError(f"The model {name} needs `--data`, a folder that holds `wild`.")
    known = None if name in latent.MODELS else real.load(name, folder / "wild")
    model, began = known.model if known else latent.MODELS[name](), time.perf_counter()
    draws, ok = jax.block_until_ready(SAMPLERS[sampler](model, seed))
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    judged = [draws[x] for x in (["predictions"] if "predictions" in draws else sorted(draws))]
    columns = np.concatenate([np.reshape(x, (*x.shape[:2], -1)) for x in judged], axis=2)
    return {
        "seconds": seconds,
        "ess": float(np.nanmin(bulk_ess(columns))),
        "ok": bool(ok),
        "right": known and known.misfit(draws) <= 1,
        "gigabytes": peak / (1e9 if sys.platform == "darwin" else 1e6),
        "mean": columns.mean(axis=(0, 1)).tolist(),
        "sd": columns.std(axis=(0, 1)).tolist(),
    }


def row(name: str, runs: dict[str, Figures | None]) -> str:
    def describe(run: Figures | None) -> str:
        if run is None:
            return "no answer"
        notes = ["warned"] * (not run["ok"]) + ["wrong"] * (run["right"] is False)
        return ", ".join([f"{run['seconds']:.0f} s", f"ESS {run['ess']:,.0f}", *notes])

    def against(peer: str) -> tuple[float, float]:
        ours, theirs = runs.get("aimm"), runs.get(peer)
        if not ours or not theirs:
            return math.nan, math.nan
        gap = np.nanmax(np.abs(np.subtract(ours["mean"], theirs["mean"])) / theirs["sd"])
        return ours["ess"] / ours["seconds"] / (theirs["ess"] / theirs["seconds"]), gap

    cells = [describe(runs[x]) if x in runs else "" for x in SAMPLERS]
    leads = ", ".join(f"{against(x)[0]:.1f}×" for x in ("nuts", "nutpie") if runs.get(x))
    return "| " + " | ".join([name, *cells, leads, f"{against('nuts')[1]:.2f}"]) + " |"


def chart(table: dict[str, dict[str, Figures | None]], path: Path) -> None:
    """The seconds to each sampler's answer, on the models that have a reference."""
    from matplotlib.figure import Figure

    names = [name for name in table if name not in latent.MODELS]
    figure = Figure(figsize=(8, 3), layout="constrained")
    axes = figure.subplots()
    for i, sampler in enumerate(SAMPLERS):
        for j, name in enumerate(names):
            if run := table[name].get(sampler):
                style = {} if run["right"] else {"fill": False, "hatch": "///"}
                bar = axes.bar(j + 0.28 * (i - 1), run["seconds"], 0.26, fc=f"C{i}", ec=f"C{i}")
                bar[0].set(**style)
                axes.bar_label(bar, [f"{run['ess']:,.0f}"], fontsize=7)
    swatches = [axes.fill([], [], f"C{i}")[0] for i in range(len(SAMPLERS))]
    axes.legend(swatches, LABELS.values(), frameon=False, loc="upper left")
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
    add("--seed", type=int, default=0)
    add("--time-limit", type=float, default=600, help="seconds for each run")
    add("--store", type=Path, help="a JSON file of runs, which are not made again")
    add("--chart", type=Path, help="a picture to write")
    add("--worker", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        given = options.worker, options.models[0], options.data, options.seed
        return print(json.dumps(measure(*given)))

    def in_process(name: str, sampler: str) -> Figures | None:
        command = [sys.executable, "-m", "benchmarks.speed", name, f"--seed={options.seed}"]
        command += [f"--worker={sampler}", *[f"--data={options.data}"] * bool(options.data)]
        try:
            return json.loads(subprocess.check_output(command, timeout=options.time_limit))
        except subprocess.SubprocessError:
            return None

    table = (
        json.loads(options.store.read_text()) if options.store and options.store.exists() else {}
    )
    header = ["Model", *LABELS.values(), "Our ESS a second over theirs", "Gap to NUTS's means, sds"]
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for name in options.models:
        runs = table.setdefault(name, {})
        runs |= {x: in_process(name, x) for x in options.samplers if x not in runs}
        print(row(name, runs), flush=True)
        if options.store:
            options.store.write_text(json.dumps(table))
    if options.chart:
        chart({name: table[name] for name in options.models}, options.chart)


if __name__ == "__main__":
    main()
