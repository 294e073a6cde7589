"""`sample_many` on sinusoids, against exact answers: `python -m benchmarks.costs.catalogue`.

Each set has 30 nights out of 1,000, which make aliases at 1 ± f. Its five parameters are a
frequency, two amplitudes, an offset and the log of the noise's sd.
"""

import argparse
import math
import resource
import sys
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

import aimm_jax as aimm

NUM_NIGHTS, SPAN, JITTER, AMPLITUDE = 30, 1000, 0.04, 2.5
LOWEST, HIGHEST, LINEAR_SD, LOG_NOISE_SD = 0.02, 1.5, 3.0, 0.5
START = aimm.Uniform([LOWEST, -6, -6, -6, -1.5], [HIGHEST, 6, 6, 6, 1.5])
# An answer is wrong beyond these errors in log Z, and in the frequency's distribution function.
MOST_EVIDENCE_ERROR, MOST_SHARE_ERROR = 0.1, 0.05

Series = tuple[np.ndarray, np.ndarray]


def simulate(seed: int) -> Series:
    rng = np.random.default_rng(seed)
    times = rng.choice(SPAN, NUM_NIGHTS, replace=False) + rng.normal(0, JITTER, NUM_NIGHTS)
    times -= times.mean()
    angles = 2 * np.pi * (rng.uniform(0.05, 0.45) * times + rng.uniform())
    return times, rng.normal() + AMPLITUDE * np.cos(angles) + rng.normal(size=NUM_NIGHTS)


def logdensity(x: Any, series: Series) -> Any:
    (frequency, cosine, sine, offset, log_noise), (times, values) = x, series
    angles = 2 * np.pi * frequency * times
    curve = offset + cosine * jnp.cos(angles) + sine * jnp.sin(angles)
    value = jnp.sum(norm.logpdf(values, curve, jnp.exp(log_noise)))
    value += jnp.sum(norm.logpdf(x[1:4], 0, LINEAR_SD)) + norm.logpdf(log_noise, 0, LOG_NOISE_SD)
    is_inside = (frequency > LOWEST) & (frequency < HIGHEST)
    return jnp.where(is_inside, value - math.log(HIGHEST - LOWEST), -jnp.inf)


def _log_marginal(series: Series, frequencies: np.ndarray) -> np.ndarray:
    """The linear parameters are integrated in closed form, and the noise on a grid."""
    times, values = series
    angles = 2 * np.pi * frequencies[:, None] * times
    design = LINEAR_SD * np.stack([np.cos(angles), np.sin(angles), np.ones_like(angles)], 1)
    sizes, axes = np.linalg.eigh(design @ design.swapaxes(1, 2))
    squares = np.einsum("fij,fi->fj", axes, design @ values) ** 2
    log_noises, step = np.linspace(-1.5, 2, 36, retstep=True)
    terms = []
    for log_noise in log_noises:
        variance = math.exp(2 * log_noise)
        misfit = (values @ values - np.sum(squares / (sizes + variance), 1)) / variance
        volume = len(times) * math.log(2 * math.pi * variance) + np.log1p(sizes / variance).sum(1)
        terms.append(stats.norm.logpdf(log_noise, 0, LOG_NOISE_SD) - (misfit + volume) / 2)
    return special.logsumexp(terms, 0) + math.log(step)


def exact(series: Series) -> tuple[float, np.ndarray, np.ndarray]:
    """The log evidence; and the upper edges of cells of frequency, with the mass below each."""
    # A peak's sd is about 5e-5. Coarse cells find those that matter, and fine ones weigh them.
    coarse, parts = 15_000, 32
    width = (HIGHEST - LOWEST) / coarse
    heights = _log_marginal(series, LOWEST + width * (np.arange(coarse) + 0.5))
    cells = np.flatnonzero(heights > heights.max() - 20)
    edges = LOWEST + width * (cells[:, None] + np.arange(1, parts + 1) / parts).ravel()
    heights = _log_marginal(series, edges - width / parts / 2)
    log_evidence = special.logsumexp(heights) - math.log(coarse * parts)
    return float(log_evidence), edges, np.cumsum(special.softmax(heights))


def errors(result: Any, series: Series) -> tuple[float, float]:
    """In log Z, and the largest in the frequency's distribution function."""
    log_evidence, edges, below = exact(series)
    drawn = np.sort(np.asarray(result.draws)[..., 0].ravel())
    gap = np.abs(np.searchsorted(drawn, edges) / len(drawn) - below).max()
    return float(result.log_evidence) - log_evidence, float(gap)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--loop", type=int, help="time the loop on so many sets; by default, all")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    warnings.simplefilter("ignore", aimm.SamplingWarning)
    sets, key = [simulate(seed) for seed in range(options.sets)], jax.random.key(0)

    def many() -> tuple[Any, float]:
        began = time.perf_counter()
        fits = aimm.sample_many(logdensity, START, key=key, args=sets)
        return fits, time.perf_counter() - began

    fits, first = many()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak /= 1e9 if sys.platform == "darwin" else 1e6
    print(f"{len(sets)} sets in {first:.0f} s with compilation, and at most {peak:.2f} GB")
    print(f"ok: {fits.ok.mean():.1%}")
    found = {i: errors(fits[i], sets[i]) for i in np.flatnonzero(fits.ok).tolist()}
    wrong = {
        i: (round(evidence, 3), round(gap, 3))
        for i, (evidence, gap) in found.items()
        if abs(evidence) > MOST_EVIDENCE_ERROR or gap > MOST_SHARE_ERROR
    }
    print(f"silently wrong: {len(wrong)}", wrong or "")
    worst = np.max(np.abs([(0, 0), *found.values()]), axis=0)
    print(f"largest errors among those ok: {worst[0]:.3f} in log Z, {worst[1]:.3f} in a share")
    print(fits.summary(max_rows=6), flush=True)
    del fits

    sets = sets[: options.loop]
    if sets:
        together, began = many()[1], time.perf_counter()
        for i, series in enumerate(sets):
            aimm.sample(logdensity, START, key=jax.random.fold_in(key, i), args=series, throw=False)
        loop = time.perf_counter() - began
        print(f"compiled, {len(sets)} sets: {together:.1f} s, and {loop:.1f} s in a Python loop")
        print(f"ratio to the loop: {together / loop:.2f}")


if __name__ == "__main__":
    main()
