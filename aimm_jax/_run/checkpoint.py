"""The file in which a run keeps all that it needs to go on, and the checks that it is this call's.

A call is known by its settings, by a hash of its density's trace, and by that density's values at
saved points. The last is all that can be known of a black box.
"""

import dataclasses
import functools
import hashlib
import io
import math
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._base.devices import Team, fetch, place
from .._base.programs import compiled
from .._base.staging import replace
from .._base.storage import Format, Location, as_path, require_writable
from .._base.traced import fingerprint
from .._base.trees import float_dtype, is_key
from .._diagnostics.status import SamplingWarning
from .._migrations.checkpoints import Arrays, by_path, like_saved, rename, renumber, upgrade
from .._moves.independence import Points, evaluate
from .._search.table import Peaks
from .._target.host import Derived, HostState
from .._target.target import NUM_OUTSIDE, Target
from .progress import Pace
from .record import Kept
from .run import Job, Run

FORMAT = Format("checkpoint", 6)
# The first versions whose default method had stages, and had a flow fitted by regression.
_WITH_STAGES, _WITH_REGRESSION = 3, 5
# Seconds between saves: at first, and in a long run.
_LEAST_WAIT, _MOST_WAIT = 1.0, 60.0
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
_UNRECORDED = {"the fixed coordinates": "None", "`has_aux`": "False", "`warm_start`": "None"}


def was_unbounded(location: Location | None) -> bool:
    """Whether the file holds a run with no bounds, as a model's was before its angles wrapped."""
    if location is None or not (path := as_path(location, "checkpoint")).is_file():
        return False
    with path.open("rb") as file:
        return FORMAT.read(file, path)[0].get("call", {}).get("`bounds`") == "None"


class Checkpoint:
    """One call's file. Every process of a mesh makes the same calls; the leader does the I/O."""

    def __init__(self, location: Location, job: Job, call: dict[str, str], host: HostState) -> None:
        """Reads the file if there is one, and raises if its header is another call's."""
        self._path, self._host = as_path(location, "checkpoint"), host
        self._team, self._pace = Team(job.target.sharding), Pace(_LEAST_WAIT, _MOST_WAIT)
        self._header: dict[str, Any] = {"call": call, "df": None, "trace": _signature(job.target)}
        self._saved: dict[str, Any] = {}
        self._arrays: dict[str, np.ndarray] = {}
        content = self._team.delegate(self._read)
        if content is None:
            return
        self._saved, self._arrays = rename(*FORMAT.read(io.BytesIO(content), self._path))
        saved_call = _UNRECORDED | self._saved.get("call", {})
        for name, now in self._header["call"].items():
            if saved_call.get(name) != now:
                raise self._foreign(f"{name} was {saved_call.get(name)}, and is now {now}")

    @property
    def cut(self) -> list[float] | None:
        """Where the saved run cut its periodic coordinates open, which cost evaluations to find."""
        return self._saved.get("cut")

    @property
    def is_unrolled(self) -> bool:
        """Version 1 opened a periodic coordinate with a logit, and such a run goes on that way."""
        return self._saved.get("is_unrolled", not self._saved)

    @property
    def num_evaluations(self) -> int | None:
        """Those of the saved run; None if there is none."""
        if not self._saved:
            return None
        oldest = self._arrays.get("state.report.counters.num_evaluations", 0)
        return self._saved.get("num_evaluations", int(oldest))

    @property
    def most_evaluations(self) -> float:
        """The budget of the call that saved the run."""
        return self._saved.get("max_evaluations") or math.inf

    def resume(self, job: Job, fresh: Run, most_evaluations: float) -> Run:
        """The saved run if there is one, else `fresh`. Raises if it is another density's."""
        box = job.target.space.box
        self._header["cut"] = None if box is None else fetch(box.cut).tolist()
        self._header["is_unrolled"] = box is not None and box.is_unrolled
        self._header["max_evaluations"] = most_evaluations if most_evaluations < math.inf else None
        if not self._saved:
            return fresh
        arrays, self._arrays = self._arrays, {}
        rows = [arrays.pop(name) for name in list(arrays) if name.startswith("derived.")]
        run = self._rebuild(job, fresh, arrays)
        checks = _SpotChecks(job.target, run, job.method.peaks(run.state))
        self._host.raise_pending()
        if self._host.allowance.refused:
            return run
        if change := checks.change():
            raise self._foreign(change)
        then, trace = self._saved.get("trace"), self._header["trace"]
        if then and trace and then["tracer"] == trace["tracer"] and then != trace:
            raise self._foreign("`logdensity` has changed, or its data have: its trace is another")
        now = self._host.derived
        if now is not None:
            self._host.derived = now.restored(rows)
            if self._host.derived is None:
                raise self._foreign("`aux` has other shapes")
        checks.warn_of_other_aux(self._host.derived, now)
        return run

    def _read(self) -> bytes | None:
        require_writable(self._path)
        return self._path.read_bytes() if self._path.exists() else None

    def _foreign(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._path} belongs to another model or call: {reason}. "
            "Repeat the call that wrote it, or give `checkpoint` another path."
        )

    def _rebuild(self, job: Job, fresh: Run, arrays: Arrays) -> Run:
        """The saved run, in the structure of the `fresh` one."""
        version, self._header["df"] = self._saved["version"], self._saved.get("df")
        if version < _WITH_STAGES:
            arrays, self._header["df"] = upgrade(arrays, job.target, fresh.state)
        elif version < _WITH_REGRESSION:
            arrays = renumber(arrays)
        fresh = replace(fresh, state=like_saved(fresh.state, arrays, self._header["df"]))
        if "record.num_draws" in arrays:
            record = job.new_record(fresh.state, int(arrays["record.num_draws"]))
            fresh = replace(fresh, record=record)
        expected = by_path(fresh)
        if version < FORMAT.version:
            arrays = {name: arrays.get(name, x) for name, x in by_path(fetch(fresh)).items()}

        def restore(name: str) -> ArrayLike:
            like, array = expected.get(name), arrays.get(name)
            plain = jax.random.key_data(like) if like is not None and is_key(like) else like
            if array is None or like is None or _layout(array) != _layout(plain):
                raise ValueError(
                    f"The checkpoint {self._path} does not fit this run at `{name}`. It was "
                    "written on another kind of device, or by another release of aimm_jax."
                )
            if is_key(like):
                return jax.random.wrap_key_data(array, impl=jax.random.key_impl(like))
            return array

        return jax.tree.structure(fresh).unflatten([restore(name) for name in expected | arrays])

    def save_if_due(self, run: Run) -> None:
        if self._team.agree(self._pace.is_due):
            self.save(run)

    def save(self, run: Run) -> None:
        """A failed run is not saved: its cause, such as an exception on the host, may pass."""
        if run.report.failures:
            return
        jax.block_until_ready(run)
        with self._pace.chore():
            arrays, derived = by_path(fetch(run)), self._host.derived
            if derived is not None:
                forget_unused(derived, run)
                arrays |= {f"derived.{i}": x for i, x in enumerate(derived.to_arrays())}
            header = self._header | {"num_evaluations": run.num_evaluations}
            self._team.delegate(lambda: FORMAT.write(self._path, header, arrays))


def forget_unused(derived: Derived, run: Run) -> None:
    """Drop the `aux` of every point that the run no longer holds."""
    derived.keep_only(np.concatenate([np.ravel(node.aux) for node in _evaluated_batches(run)]))


def _layout(array: Any) -> tuple[tuple[int, ...], np.dtype]:
    return np.shape(array), jax.dtypes.result_type(array)


def identify(job: Job, key: PRNGKeyArray, target_ess: float | None, args: PyTree) -> dict[str, str]:
    """All that decides the draws, in words, but for the density and the start."""
    target, space, box = job.target, job.target.space, job.target.space.box
    shapes = (
        f"{jax.tree_util.keystr(path)}{leaf.shape}"
        for path, leaf in jax.tree.leaves_with_path(space.like())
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


def _signature(target: Target) -> dict[str, str] | None:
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


def _evaluated_batches(run: Run) -> list[Points | Kept]:
    def is_evaluated(node: object) -> bool:
        return isinstance(node, Points | Kept)

    return list(filter(is_evaluated, jax.tree.leaves(run, is_leaf=is_evaluated)))


def _inside(run: Run, peaks: Peaks | None, number: int) -> Points | None:
    """Saved points of positive density, evenly from every batch and from the peaks, which show a
    mode however light it was. log Q0 is NaN where unknown."""
    nodes = _evaluated_batches(run)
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


class _SpotChecks:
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
    """Whether |after − before| is beyond what rounding explains, as |after − nudged| shows it."""
    eps = np.finfo(float_dtype()).eps
    with np.errstate(invalid="ignore"):
        noise = np.nan_to_num(np.abs(after - nudged), nan=0, posinf=0)
        typical = np.median(noise, axis=0) if len(noise) else 0
        rounding = np.maximum(noise, typical) + eps * np.abs(before)
        return ~(np.abs(after - before) <= _SLACK * rounding + np.sqrt(eps) + slack)
