"""Whether a search finds a mode whose basin is as large as its `smallest_basin`.

The target is a broad mode with a spike of half the mass, at a draw of the start. The spike's basin
is the ball in which it is the denser, and its width is set so that this holds a given multiple of
the share of the start that the broad mode's own search states. The density hides a loop, so there
is no sweep, and the scouts alone are tried.
"""

import argparse
import functools
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm, t
from jaxtyping import Array, Float
from scipy import optimize, stats

import aimm_jax as aimm

DIMENSION, START_SD, BROAD_SD = 3, 5.0, 3.0
START = aimm.Normal(np.zeros(DIMENSION), START_SD)
# The broad mode's degrees of freedom. With few, its peak explains few points.
TAILS = 1e6, 3.0
# The spike's centre, its sd and its log mass; and the broad mode's degrees of freedom.
Spike = tuple[Float[np.ndarray, " d"], float, float, float]


def _log_broad(x: Array | np.ndarray, df: float) -> Array:
    return t.logpdf(x, df, 0.0, BROAD_SD).sum()


def _density(x: Float[Array, " d"], spike: Spike) -> Float[Array, ""]:
    centre, sd, log_mass, df = spike
    hidden = jax.lax.while_loop(jnp.isnan, jnp.sin, jax.lax.stop_gradient(0 * x[0]))
    return hidden + jnp.logaddexp(_log_broad(x, df), log_mass + norm.logpdf(x, centre, sd).sum())


def _search(spike: Spike, seed: int) -> aimm.Result:
    method, args = (
        aimm.PopulationAIMM(warp=False, local_moves=False),
        jax.tree.map(np.asarray, spike),
    )
    with warnings.catch_warnings(action="ignore", category=aimm.SamplingWarning):
        key = jax.random.key(seed)
        return aimm.sample(_density, START, key=key, args=args, method=method, num_draws=300)


@functools.cache
def stated_basin(df: float) -> float:
    return float(_search((np.zeros(DIMENSION), 1.0, -1e3, df), 0).search.smallest_basin)


def is_found(multiple: float, seed: int, df: float = TAILS[0]) -> bool:
    centre = np.random.default_rng(seed).normal(0, START_SD, DIMENSION)
    start = stats.ncx2(DIMENSION, centre @ centre / START_SD**2)
    radius = START_SD * math.sqrt(start.ppf(multiple * stated_basin(df)))
    edge = float(_log_broad(centre, df))

    def excess(sd: float) -> float:
        return stats.norm.logpdf(radius * np.eye(DIMENSION)[0], 0, sd).sum() - edge

    sd = optimize.brentq(excess, radius / 100, radius / math.sqrt(DIMENSION))
    points, log_masses = map(np.asarray, _search((centre, sd, 0.0, df), seed).peaks)
    return bool(np.any((np.linalg.norm(points - centre, axis=1) < sd) & (log_masses > -np.inf)))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.basins", description=__doc__)
    parser.add_argument("--keys", type=int, default=100)
    keys = range(parser.parse_args().keys)
    jax.config.update("jax_enable_x64", True)
    print(
        "| Degrees of freedom | Stated basin | Found at a tenth of it | At it |\n|---|---|---|---|"
    )
    for df in TAILS:
        shares = (np.mean([is_found(x, seed, df) for seed in keys]) for x in (0.1, 1))
        print(f"| {df:g} | {stated_basin(df):.3%} | {' | '.join(f'{x:.0%}' for x in shares)} |")


if __name__ == "__main__":
    main()
