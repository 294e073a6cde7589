"""A first call on the real models, beside NumPyro's default NUTS with 4 × 1,000 draws.

Each has a process of its own, in float64, and the clock runs from the model to the draws, with all
compilation. NUTS runs its chains one after another, with no progress bar. Run it on idle cores.
"""

import argparse
import json
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import aimm_jax as aimm
from aimm_jax._diagnostics.convergence import bulk_ess

from . import real
from .scoreboard.cases import GROUPS


def by_nuts(model: Any, key: jax.Array) -> dict[str, Any]:
    from numpyro.infer import MCMC, NUTS

    sizes = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
    mcmc = MCMC(NUTS(model), **sizes, chain_method="sequential", progress_bar=False)
    mcmc.run(key)
    return mcmc.get_samples(group_by_chain=True)


SAMPLERS = {
    "aimm": lambda model, key: aimm.sample(aimm.from_numpyro(model), key=key).draws,
    "nuts": by_nuts,
}


def measure(sampler: str, name: str, folder: Path, seed: int) -> tuple[float, float]:
    """The seconds, and the least bulk ESS."""
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    model, began = real.load(name, folder).model, time.perf_counter()
    draws = jax.block_until_ready(SAMPLERS[sampler](model, jax.random.key(seed)))
    seconds = time.perf_counter() - began
    columns = [np.reshape(x, (*x.shape[:2], -1)) for x in draws.values()]
    return seconds, float(np.nanmin(bulk_ess(np.concatenate(columns, axis=2))))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.real_speed", description=__doc__)
    parser.add_argument("models", nargs="*", default=GROUPS["real"].split())
    parser.add_argument("--data", type=Path, required=True, help="a folder that holds `wild`")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        given = options.worker, options.models[0], options.data / "wild", options.seed
        return print(json.dumps(measure(*given)))
    header = "Model | Seconds: ours, NUTS's | Least ESS: ours, NUTS's | Time, ours over theirs"
    print(f"| {header} | ESS a second, ours over theirs |\n{'|---' * 5}|")
    for name in options.models:
        command = [sys.executable, "-m", "benchmarks.real_speed", name, f"--seed={options.seed}"]
        (ours, our_ess), (theirs, their_ess) = (
            json.loads(subprocess.check_output([*command, f"--data={options.data}", "--worker", x]))
            for x in SAMPLERS
        )
        slower, lead = ours / theirs, our_ess / ours / (their_ess / theirs)
        figures = f"{ours:.0f}, {theirs:.0f} | {our_ess:,.0f}, {their_ess:,.0f}"
        print(f"| {name} | {figures} | {slower:.1f}× | {lead:.1f}× |", flush=True)


if __name__ == "__main__":
    main()
