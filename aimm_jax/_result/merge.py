"""Several runs of one target as one result."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree
from scipy import special

from .._base.trees import describe
from .._diagnostics.convergence import LEAST_CHAIN_LENGTH
from .._diagnostics.status import FATAL, Status, flag
from .columns import columns, require_one_run
from .fields import BY_DRAW
from .rejudge import is_spared, rejudged
from .result import Result

Table = Float[np.ndarray, "draws columns"]

# Runs disagree if one's log evidence lies this many of its errors from the others'.
_MOST_ERRORS = 4.5
# Runs of one target are taken for runs of two with this chance.
_FALSE_ALARM = 1e-5
# A run's moments get their errors from this many stretches of its draws.
_STRETCHES = 64
# Products are compared among so many columns; among the rest, only squares.
_MOST_PAIRED = 32
# Draws count as the same within this share of their spread, since two programs round differently.
_SAME = 1e-4
# Runs share draws if theirs coincide more often than by chance, by this many errors.
_SHARING_ERRORS = 6
# Cutting chains to one length may drop this share of the draws.
_MOST_DROPPED = 0.01
# More draws can cure these, so they are judged again.
_CURABLE = Status.LOW_ESS | Status.TARGET_ESS_MISSED


def merge(results: Iterable[Result]) -> Result:
    """Pool independent runs of one target. Outside `jit`.

    Their chains stand side by side, longer ones cut into pieces, and the evidence is their mean by
    length. Runs that share draws are refused, and runs that disagree are not `ok`. The mixture and
    the course of warm-up are those of the run with the greatest evidence, which has missed least.
    """
    runs = _checked(results)
    tables = _standardised(runs)
    for (i, first), (j, second) in itertools.combinations(enumerate(map(_cells, tables)), 2):
        if _share_draws(first, second):
            raise ValueError(
                f"Runs {i} and {j} have some of the same draws, which would count twice. Merge "
                "each run once, and give each its own `key`."
            )
    length = _common_length(np.array([run.logdensity.shape for run in runs]))

    def pooled(name: str) -> PyTree:
        def join(*leaves: Any) -> np.ndarray:
            whole = (np.asarray(x)[:, : x.shape[1] // length * length] for x in leaves)
            return np.concatenate([x.reshape(-1, length, *x.shape[2:]) for x in whole])

        trees = [getattr(run, name) for run in runs]
        return None if any(tree is None for tree in trees) else jax.tree.map(join, *trees)

    def each(name: str) -> np.ndarray:
        return np.array([0 if getattr(run, name) is None else getattr(run, name) for run in runs])

    # A run of Hamiltonian moves alone may have a loose evidence or none, and is not flagged for it.
    values, errors = each("log_evidence"), each("log_evidence_error")
    spared, finite = np.array(list(map(is_spared, runs))), np.isfinite(values)
    known = next((x for x in (finite & ~spared, finite) if x.any()), slice(None))
    sizes = np.array([run.logdensity.size for run in runs])
    transitions = sizes * np.maximum(each("thin"), 1)
    log_evidence, error, disagree = _combine(values[known], errors[known], transitions[known])
    status = np.bitwise_or.reduce(each("status")) & ~np.int32(_CURABLE)
    status |= flag(Status.EVIDENCE_MISMATCH, disagree) | flag(Status.RUNS_DIFFER, _differ(tables))
    counts = "num_evaluations", "num_nan", "num_increments", "num_nan_gradients", "num_divergences"
    fields = {name: pooled(name) for name in BY_DRAW}
    # As arrays, these widen where a total is too large for a run's integers.
    fields |= {name: np.asarray(_total(each(name))) for name in counts}
    fields |= {
        "log_evidence": log_evidence,
        "log_evidence_error": error,
        "pareto_k": each("pareto_k").max(),
        "acceptance_rate": np.average(each("acceptance_rate"), weights=sizes),
        "out_of_slots": each("out_of_slots").any(),
        "status": status,
        "culprit": next((run.culprit for run in runs if not run.ok), np.int32(-1)),
    }
    fullest = runs[np.argmax(np.nan_to_num(values, nan=-np.inf))]
    return rejudged(fullest, "merged runs", not spared.all(), depth=3, **fields)


def _total(counts: np.ndarray) -> np.generic:
    total = counts.sum(dtype=np.int64)
    return total.astype(counts.dtype) if total <= np.iinfo(counts.dtype).max else total


def _checked(results: Iterable[Result]) -> list[Result]:
    runs = list(results) if isinstance(results, Iterable) else []
    if not runs or not all(isinstance(run, Result) for run in runs):
        raise TypeError("`results` must be a list of one or more results of `sample`.")

    def layout(run: Result) -> str:
        return describe(jax.tree.map(lambda x: np.zeros(x.shape[2:]), (run.draws, run.aux)))

    for i, run in enumerate(runs):
        require_one_run(run, "merge")
        if int(run.status) & FATAL:
            raise ValueError(f"Run {i} failed, so it has no draws to merge. {run.message}")
        if layout(run) != layout(runs[0]):
            raise ValueError(
                f"Run {i} has draws and `aux` of {layout(run)}, but run 0 of {layout(runs[0])}."
            )
    return runs


def _common_length(shapes: np.ndarray) -> int:
    """The longest chains that keep all the draws, or failing that nearly all."""
    chains, lengths = shapes.T
    if (divisor := math.gcd(*lengths)) >= LEAST_CHAIN_LENGTH:
        return divisor
    most = _MOST_DROPPED * (chains @ lengths)
    return next(n for n in range(lengths.min(), 0, -1) if chains @ (lengths % n) <= most)


def _standardised(runs: list[Result]) -> list[Table]:
    """Each run's log densities and draws, centred and scaled as the longest run's are."""
    tables = [
        np.column_stack([x.ravel() for x in columns((run.logdensity, run.draws), 2)]).astype(float)
        for run in runs
    ]
    with np.errstate(all="ignore"):
        low, middle, high = np.quantile(max(tables, key=len), [0.1, 0.5, 0.9], axis=0)
        scale = np.where(high > low, high - low, 1)
        return [np.nan_to_num((x - middle) / scale, posinf=0, neginf=0) for x in tables]


def _cells(table: Table) -> np.ndarray:
    """In order, a coarse key for each draw that is no repeat of the one before."""
    mixed = table[:, 1:] @ np.random.default_rng(0).uniform(1, 2, table.shape[1] - 1)
    keys = np.round(table[:, 0] / _SAME) + 1j * np.round(mixed / _SAME)
    return np.sort(keys[np.r_[True, keys[1:] != keys[:-1]]])


def _share_draws(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether draws coincide more often between two runs than within either, as by rounding."""

    def matches(keys: np.ndarray, among: np.ndarray) -> np.ndarray:
        return np.searchsorted(among, keys, "right") - np.searchsorted(among, keys, "left")

    few, many = sorted((first, second), key=len)
    between, within = matches(few, many), matches(many, many) - 1
    chance = max(within.mean(), (matches(few, few) - 1).mean() * len(many) / len(few))
    error = np.sqrt(between.var() / len(few) + within.var() / len(many))
    return bool(between.mean() - chance > _SHARING_ERRORS * error)


def _differ(tables: list[Table]) -> bool:
    """Whether a first or second moment of one run is not that of the others, by a t test.

    The columns are squashed, so that the moments exist however heavy the tails.
    """

    def moments(stretch: Table) -> np.ndarray:
        x = np.tanh(stretch)
        paired = x[:, :_MOST_PAIRED]
        products = (paired.T @ paired)[np.triu_indices(paired.shape[1], 1)] / len(x)
        return np.concatenate([x.mean(axis=0), (x**2).mean(axis=0), products])

    tables = [x for x in tables if len(x) >= _STRETCHES]
    if len(tables) < 2:
        return False
    found = np.array([list(map(moments, np.array_split(x, _STRETCHES))) for x in tables])
    means, variances = found.mean(axis=1), found.var(axis=1, ddof=1) / _STRETCHES
    sizes = np.array([len(x) for x in tables], float)
    others = sizes * (1 - np.eye(len(sizes)))
    others /= others.sum(axis=1, keepdims=True)
    # A run that never met a rare mode shows less variance than it has; the others show how much.
    own = np.maximum(variances, others @ (variances * sizes[:, None]) / sizes[:, None])
    errors = np.sqrt(own + others**2 @ variances) + np.finfo(np.float32).eps
    most = -special.stdtrit(_STRETCHES - 1, _FALSE_ALARM / (2 * means.size))
    return bool(np.any(np.abs(means - others @ means) > most * errors))


def _combine(values: np.ndarray, errors: np.ndarray, lengths: np.ndarray) -> tuple[Any, Any, Any]:
    """The log of the mean evidence, its error, and whether the values disagree. If they do, the
    error takes in their scatter.

    The mean is by length. A run that meets no heavy weight states both a low evidence and a small
    error, so a mean by precision would be too low, however many runs it had.
    """
    values, errors = values.astype(float), np.maximum(errors, np.finfo(errors.dtype).eps)
    weighted = values + np.log(lengths / lengths.sum())
    mean = special.logsumexp(weighted)
    variance = np.sum((np.exp(weighted - mean) * errors) ** 2)
    shares = errors**-2 / np.sum(errors**-2)
    misses = (values - values[0] - shares @ (values - values[0])) ** 2
    disagree = np.any(misses > (_MOST_ERRORS * errors) ** 2 * np.maximum(1 - shares, 1e-3))
    return mean, np.sqrt(variance + disagree * misses.mean()), disagree
