"""The file in which a run keeps all that it needs in order to go on."""

import io
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.processes import Team, fetch, is_key
from .._base.staging import replace
from .._base.storage import Format, Location, as_path, require_writable
from .._migrations.checkpoints import like_saved, rename, renumber, upgrade
from .._target.derived import Derived
from .._target.ledger import Ledger
from .identity import UNRECORDED, SpotChecks, evaluated_batches, signature
from .pace import Pace
from .run import Job, Run

FORMAT = Format("checkpoint", 6)
# The first versions whose default method had stages, and had a flow fitted by regression.
_WITH_STAGES, _WITH_REGRESSION = 3, 5
# Seconds between saves: at first, and in a long run.
_LEAST_WAIT, _MOST_WAIT = 1.0, 60.0


def _by_name(tree: PyTree) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def was_unbounded(location: Location | None) -> bool:
    """Whether the file holds a run with no bounds, as a model's was before its angles wrapped."""
    if location is None or not (path := as_path(location, "checkpoint")).is_file():
        return False
    with path.open("rb") as file:
        return FORMAT.read(file, path)[0].get("call", {}).get("`bounds`") == "None"


class Checkpoint:
    """One call's file. Every process of a mesh makes the same calls; the leader does the I/O."""

    def __init__(self, location: Location, job: Job, call: dict[str, str], ledger: Ledger) -> None:
        """Reads the file if there is one, and raises if its header is another call's."""
        self._path, self._ledger = as_path(location, "checkpoint"), ledger
        self._team, self._pace = Team(job.target.sharding), Pace(_LEAST_WAIT, _MOST_WAIT)
        self._header: dict[str, Any] = {"call": call, "df": None, "trace": signature(job.target)}
        self._saved: dict[str, Any] = {}
        self._arrays: dict[str, np.ndarray] = {}
        content = self._team.delegate(self._read)
        if content is None:
            return
        self._saved, self._arrays = rename(*FORMAT.read(io.BytesIO(content), self._path))
        saved_call = UNRECORDED | self._saved.get("call", {})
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
        run = self._rebuild(job, fresh, arrays, self._saved["version"])
        checks = SpotChecks(job.target, run, job.method.peaks(run.state))
        self._ledger.raise_pending()
        if self._ledger.allowance.refused:
            return run
        if change := checks.change():
            raise self._foreign(change)
        then, trace = self._saved.get("trace"), self._header["trace"]
        if then and trace and then["tracer"] == trace["tracer"] and then != trace:
            raise self._foreign("`logdensity` has changed, or its data have: its trace is another")
        now = self._ledger.derived
        if now is not None:
            self._ledger.derived = now.restored(rows)
            if self._ledger.derived is None:
                raise self._foreign("`aux` has other shapes")
        checks.warn_of_other_aux(self._ledger.derived, now)
        return run

    def _read(self) -> bytes | None:
        require_writable(self._path)
        return self._path.read_bytes() if self._path.exists() else None

    def _foreign(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._path} belongs to another model or call: {reason}. "
            "Repeat the call that wrote it, or give `checkpoint` another path."
        )

    def _rebuild(self, job: Job, fresh: Run, arrays: dict[str, Any], version: int) -> Run:
        if version < _WITH_STAGES:
            arrays, self._header["df"] = upgrade(arrays, job.target, fresh.state)
        else:
            self._header["df"] = self._saved.get("df")
        if _WITH_STAGES <= version < _WITH_REGRESSION:
            arrays = renumber(arrays)
        fresh = replace(fresh, state=like_saved(fresh.state, arrays, self._header["df"]))
        if "record.num_draws" in arrays:
            record = job.new_record(fresh.state, int(arrays["record.num_draws"]))
            fresh = replace(fresh, record=record)
        expected = _by_name(fresh)
        if version < FORMAT.version:
            arrays = {name: arrays.get(name, x) for name, x in _by_name(fetch(fresh)).items()}

        def restore(name: str) -> Any:
            like: Any = expected.get(name)
            array: Any = arrays.get(name)
            plain = jax.random.key_data(like) if is_key(like) else like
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
            arrays, derived = _by_name(fetch(run)), self._ledger.derived
            if derived is not None:
                forget_unused(derived, run)
                arrays |= {f"derived.{i}": x for i, x in enumerate(derived.to_arrays())}
            header = self._header | {"num_evaluations": run.num_evaluations}
            self._team.delegate(lambda: FORMAT.write(self._path, header, arrays))


def forget_unused(derived: Derived, run: Run) -> None:
    """Drop the `aux` of every point that the run no longer holds."""
    derived.keep_only(np.concatenate([np.ravel(node.aux) for node in evaluated_batches(run)]))


def _layout(array: Any) -> tuple[Any, ...]:
    return np.shape(array), jax.dtypes.result_type(array)
