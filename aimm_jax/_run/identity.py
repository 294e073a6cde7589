"""Whether a saved run belongs to the call that is about to resume it."""

import dataclasses
import functools
import hashlib
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._base.placement import place
from .._base.processes import fetch
from .._base.programs import compiled
from .._base.traced import fingerprint
from .._base.trees import float_dtype
from .._diagnostics.status import SamplingWarning
from .._moves.independence import Points, evaluate
from .._search.table import Peaks
from .._target.counters import NUM_OUTSIDE
from .._target.derived import Derived
from .._target.target import Target
from .record import Kept
from .run import Job, Run

# Saved points that are evaluated again: few if each is a slow call on the host, or has a budget.
_CHECKS, _FEW_CHECKS = 256, 16
# Each of positive density is evaluated twice, and as many again may have zero density.
MOST_COUNTED_CHECKS = 3 * _FEW_CHECKS
# Two compilations of one density differ by about its change under a nudge of a few roundings.
# These are the nudge, in epsilons, and the multiple of that change that still counts as equal.
_NUDGE, _SLACK = 4, 16
# Q0's tail is placed by draws made in float32, which versions of JAX round differently.
_START_SLACK = 1e-5
# A density may lose all its digits this far below the highest saved point, plus the dimension.
_FAR_BELOW = 1000.0
# What a call had, if its file is from before `identify` recorded it.
UNRECORDED = {"the fixed coordinates": "None", "`has_aux`": "False", "`warm_start`": "None"}


def identify(job: Job, key: PRNGKeyArray, target_ess: float | None, args: PyTree) -> dict[str, str]:
    """All that decides the draws, in words, but for the density and the start."""
    target, space, box = job.target, job.target.space, job.target.space.box
    position = target.space.unflatten(np.zeros(target.dimension))
    shapes = (
        f"{jax.tree_util.keystr(path)}{leaf.shape}"
        for path, leaf in jax.tree.leaves_with_path(position)
    )
    return {
        "the precision": float_dtype().name,
        "the shape of the position": ", ".join(shapes),
        "`method`": _describe(job.method),
        "`num_chains`": str(job.plan.num_chains),
        "`target_ess`": str(target_ess and float(target_ess)),
        "`num_draws`": str(job.output.num_draws),
        "`num_warmup`": str(job.plan.num_warmup),
        "`thin`": str(job.plan.thin),
        "`key`": str(fetch(key).tolist()),
        "`bounds`": _digest(box and (box.low, box.high)),
        "`periodic`": _digest(box and box.periodic),
        "`args`": _digest(args),
        "the fixed coordinates": _digest((space.fixed, space.values) if space.fixed else None),
        "`has_aux`": str(target.has_aux),
        "`warm_start`": _digest(job.earlier),
    }


def signature(target: Target) -> dict[str, str] | None:
    """A hash of the density's trace and all that it reads, and one of the code that traced it.

    Other code may trace the same density otherwise. A black box has no trace.
    """
    if (density := target.density) is None:
        return None
    arrays = (np.asarray(x, jax.dtypes.result_type(x)) for x in jax.tree.leaves(fetch(density)))
    whole = hashlib.sha256(density.form.digest + b"".join(map(fingerprint, arrays)))
    return {"density": whole.hexdigest(), "tracer": _tracer()}


@functools.cache
def _tracer() -> str:
    """This package's source, and the version of every other that is installed."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    versions = sorted(f"{each.name} {each.version}" for each in metadata.distributions())
    return hashlib.sha256(b"".join(sources) + str(versions).encode()).hexdigest()


def _describe(setting: Any) -> str:
    """Defaults are left out, so that a release may add a setting."""
    if isinstance(setting, eqx.Module):
        pairs = ((f, _describe(getattr(setting, f.name))) for f in dataclasses.fields(setting))
        given = (f"{f.name}={value}" for f, value in pairs if value != _describe(f.default))
        return f"{type(setting).__name__}({', '.join(given)})"
    return _digest(setting) if np.ndim(setting) else str(setting)


def _digest(tree: PyTree) -> str:
    """A hash of the numbers and strings in a pytree, in the precision that the run sees."""
    if tree is None:
        return "None"
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if eqx.is_array_like(leaf) and np.asarray(values := fetch(leaf)).dtype.kind in "biufc":
            values = values.astype(jax.dtypes.canonicalize_dtype(values.dtype), copy=False)
            digest.update(f"{values.dtype.kind}{values.shape}".encode())
            digest.update(np.ascontiguousarray(values).data)
        elif isinstance(leaf, str):
            digest.update(repr(leaf).encode())
    return f"values with the hash {digest.hexdigest()[:16]}"


def evaluated_batches(run: Run) -> list[Points | Kept]:
    def is_evaluated(node: Any) -> bool:
        return isinstance(node, Points | Kept)

    return list(filter(is_evaluated, jax.tree.leaves(run, is_leaf=is_evaluated)))


def _inside(run: Run, peaks: Peaks | None, number: int) -> Points | None:
    """Saved points of positive density, evenly from every batch and from the peaks, which show a
    mode however light it was. log Q0 is NaN where unknown."""
    nodes = evaluated_batches(run)
    if peaks is not None:
        heights = np.where(peaks.shapes.active, peaks.heights, -np.inf)
        aux = jax.tree.map(
            lambda x: np.zeros((len(heights), *x.shape[nodes[0].log_target.ndim :]), x.dtype),
            nodes[0].aux,
        )
        nodes = [Points(np.asarray(peaks.shapes.means), heights, heights * np.nan, aux), *nodes]  # type: ignore
    batches = [(node, np.flatnonzero(np.isfinite(node.log_target))) for node in nodes]
    batches, chosen = [(node, alive) for node, alive in batches if len(alive)], []
    for i, (node, alive) in enumerate(batches):
        spaced = np.linspace(0, len(alive) - 1, len(range(i, number, len(batches))), dtype=int)
        at = np.unravel_index(alive[spaced], node.log_target.shape)
        log_start = node.log_start if isinstance(node, Points) else node.log_target * np.nan
        points = Points(node.position, node.log_target, log_start, node.aux)
        chosen.append(jax.tree.map(lambda x, at=at: x[at], points))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *chosen) if chosen else None


def _outside(run: Run, inside: Points | None, number: int) -> Float[np.ndarray, "number d"]:
    """Saved points of zero density, evenly from the nearest to the farthest; then rows of NaN."""
    points = np.asarray(run.report.counters.outside)
    is_blank = np.isnan(points[:, 0])
    known = points[~is_blank]
    if inside is not None:
        low, centre, high = np.quantile(inside.position, [0.25, 0.5, 0.75], axis=0)
        with np.errstate(over="ignore"):
            distances = np.sum(((known - centre) / np.where(high > low, high - low, 1)) ** 2, 1)
        known = known[np.argsort(distances)]
    spaced = np.linspace(0, len(known) - 1, min(number, len(known)), dtype=int)
    return np.concatenate([known[spaced], points[is_blank]])[:number]


@compiled
def _evaluate(target: Target, position: Float[Array, "n d"]) -> Points:
    return evaluate(target, position)[0]


class SpotChecks:
    """Saved points, evaluated again: once as they are and, if of positive density, once nudged."""

    def __init__(self, target: Target, run: Run, peaks: Peaks | None) -> None:
        number = _CHECKS if target.host is None and not target.is_metered else _FEW_CHECKS
        self._saved = _inside(run, peaks, number)
        self._outside = _outside(run, self._saved, min(number, NUM_OUTSIDE))
        # A row of NaN is not evaluated on the host.
        inside = np.full((number, target.dimension), np.nan, float_dtype())
        inside = inside if self._saved is None else self._saved.position
        nudged = inside * (1 + _NUDGE * np.finfo(float_dtype()).eps)
        every: Any = np.concatenate([inside, nudged, self._outside])
        now = fetch(_evaluate(target, place(every, target.sharding)))
        parts = slice(number), slice(number, 2 * number), slice(2 * number, None)
        self._now, self._nudged, self._beyond = (
            jax.tree.map(lambda x, part=part: x[part], now) for part in parts
        )

    def change(self) -> str | None:
        """Which of log π and log Q0 no longer has its values, in words."""
        # Where a density overflows, rounding decides between −inf and a huge number.
        revived = self._beyond.log_target > -np.sqrt(np.finfo(float_dtype()).max)
        if revived.any():
            return (
                f"`logdensity` has changed: its support is wider, with {revived.sum()} saved "
                "points in it that had zero density"
            )
        if self._saved is None:
            return None
        heights, dimension = self._saved.log_target, self._saved.position.shape[1]
        checks = ("`logdensity`", "log_target", 0), ("`start`", "log_start", _START_SLACK)
        for name, field, slack in checks:
            before, after, nudged = (
                getattr(x, field) for x in (self._saved, self._now, self._nudged)
            )
            known = np.isfinite(before) & (heights > heights.max() - _FAR_BELOW - dimension)
            differs = _differs(before[known], after[known], nudged[known], slack)
            if differs.any():
                i = np.flatnonzero(known)[np.argmax(differs)]
                return (
                    f"{name} has changed, or its data have, at {differs.sum()} of {len(differs)} "
                    f"saved points: at one of them from a log density of {before[i]} to {after[i]}"
                )
        return None

    def warn_of_other_aux(self, then: Derived | None, now: Derived | None) -> None:
        """No refusal, since an `aux` may rightly differ: it may be a timing, or a count."""
        if self._saved is None:
            return
        trees = self._saved.aux, self._now.aux, self._nudged.aux
        if then is not None and now is not None:
            trees = then.look_up(trees[0]), now.look_up(trees[1]), now.look_up(trees[2])
        # Most must differ, since a point that a method keeps as a landmark may have a blank `aux`.
        for before, after, nudged in zip(*map(jax.tree.leaves, trees), strict=True):
            rows = [x.reshape(len(x), -1).astype(complex) for x in (before, after, nudged)]
            if np.mean(np.any(_differs(*rows) & np.isfinite(rows[0]), axis=1)) > 0.5:
                message = (
                    "`aux` has changed since the checkpoint, whose draws keep their old values."
                )
                warnings.warn(message, SamplingWarning, stacklevel=1)
                return


def _differs(
    before: np.ndarray, after: np.ndarray, nudged: np.ndarray, slack: float = 0
) -> np.ndarray:
    eps = np.finfo(float_dtype()).eps
    with np.errstate(invalid="ignore"):
        noise = np.nan_to_num(np.abs(after - nudged), nan=0, posinf=0)
        typical = np.median(noise, axis=0) if len(noise) else 0
        rounding = np.maximum(noise, typical) + eps * np.abs(before)
        return ~(np.abs(after - before) <= _SLACK * rounding + np.sqrt(eps) + slack)
