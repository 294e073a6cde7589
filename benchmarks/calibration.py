"""Simulation-based calibration (Talts and others, 2018), and the coverage of the evidence's error.

Each data set comes from parameters drawn from the prior. Their ranks among the posterior draws are
then uniform, as is that of the log density (Modrák and others, 2023). Flagged runs count too.
"""

import argparse
import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

import aimm_jax as aimm

# Ranks are among so many draws, and are counted in so many bins.
NUM_DRAWS, NUM_BINS = 99, 10
HEADER = "Model | Data sets | Ranks: least p, times their number | Flagged | log Z within 2 errors"


@dataclasses.dataclass(frozen=True)
class Family:
    """`simulate` draws parameters and data. `log_evidence` is exact, or on a fine grid."""

    logdensity: Callable[[Any, Any], Any]
    start: Any
    simulate: Callable[[np.random.Generator], tuple[np.ndarray, np.ndarray]]
    log_evidence: Callable[[np.ndarray], float]


def _grid(mean: float, sd: float, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Points over a normal prior, and the log mass of each."""
    points, step = np.linspace(mean - 7 * sd, mean + 7 * sd, size, retstep=True)
    return points, stats.norm.logpdf(points, mean, sd) + math.log(step)


def _marginal(y: np.ndarray, design: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """log N(y; 0, design designᵀ + noise I), over any leading axes of `design` and `noise`."""
    n, k = design.shape[-2:]
    inner = np.swapaxes(design, -1, -2) @ design + noise[..., None, None] * np.eye(k)
    projected = y @ design
    fitted = np.sum(projected * np.linalg.solve(inner, projected[..., None])[..., 0], axis=-1)
    log_determinant = np.linalg.slogdet(inner)[1] + (n - k) * np.log(noise)
    return -((y @ y - fitted) / noise + log_determinant + n * math.log(2 * math.pi)) / 2


def regression() -> Family:
    """Three coefficients and the log of the noise, all N(0, 1); twenty rows."""
    design = np.column_stack([np.ones(20), np.random.default_rng(0).normal(1, 1, (20, 2))])

    def logdensity(x: Any, y: Any) -> Any:
        return norm.logpdf(x).sum() + norm.logpdf(y, design @ x[:3], jnp.exp(x[3])).sum()

    def simulate(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        x = rng.normal(size=4)
        return x, rng.normal(design @ x[:3], np.exp(x[3]))

    def log_evidence(y: np.ndarray) -> float:
        logs, masses = _grid(0, 1, 1001)
        return special.logsumexp(masses + _marginal(y, design, np.exp(2 * logs)))

    return Family(logdensity, aimm.Normal(np.zeros(4), 1.0), simulate, log_evidence)


def hierarchy(groups: int, is_centred: bool, log_scale_sd: float, mean_sd: float) -> Family:
    """log τ, the effects' mean if `mean_sd` is positive, and the effects; a unit datum for each."""
    first = 1 + (mean_sd > 0)

    def logdensity(x: Any, y: Any) -> Any:
        scale, mean, own = jnp.exp(x[0]), mean_sd * x[1], x[first:]
        prior = norm.logpdf(own, mean, scale) if is_centred else norm.logpdf(own)
        effects = own if is_centred else mean + scale * own
        top = norm.logpdf(x[0], 0, log_scale_sd) + norm.logpdf(x[1:first]).sum()
        return top + prior.sum() + norm.logpdf(y, effects).sum()

    def simulate(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        x = rng.normal(size=first + groups)
        x[0] *= log_scale_sd
        effects = mean_sd * x[1] + np.exp(x[0]) * x[first:]
        return np.append(x[:first], effects if is_centred else x[first:]), rng.normal(effects)

    def log_evidence(y: np.ndarray) -> float:
        logs, masses = _grid(0, log_scale_sd, 2001)
        design = np.full((groups, 1), mean_sd)
        return special.logsumexp(masses + _marginal(y, design, 1 + np.exp(2 * logs)))

    return Family(logdensity, aimm.Normal(np.zeros(first + groups), 2.0), simulate, log_evidence)


def mixture() -> Family:
    """Two unit normals of weights 0.4 and 0.6, with means N(0, 3²); twenty points."""

    def log_likelihood(a: Any, b: Any, y: Any, xp: Any = jnp) -> Any:
        terms = (math.log(w) - (y - m) ** 2 / 2 for w, m in ((0.4, a), (0.6, b)))
        return xp.sum(xp.logaddexp(*terms) - math.log(2 * math.pi) / 2, axis=-1)

    def logdensity(x: Any, y: Any) -> Any:
        return norm.logpdf(x, 0, 3).sum() + log_likelihood(x[0], x[1], y)

    def simulate(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        x = rng.normal(0, 3, 2)
        return x, rng.normal(rng.choice(x, 20, p=[0.4, 0.6]))

    def log_evidence(y: np.ndarray) -> float:
        means, masses = _grid(0, 3, 301)
        terms = log_likelihood(means[:, None, None], means[None, :, None], y, np)
        return special.logsumexp(terms + masses[:, None] + masses[None])

    return Family(logdensity, aimm.Normal(np.zeros(2), 3.0), simulate, log_evidence)


def sinusoid() -> Family:
    """A frequency N(0.6, 0.3²) and two amplitudes N(0, 1), on 30 of 100 nights, with unit noise."""
    rng = np.random.default_rng(0)
    times = rng.choice(100, 30, replace=False) - 50 + rng.normal(0, 0.04, 30)

    def waves(frequency: Any, xp: Any) -> Any:
        angles = 2 * math.pi * frequency * times
        return xp.stack([xp.cos(angles), xp.sin(angles)], axis=-1)

    def logdensity(x: Any, y: Any) -> Any:
        prior = norm.logpdf(x[0], 0.6, 0.3) + norm.logpdf(x[1:]).sum()
        return prior + norm.logpdf(y, waves(x[0], jnp) @ x[1:]).sum()

    def simulate(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        x = rng.normal([0.6, 0, 0], [0.3, 1, 1])
        return x, rng.normal(waves(x[0], np) @ x[1:])

    frequencies, masses = _grid(0.6, 0.3, 20_001)
    designs = waves(frequencies[:, None], np)

    def log_evidence(y: np.ndarray) -> float:
        return special.logsumexp(masses + _marginal(y, designs, np.ones(())))

    start = aimm.Normal(np.array([0.6, 0, 0]), np.array([0.3, 1, 1]))
    return Family(logdensity, start, simulate, log_evidence)


FAMILIES: dict[str, Callable[[], Family]] = {
    "regression": regression,
    "centred": lambda: hierarchy(8, True, 1.0, 2.0),
    "noncentred": lambda: hierarchy(8, False, 1.0, 2.0),
    "mixture": mixture,
    "sinusoid": sinusoid,
    "neck29": lambda: hierarchy(29, True, 2.0, 0.0),
}


@dataclasses.dataclass(frozen=True)
class Outcome:
    """For each data set: the ranks, the status, and log Z's error over its stated one."""

    ranks: np.ndarray
    status: np.ndarray
    misses: np.ndarray

    @property
    def p_value(self) -> float:
        """Of the least uniform quantity, with Bonferroni's correction."""
        bins = self.ranks * NUM_BINS // (NUM_DRAWS + 1)
        tests = (stats.chisquare(np.bincount(x, minlength=NUM_BINS)).pvalue for x in bins.T)
        return min(min(tests) * bins.shape[1], 1.0)


def calibrate(family: Family, num_sets: int, seed: int = 0, **settings: Any) -> Outcome:
    density, rows = jax.jit(jax.vmap(family.logdensity, (0, None))), []
    for index in range(num_sets):
        truth, data = family.simulate(np.random.default_rng([seed, index]))
        key = jax.random.fold_in(jax.random.key(seed), index)
        with warnings.catch_warnings(action="ignore", category=aimm.SamplingWarning):
            result = aimm.sample(family.logdensity, family.start, key=key, args=data, **settings)
        draws = np.asarray(result.draws).reshape(-1, len(truth))
        points = np.vstack([truth, draws[np.linspace(0, len(draws) - 1, NUM_DRAWS, dtype=int)]])
        values = np.column_stack([points, density(points, data)])
        miss = (result.log_evidence - family.log_evidence(data)) / result.log_evidence_error
        rows.append((np.sum(values[1:] < values[0], axis=0), int(result.status), float(miss)))
    return Outcome(*map(np.array, zip(*rows, strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("models", nargs="*", default=list(FAMILIES), help=", ".join(FAMILIES))
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"| {HEADER} | Worst miss when `ok`, in errors | Flags |\n{'|---' * 7}|")
    for name in options.models:
        made = calibrate(FAMILIES[name](), options.sets, options.seed)
        shares = np.mean(made.status != 0), np.mean(np.abs(made.misses) < 2)
        cells = name, str(options.sets), f"{made.p_value:.2f}", *(f"{x:.1%}" for x in shares)
        worst = np.max(np.abs(made.misses), where=made.status == 0, initial=0)
        flags = (aimm.Status(int(np.bitwise_or.reduce(made.status))).name or "").replace("|", ", ")
        print(f"| {' | '.join(cells)} | {worst:.1f} | {flags} |", flush=True)


if __name__ == "__main__":
    main()
