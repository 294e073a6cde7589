"""The timed rows. A clock runs from data on the device to draws there, with their diagnostics.

One estimator gives the ESS of both samplers. It stands for NUTS's diagnostics, so it is inside
NUTS's clock; ours has its own inside.
"""

import time
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import aimm_jax as aimm

from . import models
from .nuts import Nuts
from .schedule import Record

# `sample_many` is given so many sets at a time, so that a slow catalogue can be cut short.
SETS_A_CALL = 64
# A catalogue is wrong if a mean that was not flagged is so many sds from the exact one.
MEAN_TOLERANCE = 0.3
# The estimator transforms so many coordinates at a time, which bounds its memory.
_COORDINATES_A_PASS = 64

Turn = Callable[[], float]
Moments = tuple[Float[Array, "sets d"], Float[Array, "sets d"], Float[Array, "sets d"]]


@jax.jit
def moments(draws: Float[Array, "sets chains draws d"], length: int) -> Moments:
    """The mean, sd and ESS of each chain's first `length` draws. The third axis is of even size.

    The ESS is Stan's, by Geyer's initial monotone sequence. Chains that disagree lower it.
    """
    sets, chains, size, dimension = draws.shape
    is_kept = jnp.arange(size) < length
    length = jnp.asarray(length, float)

    def of_coordinate(x: Float[Array, "chains draws"]) -> Moments:
        means = jnp.sum(x, axis=1, where=is_kept[None]) / length
        spectra = jnp.fft.rfft(jnp.where(is_kept[None], x - means[:, None], 0), 2 * size)
        covariances = jnp.fft.irfft(jnp.mean(jnp.abs(spectra) ** 2, axis=0))[:size] / length
        within = covariances[0] * length / (length - 1)
        variance = covariances[0] + jnp.var(means, ddof=1)
        correlations = jnp.where(is_kept, 1 - (within - covariances) / variance, 0).at[0].set(1)
        pairs = jax.lax.cummin(jnp.maximum(correlations.reshape(-1, 2).sum(axis=1), 0))
        steps = jnp.maximum(2 * jnp.sum(pairs) - 1, 1 / jnp.log10(chains * length))
        return jnp.mean(means), jnp.sqrt(variance), chains * length / steps

    columns = jnp.moveaxis(draws, 3, 1).reshape(-1, chains, size)
    found = jax.lax.map(of_coordinate, columns, batch_size=_COORDINATES_A_PASS)
    return jax.tree.map(lambda x: x.reshape(sets, dimension), found)


def _record(outcome: str, note: str, first: float, second: float, found: Moments) -> Record:
    """The ESS is the least of each data set's, summed over the sets."""
    mean, sd, ess = (np.asarray(x, float) for x in found)
    if not np.isfinite(ess).all():
        return Record("failed", "its draws are constant or not finite")
    total = float(ess.min(axis=1).sum())
    return Record(outcome, note, first, second, total, mean[0].tolist(), sd[0].tolist())


def _time_nuts(nuts: Nuts, draws: int, turn: Turn) -> tuple[Record, Moments | None]:
    """Its first call is its compilation and then this same run, so the run is made only once."""
    began = time.perf_counter()
    jax.block_until_ready(moments(nuts.compile(jax.random.key(0)).draws, draws))
    compiling, deadline, key = time.perf_counter() - began, turn(), jax.random.key(1)
    began = time.perf_counter()
    progress, made = nuts.sample(key, deadline)
    kept = made - nuts.warmup
    if kept < min(draws, 10):
        note = (
            f"{made} of {nuts.warmup + draws:,} transitions in {time.perf_counter() - began:.1f} s"
        )
        return Record("cut short", note), None
    found = jax.device_get(moments(progress.draws, kept))
    seconds = time.perf_counter() - began
    outcome, note = "ok", f"{int(progress.num_divergences):,} divergences"
    if kept < draws:
        outcome, note = "cut short", f"{kept:,} of {draws:,} draws; {note}"
    return _record(outcome, note, compiling + seconds, seconds, found), found


def nuts(model: str, chains: int, draws: int, warmup: int, turn: Turn) -> Record:
    logdensity, data, dimension = models.MODELS[model]()
    data = jax.tree.map(lambda x: x[None], data)
    return _time_nuts(Nuts(logdensity, data, (1, chains, draws, dimension), warmup), draws, turn)[0]


def ours(model: str, chains: int, draws: int, turn: Turn) -> Record:
    logdensity, data, dimension = models.MODELS[model]()
    start = aimm.Normal(np.zeros(dimension), 1.0)
    settings = {"args": data, "num_chains": chains, "num_draws": draws, "progress": False}

    def call(seed: int) -> tuple[aimm.Result, float]:
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=aimm.SamplingWarning):
            result = aimm.sample(logdensity, start, key=jax.random.key(seed), **settings)
        return jax.block_until_ready(result), time.perf_counter() - began

    result, first = call(0)
    jax.block_until_ready(moments(result.draws[None], draws))
    turn()
    result, second = call(1)
    outcome, note = "ok", f"{int(result.num_evaluations):,} evaluations"
    if not result.ok:
        outcome, note = "flagged", f"{note}; {aimm.Status(int(result.status)).name}"
    return _record(outcome, note, first, second, moments(result.draws[None], draws))


def _judged(record: Record, errors: np.ndarray) -> Record:
    """`errors` are those of the means, in sds."""
    worst = np.abs(errors).max(initial=0)
    outcome = record.outcome if worst < MEAN_TOLERANCE else "wrong"
    note = f"{record.note}; worst mean {worst:.2f} sd off"
    return Record(outcome, note, record.first, record.second, record.ess)


def nuts_catalogue(sets: int, chains: int, draws: int, warmup: int, turn: Turn) -> Record:
    data, mean, sd = models.catalogue(sets)
    data = jax.tree.map(lambda *x: jnp.asarray(np.stack(x), float), *data)
    sampler = Nuts(models.straight_line, data, (sets, chains, draws, 3), warmup)
    record, found = _time_nuts(sampler, draws, turn)
    return record if found is None else _judged(record, (found[0] - mean) / sd)


def our_catalogue(sets: int, chains: int, draws: int, turn: Turn) -> Record:
    """The first call is the second, but with its first batch of sets made before compilation."""
    data, mean, sd = models.catalogue(sets)
    start = aimm.Normal(np.zeros(3), 1.0)
    settings = {"num_chains": chains, "num_draws": draws, "progress": False}

    def call(first: int) -> tuple[list[aimm.Result], float]:
        began, own = time.perf_counter(), data[first : first + SETS_A_CALL]
        with warnings.catch_warnings(action="ignore", category=aimm.SamplingWarning):
            key = jax.random.key(first)
            fits = aimm.sample_many(models.straight_line, start, key=key, args=own, **settings)
        if fits.errors:
            raise next(iter(fits.errors.values()))
        return list(fits), time.perf_counter() - began

    def moments_of(result: aimm.Result) -> Moments:
        return jax.device_get(moments(np.asarray(result.draws)[None], draws))

    results, compiling = call(0)
    moments_of(results[0])
    deadline, found, ok, seconds = turn(), [], [], []
    while not seconds or (len(ok) < sets and time.perf_counter() + seconds[-1] < deadline):
        results, spent = call(len(ok))
        found += map(moments_of, results)
        ok += [bool(result.ok) for result in results]
        seconds.append(spent)
    found, done = jax.tree.map(lambda *x: np.concatenate(x), *found), len(ok)
    outcome, note = "ok" if done == sets else "cut short", f"{sum(ok):,} of {done:,} sets ok"
    record = _record(outcome, note, compiling + sum(seconds[1:]), sum(seconds), found)
    return _judged(record, ((found[0] - mean[:done]) / sd[:done])[ok])
