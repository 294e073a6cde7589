"""Whether a saved run belongs to the call that is about to resume it."""

import dataclasses
import hashlib
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._base.processes import fetch
from .._base.programs import compiled
from .._base.trees import float_dtype
from .._moves.independence import Points, evaluate
from .._problem.target import Target
from .devices import place
from .record import Kept
from .run import Job, Run

# Saved points that are evaluated again: few if each is a call of a slow function on the host.
_PROBES, _HOST_PROBES = 256, 16
# Two compilations of one density differ by about its change under a nudge of a few roundings.
# These are the nudge, in epsilons, and the multiple of that change that still counts as equal.
_NUDGE, _SLACK = 4, 16
# Far out in the tails a density may lose all its digits, so this share of the points may differ.
_STRAYS = 0.02


def identify(job: Job, key: PRNGKeyArray, target_ess: float | None) -> dict[str, str]:
    """All that decides the draws, in words, but for the density and the start."""
    target, box = job.target, job.target.space.box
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
        "`args`": _digest(target.args and target.args.value),
    }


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


def _probes(run: Run, number: int) -> Points | None:
    """Saved points of positive density, evenly from every batch. log Q0 is NaN where unknown."""

    def is_evaluated(node: Any) -> bool:
        return isinstance(node, Points | Kept)

    batches = []
    for node in filter(is_evaluated, jax.tree.leaves(run, is_leaf=is_evaluated)):
        alive = np.flatnonzero(np.isfinite(node.log_target))
        if len(alive):
            batches.append((node, alive))
    if not batches:
        return None
    chosen = []
    for i, (node, alive) in enumerate(batches):
        spaced = np.linspace(0, len(alive) - 1, len(range(i, number, len(batches))), dtype=int)
        at = np.unravel_index(alive[spaced], node.log_target.shape)
        log_target = node.log_target[at]
        log_start = node.log_start[at] if isinstance(node, Points) else log_target * np.nan
        chosen.append(Points(node.position[at], log_target, log_start))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *chosen)


@compiled
def _evaluate(target: Target, position: Float[Array, "2 n d"]) -> Points:
    return evaluate(target, position)[0]


def changed_density(target: Target, run: Run) -> str | None:
    """Evaluate saved points again, and say which of log π and log Q0 no longer has its values."""
    saved = _probes(run, _PROBES if target.host is None else _HOST_PROBES)
    if saved is None:
        return None
    eps = np.finfo(float_dtype()).eps
    both: Any = np.stack([saved.position, saved.position * (1 + _NUDGE * eps)])
    now = fetch(_evaluate(target, place(both, target.sharding)))
    if target.host is not None:
        target.host.raise_pending()
    for name, before, (after, nudged) in (
        ("`logdensity`", saved.log_target, now.log_target),
        ("`start`", saved.log_start, now.log_start),
    ):
        known = np.isfinite(before)
        if not known.any():
            continue
        before, after = before[known], after[known]
        with np.errstate(invalid="ignore"):
            noise = np.nan_to_num(np.abs(after - nudged[known]), nan=0, posinf=0)
        rounding = np.maximum(noise, np.median(noise)) + eps * np.abs(before)
        differs = ~(np.abs(after - before) <= _SLACK * rounding + np.sqrt(eps))
        if differs.mean() > _STRAYS:
            i = np.argmax(differs)
            return (
                f"{name} has changed at {differs.sum()} of {len(differs)} saved points, at one of "
                f"them from a log density of {before[i]} to {after[i]}"
            )
    return None
